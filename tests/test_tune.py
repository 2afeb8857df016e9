import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import QUADROTOR, linear

from gym_newton_refine import NewtonRefine, cli, evaluate, find_task, tune
from gym_newton_refine.evaluation.demo import AGENT
from gym_newton_refine.evaluation.episodes import Pairs


@pytest.fixture(autouse=True)
def episodes(monkeypatch):
    """Each refined episode takes one second of the budget, whatever the machine."""
    flown, refined = [], Pairs.refined

    def counted(self, seed):
        flown.append((dict(self._changes), seed))
        return refined(self, seed)

    monkeypatch.setattr(Pairs, "refined", counted)
    monkeypatch.setattr("gym_newton_refine.evaluation.tune.monotonic", lambda: float(len(flown)))
    return flown


def test_it_mends_a_myopic_task_within_its_budget_and_confirms_on_fresh_seeds(episodes):
    env, idle = gym.make("Pendulum-v1"), linear(np.zeros((1, 3)))
    myopic = find_task(env).replace(horizon=4)
    tuned = tune(env, idle, myopic, budget=40, progress_bar=False)
    assert 35 < len(episodes) <= 40 and tuned["horizon"] > 4 and tuned.helps
    searched = {seed for _, seed in episodes[: -len(tuned.evaluation.seeds)]}
    assert not searched & set(tuned.evaluation.seeds)
    assert (
        f"horizon={tuned['horizon']}" in str(tuned) and pickle.loads(pickle.dumps(tuned)) == tuned
    )

    default, passed_on = (
        evaluate(env, idle, myopic, seed=16, episodes=5, progress_bar=False, **settings).refined[
            "return"
        ]
        for settings in ({}, tuned)
    )
    np.testing.assert_array_equal(passed_on, tuned.evaluation.refined["return"][:5])
    assert passed_on.mean() > default.mean() + 100
    NewtonRefine(env, idle, myopic, **tuned)


def test_it_says_when_nothing_beats_the_agent_and_leaves_given_settings_alone(episodes):
    """This reward wants the opposite of what the task does."""
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: -reward)
    with pytest.warns(UserWarning, match="Nothing that was tried is shown to beat the agent alone"):
        tuned = tune(env, linear(np.zeros((1, 3))), budget=15, proximity=0.0, progress_bar=False)
    assert not tuned.helps and tuned["proximity"] == 0
    assert not any("proximity" in settings for settings, _ in episodes)


@pytest.mark.usefixtures("elsewhere")
def test_a_simulator_has_its_own_settings_to_search(episodes):
    pytest.importorskip("mujoco")
    push = linear(np.zeros((2, 10)), 0.5)
    tuned = tune("Reacher-v5", push, budget=10, max_steps=10, horizon=3, progress_bar=False)
    assert tuned["proximity"] < 3 and tuned.helps


def test_the_command(capsys):
    assert cli.main(["tune", QUADROTOR, str(AGENT), "--budget", "8"]) == 0
    assert "Use NewtonRefine(env, policy" in capsys.readouterr().out
    assert cli.main(["tune", QUADROTOR, str(AGENT), "--budget", "0"]) == 1
