"""Notice a rollout policy that is not the agent being flown."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn

WINDOW, WINDOWS = 40, 5
TOLERANCE = 0.01  # of half the action range


class AgreementCheck:
    """Compares the first proposals with the rollout policy's own actions, a window at a time.

    An exploring agent disagrees too, but by white noise. A deterministic one that disagrees does
    so by a function of the state, so one step's gap resembles the next.
    """

    def __init__(self, half_range: Array) -> None:
        self._half_range = half_range
        self._gaps = np.zeros((WINDOW, half_range.size))
        self._steps = 0

    def watch(self, proposed: Array, expected: Array) -> bool:
        """Record one step. Returns whether to keep watching."""
        np.subtract(proposed, expected, out=self._gaps[self._steps % WINDOW])
        self._steps += 1
        if self._steps % WINDOW:
            return True
        return not self._disagrees(self._gaps / self._half_range) and self._steps < WINDOW * WINDOWS

    def _disagrees(self, gaps: Array) -> bool:
        large = np.abs(gaps) > TOLERANCE
        if 2 * np.count_nonzero(large.any(axis=1)) <= WINDOW:
            return False
        signs = np.where(large, np.sign(gaps), 0)  # so that a few huge gaps cannot make a pattern
        if abs(np.sum(signs[1:] * signs[:-1])) <= 0.7 * np.sum(signs[1:] ** 2):
            return False
        warn(
            "The actions passed to step keep disagreeing with the rollout policy's, by about "
            f"{np.median(np.abs(gaps[large])) / 2:.0%} of the action range. The usual cause is "
            "missing VecNormalize statistics: pass vec_normalize=. While training, use "
            "RefineCallback."
        )
        return True
