"""A traced task against the environment that it came from."""

import idioms
import numpy as np
import pytest

from gym_newton_refine import find_task
from gym_newton_refine._arrays import flatten, layout_of


def read(task, env):
    reading = task._readout.read(env.unwrapped, 2)
    rows = np.zeros((2, 0)) if reading.reference is None else reading.reference
    return reading.state, rows, np.where(np.isnan(reading.parameters), task.parameters, reading.parameters)


def assert_predicts(task, env, tolerance=1e-5):
    """On the environment itself, with seeds and actions that the tracer has not used."""
    problem, random, layout = task.problem, np.random.default_rng(99), layout_of(env.observation_space)
    cost, done = problem.stage_cost, True
    for step in range(150):
        if done:
            observation, _ = env.reset(seed=500 + step)
        x, (r, next_r), p = read(task, env)
        p = task.shown_parameters(flatten(observation, layout), p)
        action = random.uniform(-1, 1, env.action_space.shape)
        observation, reward, terminated, truncated, _ = env.step(action)
        following, done = problem.dynamics(x, action, r, p), terminated or truncated
        seen = task.observation(following, next_r, p).full().ravel()
        assert seen == pytest.approx(flatten(observation, layout), tolerance, tolerance)
        assert -float(cost(x, action, r, p)) == pytest.approx(reward, tolerance, tolerance)
        assert problem.terminates(following, next_r, p).full().any() == terminated


@pytest.mark.parametrize("kind", idioms.IDIOMS)
def test_each_idiom_is_reproduced(kind):
    assert_predicts(find_task(kind()), kind(), 1e-4 if "ode" in kind.__name__.lower() or kind is idioms.SolveIvp else 1e-5)
