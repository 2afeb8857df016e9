"""The search from a rollout: one Newton step, and more where one is not enough."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import Duals, KeepPlan, Phase
from gym_newton_refine.engines.reference import candidates
from gym_newton_refine.engines.reference.line_search import line_search
from gym_newton_refine.engines.reference.linearize import borrow_derivatives, linearize
from gym_newton_refine.engines.reference.newton import QP, DualVariables, NewtonStep
from gym_newton_refine.engines.status import STATUSES, Status
from gym_newton_refine.engines.step import Outcome, Step


class Search:
    """The same functions as in step.h, under the same names."""

    def __init__(
        self,
        step: Step,
        rollout: Array,
        has_policy: bool,
        timing: Callable[[Phase], AbstractContextManager[None]],
    ) -> None:
        self.step, self.model, self._timing = step, step.model, timing
        self.insists, self.has_policy = step.model.settings.insists, has_policy
        self.earlier_merit = first = step.merit(rollout)
        self.outcome = Outcome(
            Status.NO_IMPROVEMENT, rollout, rollout, merit=first, first_merit=first
        )
        self.outcome.duals = Duals(int(step.slot["duals"]))
        # Without a policy, the rollout already is the previous plan.
        allowed = self.model.keep_plan != KeepPlan.NEVER
        self.has_previous_plan = allowed and has_policy and step.last is not None

    def run(self) -> Outcome:
        outcome = self.outcome
        searching = self.begin()
        while searching and self.find_any_direction():
            with self._timing(Phase.LINE_SEARCH):
                self.earlier_merit = outcome.merit
                line_search(self.step, outcome, outcome.newton)
                searching = self.goes_on()
        if outcome.planned:
            self.conclude()
        return outcome

    def is_lost(self, nothing_else: bool) -> bool:
        """Whether the plan is not finite; or, with none to fall back on, far outside the limits."""
        merit = self.outcome.merit
        return bool(np.isnan(merit.cost) or (nothing_else and merit.stray > constants.LOST))

    def begin(self) -> bool:
        """Choose the plan to linearize along first. Normally that is the rollout."""
        step, outcome = self.step, self.outcome
        last = STATUSES[int(step.slot["status"])]
        if self.has_previous_plan:
            distance = step.distance(outcome.merit)
            hopeless = (
                distance > step.slot["expected_cost"] + constants.HOPELESS * step.scales.swing
            )
            # The last step applied its own previous plan, which is now due for a Newton step.
            overdue = self.insists and last is Status.REFINED and step.slot["step_size"] == 0
            if hopeless or overdue:
                candidates.start_from_previous_plan(step, outcome, np.inf if overdue else distance)
        if self.insists:
            no_good_plan = step.last is None or last is Status.LIMIT_BROKEN
            if self.is_lost(no_good_plan):
                candidates.start_from_standstill(step, outcome)
            if self.is_lost(step.last is None):
                candidates.start_from_probe(step, outcome, step.distance(outcome.merit))
            step.probes = 0
        self.from_rollout = self.has_policy and outcome.status is Status.NO_IMPROVEMENT
        if not np.isnan(outcome.merit.cost):
            return True
        settled = candidates.settle_for_guess(step, outcome)
        outcome.status = Status.LIMIT_BROKEN if settled else Status.ROLLOUT_DIVERGED
        return False

    def find_direction(self) -> bool:
        """Linearize along the plan, and take the Newton step. Returns whether that worked."""
        step, outcome = self.step, self.outcome
        if step.round > 0 or outcome.duals == Duals.NONE:
            # While the plan is still far from the best, its own costs understate what is at stake.
            merit = outcome.merit
            gained = (self.earlier_merit.cost - merit.cost) / self.model.horizon
            at_stake = gained if step.round else self.model.tuning.cost_weight * merit.level
            step.scales.tune(np.fmax(merit.spread, abs(at_stake)), merit.level)
        step.scales.tune_barrier(
            outcome.duals == Duals.NONE or (not step.round and self.from_rollout)
        )
        # Large multipliers may come of a glitch, but within a step they belong to the problem.
        if step.round > 0 and self.insists:
            outcome.duals = Duals.USABLE
        if outcome.duals != Duals.USABLE:
            duals = DualVariables.blank(self.model)
        elif step.round == 0 and step.last:
            duals = step.last.newton.duals.shifted(self.model)
        else:
            duals = outcome.newton.duals
        with self._timing(Phase.LINEARIZATION):
            qp, resized = linearize(step, outcome.plan, duals, step.round == 0)
            if resized:
                candidates.reassess(step, outcome)
        with self._timing(Phase.NEWTON):
            solved = self.newton_step(qp, duals)
            if not solved and self.insists and borrow_derivatives(qp):
                solved = self.newton_step(qp, duals)
        if solved and step.round < self.model.linearizations:
            stage = self.model.settings.optimized_stages
            outcome.value = np.vstack([outcome.newton.P[stage], outcome.newton.p[stage]])
        return solved

    def newton_step(self, qp: QP, duals: DualVariables) -> bool:
        model, step, outcome = self.model, self.step, self.outcome
        fixed, barrier = model.settings.constraints == "barrier", step.scales.barrier
        outcome.newton = newton = NewtonStep(model, step.scales, qp, duals)
        try:
            needs_duals = not fixed and model.settings.optimized_stages < model.horizon
            if outcome.duals == Duals.NONE and (needs_duals or model.exact):  # the paper's Remark 1
                newton.converge(model.horizon + 1, barrier)
                if model.exact:
                    newton.update_costates()
                    newton.qp, newton.regularization = (
                        linearize(step, outcome.plan, duals, step.round == 0)[0],
                        0.0,
                    )
            if fixed or outcome.duals == Duals.TOO_LARGE:
                newton.centre(slice(None), barrier)
            newton.solve(in_full=step.round > model.linearizations)
            newton.update_costates()
            outcome.duals, outcome.gains = newton.condition(), newton.K
        except np.linalg.LinAlgError:
            outcome.duals = Duals.NONE
        outcome.iterations += newton.iterations
        return outcome.duals != Duals.NONE

    def find_any_direction(self) -> bool:
        """The same, with probes in reserve. A spare linearization that fails spoils nothing."""
        step, outcome = self.step, self.outcome
        while not self.find_direction():
            if (
                self.insists
                and step.round == 0
                and candidates.start_from_probe(step, outcome, np.inf)
            ):
                continue
            if step.round >= self.model.linearizations:
                outcome.gains = np.zeros_like(outcome.gains)
            else:
                outcome.status = Status.SOLVER_FAILED
            return False
        return True

    def is_suspect(self) -> bool:
        """Whether the plan breaks a limit, is the first, or (where plans are kept) is a setback."""
        step, merit = self.step, self.outcome.merit
        if step.last is None or (self.insists and merit.breach > 0):
            return True
        allowed = step.slot["expected_cost"] + constants.SETBACK * step.scales.swing
        return self.model.keep_plan != KeepPlan.NEVER and merit.cost > allowed

    def consider_previous_plan(self) -> bool:
        return self.has_previous_plan and candidates.consider_previous_plan(self.step, self.outcome)

    def needs_more(self) -> bool:
        """Try the previous plan, as the policy may not know how to finish what that began."""
        if not self.is_suspect():
            if self.model.keep_plan == KeepPlan.ALWAYS:
                self.consider_previous_plan()
            return False
        kept = self.consider_previous_plan()
        return not (kept and self.from_rollout) or self.is_suspect()

    def makes_progress(self) -> bool:
        """Whether the last linearization changed the plan, or the next one's barrier."""
        now, before, scales = self.outcome.merit, self.earlier_merit, self.step.scales
        return (
            abs(now.breach - before.breach) > constants.PROGRESS * before.breach
            or abs(now.cost - before.cost) > constants.SETTLED * scales.swing
            or self.model.horizon * max(now.spread, constants.QUIET * scales.cost)
            < scales.swing / 4
        )

    def goes_on(self) -> bool:
        """Decide, after a line search, whether to take another linearization."""
        step, outcome = self.step, self.outcome
        step.round += 1
        spare = step.round - self.model.linearizations
        if spare < 0:
            before = step.priced(self.earlier_merit)
            return abs(step.priced(outcome.merit) - before) > constants.STALLED * abs(before)
        may = step.round < self.model.most_linearizations
        may = may and outcome.iterations < constants.MOST_ITERATIONS
        if spare == 0:
            return self.needs_more() and may
        # The first spare program is not solved in full, so its failure proves nothing.
        unsolved = spare == 1 and (outcome.merit.breach > 0 or outcome.step_size == 0)
        return may and self.is_suspect() and (unsolved or self.makes_progress())

    def conclude(self) -> None:
        """Apply the best trajectory that is known, and say if it breaks a limit."""
        step, outcome = self.step, self.outcome
        if self.insists:
            if step.round > self.model.linearizations and outcome.merit.breach > 0:
                self.consider_previous_plan()
            if outcome.status is Status.REFINED and step.beats(outcome.first_merit, outcome.merit):
                candidates.return_to_rollout(outcome)
        if step.proposed and not self.has_policy:
            candidates.keep_near_proposal(step, outcome)
        # The paper's step only answers for what it applies.
        if step.breaks_limit(outcome.plan, anywhere=self.insists):
            outcome.status = Status.LIMIT_BROKEN
        gain = step.priced(outcome.first_merit) - step.priced(outcome.merit)
        outcome.gain = gain if np.isfinite(gain) else 0.0
