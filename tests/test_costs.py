"""Costs that are no sums of squares: kinks, prices, bells, jumps, and no slope at all."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_engines_fly_alike, double_integrator, fly_model, fly_refined, linear

from gym_newton_refine import Problem, Refiner, Task, load_policy
from gym_newton_refine.model.curvature import quadratic_model
from plants import costs

SLOPPY = load_policy(linear([[-0.5, -0.7]]))
W = ca.SX.sym("w", 3)
COSTS = {
    "abs": ca.fabs(W[0] - W[1]) + 2 * ca.fabs(W[2]),
    "max": ca.fmax(W[0], W[1] ** 2) - ca.fmin(W[2], 1),
    "norms": ca.norm_2(W) + ca.norm_inf(W) + ca.hypot(W[0], W[1]),
    "bell": -ca.exp(-ca.sumsqr(W)),
    "cosines": ca.cos(W[0]) * ca.sin(W[1] + W[2]),
    "concave": ca.sqrt(ca.fabs(W[0]) + 1) - W[1] ** 2 + W[0] * W[2],
}


def cart(cost, **changes):
    problem = double_integrator()
    parts = {"residual": None, "terminal_residual": None, "cost": cost(problem.x, problem.u)}
    return problem.replace(**parts | changes)


def model_at(cost, point, smoothing):
    function = ca.Function("model", [W], [*quadratic_model(cost, W, ca.SX(smoothing))])
    return [each.full() for each in function(point)]


@pytest.mark.parametrize("name", COSTS)
@given(st.integers(0, 2**31))
def test_the_model_has_the_costs_slope_and_is_convex(name, seed):
    point = np.random.default_rng(seed).normal(size=3)
    gradient, hessian = model_at(COSTS[name], point, 1e-12)
    true_slope = ca.Function("slope", [W], [ca.gradient(COSTS[name], W)])(point)
    np.testing.assert_allclose(gradient, true_slope, atol=1e-6)
    assert np.linalg.eigvalsh(hessian).min() > -1e-9 * abs(hessian).max() - 1e-12


@pytest.mark.parametrize("name", COSTS)
def test_the_model_is_finite_on_every_kink(name):
    assert all(np.isfinite(each).all() for each in model_at(COSTS[name], np.zeros(3), 1e-3))


def test_a_convex_quadratic_keeps_its_own_hessian():
    hessian = np.array([[2, 1, 0], [1, 2, -1], [0, -1, 3]])
    np.testing.assert_allclose(model_at(W.T @ hessian @ W / 2, [1, 2, 3], 1)[1], hessian)


@pytest.mark.parametrize("make", [costs.cart, costs.battery, costs.pipeline, costs.trader])
def test_the_closed_loop_is_within_5_percent_of_ipopts(make):
    plant = make()
    plant.steps = min(plant.steps, 60)
    cost, best = plant.refined()[0], plant.ipopt()
    assert cost < best + 0.05 * abs(best) and cost < plant.alone()


@pytest.mark.parametrize("make", [costs.cart, costs.battery, costs.swing])
def test_the_engines_agree(make):
    plant = make()
    assert_engines_fly_alike(plant.task, plant.policy, plant.start, steps=3, horizon=8)


def test_the_units_of_a_kinked_cost_do_not_matter():
    x, u, units = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("units", 2)
    length, money = units[0], units[1]
    problem = Problem(
        x,
        u,
        ode=[x[1], length * u],
        dt=0.1,
        cost=money * (ca.fabs(x[0]) / length + 0.1 * ca.fabs(u)),
        control_bounds=(-1, 1),
        parameters=units,
    )
    totals = []
    for length, money in ((1, 1), (1e3, 1e-4), (1e-3, 1e5)):
        task, policy = Task(problem, parameters=[length, money]), linear([[-0.5, -0.7]])
        policy.weight.data /= length
        totals.append(fly_refined(task, policy, [2 * length, 0], 60)[1] / money)
    np.testing.assert_allclose(totals, totals[0], rtol=0.005)


def test_a_bonus_with_no_slope_is_found_by_sampling_and_the_episode_repeats():
    problem = cart(lambda x, u: -1.0 * (ca.fabs(x[0] - 0.6) < 0.2))
    first, again = (fly_refined(problem, SLOPPY, [0, 0], 100) for _ in range(2))
    assert fly_model(problem, lambda x: SLOPPY.predict(x)[0], [0, 0], 100)[1] == 0
    assert first[1] < -50 and (first[0] == again[0]).all()
    assert_engines_fly_alike(problem, SLOPPY, [0, 0], steps=2, horizon=10)


def test_the_line_search_sees_a_jump_that_the_slopes_do_not():
    """The squares call for more speed than 0.5, where each step is fined."""
    problem = cart(lambda x, u: x[0] ** 2 + 0.01 * u**2 + 100 * (ca.fabs(x[1]) > 0.5))
    gentle = load_policy(linear([[-0.2, -0.9]]))
    states, cost = fly_refined(problem, gentle, [2, 0], 80)
    assert abs(states[:, 1]).max() <= 0.5
    assert cost < fly_model(problem, lambda x: gentle.predict(x)[0], [2, 0], 80)[1]


def test_a_bound_that_is_never_approached_does_not_cancel_a_proximal_correction():
    def cost(bound):
        limits = {"state_bounds": ([-np.inf, -0.8], None), "control_bounds": (-bound, bound)}
        problem = double_integrator(terminal_residual=None, **limits)
        return fly_refined(problem, SLOPPY, [2, 0], 100, proximity=1.0)[1]

    assert cost(1000) == pytest.approx(cost(np.inf), rel=0.02)


def test_a_strict_step_takes_a_kinked_cost_too(any_engine):
    problem = cart(lambda x, u: ca.fabs(x[0]) + 0.1 * u**2)
    result = Refiner(problem, SLOPPY, engine=any_engine, max_iterations=1).refine([2, 0])
    assert not result.status.fallback and result.predicted_gain > 0


def test_squares_that_are_written_as_a_cost_still_take_the_one_quick_step():
    as_cost = cart(lambda x, u: (x.T @ x + 0.25 * u**2) / 2)
    as_residual = double_integrator(terminal_residual=None)
    ours, theirs = (Refiner(problem, SLOPPY) for problem in (as_cost, as_residual))
    for state in ([1, 0], [1, -0.1]):
        result, expected = ours.refine(state), theirs.refine(state)
        assert result.iterations == expected.iterations
        np.testing.assert_allclose(result.controls, expected.controls, atol=1e-9)
