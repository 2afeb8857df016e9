"""The paper's iteration: linearize, take the Newton step, search the line."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Phase
from gym_newton_refine.engines.reference.line_search import line_search
from gym_newton_refine.engines.reference.linearize import linearize
from gym_newton_refine.engines.reference.newton import QP, DualVariables, NewtonStep
from gym_newton_refine.engines.reference.work import has_work
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.model.records import Duals


class Iteration:
    """Improves a step's plan, which starts as the rollout. iteration.h is the same in C.

    Attributes:
        from_rollout: Whether the first linearization is along the policy's rollout.
        earlier_merit: The plan's, before the last line search.
    """

    def __init__(
        self, step: Step, rollout: Array, timing: Callable[[Phase], AbstractContextManager[None]]
    ) -> None:
        self.step, self.model, self._timing = step, step.model, timing
        self.from_rollout, self.earlier_merit = step.has_policy, (first := step.merit(rollout))
        self.outcome = Outcome(Status.NO_IMPROVEMENT, rollout, rollout)
        self.outcome.merit = self.outcome.first_merit = first
        self.outcome.duals = Duals(int(step.slot["duals"]))

    def search_line(self) -> None:
        with self._timing(Phase.LINE_SEARCH):
            self.earlier_merit = self.outcome.merit
            line_search(self.step, self.outcome, self.outcome.newton)
        self.step.round += 1

    def find_direction(self) -> bool:
        """Linearize along the plan, and take the Newton step. Returns whether that worked."""
        step, outcome = self.step, self.outcome
        if step.round > 0 or outcome.duals == Duals.NONE:
            # While the plan is still far from the best, its own costs understate what is at stake.
            merit = outcome.merit
            gained = (self.earlier_merit.cost - merit.cost) / step.scales.steps
            at_stake = gained if step.round else self.model.tuning.cost_weight * merit.level
            step.scales.tune(np.fmax(merit.spread, abs(at_stake)), merit.level)
        along_rollout = not step.round and self.from_rollout
        step.scales.tune_barrier(outcome.duals == Duals.NONE or along_rollout)
        # Large multipliers may come of a glitch, but within a step they belong to the problem.
        if (
            step.round > 0
            and outcome.duals == Duals.TOO_LARGE
            and self.model.settings.enforces_limits
        ):
            outcome.duals = Duals.USABLE
        if outcome.duals != Duals.USABLE:
            duals = DualVariables.blank(self.model)
        elif step.round == 0 and step.last:
            duals = step.last.newton.duals.shifted(self.model, step.slot)
        else:
            duals = outcome.newton.duals
        with self._timing(Phase.LINEARIZATION):
            outcome.plan = outcome.merit.arrival.stand(outcome.plan)
            self.qp, resized = self._linearize(duals)
            if resized:
                reassess(step, outcome)
        return self.solve_program(duals)

    def _linearize(self, duals: DualVariables) -> tuple[QP, bool]:
        step, outcome = self.step, self.outcome
        return linearize(step, outcome.plan, outcome.merit, duals, first=step.round == 0)

    def solve_program(self, duals: DualVariables) -> bool:
        with self._timing(Phase.NEWTON):
            solved = self._newton_step(self.qp, duals)
        if solved and self.step.round < self.model.linearizations:
            newton, stage = self.outcome.newton, self.model.settings.optimized_stages
            self.outcome.value = np.vstack([newton.P[stage], newton.p[stage]])
        return solved

    def _newton_step(self, qp: QP, duals: DualVariables) -> bool:
        model, step, outcome = self.model, self.step, self.outcome
        fixed, barrier = model.settings.constraints == "barrier", step.scales.barrier
        if not has_work(step.slot):
            outcome.duals = Duals.NONE
            return False
        outcome.newton = newton = NewtonStep(step, qp, duals)
        try:
            needs_duals = not fixed and model.settings.optimized_stages < model.horizon
            if outcome.duals == Duals.NONE and (needs_duals or model.exact):  # the paper's Remark 1
                newton.converge(model.horizon + 1, barrier)
                if model.exact and has_work(step.slot):
                    newton.update_costates()
                    newton.qp, _ = self._linearize(duals)
                    newton.regularization = float(step.slot["regularization"])
            if fixed or outcome.duals == Duals.TOO_LARGE:
                newton.centre(slice(None), barrier)
            newton.solve(in_full=step.round > model.linearizations)
            newton.update_costates()
            outcome.duals, outcome.feedback = newton.condition(), newton.K
        except np.linalg.LinAlgError:
            outcome.duals = Duals.NONE
        outcome.iterations += newton.iterations
        return outcome.duals != Duals.NONE


def reassess(step: Step, outcome: Outcome) -> None:
    """Judge the rollout and the plan again, after the size of a row has changed."""
    outcome.first_merit, outcome.merit = step.merit(outcome.rollout), step.merit(outcome.plan)
