"""Decide when to examine the window, and what to adopt from it."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator import guard
from gym_newton_refine.estimator.disturbance import find_disturbance, find_hold
from gym_newton_refine.estimator.gains import Gains, fit_gains, set_gains
from gym_newton_refine.estimator.guard import MISMATCH
from gym_newton_refine.estimator.history import WINDOW, ErrorKind, ModelError, Records, latest_burst
from gym_newton_refine.estimator.timing import Timing, fit_timing
from gym_newton_refine.estimator.window import LEAST_FITTED, SENSOR_ECHO, Window
from gym_newton_refine.model.records import lag_shares

SHORT_WINDOW = 6  # the newest steps of the window, which are also examined alone
OUTLIER = 5.0  # an error of this many times the usual one is a surprise
OUTLYING_SUM = 3.5  # a running sum of errors this many times the usual one calls for an examination
PROMISING = 0.5  # this share of the evidence that an explanation needs calls for another at once
BACK_OFF = 0.25  # the wait for an examination, as a share of the steps since the last finding
FIRST_EVIDENCE = 14.0  # the evidence that gains or a first timing need
FURTHER_EVIDENCE = 4.0  # the evidence that a better timing for the same steps needs


def adapt(records: Records, F: Array, error: Array) -> None:
    """The window is examined ever more rarely, unless something in it looks promising."""
    estimate, history = records.estimate, records.history
    due = _detect_change(records, error)
    needed_share = _examine_window(records) if due else 0.0
    if records.history["hypothesis"]["kind"] not in (ErrorKind.NONE, ErrorKind.LOAD):
        _retest_hypothesis(records)
    if estimate["disturbance"].any():
        _follow_disturbance(records, F)
    elif due:
        needed_share = max(needed_share, _follow_disturbance(records, F))
    if due:
        wait = min(history["settled"] * BACK_OFF, WINDOW)
        history["due"] = records.clock + (1 if needed_share > PROMISING else wait)
    timed = estimate["delay"] or estimate["lag"]
    found = timed or (estimate["actuator_gain"] != 1).any() or estimate["disturbance"].any()
    estimate["corrected"] = bool(estimate["corrected"] or found)
    estimate["mismatch"] = records.is_mismatched


def _detect_change(records: Records, error: Array) -> bool:
    """This runs at every step. Returns whether it is time to examine the window."""
    history, left = records.history, error - records.estimate["disturbance"]
    history["settled"] += 1
    history["error_sum"] = left + SENSOR_ECHO * history["error_sum"]
    surprising = _stands_out(history, left, OUTLIER, history["usual_error"])
    drifting = _stands_out(history, history["error_sum"], OUTLYING_SUM, history["usual_error_sum"])
    history["samples"]["surprising"][records.row(1)] = surprising
    unexplained = records.is_mismatched or (abs(left) > history["floor"]).any()
    return bool(unexplained and (surprising or drifting or records.clock >= history["due"]))


def _stands_out(history: Any, values: Array, outlier: float, usual: Array) -> bool:
    """Whether a value is far beyond its running mean square, which it then joins, within reason."""
    steps, bound = history["settled"], outlier**2 * (usual + history["floor"] ** 2)
    beyond = (steps > SHORT_WINDOW) & (values**2 > bound)
    usual += (np.where(beyond, bound, values**2) - usual) / min(steps, WINDOW)
    return bool(beyond.any())


def _restart_window(records: Records, window: Window) -> Window:
    """The estimate has changed to fit a window. What is older is no evidence any more."""
    history = records.history
    history["since"] = records.clock - window.ages[-1]
    history["settled"] = history["error_sum"] = history["offset_sign"] = history["steady_from"] = 0
    history["samples"]["surprising"][records.row(window.ages)] = False
    return Window(records)


def _examine(records: Records, window: Window, may_fit: bool) -> float:
    """Adopt what explains a window clearly better than the estimate.

    Returns the largest share of the evidence that an explanation needs, which is above 1 if one
    was adopted.
    """
    estimate, history, trusted = records.estimate, records.history, not records.is_mismatched
    may_scale = may_fit and window.n >= LEAST_FITTED
    timing = fit_timing(records, window) if may_fit else Timing()
    gains = fit_gains(estimate, window) if may_scale else Gains()
    hypothesis = guard.best_hypothesis(records.model.tuning, window)
    rival = 0 if hypothesis.kind == ErrorKind.TIME_STEP else gains.evidence
    leads = hypothesis.evidence > max(timing.evidence, rival)
    error_share = hypothesis.evidence / MISMATCH if trusted and leads else 0.0
    if leads and hypothesis.evidence > MISMATCH:
        records.history["hypothesis"] = hypothesis
        if trusted:
            _restart_window(records, window)
        return error_share

    # A timing is easy to improve on, for as long as the window has the steps that showed it.
    fresh = trusted and records.clock <= history["fresh_until"] and window.whole
    needed = FURTHER_EVIDENCE if fresh else FIRST_EVIDENCE
    timing_share = timing.evidence / needed if not leads and (fresh or timing.clear) else 0.0
    if timing_share > 1:
        estimate["delay"], estimate["lag"] = timing.delay, timing.lag
        estimate["decay"], estimate["share"] = lag_shares(timing.lag)
        window = _restart_window(records, window)
        if not fresh:
            history["fresh_until"] = history["since"] + WINDOW
        if may_scale:
            gains = fit_gains(estimate, window)
    gain_share = gains.evidence / FIRST_EVIDENCE if gains.clear else 0.0
    if gain_share > 1:
        set_gains(estimate, window, gains.gain)
        _restart_window(records, window)
    if trusted and timing_share <= 1 and gain_share <= 1:
        records.history["hypothesis"] = guard.unexplained(records.model.tuning, window)
    return max(error_share, timing_share, gain_share)


def _examine_window(records: Records) -> float:
    """Examine the whole window; and then its newest part, for a fault that has just begun.

    Nothing is fitted to a lone surprise.
    """
    (count, onset), window = latest_burst(records), Window(records)
    whole = _examine(records, window, True) if window.n else 0.0
    if whole > 1 or records.is_mismatched or (not count and window.n <= SHORT_WINDOW):
        return whole
    newest = Window(records, with_impacts=count > 0, oldest=onset or SHORT_WINDOW)
    return max(whole, _examine(records, newest, count != 1)) if newest.n else whole


def _retest_hypothesis(records: Records) -> None:
    oldest, hypothesis = WINDOW, ModelError(*records.history["hypothesis"].item())
    while oldest >= SHORT_WINDOW:
        window = Window(records, with_impacts=True, oldest=oldest)
        if window.n and guard.fits_again(records.model.tuning, window, hypothesis):
            records.history["hypothesis"] = ModelError()
            _restart_window(records, window)
            return
        oldest //= 2


def _follow_disturbance(records: Records, F: Array) -> float:
    estimate, window = records.estimate, Window(records)
    if estimate["disturbance"].any():  # it is awake for good reason
        window.floor = records.history["least"]
    needed_share, kind = find_disturbance(records, window), records.history["hypothesis"]["kind"]
    if find_hold(records.model, F, estimate):
        if kind == ErrorKind.LOAD:
            records.history["hypothesis"] = ModelError()
    elif kind == ErrorKind.NONE:
        records.history["hypothesis"] = guard.impossible_load(records)
    return needed_share
