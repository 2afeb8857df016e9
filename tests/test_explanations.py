"""What `check_task` and `evaluate` say of a plant that differs from its model."""

import gymnasium as gym
import numpy as np
import pytest
from support import linear

from gym_newton_refine import Evaluation, check_task, evaluate, find_task
from gym_newton_refine.tasks.quadrotor import quadrotor_task
from plants import faults
from plants.faults import WEAK_ROTOR, drone


@pytest.mark.parametrize("with_policy", [False, True])
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"delay": 2}, "show: delay 2 steps."),
        ({"motor_lag": 0.04}, "show: lag 40 ms."),
        ({"rotor_gains": WEAK_ROTOR}, "show: control 0 at 90%"),
        ({"wind": (5.4, 0, 0)}, "x[1] +0.04 a step"),
        ({"delay": 1, "observation_noise": 0.01}, "show: delay 1 step."),
    ],
    ids=str,
)
def test_check_task_names_the_fault(agent, fault, named, with_policy):
    check = check_task(drone(**fault), policy=agent if with_policy else None)
    assert not check.ok and named in str(check)


def test_check_task_names_a_slip(quadrotor):
    check = check_task(quadrotor, faults.wrong_model(flipped=[3]))
    assert "x[3] changes by -1 times" in str(check)


def test_noise_is_not_explained_away(agent):
    check = check_task(drone(observation_noise=0.01), policy=agent)
    assert not check.ok and not check.hints and not check.reference_shift


def test_check_task_takes_the_policys_actions(agent):
    class Recorder(gym.Wrapper):
        def step(self, action):
            actions.append(action)
            return self.env.step(action)

    actions = []
    assert check_task(Recorder(drone()), policy=agent, steps=1, ignore_wrappers=[Recorder]).ok
    np.testing.assert_allclose(actions[-1], agent.predict(drone().reset(seed=0)[0])[0], atol=1e-6)
    with pytest.raises(ValueError, match="observation space of size 2"):
        check_task(drone(), policy=linear([[1.0, 1.0]]))


@pytest.mark.parametrize("shift", [1, -1])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_reference_that_is_one_step_off_is_caught(shift, noise):
    task = quadrotor_task()
    shifted = task.replace(reference=np.roll(task.reference, shift, axis=0))
    check = check_task(drone(observation_noise=noise), shifted)
    assert not check.ok and check.reference_shift == shift and "1 step off" in str(check)


def test_evaluate_reports_the_estimates(agent, tmp_path):
    result = evaluate(drone(delay=2), agent, episodes=3, progress_bar=False)
    assert [estimate.delay for estimate in result.estimates] == [2] * 3
    assert "delay 2 steps" in str(result) and "is_success" not in result.bare
    result.save(tmp_path / "result.json")
    assert Evaluation.load(tmp_path / "result.json").estimates == result.estimates


def test_evaluate_counts_mismatches_apart(agent):
    task = faults.wrong_model(**faults.WRONG_MODELS["Doubled dt"])
    with pytest.warns(UserWarning, match="trust in the model"):
        result = evaluate(drone(), agent, task, episodes=2, progress_bar=False)
    assert result.refined["model_mismatch"].min() > 240 and not result.refined["fallbacks"].any()


def test_evaluate_reports_success_and_rate_violations():
    class Upright(gym.Wrapper):
        """Only speaks of success when there is some."""

        def step(self, action):
            observation, *rest, info = self.env.step(action)
            done = rest[-1] and observation[0] > 0.99
            return observation, *rest, {**info, "is_success": True} if done else info

    env = Upright(gym.make("Pendulum-v1"))
    task = find_task(env)
    task = task.replace(problem=task.problem.replace(rate_bounds=(-1, 1)))
    jerky = linear([[0.0, 0.0, -100.0]])
    result = evaluate(env, jerky, task, episodes=3, progress_bar=False, ignore_wrappers=[Upright])
    assert not result.bare["is_success"].any() and result.refined["is_success"].any()
    assert result.bare["violation"].min() > 0.1 and result.refined["violation"].max() < 1e-6
