"""The figures that the library stands on."""

import gymnasium as gym
import numpy as np
import pytest
from extensions import fly_loop
from robustness import hover_policy
from stable_baselines3 import PPO
from support import QUADROTOR, data, three_starts

from gym_newton_refine import NewtonRefine, Refiner, evaluate, find_task
from gym_newton_refine.engines.equations import EquationController
from gym_newton_refine.tasks.quadrotor import STARTS

pytestmark = pytest.mark.usefixtures("shipped_flags")


@pytest.fixture
def returns_only(monkeypatch):
    """Where `info` has none, measuring them is most of an episode's time. This leaves them NaN."""
    monkeypatch.setattr(EquationController, "violations", lambda *_: [np.nan])


def test_the_papers_policy_in_pybullet(bullet, paper_policy):
    costs, violations, iterations = three_starts(NewtonRefine(bullet, paper_policy), paper_policy)
    assert (
        (costs <= [0.090, 0.080, 0.150]).all()
        and (violations <= 2e-4).all()
        and (iterations <= 1.1).all()
    )


def test_the_shipped_agent_flies_alone_and_better_refined(bullet, agent):
    alone, refined = three_starts(bullet, agent), three_starts(NewtonRefine(bullet, agent), agent)
    assert (alone[0] < 0.2).all() and refined[0].mean() < alone[0].mean()
    assert (alone[1] > 1e-3).all() and (refined[1] <= 2e-4).all()


@pytest.mark.parametrize("constraints", ["hard", "barrier"])
def test_the_other_constraint_forms_fly(bullet, agent, constraints):
    costs, violations, _ = three_starts(NewtonRefine(bullet, agent, constraints=constraints), agent)
    assert (costs < [0.1, 0.09, 0.16]).all() and (
        violations < three_starts(bullet, agent)[1] / 2
    ).all()


def test_a_policy_that_only_hovers_completes_every_flight():
    result = evaluate(QUADROTOR, hover_policy(), episodes=20, progress_bar=False)
    assert (result.refined["length"] == 250).all() and result.refined["violation"].mean() < 0.01


@pytest.mark.parametrize("gain", [1, 20], ids=["untrained", "tumbling"])
def test_so_does_a_random_network(gain):
    model = PPO("MlpPolicy", QUADROTOR, seed=0)
    model.policy.action_net.weight.data *= gain
    result = evaluate(QUADROTOR, model, episodes=20, progress_bar=False)
    assert (result.refined["length"] == 250).all() and result.bare["terminated"].all()


@pytest.mark.parametrize("change", [{"observation_noise": 0.01}, {"mass": 1.2 * 0.027}], ids=str)
@pytest.mark.filterwarnings("ignore:.*trust in the model")  # noise can hide that it fits, at first
def test_a_wrong_model_still_beats_the_policy_alone(paper_policy, change):
    result = evaluate(
        lambda: gym.make(QUADROTOR, **change), paper_policy, episodes=20, progress_bar=False
    )
    assert result.difference("tracking_cost")[2] < 0 and result.difference("violation")[2] < 0


def test_the_split_loop_costs_about_the_same(bullet, agent):
    refiner = Refiner(find_task(bullet), agent)
    for start in STARTS:
        whole, split = (
            fly_loop(bullet, refiner, start, split)[:, 0].mean() for split in (False, True)
        )
        assert split == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize("algorithm", ["a2c", "ppo", "sac"])
@pytest.mark.usefixtures("returns_only")
def test_zoo_agents_on_pendulum(algorithm):
    result = evaluate(
        "Pendulum-v1", data(f"rl_zoo/{algorithm}/Pendulum-v1_1"), episodes=100, progress_bar=False
    )
    before, after = -result.bare["return"], -result.refined["return"]
    assert after.mean() <= 0.97 * before.mean() and np.sum(after > before + 10) <= 1


@pytest.mark.usefixtures("returns_only")
def test_a_short_horizon_does_no_harm_on_pendulum():
    run = data("rl_zoo/ppo/Pendulum-v1_1")
    mended, myopic = (
        evaluate("Pendulum-v1", run, episodes=40, seed=100, progress_bar=False, **settings)
        for settings in ({"horizon": 20}, {"horizon": 10, "tail": 0, "keep_plan": False})
    )
    assert (mended.refined["return"] - mended.bare["return"]).min() > -10
    assert (myopic.refined["return"] - myopic.bare["return"]).min() < -100


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
@pytest.mark.usefixtures("returns_only")
def test_zoo_agents_on_mountain_car(algorithm):
    run = data(f"rl_zoo/{algorithm}/MountainCarContinuous-v0_1")
    result = evaluate("MountainCarContinuous-v0", run, episodes=30, progress_bar=False)
    assert result.difference("return")[0] >= 0 and result.difference("terminated")[0] >= 0
