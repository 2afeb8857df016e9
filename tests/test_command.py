"""The command, on an environment and a task from the current folder."""

import json
import sys

import gymnasium as gym
import pytest
from stable_baselines3 import PPO

from gym_newton_refine import Evaluation, evaluate, find_task
from gym_newton_refine._messages import manual
from gym_newton_refine.cli import main

PLANT = """
import gymnasium as gym
from gymnasium.envs.classic_control import PendulumEnv
from gym_newton_refine import find_task

class Stopped(PendulumEnv):
    def __init__(self, g=10.0, stop=None):
        super().__init__(g=g)
        self.stop = stop

    def refine_task(self):
        return find_task(gym.make("Pendulum-v1", g=self.g))

    def reset(self, *, seed=None, options=None):
        if seed is not None and seed == self.stop:
            raise KeyboardInterrupt
        return super().reset(seed=seed, options=options)

def short(env):
    return find_task(env).replace(horizon=7)

def nothing():
    return 3

gym.register("Stopped-v0", Stopped, max_episode_steps=10)
"""
AGENT = ["local_plant:Stopped-v0", "agent.zip"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    (tmp_path / "local_plant.py").write_text(PLANT)
    PPO("MlpPolicy", "Pendulum-v1", seed=0).save("agent.zip")
    yield tmp_path
    sys.modules.pop("local_plant", None), gym.registry.pop("Stopped-v0", None)


@pytest.mark.parametrize("keywords", ["g=4.5", "g:4.5", '{"g": 4.5, "stop": null}', "{'g': 4.5}"])
def test_it_takes_keywords_and_a_task(keywords):
    options = ["--env-kwargs", keywords, "--task", "local_plant:short", "--json", "out.json"]
    assert main(["evaluate", *AGENT, "--episodes", "2", *options]) == 0
    env = gym.make("Pendulum-v1", g=4.5, max_episode_steps=10)
    expected = evaluate(
        env, "agent.zip", find_task(env).replace(horizon=7), episodes=2, progress_bar=False
    )
    found = Evaluation.load("out.json")
    assert found.bare["return"] == pytest.approx(expected.bare["return"])
    assert found.refined["return"] == pytest.approx(expected.refined["return"], rel=1e-2)


def test_export_takes_them_too(folder):
    options = ["--env-kwargs", "g=4.5", "--task", "local_plant.py:short", "--set", "tail=0"]
    assert main(["export", *AGENT, "--out", "swing", *options]) == 0
    assert ".horizon = 7," in (folder / "swing/src/data/plain_settings.h").read_text()


@pytest.mark.parametrize(
    ("task", "message"),
    [("short", "MODULE:FUNCTION"), ("local_plant:x", "has no x"), ("local_plant:nothing", "not 3")],
)
def test_a_wrong_task_is_named(task, message, capsys):
    assert main(["evaluate", *AGENT, "--task", task]) == 1
    assert message in capsys.readouterr().err


def test_ctrl_c_saves_what_was_finished(folder):
    assert main(["evaluate", *AGENT, "--env-kwargs", "stop=2", "--json", "out.json"]) == 130
    assert Evaluation.load("out.json").seeds == [0, 1]
    options = ["--env-kwargs", "stop=0", "--set", "tail=3", "--json", "best.json"]
    assert main(["tune", *AGENT, *options]) == 130
    saved = json.loads((folder / "best.json").read_text())
    assert saved == {"format_version": 1, "settings": {"tail": 3}, "helps": False}


def test_the_help_says_where_the_manual_is(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    assert manual() in capsys.readouterr().out
    with open(manual("tracing.md"), encoding="utf-8") as page:
        assert page.readline().startswith("# ")
