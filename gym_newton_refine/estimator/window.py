"""The last steps as evidence, and the measure of how well something explains them.

A series has a row for each step, newest first, and a column for each state. A measure has an entry
for each state.
"""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import AGES, WINDOW, Records, deliver, impacts

NOISES = 3  # kinds of noise that are tried, from a push on the plant to a sensor's
SENSOR_ECHO = 0.9  # the share of a sensor's noise that the next error has with the opposite sign
ECHO_VARIANCE = 1.5  # of a correlation two steps apart under such noise, by Bartlett's formula
LEAST_FITTED = 4  # the fewest steps that a gain or a drift is fitted to
RIDGE = 0.1  # the prior of no offset and no change of gain, in steps of evidence
BEND = 0.1  # the share of its size by which a disturbance may differ from a ramp or a step
CLEARER = 3.0  # the factor by which an explanation of many steps must cut some state's misfit
CLEARER_AT_ONCE = 48.0  # that for one of the fewest
FIRST_EVIDENCE = 14.0  # the evidence that a new finding needs, except for a disturbance
PARAMETER_PRICE = 4.0  # the evidence that one more parameter must bring, or a better value of one
TIE = 1e-6  # a smaller advantage is rounding
TINY = 1e-100  # keeps a sum of squares off zero


class Noise:
    """The filters that make each kind of noise white, along the first axis.

    A push on the plant enters one error. A sensor's noise enters two in a row, with opposite
    signs, so it cancels in their running sum.

    Attributes:
        whitened_constant: A constant, filtered.
        constant_squares: Its summed squares.
        likelihood_scale: Makes summed squares comparable: without a fitted offset, and with.
    """

    def __init__(self, ages: Array) -> None:
        n, echo = len(ages), np.linspace(0, SENSOR_ECHO, NOISES)[:, None, None]
        adjoins = abs(ages[:, None] - ages) == 1
        root = np.linalg.cholesky((1 + echo**2) * np.eye(n) - echo * adjoins)
        self.filter = np.linalg.inv(root)
        self.whitened_constant = self.filter.sum(axis=2, keepdims=True)
        self.constant_squares = (self.whitened_constant**2).sum(axis=1)
        plain = np.prod(root.diagonal(0, 1, 2)[..., None] ** 2, axis=1) ** (1 / n)
        self.likelihood_scale = plain, plain * (1 + self.constant_squares / RIDGE) ** (1 / n)


class Window:
    """The valid samples that are at most so old.

    Attributes:
        n: How many those are.
        inputs: The delivered controls, before the estimated gains.
        error: What the estimate leaves, with the disturbance left in.
        floor: The largest error that is no evidence.
    """

    def __init__(self, records: Records, with_impacts: bool = False, oldest: int = WINDOW) -> None:
        history = records.history
        samples = history["samples"][records.row(AGES)]
        usable = (samples["valid"] != 0) & (records.clock - AGES >= history["since"])
        usable &= with_impacts | ~impacts(records)
        self.ages = AGES[usable & (oldest >= AGES)]
        self.n = len(self.ages)
        samples = samples[self.ages - 1]
        self.change, self.response, self.B = samples["change"], samples["response"], samples["B"]
        self.inputs = deliver(records.slot, self.ages)
        self.error: Array = self.response - self.effect(records.felt(self.inputs))
        self.floor: Array = history["floor"]
        self._is_doubted = records.estimate["mismatch"]
        if self.n:
            self.noise = Noise(self.ages)

    def effect(self, controls: Array) -> Array:
        """B u at each step."""
        return np.asarray((self.B @ controls[..., None])[..., 0])

    def floor_of(self, steps: int) -> Array:
        """The summed squared error over so many steps that is no evidence."""
        return np.asarray(steps * self.floor**2 + TINY)

    def autocorrelation(self) -> Array:
        """The evidence that a state's errors follow from those before.

        Neither kind of noise does that, apart from the opposite signs of two in a row.
        """
        errors, floor = centred(self.error), self.floor_of(self.n)
        most = np.zeros(len(floor))
        for gap, variance in ((1, 1), (2, ECHO_VARIANCE))[: self.n - 1]:
            newer, older = errors[:-gap], errors[gap:]
            products = dot(newer, older).clip(0 if gap == 1 else -np.inf)
            explained = products / (dot(newer, newer) + floor)
            explained = explained * products / (dot(older, older) + floor)
            most = np.fmax(most, -(len(newer) - 1) * np.log1p(-explained) / variance)
        return most

    def left_by_drift(self) -> Array:
        """What the best step or ramp of a disturbance leaves of the summed squared error."""
        errors, ages = centred(self.error), centred(self.ages[:, None])
        newer = np.arange(1, self.n)[:, None]
        by_steps = errors.cumsum(axis=0)[:-1] ** 2 * self.n / (newer * (self.n - newer))
        explained = np.fmax(by_steps.max(axis=0), dot(errors, ages) ** 2 / dot(ages, ages))
        return np.asarray(np.fmax(dot(errors, errors) - explained, 0))

    def is_clearer(self, found: Array, current: Array, spent: int = 0) -> Array:
        """Whether an explanation that spends so many steps on its parameters cuts a misfit by
        enough, and beats a disturbance too.

        Feedback follows both a sensor's noise and a disturbance, so it can pass for part of one.
        """
        # Where a sign is wrong, anything gains a little by blurring the controls.
        cuts: Array = current > needed_factor(self.n - spent) * CLEARER**self._is_doubted * found
        if self.n < LEAST_FITTED:
            return cuts
        bend = BEND**2 * dot(self.error, self.error)
        return np.asarray(cuts & (self.left_by_drift() > CLEARER * (found + bend)))


def needed_factor(steps: int) -> float:
    """By which an explanation must cut some state's misfit. It is easy to fit few steps."""
    return float(CLEARER * (CLEARER_AT_ONCE / CLEARER) ** (LEAST_FITTED / max(steps, LEAST_FITTED)))


def dot(a: Array, b: Array) -> Array:
    """The products of two series, summed over the steps."""
    return np.asarray((a * b).sum(axis=-2))


def centred(series: Array) -> Array:
    return np.asarray(series - series.mean(axis=0))


def evidence(found: Array, current: Array, steps: float) -> float:
    """How much more likely one set of misfits makes so many steps than another."""
    return float(steps * np.log(current / found).sum())
