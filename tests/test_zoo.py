"""RL Zoo itself, and the training loops that it runs."""

import re

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import yaml
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from support import ROOT, actions_of, linear, run_python, zoo_wrappers

from gym_newton_refine import NewtonRefine, Problem, Task, VecNewtonRefine, evaluate, load_policy
from gym_newton_refine.training import RefineCallback

pytestmark = pytest.mark.filterwarnings("error::UserWarning:gym_newton_refine")
DOCUMENTED = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/training.md").read_text(), re.DOTALL)[1]
ZOO = """
import sys, warnings
from rl_zoo3.enjoy import enjoy
from rl_zoo3.train import train

if __name__ == "__main__":
    common = ["zoo", "--algo", "ppo", "--env", "Pendulum-v1", "-f", "logs", "--seed", "0"]
    options = "-conf conf.yml --eval-freq 64 --eval-episodes 1 --vec-env".split()
    sys.argv = [*common, *options, sys.argv[1]]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="gym_newton_refine")
        warnings.filterwarnings("error", "No policy is attached")
        train()
    sys.argv = [*common, "--no-render", "-n", "200", "--reward-log", "enjoyed"]
    enjoy()
"""


@pytest.mark.parametrize(
    ("batched", "vec_env", "guided"),
    [(False, "subproc", False), (True, "subproc", True), (True, "dummy", False)],
)
def test_train_and_enjoy(batched, vec_env, guided, tmp_path):
    zoo_wrappers()
    config = yaml.safe_load(DOCUMENTED)
    if guided:
        config["env_wrapper"] = [{"gym_newton_refine.NewtonRefine": {"proximity": 50.0}}]
        config["callback"] = [{config["callback"][0]: {"correction_penalty": 26000.0}}]
    config |= {"policy": "MlpPolicy", "n_timesteps": 128, "n_steps": 64, "normalize": True}
    if batched:
        ((_, settings),) = config["env_wrapper"][0].items()
        config["vec_env_wrapper"] = [{"gym_newton_refine.VecNewtonRefine": settings}]
        config["env_wrapper"] = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
        config["frame_stack"] = 2
    (tmp_path / "conf.yml").write_text(yaml.dump({"Pendulum-v1": config}))
    (tmp_path / "zoo.py").write_text(ZOO)
    printed = run_python("zoo.py", vec_env, cwd=tmp_path)
    run = tmp_path / "logs" / "ppo" / "Pendulum-v1_1"
    assert "correction" in printed and np.load(run / "evaluations.npz")["results"].shape == (2, 1)
    assert ("bare_return" in printed) != guided
    unpenalized = np.genfromtxt(
        tmp_path / "enjoyed" / "0.monitor.csv", delimiter=",", skip_header=2
    )
    shown = float(re.search(r"Episode Reward: (\S+)", printed)[1])
    assert shown == pytest.approx(unpenalized[0], abs=0.02)
    best = evaluate("Pendulum-v1", run / "best_model.zip", episodes=1, progress_bar=False)
    assert best.difference()[0] > 0


class Pump:
    """Swings the pendulum up; or, with the sign turned, holds it down."""

    def __init__(self, sign):
        self.sign = sign

    def predict(self, observations, **_):
        cos, sin, speed = observations.T
        pump = -speed * (speed**2 / 2 + 15 * (cos - 1))
        return self.sign * np.where(cos > 0.9, -10 * sin - 2 * speed, pump).clip(-2, 2)[
            ..., None
        ], None


def test_with_no_policy_attached_a_proximity_still_lets_the_agent_be_told_from_its_opposite():
    def gap(**options):
        scores = [
            evaluate_policy(Pump(sign), make_vec_env("Pendulum-v1", seed=0, **options), 3)[0]
            for sign in (1, -1)
        ]
        return scores[0] - scores[1]

    with pytest.warns(UserWarning, match="No policy is attached"):
        refined = gap(wrapper_class=NewtonRefine, wrapper_kwargs={"proximity": 50.0})
    assert refined > 0.8 * gap() > 500


@pytest.mark.parametrize("engine", ["native", "reference"])
def test_without_a_policy_only_a_limit_overrules_the_proximity(engine):
    from gym_newton_refine import find_task

    env = gym.make("Pendulum-v1")
    limited = find_task(env).constrain(lambda x, u, _: u <= 0.5)
    push, options = load_policy(linear([[0.0, 0, 0]], 2.0)), {"start": "previous", "proximity": 19}
    free, held = (
        actions_of(NewtonRefine(env, None, task, engine=engine, **options), push, steps=8)
        for task in (None, limited)
    )
    assert free.min() >= 2 - 4 / 20 - 1e-6 and held.max() <= 0.51


@pytest.mark.parametrize("first", [False, True])
def test_an_eval_callback_gets_the_current_agent_and_no_penalty(first):
    def make():
        return Monitor(NewtonRefine(gym.make("Pendulum-v1"), proximity=1.0, correction_penalty=1e6))

    class Checked(EvalCallback):
        gaps = []  # noqa: RUF012

        def _log_success_callback(self, step, _):
            engine = self.eval_env.envs[0].env._engine
            self.gaps.append(abs(engine.expected - engine.proposal).max())

    evaluation = Checked(make(), eval_freq=33, n_eval_episodes=1, verbose=0)
    model = PPO("MlpPolicy", trained := make(), n_steps=32, batch_size=32, learning_rate=0.01)
    model.learn(96, callback=[evaluation, RefineCallback(update_every=1000)][:: 1 if first else -1])
    assert len(evaluation.gaps) == 400 and max(evaluation.gaps) < 1e-5
    assert evaluation.last_mean_reward > -2000 and trained.env._training.penalty == 1e6


@pytest.mark.parametrize("batched", [False, True])
def test_ars_trains_with_the_callback(batched, tmp_path):
    bare = gym.make("Pendulum-v1", max_episode_steps=20)
    env = VecNewtonRefine(DummyVecEnv([lambda: bare])) if batched else NewtonRefine(bare)
    model = ARS("MlpPolicy", env, n_delta=2, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(160, callback=RefineCallback())
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert (log["refinecorrection"] > 0.01).all() and not log["refinefallbacks"].any()
    probe = np.float32([1, 0, 3])
    expected = model.predict(probe, deterministic=True)[0]
    np.testing.assert_allclose(env._engine.policy.predict(probe)[0], expected, atol=1e-6)


LINE = gym.spaces.Box(-1, 1, (1,), float)
KEYS = ("achieved_goal", "desired_goal", "observation")


class Slide(gym.Env):
    """Its own reward is always 1."""

    observation_space, action_space = gym.spaces.Dict(dict.fromkeys(KEYS, LINE)), LINE

    def reset(self, *, seed=None, options=None):
        self.x, self.steps = np.zeros(1), 0
        return self.seen(), {}

    def step(self, action):
        self.x, self.steps = self.x + 0.05 * action, self.steps + 1
        return self.seen(), 1.0, False, self.steps == 10, {}

    def seen(self):
        return dict(zip(KEYS, (self.x, np.full(1, 0.2), self.x), strict=True))

    def compute_reward(self, achieved, desired, info):
        return np.ones(np.shape(achieved)[:-1])


def slide_task():
    x, u, goal = (ca.SX.sym(name) for name in "xug")
    problem = Problem(x, u, next_state=x + 0.05 * u, residual=[x - goal, u], parameters=goal)
    maps = {"state": lambda y: y[2], "parameters": lambda y: y[1]}
    return Task(problem, observation=lambda x, r, goal: [x, goal, x], **maps)


def hindsight(batched):
    options = {"task": slide_task(), "correction_penalty": 100.0, "start": "previous"}
    env = (
        VecNewtonRefine(DummyVecEnv([Slide]), **options)
        if batched
        else NewtonRefine(Slide(), **options)
    )
    return SAC("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, buffer_size=50, seed=0)


@pytest.mark.parametrize("batched", [False, True])
def test_hindsight_keeps_each_steps_penalty(batched):
    buffer = hindsight(batched).learn(30, callback=RefineCallback()).replay_buffer
    stored = dict(zip(buffer.actions[:30].ravel(), buffer.rewards[:30].ravel(), strict=True))
    batch = buffer.sample(100)
    expected = [stored[action] for action in batch.actions.numpy().ravel()]
    np.testing.assert_allclose(batch.rewards.ravel(), expected, rtol=1e-5)
    assert np.mean(expected) < 0


def test_hindsight_without_the_callback_warns_until_it_has_the_infos():
    with pytest.warns(UserWarning, match="lose the correction_penalty.*copy_info_dict=True"):
        hindsight(False).learn(30).replay_buffer.sample(10)
    (model := hindsight(False)).replay_buffer.copy_info_dict = True
    assert (model.learn(30).replay_buffer.sample(50).rewards < 1).all()


def test_an_agent_from_the_days_when_her_was_an_algorithm(tmp_path):
    """Its plain policy took the observation and the desired goal, and its statistics had keys."""
    from stable_baselines3.common.vec_env import VecNormalize

    flat = gym.wrappers.FlattenObservation(gym.wrappers.FilterObservation(Slide(), KEYS[1:]))
    model, normalize = SAC("MlpPolicy", flat, buffer_size=10), VecNormalize(DummyVecEnv([Slide]))
    model._last_obs = normalize.reset()
    normalize.obs_rms["observation"].var[:] = 4
    model.save(tmp_path / "her.zip")
    policy = load_policy(tmp_path / "her.zip", vec_normalize=normalize)
    env = NewtonRefine(Slide(), policy, slide_task())
    observation = env.step(policy.predict(env.reset()[0])[0])[0]
    scaled = normalize.normalize_obs(observation)
    expected = model.predict(
        np.r_[scaled["observation"], scaled["desired_goal"]], deterministic=True
    )
    env.step(action := policy.predict(observation)[0])
    np.testing.assert_allclose([action, env._engine.expected], [expected[0]] * 2, atol=1e-5)
    assert (
        evaluate(Slide, policy, slide_task(), episodes=1, progress_bar=False).bare["length"] == 10
    )
