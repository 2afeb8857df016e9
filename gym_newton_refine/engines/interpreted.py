"""What the engines written in Python share: the measurement, the fallback and the report."""

import abc
import functools
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.cache import digest
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.scales import grown
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.engines.step import PREPARED_TRUST, Outcome, Step
from gym_newton_refine.estimator.history import Records
from gym_newton_refine.estimator.update import update_estimate
from gym_newton_refine.model import start
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import Duals
from gym_newton_refine.symbolic.functions import call


class InterpretedEngine(ModelEngine):
    """The same life cycle as in life_cycle.h and feedback.h."""

    def __init__(self, models: list[Model], count: int, monitored: bool) -> None:
        super().__init__(models, count, monitored)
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
        last, nx, nu = self._outcome(0, self.slots[0]), self.model.task.nx, self.model.nu
        assert last is not None
        value = np.full((nx + 1, nx), np.nan) if last.value is None else last.value
        stages = np.vstack([last.rollout, last.plan])
        return np.append(stages[:, np.r_[:nx, -nu:0]], value[np.r_[:nx, -1], :nx])

    def parts(self) -> dict[str, Any]:
        starts = [[last and last.as_warm_start() for last in two] for two in self._warm_starts]
        return super().parts() | {_code_key(): pickle.dumps(starts)}

    def _restore_warm_starts(self, parts: dict[str, Any]) -> bool:
        if is_known := _code_key() in parts:
            self._warm_starts = pickle.loads(parts[_code_key()])
        return is_known

    @np.errstate(all="ignore")
    def _step(self) -> None:
        self.seconds[:] = 0
        for index in np.flatnonzero(self.slots["idle"] == 0).tolist():
            self._measure(self.records(index))
            self._whole_step(self._open(index, self.slots[index]))

    @np.errstate(all="ignore")
    def _look(self) -> None:
        seconds = self.seconds.copy()
        self._measure(self.records(-1))
        self._whole_step(self._open(0, self.draft[0]))
        self.seconds[:] = seconds

    @np.errstate(all="ignore")
    def _prepare(self) -> None:
        self.seconds[:] = 0
        draft, task = self.draft[0], self.model.task
        start.remember_command(self.model, draft)
        x = start.predict_over_delay(self._model_of(draft), draft, self.reference, 1, 1)
        x, data = x[: task.nx], (self._reference_row(draft), draft["parameters"])
        if not draft["state_given"]:  # as it would be measured, which differs where an angle wraps
            x = call(task.state, task.observation(x, *data), x, *data)
        draft["state"], draft["observation"] = x, call(task.observation, x, *data)
        step = self._open(0, draft)
        self._prepared_step = step, self._anticipate(step)

    @np.errstate(all="ignore")
    def _feedback(self) -> None:
        (step, prepared), slot, draft = self._prepared_step, self.slots[0], self.draft[0]
        self._measure(self.records(0))
        if prepared.planned and _was_prepared_for(draft, slot):
            for name in ("state", "state_given", "model_error", "estimate"):
                draft[name] = slot[name]
            step.find_start()
            corrected = None if self._is_bypassed(step, None) else self._correct(step, prepared)
            if corrected is not None:
                draft["correction"] += (corrected.plan[0] - prepared.plan[0])[step.model.nx :]
                self._finish(step, corrected, None)
                self.slots[0] = draft
                return
        self.seconds[:] = 0
        self._whole_step(self._open(0, slot))

    def _reference_row(self, slot: Any) -> Array:
        return start.reference_at(self.model, slot, self.reference)

    def _measure(self, records: Records) -> None:
        slot, was_corrected = records.slot, records.estimate["corrected"]
        start.take_measurement(self.model, slot, self._reference_row(slot))
        if self.monitored:
            update_estimate(records, self._reference_row(slot))
        if records.estimate["corrected"] != was_corrected:  # the other model's warm start is no use
            slot["planned"], slot["duals"] = False, Duals.NONE

    def _model_of(self, slot: Any) -> Model:
        return self.models[int(slot["estimate"]["corrected"])]

    def _outcome(self, index: int, slot: Any) -> Outcome | None:
        """The warm start that a slot names."""
        return self._warm_starts[index][int(slot["warm_start"])] if slot["planned"] else None

    def _open(self, index: int, slot: Any) -> Step:
        step = Step(self._model_of(slot), index, slot, self.reference, self._outcome(index, slot))
        step.critic = self.critic
        return step

    def _whole_step(self, step: Step) -> None:
        slot, proposal = step.slot, self._proposal(step.slot)
        if not slot["measured"]:
            outcome = None
        elif self._is_bypassed(step, proposal):
            u = self._first_control(step, proposal).clip(self.model.low, self.model.high)
            w = np.r_[step.x, u][None]
            outcome = Outcome(Status.MODEL_MISMATCH, w, w)
        else:
            outcome = self._optimize(step, proposal)
        self._finish(step, outcome, proposal)

    def _is_bypassed(self, step: Step, proposal: Array | None) -> bool:
        """Whether the step is left to the agent: by low trust, or as the model lacks what comes
        next. Without an agent, a plan is all that there is."""
        slot, task = step.slot, self.model.task
        u = slot["fallback"] if proposal is None else proposal
        lacks = task.unmodelled(step.x[: task.nx], u, step.r[0], slot["parameters"])
        is_doubted = slot["estimate"]["mismatch"] or slot["stale"] or float(lacks)
        return bool(is_doubted) and (proposal is not None or self.policy is not None)

    def _first_control(self, step: Step, proposal: Array | None) -> Array:
        """The proposal, or else the policy's. That is asked either way, as it may have a state."""
        slot = step.slot
        if self.policy is not None:
            slot["expected"] = self._ask_policy(step.index, 0, self._seen(step.index, slot))
        return call(self.model.task.control, slot["expected"]) if proposal is None else proposal

    def _proposal(self, slot: Any) -> Array | None:
        if not (slot["proposed"] and np.isfinite(slot["proposal"]).all()):
            return None
        control = call(self.model.task.control, slot["proposal"])
        return None if np.isnan(control).any() else control.clip(self.model.low, self.model.high)

    def _finish(self, step: Step, outcome: Outcome | None, proposal: Array | None) -> None:
        """Apply the plan; failing that, the agent's action, or else the last plan's next one."""
        nx, slot = step.model.nx, step.slot
        control = slot["fallback"].copy() if proposal is None else proposal
        status = Status.BAD_OBSERVATION if outcome is None else outcome.status
        slot["iterations"] = slot["step_size"] = slot["predicted_decrease"] = slot["planned"] = 0
        slot["duals"] = Duals.NONE
        if outcome is not None and outcome.planned:
            control, slot["fallback"] = outcome.plan[:2, nx:]
            slot["iterations"], slot["step_size"] = outcome.iterations, outcome.step_size
            slot["predicted_decrease"] = outcome.predicted_decrease
            slot["cost_spread"] = outcome.merit.spread
            slot["expected_cost"] = outcome.merit.cost + outcome.merit.trend
            slot["cost_level"] = outcome.merit.level
            slot["cost_scale"] = grown(slot["cost_scale"], outcome.merit.spread)
            slot["planned"], slot["duals"] = True, outcome.duals
            if slot["proposed"] and proposal is None:
                status = Status.BAD_ACTION
            if slot["estimate"]["mismatch"] or slot["stale"]:
                status = Status.MODEL_MISMATCH
        elif outcome is not None and proposal is None and np.isfinite(outcome.rollout[0]).all():
            control = outcome.rollout[0, nx:]
        control = control.clip(
            *(start.sent(slot, 1) + side for side in self.model.task.rate_bounds)
        )
        slot["status"], slot["action"] = CODES[status], call(self.model.task.action, control)
        slot["clock"] += 1
        slot["warm_start"] = 1 - slot["warm_start"]
        self._warm_starts[step.index][int(slot["warm_start"])] = outcome


def _was_prepared_for(draft: Any, slot: Any) -> bool:
    """Whether a step was prepared for what is now known of the plant, but for a disturbance."""
    then, now = draft["estimate"], slot["estimate"]
    names = ("corrected", "delay", "lag", "actuator_gain", "pace")
    same = all(np.all(then[name] == now[name]) for name in names)
    usable = slot["measured"] and min(then["trust"], now["trust"]) > PREPARED_TRUST
    return bool(same and usable and (draft["parameters"] == slot["parameters"]).all())


@functools.cache
def _code_key() -> str:
    """It stands for the classes that a warm start is made of."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return digest(*(file.read_text(encoding="utf-8") for file in files))
