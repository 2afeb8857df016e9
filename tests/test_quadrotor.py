"""The built-in environment, against flights recorded in safe-control-gym."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import QUADROTOR, data, three_starts

from gym_newton_refine.tasks import quadrotor as model


@pytest.fixture(scope="module")
def recorded():
    return dict(np.load(data("safe_control_gym/flights.npz")))


def test_the_reference_and_the_ode_are_safe_control_gyms(recorded):
    import casadi as ca

    np.testing.assert_allclose(model.figure_eight(), recorded["reference"][:250], atol=1e-9)
    for x, f, expected in zip(
        *(recorded[f"ode_{name}"] for name in ("states", "thrusts", "derivatives")), strict=True
    ):
        np.testing.assert_allclose(
            model.ode(ca.DM(x), ca.DM(f)).full().ravel(), expected, rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("physics", ["ode", "pybullet"])
def test_each_recorded_step_is_reproduced(recorded, physics):
    with gym.make(QUADROTOR, physics=physics) as env:
        for states, thrusts in zip(recorded["states"], recorded["thrusts"], strict=True):
            for state, f, following in zip(states, thrusts, states[1:], strict=False):
                env.reset(options={"state": state})
                error = np.abs(env.step((f - 0.0885) / 0.0595)[0][:12] - following)
                assert error[:9].max() < 1e-3 and error[9:].max() < 5e-3


def test_info_carries_the_papers_measures(recorded, bullet, paper_policy):
    costs, violations, _ = three_starts(bullet, paper_policy)
    np.testing.assert_allclose(costs, recorded["costs"][:3].reshape(3, -1).mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(
        violations, recorded["violations"][:3].reshape(3, -1).mean(axis=1), atol=1e-3
    )


@pytest.mark.parametrize("physics", ["ode", "pybullet"])
def test_a_heavier_body_falls_as_newton_says(physics):
    with gym.make(QUADROTOR, physics=physics, mass=0.054, random_start=False) as env:
        env.reset()
        observation, *_ = env.step(np.full(4, (model.HOVER - 0.0885) / 0.0595))
    assert observation[5] == pytest.approx(-4.9 * 0.02, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize("physics", ["ode", "pybullet"])
def test_it_is_a_proper_environment(physics):
    with gym.make(QUADROTOR, physics=physics, observation_noise=0.01) as env:
        check_env(pickle.loads(pickle.dumps(env.unwrapped)))


def test_full_thrust_ends_at_the_ceiling(quadrotor):
    quadrotor.reset(seed=0)
    while not (result := quadrotor.step(np.ones(4)))[2]:
        assert 0 < result[1] <= 1 and not result[3]
    assert result[0][4] > 2


def test_frames_show_the_flight():
    with gym.make(QUADROTOR, render_mode="rgb_array") as env:
        env.reset(seed=0)
        first = env.render()
        for _ in range(10):
            env.step(np.zeros(4))
        assert first.shape == (480, 640, 3) and (env.render() != first).any()


def test_bad_arguments_are_named(quadrotor):
    for arguments, message in (
        ({"physics": "mujoco"}, "physics must be"),
        ({"mass": 0}, "mass must be"),
    ):
        with pytest.raises(ValueError, match=message):
            gym.make(QUADROTOR, **arguments)
    with pytest.raises(ValueError, match=r"start state must have shape \(12,\)"):
        quadrotor.reset(options={"state": [0, 0, 1]})
