"""Change a finished plan's first control: some of the way back to the agent's, or by the noise that
shows a learner more than the best path."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.symbolic.functions import call

NOISE_TRIALS = 3  # the whole noise, a half and a quarter


def keep_near_proposal(step: Step, outcome: Outcome) -> None:
    """Without a policy, nothing but the proximity term speaks for the agent, and a steep cost
    outweighs it. So hold the first control within the cost's share of its range, unless a limit
    needs more."""
    tuning, planned = step.model.tuning, outcome.plan[0, step.model.nx :]
    reach = 2 * tuning.cost_weight * tuning.control_scale
    first = planned.clip(step.anchor - reach, step.anchor + reach)
    if tuning.cost_weight in (0, 1) or (first == planned).all():
        return
    if _replace_first_control(step, outcome, first, outcome.merit.weighted_excess):
        outcome.status = Status.REFINED


def shrink_correction(step: Step, outcome: Outcome, baseline: Array) -> None:
    """Apply only the trusted share of the correction. Its steady part is trusted further, and so is
    the rest where a limit needs it.

    Args:
        baseline: The anchor, had the policy seen the state that the plan starts from.
    """
    slot, estimate, planned = step.slot, step.slot["estimate"], outcome.plan[0, step.model.nx :]
    slot["correction"] = planned - baseline
    slot["feedback"] = (
        0 if outcome.feedback is None else outcome.feedback[0][:, : step.model.task.nx]
    )
    if estimate["trust"] == 1 or not (step.proposed or step.has_policy):
        return
    steady = baseline + estimate["steady_correction"]
    slow = step.anchor + estimate["steady_trust"] * (steady - step.anchor)
    excess = outcome.merit.weighted_excess
    mended = max(outcome.first_merit.weighted_excess - excess, 0)
    most = excess + (1 - estimate["limit_trust"]) * mended
    for share, allowed in ((estimate["trust"], most), (estimate["limit_trust"], np.inf)):
        first = slow + share * (planned - steady)
        if share == 1 or _replace_first_control(step, outcome, first, allowed):
            return


def explore(step: Step, outcome: Outcome) -> None:
    """Halve the slot's noise until the plan's gains can make up for it within the limits."""
    model, slot = step.model, step.slot
    if not slot["noise"].any() or outcome.merit.weighted_excess > 0:
        return
    refined = call(model.task.action, outcome.plan[0, model.nx :])
    for trial in range(NOISE_TRIALS):
        u = call(model.task.control, refined + slot["noise"] / 2**trial).clip(model.low, model.high)
        if _replace_first_control(step, outcome, u, 0):
            slot["added"] = call(model.task.action, u) - refined
            return


def _replace_first_control(step: Step, outcome: Outcome, first: Array, most: float) -> bool:
    """Any gains of the plan make up for it. False if its weighted excess is then above `most`."""
    (states, controls), K = np.hsplit(outcome.plan, [step.model.nx]), outcome.feedback
    K = np.zeros((len(states), step.model.nu, step.model.nx)) if K is None else K
    near = step.simulate(lambda k, x: controls[k] + K[k] @ (x - states[k]) if k else first)
    if np.isnan((merit := step.merit(near)).cost) or merit.weighted_excess > most:
        return False
    outcome.plan, outcome.merit = near, merit
    return True
