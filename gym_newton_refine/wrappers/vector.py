"""`NewtonRefine`, for `gymnasium.vector`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task
from gym_newton_refine.wrappers.batch import BatchRefining

__all__ = ["NewtonRefine"]


class NewtonRefine(BatchRefining, VectorWrapper):
    """`gym_newton_refine.NewtonRefine` for a vector environment, in any autoreset mode.

    The environments must be copies of one, as the task is read from the first. Each field of
    ``info["refine"]`` has a row for each environment. ``info["_refine"]`` marks the rows that
    hold a step: one that is only resetting has none.

    Args:
        env: The environments.
        threads: How many threads share the batch. By default, the cores that it can keep busy.

    The other arguments are those of the single wrapper.

    Example:
        >>> import gymnasium as gym
        >>> envs = NewtonRefine(gym.make_vec("Pendulum-v1", 4), start="previous")
        >>> obs, info = envs.reset(seed=0)
        >>> obs, rewards, terminated, truncated, info = envs.step(np.zeros((4, 1)))
        >>> info["refine"]["applied"].shape
        (4, 1)
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        policy: Any = None,
        task: Task | Problem | None = None,
        *,
        horizon: int | None = None,
        engine: str = "native",
        vec_normalize: Any = None,
        correction_penalty: float = 0.0,
        ignore_wrappers: Iterable[type | str] = (),
        threads: int | None = None,
        **settings: Any,
    ) -> None:
        VectorWrapper.__init__(self, env)
        settings = {"horizon": horizon, "engine": engine, **settings}
        options = vec_normalize, correction_penalty, ignore_wrappers, threads
        self._set_up_batch(env, policy, task, settings, *options)
        # Copies of an environment class share its metadata, so the attribute is the safer source.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        restarted = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), dtype=bool)
        observations, info = self.env.reset(seed=seed, options=options)
        self._engine.slots["idle"][restarted] = 0
        self._observe(observations, restarted)
        return observations, info

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        idle = self._engine.slots["idle"]
        resetting = idle != 0
        report = self._refine(actions)
        observations, rewards, terminated, truncated, info = self.env.step(report["applied"].copy())
        rewards, ended = self._penalized(rewards, report), terminated | truncated
        self._observe(observations, ended if self._mode is AutoresetMode.SAME_STEP else resetting)
        if self._mode is AutoresetMode.NEXT_STEP:
            idle[:] = ended
        masks = {f"_{key}": ~resetting for key in report}
        info = {**info, "refine": report | masks, "_refine": ~resetting}
        return observations, rewards, terminated, truncated, info
