"""What the engines written in Python share: the measurement, the fallback and the report."""

import abc
import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import COLD, PHASES, Engine
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.problem import call
from gym_newton_refine.task import reference_rows


@dataclass
class Outcome:
    """The result of optimizing from one state. Trajectories have a row (x, u) for each stage."""

    status: Status
    rollout: Array
    plan: Array
    iterations: int = 0
    step_size: float = 0.0
    gain: float = 0.0
    value: Array | None = None  # the cost-to-go's Hessian, with its gradient as one more row

    @property
    def planned(self) -> bool:
        return not self.status.fallback


class InterpretedEngine(Engine):
    """The twin of step.c's `measure`, `finish`, `nr_prepare` and `nr_feedback`."""

    def __init__(self, model: Model, count: int) -> None:
        super().__init__(model, count)
        self._last: list[Outcome | None] = [None] * count

    @abc.abstractmethod
    def _optimize(self, index: int, proposal: Array | None) -> Outcome:
        """Roll out from the slot's state and improve on that. `proposal` is a control."""

    @abc.abstractmethod
    def _prepare(self) -> Outcome:
        """Do all that can be done from slot 0's predicted state."""

    @abc.abstractmethod
    def _correct(self, prepared: Outcome) -> Outcome:
        """Return the prepared outcome, with a first control for slot 0's measured state."""

    def step(self) -> None:
        self.seconds[:] = 0
        for index in np.flatnonzero(self.slots["idle"] == 0).tolist():
            slot = self.slots[index]
            proposal = self._proposal(slot)
            outcome = None
            with np.errstate(all="ignore"):
                if self._measure(slot):
                    outcome = self._optimize(index, proposal)
            self._finish(index, outcome, proposal)

    def prepare(self) -> None:
        self.seconds[:] = 0
        slot = self.slots[0]
        previous = reference_rows(self.reference, self.model.task._periodic, int(slot["clock"]) - 1)
        w = np.r_[slot["state"], slot["control"]]
        slot["state"] = self._as_measured(
            0, call(self.model.dynamics, w, previous, slot["parameters"])
        )
        slot["observation"] = self._seen(0, slot["state"])
        with np.errstate(all="ignore"):
            self._prepared = self._prepare()

    def feedback(self) -> None:
        outcome: Outcome | None = self._prepared
        with np.errstate(all="ignore"):
            if not self._measure(self.slots[0]):
                outcome = None
            elif self._prepared.planned:
                outcome = self._correct(self._prepared)
        self._finish(0, outcome, None)

    def plan(self) -> Array:
        last, nx = self._last[0], self.model.nx
        assert last is not None
        value = np.full((nx + 1, nx), np.nan) if last.value is None else last.value
        return np.concatenate([last.rollout.ravel(), last.plan.ravel(), value.ravel()])

    def merit(self, w: Array) -> float:
        """The cost, plus the weighted violation."""
        model = self.model
        costs = model.values.map(len(w))(w.T, self._r.T, self._p)[0].full()
        cost = costs[0, :-1].sum() + float(model.terminal_value(w[-1], self._r[-1], self._p))
        distance = w[0, model.nx :] - self._anchor
        objective = model.cost_weight * cost + distance @ model.proximity @ distance / 2
        return float(objective + model.violation_weight * self.violation(w))

    def violation(self, w: Array) -> float:
        """The summed excess, in row scales."""
        model = self.model
        g = model.values.map(len(w))(w.T, self._r.T, self._p)[1].full().T
        return float((np.where(model.active, np.maximum(g, 0), 0) / model.row_scale).sum())

    def _select(self, index: int) -> None:
        """Take up one slot: its state, its parameters and the reference along the horizon."""
        slot = self.slots[index]
        self._x, self._p, self._r = (
            slot["state"].copy(),
            slot["parameters"],
            self._references(index),
        )
        self._anchor = self.model.rest  # what the proximity term pulls the first control towards

    def _references(self, index: int) -> Array:
        stages = int(self.slots[index]["clock"]) + np.arange(self.model.horizon + 1)
        return reference_rows(self.reference, self.model.task._periodic, stages)

    def _seen(self, index: int, x: Array) -> Array:
        """The observation of a state at the current step."""
        task, slot = self.model.task, self.slots[index]
        return call(task._observation, x, self._references(index)[0], slot["parameters"])

    def _as_measured(self, index: int, x: Array) -> Array:
        """A predicted state as it would be measured. The two differ where an angle wraps round."""
        given = self.slots[index]["state_given"]
        return x if given else call(self.model.task._state, self._seen(index, x))

    @contextlib.contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[PHASES.index(phase)] += time.perf_counter() - start

    def _proposal(self, slot: Any) -> Array | None:
        if not (slot["proposed"] and np.isfinite(slot["proposal"]).all()):
            return None
        control = call(self.model.task._control, slot["proposal"])
        return None if np.isnan(control).any() else control.clip(self.model.low, self.model.high)

    def _measure(self, slot: Any) -> bool:
        task, observation = self.model.task, slot["observation"]
        if not np.isfinite(observation).all():
            return False
        if not slot["state_given"]:
            slot["state"] = call(task._state, observation)
        slot["parameters"] = call(task._shown_parameters, observation, slot["parameters"])
        return bool(np.isfinite(slot["state"]).all())

    def _finish(self, index: int, outcome: Outcome | None, proposal: Array | None) -> None:
        model, slot = self.model, self.slots[index]
        control = slot["fallback"].copy() if proposal is None else proposal
        if outcome is None:
            slot["report"] = CODES[Status.BAD_OBSERVATION], 0, 0, 0
        else:
            status = outcome.status
            if outcome.planned:
                control = outcome.plan[0, model.nx :]
                slot["fallback"] = outcome.plan[1, model.nx :]
                if slot["proposed"] and proposal is None:
                    status = Status.BAD_ACTION
            elif proposal is None and np.isfinite(outcome.rollout[0]).all():
                control = outcome.rollout[0, model.nx :]
            slot["report"] = CODES[status], outcome.iterations, outcome.step_size, outcome.gain
        self._last[index] = outcome
        slot["planned"] = outcome is not None and outcome.planned
        slot["duals"] = slot["duals"] if slot["planned"] else COLD
        slot["control"], slot["action"] = control, call(model.task._action, control)
        slot["clock"] += 1
