"""Finish a prepared step, with its Riccati feedback. c/host/feedback.h is the same in C."""

import dataclasses

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.candidates import follow_plan
from gym_newton_refine.engines.scales import FIRST_TOLERANCE
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.model.records import Duals

WATCHED_STAGES = 4  # the first stages, whose limits a correction must neither reach nor leave
SMALL_MISS = 0.02  # a miss within this share of each state's planned travel needs no simulation
PREDICTION_TOLERANCE = 0.25  # the share by which a miss's cost may differ from its prediction
COST_TOLERANCE = 0.4  # the horizon cost ranges by which it may differ beyond that


def correct_linearly(step: Step, prepared: Outcome) -> Outcome | None:
    """`None` if the measured state is too far from the prepared one."""
    if prepared.duals == Duals.NONE:
        return None
    states, w = prepared.plan[:, : step.model.nx], follow_plan(step, prepared, 0)
    step.anchor = prepared.rollout[0, step.model.nx :]
    slight = (abs(step.x - states[0]) <= SMALL_MISS * np.ptp(states, axis=0)).all()
    if not (np.isfinite(w[0]).all() and _keeps_active_limits(step, prepared, w)):
        return None
    if not (slight or _turns_out_as_predicted(step, prepared, w)):
        return None
    return dataclasses.replace(prepared, plan=np.vstack([w[0], prepared.plan[1:]]))


def _keeps_active_limits(step: Step, prepared: Outcome, w: Array) -> bool:
    """Whether the first stages of w stay within each row's slack of the plan's.

    Beyond that they would reach a limit or leave one, which a gain cannot know of.
    """
    rows, first = step.model.rows, slice(WATCHED_STAGES)
    tolerance = np.where(rows.bounds_control, 0, FIRST_TOLERANCE * step.scales.size)
    change = abs(step.evaluate(w)[1] - step.evaluate(prepared.plan)[1])
    changed = rows.active & (change > prepared.newton.duals.slack + tolerance)
    return not changed[first].any()


def _turns_out_as_predicted(step: Step, prepared: Outcome, w: Array) -> bool:
    """Whether w costs about what the cost-to-go predicts for the miss, and keeps the limits."""
    miss = step.model.dynamics.difference(step.x, prepared.plan[0, : step.model.nx])
    linear, quadratic = prepared.newton.p[0] @ miss, miss @ prepared.newton.P[0] @ miss / 2
    before, found = prepared.merit, step.merit(w)
    tolerated = PREDICTION_TOLERANCE * (abs(linear) + abs(quadratic))
    tolerated += COST_TOLERANCE * step.scales.horizon_cost_range
    keeps_limits = found.weighted_excess <= before.weighted_excess + FIRST_TOLERANCE
    return bool(keeps_limits and abs(found.cost - before.cost - linear - quadratic) <= tolerated)
