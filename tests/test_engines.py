"""The step itself: native against reference, and both against independent answers."""

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import CONVERGED, double_integrator, ipopt_controls, linear, random_policy, random_task
from theorem import distances, slope

from gym_newton_refine import Problem, Refiner, Status, Task, find_task, load_policy

ENGINES = ["native", "reference"]
SETTINGS = [
    {},
    {"max_iterations": 1, "shared_step": True},
    {"constraints": "hard"},
    {"constraints": "barrier"},
    {"optimized_stages": 3},
    {"optimized_stages": 11},
    {"linearizations": 3},
    {"start": "previous"},
    {"keep_plan": True, "tail": 5},
    {"proximity": 0.5},
    {"line_search": False, "horizon": 1},
    {"barrier": 1e-2, "penalty": 50.0, "horizon": 16},
]


def assert_engines_agree(task, policy, settings, seed=0, steps=5):
    native, reference = (Refiner(task, policy, engine=engine, **settings) for engine in ENGINES)
    random = np.random.default_rng(seed)
    nx, nu = task.problem._nx, task.problem._nu
    state = random.uniform(-0.3, 0.3, nx)
    for step in range(steps):
        action = random.uniform(-1.5, 1.5, nu) if step % 2 else None
        ours, theirs = native.refine(state, action), reference.refine(state, action)
        assert not ours.status.fallback
        assert (ours.status, ours.iterations) == (theirs.status, theirs.iterations)
        for name in (
            "action",
            "step_size",
            "predicted_gain",
            "states",
            "controls",
            "rollout_states",
            "rollout_controls",
        ):
            # The network runs in float32, and the two sum in different orders.
            np.testing.assert_allclose(
                getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=1e-4, err_msg=name
            )
        if "optimized_stages" not in settings:
            np.testing.assert_allclose(
                ours.terminal_gradient, theirs.terminal_gradient, rtol=1e-2, atol=1e-2
            )
        state = ours.states[1] + random.normal(0, 0.01, nx)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (3, 2), (6, 5)])
def test_native_agrees_with_reference(nx, nu, settings):
    assert_engines_agree(random_task(nx, nu), random_policy([nx, 19, 70, nu]), settings)


@pytest.mark.parametrize(("nx", "nu"), [(21, 9), (24, 1)])
def test_they_agree_on_a_problem_too_large_to_unroll(nx, nu):
    """The network is too small to be rounded, also where it is padded for AVX-512."""
    assert_engines_agree(random_task(nx, nu), random_policy([nx, 64, nu]), {}, steps=3)


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ELU, torch.nn.ReLU])
@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_large_networks_rollout_is_within_a_thousandth_of_the_range(activation, unit):
    """Its weights are rounded where that is safe, which it is not for inputs in unlike units."""
    torch.manual_seed(0)
    layers = [torch.nn.Linear(*pair) for pair in ((3, 201), (201, 130), (130, 2))]
    layers[0].weight.data[:, 0] /= unit
    layers[2].weight.data *= 4
    policy = load_policy(
        torch.nn.Sequential(layers[0], activation(), layers[1], activation(), layers[2])
    )
    scale, problem = np.array([unit, 1, 1]), random_task(3, 2)
    task = problem.replace(observation=lambda x, r, p: scale * x, state=lambda y: y / scale)
    refiner = Refiner(task, policy)
    for state in np.random.default_rng(0).uniform(-0.5, 0.5, (10, 3)):
        result = refiner.refine(scale * state)
        exact = policy.predict(scale * result.rollout_states[:-1])[0].clip(-1, [0.8, 1.2])
        errors = abs(result.rollout_controls - exact) / 2
        assert errors[0].max() < 1e-6 and errors.max() < 1e-3
    if refiner._engine._plain.can_round and activation is not torch.nn.ReLU:
        assert errors.max() > 3e-7


def test_rounded_weights_cannot_overflow():
    """Every input and every weight is at its largest at once."""
    first, second = linear(np.zeros((900, 3)), 9.0), linear(np.full((16, 900), -1 / 900))
    policy = load_policy(
        torch.nn.Sequential(first, torch.nn.Tanh(), second, linear(np.eye(2, 16) / 2))
    )
    result = Refiner(random_task(3, 2), policy).refine([0.1, 0, 0])
    np.testing.assert_allclose(result.rollout_controls, -0.5, atol=2e-3)


def test_they_agree_with_the_exact_hessian():
    assert_engines_agree(random_task(3, 2), random_policy([3, 8, 2]), {"hessian": "exact"})


@given(st.integers(0, 2**31), st.integers(1, 25), st.lists(st.integers(1, 150), max_size=3))
def test_they_agree_for_any_horizon_and_widths(seed, horizon, hidden):
    assert_engines_agree(
        random_task(3, 2), random_policy([3, *hidden, 2], seed), {"horizon": horizon}, seed, steps=2
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (3, 2), (6, 5)])
def test_iterated_to_convergence_it_finds_ipopts_optimum(engine, nx, nu):
    task, state = random_task(nx, nu), np.linspace(-0.3, 0.5, nx)
    refiner = Refiner(
        task,
        random_policy([nx, nu]),
        engine=engine,
        constraints="hard",
        optimized_stages=11,
        **CONVERGED,
    )
    np.testing.assert_allclose(
        refiner.refine(state).controls, ipopt_controls(task, state, 11), atol=1e-4
    )


def test_the_quadrotor_converges_to_ipopts_optimum(quadrotor, agent):
    task, (observation, _) = find_task(quadrotor), quadrotor.reset(seed=3)
    result = Refiner(task, agent, constraints="hard", optimized_stages=40, **CONVERGED).refine(
        observation
    )
    assert result.states[:, 1].max() == pytest.approx(1, abs=1e-6)  # a bound is active
    np.testing.assert_allclose(
        result.controls, ipopt_controls(task, observation[:12], 40), atol=1e-5
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_without_bounds_one_step_is_lqr(engine):
    A, B, R = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[0.25]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), R)
    state, policy = np.array([1.0, -2.0]), load_policy(linear([[-1.0, -1.0]]))
    for stages in (0, 20):
        refiner = Refiner(
            double_integrator(control_bounds=None),
            policy,
            engine=engine,
            horizon=200,
            optimized_stages=stages,
        )
        result = refiner.refine(state, action=[3.0])
        np.testing.assert_allclose(
            result.action, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) @ state
        )
        np.testing.assert_allclose(result.terminal_hessian, P)
        np.testing.assert_allclose(
            result.terminal_gradient, P @ result.rollout_states[stages], atol=1e-6
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_two_phase_spans_the_single_step_and_the_converged_qp(engine):
    """The model is linear and the cost quadratic, so the converged QP is IPOPT's optimum."""
    task, state = (
        Task(double_integrator(state_bounds=([-5, -0.6], 5)), horizon=20),
        np.array([2.0, 0.0]),
    )

    def plan(**settings):
        policy = load_policy(linear([[-0.2, -1.0]]))
        return (
            Refiner(task, policy, engine=engine, constraints="hard", **settings)
            .refine(state)
            .controls
        )

    optimum = ipopt_controls(task, state, 20)
    np.testing.assert_allclose(plan(optimized_stages=20), optimum, atol=1e-5)
    errors = [abs(plan(optimized_stages=stages)[0] - optimum[0]) for stages in (0, 10)]
    assert errors[1] < errors[0] / 100


@pytest.mark.parametrize("engine", ENGINES)
def test_with_no_optimized_stages_a_warm_step_is_one_riccati_recursion(engine):
    problem, policy = double_integrator(state_bounds=(-5, 5)), load_policy(linear([[-0.5, -1.0]]))
    counts = []
    for stages in (0, 1):
        refiner = Refiner(problem, policy, engine=engine, optimized_stages=stages)
        counts.append(refiner.refine(refiner.refine([0.5, 0]).states[1]).iterations)
    assert counts[0] == 1 and counts[1] > 1


@pytest.mark.parametrize("engine", ENGINES)
def test_the_proposal_is_the_rollouts_first_control_and_the_policy_gives_the_rest(engine):
    policy = load_policy(linear([[-0.5, -1.0]]))
    refiner = Refiner(double_integrator(), policy, engine=engine)
    for proposal, first in ((0.37, 0.37), (5.0, 1.0), (None, -0.5)):
        result = refiner.refine([1, 0], proposal)
        assert result.rollout_controls[0, 0] == first
        np.testing.assert_allclose(result.rollout_states[1], [1 + 0.005 * first, 0.1 * first])
        expected = policy.predict(result.rollout_states[1:-1])[0].clip(-1, 1)
        np.testing.assert_allclose(result.rollout_controls[1:], expected, atol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_optimal_action_goes_through(engine):
    result = Refiner(
        double_integrator(), load_policy(linear([[-1.0, -1.0]])), engine=engine
    ).refine([0, 0], [0])
    assert (result.status, result.action[0], result.step_size) == (Status.NO_IMPROVEMENT, 0, 0)


@given(st.lists(st.floats(-2, 2), min_size=5, max_size=5))
def test_the_plan_keeps_the_control_bounds_and_obeys_the_model(values):
    task = random_task(3, 2)
    result = Refiner(task, random_policy([3, 2])).refine(values[:3], values[3:])
    low, high = task.problem.control_bounds
    assert (low <= result.controls).all() and (result.controls <= high).all()
    following = task.problem.dynamics(result.states[:-1].T, result.controls.T, 0, task._parameters)
    np.testing.assert_allclose(following.full().T, result.states[1:], atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_indefinite_hessian_is_regularized(engine):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    well = Problem(
        x, u, next_state=x + u, cost=(u**2 - 1) ** 2, terminal_cost=0
    )  # concave near u = 0
    refiner = Refiner(
        well,
        load_policy(linear([[0.0]], 0.1)),
        engine=engine,
        horizon=3,
        hessian="exact",
        linearizations=50,
    )
    np.testing.assert_allclose(refiner.refine([0]).controls, 1, atol=1e-6)


def test_theorem_1():
    sizes = np.logspace(-3, -1, 3)
    slopes = {name: slope(sizes, values) for name, values in distances(sizes).items()}
    assert slopes["rollout"] == pytest.approx(1, abs=0.1) and slopes["exact"] >= 1.8


def test_the_defaults_do_not_depend_on_units():
    """Millimetres and millinewtons, and a cost a million times larger, give the same plan."""

    def plan(unit, size):
        x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
        bounds = {
            "state_bounds": ([-5 * unit, -0.6 * unit], [5 * unit, 0.6 * unit]),
            "control_bounds": (-unit, unit),
        }
        problem = Problem(
            x, u, ode=[x[1], u], dt=0.1, residual=size / unit * ca.vertcat(x, u), **bounds
        )
        return Refiner(problem, start="previous").refine([2 * unit, 0]).controls / unit

    np.testing.assert_allclose(plan(1000, 1000), plan(1, 1), atol=1e-6)


def test_a_hopeless_rollout_is_not_linearized():
    """This policy drives the state far out of bounds, so later steps start from the last plan."""
    task, policy = random_task(3, 2), load_policy(linear(np.zeros((2, 3)), 1.0))
    assert_engines_agree(task, policy, {"horizon": 40})
    refiners = [Refiner(task, policy, horizon=40, keep_plan=keep) for keep in (None, False)]
    kept, fresh = ([r.refine(np.zeros(3)).predicted_gain for _ in range(3)] for r in refiners)
    assert kept[0] == fresh[0] and kept[2] > fresh[2]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_limit_holds_however_well_it_pays_to_break_it(engine):
    """Far from the goal, speeding gains more than the merit charges for it."""
    problem = double_integrator(state_bounds=([-np.inf, -0.5], [np.inf, 0.5]))
    speeder, state = load_policy(linear([[0.0, -2.0]], -2.0)), [100.0, -0.4]
    result = Refiner(problem, speeder, engine=engine).refine(state)
    assert result.rollout_states[:, 1].min() < -0.9 and result.states[:, 1].min() > -0.6
    assert result.predicted_gain < 0


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-1, 1))
def test_without_state_limits_the_plan_never_costs_more(position, speed, action):
    problem = double_integrator()
    result = Refiner(problem, random_policy([2, 1])).refine([position, speed], [action])

    def cost(states, controls):
        stages = problem.stage_cost(states[:-1].T, controls.T, [], []).full().sum()
        return stages + float(problem.terminal_cost(states[-1], [], []))

    gain = cost(result.rollout_states, result.rollout_controls) - cost(
        result.states, result.controls
    )
    assert result.predicted_gain == pytest.approx(gain, abs=1e-8) and gain >= 0
