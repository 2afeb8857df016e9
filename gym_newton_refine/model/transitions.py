"""Record an environment's steps, and compare them with a task."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of, random_action
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import moments_of
from gym_newton_refine.stack.transforms import Transform, as_they_stand
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task_data import reference_rows

TYPICAL = 0.9  # the quantile of the steps that a figure is


class Measurement(NamedTuple):
    seen: Array  # by the agent
    observation: Array
    state: Array
    reference: Array
    parameters: Array


class Transition(NamedTuple):
    clock: int  # the steps since the episode began
    before: Measurement
    control: Array
    after: Measurement


def record(
    env: gym.Env[Any, Any], task: Equations, policy: Policy | None, steps: int, seed: int
) -> list[Transition]:
    """Take the policy's actions, or else random ones."""
    random, layout = np.random.default_rng(seed), layout_of(env.observation_space)
    space: Any = env.action_space

    readout = task.readout_in(env.unwrapped)

    def measure(observation: Any, clock: int = 0) -> Measurement:
        seen = flatten(observation, layout).ravel().astype(float)
        y = bare_observation(env, task.transforms, seen)
        x, p = np.zeros(task.nx), task.parameters.copy()
        r = reference_rows(task.reference, task.periodic, clock)
        if readout is not None:
            reading = readout.read(env.unwrapped)
            x[: reading.state.size] = reading.state[: task.nx]
            readout.update(p, reading.parameters, readout.nominal)
            r = r if reading.reference is None else reading.reference[0]
        p = call(task.shown_parameters, y, p)
        x = (
            np.ravel(task.read_state(env.unwrapped))
            if task.read_state
            else call(task.state, y, x, r, p)
        )
        return Measurement(seen, y, np.array(x), r, p)

    transitions: list[Transition] = []
    now, clock, memory = measure(env.reset(seed=seed)[0]), 0, None
    for _ in range(steps):
        if policy is None:
            action = random_action(space, random)
        else:
            (action,), memory = policy.act(now.seen[None], memory, np.zeros(1, bool))
        u = call(task.control, action.astype(float)).clip(*task.control_bounds)
        applied = call(task.action, u).astype(space.dtype).reshape(space.shape)
        observation, _, ended, truncated, _ = env.step(applied)
        transitions.append(Transition(clock, now, u, measure(observation, clock + 1)))
        now, clock = transitions[-1].after, clock + 1
        if ended or truncated:
            now, clock, memory = measure(env.reset()[0]), 0, None
    return transitions


def bare_observation(env: Any, transforms: tuple[Transform, ...], seen: Array) -> Array:
    """The task's observation, from what the environment's wrappers have just made of it."""
    for transform in as_they_stand(transforms, lambda t: moments_of(env, t.depth))[::-1]:
        seen = transform.undo(seen[None])[0]
    return seen


def errors(task: Equations, transitions: list[Transition], shift: int = 0) -> tuple[Array, Array]:
    """The typical error of the next state, and of its observation, with the reference shifted."""
    of_state, of_observation = [], []
    for clock, before, u, after in transitions:
        rows = clock + shift + np.arange(2)
        rows = rows % len(task.reference) if task.periodic else rows.clip(0)
        now, then = reference_rows(task.reference, task.periodic, rows)
        now, then = (now, then) if shift else (before.reference, after.reference)
        predicted = call(task.dynamics, before.state, u, now, before.parameters)
        if task.read_state is None:  # as it would be measured
            data = predicted, then, before.parameters
            predicted = call(task.state, task.observation(*data), *data)
        of_state.append(predicted - after.state)
        seen = call(task.observation, after.state, then, after.parameters)
        of_observation.append(seen - after.observation)
    return typical(of_state), typical(of_observation)


def typical(values: list[Array]) -> Array:
    """The size that each entry rarely exceeds."""
    return np.asarray(np.quantile(np.abs(values), TYPICAL, axis=0))
