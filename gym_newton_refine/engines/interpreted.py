"""What the engines written in Python share: the measurement, the fallback and the report."""

import abc
import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import Duals, Phase
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.scales import grown
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.symbolic import call
from gym_newton_refine.task_data import reference_rows


class InterpretedEngine(Engine):
    """The same life cycle as in life_cycle.h and feedback.h."""

    def __init__(self, model: Model, count: int) -> None:
        super().__init__(model, count)
        self._warm_starts: list[list[Any]] = [[None, None] for _ in range(count)]

    @abc.abstractmethod
    def _optimize(self, step: Step, proposal: Array | None) -> Outcome:
        """Roll out from the step's state and improve on that. `proposal` is a control."""

    @abc.abstractmethod
    def _anticipate(self, step: Step) -> Outcome:
        """Do all that can be done from a predicted state."""

    @abc.abstractmethod
    def _correct(self, step: Step, prepared: Outcome) -> Outcome | None:
        """Adjust a prepared outcome to the measured state. `None` if that is too far off."""

    def plan(self) -> Array:
        last, nx = self._outcome(0, self.slots[0]), self.model.nx
        assert last is not None
        value = np.full((nx + 1, nx), np.nan) if last.value is None else last.value
        return np.concatenate([last.rollout.ravel(), last.plan.ravel(), value.ravel()])

    @np.errstate(all="ignore")
    def _step(self) -> None:
        self.seconds[:] = 0
        for index in np.flatnonzero(self.slots["idle"] == 0).tolist():
            self._whole_step(self._open(index, self.slots[index]))

    @np.errstate(all="ignore")
    def _look(self) -> None:
        seconds = self.seconds.copy()
        self._whole_step(self._open(0, self.draft[0]))
        self.seconds[:] = seconds

    @np.errstate(all="ignore")
    def _prepare(self) -> None:
        self.seconds[:] = 0
        step, task = self._open(0, self.draft[0]), self.model.task
        assert step.last is not None
        before = reference_rows(self.reference, task.periodic, int(step.slot["clock"]) - 1)
        x = self.model.dynamics.step(step.last.plan[0], before, step.p)
        # The state as it would be measured, which differs where an angle wraps round.
        step.x[:] = x if step.slot["state_given"] else call(task.state, step.observe(0, x))
        step.slot["observation"] = step.observe(0, step.x)
        self._prepared_step = step, self._anticipate(step)

    @np.errstate(all="ignore")
    def _feedback(self) -> None:
        (step, prepared), slot, corrected = self._prepared_step, self.slots[0], None
        if prepared.planned and self._measure(slot) and (slot["parameters"] == step.p).all():
            step.x[:], step.slot["state_given"] = slot["state"], slot["state_given"]
            corrected = self._correct(step, prepared)
        if corrected is None:
            self._step()
        else:
            self._finish(step, corrected, None)
            self.slots[0] = step.slot

    def _outcome(self, index: int, slot: Any) -> Outcome | None:
        """The warm start that a slot names."""
        return self._warm_starts[index][int(slot["warm_start"])] if slot["planned"] else None

    def _open(self, index: int, slot: Any) -> Step:
        return Step(self.model, index, slot, self.reference, self._outcome(index, slot))

    @contextlib.contextmanager
    def _timing(self, phase: Phase) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - start

    def _whole_step(self, step: Step) -> None:
        proposal = self._proposal(step.slot)
        outcome = self._optimize(step, proposal) if self._measure(step.slot) else None
        self._finish(step, outcome, proposal)

    def _proposal(self, slot: Any) -> Array | None:
        if not (slot["proposed"] and np.isfinite(slot["proposal"]).all()):
            return None
        control = call(self.model.task.control, slot["proposal"])
        return None if np.isnan(control).any() else control.clip(self.model.low, self.model.high)

    def _measure(self, slot: Any) -> bool:
        task, observation = self.model.task, slot["observation"]
        if not np.isfinite(observation).all():
            return False
        if not slot["state_given"]:
            slot["state"] = call(task.state, observation)
        slot["parameters"] = call(task.shown_parameters, observation, slot["parameters"])
        return bool(np.isfinite(slot["state"]).all())

    def _finish(self, step: Step, outcome: Outcome | None, proposal: Array | None) -> None:
        """Apply the plan; failing that, the agent's action, or else the last plan's next one."""
        nx, slot = self.model.nx, step.slot
        control = slot["fallback"].copy() if proposal is None else proposal
        status = Status.BAD_OBSERVATION if outcome is None else outcome.status
        slot["iterations"] = slot["step_size"] = slot["gain"] = slot["planned"] = 0
        slot["duals"] = Duals.NONE
        if outcome is not None and outcome.planned:
            control, slot["fallback"] = outcome.plan[:2, nx:]
            slot["iterations"], slot["step_size"] = outcome.iterations, outcome.step_size
            slot["gain"], slot["cost_spread"] = outcome.gain, outcome.merit.spread
            slot["expected_cost"] = outcome.merit.cost + outcome.merit.trend
            slot["cost_level"] = outcome.merit.level
            slot["cost_scale"] = grown(slot["cost_scale"], outcome.merit.spread)
            slot["planned"], slot["duals"] = True, outcome.duals
            if slot["proposed"] and proposal is None:
                status = Status.BAD_ACTION
        elif outcome is not None and proposal is None and np.isfinite(outcome.rollout[0]).all():
            control = outcome.rollout[0, nx:]
        slot["status"], slot["action"] = CODES[status], call(self.model.task.action, control)
        slot["clock"] += 1
        slot["warm_start"] = 1 - slot["warm_start"]
        self._warm_starts[step.index][int(slot["warm_start"])] = outcome
