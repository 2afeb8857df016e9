"""Find each state's pace: its change in a step, as a share of the one that the model predicts.

A wrong mass, length, gravity or dt scales all of a state's rate, or all but the controls' part. So
the paces are fitted along with one gain that the controls share. Almost any smooth error can be
fitted so, and a wrong fit misleads the plan. It is only adopted if it is all but exact, and
leaves every state well predicted. An estimated lag is too coarse for that.
"""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import OBVIOUS
from gym_newton_refine.estimator.history import SHORT_WINDOW, SLIGHT, Records
from gym_newton_refine.estimator.window import (
    BEND,
    FIRST_EVIDENCE,
    TIE,
    TINY,
    Window,
    dot,
    evidence,
    needed_factor,
)

MOST_PACE = 2.0  # beyond this factor either way, friction at rest is the likelier cause


def adopt_paces(records: Records, window: Window) -> bool:
    """Returns whether it has changed the estimate."""
    if window.n < SHORT_WINDOW or records.is_late:
        return False
    estimate, rest, floor = records.estimate, records.model.tuning.rest, window.floor_of(window.n)
    effect = window.effect(records.felt(window.inputs) - rest)
    drift = window.change - window.error - effect
    if (gain := _shared_gain(window, drift, effect)) is None:
        return False
    predicted, old = drift + gain * effect, estimate["pace"]

    def left_by(paces: Array) -> Array:
        errors = window.change - paces / old * predicted
        return dot(errors, errors)

    paces = _plausible(old * dot(window.change, predicted) / (dot(predicted, predicted) + TINY))
    paces = np.where(OBVIOUS * left_by(paces) < left_by(old), paces, old)
    found, current = left_by(paces) + floor, dot(window.error, window.error) + floor
    is_mended = found < BEND**2 * dot(window.change, window.change) + 2 * floor
    if not (is_mended.all() and evidence(found, current, window.n) > FIRST_EVIDENCE):
        return False
    estimate["pace"], estimate["disturbance"] = paces, 0
    estimate["actuator_gain"] *= gain
    estimate["bias"] += (gain - 1) * (estimate["bias"] - rest)
    return True


def _shared_gain(window: Window, drift: Array, effect: Array) -> float | None:
    """The one that the state with the clearest fit calls for, if any fit is beyond doubt."""
    error, effects, drifts = window.error, dot(effect, effect), dot(drift, drift)
    bb, dd = effects * (1 + TIE) + TINY, drifts * (1 + TIE) + TIE * effects + TINY
    bd, ed, ee = dot(effect, drift), dot(error, drift), dot(error, error)
    of_effect = (dot(error, effect) * dd - ed * bd) / (bb * dd - bd**2)
    of_drift = (ed - of_effect * bd) / dd
    left = error - of_drift * drift - of_effect * effect
    factors = ee / (dot(left, left) + TIE * ee + TINY) * (ee > window.floor_of(window.n))
    i = np.nan_to_num(factors).argmax()
    if not factors[i] > needed_factor(window.n - 2) ** 2:
        return None
    is_driven = effects[i] > BEND**2 * drifts[i]
    return float(_plausible((1 + of_effect[i]) / (1 + of_drift[i]))) if is_driven else 1.0


def _plausible(factors: Array) -> Array:
    """Any other counts as 1."""
    is_within = (factors > 1 / MOST_PACE) & (factors < MOST_PACE)
    return np.where(is_within & (abs(factors - 1) > SLIGHT), factors, 1)
