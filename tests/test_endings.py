"""`terminates=`: endings to avoid, and endings to seek."""

import casadi as ca
import numpy as np
import pytest
from support import assert_engines_fly_alike, fly_model, fly_refined, linear

from gym_newton_refine import Problem, Refiner, Status, load_policy

X, U = ca.SX.sym("x", 2), ca.SX.sym("u")
NEXT = ca.vertcat(X[0] + 0.1 * X[1] + 0.005 * U, X[1] + 0.1 * U)
STEPS = 80
SQUARES = X[0] ** 2 + 0.1 * U**2


def cart(cost, terminates):
    return Problem(X, U, next_state=NEXT, cost=cost, terminates=terminates, control_bounds=(-1, 1))


def agent(position, speed, bias=0.0):
    return load_policy(linear([[position, speed]], bias))


def both(problem, policy, start):
    alone = fly_model(problem, lambda x: policy.predict(x)[0], start, STEPS)
    return alone, fly_refined(problem, policy, start, STEPS)


BAD = {
    "a reward for staying": cart(SQUARES - 10, X[0] > 2.2),
    "a penalty at the end": cart(SQUARES + 1000 * (NEXT[0] > 2.2), X[0] > 2.2),
    "only a cost, which ending would stop": cart(SQUARES, ca.fabs(X[0]) > 2.2),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_ending_is_avoided(name):
    (alone, _), (refined, _) = both(BAD[name], agent(-0.1, -0.2), [1.5, 1.0])
    assert len(alone) < 20 and len(refined) > STEPS and abs(refined[-1, 0]) < 0.05


def test_a_plan_keeps_clear_of_an_ending_that_the_cost_leans_on():
    problem = cart((X[0] - 3) ** 2 + 0.1 * U**2 - 20, X[0] > 2)
    states, _ = fly_refined(problem, agent(-0.5, -0.7, 1.5), [0, 0], STEPS)
    assert len(states) > STEPS and 1.9 < states[-1, 0] <= 2


def test_a_goal_is_reached_as_soon_as_can_be_where_time_costs():
    """Full thrust covers the distance of 2 in 20 steps."""
    (alone, _), (refined, _) = both(cart(1 + 1e-3 * U**2, X[0] >= 1.99), agent(0, 0, 0.2), [0, 0])
    assert len(alone) > 40 and len(refined) - 1 <= 21


def test_a_prize_is_kept_and_won_with_less_fuel():
    problem = cart(U**2 - 100 * (NEXT[0] >= 2), X[0] >= 2)
    (_, alone), (states, refined) = both(problem, agent(0, 0, 0.9), [0, 0])
    assert states[-1, 0] >= 2 and refined < alone - 10


def test_an_ending_that_cannot_be_avoided_is_reported():
    result = Refiner(BAD["a reward for staying"], agent(0, 0)).refine([2.0, 3.0])
    assert result.status is Status.LIMIT_BROKEN and result.action == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "policy", "start"),
    [
        (BAD["a reward for staying"], agent(-0.1, -0.2), [1.7, 0.9]),
        (cart(1 + 1e-3 * U**2, X[0] >= 0.4), agent(0, 0, 0.6), [0, 0]),
    ],
    ids=["avoided", "sought"],
)
def test_the_engines_agree(problem, policy, start):
    assert_engines_fly_alike(problem, policy, start, steps=3, horizon=8, tail=8)


def test_conditions_may_be_joined_and_negated():
    inside = ca.logic_and(X[0] < 1, X[0] > -1)
    problem = cart(SQUARES, [ca.logic_not(inside), ca.logic_and(X[0] > 0, X[1] >= 2)])
    states = [[0, 0], [1, 0], [-1.5, 0], [0.5, 2], [-0.5, 2]]
    ends = [problem.replace().terminates(state, [], []).full().any() for state in states]
    assert ends == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("terminates", "message"),
    [
        (X[0] - 2, "no comparison"),
        (X[0] == 2, "no comparison"),
        (U > 0, "only depend"),
        (1, "every"),
    ],
)
def test_what_is_no_condition_on_the_state_is_refused(terminates, message):
    with pytest.raises(ValueError, match=message):
        cart(SQUARES, terminates)


@pytest.mark.usefixtures("acados")
def test_acados_refuses_it_by_name():
    with pytest.raises(ValueError, match="cannot honour terminates="):
        Refiner(BAD["a reward for staying"], engine="acados", start="previous")


def test_the_plan_is_finite_after_its_arrival():
    result = Refiner(cart(1 + 1e-3 * U**2, X[0] >= 0.1), agent(0, 0, 0.5)).refine([0, 0])
    assert np.isfinite(result.states).all() and result.status is Status.REFINED
