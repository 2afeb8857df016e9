"""Roll out, linearize, take the Newton step, search the line."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import COLD, WARM, WILD
from gym_newton_refine.engines.interpreted import InterpretedEngine, Outcome
from gym_newton_refine.engines.model import ALWAYS, NEVER, Model
from gym_newton_refine.engines.reference.newton import QP, Duals, NewtonStep
from gym_newton_refine.engines.status import Status
from gym_newton_refine.problem import call

# step.c and line_search.h have the same constants.
TRIALS = 6
NEGLIGIBLE = 0.02  # a summed violation, in row scales
HOPELESS = 5  # cost scales for each stage by which a rollout may trail the last plan
SETBACK = 0.25  # a plan that is worse than the last by this share is suspect


class ReferenceEngine(InterpretedEngine):
    """The step in NumPy. A trajectory has a row w = (x, u) for each of the N + 1 stages."""

    def __init__(self, model: Model, count: int) -> None:
        super().__init__(model, count)
        rows, states = (model.horizon + 1, model.row_scale.size), (model.horizon + 1, model.nx)
        self._duals = [Duals(np.ones(rows), np.ones(rows), np.zeros(states)) for _ in range(count)]
        self._gains = [np.zeros(0)] * count

    def _optimize(self, index: int, proposal: Array | None) -> Outcome:
        model, slot, duals = self.model, self.slots[index], self._duals[index]
        self._select(index)
        with self._timing("rollout"):
            w = self.rollout(index, proposal)
        self._anchor = w[0, model.nx :] if proposal is None else proposal
        outcome = Outcome(Status.NO_IMPROVEMENT, rollout=w, plan=w)
        merit = self.merit(w)
        if not (np.isfinite(w).all() and np.isfinite(merit)):
            return Outcome(Status.ROLLOUT_DIVERGED, w, w)

        # A rollout that tumbles is no place to linearize.
        self.consider_previous_plan(
            index, outcome, merit, HOPELESS * model.horizon * model.cost_scale
        )
        duals.shift(model)
        try:
            gains = self._improve(outcome, merit, duals, slot)
        except np.linalg.LinAlgError:
            return Outcome(Status.SOLVER_FAILED, w, w)
        # The policy may not know how to finish what the previous plan began.
        margin = -np.inf if model.keep_plan == ALWAYS else SETBACK * abs(slot["merit"])
        if self.consider_previous_plan(index, outcome, merit, margin):
            gains = np.concatenate([self._gains[index][1:], self._gains[index][-1:]])
        self._gains[index], slot["merit"] = gains, merit - outcome.gain
        return outcome

    def consider_previous_plan(
        self, index: int, outcome: Outcome, merit: float, margin: float
    ) -> bool:
        """If the plan is worse than the last step's by `margin`, try carrying on with that one."""
        slot = self.slots[index]
        possible = self.model.keep_plan != NEVER and slot["planned"] and self.policy is not None
        if not possible or merit - outcome.gain <= slot["merit"] + margin:
            return False
        kept = self.follow_previous_plan(index)
        if not (np.isfinite(kept).all() and (gain := merit - self.merit(kept)) > outcome.gain):
            return False
        if self.violation(kept) > 2 * self.violation(outcome.plan) + NEGLIGIBLE:
            return False
        outcome.status, outcome.plan, outcome.step_size, outcome.gain = (
            Status.REFINED,
            kept,
            0,
            gain,
        )
        return True

    def _improve(self, outcome: Outcome, merit: float, duals: Duals, slot: Any) -> Array:
        """Update the outcome with a Newton step for each linearization. Returns the last gains."""
        settings = self.model.settings
        for _ in range(settings.linearizations):
            step = self.newton_step(outcome.plan, duals, slot["duals"])
            slot["duals"], before = WARM if step.tame() else WILD, outcome.gain
            outcome.iterations += step.iterations
            outcome.value = np.vstack(
                [step.P[settings.optimized_stages], step.p[settings.optimized_stages]]
            )
            with self._timing("line_search"):
                found = self.line_search(outcome.plan, step, merit - before)
            if found is None:
                break
            outcome.plan, outcome.step_size, lower = found
            outcome.status, outcome.gain = Status.REFINED, merit - lower
            if abs(outcome.gain - before) <= 1e-13 * abs(merit):
                break
        return step.K

    def rollout(self, index: int, proposal: Array | None) -> Array:
        """The proposal, and then the policy."""
        task, slot = self.model.task, self.slots[index]

        def law(k: int, x: Array) -> Array:
            seen = call(task._observation, x, self._r[k], self._p) if k else slot["observation"]
            control = call(task._control, self._ask_policy(index, k, seen))
            return proposal if k == 0 and proposal is not None else control

        return self.follow_previous_plan(index) if self.policy is None else self._simulate(law)

    def follow_previous_plan(self, index: int) -> Array:
        """The previous plan, one stage on, under its own gains. Before there is one, rest."""
        model, last, K = self.model, self._last[index], self._gains[index]
        if last is None or not self.slots[index]["planned"]:
            return self._simulate(lambda k, x: model.rest)
        states, controls = np.hsplit(last.plan, [model.nx])
        states = states + (self._as_measured(index, states[1]) - states[1])

        def law(k: int, x: Array) -> Array:
            k = min(k + 1, model.horizon - 1)
            return np.asarray(controls[k] + K[k] @ (x - states[k]))

        return self._simulate(law)

    def linearize(self, w: Array, duals: Duals) -> QP:
        model, stages = self.model, len(w)
        multiplier = np.where(model.active, duals.multiplier, 0)
        inputs = (w.T, self._r.T, self._p, model.cost_weight, duals.costate.T, multiplier.T)

        def by_stage(side_by_side: Array) -> Array:
            return np.stack(np.hsplit(side_by_side, stages))

        F = by_stage(model.jacobian.map(stages)(*inputs[:3]).full())
        h, H, g, G = (by_stage(m.full()) for m in model.derivatives.map(stages)(*inputs))
        last = (w[-1], self._r[-1], self._p, model.cost_weight, 0, multiplier[-1])
        h[-1], H[-1] = (m.full() for m in model.terminal_derivatives(*last))
        H += np.tril(H, -1).transpose(0, 2, 1)
        H[0, model.nx :, model.nx :] += model.proximity
        h[0, model.nx :, 0] += model.proximity @ (w[0, model.nx :] - self._anchor)
        return QP(F, H, h[..., 0], g[..., 0], G)

    def newton_step(self, w: Array, duals: Duals, condition: int) -> NewtonStep:
        model, fixed = self.model, self.model.settings.constraints == "barrier"
        if condition != WARM:
            duals.costate[:] = duals.multiplier[:] = 0
        with self._timing("linearization"):
            step = NewtonStep(model, self.linearize(w, duals), duals)
        with self._timing("newton"):
            needs_duals = not fixed and model.settings.optimized_stages < model.horizon
            if condition == COLD and (needs_duals or model.exact):  # the paper's Remark 1
                step.converge(model.horizon + 1, model.barrier)
                step.update_costates()
                if model.exact:
                    step.qp, step.regularization = self.linearize(w, duals), 0.0
            if fixed or condition == WILD:
                step.centre(slice(None), model.barrier)
            step.solve()
            step.update_costates()
        return step

    def line_search(
        self, w: Array, step: NewtonStep, merit: float
    ) -> tuple[Array, float, float] | None:
        """Halve the step, under its gains, until it beats `merit` or halves the violation."""
        nx, length = self.model.nx, step.length

        def law(k: int, x: Array) -> Array:
            return np.asarray(w[k, nx:] + length * step.k[k] + step.K[k] @ (x - w[k, :nx]))

        violation, always = self.violation(w), self.model.settings.line_search is False
        for _ in range(TRIALS):
            trial = self._simulate(law)
            if np.isfinite(trial).all() and np.isfinite(value := self.merit(trial)):
                # No fixed weight on the violation is enough for every limit.
                restores = violation > NEGLIGIBLE and self.violation(trial) < violation / 2
                if value < merit or restores or always:
                    return trial, length, value
            length /= 2
        return None

    def _simulate(self, law: Callable[[int, Array], Array]) -> Array:
        """Run a control law on the model, clipped to the bounds. Stage N repeats the last u."""
        model, x = self.model, self._x
        w = np.empty((model.horizon + 1, model.nx + model.nu))
        for k in range(model.horizon):
            w[k] = np.concatenate([x, law(k, x).clip(model.low, model.high)])
            x = call(model.dynamics, w[k], self._r[k], self._p)
        w[-1] = np.concatenate([x, w[-2, model.nx :]])
        return w

    def _prepare(self) -> Outcome:
        return self._optimize(0, None)

    def _correct(self, prepared: Outcome) -> Outcome:
        model, plan = self.model, prepared.plan.copy()
        state = self.slots[0]["state"]
        control = plan[0, model.nx :] + self._gains[0][0] @ (state - plan[0, : model.nx])
        if not np.isfinite(control).all():
            return Outcome(Status.SOLVER_FAILED, prepared.rollout, prepared.rollout)
        plan[0] = np.concatenate([state, control.clip(model.low, model.high)])
        return dataclasses.replace(prepared, plan=plan)
