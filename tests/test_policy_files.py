"""Checkpoints as people have them."""

import base64
import io
import json
import pickle
import shutil
import sys
import zipfile

import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from support import data
from test_policies import Squares

from gym_newton_refine import load_policy
from gym_newton_refine.evaluation.demo import AGENT

OBSERVATIONS = np.random.default_rng(0).normal(size=(20, 24)).astype(np.float32)
PAPER = "safe_control_gym/ppo_model_quadrotor_3D_track.pt"


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def with_field(name, value):
    def change(member, content):
        if member != "data":
            return content
        return json.dumps(
            {
                **json.loads(content),
                name: {":serialized:": base64.b64encode(pickle.dumps(value)).decode()},
            }
        )

    return change


def test_the_shipped_agent_is_a_small_plain_ppo(agent):
    model = PPO.load(AGENT)
    assert AGENT.stat().st_size < 1e6 and model.policy.net_arch == [128, 128]
    np.testing.assert_allclose(
        agent.predict(OBSERVATIONS)[0],
        model.predict(OBSERVATIONS, deterministic=True)[0],
        atol=1e-5,
    )


def test_loading_leaves_the_random_stream_alone():
    state = torch.get_rng_state()
    load_policy(str(AGENT.with_suffix("")))
    assert torch.equal(state, torch.get_rng_state())


def test_a_file_saved_on_a_gpu(agent, tmp_path):
    def on_gpu(name, content):
        if name != "policy.pth":
            return content

        def device(_, pickled):  # torch records each tensor's device inside its own zip
            return pickled.replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:0")

        moved = rewritten(io.BytesIO(content), io.BytesIO(), device).getvalue()
        assert b"cuda:0" in moved
        return moved

    policy = load_policy(rewritten(AGENT, tmp_path / "gpu.zip", on_gpu))
    np.testing.assert_array_equal(policy.predict(OBSERVATIONS)[0], agent.predict(OBSERVATIONS)[0])


def test_layers_shared_with_the_critic_as_before_sb3_1_8(agent, tmp_path):
    def shared(name, content):
        if name != "policy.pth":
            return with_field("policy_kwargs", {"net_arch": [128, {"pi": [128], "vf": [128]}]})(
                name, content
            )
        weights = torch.load(io.BytesIO(content))
        renamed = {
            k.replace("policy_net.0", "shared_net.0").replace("policy_net.2", "policy_net.0"): v
            for k, v in weights.items()
        }
        torch.save(renamed, buffer := io.BytesIO())
        return buffer.getvalue()

    policy = load_policy(rewritten(AGENT, tmp_path / "old.zip", shared))
    np.testing.assert_array_equal(policy.predict(OBSERVATIONS)[0], agent.predict(OBSERVATIONS)[0])


@pytest.mark.parametrize(
    "run",
    [
        "a2c/Pendulum-v1_1",
        "ppo/Pendulum-v1_1",
        "sac/Pendulum-v1_1",
        "ppo/MountainCarContinuous-v0_1",
        "sac/MountainCarContinuous-v0_1",
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_zoo_runs_load_without_gym_and_match_sb3(run):
    import gymnasium
    import stable_baselines3

    folder, (algorithm, name) = data(f"rl_zoo/{run}"), run[:-2].split("/")
    policy = load_policy(folder)
    assert "gym" not in sys.modules
    assert (policy._normalizer is not None) == (folder / name / "vecnormalize.pkl").exists()

    env = gymnasium.make(name)
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    options = json.loads(zipfile.ZipFile(folder / f"{name}.zip").read("data"))["policy_kwargs"]
    network = {"use_sde": True, "policy_kwargs": {"net_arch": options.get("net_arch")}}
    model = getattr(stable_baselines3, algorithm.upper())("MlpPolicy", env, **network)
    weights = torch.load(
        io.BytesIO(zipfile.ZipFile(folder / f"{name}.zip").read("policy.pth")), "cpu"
    )
    model.policy.load_state_dict(
        {key: value for key, value in weights.items() if "critic" not in key}, strict=False
    )
    spaces["observation_space"].seed(0)
    raw = np.array([spaces["observation_space"].sample() for _ in range(50)])
    seen = raw if policy._normalizer is None else policy._normalizer(raw)
    np.testing.assert_allclose(
        policy.predict(raw)[0], model.predict(seen, deterministic=True)[0], atol=2e-5
    )


def test_a_zoo_run_that_has_lost_its_statistics_says_so(tmp_path):
    folder = shutil.copytree(
        data("rl_zoo/a2c/Pendulum-v1_1"), tmp_path / "run", ignore=shutil.ignore_patterns("*.pkl")
    )
    with pytest.raises(FileNotFoundError, match="trained with VecNormalize"):
        load_policy(folder)


def test_the_papers_checkpoint_is_its_actor():
    arrays, z = np.load(data("safe_control_gym/ppo_actor.npz")), OBSERVATIONS
    for i in range(3):
        z = (np.tanh(z) if i else z) @ arrays[f"weight{i}"].T + arrays[f"bias{i}"]
    assert np.abs(z).max() > 1  # and is not clipped
    np.testing.assert_allclose(load_policy(data(PAPER)).predict(OBSERVATIONS)[0], z, atol=1e-5)


def test_an_unknown_safe_control_gym_checkpoint_does_not_guess_silently(tmp_path):
    layers = {
        f"actor.pi_net.fcs.{i}.{key}": value
        for i in (0, 1)
        for key, value in (("weight", torch.ones(1, 1)), ("bias", torch.zeros(1)))
    }
    moments = {"mean": np.array([1.0]), "var": np.array([4.0])}
    torch.save(
        {"agent": {"ac": {**layers, "actor.logstd": torch.zeros(1)}}, "obs_normalizer": moments},
        path := tmp_path / "model.pt",
    )
    with pytest.warns(UserWarning, match="does not record its activation"):
        assert load_policy(path).predict([-3.0])[0] == pytest.approx(np.tanh(-2))
    assert load_policy(path, activation="relu").predict([-3.0])[0] == 0
    (tmp_path / "config.yaml").write_bytes(
        b"\xef\xbb\xbfalgo_config:\r\n  activation: 'leaky_relu'\r\n  clip_obs: 1.5\r\n"
    )
    assert load_policy(path).predict([-3.0])[0] == pytest.approx(-0.015)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickled_code_does_not_run(tmp_path):
    trap = Trap(tmp_path / "sprung")
    torch.save({"agent": trap}, tmp_path / "trap.pt")
    (tmp_path / "trap.pkl").write_bytes(pickle.dumps(trap))
    for source, statistics in (
        (
            rewritten(
                AGENT, tmp_path / "trap.zip", with_field("policy_kwargs", {"net_arch": trap})
            ),
            None,
        ),
        (tmp_path / "trap.pt", None),
        (AGENT, tmp_path / "trap.pkl"),
    ):
        with pytest.raises(ValueError):
            load_policy(source, vec_normalize=statistics)
    assert not trap.path.exists()


def test_a_custom_class_needs_consent(tmp_path):
    model = PPO("MlpPolicy", "Pendulum-v1", policy_kwargs={"features_extractor_class": Squares})
    model.save(tmp_path / "custom")
    with pytest.raises(ValueError, match=r"Squares.*allow_pickle=True"):
        load_policy(tmp_path / "custom")
    with pytest.warns(UserWarning, match="cannot be compiled"):
        policy = load_policy(tmp_path / "custom", allow_pickle=True)
    assert policy.predict(np.ones(3))[0] == model.predict(np.ones(3), deterministic=True)[0]


def test_a_wrong_file_is_named(tmp_path):
    (tmp_path / "cut.zip").write_bytes(AGENT.read_bytes()[:100_000])
    (tmp_path / "empty.pt").touch()
    (tmp_path / "pointer.zip").write_text("version https://git-lfs.github.com/spec/v1\n")
    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "weights.pt")
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    rewritten(
        AGENT,
        tmp_path / "inner.zip",
        lambda name, content: content[:50] if name == "policy.pth" else content,
    )
    PPO("MlpPolicy", "CartPole-v1").save(tmp_path / "discrete")
    for name, message in {
        "absent": "There is no checkpoint",
        "cut.zip": "truncated",
        "empty.pt": "truncated",
        "pointer.zip": "truncated, or is neither",
        "weights.pt": "not a checkpoint of safe-control-gym",
        "other.zip": "has no policy.pth",
        "inner.zip": "is damaged",
        "discrete": "Discrete space",
        "": "RL Zoo run folder",
    }.items():
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            load_policy(tmp_path / name)
    with pytest.raises(ValueError, match="not a pickle"):
        load_policy(AGENT, vec_normalize=tmp_path / "cut.zip")


def test_a_saved_recurrent_agent(tmp_path):
    model = RecurrentPPO("MlpLstmPolicy", "Pendulum-v1", policy_kwargs={"lstm_hidden_size": 8})
    model.save(tmp_path / "recurrent")
    with pytest.warns(UserWarning, match="recurrent"):
        policy = load_policy(tmp_path / "recurrent")
    ours = theirs = None
    for observation in OBSERVATIONS[:3, :3]:
        action, ours = policy.predict(observation, ours)
        expected, theirs = model.predict(observation, theirs, deterministic=True)
        assert action == expected


@pytest.mark.parametrize("others", [[], ["policy.pth"]])
def test_a_file_of_sbx_says_how_to_load_it(others, tmp_path):
    with zipfile.ZipFile(tmp_path / "agent.zip", "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": {"__module__": "sbx.sac.policies"}}))
        for name in others:
            archive.writestr(name, "")
    with pytest.raises(ValueError, match=r"sbx\.SAC\.load"):
        load_policy(tmp_path / "agent.zip")
