"""`VecNewtonRefine`, for Stable-Baselines3's `VecEnv`."""

from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from gym_newton_refine._arrays import Array
from gym_newton_refine.description import Description
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import find_task
from gym_newton_refine.tasks.fit import fit_spaces, fit_task, wrapper_names
from gym_newton_refine.tasks.probe import refuse
from gym_newton_refine.wrappers.batch import (
    BatchRefining,
    batch_controller,
    refuse_remote_wrappers,
    wrappers_of,
)

_TRANSPARENT = {"VecMonitor", "VecCheckNan", "VecVideoRecorder"}


class VecNewtonRefine(BatchRefining, vec_env.VecEnvWrapper):
    """`NewtonRefine` for a `VecEnv`: one call refines every environment's action.

    The environments must be copies of one, as the task is read from the first. Each has its own
    warm start and clock. Put `VecNormalize` outside this wrapper.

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
        plants = getattr(venv.unwrapped, "envs", None)
        fitted = _fit(venv, plants, task, wrapper_names(ignore_wrappers))
        settings = {"horizon": horizon, "engine": engine, **settings}
        controller = batch_controller(fitted, settings, vec_normalize, venv.num_envs, threads)
        self._set_up(
            controller, venv.observation_space, venv.action_space, policy, correction_penalty
        )
        self._set_up_batch(plants)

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
        for info, proposed, applied, status, iterations, step_size, gain, error in zip(
            infos, *columns[:7], strict=True
        ):
            info["refine"] = {
                "proposed": proposed,
                "applied": applied,
                "status": status,
                "iterations": iterations,
                "step_size": step_size,
                "predicted_gain": gain,
                "model_error": error,
            }
        for info, refined in zip(infos, report.get("refined", ()), strict=False):
            info["refine"]["refined"] = refined
        self._seconds += perf_counter() - start
        return observations, self._penalized(rewards, report), dones, infos


def _fit(
    venv: vec_env.VecEnv, plants: Any, task: Task | Problem | None, ignored: set[str]
) -> Description:
    inner = venv
    while isinstance(inner, vec_env.VecEnvWrapper):
        name = type(inner).__name__
        rewards_only = isinstance(inner, vec_env.VecNormalize) and not inner.norm_obs
        if name not in _TRANSPARENT | ignored and not rewards_only:
            refuse(name, "it may change the observations or actions of the whole batch")
        inner = inner.venv

    names = wrappers_of(inner.env_method("__str__"))
    if plants is not None and plants[0].observation_space == venv.observation_space:
        return fit_task(plants[0], task, ignored)
    refuse_remote_wrappers(names, ignored)
    if task is None and inner.has_attr("refine_task"):
        task = inner.env_method("refine_task", indices=0)[0]
    elif task is None:
        task = find_task(inner.get_attr("unwrapped", indices=0)[0])
    return fit_spaces(task, venv.observation_space, venv.action_space)
