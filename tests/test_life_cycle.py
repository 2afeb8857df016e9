"""Looking ahead changes nothing, and a prepared step is only corrected where that is sound."""

import itertools

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from support import double_integrator, linear, random_policy, random_task

from gym_newton_refine import NewtonRefine, Problem, Refiner, Task, find_task, load_policy
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.dynamics import Dynamics

pytestmark = pytest.mark.filterwarnings("ignore:The (policy cannot be compiled|actions passed)")
TASK = random_task(3, 2).replace(horizon=5)


class Recurrent:
    """An agent whose action depends on all that it has seen."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        state = 0.5 * (0 if state is None else state) + observation[:2]
        return np.tanh(-state), state


class Plant(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(-2, 2, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.random.default_rng(seed).uniform(-0.5, 0.5, 3)
        return self.x, {}

    def step(self, action):
        self.x = TASK.problem.dynamics(self.x, action, 0, TASK.parameters).full().ravel()
        return self.x, 0.0, False, False, {}


def scripts(*moves):
    """Moves, each with a seed for its arguments and a number of looks to take before it."""
    names = st.sampled_from([*moves, *moves, "reset", "policy", "reference", "parameters"])
    move = st.tuples(names, st.integers(0, 999), st.integers(0, 2))
    return st.lists(move, min_size=6, max_size=14)


def assert_looks_change_nothing(play, engine, *moves):
    """On a script with a look before each kind of move, and on random ones.

    The reference engine gets fewer of those, as each takes it seconds.
    """
    changes = zip(("policy", "reference", "parameters", "reset"), itertools.cycle(moves))
    names = [*moves, *itertools.chain(*changes)]

    @settings(
        max_examples=3 if engine == "reference" else 12, suppress_health_check=list(HealthCheck)
    )
    @given(scripts(*moves))
    @example([(name, seed, 1 + seed % 2) for seed, name in enumerate(names)])
    def check(script):
        np.testing.assert_equal(play(script, True), play(script, False))

    check()


def change(controller, move, random):
    if move == "policy":
        controller.set_policy(Recurrent() if random.random() < 0.5 else random_policy([3, 5, 2]))
    elif move == "reference":
        controller.set_reference(random.uniform(-1, 1, (5, 3)))
    elif move == "parameters":
        controller.set_parameters(random.uniform([0, 0.8], [1, 2]))


def contents(result):
    return result and (str(result), result.states, result.controls, result.rollout_states)


@pytest.mark.parametrize("start", ["policy", "previous"])
def test_action_foretells_the_step_and_changes_nothing(any_engine, start):
    def play(script, looking):
        env = NewtonRefine(Plant(), Recurrent(), TASK, engine=any_engine, start=start)
        env.reset(seed=0)
        seen = []
        for move, seed, looks in script:
            random = np.random.default_rng(seed)
            action, *others = random.uniform(-2, 2, (3, 2))
            action = action * np.nan if move == "blind step" else action
            timings = env.timings
            previews = [env.action(a) for a in [action, *others][: looks * looking]]
            assert env.timings == timings
            seen.append(contents(env.plan))
            if move.endswith("step"):
                seen.append(report := env.step(action)[4]["refine"])
                assert not previews or np.array_equal(previews[0], report["applied"])
            elif move == "reset":
                env.reset(seed=seed)
            change(env, move, random)
        return seen

    assert_looks_change_nothing(play, any_engine, "step", "step", "blind step")


@pytest.mark.parametrize("start", ["policy", "previous"])
def test_an_unused_or_repeated_prepare_changes_nothing(any_engine, start):
    def play(script, looking):
        refiner = Refiner(TASK, Recurrent(), engine=any_engine, start=start)
        state, seen = np.zeros(3), []
        for move, seed, looks in script:
            random = np.random.default_rng(seed)
            for _ in range(looks * looking + (move == "split")):
                refiner.prepare()
            if move in ("refine", "split"):
                error = random.choice([0, 1e-3, 0.03, 0.3, np.nan]) * random.normal(size=3)
                result = (refiner.refine if move == "refine" else refiner.feedback)(state + error)
                state = state if result.states is None else result.states[1]
                seen.append(contents(result))
            elif move == "reset":
                refiner.reset()
            change(refiner, move, random)
        return seen

    assert_looks_change_nothing(play, any_engine, "refine", "split", "split")


def test_a_look_does_not_spoil_the_swing_up():
    def fly(looking):
        env, action = NewtonRefine(gym.make("Pendulum-v1"), start="previous"), np.zeros(1)
        env.reset(seed=0)
        return sum((looking and env.action(action), env.step(action)[1])[1] for _ in range(200))

    assert fly(True) == fly(False) > -200


class Counted:
    """A policy that counts its calls, of which a linear correction makes none."""

    def __init__(self, law):
        self.law, self.calls = law, 0

    def __call__(self, observation):
        self.calls += 1
        return self.law(observation)


def split_and_whole(task, law, first, second, engine, between=lambda refiner: None):
    """The action of `feedback`, that of `refine`, and whether the first was a linear correction."""
    policy = Counted(law)
    split, whole = (Refiner(task, policy, engine=engine) for _ in range(2))
    for refiner in (split, whole):
        refiner.refine(first)
    split.prepare()
    between(split), between(whole)
    before = policy.calls
    action = split.feedback(second).action
    corrected = policy.calls == before
    return action, whole.refine(second).action, corrected


def spinner(turn):
    """An angle that its observation wraps, in units of which a turn has `turn`."""
    x, u, radians = ca.SX.sym("x", 2), ca.SX.sym("u"), 2 * np.pi / turn
    residual = [3 * ca.sin(radians * x[0]), x[1], 0.3 * u]
    ode = [x[1] / radians, u]
    return Task(
        Problem(x, u, ode=ode, dt=0.05, residual=residual, control_bounds=(-10, 10)),
        observation=lambda x, *_: [ca.cos(radians * x[0]), ca.sin(radians * x[0]), x[1]],
        state=lambda y: [ca.atan2(y[1], y[0]) / radians, y[2]],
    )


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_feedback_corrects_across_a_wrap(any_engine, turn):
    before, after = ([np.cos(a), np.sin(a), 0] for a in (np.pi - 1e-3, np.pi + 1e-3))
    found, right, corrected = split_and_whole(
        spinner(turn), lambda y: [2 * y[1] - 2 * y[2]], before, after, any_engine
    )
    assert corrected and found == pytest.approx(right, abs=0.01)


def test_only_angles_take_the_short_way_round(quadrotor):
    def difference(task, x):
        return Dynamics(describe(task)).difference(x, np.zeros(len(x)))

    assert difference(spinner(360), [359, 359]) == pytest.approx([-1, 359])
    assert difference(double_integrator(), [7, 7]) == pytest.approx([7, 7])
    assert difference(find_task(gym.make("Pendulum-v1")), [7, 7]) == pytest.approx([0.717, 7], 1e-3)
    wrapped = difference(find_task(quadrotor), np.full(12, 7.0)) < 1
    assert np.flatnonzero(wrapped).tolist() == [6, 7, 8]


@pytest.mark.parametrize("measured", [[-3.0, 0.0], [2.9, -2.5], [0.1, 0.0]])
def test_a_far_measurement_gets_the_whole_step(any_engine, measured):
    """The prepared control is at its bound, where its gain is nearly zero."""
    found, right, corrected = split_and_whole(
        double_integrator(), lambda y: [-y[0] - y[1]], [3, 0], measured, any_engine
    )
    assert not corrected and found == right


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_so_does_one_that_the_prepared_curvature_cannot_see(engine):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    ditch = 10 * ca.fmax(x[0] - 1, 0)  # free until the edge
    problem = double_integrator().replace(
        x=x, u=u, ode=[x[1], u], residual=[ditch, u], terminal_residual=ditch
    )
    found, right, corrected = split_and_whole(problem, lambda y: [0], [0, 0], [2, 0], engine)
    assert not corrected and found == right < -0.5


def test_so_does_a_new_goal(any_engine):
    x, u, goal = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("goal")
    problem = Problem(x, u, next_state=x + u, residual=[x - goal, u], parameters=goal)
    told = Task(problem, parameters=[0], horizon=5)
    shown = told.replace(
        observation=lambda x, r, p: [x, p], state=lambda y: y[0], parameters=lambda y: y[1]
    )
    for found, right, corrected in (
        split_and_whole(shown, lambda y: [0], [0, 0], [0, 1], any_engine),
        split_and_whole(told, lambda y: [0], [0], [0], any_engine, lambda r: r.set_parameters([1])),
    ):
        assert not corrected and found == right > 0.5


def test_an_exception_in_the_policy_costs_no_step(any_engine):
    policy = Counted(lambda y: np.tanh(y[:2]))
    refiner, twin = (Refiner(TASK, policy, engine=any_engine) for _ in range(2))
    refiner.refine(np.zeros(3)), twin.refine(np.zeros(3))
    law, policy.law = policy.law, lambda y: {}["mine"]
    with pytest.raises(KeyError, match="mine"):
        refiner.refine(np.ones(3))
    policy.law = law
    np.testing.assert_equal(*(contents(r.refine(np.full(3, 0.1))) for r in (refiner, twin)))


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_a_small_miss_is_corrected_as_lqr_would(engine):
    problem, policy = double_integrator(control_bounds=None), load_policy(linear([[-0.5, -1.0]]))
    predicted = Refiner(problem, policy).refine([1, 0]).states[1]
    found, right, corrected = split_and_whole(
        problem, lambda y: [-0.5 * y[0] - y[1]], [1, 0], predicted + 0.01, engine
    )
    assert corrected and found == pytest.approx(right, abs=1e-9)
