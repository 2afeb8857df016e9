"""Add noise to a finished plan's first action, so that a learner sees more than the best path."""

from gym_newton_refine.engines.reference.shrink import replace_first_control
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.symbolic.functions import call

NOISE_TRIALS = 3  # the whole noise, a half and a quarter


def explore(step: Step, outcome: Outcome) -> None:
    """Halve the slot's noise until the plan's gains can make up for it within the limits."""
    model, slot = step.model, step.slot
    if not slot["noise"].any() or outcome.merit.weighted_excess > 0:
        return
    refined = call(model.task.action, outcome.plan[0, model.nx :])
    for trial in range(NOISE_TRIALS):
        u = call(model.task.control, refined + slot["noise"] / 2**trial).clip(model.low, model.high)
        if replace_first_control(step, outcome, u, 0):
            slot["added"] = call(model.task.action, u) - refined
            return
