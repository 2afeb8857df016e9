import casadi as ca
import numpy as np
import pytest
from support import double_integrator

from gym_newton_refine import Problem, Refiner, Task

x, u, other = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("other")


def test_rk4_is_the_fourth_order_taylor_polynomial_of_a_linear_ode():
    problem = Problem(x, u, ode=-x, dt=0.5, cost=u**2)
    taylor = 1 - 0.5 + 0.5**2 / 2 - 0.5**3 / 6 + 0.5**4 / 24
    np.testing.assert_allclose(
        problem.dynamics([1, 2], 0, [], []).full().ravel(), [taylor, 2 * taylor]
    )


def test_the_cost_is_half_the_squared_residual_plus_the_rest():
    problem = Problem(x, u, next_state=x, residual=[x, u], cost=3 * u, terminal_cost=x[1])
    assert float(problem.stage_cost([1, 2], 3, [], [])) == 14 / 2 + 9
    assert float(problem.terminal_cost([1, 2], [], [])) == 2


def test_mx_gives_the_same_step_as_sx():
    X, U = ca.MX.sym("x", 2), ca.MX.sym("u")
    twin = Problem(
        X,
        U,
        ode=[X[1], U],
        dt=0.1,
        residual=[X, 0.5 * U],
        terminal_residual=X,
        control_bounds=(-1, 1),
    )
    first, second = (
        Refiner(p, start="previous").refine([1, 0]).controls for p in (twin, double_integrator())
    )
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_bounds": ([0, 2], [1, 1])}, "state_bounds are crossed at index 1"),
        ({"control_bounds": (np.nan, 1)}, "control_bounds are crossed"),
        ({"state_bounds": ([0, 0, 0], 1)}, r"lower side of state_bounds must have shape \(2,\)"),
        ({"control_bounds": 1}, "must be a pair"),
        ({"ode": x[0]}, "ode must have 2 entries"),
        ({"ode": None}, "either ode="),
        ({"next_state": x}, "either ode="),
        ({"dt": 0}, "positive sampling time"),
        ({"residual": None}, "needs a cost"),
        ({"residual": other}, "other.*reference= or parameters="),
        ({"terminal_cost": u}, "terminal_cost uses the symbols"),
        ({"cost": x}, "cost must have 1 entries"),
        ({"cost": ca.MX.sym("m")}, "SX and MX do not mix"),
        ({"parameters": 2 * other}, "parameters must be a column of casadi.SX symbols"),
        ({"constraints": ca.repmat(u, 257)}, "0 to 256 constraints"),
    ],
)
def test_a_bad_problem_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(x, u, **{"ode": [x[1], u], "dt": 0.1, "residual": x, **changes})


def test_too_many_states_are_refused():
    big = ca.SX.sym("x", 65)
    with pytest.raises(ValueError, match="1 to 64 states"):
        Problem(big, u, next_state=big, residual=u)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reference": None}, "needs reference="),
        ({"reference": np.zeros((5, 2))}, r"shape \(steps, 1\)"),
        ({"reference": [np.nan]}, "must be finite"),
        ({"parameters": [1]}, r"parameters must have shape \(0,\)"),
        ({"observation": lambda x, r, p: x}, "needs its inverse"),
        ({"state": lambda y: y[0]}, "state must have 2 entries"),
        ({"control": ca.tanh}, "give its inverse, action="),
        ({"horizon": 0}, "horizon must be an integer from 1 to 2000"),
    ],
)
def test_a_bad_task_is_named(arguments, message):
    problem = Problem(x, u, next_state=x, residual=x - other, reference=other)
    with pytest.raises(ValueError, match=message):
        Task(problem, **{"reference": [0.0], **arguments})


def test_constrain_leaves_the_original_alone():
    task = Task(double_integrator())
    limited = task.constrain(lambda x, u, p: -x[1] - p, parameters=[0.2])
    free, held = (
        Refiner(t, start="previous").refine([2, 0]).states[:, 1].min() for t in (task, limited)
    )
    assert free < -0.5 and held == pytest.approx(-0.2, abs=0.005)  # the row is soft
