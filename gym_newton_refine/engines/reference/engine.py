"""The step in NumPy: roll out, iterate, recover. c/solver/step.h is the same in C."""

import functools
from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Phase
from gym_newton_refine.engines.interpreted import InterpretedEngine
from gym_newton_refine.engines.reference import candidates, first_control, recovery, restarts, tail
from gym_newton_refine.engines.reference.feedback import correct_linearly
from gym_newton_refine.engines.reference.iteration import Iteration
from gym_newton_refine.engines.reference.work import begin_work, has_work
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.model.records import Duals
from gym_newton_refine.model.start import sent
from gym_newton_refine.symbolic.functions import call

STALLED = 1e-13  # a relative change of the merit that is rounding, and ends the linearizations


class ReferenceEngine(InterpretedEngine):
    """The same algorithm as the C, to read beside the paper."""

    def _optimize(self, step: Step, proposal: Array | None) -> Outcome:
        begin_work(step.slot)
        with self._timing(Phase.ROLLOUT):
            ahead = self._action_at_start(step)
            w = tail.fitted_rollout(step, lambda: self.rollout(step, proposal))

        step.anchor = w[0, step.model.nx :] if proposal is None else proposal
        step.proposed, step.has_policy = proposal is not None, self.policy is not None
        if step.model.tuning.cost_weight < 1:
            step.scales.measure_reach(np.vstack([step.anchor, w[:-1, step.model.nx :]]))
        search = Iteration(step, w, self._timing)
        if tail.is_deferring(step, search.outcome.merit):
            search.outcome.feedback = np.zeros((step.model.horizon, step.model.nu, step.model.nx))
            search.outcome.duals = Duals.NONE
        elif recovery.recover_start(search):
            _iterate(search)
        if search.outcome.planned:
            baseline = self._baseline(step, ahead)
            _conclude(
                search, functools.partial(self.rollout, step, proposal), self._follow, baseline
            )
        return search.outcome

    def _action_at_start(self, step: Step) -> Array | None:
        """The policy's, if the plan may start from another state than the agent has seen. This
        comes before the rollout, whose first stage must have the last word on a recurrent state."""
        may_differ = step.delay_steps or step.slot["estimate"]["trust"] < 1
        if not may_differ or self.policy is None or self.memory:
            return None
        return self._ask_policy(step.index, 0, step.observe(0, step.x))

    def _baseline(self, step: Step, action: Array | None) -> Array:
        """That as a control, with whatever the agent has added to the policy's action."""
        if action is None:
            return step.anchor.clip(self.model.low, self.model.high)
        added = step.slot["proposal"] - step.slot["expected"] if step.proposed else 0
        control = call(self.model.task.control, action + added)
        control = control if np.isfinite(control).all() else step.anchor
        return control.clip(self.model.low, self.model.high)

    def rollout(self, step: Step, proposal: Array | None, pushes: Array | None = None) -> Array:
        """The proposal, and then the policy; with any pushes added to their controls."""
        if self.policy is None:
            return candidates.follow_previous_plan(step)
        observe, controls = self._observer(step), [self._first_control(step, proposal)]
        bounds = self.model.low, self.model.high

        def law(k: int, x: Array) -> Array:
            if k > 0:
                action = self._ask_policy(step.index, k, observe(k, x, controls[-1].clip(*bounds)))
                controls.append(call(self.model.task.control, action))
            if pushes is not None:
                controls[-1] = controls[-1].clip(*bounds) + pushes[k]
            return controls[-1]

        return step.simulate(law)

    def _follow(self, step: Step, w: Array) -> tail.Law:
        """The policy's control law for the stages after a trajectory."""
        task, memory, last = self.model.task, self.memory, [w[-2, step.model.nx :]]
        table = None if memory is None else memory.tables[step.index].copy()

        def seen(k: int, x: Array, u: Array) -> Array:
            if memory is None or table is None:
                return step.observe(k, x)
            memory.advance(table, call(task.action, u), step.observe(k, x))
            return memory.input_of(table)

        for k in range(1, len(w) - 1) if memory else ():
            seen(k, w[k, : step.model.nx], w[k - 1, step.model.nx :])

        def law(k: int, x: Array) -> Array:
            action = self._ask_policy(step.index, k + 1, seen(k, x, last[0]))
            last[0] = call(task.control, action).clip(self.model.low, self.model.high)
            return last[0]

        return law

    def _observer(self, step: Step) -> Callable[[int, Array, Array], Array]:
        """What the policy sees at each stage in turn, given its state and the control before."""
        memory = self.memory
        if memory is None:
            return lambda k, x, u: step.observe(k, x)
        table = memory.tables[step.index].copy()

        def observe(k: int, x: Array, u: Array) -> Array:
            memory.advance(table, call(self.model.task.action, u), step.observe(k, x))
            return memory.input_of(table)

        # Catch up with the commands that are under way.
        for steps in range(1, step.delay_steps + 1):
            x = step.predict(steps)
            observe(steps - step.delay_steps, x, sent(step.slot, step.delay_steps + 1 - steps))
        return observe

    def _anticipate(self, step: Step) -> Outcome:
        return self._optimize(step, None)

    _correct = staticmethod(correct_linearly)


def _iterate(search: Iteration) -> None:
    """The paper's iteration, as many times as the settings ask, unless it stalls."""
    step, outcome = search.step, search.outcome
    while search.find_direction() or recovery.recover_direction(search):
        search.search_line()
        before, now = step.l1_merit(search.earlier_merit), step.l1_merit(outcome.merit)
        if step.round == step.model.linearizations or not abs(now - before) > STALLED * abs(before):
            return
        if not has_work(step.slot):
            return
    outcome.status = Status.SOLVER_FAILED


def _conclude(
    search: Iteration,
    roll_out: restarts.PushedRollout,
    follow: Callable[[Step, Array], tail.Law],
    baseline: Array,
) -> None:
    """Apply the best trajectory that is known, and say if it breaks a limit."""
    step, outcome = search.step, search.outcome
    enforces = step.model.settings.enforces_limits  # or it only answers for what it applies
    if step.round == step.model.linearizations:
        recovery.recover_plan(search)
        if step.model.restarts:
            restarts.restart_if_stuck(search, roll_out)
        if step.model.concedes:
            restarts.concede_ending(search)
        is_due = step.model.foresees and step.slot["clock"] >= step.slot["foresight_due"]
        if is_due and step.has_policy:
            tail.look_beyond_tail(step, outcome, follow)
    if (
        enforces
        and outcome.status is Status.REFINED
        and step.beats(outcome.first_merit, outcome.merit)
    ):
        outcome.status, outcome.step_size = Status.NO_IMPROVEMENT, 0
        outcome.plan, outcome.merit = outcome.rollout, outcome.first_merit
    if step.proposed and not step.has_policy:
        first_control.keep_near_proposal(step, outcome)
    first_control.shrink_correction(step, outcome, baseline)
    if step.breaks_limit(outcome.plan, anywhere=enforces):
        outcome.status = Status.LIMIT_BROKEN
    step.slot["is_slowed"] = tail.is_slowed(step, outcome)
    decrease = step.l1_merit(outcome.first_merit) - step.l1_merit(outcome.merit)
    outcome.predicted_decrease = decrease if np.isfinite(decrease) else 0.0
    first_control.explore(step, outcome)
