"""Find each control's gain, by least squares on the window."""

from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.window import CORRELATED, RIDGE, Window, centred, dot, evidence

LEAST_GAIN, MOST_GAIN = 0.25, 4.0  # beyond this range, a gain is an error in the model
UNIT_GAIN = 0.02  # a gain this near to 1 is 1
GAIN_PRIOR = 4.0  # the inverse variance of a gain's change
GAIN_PASSES = 4  # of reweighting the states
CLEARER_GAINS = 3.0  # the factor by which gains must cut the squared error of some state
OBVIOUS = 100.0  # gains that cut it by this factor need no sign of correlated errors


class Gains(NamedTuple):
    gain: Array = np.empty(0)
    evidence: float = 0.0  # that they beat the estimate's
    clear: bool = False  # whether some state leaves no doubt of that


def fit_gains(estimate: Any, window: Window) -> Gains:
    """The best gains for the window.

    Each state is weighted first by its change and then by the error that it is left with, so no
    units matter.
    """
    n, floor = window.n, window.floor_of(window.n)
    errors, effects = centred(window.error), centred(window.B * centred(window.delivered)[:, None])
    current = dot(errors, errors) + floor
    found = current + dot(window.change, window.change)
    for prior in [RIDGE] + [GAIN_PRIOR] * (GAIN_PASSES - 1):
        M = prior * np.eye(effects.shape[2]) + np.einsum("i,tij,tik", n / found, effects, effects)
        change = solve_symmetric(M, np.einsum("i,tij,ti", n / found, effects, errors))
        gain = (estimate["actuator_gain"] + change).clip(LEAST_GAIN, MOST_GAIN)
        gain[abs(gain - 1) < UNIT_GAIN] = 1
        left = errors - effects @ (gain - estimate["actuator_gain"])
        found = dot(left, left) + floor
    # Feedback on a noisy sensor can pass for a gain in full, but it leaves the errors white.
    no_noise = (current > OBVIOUS * found) | (window.autocorrelation() > CORRELATED)
    clear = window.is_clearer(found, current, CLEARER_GAINS) & no_noise
    return Gains(gain, evidence(found, current, n - 2), bool(clear.any()))


def set_gains(estimate: Any, window: Window, gain: Array) -> None:
    """A gain scales a control about zero, as with a weak motor, or else about its recent mean.

    Choose the one that leaves less for a disturbance to explain.
    """

    def score(bias: Array) -> float:
        left = window.response - window.effect(gain * window.delivered + bias)
        return float(np.log(dot(left, left) + window.floor_of(window.n)).sum())

    estimate["actuator_gain"] = gain
    estimate["bias"] = min(0 * gain, (1 - gain) * window.delivered.mean(axis=0), key=score)


def solve_symmetric(M: Array, b: Array) -> Array:
    """Solve M x = b for a positive definite M, in any units. NaN if it is not."""
    units = np.diag(M) ** -0.5
    try:
        return np.asarray(units * np.linalg.solve(units[:, None] * M * units, units * b))
    except np.linalg.LinAlgError:
        return b * np.nan
