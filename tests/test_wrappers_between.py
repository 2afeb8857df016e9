"""Wrappers inside NewtonRefine are honoured, or refused by name with advice that works."""

import threading

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from support import actions_of, linear, zoo_wrappers

from gym_newton_refine import NewtonRefine, check_task, export, find_task, load_policy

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
        lambda env: wrappers.DelayObservation(env, 1),
        lambda env: wrappers.StickyAction(env, 0.25),
        lambda env: wrappers.TransformAction(env, np.tanh, None),
        lambda env: wrappers.TransformObservation(
            env, lambda o: o[:2], gym.spaces.Box(-1, 1, (2,))
        ),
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


class Locked(Logger):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


def tips_only(task):
    return task.replace(
        observation=lambda x, *_: [ca.cos(x[0]), ca.sin(x[0])],
        state=None,
        read_state=lambda env: env.state,
    )


def twice(task):
    problem = task.problem
    once = problem.arguments["next_state"]
    return task.replace(
        problem=problem.replace(next_state=problem.dynamics(once, problem.u, [], []))
    )


@pytest.mark.parametrize(
    ("wrap", "advice", "rewrite"),
    [
        (
            lambda env: wrappers.TransformObservation(
                env, lambda o: o[:2], gym.spaces.Box(-1, 1, (2,))
            ),
            "task's observation=, with state= or read_state=",
            tips_only,
        ),
        (
            lambda env: wrappers.TransformAction(env, lambda a: 2 * np.tanh(a), None),
            "task's control=",
            lambda task: task.replace(
                control=lambda a: 2 * ca.tanh(a), action=lambda u: ca.atanh(u / 2)
            ),
        ),
        (Repeat, "its dynamics", twice),
        (Locked, "changes neither", lambda task: task),
    ],
)
def test_writing_a_wrapper_into_the_task_as_advised_works(wrap, advice, rewrite):
    env = wrap(pendulum())
    with pytest.raises(ValueError, match=advice):
        NewtonRefine(env)
    assert check_task(env, rewrite(find_task(env)), ignore_wrappers=[type(env).__name__]).ok


def test_adaptation_finds_a_lag_that_is_vouched_for_as_advised():
    env = zoo_wrappers().ActionSmoothingWrapper(pendulum(), 0.6)
    with pytest.raises(ValueError, match="adaptation will find it"):
        NewtonRefine(env)
    refined = NewtonRefine(env, start="previous", ignore_wrappers=["ActionSmoothingWrapper"])
    actions_of(refined, load_policy(linear(GAIN)), steps=80)
    assert refined.estimate.lag > 0.5


def test_autoreset_works_outside_as_advised():
    with pytest.raises(ValueError, match="Move Autoreset outside"):
        NewtonRefine(wrappers.Autoreset(pendulum()))
    inner = NewtonRefine(gym.make("Pendulum-v1", max_episode_steps=3), start="previous")
    env = wrappers.Autoreset(inner)
    env.reset(seed=0)
    plans = [(env.step([0.0]), inner.plan)[1] for _ in range(5)]
    assert [plan is None for plan in plans] == [False, False, False, True, False]


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: wrappers.FrameStackObservation(env, 2), "wrappers that it had in training"),
        (lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)), "RescaleAction"),
    ],
)
def test_a_policy_fits_once_the_wrappers_of_its_training_are_back(wrap, message):
    model = PPO("MlpPolicy", wrap(pendulum()), seed=0)
    with pytest.raises(ValueError, match=message):
        NewtonRefine(pendulum(), model)
    assert np.isfinite(actions_of(NewtonRefine(wrap(pendulum()), model), model, steps=3)).all()


class WithGoal(gym.ObservationWrapper):
    """It draws a goal at each reset; and at each step too, once it has taken `steady` of them."""

    def __init__(self, env, steady=np.inf):
        super().__init__(env)
        self.observation_space, self.steady = gym.spaces.Box(-8, 8, (5,), np.float32), steady

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options=options)
        self.goal = self.np_random.uniform(-1, 1, 2)
        return self.observation(observation), info

    def observation(self, observation):
        if getattr(self.unwrapped, "steps", 0) > self.steady:
            self.goal = self.np_random.uniform(-1, 1, 2)
        return np.append(observation, self.goal).astype(np.float32)


TO_GOAL = [[0.0, 0.0, 0.0, 1.0, 0.5]]


def test_a_goal_that_is_drawn_at_each_reset_is_followed_but_not_exported(tmp_path):
    env = NewtonRefine(WithGoal(pendulum()), linear(TO_GOAL))
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        for _ in range(5):
            env.step(np.zeros(1))
        assert env.plan.rollout_controls[1:] == pytest.approx((TO_GOAL @ observation)[0], abs=1e-5)
    with pytest.raises(ValueError, match="WithGoal draws something at each reset"):
        export(env.env, linear(TO_GOAL), tmp_path)


def test_a_memory_that_stops_doing_what_it_did_is_noticed():
    env = NewtonRefine(WithGoal(pendulum(), steady=5), linear(TO_GOAL))
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="WithGoal are not those that its trial") as caught:
        for env.unwrapped.steps in range(20):
            env.step(np.zeros(1))
    assert len(caught) == 1


def test_noise_on_a_memory_is_no_surprise():
    stacked, random = wrappers.FrameStackObservation(pendulum(), 2), np.random.default_rng(0)
    noisy = wrappers.TransformObservation(stacked, lambda y: random.normal(y, 0.01), None)
    env = NewtonRefine(noisy, linear(np.c_[0 * GAIN, GAIN]))
    env.reset(seed=0)
    assert not any(env.step(np.zeros(1))[4]["refine"]["status"].fallback for _ in range(10))


class Drawn(gym.Wrapper):
    def __init__(self, env, bias=0.0, gain=0.0):
        super().__init__(env)
        self.sizes = np.array([bias, gain])

    def reset(self, *, seed=None, options=None):
        self.bias, self.gain = self.sizes * self.np_random.uniform(-1, 1, 2)
        observation, info = self.env.reset(seed=seed, options=options)
        return observation + self.bias, info

    def step(self, action):
        observation, *rest = self.env.step((1 + self.gain) * action)
        return observation + self.bias, *rest


def open_pendulum(function):
    env = pendulum()
    env.observation_space = space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float32)
    return wrappers.TransformObservation(env, function, space)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Drawn(pendulum(), bias=0.1), "Drawn: its observation"),
        (lambda: Drawn(pendulum(), gain=0.1), "Drawn: the action"),
        (lambda: open_pendulum(lambda y: y.clip(-2, 2)), "only affine .* up to about 1.9"),
        (lambda: open_pendulum(lambda y: np.where(y < -3, 2 * y + 3, y)), "only affine"),
    ],
)
def test_what_only_looks_fixed_and_affine_is_refused(make, reason):
    with pytest.raises(ValueError, match=reason):
        NewtonRefine(make(), linear(GAIN))


def test_a_wide_clip_is_followed_until_the_plant_reaches_it():
    env = NewtonRefine(open_pendulum(lambda y: 2 * y.clip(-5, 5)), linear(GAIN / 2), adapt=False)
    plain = NewtonRefine(pendulum(), linear(GAIN), adapt=False)
    env.reset(seed=0), plain.reset(seed=0)
    ours, theirs = (each.step(np.zeros(1))[4]["refine"]["applied"] for each in (env, plain))
    assert ours == pytest.approx(theirs, abs=1e-4)
    with pytest.warns(UserWarning, match="TransformObservation have reached values"):
        for _ in range(4):
            env.unwrapped.state = np.array([0.0, 7.0])
            env.step(np.zeros(1))
