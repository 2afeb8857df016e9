"""Find the steady part of each state's error, and the control that holds it off."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import HOLD_PRICE, PERSISTENT, WINDOW
from gym_newton_refine.engines.estimator.gains import solve_symmetric
from gym_newton_refine.engines.estimator.window import Window
from gym_newton_refine.engines.model import Model


def find_disturbance(slot: Any, window: Window) -> float:
    """Returns the largest share of the evidence that a further disturbance would need."""
    disturbance, promise = slot["estimate"]["disturbance"], 0.0
    noticeable = 0 if disturbance.any() else constants.NOTICEABLE
    needed = constants.DISTURBED / (2 if slot["estimate"]["corrected"] else 1)
    for i in range(len(disturbance) if window.n > 1 else 0):
        offset, found = _challenge_offset(window, i)
        clear = found > constants.CALM
        if not disturbance[i]:
            share = found / needed if abs(offset) > noticeable * window.floor[i] else 0
            promise, clear = max(promise, share), share > 1
        disturbance[i] = offset if clear and _is_steady(slot, i, offset) else 0
    return promise


def _challenge_offset(window: Window, i: int) -> tuple[float, float]:
    """State i's offset since it last shifted, and the evidence that this is not zero."""
    noise, n = window.noise, window.n
    white, ones = noise.filter @ window.error[:, i], noise.ones[..., 0]
    squares, sums = np.cumsum(white**2, axis=1), np.cumsum(white * noise.one[..., 0], axis=1)
    result = None
    while True:
        # Column m - 1 explains n errors by one offset for the newest m, and another for the others.
        handicap, floor = noise.volume[:, n - 1] ** (1 / n), window.floor_of(n)[i]
        older = np.zeros((len(ones), n))
        older[:, :-1] = (sums[:, [n - 1]] - sums[:, : n - 1]) ** 2 / (
            ones[:, [n - 1]] - ones[:, : n - 1]
        )
        offsets, at_zero = sums[:, :n] / ones[:, :n], squares[:, [n - 1]] - older
        misfits = handicap * np.fmax(at_zero - offsets * sums[:, :n], 0) + floor
        misfit, newest = misfits.min(axis=0), n
        for m in range(PERSISTENT, n):
            newest = m if misfit[m - 1] < (1 - constants.TIE) * misfit[newest - 1] else newest
        shifted = bool((n - 2) * np.log(misfit[-1] / misfit[newest - 1]) > constants.SHIFTED)
        if shifted or result is None:
            best = newest - 1 if shifted else -1
            none = (handicap * np.fmax(at_zero, 0) + floor)[:, best].min()
            offset = offsets[misfits[:, best].argmin(), best]
            result = offset, (n - 1 - shifted) * np.log(none / misfit[best])
        if not shifted:
            return result
        n = newest


def _is_steady(slot: Any, i: int, offset: float) -> bool:
    """Whether a clear offset can be expected to last.

    One that swings to and fro, as from a wrong constant of a pendulum, would mislead a plan.
    """
    history, clock = slot["history"], slot["clock"]
    if not offset * history["leaning"][i] > 0:
        if history["leaning"][i] and WINDOW / 2 < clock - history["turned"][i] < constants.STEADY:
            history["steady_from"][i] = clock + WINDOW
        history["leaning"][i], history["turned"][i] = np.copysign(1, offset), clock
    return bool(clock >= history["steady_from"][i])


def find_hold(model: Model, F: Array, estimate: Any) -> bool:
    """Find the change of control in the cheapest steady state that the disturbance leads to.

    F = [A B] is the model's Jacobian. Returns whether that change is within the controls' ranges.
    """
    estimate["hold"] = 0
    if not estimate["disturbance"].any():
        return True
    nx, ranges = model.plant.nx, model.high - model.low
    rows = np.hstack([F[:nx, :nx] - np.eye(nx), F[:nx, model.nx :]])
    weighted = rows.T * model.tuning.state_weights[:nx]
    prices = np.pad(HOLD_PRICE * model.tuning.state_curvature[:nx], (0, model.nu))
    M = weighted @ rows + np.diag(prices)
    M += np.diag(HOLD_PRICE**2 * np.diag(M) + 1 / constants.HUGE_COST)
    hold = solve_symmetric(M, -weighted @ estimate["disturbance"])[nx:]
    estimate["hold"] = np.where(np.isfinite(hold), hold.clip(-ranges, ranges), 0)
    return bool(((ranges == 0) | (abs(estimate["hold"]) < ranges)).all())
