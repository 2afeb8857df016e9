"""The future beyond the horizon: at any control rate, and under a poor policy."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from support import assert_engines_fly_alike, fly_model, fly_refined, linear

from gym_newton_refine import NewtonRefine, Problem, Refiner, Task, load_policy
from plants import rates


@pytest.mark.parametrize("rate", [100, 1000])
def test_a_faster_loop_does_as_well_as_a_slow_one(rate):
    cost = rates.refined(rate)[0]
    assert cost < rates.alone(rate) and cost < 1.02 * rates.refined(10)[0]


def test_at_a_high_rate_the_action_is_near_the_infinite_horizons():
    dt, state = 1e-3, np.array([0.1, -0.02])
    A, B, R = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]]), np.array([[0.09]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), R)
    best = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) @ state
    assert Refiner(rates.cart(1000), rates.POLICY).refine(state).action == pytest.approx(best, 0.15)


def test_long_stages_read_the_reference_at_their_own_time():
    """The target jumps in 400 steps, which only long stages reach. The cart must set off now."""
    old, target = rates.cart(1000), ca.SX.sym("target")
    problem = old.replace(residual=[old.x[0] - target, 0.3 * old.u], reference=target)
    task = Task(problem, reference=np.arange(401) // 400)
    assert Refiner(task, rates.POLICY).refine([0, 0]).action > 0.9


@pytest.mark.parametrize(("rate", "distance"), [(1000, 2), (100, 10)])
def test_the_tail_grows_until_it_sees_the_end_of_a_saturated_move(rate, distance):
    """The control is so cheap that, but for its bounds, a third of a second would be far enough."""
    old, damped = rates.cart(rate), load_policy(linear([[-0.5, -1.2]]))
    problem = old.replace(residual=[old.x[0], 0.03 * old.u], state_bounds=None)
    episode = [distance, 0], round(2.5 * distance**0.5 * rate)
    alone = fly_model(problem, lambda state: damped.predict(state)[0], *episode)[1]
    states, cost = fly_refined(problem, damped, *episode)
    assert cost < alone and states[:, 0].min() > -0.15 * distance
    assert_engines_fly_alike(problem, damped, [distance, 0])


def test_a_policy_that_long_stages_make_unstable_shortens_them():
    stiff, problem = load_policy(linear([[-400.0, -90.0]])), rates.cart(1000)
    problem = problem.replace(control_bounds=(-1e4, 1e4), state_bounds=None)
    refiner = Refiner(problem, stiff)
    before, result = refiner._engine.slots["span"][0], refiner.refine([0.1, 0])
    assert 1 < refiner._engine.slots["span"][0] < before and not result.status.fallback
    assert_engines_fly_alike(problem, stiff, [0.1, 0], steps=2)


@pytest.mark.parametrize("settings", [{}, {"delay": 2, "lag": 3.0}, {"adapt": True}], ids=str)
def test_the_engines_agree_on_long_stages(settings):
    problem = rates.cart(1000).replace(rate_weights=1.0)
    assert_engines_fly_alike(problem, rates.POLICY, rates.START, **settings)


def test_a_vibration_that_keeps_the_stages_short_gets_a_warning():
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    ode, squares = [x[1], u, x[3], u - 300**2 * x[2]], [x[:2], 0.3 * u]
    problem = Problem(x, u, ode=ode, dt=1e-3, residual=squares, control_bounds=(-1, 1))
    with pytest.warns(UserWarning, match=r"sees 80 steps ahead.*about 2600.*tail="):
        Refiner(problem, linear([[-0.5, -0.7, 0, 0]]), engine="reference")


def test_a_fast_mode_does_not_blow_long_stages_up():
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    ode, squares = [x[1], x[2], 200 * (u - x[2])], [x[:2], 0.3 * u]
    problem = Problem(x, u, ode=ode, dt=1e-3, residual=squares, control_bounds=(-1, 1))
    policy = load_policy(linear([[-0.5, -0.7, 0]]))
    alone = fly_model(problem, lambda state: policy.predict(state)[0], [2, 0, 0], 3000)[1]
    assert fly_refined(problem, policy, [2, 0, 0], 3000)[1] < alone


@pytest.mark.parametrize(("weights", "bias"), [(0, 0.0), (0, 2.0), (1, 0.0), (-1, 0.0)])
@pytest.mark.usefixtures("long_flights")
def test_a_tail_does_not_make_a_poor_policys_refinement_worse(weights, bias):
    """The policies do nothing, push one way, spin the pendulum up, and damp it."""
    policy = load_policy(linear([[0, 0, weights]], bias))

    def returns(**settings):
        env, rewards = NewtonRefine(gym.make("Pendulum-v1"), policy, **settings), []
        for seed in range(12):
            observation, _ = env.reset(seed=seed)
            for _ in range(200):
                observation, reward, *_ = env.step(policy.predict(observation)[0])
                rewards.append(reward)
        return np.reshape(rewards, (-1, 200)).sum(axis=1)

    gains = returns() - returns(tail=0)  # where both find the same swing-up, that is a tie
    assert gains.mean() + 2 * gains.std(ddof=1) / len(gains) ** 0.5 > 0
