"""The Riccati recursions that a step may still take under its `work_limit`, as in work.h.

What it has no work left for is *unfinished*. The next step then goes on from its plan and duals.
"""

import math
from typing import Any

KEPT_REGULARIZATION = 0.9  # the share of an unfinished one that each later step starts from
EXAMINATION_SHARE = 1 / 3  # of the work, in a step whose estimator examines its window
TRIAL_WORK = 0.25  # what a trial of the line search costs, in recursions


def begin_work(slot: Any) -> None:
    share, slot["examined"] = 1 - EXAMINATION_SHARE * slot["examined"], False
    slot["work"] = max(round(share * slot["work_limit"]), 1) if slot["work_limit"] else math.inf
    slot["resumes"], slot["unfinished"] = slot["unfinished"] and slot["planned"], False
    slot["regularization"] *= KEPT_REGULARIZATION


def has_work(slot: Any) -> bool:
    """Ask this where the step wants another recursion."""
    slot["unfinished"] = slot["unfinished"] or slot["work"] < 1
    return bool(slot["work"] >= 1)


def may_try_again(slot: Any) -> bool:
    """Pay for a trial that was rejected. That may overdraw the work by a recursion."""
    slot["work"] -= TRIAL_WORK
    return bool(slot["work"] >= -1)


def most_repeats(slot: Any, most: float) -> float:
    """How often the step may repeat something that costs about a recursion, but takes none."""
    return min(float(slot["work_limit"] or most), most)
