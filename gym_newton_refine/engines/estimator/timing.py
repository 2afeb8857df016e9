"""Find the delay and the lag: try each pair on the window."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import LAGS, LONGEST_LAG, RIDGE, SHORTEST_LAG
from gym_newton_refine.engines.estimator.history import levels, sent
from gym_newton_refine.engines.estimator.window import Window, dot, evidence
from gym_newton_refine.engines.slot import is_mismatched, lag_shares
from gym_newton_refine.settings import Settings


class Timing(NamedTuple):
    delay: int = 0
    lag: float = 0.0
    misfit: Array = np.empty(0)
    evidence: float = 0.0  # that it beats the estimate's
    clear: bool = False  # whether some state leaves no doubt of that


def challenge_timing(settings: Settings, slot: Any, window: Window) -> Timing:
    """The best timing for the window."""
    delay, lag = int(slot["estimate"]["delay"]), float(slot["estimate"]["lag"])
    (held,) = _timings(slot, window, [delay], np.array([lag]))
    delays = range(constants.LONGEST_DELAY + 1) if settings.delay is None else [delay]
    grid = np.geomspace(SHORTEST_LAG, LONGEST_LAG, LAGS - 1)
    lags = np.r_[0, grid] if settings.lag is None else np.array([lag])
    best = _choose(held, _timings(slot, window, delays, lags), window.n)
    if settings.lag is None and best.lag:
        finer = best.lag * (grid[1] / grid[0]) ** np.linspace(-1, 1, LAGS, endpoint=False)
        rivals = _timings(slot, window, [best.delay], finer.clip(SHORTEST_LAG, LONGEST_LAG))
        best = _choose(best, rivals, window.n)
    steps = max(window.n - 2, (window.n + 1) / 2)  # less what was fitted
    # Where a sign is wrong, any timing gains a little by blurring the controls.
    factor = constants.CLEARER_THAN_SLIP if is_mismatched(slot) else constants.CLEARER_TIMING
    return best._replace(
        evidence=evidence(best.misfit, held.misfit, steps),
        clear=bool(window.is_clearer(best.misfit, held.misfit, factor).any()),
    )


def _choose(best: Timing, rivals: list[Timing], steps: int) -> Timing:
    """A lag has to earn its place, and a tie goes to the earlier."""
    for rival in rivals:
        price = constants.LAG_PRICE / steps * (bool(rival.lag) - bool(best.lag))
        if price + np.log(rival.misfit / best.misfit).sum() < -constants.TIE:
            best = rival
    return best


def _timings(slot: Any, window: Window, delays: Iterable[int], lags: Array) -> list[Timing]:
    """Each pair, with what it leaves of the errors."""
    gain, bias = slot["estimate"]["gain"], slot["estimate"]["bias"]
    pivot = sent(slot, window.ages).mean(axis=0)
    rest = window.response - window.effect(gain * pivot + bias)
    decay, share = lag_shares(lags[:, None])
    level, found = levels(slot, decay), []
    for delay in delays:
        commands = sent(slot, window.ages + delay)[:, None]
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
        offsets = dot(a, noise.one) * dot(b, noise.one) / (noise.ones[:, -1] + RIDGE)
        return np.asarray(dot(a, b) - offsets)

    along = product(errors, effect)
    spread = (
        product(effect, effect) + RIDGE / window.n * dot(effect, effect) + 1 / constants.HUGE_COST
    )
    change = (along / spread).clip(constants.LEAST_GAIN - 1, constants.MOST_GAIN - 1)
    left = np.fmax(product(errors, errors) - change * (2 * along - change * spread), 0)
    return np.asarray((noise.handicap[1] * left).min(axis=1) + window.floor_of(window.n))
