"""What the two batched wrappers have in common."""

import functools
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, flatten
from gym_newton_refine.choose import controller_type
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.model.description import Description, describe
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.statistics import moments_of
from gym_newton_refine.problem import Problem
from gym_newton_refine.reading.readout import Reading, Readout
from gym_newton_refine.stack.layers import layers_of, wrapper_names
from gym_newton_refine.stack.transforms import Moments, Normalization
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.fit import fit_single, fit_spaces, fit_wrappers
from gym_newton_refine.wrappers.base import Refining, Result
from gym_newton_refine.wrappers.checks import differences, lacking
from gym_newton_refine.wrappers.copies import check_copies
from gym_newton_refine.wrappers.members import Members

_STATUSES = np.array(STATUSES, dtype=object)


class BatchRefining(Refining):
    """Refines the actions of many copies of one environment, in one call."""

    @property
    def estimate(self) -> list[Estimate]:
        """The delay, lag, gains and disturbance that have been found, for each environment."""
        return [self._controller.estimate(index) for index in range(len(self._engine.slots))]

    def _set_up_batch(
        self,
        env: Any,
        policy: Any,
        task: Task | Problem | None,
        settings: dict[str, Any],
        vec_normalize: Any,
        correction_penalty: float,
        ignore_wrappers: Iterable[type | str],
        threads: int | None,
    ) -> None:
        self._batch, self._recipe = env, (settings, wrapper_names(ignore_wrappers), threads)
        self._build_noting(task, policy, vec_normalize, correction_penalty)

    def _build(self, task: Any, policy: Any, vec_normalize: Any, penalty: float) -> None:
        env, (settings, ignored, threads) = self._batch, self._recipe
        self._members = Members(env)

        def controller_for(task: Any) -> Controller:
            fitted = _fit(env, self._members, task, ignored)
            travels = fitted.state_travels and self._members.reachable
            if fitted.read_state is not None and self._members.local is None and not travels:
                raise ValueError(
                    "The task's read_state cannot reach environments in other processes. Use "
                    "DummyVecEnv or SyncVectorEnv, or wrap each environment in NewtonRefine."
                )
            kind, count = controller_type(fitted), env.num_envs
            return kind(fitted, settings, vec_normalize, count, threads, monitored=True)

        self._set_up(controller_for, task, env, policy, penalty)
        if (readout := self._readout) is not None:
            self._read_all = self._members.repeated(
                functools.partial(_reading_of, readout, self._controller.reach)
            )
            # Another process is only asked at each step if that may bring something new.
            self._reads_each_step = self._members.local is not None or bool(
                readout.unseen or readout.columns
            )

    def _visit_first(self, function: Callable[[Any], Result]) -> Result:
        return (
            self._members.visit(function, [0])[0]
            if self._members.reachable
            else function(self._batch)
        )

    def _moments(self, wrapper: Normalization) -> Moments:
        if wrapper.shared:
            return moments_of(self._batch, wrapper.depth)
        return Moments.stacked(self._members.visit(lambda env: moments_of(env, wrapper.depth)))

    def _differences(self, context: Context) -> list[str]:
        found = lacking(context.batch_wrappers, self._batch)
        if self._members.reachable:
            found += self._members.visit(functools.partial(differences, context), [0])[0]
        return found

    def _refine(self, actions: Any) -> dict[str, Array]:
        """Return the fields of ``info["refine"]``, with a row for each environment."""
        start, slots, dtype = perf_counter(), self._engine.slots, self._box.dtype
        if not self._running:
            raise RuntimeError("Call reset() before step(): there is no observation yet.")
        shape = (len(slots), *self._box.shape)
        if np.shape(actions) != shape:
            raise ValueError(
                f"The actions must have shape {shape}, a row for each environment, not "
                f"{np.shape(actions)}."
            )
        slots["proposal"] = np.reshape(actions, (len(slots), -1))
        if self._readout is not None and (self._reads_each_step or not slots["clock"].all()):
            for index, reading in enumerate(self._read_all()):
                self._controller.follow(index, reading)
        if self._training.exploration is None:
            self._engine.step()
        else:
            self._training.explore()
        self._watch()
        self._controller.review(slots["status"].max())
        report = {
            "proposed": slots["proposal"].astype(dtype).reshape(shape),
            "applied": slots["action"].astype(dtype).reshape(shape),
            "status": _STATUSES[slots["status"].astype(int)],
            "iterations": slots["iterations"].astype(int),
            "step_size": slots["step_size"].copy(),
            "predicted_gain": slots["predicted_decrease"].copy(),
            "model_error": slots["model_error"].copy(),
        }
        if self._training.exploration is not None:
            report["refined"] = self._training.refined()
        self._seconds = perf_counter() - start
        return report

    def _observe(self, observations: Any, restarted: Array) -> None:
        """Take the new observations, and start over in the environments that were reset."""
        slots = self._engine.slots
        rows = flatten(observations, self._layout).reshape(len(slots), -1)
        self._tracker.observe(rows, restarted)
        for index in np.flatnonzero(restarted).tolist():
            self._engine.reset(index)
        self._measure()
        self._running = True

    def _measure(self) -> None:
        if self._read_state is not None:
            states = self._members.visit(functools.partial(_state_of, self._read_state))
            for index, state in enumerate(states):
                self._controller.measure(index, state, "state from read_state")

    def _penalized(self, rewards: Array, report: dict[str, Array]) -> Array:
        if not self._training.penalty:
            return rewards
        refined = report.get("refined", report["applied"])
        penalty = self._training.penalty_of(report["proposed"], refined)
        return np.asarray(rewards - penalty * (self._engine.slots["idle"] == 0), rewards.dtype)


def _reading_of(readout: Readout, rows: int, env: Any) -> Reading:
    return readout.read(env.unwrapped, rows)


def _state_of(read_state: Callable[[Any], Any], env: Any) -> Any:
    return read_state(env.unwrapped)


def _fit(env: Any, members: Members, task: Task | Problem | None, ignored: set[str]) -> Description:
    """The first environment's task, through its own wrappers and then the batch's."""
    if members.reachable:
        fitted = members.visit(functools.partial(fit_single, task=task, ignored=ignored), [0])[0]
        is_shared = not fitted.readout and (task is None or not fitted.parameters.size)
        check_copies(members, compare_models=is_shared)
    else:
        fitted = describe(_task_of(layers_of(env)[-1]) if task is None else task)
    return fit_spaces(fit_wrappers(fitted, env, ignored), env)


def _task_of(batch: Any) -> Task | Problem:
    """The task of a batch that has no environments of its own to ask."""
    if not hasattr(batch, "refine_task"):
        raise ValueError(f"No task can be read from {type(batch).__name__}. Pass task=.")
    return batch.refine_task()  # type: ignore[no-any-return]
