"""Find the matrix of the controls' gains, by least squares on the window.

A weak motor changes one entry of its diagonal. A wrong mass or inertia changes what the controls do
together, and so the others too.
"""

from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import SLIGHT, Records
from gym_newton_refine.estimator.window import FIRST_EVIDENCE, RIDGE, Window, centred, dot, evidence
from gym_newton_refine.model.hidden import gain_pattern

MOST_GAIN = 4.0  # beyond this factor either way, a gain is an error in the model
GAIN_PRIOR = 4.0  # the inverse variance of a gain's change
GAIN_PASSES = 4  # of reweighting the states
COUPLING = 0.5  # the deviation of a gain from another command, as a share of that of its own
OBVIOUS = 100.0  # gains that cut a misfit by this factor need no sign of correlated errors


class Gains(NamedTuple):
    gain: Array = np.empty(0)
    evidence: float = 0.0  # that they beat the estimate's
    clear: bool = False  # whether some state leaves no doubt of that


def sources_of(nu: int) -> int:
    """The commands that each control has a gain from."""
    return int(gain_pattern(nu)[0].sum())


def fit_gains(records: Records, window: Window) -> Gains:
    """The best gains for the window.

    Each state is weighted first by its change and then by the error that it is left with, so no
    units matter.
    """
    n, floor, nu = window.n, window.floor_of(window.n), records.model.nu
    old, scale = records.estimate["actuator_gain"], records.model.tuning.control_scale
    (j, k), gain = np.nonzero(gain_pattern(nu)), np.eye(nu)
    moves, errors = window.inputs - window.inputs.mean(axis=0), centred(window.error)
    effects = window.B[..., j] * moves[:, None, k]
    weights = np.where(j == k, 1, (scale[k] / scale[j] / COUPLING) ** 2)
    current = dot(errors, errors) + floor
    found = current + dot(window.change, window.change)
    for prior in [RIDGE] + [GAIN_PRIOR] * (GAIN_PASSES - 1):
        M = np.diag(prior * weights) + np.einsum("i,tij,tik", n / found, effects, effects)
        right = np.einsum("i,tij,ti", n / found, effects, errors)
        new = old[j, k] + solve_symmetric(M, right - (j != k) * prior * weights * old[j, k])
        is_slight = abs(new - (j == k)) * scale[k] < SLIGHT * scale[j]
        gain[j, k] = np.where(is_slight, j == k, new)
        left = errors - effects @ (gain - old)[j, k]
        found = dot(left, left) + floor
    # Feedback on a noisy sensor can pass for a gain in full, but it leaves the errors white.
    no_noise = (current > OBVIOUS * found) | (window.autocorrelation() > FIRST_EVIDENCE)
    clear = window.is_clearer(found, current, sources_of(nu)) & no_noise
    clear &= _is_plausible(gain, scale)

    return Gains(gain, evidence(found, current, n - 1 - sources_of(nu)), bool(clear.any()))


def _is_plausible(gain: Array, scale: Array) -> bool:
    """Whether each control mainly follows its own command. Otherwise the model has a mistake, of
    which gains would only mend the part that the window happens to show."""
    own, others = gain.diagonal(), abs(gain - np.diag(gain.diagonal())) @ scale / scale
    return bool(((own > np.fmax(others, 1 / MOST_GAIN)) & (own < MOST_GAIN)).all())


def set_gains(records: Records, window: Window, gain: Array) -> None:
    """The gains scale the controls about zero, as with a weak motor, or else about their recent
    mean. Choose what leaves less for a disturbance to explain."""
    estimate, pivot = records.estimate, window.inputs.mean(axis=0)

    def score(bias: Array) -> float:
        estimate["bias"] = bias
        left = window.response - window.effect(records.felt(window.inputs))
        return float(np.log(dot(left, left) + window.floor_of(window.n)).sum())

    estimate["actuator_gain"] = gain
    estimate["bias"] = min(0 * pivot, pivot - gain @ pivot, key=score)


def solve_symmetric(M: Array, b: Array) -> Array:
    """Solve M x = b for a positive definite M, in any units. NaN if it is not."""
    units = np.diag(M) ** -0.5
    try:
        return np.asarray(units * np.linalg.solve(units[:, None] * M * units, units * b))
    except np.linalg.LinAlgError:
        return b * np.nan
