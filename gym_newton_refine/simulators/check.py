"""Compare a simulator's private copy with the environment, for `check_task`."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of, random_action
from gym_newton_refine.engines.controller import Errors
from gym_newton_refine.model.transitions import bare_observation, typical
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulators.mujoco.own_code import OwnCodeDynamics
from gym_newton_refine.simulators.mujoco.task import SimulatorDescription


def simulator_errors(
    env: gym.Env[Any, Any], task: SimulatorDescription, policy: Policy | None, steps: int, seed: int
) -> Errors:
    """`Controller.prediction_errors`."""
    random, layout = np.random.default_rng(seed), layout_of(env.observation_space)
    nx = task.blueprint.nx
    dynamics, space = OwnCodeDynamics(task), env.action_space
    rows: list[tuple[Array, ...]] = []
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        seen = flatten(observation, layout).reshape(1, -1)
        action = random_action(space, random) if policy is None else policy.act(seen)[0][0]
        dynamics.load(task.read_state(env.unwrapped), 0)
        before = dynamics.state[:nx]
        applied = np.clip(action, *task.action_bounds).astype(space.dtype)
        found = dynamics.predict(applied)
        predicted = found[0] if len(found) else np.zeros((), dynamics.transition)
        applied = applied.reshape(space.shape or ())
        observation, _, terminated, truncated, _ = env.step(applied)
        data: Any = env.unwrapped.data  # type: ignore[attr-defined]
        after = np.concatenate([data.qpos, data.qvel, data.act])
        y = bare_observation(env, task.transforms, flatten(observation, layout).ravel())
        error, mismatch = predicted["next"][:nx] - after, predicted["observation"] - y
        rows.append((error, after - before, mismatch, y))
        if terminated or truncated:
            observation, _ = env.reset()
    error, change, mismatch, size = (typical(list(column)) for column in zip(*rows, strict=True))
    return error, change, mismatch / (size + 1e-6), 0, ()
