"""Find the delay and the lag: try each pair on the window."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import MOST_GAIN
from gym_newton_refine.estimator.history import WINDOW, Records
from gym_newton_refine.estimator.window import (
    CLEARER,
    RIDGE,
    TIE,
    TINY,
    Window,
    dot,
    evidence,
    needed_factor,
)
from gym_newton_refine.model.records import lag_shares
from gym_newton_refine.model.start import levels, sent

LONGEST_DELAY = 8  # that is looked for, in steps
SHORTEST_LAG, LONGEST_LAG = 0.2, 12.0  # that are looked for, in steps
LAGS = 16  # tried with each delay, and then round the best: two of the widest vectors
TRIED_PER_RECURSION = 10  # delays times samples, for each recursion of a `work_limit`


class Timing(NamedTuple):
    delay: int = 0
    lag: float = 0.0
    misfit: Array = np.empty(0)
    evidence: float = 0.0  # that it beats the estimate's
    clear: bool = False  # whether some state leaves no doubt of that
    stands: bool = False  # likewise, for the timing that the estimate had before its last change


def choose_delays(records: Records) -> None:
    """Under a work limit, a long window is only tried with some delays. The next steps go on."""
    history, limit = records.history, records.slot["work_limit"]
    history["last_delay"] = LONGEST_DELAY
    if limit and records.model.settings.delay is None:
        samples = np.clip(records.clock - history["since"], 1, WINDOW)
        count = max(TRIED_PER_RECURSION * limit // samples, 1)
        history["last_delay"] = min(history["first_delay"] + count - 1, LONGEST_DELAY)


def fit_timing(records: Records, window: Window) -> Timing:
    """The best timing for the window."""
    delay, lag = int(records.estimate["delay"]), float(records.estimate["lag"])
    (current,) = _timings(records, window, [delay], np.array([lag]))
    first, last = map(int, records.history[["first_delay", "last_delay"]].item())
    delays = range(first, last + 1) if records.model.settings.delay is None else [delay]
    if records.model.settings.lag is None:
        best = _best([current, _best_delay_and_lag(records, window, delays)])
    else:
        best = _best([current, *_timings(records, window, delays, np.array([lag]))])
    steps = max(window.n - 2, (window.n + 1) / 2)  # less what was fitted
    old_delay, old_lag = records.history[["old_delay", "old_lag"]].item()
    (old,) = _timings(records, window, [int(old_delay)], np.array([old_lag]))
    return best._replace(
        evidence=evidence(best.misfit, current.misfit, steps),
        clear=bool(window.is_clearer(best.misfit, current.misfit).any()),
        stands=bool((old.misfit > needed_factor(window.n) * best.misfit).any()),
    )


def _best_delay_and_lag(records: Records, window: Window, delays: Iterable[int]) -> Timing:
    """A plan that makes up for a lag has a far higher gain. So a lag must explain clearly more than
    a whole delay does, which it does not where a delay jitters."""
    grid = np.geomspace(SHORTEST_LAG, LONGEST_LAG, LAGS - 1)
    whole, lagged = (_best(_timings(records, window, delays, lags)) for lags in (np.zeros(1), grid))
    if _best([whole, lagged]) is whole:
        return whole
    finer = lagged.lag * (grid[1] / grid[0]) ** np.linspace(-1, 1, LAGS, endpoint=False)
    rivals = _timings(records, window, [lagged.delay], finer.clip(SHORTEST_LAG, LONGEST_LAG))
    lagged = _best([lagged, *rivals])
    return lagged if (whole.misfit > CLEARER * lagged.misfit).any() else whole


def _best(timings: list[Timing]) -> Timing:
    """A tie goes to the earlier."""
    best, *rivals = timings
    for rival in rivals:
        if np.log(rival.misfit / best.misfit).sum() < -TIE:
            best = rival
    return best


def _timings(records: Records, window: Window, delays: Iterable[int], lags: Array) -> list[Timing]:
    """Each pair, with what it leaves of the errors."""
    gain = records.estimate["actuator_gain"]
    pivot = sent(records.slot, window.ages).mean(axis=0)
    rest = window.response - window.effect(records.felt(pivot))
    decay, share = lag_shares(lags[:, None])
    level, found = levels(records.slot, decay), []
    for delay in delays:
        commands = sent(records.slot, window.ages + delay)[:, None]
        moves = (commands - pivot + share * (level[window.ages + delay] - commands)) @ gain.T
        misfits = _misfit(window, rest, window.effect(moves.swapaxes(0, 1)))
        found += [Timing(delay, *pair) for pair in zip(lags.tolist(), misfits, strict=True)]
    return found


def _misfit(window: Window, rest: Array, moved: Array) -> Array:
    """What is left of `rest` by each of the series `moved`.

    Each state has its own best offset and gain. So neither a disturbance nor a wrong mass can pass
    for a lag, or hide one.
    """
    noise = window.noise
    effect = noise.filter @ moved[:, None]
    errors = noise.filter @ rest - effect

    def product(a: Array, b: Array) -> Array:
        """About the best offset."""
        constant, squares = noise.whitened_constant, noise.constant_squares
        offsets = dot(a, constant) * dot(b, constant) / (squares + RIDGE)
        return np.asarray(dot(a, b) - offsets)

    along = product(errors, effect)
    spread = product(effect, effect) + RIDGE / window.n * dot(effect, effect) + TINY
    change = (along / spread).clip(1 / MOST_GAIN - 1, MOST_GAIN - 1)
    left = np.fmax(product(errors, errors) - change * (2 * along - change * spread), 0)
    return np.asarray((noise.likelihood_scale[1] * left).min(axis=1) + window.floor_of(window.n))
