"""Find the delay and the lag: try each pair on the window."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import LEAST_GAIN, MOST_GAIN
from gym_newton_refine.estimator.history import Records
from gym_newton_refine.estimator.window import RIDGE, TIE, TINY, Window, dot, evidence
from gym_newton_refine.model.records import lag_shares
from gym_newton_refine.model.start import levels, sent

LONGEST_DELAY = 8  # that is looked for, in steps
SHORTEST_LAG, LONGEST_LAG = 0.2, 12.0  # that are looked for, in steps
LAGS = 16  # tried with each delay, and then round the best: two of the widest vectors
LAG_PRICE = 4.0  # the evidence by which a timing with a lag must beat one without
CLEARER_TIMING = 2.0  # the factor by which a timing must cut the squared error of some state
CLEARER_UNDER_GUARD = 8.0  # the factor that a timing needs while the guard acts


class Timing(NamedTuple):
    delay: int = 0
    lag: float = 0.0
    misfit: Array = np.empty(0)
    evidence: float = 0.0  # that it beats the estimate's
    clear: bool = False  # whether some state leaves no doubt of that


def fit_timing(records: Records, window: Window) -> Timing:
    """The best timing for the window."""
    delay, lag = int(records.estimate["delay"]), float(records.estimate["lag"])
    (current,) = _timings(records, window, [delay], np.array([lag]))
    delays = range(LONGEST_DELAY + 1) if records.model.settings.delay is None else [delay]
    grid = np.geomspace(SHORTEST_LAG, LONGEST_LAG, LAGS - 1)
    lags = np.r_[0, grid] if records.model.settings.lag is None else np.array([lag])
    best = _choose(current, _timings(records, window, delays, lags), window.n)
    if records.model.settings.lag is None and best.lag:
        finer = best.lag * (grid[1] / grid[0]) ** np.linspace(-1, 1, LAGS, endpoint=False)
        rivals = _timings(records, window, [best.delay], finer.clip(SHORTEST_LAG, LONGEST_LAG))
        best = _choose(best, rivals, window.n)
    steps = max(window.n - 2, (window.n + 1) / 2)  # less what was fitted
    # Where a sign is wrong, any timing gains a little by blurring the controls.
    factor = CLEARER_UNDER_GUARD if records.is_mismatched else CLEARER_TIMING
    return best._replace(
        evidence=evidence(best.misfit, current.misfit, steps),
        clear=bool(window.is_clearer(best.misfit, current.misfit, factor).any()),
    )


def _choose(best: Timing, rivals: list[Timing], steps: int) -> Timing:
    """A lag has to earn its place, and a tie goes to the earlier."""
    for rival in rivals:
        price = LAG_PRICE / steps * (bool(rival.lag) - bool(best.lag))
        if price + np.log(rival.misfit / best.misfit).sum() < -TIE:
            best = rival
    return best


def _timings(records: Records, window: Window, delays: Iterable[int], lags: Array) -> list[Timing]:
    """Each pair, with what it leaves of the errors."""
    gain, bias = records.estimate["actuator_gain"], records.estimate["bias"]
    pivot = sent(records.slot, window.ages).mean(axis=0)
    rest = window.response - window.effect(gain * pivot + bias)
    decay, share = lag_shares(lags[:, None])
    level, found = levels(records.slot, decay), []
    for delay in delays:
        commands = sent(records.slot, window.ages + delay)[:, None]
        moves = gain * (commands - pivot + share * (level[window.ages + delay] - commands))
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
        constant, squares = noise.whitened_constant, noise.constant_squares[:, -1]
        offsets = dot(a, constant) * dot(b, constant) / (squares + RIDGE)
        return np.asarray(dot(a, b) - offsets)

    along = product(errors, effect)
    spread = product(effect, effect) + RIDGE / window.n * dot(effect, effect) + TINY
    change = (along / spread).clip(LEAST_GAIN - 1, MOST_GAIN - 1)
    left = np.fmax(product(errors, errors) - change * (2 * along - change * spread), 0)
    return np.asarray((noise.likelihood_scale[1] * left).min(axis=1) + window.floor_of(window.n))
