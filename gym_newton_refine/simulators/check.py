"""Compare a simulator's private copy with the environment, for `check_task`."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of, random_action
from gym_newton_refine.engines.controller import Errors
from gym_newton_refine.model.transitions import bare_observation, typical
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulators.own_code import OwnCodeDynamics
from gym_newton_refine.simulators.task import SimulatorDescription


def simulator_errors(
    env: gym.Env[Any, Any], task: SimulatorDescription, policy: Policy | None, steps: int, seed: int
) -> Errors:
    """`Controller.prediction_errors`."""
    random, layout = np.random.default_rng(seed), layout_of(env.observation_space)
    nx = task.blueprint.nx
    dynamics, space = OwnCodeDynamics(task), env.action_space
    rows: list[tuple[Array, ...]] = []

    def load(observation: Any, key: int) -> tuple[Array, Array, Array]:
        """What the agent sees, the task's observation and the state."""
        seen = flatten(observation, layout).ravel()
        y = bare_observation(env, task.transforms, seen)
        if not dynamics.load(env.unwrapped, 0, key, y):
            raise ValueError(
                f"At step {key}, the environment has come to hold something that cannot be "
                "copied. Keep that outside it, or write the equations."
            ) from dynamics.error
        return seen, y, dynamics.state[:nx]

    seen, _, before = load(env.reset(seed=seed)[0], 0)
    for key in range(1, steps + 1):
        action = random_action(space, random) if policy is None else policy.act(seen[None])[0][0]
        applied = np.clip(action, *task.action_bounds).astype(space.dtype)
        found = dynamics.repeating(functools.partial(dynamics.predict, applied))
        predicted = (
            found[0] if found is not None and len(found) else np.zeros((), dynamics.transition)
        )
        observation, _, terminated, truncated, _ = env.step(applied.reshape(space.shape or ()))
        seen, y, after = load(observation, key)
        rows.append(
            (predicted["next"][:nx] - after, after - before, predicted["observation"] - y, y)
        )
        seen, _, before = load(env.reset()[0], key) if terminated or truncated else (seen, y, after)
    error, change, mismatch, size = (typical(list(column)) for column in zip(*rows, strict=True))
    return error, change, mismatch / (size + 1e-6), 0, ()
