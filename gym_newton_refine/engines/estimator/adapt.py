"""Decide when to examine the window, and what to adopt from it."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import MISMATCH, SHORT_WINDOW, WINDOW, Duals, SlipKind
from gym_newton_refine.engines.estimator import guard
from gym_newton_refine.engines.estimator.disturbance import find_disturbance, find_hold
from gym_newton_refine.engines.estimator.gains import Gains, challenge_gains, set_gains
from gym_newton_refine.engines.estimator.history import latest_burst, row_of
from gym_newton_refine.engines.estimator.slips import Slip
from gym_newton_refine.engines.estimator.timing import Timing, challenge_timing
from gym_newton_refine.engines.estimator.window import Window
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.slot import is_mismatched, lag_shares


def adapt(model: Model, slot: Any, F: Array, error: Array) -> None:
    """The window is examined ever more rarely, unless something in it looks promising."""
    estimate, history = slot["estimate"], slot["history"]
    due = _keep_watch(slot, error)
    promise = _examine_window(model, slot) if due else 0.0
    if estimate["slip"]["kind"] not in (SlipKind.NONE, SlipKind.LOAD):
        _reconsider_slip(model, slot)
    if estimate["disturbance"].any():
        _follow_disturbance(model, slot, F)
    elif due:
        promise = max(promise, _follow_disturbance(model, slot, F))
    if due:
        wait = min(history["settled"] * constants.BACK_OFF, WINDOW)
        history["due"] = slot["clock"] + (1 if promise > constants.PROMISING else wait)
    findings = np.r_[
        estimate["delay"], estimate["lag"], estimate["gain"] - 1, estimate["disturbance"]
    ]
    if not estimate["corrected"] and findings.any():
        # The plain model's warm start is of no use to the corrected one.
        estimate["corrected"], slot["planned"], slot["duals"] = True, False, Duals.NONE


def _keep_watch(slot: Any, error: Array) -> bool:
    """The watch that is kept at every step. Returns whether it is time to examine the window."""
    history, left = slot["history"], error - slot["estimate"]["disturbance"]
    history["settled"] += 1
    history["stray"] = left + constants.SENSOR_ECHO * history["stray"]
    surprising = _stands_out(history, left, constants.OUTLIER, history["usual_error"])
    straying = _stands_out(history, history["stray"], constants.STRAYING, history["usual_stray"])
    history["samples"]["surprising"][row_of(slot, 1)] = surprising
    puzzling = is_mismatched(slot) or (abs(left) > history["floor"]).any()
    return bool(puzzling and (surprising or straying or slot["clock"] >= history["due"]))


def _stands_out(history: Any, values: Array, outlier: float, usual: Array) -> bool:
    """Whether a value is far beyond its running mean square, which it then joins, within reason."""
    steps, bound = history["settled"], outlier**2 * (usual + history["floor"] ** 2)
    beyond = (steps > SHORT_WINDOW) & (values**2 > bound)
    usual += (np.where(beyond, bound, values**2) - usual) / min(steps, WINDOW)
    return bool(beyond.any())


def _start_afresh(slot: Any, window: Window) -> Window:
    """The estimate has changed to fit a window. What is older is no evidence any more."""
    history = slot["history"]
    history["since"] = slot["clock"] - window.ages[-1]
    history["settled"] = history["stray"] = history["leaning"] = history["steady_from"] = 0
    history["samples"]["surprising"][row_of(slot, window.ages)] = False
    return Window(slot)


def _examine(model: Model, slot: Any, window: Window, may_fit: bool) -> float:
    """Adopt what explains a window clearly better than the estimate.

    Returns the largest share of the evidence that an explanation needs, which is above 1 if one
    was adopted.
    """
    estimate, history, trusted = slot["estimate"], slot["history"], not is_mismatched(slot)
    may_scale = may_fit and window.n >= constants.LEAST_FITTED
    timing = challenge_timing(model.settings, slot, window) if may_fit else Timing()
    gains = challenge_gains(estimate, window) if may_scale else Gains()
    slip = guard.accuse(model.tuning, window)
    leads = slip.evidence > max(
        timing.evidence, 0 if slip.kind == SlipKind.TIME_STEP else gains.evidence
    )
    slip_share = slip.evidence / MISMATCH if trusted and leads else 0.0
    if leads and slip.evidence > MISMATCH:
        estimate["slip"] = slip
        if trusted:
            _start_afresh(slot, window)
        return slip_share

    # A timing is easy to improve on, for as long as the window has the steps that showed it.
    fresh = trusted and slot["clock"] <= history["fresh_until"] and window.whole
    needed = constants.FURTHER_EVIDENCE if fresh else constants.FIRST_EVIDENCE
    timing_share = timing.evidence / needed if not leads and (fresh or timing.clear) else 0.0
    if timing_share > 1:
        estimate["delay"], estimate["lag"] = timing.delay, timing.lag
        estimate["decay"], estimate["share"] = lag_shares(timing.lag)
        window = _start_afresh(slot, window)
        if not fresh:
            history["fresh_until"] = history["since"] + WINDOW
        if may_scale:
            gains = challenge_gains(estimate, window)
    gain_share = gains.evidence / constants.FIRST_EVIDENCE if gains.clear else 0.0
    if gain_share > 1:
        set_gains(estimate, window, gains.gain)
        _start_afresh(slot, window)
    if trusted and timing_share <= 1 and gain_share <= 1:
        estimate["slip"] = guard.unexplained(model.tuning, window)
    return max(slip_share, timing_share, gain_share)


def _examine_window(model: Model, slot: Any) -> float:
    """Examine the whole window; and then its newest part, for a fault that has just begun.

    Nothing is fitted to a lone surprise.
    """
    (count, onset), window = latest_burst(slot), Window(slot)
    whole = _examine(model, slot, window, True) if window.n else 0.0
    if whole > 1 or is_mismatched(slot) or (not count and window.n <= SHORT_WINDOW):
        return whole
    newest = Window(slot, with_impacts=count > 0, oldest=onset or SHORT_WINDOW)
    return max(whole, _examine(model, slot, newest, count != 1)) if newest.n else whole


def _reconsider_slip(model: Model, slot: Any) -> None:
    oldest, slip = WINDOW, Slip(*slot["estimate"]["slip"].item())
    while oldest >= SHORT_WINDOW:
        window = Window(slot, with_impacts=True, oldest=oldest)
        if window.n and guard.fits_again(model.tuning, window, slip):
            slot["estimate"]["slip"] = Slip()
            _start_afresh(slot, window)
            return
        oldest //= 2


def _follow_disturbance(model: Model, slot: Any, F: Array) -> float:
    estimate, window = slot["estimate"], Window(slot)
    if estimate["disturbance"].any():  # it is awake for good reason
        window.floor = slot["history"]["least"]
    promise, kind = find_disturbance(slot, window), estimate["slip"]["kind"]
    if find_hold(model, F, estimate):
        if kind == SlipKind.LOAD:
            estimate["slip"] = Slip()
    elif kind == SlipKind.NONE:
        estimate["slip"] = guard.impossible_load(slot)
    return promise
