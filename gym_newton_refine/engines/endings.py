"""The ways in which an episode can end, which are the last rows. endings.h is the same in C.

An ending that is to be avoided is a limit. One that is to be sought cuts the trajectory short,
which is an arrival. model/endings.py tells them apart.
"""

from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.rows import Rows

# Both are in sizes. The first is above the largest excess that goes unreported.
ENDED = 0.03  # the excess that an ending which is avoided counts as, as soon as it holds
ENDING_CLEARANCE = 0.005  # how far a plan keeps from such an ending, and goes into a sought one


class Arrival(NamedTuple):
    """Where a trajectory first ends the episode, if that is an ending to seek; or else stage 0."""

    stage: int = 0
    row: int = 0

    def follows(self, rows: Rows) -> Array:
        """Whether each row, at each stage, lies after it. The last state still has its limits."""
        stages = np.arange(len(rows.active))[:, None]
        return np.asarray(stages >= (self.stage + (rows.first > 0) if self.stage else np.inf))

    def judge(self, rows: Rows, g: Array, size: Array) -> Array:
        """The rows as a trajectory is judged by them. Any other ending breaks a limit outright."""
        ended = 0 if self.stage else g + (g > 0) * ENDED * size
        return np.where(self.follows(rows), 0, np.where(rows.is_ending, ended, g))

    def lift(self, rows: Rows, g: Array, size: Array, avoided: Array) -> Array:
        """The rows to linearize: -inf for those that do not count, and clear of the endings."""
        lifted = np.broadcast_to(self.follows(rows), g.shape).copy()
        lifted[:, rows.is_ending] |= avoided == 0
        if self.stage:
            lifted[:, self.row] = np.arange(len(g)) != self.stage
        return np.where(lifted, -np.inf, g + rows.is_ending * ENDING_CLEARANCE * size)

    def stand(self, w: Array) -> Array:
        """What follows it counts for nothing, but its derivatives must be finite."""
        return w[np.minimum(np.arange(len(w)), self.stage)] if self.stage else w
