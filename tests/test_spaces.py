"""Spaces of any shape, and batches of any kind."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv
from support import actions_of

from gym_newton_refine import (
    NewtonRefine,
    Problem,
    Task,
    VecNewtonRefine,
    check_task,
    evaluate,
    find_task,
    load_policy,
)
from gym_newton_refine._arrays import layout_of, unflatten
from gym_newton_refine.tasks.classic_control import pendulum_task
from gym_newton_refine.training import RefineCallback, imitate
from gym_newton_refine.wrappers import vector

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:gym_newton_refine", "ignore:The policy cannot be compiled"
)
x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 4)
PUSH = np.array([1, 0.5, -0.2, 0.1])
LIFT = Problem(x, u, next_state=x + 0.1 * ca.vertcat(x[1], ca.dot(PUSH, u)), residual=[x, u])


def box(*shape):
    return spaces.Box(-np.inf, np.inf, shape, np.float64)


class Lift(gym.Env):
    def __init__(self, observations=None, actions=(4,)):
        self.observation_space, self.action_space = (
            observations or box(2),
            spaces.Box(-1, 1, actions),
        )

    def reset(self, *, seed=None, options=None):
        self.state, self.steps = np.array([1.0, 0.0]), 0
        return self.seen(), {}

    def step(self, action):
        assert action.shape == self.action_space.shape
        self.state = self.state + 0.1 * np.array([self.state[1], PUSH @ action.ravel()])
        self.steps += 1
        return self.seen(), -float(self.state @ self.state), False, self.steps == 20, {}

    def seen(self):
        space = self.observation_space
        return unflatten(self.state, layout_of(space) or space.shape)


class Idle:
    def __init__(self, shape):
        self.shape = shape

    def predict(self, observation, **_):
        return np.zeros(self.shape, np.float32), None


SPACES = [
    (box(1, 2), (1, 4)),
    (box(2, 1), (2, 2)),
    (spaces.Tuple([box(1), box()]), (4,)),
    (spaces.Dict(a=spaces.Tuple([box(1, 1)]), b=spaces.Dict(c=box(1))), (4, 1)),
]


@pytest.mark.parametrize(("observations", "actions"), SPACES)
def test_the_shape_of_a_space_changes_nothing(observations, actions):
    expected = actions_of(NewtonRefine(Lift(), lambda _: np.zeros(4), LIFT), Idle(4), 5)

    def make():
        return Lift(observations, actions)

    env = NewtonRefine(make(), lambda _: np.zeros(4), LIFT, correction_penalty=1)
    np.testing.assert_allclose(actions_of(env, Idle(actions), 5), expected.reshape(5, *actions))
    assert env.action(np.zeros(actions)).shape == actions

    envs = vector.NewtonRefine(gym.vector.SyncVectorEnv([make] * 2), lambda _: np.zeros(4), LIFT)
    batched = actions_of(envs, Idle((2, *actions)), 5)
    np.testing.assert_allclose(batched[:, 1], expected.reshape(5, *actions), atol=1e-6)
    assert check_task(make(), LIFT).ok
    result = evaluate(make, lambda _: np.zeros(4), LIFT, episodes=1, progress_bar=False)
    assert result.difference()[0] > 0


def test_a_flattening_wrapper_round_rows_of_actions():
    rows = Lift(box(1, 2), (1, 4))
    flat = gym.wrappers.TransformAction(rows, lambda a: a.reshape(1, 4), spaces.Box(-1, 1, (4,)))
    assert check_task(flat, LIFT).ok


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_an_agent_with_rows_of_actions_is_read_and_trained(algorithm):
    venv = VecNewtonRefine(DummyVecEnv([lambda: Lift(box(1, 2), (1, 4))] * 2), task=LIFT)
    options = {"n_steps": 8, "batch_size": 16} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm("MlpPolicy", venv, seed=0, **options)
    model.learn(16, callback=RefineCallback(relabel=algorithm is SAC))
    imitate(model, venv, 10, gradient_steps=2, progress_bar=False)
    for observation in (np.ones((1, 2)), np.ones((3, 1, 2))):
        ours = load_policy(model).predict(observation)[0]
        theirs = model.predict(observation, deterministic=True)[0]
        np.testing.assert_allclose(ours, theirs, atol=1e-5, strict=True)


class Batched(VecEnv):
    """Natively batched, with SB3's other methods as stubs, in the way that people write these."""

    render_mode = ("None",) * 3

    def __init__(self):
        self.num_envs, self.observation_space = 3, box(2)
        self.action_space = spaces.Box(-1, 1, (4,))

    def reset(self):
        self.states = np.tile([1.0, 0.0], (3, 1))
        return self.states

    def step_async(self, actions):
        self.states = self.states + 0.1 * np.c_[self.states[:, 1], actions @ PUSH]

    def step_wait(self):
        return self.states, np.zeros(3), np.zeros(3, bool), [{}] * 3

    def get_attr(self, name, indices=None):
        return getattr(self, name)

    def stub(self, *arguments, **keywords):
        pass

    close = set_attr = env_method = env_is_wrapped = stub


def test_a_vec_env_that_is_not_sb3s_works_with_a_task():
    with pytest.raises(ValueError, match=r"No task can be read from Batched\. Pass task="):
        VecNewtonRefine(Batched())
    venv = VecNewtonRefine(Batched(), task=LIFT, start="previous")
    venv.reset()
    for _ in range(100):
        states, *_, infos = venv.step(np.linspace(0, 1, 12).reshape(3, 4))
    assert abs(states).max() < 0.05
    assert infos[0]["refine"]["proposed"][0] != infos[1]["refine"]["proposed"][0]


def test_rotorpys_batch():
    learning = pytest.importorskip("rotorpy.learning.quadrotor_environments")
    from rotorpy.vehicles.crazyflie_params import quad_params

    venv = learning.make_default_vec_env(3, quad_params, "cmd_vel", torch.device("cpu"))
    position, velocity, command = (ca.SX.sym(name, 3) for name in "pvc")
    problem = Problem(
        ca.vertcat(position, velocity),
        command,
        ode=[velocity, 5 * (2 * command - velocity)],  # roughly, under its own velocity loop
        dt=0.01,
        residual=[position, 0.5 * velocity, 3 * command],
    )
    task = Task(problem, observation=lambda x, *_: [x, 0, 0, 0, 1, 0, 0, 0], state=lambda y: y[:6])
    refined = VecNewtonRefine(venv, task=task, start="previous", horizon=200, adapt=False)
    np.random.seed(0)
    torch.manual_seed(0)
    first = np.linalg.norm(refined.reset()[:, :3], axis=1)
    for _ in range(300):
        observations, *_, infos = refined.step(np.zeros((3, 3), np.float32))
    assert (np.linalg.norm(observations[:, :3], axis=1) < first / 2).all()
    assert not any(info["refine"]["status"].fallback for info in infos)


def with_gravity(g):
    return lambda: gym.make("Pendulum-v1", g=g)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda fns: VecNewtonRefine(DummyVecEnv(fns)),
        lambda fns: VecNewtonRefine(SubprocVecEnv(fns, "fork")),
        lambda fns: vector.NewtonRefine(gym.vector.AsyncVectorEnv(fns, context="fork")),
    ],
)
def test_a_batch_of_different_models_gets_a_warning_unless_they_are_followed(wrap):
    def with_own_task(g):
        env = with_gravity(g)()
        env.unwrapped.refine_task = lambda: pendulum_task(env.unwrapped)
        return env

    wrap([with_gravity(5), with_gravity(10)]).close()
    wrap([lambda: with_own_task(5)] * 3).close()
    with pytest.warns(UserWarning, match="Environment 2 of the batch has another model"):
        wrap([lambda g=g: with_own_task(g) for g in (5, 5, 10)]).close()


def test_parameters_for_what_differs_answer_that_warning():
    own = find_task(with_gravity(0)())
    problem, g = own.problem, ca.SX.sym("g")
    gravity = 1.5 * g * ca.sin(problem.x[0]) * ca.vertcat(0.05**2, 0.05)
    moved = problem.replace(next_state=problem.arguments["next_state"] + gravity, parameters=g)
    task = own.replace(problem=moved, parameters=[10])
    venv = VecNewtonRefine(
        DummyVecEnv([with_gravity(2), with_gravity(4)]), None, task, start="previous"
    )
    venv.set_parameters([[2], [4]])
    venv.seed(0)
    venv.reset()
    for _ in range(5):
        infos = venv.step(np.zeros((2, 1)))[3]
    assert max(info["refine"]["model_error"] for info in infos) < 1e-3


def test_read_state_works_in_the_places_that_its_error_names():
    task = Task(LIFT, read_state=lambda env: env.state)
    remote = SubprocVecEnv([Lift], "fork")
    with pytest.raises(ValueError, match=r"Use DummyVecEnv .* or wrap each environment"):
        VecNewtonRefine(remote, task=task)
    remote.close()
    each = SubprocVecEnv([lambda: NewtonRefine(Lift(), None, task, start="previous")], "fork")
    local = VecNewtonRefine(make_vec_env(Lift), None, task, start="previous")
    applied = []
    for venv in (each, local):
        venv.reset()
        applied.append(venv.step(np.zeros((1, 4), np.float32))[3][0]["refine"]["applied"])
        venv.close()
    np.testing.assert_allclose(*applied)
