"""`rate_bounds` and `rate_weights`, against IPOPT on the same problem written out."""

import casadi as ca
import numpy as np
import pytest
from support import CONVERGED, double_integrator, linear

from gym_newton_refine import Problem, Refiner, Task, load_policy

PUSHY = load_policy(linear([[-10.0, -10.0]]))
RATED = double_integrator(rate_bounds=(-0.1, 0.2), rate_weights=3)


def ipopt_controls(state, last, horizon=15):
    opti = ca.Opti()
    u, x, cost = opti.variable(horizon), state, 0
    changes = ca.diff(ca.vertcat(last, u))
    for k in range(horizon):
        cost += RATED.stage_cost(x, u[k], [], []) + 3 * changes[k] ** 2 / 2
        x = RATED.dynamics(x, u[k], [], [])
    opti.minimize(cost + RATED.terminal_cost(x, [], []))
    opti.subject_to([opti.bounded(-0.1, changes, 0.2), opti.bounded(-1, u, 1)])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return opti.solve().value(u)


def fly(refiner, problem, x, steps):
    actions = []
    for _ in range(steps):
        actions.append(refiner.refine(x).action)
        x = (
            problem.dynamics(x, actions[-1], [], refiner._engine.slots["parameters"][0])
            .full()
            .ravel()
        )
    return np.array(actions)[:, 0], x


def test_the_converged_plan_is_ipopts(any_engine):
    settings = {} if any_engine == "acados" else {"constraints": "hard"}
    refiner = Refiner(
        RATED, PUSHY, engine=any_engine, horizon=15, optimized_stages=15, **CONVERGED, **settings
    )
    state, last = np.array([3.0, 0.5]), 0.0
    for _ in range(3):
        result = refiner.refine(state)
        np.testing.assert_allclose(result.controls[:, 0], ipopt_controls(state, last), atol=5e-3)
        assert result.states.shape == (16, 2) and result.terminal_hessian.shape == (2, 2)
        state, last = result.states[1], result.action[0]


@pytest.mark.parametrize("engine", ["native", "reference"])
@pytest.mark.parametrize("settings", [{}, {"lag": 0.01}], ids=str)
def test_every_applied_change_keeps_the_bounds(engine, settings):
    refiner = Refiner(RATED, PUSHY, engine=engine, horizon=25, **settings)
    actions, state = fly(refiner, RATED, [2.0, 0.0], 70)
    changes = np.diff(np.r_[0, actions])
    assert changes.min() == pytest.approx(-0.1, abs=2e-3) and changes.min() >= -0.1 - 1e-12
    assert changes.max() <= 0.2 + 1e-12 and abs(state).max() < 0.1
    fallback = refiner.refine([np.nan, 0], [1.0])
    assert fallback.status.fallback and fallback.action[0] == pytest.approx(actions[-1] + 0.2)


def test_the_bounds_may_be_parameters():
    x, u, most = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("most")
    problem = Problem(
        x,
        u,
        next_state=x + 0.1 * u,
        residual=[x, 0.1 * u],
        rate_bounds=(-most, most),
        parameters=most,
    )
    refiner = Refiner(Task(problem, parameters=[0.5]), start="previous")
    for limit in (0.5, 0.05):
        refiner.reset()
        refiner.set_parameters([limit])
        actions, _ = fly(refiner, problem, [3.0], 10)
        assert abs(np.diff(np.r_[0, actions])).max() == pytest.approx(limit, rel=0.02)


def test_replace_keeps_and_removes_them():
    assert RATED.replace(dt=0.2).rate_bounds[1] == [0.2] and RATED.replace(dt=0.2).rate_weights == [
        3
    ]
    plain = RATED.replace(rate_bounds=None, rate_weights=None)
    assert np.isinf(plain.rate_bounds).all() and not plain.rate_weights.any()


@pytest.mark.parametrize(
    "changes",
    [
        {"rate_bounds": (0.1, 0.2)},
        {"rate_bounds": 0.1},
        {"rate_weights": -1},
        {"rate_weights": [1, 2]},
    ],
    ids=str,
)
def test_bad_values_are_named(changes):
    with pytest.raises((ValueError, TypeError), match=next(iter(changes))):
        double_integrator(**changes)
