"""A copy of a wrapper or a refiner, made in mid-episode, flies on as the original does."""

import copy
import pickle

import cloudpickle  # as some of Gymnasium's own classes hold lambdas
import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv
from support import QUADROTOR, double_integrator, linear, random_policy
from test_traced_tasks import AGENT, Cart

from gym_newton_refine import NewtonRefine, Refiner, VecNewtonRefine, find_task
from gym_newton_refine.tasks.find import copy_task
from gym_newton_refine.wrappers import vector

pytestmark = pytest.mark.filterwarnings("ignore:The actions passed")
both_ways = pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda env: pickle.loads(cloudpickle.dumps(env))]
)


def applied(env, steps, shape=None):
    actions = np.zeros(shape or env.action_space.shape, np.float32)
    infos = [env.step(actions)[-1] for _ in range(steps)]
    return np.array([(i[0] if isinstance(i, list) else i)["refine"]["applied"] for i in infos])


def pendulum():
    return gym.make("Pendulum-v1")


def stacked():
    return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(pendulum(), 2))


WRAPPERS = {
    "plain": lambda: NewtonRefine(pendulum(), random_policy([3, 8, 1]), correction_penalty=2),
    "NumPy": lambda: NewtonRefine(pendulum(), start="previous", engine="reference", horizon=5),
    "memory": lambda: NewtonRefine(stacked(), random_policy([6, 8, 1])),
    "traced": lambda: NewtonRefine(Cart(), AGENT),
    "batch": lambda: vector.NewtonRefine(gym.make_vec("Pendulum-v1", 3), random_policy([3, 1])),
}


@both_ways
@pytest.mark.parametrize("name", WRAPPERS)
def test_a_copy_flies_on_and_leaves_the_original_alone(name, duplicate):
    env, undisturbed = WRAPPERS[name](), WRAPPERS[name]()
    duplicate(env).reset()
    for each in (env, undisturbed):
        each.reset(seed=0), applied(each, 4)
    twin, expected = duplicate(env), applied(undisturbed, 5)
    if name != "batch":
        np.testing.assert_array_equal(twin.plan.controls, env.plan.controls)
    np.testing.assert_array_equal(applied(duplicate(twin), 5), expected)
    np.testing.assert_array_equal(applied(env, 5), expected)


@both_ways
def test_a_copy_of_sb3s_batch(duplicate):
    env = VecNewtonRefine(DummyVecEnv([pendulum] * 2), random_policy([3, 1]))
    env.reset(), applied(env, 3, (2, 1))
    np.testing.assert_array_equal(applied(duplicate(env), 4, (2, 1)), applied(env, 4, (2, 1)))


def test_a_copy_keeps_what_was_learned_and_set(agent):
    env = NewtonRefine(gym.make(QUADROTOR, delay=2), agent)
    observation, _ = env.reset(seed=0)
    env.set_reference(0.9 * find_task(env.env).reference)
    for _ in range(30):
        observation, *_ = env.step(agent.predict(observation)[0])
    twin = pickle.loads(pickle.dumps(env))
    assert twin.estimate == env.estimate and twin.estimate.delay == 2
    np.testing.assert_array_equal(applied(twin, 5), applied(env, 5))


def test_a_copy_on_a_simulator():
    with pytest.warns(UserWarning, match="private copy"):
        env = NewtonRefine(cart := Cart(), AGENT, copy_task(cart, "test"), tail=2, horizon=3)
    env.reset(seed=0), applied(env, 2)
    np.testing.assert_array_equal(applied(copy.deepcopy(env), 3), applied(env, 3))


@both_ways
def test_a_copy_of_a_refiner_between_prepare_and_feedback(duplicate, any_engine):
    """On acados it plans afresh, as a new one does."""
    task, policy = double_integrator(), linear([[-1.0, -1.0]])
    refiner, new = (Refiner(task, policy, engine=any_engine, horizon=8) for _ in range(2))
    state = refiner.refine([1.0, 0.0]).states[1] + 1e-3
    refiner.prepare()
    pair = duplicate(refiner), new if any_engine == "acados" else refiner
    ours, theirs = (each.feedback(state).action for each in pair)
    np.testing.assert_allclose(ours, theirs, atol=0.02 if any_engine == "acados" else 0)
