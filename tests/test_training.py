import importlib

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from support import QUADROTOR, three_starts

from gym_newton_refine import NewtonRefine, VecNewtonRefine, evaluate, find_task, load_policy
from gym_newton_refine.training import RefineCallback, imitate
from gym_newton_refine.wrappers import vector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PROBES = np.random.default_rng(0).uniform(-1, 1, (8, 3)).astype(np.float32)


def test_the_callback_follows_the_weights_and_the_statistics():
    batch, other = (
        VecNewtonRefine(make_vec_env("Pendulum-v1", 2)),
        NewtonRefine(gym.make("Pendulum-v1")),
    )
    engine, venv = batch._engine, VecNormalize(batch)
    model = PPO("MlpPolicy", venv, n_steps=64, learning_rate=0.01, seed=0)
    model.learn(256, callback=RefineCallback(other_envs=[other]))
    expected = model.predict(venv.normalize_obs(PROBES), deterministic=True)[0]
    for wrapper in (batch, other):
        np.testing.assert_allclose(wrapper._engine.policy.predict(PROBES)[0], expected, atol=1e-5)
    assert batch._engine is engine


def test_an_rl_zoo_entry_in_other_processes_is_attached_and_logged(tmp_path):
    from stable_baselines3.common.logger import configure

    module, _, name = "gym_newton_refine.NewtonRefine".rpartition(".")  # as RL Zoo resolves it
    wrapper = getattr(importlib.import_module(module), name)
    venv = make_vec_env(
        "Pendulum-v1",
        2,
        wrapper_class=wrapper,
        wrapper_kwargs={"horizon": 20},
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    model = PPO("MlpPolicy", venv, n_steps=32, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(64, callback=RefineCallback())
    assert venv.get_attr("plan")[0].rollout_controls.shape == (20, 1)
    venv.close()
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert 0 < log["refinecorrection"] < 1 and log["refinefallbacks"] == 0


def test_the_logged_violation_is_the_excess_over_the_tasks_limits(tmp_path):
    """No torque can hold the pendulum this slow, so there is always some excess to log."""
    from stable_baselines3.common.logger import configure

    speeds = []

    def record(observation):
        speeds.append(observation[2])
        return observation

    bare = gym.make("Pendulum-v1")
    task = find_task(bare).constrain(lambda x, u, _: [x[1] - 0.01, -x[1] - 0.01])
    env = gym.wrappers.TransformObservation(NewtonRefine(bare, task=task), record, None)
    model = PPO("MlpPolicy", env, n_steps=64, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(64, callback=RefineCallback())
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    excess = np.maximum(np.abs(speeds[1:]) - 0.01, 0).mean()
    assert excess > 0.1 and log["refineviolation"] == pytest.approx(excess, rel=1e-4)


@pytest.mark.parametrize("relabel", [False, True])
def test_relabelling_stores_the_applied_action(relabel):
    class Spy(gym.Wrapper):
        reports = []  # noqa: RUF012

        def step(self, action):
            result = super().step(action)
            self.reports.append(result[4]["refine"])
            return result

    model = SAC("MlpPolicy", Spy(NewtonRefine(gym.make("Pendulum-v1"))), buffer_size=100, seed=0)
    model.learn(20, callback=RefineCallback(relabel=relabel))
    expected = [report["applied" if relabel else "proposed"] / 2 for report in Spy.reports]
    np.testing.assert_allclose(model.replay_buffer.actions[:20, 0], expected, atol=1e-6)


def test_imitation_elsewhere_keeps_the_models_own_statistics():
    venv = VecNormalize(make_vec_env("Pendulum-v1"))
    venv.obs_rms.mean[:] = 3
    model, env = PPO("MlpPolicy", venv, seed=0), NewtonRefine(gym.make("Pendulum-v1"))
    imitate(model, env, 5, gradient_steps=1, progress_bar=False)
    expected = model.predict(venv.normalize_obs(PROBES), deterministic=True)[0]
    np.testing.assert_allclose(env._engine.policy.predict(PROBES)[0], expected, atol=1e-5)


def test_misuse_is_named():
    bare, refined = (
        PPO("MlpPolicy", "Pendulum-v1"),
        PPO("MlpPolicy", NewtonRefine(gym.make("Pendulum-v1"))),
    )
    for attempt, message in (
        (lambda: refined.learn(1, callback=RefineCallback(relabel=True)), "PPO is on-policy"),
        (lambda: bare.learn(1, callback=RefineCallback()), "is not refined"),
        (lambda: imitate(bare, gym.make("Pendulum-v1"), 10), "is not refined"),
        (lambda: imitate(bare, refined.get_env(), 0), "total_timesteps must be"),
        (lambda: imitate(load_policy(bare), refined.get_env(), 10), "needs an SB3 model"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()


@pytest.mark.usefixtures("long_flights")
def test_imitation_teaches_an_untrained_network_to_fly(bullet, tmp_path):
    """benchmarks/imitation.py runs three seeds."""
    monitor = Monitor(gym.make(QUADROTOR))
    imitate(
        PPO("MlpPolicy", QUADROTOR, seed=0), NewtonRefine(monitor), 20_000, progress_bar=False
    ).save(tmp_path / "agent")
    costs, violations, _ = three_starts(bullet, PPO.load(tmp_path / "agent"))
    assert (costs <= [0.12, 0.11, 0.17]).all() and (violations <= 0.01).all()
    assert set(monitor.get_episode_lengths()) == {250}


@pytest.mark.parametrize(
    ("algorithm", "make"),
    [
        (SAC, lambda: VecNewtonRefine(make_vec_env(QUADROTOR, 4))),
        (TD3, lambda: vector.NewtonRefine(gym.make_vec(QUADROTOR, 4))),
        (PPO, lambda: VecNormalize(make_vec_env(QUADROTOR, 4, wrapper_class=NewtonRefine))),
    ],
)
@pytest.mark.usefixtures("long_flights")
def test_imitation_takes_any_actor_and_any_batch(algorithm, make):
    env = make()
    options = {"n_steps": 16} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm(
        "MlpPolicy",
        env if algorithm is PPO else QUADROTOR,
        policy_kwargs={"net_arch": [64, 64]},
        seed=0,
        **options,
    )
    before = evaluate(QUADROTOR, model, episodes=3, progress_bar=False).bare["return"].mean()
    imitate(model, env, 2000, gradient_steps=400, progress_bar=False)
    assert (
        evaluate(QUADROTOR, model, episodes=3, progress_bar=False).bare["return"].mean()
        > 3 * before
    )
    assert (
        model.learn(64, callback=RefineCallback() if algorithm is PPO else None).num_timesteps == 64
    )
