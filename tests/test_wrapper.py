import json
import resource
import warnings

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from custom_plant import Crane, crane_task
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import (
    QUADROTOR,
    actions_of,
    data,
    double_integrator,
    linear,
    random_policy,
    run_python,
)

from gym_newton_refine import NewtonRefine, Problem, Status, Task, find_task, load_policy


def test_importing_the_package_is_light():
    loaded = run_python("-c", "import sys, gym_newton_refine; print(*sys.modules)").split()
    assert not {
        "torch",
        "matplotlib",
        "pybullet",
        "acados_template",
        "stable_baselines3",
        "ray",
    } & set(loaded)


def test_the_environment_gets_the_refined_action(quadrotor, agent):
    env = NewtonRefine(quadrotor, agent)
    observation, _ = env.reset(seed=0)
    proposal = agent.predict(observation)[0] + 0.01
    following, *_, info = env.step(proposal)
    report = info["refine"]
    types = {
        "proposed": np.ndarray,
        "applied": np.ndarray,
        "status": Status,
        "iterations": int,
        "step_size": float,
        "predicted_gain": float,
        "model_error": float,
    }
    assert {key: type(value) for key, value in report.items()} == types
    assert json.dumps(report["status"]) == '"refined"' and report["predicted_gain"] > 0
    np.testing.assert_array_equal(report["proposed"], proposal)
    np.testing.assert_allclose(env.plan.rollout_controls[0], 0.0885 + 0.0595 * proposal, atol=1e-8)
    np.testing.assert_allclose(env.plan.states[1], following[:12], atol=1e-5)
    quadrotor.reset(seed=0)
    np.testing.assert_array_equal(quadrotor.step(report["applied"])[0], following)
    assert env.timings["total"] > env.timings["rollout"] > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [QUADROTOR, "Pendulum-v1"])
def test_both_checkers_pass_round_a_just_trained_ppo(name):
    env = NewtonRefine(gym.make(name), PPO("MlpPolicy", name, n_steps=64, seed=0).learn(64))
    check_env(env, skip_render_check=True)
    sb3_check_env(env)
    rebuilt, policy = gym.make(env.spec), env.spec.additional_wrappers[-1].kwargs["policy"]
    np.testing.assert_array_equal(actions_of(rebuilt, policy), actions_of(env, policy))


def test_the_same_seed_gives_the_same_episode(quadrotor, agent):
    env = NewtonRefine(quadrotor, agent)

    def episode(seed):
        steps = [env.reset(seed=seed)]
        for _ in range(60):
            steps.append(env.step(agent.predict(steps[-1][0])[0]))
        return steps

    first, other, again = episode(1), episode(2), episode(1)
    assert data_equivalence(first, again, exact=True) and not data_equivalence(first, other)


def test_bad_input_is_named(quadrotor, agent):
    env = NewtonRefine(quadrotor, agent)
    other_bounds = PPO(
        "MlpPolicy",
        gym.wrappers.RescaleAction(gym.make("Pendulum-v1"), np.float32(-1), np.float32(1)),
    )
    for attempt, message in (
        (lambda: env.step(np.zeros(4)), r"Call reset\(\) before step"),
        (lambda: (env.reset(), env.step(np.zeros(3))), r"action must have shape \(4,\)"),
        (lambda: env.step(np.zeros((2, 2))), r"action must have shape \(4,\)"),
        (lambda: env.step(0.0), r"action must have shape \(4,\)"),
        (lambda: env.step(agent.predict(np.zeros(24))), "action must be 4 numbers"),
        (lambda: NewtonRefine(gym.make("CartPole-v1")), "discrete"),
        (lambda: NewtonRefine(QUADROTOR), "Expected a Gymnasium environment"),
        (lambda: NewtonRefine(env), "Wrap it only once"),
        (
            lambda: NewtonRefine(Crane(), task=double_integrator()),
            "task's observation has 2 entries",
        ),
        (
            lambda: NewtonRefine(gym.make("Pendulum-v1"), agent),
            "built for an observation space of size 24",
        ),
        (
            lambda: NewtonRefine(gym.make("Pendulum-v1"), other_bounds),
            "built for the action space from",
        ),
        (lambda: NewtonRefine(quadrotor, horizon=0), "horizon must be"),
        (lambda: NewtonRefine(quadrotor, correction_penalty=-1), "correction_penalty must be"),
    ):
        with pytest.raises((ValueError, TypeError, gym.error.ResetNeeded), match=message):
            attempt()


class Glitches(gym.ObservationWrapper):
    """Spoils an entry of the observation at the chosen steps."""

    def __init__(self, env, faults):
        super().__init__(env)
        self.faults, self.steps = faults, -1

    def observation(self, observation):
        self.steps += 1
        if (fault := self.faults(self.steps)) is not None:
            observation = observation.copy()
            observation[self.steps % 12] = fault
        return observation


@pytest.mark.filterwarnings("ignore:The actions passed")
@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e3, -1e30])
def test_a_flight_survives_a_glitch_and_the_next_step_recovers(quadrotor, agent, fault):
    env = NewtonRefine(
        Glitches(quadrotor, lambda step: fault if step == 61 else None),
        agent,
        ignore_wrappers=[Glitches],
    )
    observation, _ = env.reset(seed=0)
    statuses = []
    for _ in range(250):
        observation, _, terminated, _, info = env.step(agent.predict(observation)[0])
        statuses.append(info["refine"]["status"])
        assert info["refine"]["applied"] in env.action_space and not terminated
    assert statuses[61].fallback or np.isfinite(fault)
    assert statuses[62] is Status.REFINED and info["tracking_cost"] < 0.1


@pytest.mark.filterwarnings("ignore:The actions passed")
@pytest.mark.filterwarnings("ignore:The refinement has failed", "ignore:.*trust in the model")
@pytest.mark.usefixtures("long_flights")
def test_100_000_steps_of_faults(quadrotor, agent):
    random, faults = np.random.default_rng(0), [np.nan, np.inf, -np.inf, 3e38, -1e15, 1e6, 40.0]
    sensor = Glitches(quadrotor, lambda step: faults[step % 7] if random.random() < 0.05 else None)
    env = NewtonRefine(sensor, agent, ignore_wrappers=[Glitches])
    observation, _ = env.reset(seed=0)
    seen = set()
    for step in range(100_000):
        if step == 10_000:
            before = resident_kilobytes()
        observation, _, terminated, truncated, info = env.step(agent.predict(observation)[0])
        assert np.abs(info["refine"]["applied"]).max() <= 1
        seen.add(info["refine"]["status"])
        if terminated or truncated:
            observation, _ = env.reset()
    assert {Status.REFINED, Status.BAD_OBSERVATION} <= seen
    assert resident_kilobytes() - before < 1000


def resident_kilobytes():
    try:
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * resource.getpagesize() // 1024
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def test_missing_statistics_are_noticed_once():
    run = data("rl_zoo/a2c/Pendulum-v1_1")
    agent = load_policy(run)
    forgetful = load_policy(run)
    forgetful._normalizer = None
    with pytest.warns(UserWarning, match="missing VecNormalize statistics") as caught:
        actions_of(NewtonRefine(gym.make("Pendulum-v1"), forgetful), agent, steps=200)
    assert len(caught) == 1


def test_an_agreeing_or_exploring_agent_is_left_in_peace():
    model = PPO("MlpPolicy", "Pendulum-v1", seed=0)
    for deterministic in (True, False):
        env = NewtonRefine(gym.make("Pendulum-v1"), model)
        observation, _ = env.reset(seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            for _ in range(200):
                observation, *_ = env.step(
                    model.predict(observation, deterministic=deterministic)[0]
                )


def test_the_state_may_come_from_the_environment():
    pendulum = gym.make("Pendulum-v1")
    known = find_task(pendulum)
    task = Task(known.problem, observation=known._observation, read_state=lambda env: env.state)
    env = NewtonRefine(pendulum, policy := random_policy([3, 8, 1]), task)
    env.reset(seed=0)
    pendulum.unwrapped.state = np.array([0.1, 0.2])
    for _ in range(2):
        state = pendulum.unwrapped.state.copy()
        env.step(policy.predict(np.zeros(3))[0])
    np.testing.assert_array_equal(env.plan.states[0], state)


def test_proximity_runs_from_full_refinement_to_a_safety_filter():
    policy = load_policy(linear(np.zeros((1, 5)), 0.05))  # a gentle push, for ever

    def fly(proximity):
        env = NewtonRefine(Crane(), policy, crane_task(), proximity=proximity, horizon=20, tail=0)
        env.reset(seed=0)
        steps = [env.step([0.05]) for _ in range(200)]
        return np.array([[*step[0], abs(step[4]["refine"]["applied"][0] - 0.05)] for step in steps])

    flights = [fly(proximity) for proximity in (0, 1, 10, np.inf)]
    first_corrections = [flight[0, -1] for flight in flights]
    assert (
        first_corrections == sorted(first_corrections, reverse=True) and first_corrections[0] > 0.01
    )
    filtered = flights[-1]
    assert filtered[:40, -1].max() < 1e-6  # untouched while the wall is far away
    assert 1.8 < (filtered[:, 0] + np.sin(filtered[:, 2])).max() < 2.06


def test_the_correction_is_charged_to_the_reward(quadrotor, agent):
    rewards = []
    for penalty in (0, 3):
        env = NewtonRefine(quadrotor, agent, correction_penalty=penalty)
        env.reset(seed=0)
        _, reward, _, _, info = env.step(np.zeros(4))
        rewards.append(reward)
    assert rewards[0] - rewards[1] == pytest.approx(3 * np.mean(info["refine"]["applied"] ** 2))


@pytest.mark.parametrize("mixer", [[[2, 0], [0, -1]], [[1, 1], [1, -1]]])
def test_actions_stay_inside_the_action_space_whatever_the_problem_allows(mixer):
    class Point(gym.Env):
        observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        action_space = gym.spaces.Box(np.array([-0.3, -1]), np.array([1, 0.1]), dtype=np.float64)

        def reset(self, **kwargs):
            return np.array([9.0, 5.0]), {}

        def step(self, action):
            return np.zeros(2), 0, False, False, {}

    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    task = Task(
        Problem(x, u, next_state=x + u, residual=[x, u]),
        control=lambda action: ca.DM(mixer) @ action,
    )
    env = NewtonRefine(Point(), task=task, start="previous")
    env.reset()
    applied = env.step(np.zeros(2))[4]["refine"]["applied"]
    assert applied in env.action_space and applied[0] == pytest.approx(-0.3, abs=0.01)
    np.testing.assert_allclose(env.plan.controls[0], np.array(mixer) @ applied, atol=0.02)
