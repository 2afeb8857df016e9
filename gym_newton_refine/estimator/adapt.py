"""Decide when to examine the window, and what to adopt from it."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.disturbance import find_disturbance, find_hold
from gym_newton_refine.estimator.gains import fit_gains, set_gains, sources_of
from gym_newton_refine.estimator.history import (
    PERSISTENT,
    SHORT_WINDOW,
    WINDOW,
    Records,
    latest_burst,
)
from gym_newton_refine.estimator.paces import adopt_paces
from gym_newton_refine.estimator.timing import LONGEST_DELAY, choose_delays, fit_timing
from gym_newton_refine.estimator.window import FIRST_EVIDENCE, LEAST_FITTED, PARAMETER_PRICE, Window
from gym_newton_refine.model.records import lag_shares

PROMISING = 0.5  # this share of the evidence that an explanation needs calls for another at once
BACK_OFF = 0.25  # the wait for an examination, as a share of the steps since the last finding
FORGIVING_STEPS = 128  # over which a timing that had to be withdrawn is forgotten


def adapt(records: Records, F: Array, error: Array) -> None:
    """The window is examined ever more rarely, unless something in it looks promising."""
    estimate, history = records.estimate, records.history
    due, needed_share = _detect_change(records, error) or history["first_delay"] > 0, 0.0
    if due:
        records.slot["examined"] = True
        choose_delays(records)
        needed_share = _examine_window(records)
        history["first_delay"] = (history["last_delay"] + 1) % (LONGEST_DELAY + 1)
    if estimate["disturbance"].any():
        _follow_disturbance(records, F)
    elif due:
        needed_share = max(needed_share, _follow_disturbance(records, F))
    if due:
        wait = min(history["settled"] * BACK_OFF, WINDOW)
        history["due"] = records.clock + (1 if needed_share > PROMISING else wait)
    is_scaled = (estimate["actuator_gain"] != np.eye(records.model.nu)).any()
    is_scaled |= (estimate["pace"] != 1).any()
    found = records.is_late or is_scaled or estimate["disturbance"].any()
    estimate["corrected"] = bool(estimate["corrected"] or found)


def _detect_change(records: Records, error: Array) -> bool:
    """This runs at every step. Returns whether it is time to examine the window."""
    history, left = records.history, abs(error - records.estimate["disturbance"])
    history["settled"] += 1
    history["patience"] *= 1 - 1 / FORGIVING_STEPS
    bound = records.usual_bound() if history["settled"] > SHORT_WINDOW else np.inf
    history["samples"]["surprising"][records.row(1)] = surprising = (left > bound).any()
    usual = history["usual_error"]
    usual += (np.minimum(left, bound) ** 2 - usual) / min(history["settled"], WINDOW)
    if unexplained := (left > history["floor"]).any():
        history["alert_until"] = records.clock + WINDOW
    return bool(unexplained and (surprising or records.clock >= history["due"]))


def _restart_window(records: Records, window: Window) -> None:
    """The estimate has changed to fit a window. What is older is no evidence any more. Nor do the
    errors so far speak against the new estimate, unless others have failed lately."""
    history = records.history
    history["since"], history["settled"] = records.clock - window.ages[-1], 0
    history["informed"] *= history["patience"] >= PERSISTENT or records.estimate["mismatch"]
    history["samples"]["surprising"][records.row(window.ages)] = False


def _adopt_timing(records: Records, window: Window, delay: float, lag: float) -> None:
    records.estimate["delay"], records.estimate["lag"] = delay, lag
    records.estimate["decay"], records.estimate["share"] = lag_shares(lag)
    _restart_window(records, window)


def _examine_timing(records: Records, window: Window) -> float:
    """The share of the evidence that the best timing needs, which is above 1 after a change.

    On probation, a timing is easy to improve on, and is withdrawn if it was chance, as under a
    delay that jitters. The next one then has to rest on twice as many steps.
    """
    history, probation = records.history, records.is_on_probation
    if not probation:
        history["old_delay"], history["old_lag"] = records.estimate[["delay", "lag"]].item()
    best = fit_timing(records, window)
    if probation and not best.stands:
        steps = 2 * max(history["patience"], window.n)
        history["fresh_until"], history["patience"] = 0, min(steps, WINDOW - SHORT_WINDOW)
        _adopt_timing(records, window, history["old_delay"], history["old_lag"])
        return np.inf
    share = (
        best.evidence / PARAMETER_PRICE
        if probation
        else best.clear * best.evidence / FIRST_EVIDENCE
    )
    if share > 1:
        _adopt_timing(records, window, best.delay, best.lag)
        if not probation:
            history["fresh_until"] = history["since"] + WINDOW
    return share


def _examine(records: Records, window: Window) -> float:
    """Adopt what explains a window clearly better than the estimate. Returns the largest share."""
    if window.n < max(records.history["patience"], 1):
        return 0.0
    timing_share = _examine_timing(records, window)
    if records.history["last_delay"] < LONGEST_DELAY:  # the timing is first
        return timing_share
    if timing_share > 1:
        window = Window(records)
    elif adopt_paces(records, window):
        history = records.history  # whose samples are of the old paces
        history["since"], history["settled"], history["informed"] = records.clock, 0, 0
        return np.inf
    # An agent on its own moves its controls too smoothly to tell their effects apart.
    sources = sources_of(records.model.nu)
    is_blurred = sources > 1 and records.history["record"]["low_steps"] >= PERSISTENT
    if window.n < LEAST_FITTED + sources or is_blurred:
        return timing_share
    gains = fit_gains(records, window)
    if (gain_share := gains.evidence / FIRST_EVIDENCE if gains.clear else 0.0) > 1:
        set_gains(records, window, gains.gain)
        _restart_window(records, window)
    return max(timing_share, gain_share)


def _examine_window(records: Records) -> float:
    """Examine the whole window; and then its newest part, for a fault that has just begun.

    Nothing is fitted to a lone surprise.
    """
    (count, onset), window = latest_burst(records), Window(records)
    whole = _examine(records, window)
    has_newest = count > 1 or (not count and window.n > SHORT_WINDOW)
    if whole > 1 or records.is_on_probation or not has_newest:
        return whole
    newest = Window(records, with_impacts=count > 0, oldest=onset or SHORT_WINDOW)
    return max(whole, _examine(records, newest))


def _follow_disturbance(records: Records, F: Array) -> float:
    window = Window(records)
    if records.estimate["disturbance"].any():  # it is awake
        window.floor = records.history["least"]
    needed_share = find_disturbance(records, window)
    find_hold(records.model, F, records.estimate)
    return needed_share
