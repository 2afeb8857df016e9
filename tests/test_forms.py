"""Problems as people write them: each form means what it says, on every engine."""

import pickle

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from stable_baselines3.common.vec_env import DummyVecEnv
from support import double_integrator, linear

from gym_newton_refine import (
    NewtonRefine,
    Problem,
    Refiner,
    Status,
    Task,
    VecNewtonRefine,
    check_task,
    load_policy,
)
from gym_newton_refine.wrappers import vector

both_engines = pytest.mark.parametrize("engine", ["native", "reference"])
x, u, r = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("r")
TWO_MOTORS = Problem(
    x, u, ode=[x[1], u[0] + u[1]], dt=0.1, residual=[x, 0.3 * u], control_bounds=(-1, 1)
)


def solve(task, state, engine="native", **settings):
    """One step, which acados is told to solve in full."""
    extra = {"optimized_stages": 20, "linearizations": 5} if engine == "acados" else {}
    return Refiner(task, start="previous", engine=engine, horizon=20, **extra | settings).refine(
        state
    )


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_comparison_means_what_it_says(kind):
    x, u = kind.sym("x", 2), kind.sym("u")

    def rows(**given):
        problem = Problem(x, u, next_state=x, cost=u**2, **given).replace()
        values = (problem.constraints, problem.equalities)
        return [f([2, 3], 5, [], []).full().ravel().tolist() for f in values]

    assert rows(constraints=[x[0] >= 1, x < 7, u - 9]) == [[-1, -5, -4, -4], []]
    assert rows(constraints=(1 <= u) <= 7) == rows(constraints=(7 >= u) >= 1) == [[-4, -2], []]  # noqa: SIM300
    assert rows(constraints=ca.logic_and(u > 1, ca.logic_not(u > 7))) == [[-4, -2], []]
    assert rows(constraints=u == x[0], equalities=[x[1] - 1, u == 2 * x[1]]) == [[], [3, 2, -1]]
    assert rows(constraints=u**2 >= 0)[0][0] < 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": [u[0], x[0] != 1]}, r"constraints\[1\].*no slope"),
        ({"constraints": ca.logic_or(x[0] < 0, x[1] < 0)}, "fmin"),
        ({"equalities": x[0] <= 1}, "Put it in constraints="),
        ({"state_bounds": (np.zeros((5, 2)), None)}, "expression of the reference="),
        ({"state_bounds": (None, u)}, "state_bounds uses the symbols"),
        ({"control_bounds": (np.inf, np.inf)}, "crossed"),
        ({"substeps": 0}, "substeps must be"),
        ({"next_state": x, "substeps": 2}, "substeps= goes with ode="),
    ],
)
def test_what_has_no_such_meaning_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        TWO_MOTORS.replace(**changes)


@pytest.mark.parametrize("constraints", ["soft", "hard"])
def test_equalities_and_equal_bounds_give_the_reduced_problems_optimum(any_engine, constraints):
    one = ca.SX.sym("one")

    def reduced(first, second):
        controls = ca.vertcat(first, second)
        problem = Problem(
            x,
            one,
            ode=[x[1], first + second],
            dt=0.1,
            residual=[x, 0.3 * controls],
            control_bounds=(-1, 1),
        )
        best = solve(problem, [1, 0], optimized_stages=20).action
        return ca.Function("f", [one], [controls])(best).full().ravel()

    for changes, expected in (
        ({"equalities": u[0] - 2 * u[1]}, reduced(one, one / 2)),
        ({"control_bounds": ([-1, -0.9], [1, -0.9])}, reduced(one, -0.9)),
    ):
        result = solve(TWO_MOTORS.replace(**changes), [1, 0], any_engine, constraints=constraints)
        assert result.status is Status.REFINED
        np.testing.assert_allclose(
            result.action, expected, atol=0.1
        )  # the barrier keeps it off the bound
        np.testing.assert_allclose(
            solve(
                TWO_MOTORS.replace(**changes),
                [1, 0],
                any_engine,
                constraints=constraints,
                optimized_stages=20,
            ).action,
            expected,
            atol=2e-3,
        )
    assert (result.controls[:, 1] == -0.9).all()
    held = solve(TWO_MOTORS.replace(state_bounds=([-9, -0.1], [9, -0.1])), [1, 0], any_engine)
    np.testing.assert_allclose(held.states[1:, 1], -0.1, atol=2e-3)


@both_engines
@pytest.mark.parametrize("form", ["bound", "constraint"])
def test_a_limit_may_vary_by_stage_and_be_lifted(engine, form):
    limit = (
        {"state_bounds": ([-np.inf, -r], None)}
        if form == "bound"
        else {"constraints": x[1] / r >= -1}
    )
    problem = pickle.loads(pickle.dumps(TWO_MOTORS.replace(reference=r, **limit))).replace()
    slowest = np.r_[[np.inf] * 8, 0.2, 0.2, [np.inf] * 8, 0.4]
    refiner = Refiner(Task(problem, reference=slowest, horizon=12), start="previous", engine=engine)
    state, speeds = [9, 0], [0]
    for _ in range(22):
        state = refiner.refine(state).states[1]
        speeds.append(-state[1])
    np.testing.assert_allclose(np.array(speeds)[[8, 9, 18, 21]], [0.2, 0.2, 0.4, 0.4], rtol=0.06)
    assert (speeds[:19] <= 1.005 * slowest).all() and min(speeds[4], speeds[14]) > 0.7


def test_only_what_limits_alone_depend_on_may_be_infinite(any_engine):
    p = ca.SX.sym("p", 2)
    problem = TWO_MOTORS.replace(parameters=p, constraints=-x[1] <= p[0], residual=[x - p[1], u])
    refiner = Refiner(Task(problem, parameters=[0.1, 0]), start="previous", engine=any_engine)
    with pytest.raises(ValueError, match="must be finite, but entry 1 is inf"):
        refiner.set_parameters([1, np.inf])
    assert refiner.refine([5, 0]).states[:, 1].min() > -0.11
    if any_engine == "acados":
        with pytest.raises(ValueError, match="cannot honour inf in the parameters"):
            refiner.set_parameters([np.inf, 0])
    else:
        refiner.set_parameters([np.inf, 0])
        assert [refiner.refine([5, 0]) for _ in range(3)][-1].states[:, 1].min() < -1


@pytest.mark.parametrize("bounds", [(0, np.inf), (-1e9, 1e9), (0, 4e6)], ids=str)
def test_large_numbers_are_not_taken_for_infinity(any_engine, bounds):
    level, flow = ca.SX.sym("level"), ca.SX.sym("flow")
    residual = [(level - 3e6) / 1e5, flow / 1e5]
    problem = Problem(
        level,
        flow,
        next_state=level + flow,
        residual=residual,
        state_bounds=bounds,
        constraints=level >= 1,
    )
    assert solve(problem, [2e6], any_engine).states[-1, 0] == pytest.approx(3e6, rel=0.01)


def lagged(lag, **more):
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    ode = [x[1], x[2], (u - x[2]) / lag]
    return Problem(x, u, ode=ode, dt=0.05, residual=[x[0], 0.1 * u], control_bounds=(-1, 1), **more)


def exactly(lag):
    return scipy.linalg.expm(
        0.05 * np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -1 / lag, 1 / lag], [0] * 4])
    )[:3]


@pytest.mark.parametrize("lag", [1.0, 0.015, 0.001])
def test_the_substeps_are_chosen_for_the_fastest_mode(lag):
    problem, point = lagged(lag), np.array([1, 2, 3, -1])
    assert (problem.substeps == 1) == (lag == 1) and lagged(lag, substeps=60).substeps == 60
    found = problem.dynamics(point[:3], point[3], [], []).full().ravel()
    np.testing.assert_allclose(found, exactly(lag) @ point, atol=5e-3)


def test_so_they_are_when_only_the_task_knows_that_mode():
    lag = ca.SX.sym("lag")
    result = solve(Task(lagged(lag, parameters=lag), parameters=[0.01]), [1, 0, 0])
    np.testing.assert_allclose(
        result.states[1], exactly(0.01) @ [1, 0, 0, *result.action], atol=2e-3
    )


def test_an_integrator_that_cannot_follow_is_named():
    class Lagged(gym.Env):
        observation_space, action_space = (
            gym.spaces.Box(-np.inf, np.inf, (3,)),
            gym.spaces.Box(-1, 1, (1,)),
        )

        def reset(self, **_):
            self.x = np.zeros(3)
            return self.x, {}

        def step(self, action):
            self.x = exactly(0.015) @ np.r_[self.x, action]
            return self.x, 0, False, False, {}

    advice = r"RK4 with substeps=1, cannot follow.* 0.015 s.*substeps=(\d+)"
    with pytest.warns(UserWarning, match=advice):
        solve(lagged(0.015, substeps=1), [1, 0, 0])
    (hint,) = check_task(Lagged(), lagged(0.015, substeps=1)).hints
    assert check_task(Lagged(), lagged(0.015, substeps=int(hint.split("=")[-1].split()[0]))).ok
    with pytest.warns(UserWarning, match="too stiff for the RK4 integrator"):
        lagged(1e-9)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_linear_tables_run_on_native(kind, any_engine):
    random = np.random.default_rng(0)
    grid = np.sort(random.uniform(-1, 1, 9))
    spring = ca.interpolant("spring", "linear", [grid], grid + grid**3)
    motor = ca.interpolant("motor", "linear", [grid, [-1, 0.2, 1]], random.uniform(0.5, 1, 54))
    x, u = kind.sym("x", 2), kind.sym("u")
    gain, loss = ca.vertsplit(motor(ca.vertcat(x[1], u)))
    problem = Problem(
        x,
        u,
        ode=[x[1], gain * u - spring(x[0])],
        dt=0.1,
        residual=[x, loss * u],
        constraints=spring(x[1]) >= -0.9,
    )
    ours, theirs = (
        Refiner(
            problem,
            load_policy(linear([[-0.5, -0.5]])),
            engine=engine,
            horizon=9,
            tail=0,
            line_search=False,
            optimized_stages=9,
        ).refine([1.5, 0])
        for engine in (any_engine, "reference")
    )
    np.testing.assert_allclose(ours.rollout_states, theirs.rollout_states, atol=1e-6)
    np.testing.assert_allclose(ours.action, theirs.action, atol=1e-4)


def test_any_other_function_is_refused_under_its_own_name():
    grid = np.linspace(-3, 3, 9)
    tyre = ca.interpolant("tyre", "bspline", [grid], np.tanh(grid))
    problem = TWO_MOTORS.replace(ode=[x[1], u[0] - tyre(x[1])])
    with pytest.raises(ValueError, match=r"uses tyre, .*engine='reference'"):
        Refiner(problem)
    assert solve(problem, [1, 0], "reference").status is Status.REFINED


@pytest.mark.parametrize(
    "divide",
    [
        ca.solve,
        lambda mass, force: ca.inv(mass) @ force,
        lambda mass, force: ca.solve(mass.T, force.T.T, "qr"),
    ],
)
def test_mx_may_solve_with_a_matrix(divide):
    x, u = ca.MX.sym("x", 8), ca.MX.sym("u", 4)
    angles, rates = ca.vertsplit(x, 4)
    mass = ca.diag(3 + ca.cos(angles)) + 0.2 * angles @ rates.T
    inner = ca.Function("inner", [x, u], [divide(mass, u - rates * angles), rates])
    step = x + 0.1 * ca.vertcat(*reversed(inner(x, u)))
    point = np.random.default_rng(0).normal(size=12)
    found = Problem(x, u, next_state=step, residual=[x, u]).dynamics(point[:8], point[8:], [], [])
    np.testing.assert_allclose(found, ca.Function("f", [x, u], [step])(point[:8], point[8:]))


def test_compiled_arithmetic_is_casadis_at_a_jump():
    x, u = ca.SX.sym("x", 5), ca.SX.sym("u")
    count, third, *_ = ca.vertsplit(x)
    step = [
        count + 1,
        count / 49,  # whose floor is only taken a stage later
        ca.floor(third) + ca.floor(count / 49),
        ca.if_else(count * 0.1 - count / 10 > 0, 1, 0) + ca.sign(ca.sin(count * np.pi)),
        x[4] + u,
    ]
    problem = Problem(x, u, next_state=step, residual=[x[4] - 1, u])
    states = Refiner(problem, start="previous", horizon=120).refine(np.zeros(5)).states
    expected = problem.dynamics(states[:-1].T, 0, [], []).full().T
    np.testing.assert_array_equal(states[1:, :4], expected[:, :4])


class Pushed(gym.Env):
    """Takes a tenth of its force as its action, and does its arithmetic in float32."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, forces):
        self.forces = forces

    def reset(self, **_):
        return np.array([50, 0], np.float32), {}

    def step(self, action):
        self.forces += [float(10 * action[0]), 10 * float(action[0])]
        return np.array([50 * np.sign(action[0]), 0], np.float32), 0, False, False, {}


@pytest.mark.parametrize(
    "between",
    [lambda env: env, lambda env: gym.wrappers.RescaleAction(env, np.float32(3), np.float32(10))],
)
def test_rounding_an_action_never_crosses_a_bound(between):
    for low, high in [(-3, 3), (-0.7, 1.1), (-9.9, 0.3)]:
        task = Task(
            double_integrator(control_bounds=(low, high)), control=lambda action: 10 * action
        )
        forces, options = [], {"task": task, "start": "previous", "optimized_stages": 40}

        def make(forces=forces):
            return between(Pushed(forces))

        for env, action in (
            (NewtonRefine(make(), **options), np.zeros(1)),
            (VecNewtonRefine(DummyVecEnv([make]), **options), np.zeros((1, 1))),
            (vector.NewtonRefine(gym.vector.SyncVectorEnv([make]), **options), np.zeros((1, 1))),
        ):
            env.reset()
            for _ in range(4):
                env.step(action)
        assert low <= min(forces) < low + 1e-3 and high - 1e-3 < max(forces) <= high


@both_engines
def test_a_curved_equality_is_found_from_where_it_has_no_slope(engine):
    """The speed is fixed, and the first rollout stands still."""
    problem = Problem(
        x, u, ode=u, dt=0.1, residual=x - ca.DM([-6, 8]), equalities=ca.sumsqr(u) == 1
    )
    result = solve(problem, [0, 0], engine)
    assert result.status is Status.REFINED and result.action @ [-0.6, 0.8] > 0.8
    np.testing.assert_allclose(np.hypot(*result.controls.T), 1, atol=0.01)
