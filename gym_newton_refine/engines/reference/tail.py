"""How many steps each stage of the tail spans in this episode. model/tail.py sets the range.

tail.h is the same in C.
"""

from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.scales import Scales
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.model.records import Duals

MOST_SWINGS = 3  # the wild reversals of a state that a rollout's long stages may have
HOLDING = 0.1  # a limit with less slack than this, in sizes, holds the plan back


def fitted_rollout(step: Step, roll_out: Callable[[], Array]) -> Array:
    """Lengthen the tail to see where a limit lets go, as far as the policy stays stable."""
    slot = step.slot
    if slot["is_slowed"]:
        _set_span(step, 2 * slot["span"])
    w = roll_out()
    while slot["span"] > 1 and _is_unstable(step, w):
        slot["longest_span"] = slot["span"] / 2
        _set_span(step, slot["longest_span"])
        w = roll_out()
    return w


def is_slowed(step: Step, outcome: Outcome) -> bool:
    """Whether the plan's cost is on its way down, and one limit holds it back most of the time."""
    rows, merit = step.model.rows, outcome.merit
    if not (step.model.stretched and step.slot["span"] < step.slot["longest_span"]):
        return False
    sizes = np.where(rows.bounds_control, step.model.tuning.row_scale, step.scales.row)
    near = outcome.newton.duals.slack < HOLDING * sizes
    held = np.diff(step.steps) @ (near & rows.active & ~rows.is_ending)[:-1]
    return bool(merit.trend < -merit.spread and (2 * held > step.steps[-1]).any())


def _is_unstable(step: Step, w: Array) -> bool:
    """Whether a state swings to and fro over the long stages, far faster than it moves before."""
    first, changes = step.model.first_long, np.diff(w[:, : step.model.nx], axis=0)
    if not np.isfinite(changes).all():
        return bool(np.isfinite(w[first, : step.model.nx]).all())
    wild = abs(changes[1:]) > 2 * step.slot["span"] * abs(changes[:first]).max(axis=0)
    return bool(((changes[1:] * changes[:-1] < 0) & wild).sum(axis=0).max() > MOST_SWINGS)


def _set_span(step: Step, span: float) -> None:
    """The last plan has other stages, so it is of no more use."""
    slot = step.slot
    slot["span"], slot["planned"], slot["is_slowed"], slot["duals"] = span, 0, 0, Duals.NONE
    step.last, step.scales = None, Scales(step.model, slot)
    step.find_start()
