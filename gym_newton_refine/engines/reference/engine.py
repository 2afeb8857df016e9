"""The step in NumPy: the rollout, then the search from it; and the feedback of a prepared step."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import Duals, Phase
from gym_newton_refine.engines.estimator.history import sent
from gym_newton_refine.engines.interpreted import InterpretedEngine
from gym_newton_refine.engines.reference.candidates import follow_plan, follow_previous_plan
from gym_newton_refine.engines.reference.search import Search
from gym_newton_refine.engines.start import carry_on
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.symbolic import call


class ReferenceEngine(InterpretedEngine):
    """The same algorithm as the C, to read beside the paper."""

    def _optimize(self, step: Step, proposal: Array | None) -> Outcome:
        with self._timing(Phase.ROLLOUT):
            w = self.rollout(step, proposal)
        step.anchor = w[0, step.model.nx :] if proposal is None else proposal
        step.proposed = proposal is not None
        return Search(step, w, self.policy is not None, self._timing).run()

    def rollout(self, step: Step, proposal: Array | None) -> Array:
        """The proposal, and then the policy."""
        if self.policy is None:
            return follow_previous_plan(step)
        observe, controls = self._observer(step), [self._first_control(step, proposal)]

        def law(k: int, x: Array) -> Array:
            if k > 0:
                seen = observe(k, x, controls[-1].clip(self.model.low, self.model.high))
                controls.append(
                    call(self.model.task.control, self._ask_policy(step.index, k, seen))
                )
            return controls[-1]

        return step.simulate(law)

    def _observer(self, step: Step) -> Callable[[int, Array, Array], Array]:
        """What the policy sees at each stage in turn, given its state and the control before."""
        view = self.view
        if view is None:
            return lambda k, x, u: step.observe(k, x)
        memory = view.memory[step.index].copy()

        def observe(k: int, x: Array, u: Array) -> Array:
            view.advance(memory, call(self.model.task.action, u), step.observe(k, x))
            return view.input_of(memory)

        for steps in range(1, step.lead + 1):  # catch up with the commands that are under way
            x = carry_on(step.model, step.slot, self.reference, step.slot["state"], 0, steps)
            observe(steps - step.lead, x, sent(step.slot, step.lead + 1 - steps))
        return observe

    def _anticipate(self, step: Step) -> Outcome:
        return self._optimize(step, None)

    def _correct(self, step: Step, prepared: Outcome) -> Outcome | None:
        if prepared.duals == Duals.NONE:
            return None
        states, w = prepared.plan[:, : step.model.nx], follow_plan(step, prepared, 0)
        step.anchor = prepared.rollout[0, step.model.nx :]
        slight = (abs(step.x - states[0]) <= constants.NEAR * np.ptp(states, axis=0)).all()
        if not (np.isfinite(w[0]).all() and _keeps_active_limits(step, prepared, w)):
            return None
        if not (slight or _turns_out_as_predicted(step, prepared, w)):
            return None
        return dataclasses.replace(prepared, plan=np.vstack([w[0], prepared.plan[1:]]))


def _keeps_active_limits(step: Step, prepared: Outcome, w: Array) -> bool:
    """Whether the first stages of w stay within each row's slack of the plan's.

    Beyond that they would reach a limit or leave one, which a gain cannot know of.
    """
    rows, first = step.model.rows, slice(constants.WATCHED_STAGES)
    tolerance = np.where(rows.bounds_control, 0, constants.FIRST_TOLERANCE * step.scales.size)
    change = abs(step.evaluate(w)[1] - step.evaluate(prepared.plan)[1])
    changed = rows.active & (change > prepared.newton.duals.slack + tolerance)
    return not changed[first].any()


def _turns_out_as_predicted(step: Step, prepared: Outcome, w: Array) -> bool:
    """Whether w costs about what the cost-to-go predicts for the miss, and keeps the limits."""
    miss = step.model.dynamics.difference(step.x, prepared.plan[0, : step.model.nx])
    linear, quadratic = prepared.newton.p[0] @ miss, miss @ prepared.newton.P[0] @ miss / 2
    before, found = prepared.merit, step.merit(w)
    doubt = constants.DOUBT * (abs(linear) + abs(quadratic)) + constants.SETBACK * step.scales.swing
    keeps_limits = found.breach <= before.breach + constants.FIRST_TOLERANCE
    return bool(keeps_limits and abs(found.cost - before.cost - linear - quadratic) <= doubt)
