"""What lies beyond the horizon: how many steps each stage of the tail spans in this episode, and
whether the policy knows of a bonus further on. model/tail.py sets the range of the spans.

tail.h is the same in C.
"""

from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.work import most_repeats
from gym_newton_refine.engines.scales import Scales
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Merit, Outcome, Step
from gym_newton_refine.model.records import Duals

MOST_SWINGS = 3  # the wild reversals of a state that a rollout's long stages may have
HOLDING = 0.1  # a limit with less slack than this, in sizes, holds the plan back
FORESIGHT = 6  # how many times the plan's length the policy is followed beyond it
FORESIGHT_WAIT = 16  # the steps from one such look to the next

Law = Callable[[int, Array], Array]  # a stage and its state -> the control


def fitted_rollout(step: Step, roll_out: Callable[[], Array]) -> Array:
    """Lengthen the tail to see where a limit lets go, as far as the policy stays stable."""
    slot = step.slot
    if slot["is_slowed"]:
        _set_span(step, 2 * slot["span"])
    w = roll_out()
    halvings = 0
    while halvings < most_repeats(slot, np.inf) and slot["span"] > 1 and _is_unstable(step, w):
        halvings += 1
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


def look_beyond_tail(step: Step, outcome: Outcome, follow: Callable[[Step, Array], Law]) -> None:
    """A plan does not see a bonus beyond its tail. Where it would forfeit one that the policy is on
    its way to, leave the next steps to the policy.

    Args:
        follow: Gives the policy's control law after a trajectory, for a step that moves along.
    """
    slot, first = step.slot, outcome.first_merit
    slot["foresight_due"], slot["defers"] = slot["clock"] + FORESIGHT_WAIT, False
    if first.arrival.stage or first.weighted_excess > 0:
        return
    own, has_bonus = _cost_to_the_end(step, outcome.rollout, follow)
    if has_bonus and not _cost_to_the_end(step, outcome.plan, follow)[0] <= own:
        slot["defers"], outcome.status, outcome.step_size = True, Status.NO_IMPROVEMENT, 0
        outcome.plan, outcome.merit = outcome.rollout, first


def _cost_to_the_end(
    step: Step, w: Array, follow: Callable[[Step, Array], Law]
) -> tuple[float, bool]:
    """Of a trajectory and of the policy's steps after it, up to any ending. And whether the step
    that ends the episode pays, and pays more than those before it."""
    later = step.conceding()
    later.critic = None
    law, part = follow(later, w), later.merit(w)
    total = part.cost
    for _ in range(int(most_repeats(step.slot, FORESIGHT))):
        if part.arrival.stage:
            break
        later.slot["reference_start"] -= step.model.horizon
        later.find_start()
        later.x = w[-1, : step.model.nx]
        total += (part := later.merit(w := later.simulate(law))).cost
    last = part.cost - part.level * (part.arrival.stage - 1)
    return total, bool(part.arrival.stage and last < min(part.level, 0))


def is_deferring(step: Step, first: Merit) -> bool:
    is_lawful = first.weighted_excess == 0 and not np.isnan(first.cost)
    return bool(
        step.slot["defers"] and step.slot["clock"] < step.slot["foresight_due"] and is_lawful
    )
