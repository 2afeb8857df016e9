"""What the two batched wrappers have in common."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, flatten, vector, whole_number
from gym_newton_refine.description import Description
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.estimate import Estimate
from gym_newton_refine.engines.native.structs import MAX_THREADS
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.tasks.probe import TRANSPARENT, refuse
from gym_newton_refine.wrappers.base import Refining

_STATUSES = np.array(STATUSES, dtype=object)


class BatchRefining(Refining):
    """Refines the actions of many copies of one environment, in one call."""

    @property
    def estimate(self) -> list[Estimate]:
        """The delay, lag, gains and disturbance that have been found, for each environment."""
        return [self._controller.estimate(index) for index in range(len(self._engine.slots))]

    def _set_up_batch(self, plants: Sequence[Any] | None) -> None:
        """`plants` are the environments themselves, where they live in this process."""
        if self._read_state is not None and plants is None:
            raise ValueError(
                "The task's read_state cannot reach environments in other processes. Use "
                "DummyVecEnv or SyncVectorEnv, or wrap each environment in NewtonRefine."
            )
        self._plants = plants or ()
        self._running = False

    def _refine(self, actions: Any) -> dict[str, Array]:
        """Return the fields of ``info["refine"]``, with a row for each environment."""
        start, slots, dtype = perf_counter(), self._engine.slots, self._box.dtype
        if not self._running:
            raise RuntimeError("Call reset() before step(): there is no observation yet.")
        if np.shape(actions) != slots["proposal"].shape:
            raise ValueError(
                f"The actions must have shape {slots['proposal'].shape}, a row for each "
                f"environment, not {np.shape(actions)}."
            )
        slots["proposal"] = actions
        self._engine.step()
        self._watch()
        self._controller.diagnosis.see(slots["status"].max())
        report = {
            "proposed": slots["proposal"].astype(dtype),
            "applied": slots["action"].astype(dtype),
            "status": _STATUSES[slots["status"].astype(int)],
            "iterations": slots["iterations"].astype(int),
            "step_size": slots["step_size"].copy(),
            "predicted_gain": slots["gain"].copy(),
            "model_error": slots["model_error"].copy(),
        }
        if self._exploration:
            report["refined"], report["applied"] = (
                report["applied"],
                self._perturb(report["applied"]),
            )
        self._seconds = perf_counter() - start
        return report

    def _observe(self, observations: Any, restarted: Array) -> None:
        """Take the new observations, and start over in the environments that were reset."""
        slots = self._engine.slots
        slots["observation"] = flatten(observations, self._layout).reshape(len(slots), -1)
        for index in np.flatnonzero(restarted).tolist():
            self._engine.reset(index)
        if self._read_state is not None:
            for state, plant in zip(slots["state"], self._plants, strict=True):
                state[:] = vector(
                    "state from read_state", self._read_state(plant.unwrapped), state.size
                )
        self._running = True

    def _penalized(self, rewards: Array, report: dict[str, Array]) -> Array:
        if not self._correction_penalty:
            return rewards
        penalty = self._penalty(report["proposed"], report.get("refined", report["applied"]))
        return np.asarray(rewards - penalty * (self._engine.slots["idle"] == 0), rewards.dtype)


def batch_controller(
    task: Description, settings: dict[str, Any], vec_normalize: Any, count: int, threads: int | None
) -> Controller:
    if threads is None:  # starting a thread costs about as much as one environment's step
        usable: Callable[[int], Any] | None = getattr(os, "sched_getaffinity", None)
        cores = len(usable(0)) if usable else os.cpu_count() or 1
        threads = min(cores, max(count // 8, 1), MAX_THREADS)
    threads = whole_number("threads", threads, 1, MAX_THREADS)
    return Controller(task, settings, vec_normalize, count, threads, adapt=True)


def wrappers_of(descriptions: Iterable[str]) -> list[str]:
    """The wrappers' names, outermost first, from `str` of each environment in a batch."""
    # From "<Monitor<PendulumEnv<Pendulum-v1>>>" or "<Monitor<PendulumEnv instance>>".
    chains = {tuple(re.findall(r"<(\w+)(?=<| instance)", text)) for text in descriptions}
    if len(chains) > 1:
        raise ValueError(
            f"A batch must hold copies of one environment, but this one mixes {sorted(chains)}. "
            "Wrap each environment in its own NewtonRefine."
        )
    return list(chains.pop()[:-1])


def refuse_remote_wrappers(names: Iterable[str], ignored: set[str]) -> None:
    for name in names:
        if name not in TRANSPARENT | ignored:
            refuse(
                name, "it lives in another process, where it cannot be examined (DummyVecEnv's can)"
            )
