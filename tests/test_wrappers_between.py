"""Wrappers inside NewtonRefine are honoured, or refused by name."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from support import actions_of, linear

from gym_newton_refine import NewtonRefine, check_task, load_policy

GAIN = np.array([[0.1, -1.0, -0.1]])  # keeps the torque within its bounds


class Logger(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.log = []

    def step(self, action):
        self.log.append(action)
        return super().step(action)


class Repeat(gym.Wrapper):
    def step(self, action):
        super().step(action)
        return super().step(action)


class Lag(gym.ObservationWrapper):
    last = 0

    def observation(self, observation):
        self.last = 0.2 * self.last + 0.8 * observation
        return self.last


def pendulum():
    return gym.make("Pendulum-v1")


def torques(env, gain, bias=0.0):
    policy = load_policy(linear(gain, bias))
    wrapper = NewtonRefine(env, policy)
    actions_of(wrapper, policy, steps=1)
    return wrapper.plan.rollout_controls[:10], wrapper.plan.controls[:10]


@pytest.mark.parametrize(
    ("wrap", "gain", "bias"),
    [
        (
            lambda env: Monitor(wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(env, 50))),
            GAIN,
            0.0,
        ),
        (lambda env: wrappers.NormalizeReward(Logger(wrappers.ClipAction(env))), GAIN, 0.0),
        (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), GAIN / 4, 0.5),
        (
            lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
            GAIN * [2, 2, 16],
            -GAIN @ [1, 1, 8],
        ),
        (
            lambda env: wrappers.TransformObservation(
                env, lambda o: o[::-1], gym.spaces.Box(-8, 8, (3,))
            ),
            GAIN[:, ::-1],
            0.0,
        ),
    ],
)
def test_an_affine_wrapper_changes_nothing_physical(wrap, gain, bias):
    np.testing.assert_allclose(
        torques(wrap(pendulum()), gain, bias), torques(pendulum(), GAIN), atol=2e-3
    )
    assert check_task(wrap(pendulum())).ok


def test_examining_a_wrapper_leaves_it_untouched():
    logger = Logger(pendulum())
    NewtonRefine(logger)
    assert logger.log == []


def test_sensor_noise_reaches_the_state():
    random = np.random.default_rng(0)
    noisy = wrappers.TransformObservation(pendulum(), lambda o: o + random.normal(0, 0.01, 3), None)
    env = NewtonRefine(noisy, start="previous")
    observation, _ = env.reset(seed=0)
    env.step([0])
    assert env.plan.states[0, 1] == observation[2]


def test_a_dict_observation():
    space = gym.spaces.Dict(speed=gym.spaces.Box(-8, 8), tip=gym.spaces.Box(-1, 1, (2,)))
    keyed = wrappers.TransformObservation(
        pendulum(), lambda o: {"tip": o[:2], "speed": o[2:]}, space
    )
    model = PPO("MultiInputPolicy", keyed, seed=0)
    env = NewtonRefine(keyed, model)
    actions_of(env, model, steps=2)
    angle, speed = env.plan.rollout_states[3]
    expected, _ = model.predict(
        {"tip": np.array([np.cos(angle), np.sin(angle)]), "speed": np.array([speed])},
        deterministic=True,
    )
    np.testing.assert_allclose(env.plan.rollout_controls[3], expected, atol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.FrameStackObservation(env, 3),
        lambda env: wrappers.DelayObservation(env, 1),
        lambda env: wrappers.StickyAction(env, 0.25),
        lambda env: wrappers.TransformAction(env, np.tanh, None),
        lambda env: wrappers.TransformObservation(
            env, lambda o: o[:2], gym.spaces.Box(-1, 1, (2,))
        ),
        wrappers.NormalizeObservation,
        wrappers.TimeAwareObservation,
        wrappers.Autoreset,
        Repeat,
        Lag,
    ],
)
def test_any_other_is_refused_by_name(wrap):
    env = wrap(pendulum())
    with pytest.raises(ValueError, match=f"the wrapper {type(env).__name__}: .*ignore_wrappers"):
        NewtonRefine(Monitor(env))


def test_the_user_may_vouch_for_a_wrapper():
    env = NewtonRefine(Lag(pendulum()), start="previous", ignore_wrappers=["Lag"])
    env.reset(seed=0)
    assert not env.step([0])[4]["refine"]["status"].fallback
