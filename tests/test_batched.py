"""The batched wrappers, and the single one in other processes."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from custom_plant import Crane, crane_task
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecMonitor,
)
from support import QUADROTOR, actions_of, random_policy

from gym_newton_refine import NewtonRefine, Status, VecNewtonRefine
from gym_newton_refine.wrappers import vector

pytestmark = pytest.mark.filterwarnings("ignore:The actions passed")


def makers(name, count):
    """Episodes of different lengths, so that the environments restart at different times."""
    return [functools.partial(gym.make, name, max_episode_steps=4 + i) for i in range(count)]


def wrapped(make, policy, **settings):
    return NewtonRefine(make(), policy, **settings)


def vec_actions(venv, policy, steps=25):
    venv.seed(0)
    observations, applied = venv.reset(), []
    for _ in range(steps):
        observations, _, _, infos = venv.step(policy.predict(observations)[0])
        applied.append([info["refine"]["applied"] for info in infos])
    venv.close()
    return np.array(applied)


@pytest.mark.parametrize(
    ("name", "count"),
    [pytest.param(QUADROTOR, 19, id="quadrotor"), ("Pendulum-v1", 11), ("Pendulum-v1", 1)],
)
def test_a_batch_agrees_with_single_wrappers(name, count, agent):
    policy, fns = agent if name == QUADROTOR else random_policy([3, 70, 1]), makers(name, count)
    singles = vec_actions(
        DummyVecEnv([functools.partial(wrapped, make, policy) for make in fns]), policy
    )
    batches = [
        vec_actions(VecNewtonRefine(DummyVecEnv(fns), policy, threads=threads), policy)
        for threads in (1, 2, 5)
    ]
    np.testing.assert_allclose(batches[0], singles, atol=1e-5)
    np.testing.assert_array_equal(batches[1:], batches[:-1])


@pytest.mark.parametrize(
    "settings",
    [
        {"start": "previous"},
        {"linearizations": 3, "hessian": "exact"},
        {"engine": "reference", "horizon": 3, "tail": 0},
    ],
    ids=str,
)
def test_so_it_does_with_other_settings(settings):
    policy, fns = random_policy([3, 8, 1]), makers("Pendulum-v1", 3)
    singles = DummyVecEnv([functools.partial(wrapped, make, policy, **settings) for make in fns])
    batch = VecNewtonRefine(VecMonitor(DummyVecEnv(fns)), policy, **settings)
    np.testing.assert_allclose(
        vec_actions(batch, policy, 8), vec_actions(singles, policy, 8), atol=1e-5
    )


@pytest.mark.parametrize("mode", AutoresetMode)
def test_gymnasium_vector_in_each_autoreset_mode(mode, agent):
    def run(envs):
        (observations, _), seen = envs.reset(seed=0), []
        for _ in range(25):
            observations, rewards, terminated, truncated, info = envs.step(
                agent.predict(observations)[0]
            )
            final = info.get("final_info", {})
            stepped = info.get("_refine", False) | final.get("_refine", np.zeros(5, bool))
            seen.append(np.column_stack([observations, rewards, stepped]))
            if mode is AutoresetMode.DISABLED and truncated.any():
                observations, _ = envs.reset(options={"reset_mask": terminated | truncated})
        return np.array(seen)

    fns, penalty = makers(QUADROTOR, 5), {"correction_penalty": 1.0}
    singles = gym.vector.SyncVectorEnv(
        [functools.partial(wrapped, make, agent, **penalty) for make in fns], autoreset_mode=mode
    )
    batch = vector.NewtonRefine(
        gym.vector.SyncVectorEnv(fns, autoreset_mode=mode), agent, **penalty
    )
    np.testing.assert_allclose(run(batch), run(singles), atol=1e-4)


def test_one_failure_does_not_disturb_the_others(agent):
    def step(spoil):
        venv = VecNewtonRefine(make_vec_env(QUADROTOR, 6, seed=0), agent)
        actions = agent.predict(venv.reset())[0]
        if spoil:
            actions[1], venv._engine.slots["observation"][[2, 4], 1] = np.nan, [np.nan, 1e200]
        return [info["refine"] for info in venv.step(actions)[3]]

    clean, spoiled = step(False), step(True)
    assert [spoiled[i]["status"] for i in (1, 2, 4)] == [
        Status.BAD_ACTION,
        Status.BAD_OBSERVATION,
        Status.ROLLOUT_DIVERGED,
    ]
    assert all(np.abs(report["applied"]).max() <= 1 for report in spoiled)
    for i in (0, 3, 5):
        np.testing.assert_array_equal(spoiled[i]["applied"], clean[i]["applied"])


def test_each_environment_has_its_own_parameters_and_a_slow_policy_works():
    with pytest.warns(UserWarning, match="cannot be compiled"):
        venv = VecNewtonRefine(
            DummyVecEnv([Crane] * 6), lambda observation: [0.0], crane_task(), threads=2
        )
    venv.seed(0)
    goals = venv.reset()[:, 4]
    pushes = [info["refine"]["applied"][0] for info in venv.step(np.zeros((6, 1)))[3]]
    assert len(set(np.sign(goals))) == 2 and (np.sign(pushes) == np.sign(goals)).all()


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_in_other_processes(method, agent):
    fns = makers(QUADROTOR, 2)
    expected = vec_actions(VecNewtonRefine(DummyVecEnv(fns), agent), agent, 3)

    late = SubprocVecEnv(
        [functools.partial(wrapped, make, None) for make in fns], start_method=method
    )
    late.env_method("set_policy", agent)
    np.testing.assert_allclose(vec_actions(late, agent, 3), expected, atol=1e-5)

    envs = gym.vector.AsyncVectorEnv(
        [functools.partial(wrapped, make, agent) for make in fns], context=method
    )
    np.testing.assert_allclose(actions_of(envs, agent, 3), expected, atol=1e-5)
    envs.close()


@pytest.mark.parametrize("name", [QUADROTOR, "Pendulum-v1"])
def test_a_batch_finds_the_task_of_environments_in_other_processes(name, agent):
    policy, fns = agent if name == QUADROTOR else random_policy([3, 8, 1]), makers(name, 2)
    expected = vec_actions(VecNewtonRefine(DummyVecEnv(fns), policy), policy, 3)
    np.testing.assert_array_equal(
        vec_actions(VecNewtonRefine(SubprocVecEnv(fns, "fork"), policy), policy, 3), expected
    )
    envs = vector.NewtonRefine(gym.vector.AsyncVectorEnv(fns, context="fork"), policy)
    np.testing.assert_array_equal(actions_of(envs, policy, 3), expected)
    envs.close()


def test_bad_input_is_named():
    venv = make_vec_env("Pendulum-v1", 2)
    mixed = DummyVecEnv(
        [
            lambda: gym.make("Pendulum-v1"),
            lambda: gym.wrappers.ClipReward(gym.make("Pendulum-v1"), 0, 1),
        ]
    )
    remote = SubprocVecEnv(
        [lambda: gym.wrappers.StickyAction(gym.make("Pendulum-v1"), 0.5)], "fork"
    )
    batch = VecNewtonRefine(venv, start="previous")
    for attempt, message in (
        (lambda: VecNewtonRefine(remote), "the wrapper StickyAction"),
        (lambda: VecNewtonRefine(mixed), "copies of one environment"),
        (lambda: VecNewtonRefine(gym.make("Pendulum-v1")), "Use NewtonRefine"),
        (lambda: VecNewtonRefine(venv, threads=0), "threads must be"),
        (lambda: NewtonRefine(venv), "use VecNewtonRefine"),
        (lambda: batch.step(np.zeros((2, 1))), r"Call reset\(\)"),
        (lambda: (batch.reset(), batch.step(np.zeros(1))), r"shape \(2, 1\)"),
    ):
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            attempt()
    remote.close()


def test_parameters_may_be_set_for_each_environment():
    task = crane_task().constrain(lambda x, u, limit: [u - limit, -u - limit], parameters=[3.0])
    venv = VecNewtonRefine(DummyVecEnv([Crane] * 2), task=task, start="previous")
    venv.set_parameters([[0, 0.3], [0, 0.15]])
    venv.seed(0)
    venv.reset()
    pushes = [3 * abs(info["refine"]["applied"][0]) for info in venv.step(np.zeros((2, 1)))[3]]
    assert pushes == pytest.approx([0.3, 0.15], abs=0.02)
