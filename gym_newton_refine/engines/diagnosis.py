"""Tell the user, once, why steps keep failing or why the model is not to be trusted."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.status import CODES, STATUSES, Status
from gym_newton_refine.estimator.trust import describe_doubt
from gym_newton_refine.model.start import reference_at
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task import on_first_entries

REPEATED = 3  # failures
_FAILURES = (CODES[Status.ROLLOUT_DIVERGED], CODES[Status.SOLVER_FAILED])


class Diagnosis:
    """Looks at failed steps, and at the integrator after 1, 4, 16... steps."""

    def __init__(self, engine: ModelEngine) -> None:
        self._engine, self._task = engine, engine.model.task
        self._integrator = self._task.integrator
        self._failures, self._interval, self._countdown = 0, 1, 1
        self._warned_of_mismatch = self._warned_of_reference = self._doubts_reference = False
        self.changed: str | None = None  # the attribute that has made a slot stale
        model = engine.model
        if model.spans.needed > model.spans.first:
            own, tail = model.settings.horizon, self._task.settings["horizon"]
            warn(
                f"A plan sees {own + (model.horizon - own) * model.spans.first} steps ahead, but "
                f"this task's slowest motion takes about {own + tail * model.spans.needed}, so the "
                "refinement may do harm. A fast motion, or an ending with a bonus, keeps the tail "
                "from taking longer strides. Give a terminal cost, or state a longer tail=."
            )

    def see(self, code: float) -> None:
        """Call this after each step, with its status code, or with the highest of a batch."""
        self._countdown -= 1
        if code >= _FAILURES[0] or not self._countdown or self._doubts_reference:
            self._review()

    def see_reference(self) -> None:
        """Call this when a table is set. A reset may follow, so the next step tells."""
        self._doubts_reference = not self._warned_of_reference and self._reference_is_past(0)

    def _reference_is_past(self, steps_taken: int) -> bool:
        slots, rows = self._engine.slots, len(self._engine.reference)
        passed = slots["clock"] - slots["reference_start"] - steps_taken
        return bool(rows > 1 and not self._task.periodic and (passed >= rows).all())

    @interruptible()
    def _review(self) -> None:
        statuses = self._engine.slots["status"]
        failed = np.flatnonzero((statuses == _FAILURES[0]) | (statuses == _FAILURES[1]))
        if failed.size and self._failures < REPEATED:
            self._failures += 1
            if self._failures == REPEATED:
                warn(f"The refinement has failed {REPEATED} times. {self._cause(int(failed[0]))}")
        if not self._warned_of_mismatch and (statuses == CODES[Status.MODEL_MISMATCH]).any():
            self._warned_of_mismatch = True
            warn(self._mismatch(int(statuses.argmax())))
        if self._doubts_reference and self._reference_is_past(1):
            self._warned_of_reference = True
            warn(
                f"All {len(self._engine.reference)} rows of the new reference lie in the past, so "
                "only its last is used. Row t belongs to step t of the episode. If row 0 is the "
                "present step's, call set_reference(table, from_now=True)."
            )
        self._doubts_reference = False
        if not self._countdown:
            self._interval *= 4
            self._countdown = self._interval
            if self._integrator and (complaint := self._integrator.complaint(*self._point(0))):
                self._integrator = None
                warn(complaint)

    def _mismatch(self, index: int) -> str:
        records, readout = self._engine.records(index), self._task.readout
        if not records.estimate["mismatch"] and readout is not None:
            cause = f"{self.changed} has changed, but is built into the equations. Wrap it again"
            if not records.slot["stale"]:
                cause = f"the step takes a branch that the equations lack: {self._gap(index)}"
            return (
                f"At step {records.clock - 1:.0f} of {readout.kind}, {cause}. While that lasts, "
                "the agent's own actions go through, with the status model_mismatch."
            )
        return (
            f"At step {records.clock - 1:.0f}, the trust in the model has stayed low: "
            f"{describe_doubt(records)}. The agent's own actions go through, with the status "
            "model_mismatch, until the trust has grown back. check_task may name the cause."
        )

    def _gap(self, index: int) -> str:
        readout: Any = self._task.readout
        met = on_first_entries(readout.unmodelled)(*map(ca.DM, self._point(index)))
        return str(readout.gaps[int(met.full().argmax())])

    def _point(self, index: int) -> tuple[Array, Array, Array, Array]:
        """The state, control, reference and parameters of a slot's last step."""
        slot, task = self._engine.slots[index], self._task
        r = reference_at(self._engine.model, slot, self._engine.reference, -1)
        return slot["state"], call(task.control, slot["action"]), r, slot["parameters"]

    def _cause(self, index: int) -> str:
        """Hold the applied control, and name the first thing that goes wrong."""
        x, u, r, p = self._point(index)
        task, parts = self._task, list(self._parts())
        for _ in range(self._engine.model.horizon):
            for name, function in parts:
                values, slopes = (m.full() for m in function(x, u, r, p))
                present = values[:, 0] != -np.inf  # or it is a lifted limit
                for i in np.flatnonzero(present).tolist():
                    if not np.isfinite(np.r_[values[i], slopes[i]]).all():
                        what = "derivative" if np.isfinite(values[i, 0]) else "value"
                        return (
                            f"The {what} of {name}[{i}] is not finite at x = {x}, u = {u}. If "
                            "the plant can be there, smooth that expression, as in sqrt(v + 1e-9)."
                        )
            if task.integrator and (complaint := task.integrator.complaint(x, u, r, p)):
                return complaint
            x = call(task.dynamics, x, u, r, p)
        return STATUSES[int(self._engine.slots["status"][index])].message

    def _parts(self) -> Iterator[tuple[str, ca.Function]]:
        """Each function that the user wrote, with its Jacobian."""
        task = self._task
        x, u, r, p = task.symbols()
        motion = task.integrator.ode if task.integrator else task.dynamics
        stage = [motion, task.residual, task.cost, task.constraints, task.equalities]
        values = {function.name(): function(x, u, r, p) for function in stage}
        last = task.terminal_residual, task.terminal_cost, task.terminal_constraints, task.endings
        values |= {function.name(): function(x, r, p) for function in last}
        for name, value in values.items():
            slopes = ca.jacobian(value, ca.vertcat(x, u), {"allow_reverse": False})
            yield name, ca.Function("part", [x, u, r, p], [value, slopes])
