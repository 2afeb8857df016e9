"""`identify`, on logs whose truth is known, on bad logs, and on real flights."""

import functools

import casadi as ca
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import data, linear

from gym_newton_refine import NewtonRefine, Refiner, find_task, identify
from gym_newton_refine.tasks.find import copy_task
from plants import logged, nanobench

spring = functools.cache(functools.partial(logged.spring, 0))


@pytest.mark.parametrize("plant", logged.PLANTS)
def test_constants_that_are_30_percent_off_are_recovered(plant):
    task, truth, logs = plant(1)
    found = identify(task, *logs, truth)
    assert found.parameters == pytest.approx(truth, rel=0.03)
    assert found.delay == logged.DELAY and found.lag == pytest.approx(logged.LAG, rel=0.1)
    assert found.helps and not found.undetermined
    assert found.task.parameters.tolist() == list(found.parameters.values())
    assert found.task.settings == {"delay": found.delay, "lag": found.lag}


def test_the_fitted_task_predicts_in_a_refiner(tmp_path):
    task, truth, (observations, actions) = spring(noise=0)
    found = identify(task, observations, actions, truth)
    refiner, starts = Refiner(found.task, start="previous"), []
    for observation, action in zip(observations[2][:40], actions[2], strict=False):
        starts.append(refiner.refine(observation).states[0])
        refiner.set_applied(action)
    np.testing.assert_allclose(starts[20:], observations[2][21:41], atol=5e-3)
    found.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_right_model_is_left_alone(noise):
    task, truth, logs = spring(delay=0, lag=0, noise=noise)
    found = identify(task.replace(parameters=list(truth.values())), *logs)
    assert not found.helps and "no better than the task as it was" in str(found)
    assert (found.delay, found.lag, found.task.settings) == (0, 0, {})


def test_parameters_that_the_logs_cannot_tell_are_named():
    task, truth, logs = spring()
    problem, extra = task.problem, ca.SX.sym("extra", 2)
    ode = ca.substitute(
        problem.arguments["ode"], problem.parameters[2], problem.parameters[2] * extra[0]
    )
    problem = problem.replace(ode=ode, parameters=ca.vertcat(problem.parameters, extra))
    task = task.replace(problem=problem, parameters=[*task.parameters, 1, 5])
    found = identify(task, *logs, [*truth, "extra"])
    assert found.undetermined == ("friction", "extra[0]", "extra[1]")
    assert found.parameters["extra[1]"] == pytest.approx(5) and "do not determine" in str(found)
    product = found.parameters["friction"] * found.parameters["extra[0]"]
    assert product == pytest.approx(truth["friction"], rel=0.03)


def test_frames_with_gaps_glitches_and_unequal_lengths():
    task, truth, (observations, actions) = spring()
    frames = []
    for y, a, length in zip(observations, actions, (250, 180, 120), strict=True):
        frame = pd.DataFrame(np.hstack([y, a]), pd.to_timedelta(20 * np.arange(250), "ms"))[:length]
        frame.iloc[::17, 0], frame.iloc[100, 1], frame.iloc[30, 2] = np.nan, 30.0, np.inf
        frames.append(frame.drop(frame.index[50:57]))
    found = identify(task, [f[[0, 1]] for f in frames], [f[2] for f in frames], truth)
    assert found.parameters == pytest.approx(truth, rel=0.03) and found.delay == logged.DELAY


def test_one_episode_in_lists_with_a_last_observation():
    task, truth, (observations, actions) = spring()
    found = identify(task, observations[0].tolist(), actions[0][:-1, 0].tolist(), range(3))
    assert found.parameters == pytest.approx(truth, rel=0.05) and "last quarter" in str(found)


Y, A = np.zeros((200, 2)), np.zeros((200, 1))


@pytest.mark.parametrize(
    ("observations", "actions", "parameters", "message"),
    [
        (Y.T, A, (), "Transpose"),
        (np.hstack([Y, A]), A, (), "time column"),
        (Y, A[:150], (), "200 observations, but 150 actions"),
        ([Y, Y], [A], (), "2 episodes of observations"),
        ([], [], (), "0 episodes"),
        (Y[:30], A[:30], (), "too short"),
        (Y * np.nan, A, (), "too many gaps"),
        ([[0, 0], [0]], A, (), "rows of one length"),
        (pd.DataFrame(Y, 0.1 * np.arange(200)), A, (), "0.1 s apart"),
        (pd.DataFrame(Y, np.arange(200) % 100), A, (), "does not rise at row 100"),
        (Y, A, "mass", "no parameter 'mass'. It has inertia, stiffness, friction"),
    ],
)
def test_bad_input_is_named(observations, actions, parameters, message):
    with pytest.raises(ValueError, match=message):
        identify(spring()[0], observations, actions, parameters)


def test_a_log_of_a_machine_at_rest_determines_nothing():
    found = identify(spring()[0], Y, A, ["inertia"])
    assert found.undetermined == ("inertia",) and not found.helps
    assert found.parameters == pytest.approx(found.nominal)


def logs_of(env, noise):
    random, episodes = np.random.default_rng(0), []
    for seed in range(3):
        actions = random.uniform(-1, 1, 40).repeat(4)[:, None].astype(np.float32)
        seen = np.array([env.reset(seed=seed)[0], *(env.step(action)[0] for action in actions)])
        episodes.append((seen + noise * random.normal(size=seen.shape), actions))
    return tuple(map(list, zip(*episodes, strict=True)))


def test_pendulum_whose_angle_wraps():
    real = gym.make("Pendulum-v1")
    real.unwrapped.m, real.unwrapped.l = 1.3, 0.7
    found = identify(gym.make("Pendulum-v1"), *logs_of(real, 0.01), ["m", "l"])
    assert found.parameters == pytest.approx({"m": 1.3, "l": 0.7}, rel=0.03)


class Oven(gym.Env):
    """Only the air's temperature is observed, and the element's is not."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, power=2.0, leak=0.1):
        self.power, self.leak = power, leak

    def reset(self, *, seed=None, options=None):
        self.air = self.element = 0.0
        return np.array([self.air]), {}

    def step(self, action):
        self.air += 0.3 * self.element - self.leak * self.air
        self.element += 0.2 * (self.power * float(action[0]) - self.element)
        return np.array([self.air]), -((self.air - 1) ** 2), False, False, {}


def test_the_constants_of_a_traced_environment_with_a_hidden_state():
    found = identify(find_task(Oven()), *logs_of(Oven(2.6, 0.07), 0.01), ["power", "leak"])
    assert found.parameters == pytest.approx({"power": 2.6, "leak": 0.07}, rel=0.03)
    assert found.states == ("air",) and (found.delay, found.lag) == (0, 0)
    env = NewtonRefine(Oven(), linear([[-0.1]]), found.task, adapt=False)
    env.reset(seed=0)
    applied = env.step([0.0])[4]["refine"]["applied"]
    assert env.plan.states[1].max() == pytest.approx(0.2 * 2.6 * applied[0], rel=0.03)


def test_tasks_whose_state_no_log_shows_are_refused():
    with pytest.warns(UserWarning, match="private copy"):
        copy = copy_task(Oven())
    with pytest.raises(ValueError, match="needs a task with equations"):
        identify(copy, A, A)
    with pytest.raises(ValueError, match="Log the states"):
        identify(spring()[0].replace(read_state=lambda env: env.x), Y, A)


def test_real_flights():
    folder = data(f"nanobench/{nanobench.FLIGHTS[0]}.csv").parent
    states, actions = nanobench.logs(folder)
    found = identify(nanobench.task(), states, actions, nanobench.FITTED)
    ratios = nanobench.by_group(found.errors["fitted"][-1]) / nanobench.coasting(states[-1])
    assert ratios[:2].max() <= 0.5 and "roll, pitch, yaw" in str(found)
