"""`VecNewtonRefine`, for Stable-Baselines3's `VecEnv`."""

import inspect
from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task
from gym_newton_refine.wrappers.batch import BatchRefining


class VecNewtonRefine(BatchRefining, vec_env.VecEnvWrapper):
    """`NewtonRefine` for a `VecEnv`: one call refines every environment's action.

    The environments must be copies of one, as the task is read from the first. Each has its own
    warm start and clock.

    Args:
        venv: The environments.
        threads: How many threads share the batch. By default, the cores that it can keep busy.

    The other arguments are `NewtonRefine`'s.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from stable_baselines3.common.env_util import make_vec_env
        >>> venv = make_vec_env("Pendulum-v1", n_envs=4, seed=0)
        >>> model = PPO("MlpPolicy", venv, seed=0)
        >>> venv = VecNewtonRefine(venv, model)
        >>> actions, _ = model.predict(venv.reset(), deterministic=True)
        >>> obs, rewards, dones, infos = venv.step(actions)
        >>> infos[3]["refine"]["applied"].shape
        (1,)
    """

    def __init__(
        self,
        venv: vec_env.VecEnv,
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
        if not isinstance(venv, vec_env.VecEnv):
            raise TypeError(
                f"VecNewtonRefine needs an SB3 VecEnv, not {type(venv).__name__}. Use NewtonRefine."
            )
        vec_env.VecEnvWrapper.__init__(self, venv)
        settings = {"horizon": horizon, "engine": engine, **settings}
        options = vec_normalize, correction_penalty, ignore_wrappers, threads
        self._set_up_batch(venv, policy, task, settings, *options)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["attributes"]["class_attributes"]  # SB3's, which cannot be pickled
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.class_attributes = dict(inspect.getmembers(type(self)))
        super().__setstate__(state)

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._observe(observations, np.ones(self.num_envs, bool))
        return observations

    def step_async(self, actions: Array) -> None:
        self._report = self._refine(actions)
        self.venv.step_async(self._report["applied"].copy())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        start = perf_counter()
        self._observe(observations, dones)
        report = self._report
        columns = [list(c) if c.ndim > 1 else c.tolist() for c in report.values()]
        infos = [dict(info) for info in infos]  # a natively batched simulator may repeat one
        for info, proposed, applied, status, iterations, step_size, decrease, error in zip(
            infos, *columns[:7], strict=True
        ):
            info["refine"] = {
                "proposed": proposed,
                "applied": applied,
                "status": status,
                "iterations": iterations,
                "step_size": step_size,
                "predicted_gain": decrease,
                "model_error": error,
            }
        for info, refined in zip(infos, report.get("refined", ()), strict=False):
            info["refine"]["refined"] = refined
        self._seconds += perf_counter() - start
        return observations, self._penalized(rewards, report), dones, infos

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        """Hindsight replay asks for its rewards here, and they carry the penalty too."""
        results = self.venv.env_method(method_name, *arguments, **keywords)
        if method_name != "compute_reward" or len(arguments) != 3:
            return results
        return [self._training.relabelled(rewards, arguments[2]) for rewards in results]
