"""Roll out, linearize, take the Newton step, search the line."""

import dataclasses

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import Duals, KeepPlan, Phase
from gym_newton_refine.engines.interpreted import InterpretedEngine
from gym_newton_refine.engines.reference.line_search import (
    consider_previous_plan,
    follow_plan,
    follow_previous_plan,
    line_search,
)
from gym_newton_refine.engines.reference.linearize import linearize
from gym_newton_refine.engines.reference.newton import DualVariables, NewtonStep
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.symbolic import call


class ReferenceEngine(InterpretedEngine):
    """The step in NumPy."""

    def _optimize(self, step: Step, proposal: Array | None) -> Outcome:
        model, last = self.model, step.last
        with self._timing(Phase.ROLLOUT):
            w = self.rollout(step, proposal)
        step.anchor = w[0, model.nx :] if proposal is None else proposal
        first = step.merit(w)
        if not np.isfinite(first.value):
            return Outcome(Status.ROLLOUT_DIVERGED, w, w)
        outcome = Outcome(Status.NO_IMPROVEMENT, w, w, merit=first, duals=step.slot["duals"])

        keeps = model.keep_plan != KeepPlan.NEVER and self.policy is not None
        if keeps and last:  # a rollout that tumbles is no place to linearize
            hopeless = constants.HOPELESS * model.horizon * model.tuning.cost_scale
            consider_previous_plan(step, outcome, hopeless)
        try:
            self._improve(step, outcome)
        except np.linalg.LinAlgError:
            return Outcome(Status.SOLVER_FAILED, w, w)
        if keeps and last:  # the policy may not know how to finish what the previous plan began
            always = model.keep_plan == KeepPlan.ALWAYS
            setback = -np.inf if always else constants.SETBACK * abs(last.merit.value)
            consider_previous_plan(step, outcome, setback)
        outcome.gain = first.value - outcome.merit.value
        return outcome

    def _improve(self, step: Step, outcome: Outcome) -> None:
        """Update the outcome with a Newton step for each linearization."""
        model, settings = self.model, self.model.settings
        duals = step.last.newton.duals.shifted(model) if step.last else None
        for _ in range(settings.linearizations):
            if duals is None or outcome.duals != Duals.USABLE:
                duals = DualVariables.blank(model)
            outcome.newton = newton = self.newton_step(step, outcome.plan, duals, outcome.duals)
            outcome.duals, outcome.gains = newton.condition(), newton.K
            outcome.iterations += newton.iterations
            stage = settings.optimized_stages
            outcome.value = np.vstack([newton.P[stage], newton.p[stage]])
            before = outcome.merit.value
            with self._timing(Phase.LINE_SEARCH):
                line_search(step, outcome, newton)
            if abs(outcome.merit.value - before) <= constants.STALLED * abs(before):
                break

    def rollout(self, step: Step, proposal: Array | None) -> Array:
        """The proposal, and then the policy."""

        def law(k: int, x: Array) -> Array:
            seen = step.observe(k, x) if k else step.slot["observation"]
            action = self._ask_policy(step.index, k, seen)
            if k == 0:
                step.slot["expected"] = action
            control = call(self.model.task.control, action)
            return proposal if k == 0 and proposal is not None else control

        return follow_previous_plan(step) if self.policy is None else step.simulate(law)

    def newton_step(
        self, step: Step, w: Array, duals: DualVariables, condition: Duals
    ) -> NewtonStep:
        model, fixed = self.model, self.model.settings.constraints == "barrier"
        with self._timing(Phase.LINEARIZATION):
            newton = NewtonStep(model, linearize(step, w, duals), duals)
        with self._timing(Phase.NEWTON):
            needs_duals = not fixed and model.settings.optimized_stages < model.horizon
            if condition == Duals.NONE and (needs_duals or model.exact):  # the paper's Remark 1
                newton.converge(model.horizon + 1, model.tuning.barrier)
                newton.update_costates()
                if model.exact:
                    newton.qp, newton.regularization = linearize(step, w, duals), 0.0
            if fixed or condition == Duals.TOO_LARGE:
                newton.centre(slice(None), model.tuning.barrier)
            newton.solve()
            newton.update_costates()
        return newton

    def _anticipate(self, step: Step) -> Outcome:
        return self._optimize(step, None)

    def _correct(self, step: Step, prepared: Outcome) -> Outcome | None:
        model, nx, merit = self.model, self.model.nx, prepared.merit
        states, doubt = prepared.plan[:, :nx], constants.FAR * model.tuning.cost_scale
        miss = model.dynamics.difference(step.x, states[0])
        if not abs(miss @ prepared.newton.P[0] @ miss) / 2 <= doubt:
            return None
        # A gain cannot know of a control bound that the correction would reach or leave.
        newton, rows = prepared.newton, model.objective.bounds_control
        change = newton.qp.G[0, rows, nx:] @ prepared.gains[0] @ miss
        if not (abs(change) <= newton.duals.slack[0, rows]).all():
            return None
        # The curvature is blind to what only matters further off: simulate all but a slight miss.
        step.anchor = prepared.rollout[0, nx:]
        w = follow_plan(step, prepared, 0)
        if (abs(step.x - states[0]) > constants.NEAR * np.ptp(states, axis=0)).any():
            found, allowed = step.merit(w), doubt + constants.SETBACK * abs(merit.value)
            keeps_limits = found.violation <= merit.violation + constants.NEGLIGIBLE
            if not (keeps_limits and abs(found.value - merit.value) <= allowed):
                return None
        if not np.isfinite(w[0]).all():
            return None
        return dataclasses.replace(prepared, plan=np.vstack([w[0], prepared.plan[1:]]))
