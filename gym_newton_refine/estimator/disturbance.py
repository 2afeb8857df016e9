"""Find the steady part of each state's error, and the control that holds it off."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import solve_symmetric
from gym_newton_refine.estimator.history import PERSISTENT, WINDOW, Records
from gym_newton_refine.estimator.window import TIE, TINY, Window
from gym_newton_refine.model.model import Model

DISTURBED = 22.0  # the evidence for a first disturbance; the corrected model needs half
NOTICEABLE = 2.5  # a first disturbance must be this many times the error that is no evidence
SHIFTED = 14.0  # the evidence that a disturbance has changed within the window
KEPT_EVIDENCE = 3.0  # a disturbance with less evidence is dropped
STEADY = 64  # an offset whose sign lasts half a window, but fewer steps than this, oscillates
HOLD_PRICE = 1e-6  # the weight of a steady state's cost against its not being steady: a tie-break


def find_disturbance(records: Records, window: Window) -> float:
    """Returns the largest share of the evidence that a further disturbance would need."""
    disturbance, needed_share = records.estimate["disturbance"], 0.0
    noticeable = 0 if disturbance.any() else NOTICEABLE
    needed = DISTURBED / (2 if records.estimate["corrected"] else 1)
    for i in range(len(disturbance) if window.n > 1 else 0):
        offset, found = _fit_offset(window, i)
        clear = found > KEPT_EVIDENCE
        if not disturbance[i]:
            share = found / needed if abs(offset) > noticeable * window.floor[i] else 0
            needed_share, clear = max(needed_share, share), share > 1
        disturbance[i] = offset if clear and _is_steady(records, i, offset) else 0
    return needed_share


def _fit_offset(window: Window, i: int) -> tuple[float, float]:
    """State i's offset since it last shifted, and the evidence that this is not zero."""
    noise, n = window.noise, window.n
    white, constant_squares = noise.filter @ window.error[:, i], noise.constant_squares[..., 0]
    squares = np.cumsum(white**2, axis=1)
    sums = np.cumsum(white * noise.whitened_constant[..., 0], axis=1)
    result = None
    while True:
        # Column m - 1 explains n errors by one offset for the newest m, and another for the others.
        likelihood_scale, floor = noise.determinant[:, n - 1] ** (1 / n), window.floor_of(n)[i]
        older = np.zeros((len(constant_squares), n))
        older_squares = constant_squares[:, [n - 1]] - constant_squares[:, : n - 1]
        older[:, :-1] = (sums[:, [n - 1]] - sums[:, : n - 1]) ** 2 / older_squares
        offsets, at_zero = sums[:, :n] / constant_squares[:, :n], squares[:, [n - 1]] - older
        misfits = likelihood_scale * np.fmax(at_zero - offsets * sums[:, :n], 0) + floor
        misfit, newest = misfits.min(axis=0), n
        for m in range(PERSISTENT, n):
            newest = m if misfit[m - 1] < (1 - TIE) * misfit[newest - 1] else newest
        shifted = bool((n - 2) * np.log(misfit[-1] / misfit[newest - 1]) > SHIFTED)
        if shifted or result is None:
            best = newest - 1 if shifted else -1
            none = (likelihood_scale * np.fmax(at_zero, 0) + floor)[:, best].min()
            offset = offsets[misfits[:, best].argmin(), best]
            result = offset, (n - 1 - shifted) * np.log(none / misfit[best])
        if not shifted:
            return result
        n = newest


def _is_steady(records: Records, i: int, offset: float) -> bool:
    """Whether a clear offset can be expected to last.

    One that swings to and fro, as from a wrong constant of a pendulum, would mislead a plan.
    """
    history, clock = records.history, records.clock
    if not offset * history["offset_sign"][i] > 0:
        if history["offset_sign"][i] and WINDOW / 2 < clock - history["sign_since"][i] < STEADY:
            history["steady_from"][i] = clock + WINDOW
        history["offset_sign"][i], history["sign_since"][i] = np.copysign(1, offset), clock
    return bool(clock >= history["steady_from"][i])


def find_hold(model: Model, F: Array, estimate: Any) -> bool:
    """Find the change of control in the cheapest steady state that the disturbance leads to.

    F = [A B] is the model's Jacobian. Returns whether that change is within the controls' ranges.
    """
    estimate["hold"] = 0
    if not estimate["disturbance"].any():
        return True
    nx, ranges = model.task.nx, model.high - model.low
    rows = np.hstack([F[:nx, :nx] - np.eye(nx), F[:nx, model.nx :]])
    weighted = rows.T * model.tuning.state_weights[:nx]
    prices = np.pad(HOLD_PRICE * model.tuning.state_curvature[:nx], (0, model.nu))
    M = weighted @ rows + np.diag(prices)
    M += np.diag(HOLD_PRICE**2 * np.diag(M) + TINY)
    hold = solve_symmetric(M, -weighted @ estimate["disturbance"])[nx:]
    estimate["hold"] = np.where(np.isfinite(hold), hold.clip(-ranges, ranges), 0)
    return bool(((ranges == 0) | (abs(estimate["hold"]) < ranges)).all())
