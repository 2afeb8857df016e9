"""Terminal constraints, a reference from now on, CasADi's integrators, and refused forms."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from support import CONVERGED, QUADROTOR, double_integrator, linear

from gym_newton_refine import NewtonRefine, Problem, Refiner, Status, Task, find_task, load_policy

POLICY = load_policy(linear([[-0.5, -0.7]]))
PATH = np.sin(0.05 * np.arange(120))


def test_a_terminal_equality_gives_the_least_effort_that_meets_it(any_engine):
    free = double_integrator(control_bounds=None, terminal_residual=None)
    problem = free.replace(residual=free.u, terminal_constraints=free.x == ca.DM([1, 0]))
    settings = CONVERGED | {"optimized_stages": 10} if any_engine == "acados" else {}
    result = Refiner(problem, POLICY, engine=any_engine, horizon=10, **settings).refine([0, 0])
    reach = np.array([0.01 * np.arange(9.5, 0, -1), np.full(10, 0.1)])
    np.testing.assert_allclose(result.controls[:, 0], np.linalg.pinv(reach) @ [1, 0], atol=0.1)


def test_a_terminal_constraint_holds_on_the_last_state_alone(any_engine):
    old = double_integrator()
    problem = old.replace(terminal_constraints=old.x[0] >= 0.5)
    result = Refiner(problem, POLICY, engine=any_engine, horizon=30).refine([0, 0])
    assert result.states[-1, 0] == pytest.approx(0.5, abs=0.02) and result.states[15, 0] < 0.3
    assert result.status is Status.REFINED


def test_a_terminal_constraint_out_of_reach_is_reported():
    old = double_integrator()
    result = Refiner(old.replace(terminal_constraints=old.x[0] >= 50), POLICY).refine([0, 0])
    assert result.status is Status.LIMIT_BROKEN and result.action == pytest.approx(1, abs=1e-3)


def tracker(**settings):
    old, target = double_integrator(terminal_residual=None), ca.SX.sym("target")
    problem = old.replace(residual=[old.x[0] - target, 0.1 * old.u], reference=target)
    return Refiner(Task(problem, reference=PATH, horizon=10), POLICY, **settings)


@pytest.mark.parametrize("settings", [{}, {"delay": 2}], ids=str)
def test_a_window_from_now_does_what_the_whole_table_does(any_engine, settings):
    if settings and any_engine == "acados":
        pytest.skip("acados refuses a delay")
    whole, windowed = (tracker(engine=any_engine, **settings) for _ in range(2))
    state = np.array([0, 0.5])
    for t in range(30):
        windowed.set_reference(PATH[t : t + 25], from_now=True)
        result = whole.refine(state)
        np.testing.assert_allclose(windowed.refine(state).action, result.action, atol=1e-9)
        state = result.states[1]
    whole.reset(), windowed.reset()
    windowed.set_reference(PATH, from_now=True)
    np.testing.assert_allclose(windowed.refine(state).action, whole.refine(state).action)


def test_the_wrapper_takes_a_reference_from_now(agent):
    whole, windowed = (NewtonRefine(gym.make(QUADROTOR), agent) for _ in range(2))
    table, (observation, _), _ = (
        find_task(whole.env).reference,
        whole.reset(seed=0),
        windowed.reset(seed=0),
    )
    for t in range(10):
        windowed.set_reference(table[t : t + 50], from_now=True)
        action = agent.predict(observation)[0]
        observation = whole.step(action)[0]
        np.testing.assert_array_equal(windowed.step(action)[0], observation)


def test_a_table_in_the_past_gets_one_warning_unless_a_reset_follows():
    refiner = tracker()
    for resets in (True, False):
        for _ in range(6):
            refiner.refine([0, 0])
        refiner.set_reference(PATH[:5])
        if resets:
            refiner.reset()
    with pytest.warns(UserWarning, match=r"5 rows of the new reference .*from_now=True"):
        refiner.refine([0, 0])
    refiner.set_reference(PATH[:5])
    refiner.refine([0, 0])


@pytest.mark.parametrize("kind", [ca.MX, ca.SX])
@pytest.mark.parametrize("times", [[0.6], [0.6, 0.9]], ids=str)
def test_casadis_rk_integrator_compiles(kind, times):
    x, u, t = kind.sym("x", 2), kind.sym("u"), kind.sym("t")
    equations = {"x": x, "u": u, "t": t, "ode": ca.vertcat(x[1], t * u - ca.sin(x[0]))}
    options = {"number_of_finite_elements": 3}
    rk = ca.integrator("rk", "rk", equations | {"quad": ca.sumsqr(x)}, 0.5, times, options)
    result = rk(x0=x, u=u)
    problem = Problem(x, u, next_state=result["xf"][:, -1], cost=result["qf"][-1] + u**2)
    plan = Refiner(problem, POLICY, horizon=5).refine([0.5, 0])
    expected = rk(x0=[0.5, 0], u=plan.action)
    np.testing.assert_allclose(plan.states[1], expected["xf"].full()[:, -1], atol=1e-12)
    cost = problem.stage_cost([0.5, 0], plan.action, [], [])
    assert float(cost) == pytest.approx(float(expected["qf"][-1]) + plan.action[0] ** 2)


@pytest.mark.parametrize("method", ["collocation", "cvodes"])
def test_an_implicit_integrator_is_refused_with_the_way_to_write_it(method):
    x, u = ca.MX.sym("x"), ca.MX.sym("u")
    stepper = ca.integrator("stepper", method, {"x": x, "p": u, "ode": u - x}, 0, 0.1)
    with pytest.raises(ValueError, match=r"stepper.*ode=.*substeps="):
        Refiner(Problem(x, u, next_state=stepper(x0=x, p=u)["xf"], residual=[x, u]))


def test_a_symbolic_time_step_is_refused_with_a_way_that_works():
    x, u, dt = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("dt")
    with pytest.raises(ValueError, match=r"ode=dt \* derivative, with dt=1"):
        Problem(x, u, ode=u - x, dt=dt, residual=x, parameters=dt)
    problem = Problem(x, u, ode=dt * (u - x), dt=1, residual=x, parameters=dt)
    assert float(problem.dynamics(1, 0, [], 0.2)) == pytest.approx(np.exp(-0.2), rel=1e-3)


@pytest.mark.parametrize(
    "row", [lambda u: u * (1 - u), lambda u: u**2 == 1, lambda u: ca.sin(np.pi * u) ** 2]
)
def test_an_on_off_equality_is_refused(row):
    old = double_integrator()
    with pytest.raises(ValueError, match=r"equality.*separate values.*share of the time"):
        Refiner(old.replace(equalities=row(old.u)), POLICY)


def test_an_equality_with_one_solution_within_the_bounds_is_kept():
    old = double_integrator(control_bounds=(0, 1))
    refiner = Refiner(old.replace(equalities=old.u**2 - 0.25), POLICY)
    assert refiner.refine([-1, 0]).action == pytest.approx(0.5, abs=0.01)
