"""Behind a wrapper with a memory, the rollout sees what the real wrapper would give."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecFrameStack,
    VecNormalize,
)
from support import random_policy, zoo_wrappers

from gym_newton_refine import NewtonRefine, VecNewtonRefine, check_task, evaluate
from gym_newton_refine._arrays import flatten, layout_of
from gym_newton_refine.training import RefineCallback, imitate
from gym_newton_refine.training.reach import Reach
from gym_newton_refine.wrappers import vector

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:gym_newton_refine", "ignore:The policy cannot be compiled"
)
STAGES, EPISODE = 5, 9
SHORT = {"horizon": STAGES, "tail": 0}


class LastAction(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        size = env.observation_space.shape[0] + 1
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,))

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return np.append(observation, 0).astype(np.float32), info

    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.append(observation, action).astype(np.float32), *rest


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=EPISODE)


def keyed():
    space = gym.spaces.Dict(observation=gym.spaces.Box(-1, 1, (2,)), speed=gym.spaces.Box(-8, 8))
    return wrappers.TransformObservation(
        pendulum(), lambda o: {"observation": o[:2], "speed": o[2:]}, space
    )


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(-1), np.float32(3))


def frozen(normalize):
    """With statistics that matter, and that a batch's other environments do not move."""
    normalize.obs_rms.mean, normalize.obs_rms.var = np.array([[0.3, -0.2, 1], [0.5, 0.4, 0.01]])
    normalize.training = normalize.update_running_mean = False
    return normalize


SINGLE = {
    "time feature": lambda: TimeFeatureWrapper(pendulum()),
    "time feature, test mode": lambda: TimeFeatureWrapper(pendulum(), test_mode=True),
    "time feature on a Dict": lambda: TimeFeatureWrapper(keyed()),
    "time aware": lambda: wrappers.TimeAwareObservation(pendulum()),
    "time aware Dict": lambda: wrappers.TimeAwareObservation(pendulum(), flatten=False),
    "stack": lambda: wrappers.FrameStackObservation(pendulum(), 4),
    "deep stack": lambda: wrappers.FrameStackObservation(pendulum(), 30, padding_type="zero"),
    "last action": lambda: LastAction(pendulum()),
    "last action, rescaled outside": lambda: rescaled(LastAction(pendulum())),
    "last action, rescaled inside": lambda: LastAction(rescaled(pendulum())),
    "history": lambda: zoo_wrappers().HistoryWrapper(pendulum(), 3),
    "history of a Dict": lambda: zoo_wrappers().HistoryWrapperObsDict(keyed()),
    "history of time features": lambda: zoo_wrappers().HistoryWrapper(
        TimeFeatureWrapper(pendulum())
    ),
    "normalized": lambda: wrappers.NormalizeObservation(pendulum()),
    "normalized, frozen": lambda: frozen(wrappers.NormalizeObservation(pendulum())),
    "stack of normalized": lambda: wrappers.FlattenObservation(
        wrappers.FrameStackObservation(wrappers.NormalizeObservation(pendulum()), 3)
    ),
    "normalized stack": lambda: wrappers.NormalizeObservation(
        wrappers.FrameStackObservation(pendulum(), 2, padding_type="zero")
    ),
}
BATCHED = {
    "VecFrameStack": lambda: VecFrameStack(DummyVecEnv([pendulum] * 3), 4),
    "VecFrameStack of a Dict": lambda: VecFrameStack(DummyVecEnv([keyed] * 3), 2),
    "VecNormalize, clipping": lambda: frozen(VecNormalize(DummyVecEnv([pendulum] * 3))),
    "as RL Zoo has them": lambda: VecFrameStack(
        frozen(VecNormalize(DummyVecEnv([pendulum] * 3))), 3
    ),
    "each normalized": lambda: DummyVecEnv([SINGLE["stack of normalized"]] * 3),
    "in other processes": lambda: SubprocVecEnv(
        [lambda: wrappers.NormalizeObservation(LastAction(pendulum()))] * 2, "fork"
    ),
    "vector": lambda: gym.vector.SyncVectorEnv([SINGLE["history"]] * 3),
    "vector, normalized": lambda: frozen(
        wrappers.vector.NormalizeObservation(gym.vector.SyncVectorEnv([pendulum] * 3))
    ),
    "vector, in other processes": lambda: gym.vector.AsyncVectorEnv(
        [SINGLE["stack of normalized"]] * 2, context="fork"
    ),
}


class Rows:
    """Any kind of environment, as a batch that resets itself and gives flat rows."""

    def __init__(self, env):
        self.env = DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env
        self.is_sb3 = isinstance(self.env, VecEnv)
        space = self.env.observation_space if self.is_sb3 else env.single_observation_space
        self.layout = layout_of(space)
        self.env.seed(0) if self.is_sb3 else None
        self.see(self.env.reset() if self.is_sb3 else self.env.reset(seed=0)[0])

    def see(self, observations):
        self.rows = flatten(observations, self.layout).reshape(self.env.num_envs, -1).copy()

    def step(self, actions):
        observations, *_, infos = self.env.step(np.float32(actions))
        self.see(observations)
        if self.is_sb3:
            return np.array([info["refine"]["applied"] for info in infos if "refine" in info])
        return infos["refine"]["applied"] if "refine" in infos else None


def refine(env, policy, **settings):
    kind = (
        NewtonRefine
        if isinstance(env, gym.Env)
        else VecNewtonRefine
        if isinstance(env, VecEnv)
        else vector.NewtonRefine
    )
    return kind(env, policy, **SHORT, **settings)


def fly(make, policy, act, steps, **settings):
    env, applied = Rows(refine(make(), policy, **settings)), []
    for _ in range(steps):
        applied.append(env.step(act(env.rows)))
    env.env.close()
    return np.array(applied)


def network_for(make):
    bare = Rows(make())
    bare.env.close()
    network = random_policy([bare.rows.shape[1], 16, 1])
    return network, lambda rows: network.predict(rows)[0], len(bare.rows)


@pytest.mark.parametrize("name", [*SINGLE, *BATCHED])
def test_the_rollout_sees_what_the_real_wrappers_give(name):
    make = (SINGLE | BATCHED)[name]
    network, act, count = network_for(make)
    seen = []

    def recorded(observation):
        action = act(observation)  # which only takes flat ones, and so gets those
        seen.append(observation)
        return action

    steps = EPISODE + 4
    applied = fly(make, recorded, act, steps)
    np.testing.assert_allclose(fly(make, network, act, steps), applied, atol=2e-3)
    for step in (0, 3, EPISODE + 1, EPISODE + 3):  # a vector environment rests at step EPISODE
        real = Rows(make())
        rested = 0 if real.is_sb3 or step < EPISODE else 1
        first = (step - rested) * count * STAGES
        rollouts = np.reshape(seen[first : first + count * STAGES], (count, STAGES, -1))
        for action in applied[:step]:
            real.step(action)
        for stage in range(STAGES):
            np.testing.assert_allclose(rollouts[:, stage], real.rows, atol=2e-3, rtol=1e-3)
            real.step(act(rollouts[:, stage]))
        real.env.close()


@pytest.mark.parametrize("name", ["history of time features", "stack of normalized"])
@pytest.mark.parametrize("delay", [0, 2])
def test_the_engines_carry_the_same_memory(name, delay):
    network, act, _ = network_for(make := SINGLE[name])
    native, reference = (
        fly(make, network, act, 5, engine=engine, delay=delay, adapt=False)
        for engine in ("native", "reference")
    )
    np.testing.assert_allclose(native, reference, atol=1e-3)


def test_under_a_delay_the_stack_skips_no_frame():
    seen = []
    env = NewtonRefine(SINGLE["time aware"](), lambda o: seen.append(o) or [0.0], delay=2, **SHORT)
    env.reset(seed=0)
    env.step([0.0])
    assert [observation[-1] for observation in seen] == [0, 3, 4, 5, 6]


def test_acados_rolls_out_through_the_memory(acados):
    network, act, _ = network_for(make := SINGLE["stack"])
    rollouts = []
    for engine in ("native", "acados"):
        env = NewtonRefine(make(), network, engine=engine, **SHORT)
        env.step(act(env.reset(seed=0)[0].ravel()))
        rollouts.append(env.plan.rollout_controls)
    np.testing.assert_allclose(*rollouts, atol=1e-6)


def test_a_glitch_in_an_old_frame_leaves_the_state_alone():
    steps = iter(range(10**6))
    glitchy = wrappers.TransformObservation(
        pendulum(), lambda o: o * (np.nan if next(steps) == 1 else 1), None
    )
    stacked = wrappers.FrameStackObservation(glitchy, 3)
    env = NewtonRefine(stacked, start="previous", ignore_wrappers="TransformObservation")
    env.reset(seed=0)
    statuses = [env.step([0.0])[4]["refine"]["status"] for _ in range(4)]
    assert [status == "bad_observation" for status in statuses] == [False, True, False, False]


@pytest.mark.parametrize("name", ["time feature", "history", "stack of normalized"])
def test_check_task_and_evaluate_see_through_them(name):
    network, *_ = network_for(make := SINGLE[name])
    assert check_task(make(), policy=network).ok
    result = evaluate(make, network, episodes=1, progress_bar=False)
    env, total = make(), 0
    observation, _ = env.reset(seed=0)
    for _ in range(EPISODE):
        observation, reward, *_ = env.step(network.predict(observation)[0])
        total += reward
    assert result.bare["return"] == pytest.approx(total) and not result.refined["fallbacks"]


def inner():
    return NewtonRefine(pendulum(), **SHORT)


OUTSIDE = {
    "normalized": lambda: DummyVecEnv([lambda: wrappers.NormalizeObservation(inner())]),
    "rescaled": lambda: DummyVecEnv(
        [lambda: wrappers.RescaleObservation(inner(), np.float32(0), np.float32(1))]
    ),
    "history": lambda: DummyVecEnv([lambda: zoo_wrappers().HistoryWrapper(inner())]),
    "in other processes": lambda: SubprocVecEnv([lambda: TimeFeatureWrapper(inner())], "fork"),
    "as RL Zoo has them": lambda: VecFrameStack(frozen(VecNormalize(DummyVecEnv([inner]))), 3),
    "normalized stack": lambda: VecNormalize(VecFrameStack(DummyVecEnv([inner]), 2)),
    "inside after all": lambda: DummyVecEnv([lambda: NewtonRefine(SINGLE["stack"](), **SHORT)]),
}


@pytest.mark.parametrize("name", OUTSIDE)
@pytest.mark.parametrize("imitating", [False, True])
def test_in_training_the_rollout_follows_the_wrappers_outside_too(name, imitating):
    venv = OUTSIDE[name]()
    model = PPO("MlpPolicy", venv, n_steps=16, batch_size=16, n_epochs=1, seed=0)
    model.policy.action_net.weight.data *= 100
    if imitating:
        imitate(model, venv, 16, gradient_steps=1, progress_bar=False)
    else:
        model.learn(32, callback=RefineCallback())
    if name == "normalized":
        venv.set_attr("update_running_mean", False)
    venv.training = False
    observations = venv.reset()
    for step in range(2 * EPISODE):
        action = model.predict(observations, deterministic=True)[0]
        observations, _, done, _ = venv.step(action)
        if not done[0]:  # at stage 0, the rollout's policy saw what the agent did
            expected = Reach(venv).call(lambda training: training._controller.engine.expected)[0]
            np.testing.assert_allclose(expected, action[0], atol=1e-4, err_msg=str(step))
    venv.close()


def test_a_batch_inside_zoos_wrappers_learns_with_the_learners_policy():
    batch = VecNewtonRefine(make_vec_env("Pendulum-v1", 2, seed=0), **SHORT)
    venv = VecFrameStack(frozen(VecNormalize(batch)), 3)
    model = PPO("MlpPolicy", venv, n_steps=16, batch_size=32, seed=0)
    model.learn(32, callback=RefineCallback())
    observations = venv.reset()
    for _ in range(5):
        actions = model.predict(observations, deterministic=True)[0]
        observations = venv.step(actions)[0]
        np.testing.assert_allclose(batch._engine.slots["expected"], actions, atol=1e-5)


def test_a_wrapper_outside_that_cannot_be_followed_gets_a_warning():
    env = wrappers.TransformObservation(inner(), np.tanh, None)
    with pytest.warns(UserWarning, match="cannot follow TransformObservation"):
        PPO("MlpPolicy", env, n_steps=16, batch_size=16).learn(16, callback=RefineCallback())
