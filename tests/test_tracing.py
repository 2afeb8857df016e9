"""A traced task against the environment that it came from."""

import inspect
import runpy

import idioms
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gym_newton_refine import find_task
from gym_newton_refine._arrays import flatten, layout_of
from gym_newton_refine.tracing.branches import Branches
from gym_newton_refine.tracing.library.rotations import Rotation as TracedRotation


def read(task, env):
    reading = task._readout.read(env.unwrapped, 2)
    rows = np.zeros((2, 0)) if reading.reference is None else reading.reference
    return (
        reading.state,
        rows,
        np.where(np.isnan(reading.parameters), task.parameters, reading.parameters),
    )


def assert_predicts(task, env, tolerance=1e-5):
    """On the environment itself, with seeds and actions that the tracer has not used."""
    problem, random, layout = (
        task.problem,
        np.random.default_rng(99),
        layout_of(env.observation_space),
    )
    cost, done = problem.stage_cost, True
    for step in range(150):
        if done:
            observation, _ = env.reset(seed=500 + step)
        x, (r, next_r), p = read(task, env)
        p = task.shown_parameters(flatten(observation, layout), p)
        action = random.uniform(-1, 1, env.action_space.shape)
        observation, reward, terminated, truncated, _ = env.step(action)
        following, done = problem.dynamics(x, action, r, p), terminated or truncated
        seen = task.observation(following, next_r, p).full().ravel()
        assert seen == pytest.approx(flatten(observation, layout), tolerance, tolerance)
        assert -float(cost(x, action, r, p)) == pytest.approx(reward, tolerance, tolerance)
        assert problem.terminates(following, next_r, p).full().any() == terminated


@pytest.mark.parametrize("kind", idioms.IDIOMS)
def test_each_idiom_is_reproduced(kind):
    assert_predicts(
        find_task(kind()),
        kind(),
        1e-4 if "ode" in kind.__name__.lower() or kind is idioms.SolveIvp else 1e-5,
    )


GEARS = {
    "held": lambda env: env.gear,
    "view": lambda env: env.gear[:1],
    "made": lambda env: np.array([1, 1]),
    "zeros": lambda env: np.zeros(2, int),
    "like": lambda env: np.zeros_like(env.gear),
    "sum": lambda env: env.gear.copy() + 1,
    "cast": lambda env: env.x.astype(int) % 2,
    "either": lambda env: np.array([1, 2]) if env.x[1] > 0 else np.array([2, 1]),
    "mask": lambda env: env.x > 0,
    "like floats": lambda env: np.zeros_like(env.x),
    "made floats": lambda env: np.array(env.gear, dtype=np.float32),
    "scaled": lambda env: env.gear * 1.0,
    "in doubt": lambda env: np.array([np.floor(env.x[0]) % 2, 1]),
}


class Geared(idioms.Plant):
    def __init__(self, gears):
        self.gears = gears
        super().__init__()

    def prepare(self):
        self.gear = np.array([1, 1])

    def move(self, a):
        gear = self.gears(self)
        if self.x[0] > 50:
            gear[0] = 2.5
            gear[0] += 1.75
        return super().move(a * gear[0])


@pytest.mark.parametrize("name", GEARS)
def test_a_rare_write_into_an_array_is_truncated_as_by_numpy(name):
    task, env = find_task(Geared(GEARS[name])), Geared(GEARS[name])
    env.reset(seed=0)
    env.x[0] = 80
    x, (r, _), p = read(task, env)
    predicted = task.problem.dynamics(x, np.ones(2), r, p).full().ravel()
    env.step(np.ones(2))
    assert bool(task._readout.gaps) == (name in ("mask", "in doubt"))
    assert name == "mask" or predicted == pytest.approx(read(task, env)[0])


def test_noise_is_planned_at_its_mean():
    task = find_task(idioms.Noisy())
    moved = task.problem.dynamics(0, 0, [], task.parameters).full().ravel()
    assert moved == pytest.approx([0.2 + 0.5 + 0.1 + 0.3 + 0.4] * 3)


def test_rotations_agree_with_scipy():
    Branches(effort=1)
    random = np.random.default_rng(0)
    for order in ["xyz", "ZYX", "yxz", "zxz", "XYX", "YZY", "zyx"] * 3:
        real = Rotation.from_quat(random.normal(size=4))
        ours = TracedRotation.from_matrix(real.as_matrix())
        assert ours.as_euler(order).tolist() == pytest.approx(real.as_euler(order))
        again = TracedRotation.from_euler(order, real.as_euler(order)).as_rotvec()
        assert again.tolist() == pytest.approx(real.as_rotvec())


def test_symbols_are_named_after_the_attributes():
    problem = find_task(idioms.NestedObjects()).problem
    assert "body.parts['wheel'][0]" in str(problem.x) and "OFFSET" in str(problem.parameters)


@pytest.mark.parametrize("kind", ["MathAndCasts", "MasksAndWrites", "LinearSystems", "Loops"])
def test_code_that_was_typed_at_a_prompt(kind):
    names = vars(idioms) | {"__name__": "typed", "idiom": lambda kind: kind}
    exec(compile(inspect.getsource(getattr(idioms, kind)), "<stdin>", "exec"), names)
    if kind == "Loops":  # where each turn doubles the ways
        with pytest.warns(UserWarning, match="cannot be traced"):
            find_task(names[kind]())
    else:
        assert_predicts(find_task(names[kind]()), names[kind]())


SOURCE = """
from idioms import Plant
class Edited(Plant):
    def move(self, a):
        self.x = self.x {} a[0]
        return -self.x[0] ** 2 {} 100 * (self.x[0] > 1e6)
"""


def test_edited_code_is_traced_as_it_runs(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text(SOURCE.format("+", "-"))
    old = runpy.run_path(str(path))["Edited"]
    first = find_task(old())
    path.write_text(SOURCE.format("-", "+") + "\n")
    tasks = first, find_task(old()), find_task(runpy.run_path(str(path))["Edited"]())
    assert [float(task.problem.dynamics(0, 1, [], [])[0]) for task in tasks] == [1, 1, -1]
    costs = [float(task.problem.stage_cost(2e6, 0, [], [])) - 4e12 for task in tasks]
    assert costs == pytest.approx([100, 100, -100], abs=0.01)


@given(st.integers(0, 10**6))
@settings(max_examples=15, derandomize=True, deadline=None)
def test_random_programs_of_branches(tmp_path_factory, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("program") / "program.py"

    def value():
        a, b = random.choice(["self.x[0]", "self.x[1]", "y", "a[0]", "a[1]", "0.3", "z[1]"], 2)
        return random.choice([f"{a} - {b}", f"max({a}, {b})", f"{a} * {b} / 2", f"({a} > 0) / 2"])

    def block(depth, in_loop):
        for _ in range(random.integers(1, 4)):
            kind = random.choice(["set", "set", "if", "for", "leave"][: 5 if depth else 2])
            if kind == "set":
                target = random.choice(["self.x[0]", "self.x[1]", "y", "z[1]", "self.x"])
                yield f"{target} {random.choice(['+=', '*=', '-='])} np.tanh({value()}) / 2"
            elif kind == "leave":
                exits = [f"return {value()}", *["break", "continue"] * in_loop]
                yield f"if {value()} > 0.1 and not {value()} > 0.3: {random.choice(exits)}"
            else:
                for head in (
                    ["for _ in range(3):"] if kind == "for" else [f"if {value()} > 0:", "else:"]
                ):
                    yield head
                    yield from (
                        "    " + line for line in block(depth - 1, in_loop or kind == "for")
                    )

    body = ["y, z = 0.1, [0.0, a[0]]", "self.x += a[1] / 4", *block(3, False), "return y + z[1]"]
    head = (
        "import numpy as np\nfrom idioms import Plant\nclass Random(Plant):\n    def move(self, a):"
    )
    path.write_text("\n        ".join([head, *body]))
    kind = runpy.run_path(str(path))["Random"]
    assert_predicts(find_task(kind()), kind())
