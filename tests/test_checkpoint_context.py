"""A checkpoint brings the wrappers and the statistics of its training, or says what it lacks."""

import collections
import json
import pickle
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest
import yaml
from gymnasium.envs.registration import EnvSpec
from sb3_contrib import ARS
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from support import QUADROTOR, actions_of, data

from gym_newton_refine import (
    NewtonRefine,
    Refiner,
    VecNewtonRefine,
    cli,
    evaluate,
    find_task,
    load_policy,
)
from gym_newton_refine.evaluation.demo import AGENT

pytestmark = pytest.mark.filterwarnings("error::UserWarning:gym_newton_refine")
TIME_FEATURE = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
BRIEF = {"episodes": 1, "max_steps": 20, "progress_bar": False}


def lively(venv):
    model = PPO("MlpPolicy", venv, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    model.policy.action_net.weight.data *= 100
    return model


def save_run(folder, model, **config):
    """In RL Zoo's layout, and as it writes its settings."""
    (settings := folder / "Pendulum-v1").mkdir()
    model.save(folder / "Pendulum-v1.zip")
    (settings / "config.yml").write_text(yaml.dump(collections.OrderedDict(config)))
    if normalize := model.get_vec_normalize_env():
        normalize.save(settings / "vecnormalize.pkl")
    return folder


def return_in(venv, model):
    venv.seed(0)
    observations, total = venv.reset(), 0
    for _ in range(BRIEF["max_steps"]):
        observations, rewards, *_ = venv.step(model.predict(observations, deterministic=True)[0])
        total += rewards[0]
    return total


@pytest.fixture(scope="module")
def full_run(tmp_path_factory):
    """A run with all four kinds of context, its environment, and its model."""
    venv = make_vec_env("Pendulum-v1", env_kwargs={"g": 4.0}, wrapper_class=TimeFeatureWrapper)
    normalize = VecNormalize(venv, norm_reward=False)
    model = lively(venv := VecFrameStack(normalize, 3))
    normalize.training = False
    config = {"env_wrapper": [TIME_FEATURE], "frame_stack": 3, "env_kwargs": {"g": 4.0}}
    return save_run(tmp_path_factory.mktemp("run"), model, normalize=True, **config), venv, model


def test_evaluate_rebuilds_the_runs_environment(full_run, tmp_path):
    run, venv, model = full_run
    expected = pytest.approx(return_in(venv, model), rel=1e-5)
    for policy in (run, pickle.loads(pickle.dumps(load_policy(run)))):
        assert evaluate("Pendulum-v1", policy, **BRIEF).bare["return"] == expected
    bare = gym.make("Pendulum-v1", g=4.0)
    with pytest.warns(UserWarning, match="had TimeFeatureWrapper.* evaluate adds"):
        assert evaluate(bare, run, **BRIEF).bare["return"] == expected
    assert bare.observation_space.shape == (3,)


def test_the_runs_own_environment_takes_the_run_or_its_model(full_run):
    run, venv, model = full_run
    for policy in (run, model):
        refined = VecNewtonRefine(venv, policy)
        actions = model.predict(refined.reset(), deterministic=True)[0]
        refined.step(actions)
        np.testing.assert_allclose(refined._engine.expected, actions[0], atol=1e-5)


def test_statistics_of_one_frame_are_refused_with_advice_that_works(full_run, tmp_path):
    run, venv, model = full_run
    shutil.copy(run / "Pendulum-v1.zip", alone := tmp_path / "alone.zip")
    with pytest.raises(ValueError, match="load the VecNormalize into the environment, stack it"):
        load_policy(alone, vec_normalize=run / "Pendulum-v1" / "vecnormalize.pkl")
    assert np.isfinite(return_in(VecNewtonRefine(venv, alone), model))


def test_the_wrapper_names_what_the_environment_lacks(full_run, tmp_path):
    with pytest.raises(ValueError, match=r"run had g=4.0, TimeFeatureWrapper, VecFrameStack of 3"):
        NewtonRefine(gym.make("Pendulum-v1"), full_run[0])

    def rescaled(high, **arguments):
        env = gym.make("Pendulum-v1", **arguments)
        return gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(high))

    wrapper = {"gymnasium.wrappers.RescaleObservation": {"min_obs": -1.0, "max_obs": 1.0}}
    run = save_run(tmp_path, lively(rescaled(1)), env_wrapper=wrapper, env_kwargs={"g": 4})
    NewtonRefine(rescaled(1, g=4.0), run, engine="reference")  # nothing steps, so nothing compiles
    NewtonRefine(rescaled(2), PPO.load(run / "Pendulum-v1.zip"), engine="reference")
    for env, lacking in ((rescaled(2, g=4), "RescaleObservation"), (rescaled(1), "g=4, and")):
        with pytest.warns(UserWarning, match=f"run had {lacking}"):
            NewtonRefine(env, run, engine="reference")


def test_a_run_names_code_to_run_only_with_consent(tmp_path, monkeypatch):
    (tmp_path / "own_wrappers.py").write_text(
        "import gymnasium, pathlib\n"
        "pathlib.Path(__file__).with_name('ran').touch()\n"
        "def Doubled(env): return gymnasium.wrappers.TransformReward(env, lambda r: 2 * r)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    run = save_run(tmp_path, lively("Pendulum-v1"), env_wrapper="own_wrappers.Doubled")
    with (run / "Pendulum-v1" / "config.yml").open("a") as config:
        config.write("  - - callback\n    - !!python/object/apply:own_wrappers.Doubled []\n")
    with pytest.warns(UserWarning, match="left out, as that would run code|run had Doubled"):
        plain = evaluate("Pendulum-v1", run, **BRIEF)
    assert not (tmp_path / "ran").exists()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*run had Doubled")  # a function leaves no class to see
        trusted = evaluate("Pendulum-v1", load_policy(run, allow_pickle=True), **BRIEF)
    assert trusted.bare["return"] == pytest.approx(2 * plain.bare["return"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("normalize", ["false", "\"{'norm_obs': False}\"", "{norm_obs: no}"])
def test_a_configuration_as_people_save_it(full_run, tmp_path, encoding, normalize):
    shutil.copy(full_run[0] / "Pendulum-v1.zip", tmp_path)
    (tmp_path / "Pendulum-v1").mkdir()
    text = f"# café, normalize: true\r\nnormalize: {normalize}\r\nframe_stack: 3.0\r\n"
    text += "env_wrapper: utils.wrappers.TimeFeatureWrapper\r\n"
    (tmp_path / "Pendulum-v1" / "config.yml").write_bytes(text.encode(encoding))
    assert str(load_policy(tmp_path).context) == "TimeFeatureWrapper, VecFrameStack of 3 frames"


def test_a_damaged_configuration_gets_a_warning(tmp_path):
    run = save_run(tmp_path, lively("Pendulum-v1"))
    (run / "Pendulum-v1" / "config.yml").write_text("env_wrapper: [unclosed")
    with pytest.warns(UserWarning, match="config.yml cannot be read"):
        load_policy(run)


def trained_under(name, algorithm, path, **normalization):
    venv = make_vec_env(name, seed=0)
    venv = VecNormalize(venv, **normalization) if normalization else venv
    options = {PPO: {"n_steps": 128}, SAC: {"buffer_size": 200, "learning_starts": 200}}
    algorithm("MlpPolicy", venv, seed=0, **options.get(algorithm, {"n_delta": 1})).learn(128).save(
        path
    )
    return venv


@pytest.mark.parametrize("algorithm", [PPO, SAC, ARS])
@pytest.mark.parametrize("name", ["Pendulum-v1", "MountainCarContinuous-v0", QUADROTOR])
def test_missing_statistics_get_a_warning_and_scaled_rewards_do_not(name, algorithm, tmp_path):
    path, task = tmp_path / "agent.zip", find_task(gym.make(name))
    for normalization in ({}, {"norm_obs": False}):
        trained_under(name, algorithm, path, **normalization)
        Refiner(task, load_policy(path), engine="reference")
    trained_under(name, algorithm, path, norm_obs=True).save(tmp_path / "statistics.pkl")
    for policy in (path, algorithm.load(path)):
        with pytest.warns(UserWarning, match="comes with no statistics"):
            Refiner(task, policy, engine="reference")
    for answer in (False, tmp_path / "statistics.pkl"):
        Refiner(task, path, engine="reference", vec_normalize=answer)


def test_the_zoos_agent_without_its_statistics(tmp_path, capsys):
    path = shutil.copy(data("rl_zoo/a2c/Pendulum-v1_1/Pendulum-v1.zip"), tmp_path)
    with pytest.warns(UserWarning, match="comes with no statistics"):
        evaluate("Pendulum-v1", path, **BRIEF)
    assert cli.main(["evaluate", "Pendulum-v1", path, "--episodes=1", "--no-vec-normalize"]) == 0


def test_the_shipped_agent_does_not_nag(quadrotor):
    for policy in (AGENT, PPO.load(AGENT), PPO.load(AGENT, quadrotor)):
        NewtonRefine(quadrotor, policy)


def test_an_old_linear_ars_agent_loads():
    import zipfile

    import torch

    run = data("rl_zoo/ars/Hopper-v3_1")
    with zipfile.ZipFile(run / "Hopper-v3.zip") as archive, archive.open("policy.pth") as file:
        weight = torch.load(file)["action_net.weight"].numpy()
    observation = np.linspace(-0.1, 0.1, 11)
    action, _ = load_policy(run, vec_normalize=False).predict(observation)
    np.testing.assert_allclose(action, (weight @ observation).clip(-1, 1), atol=1e-6)


def test_a_spec_rebuilds_the_wrapper_for_every_argument(tmp_path):
    path, statistics = tmp_path / "agent.zip", tmp_path / "statistics.pkl"
    (normalize := trained_under("Pendulum-v1", PPO, path, norm_obs=True)).save(statistics)
    arguments = {"horizon": np.int64(12), "correction_penalty": 2.0, "proximity": np.float32(0.5)}

    def make(policy, vec_normalize, task=None):
        inner = gym.wrappers.StickyAction(gym.make("Pendulum-v1"), 0.3)
        ignored = iter([gym.wrappers.StickyAction])
        return NewtonRefine(
            inner, policy, task, vec_normalize=vec_normalize, ignore_wrappers=ignored, **arguments
        )

    agent, env = load_policy(path, vec_normalize=statistics), make(path, statistics)
    expected, later = actions_of(env, agent), gym.make(make(None, normalize).spec)
    later.set_policy(path)
    rebuilt = [later, gym.make(EnvSpec.from_json(env.spec.to_json()))]
    rebuilt.append(gym.make(make(PPO.load(path), normalize, find_task(env)).spec))
    assert json.loads(env.spec.to_json())["additional_wrappers"][-1]["kwargs"]["policy"] == str(
        path
    )
    stored = pickle.dumps(make(PPO.load(path), statistics).spec)
    path.unlink()
    statistics.unlink()
    rebuilt.append(gym.make(pickle.loads(stored)))
    rebuilt.append(gym.make(pickle.loads(pickle.dumps(env.spec))))
    for other in rebuilt:
        np.testing.assert_array_equal(actions_of(other, agent), expected)
