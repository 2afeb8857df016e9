"""The last steps as evidence, and the measure of how well something explains them.

A series has a row for each step, newest first, and a column for each state. A measure has an entry
for each state.
"""

from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import AGES, PERSISTENT, WINDOW, Records, deliver, impacts

NOISES = 3  # kinds of noise that are tried, from a push on the plant to a sensor's
SENSOR_ECHO = 0.9  # the share of a sensor's noise that the next error has with the opposite sign
ECHO_VARIANCE = 1.5  # of a correlation two steps apart under such noise, by Bartlett's formula
LEAST_FITTED = 4  # the fewest steps that a gain or a drift is fitted to
RIDGE = 0.1  # the prior of no offset and no change of gain, in steps of evidence
BEND = 0.1  # the share of its size by which a disturbance may differ from a ramp or a step
FINE = 1e-4  # in the first steps, a fit gets credit down to this share of the squared floor
CLEARER_AT_ONCE = 16.0  # the factor by which too few steps to fit must favour an explanation
CORRELATED = 14.0  # the evidence that errors follow from earlier ones
TIE = 1e-6  # a smaller advantage is rounding
TINY = 1e-100  # keeps a sum of squares off zero


class Fit(NamedTuple):
    """What the likeliest noise, and an offset if it earns its place, leave of some errors."""

    misfit: Array  # the summed squares
    steps: Array  # the independent steps that it is worth, which are few if it is smooth


class Noise:
    """The filters that make each kind of noise white, along the first axis.

    A push on the plant enters one error. A sensor's noise enters two in a row, with opposite
    signs, so it cancels in their running sum.

    Attributes:
        whitened_constant: A constant, filtered.
        constant_squares: Its summed squares, up to each step.
        determinant: The noise's determinant, up to each step.
        likelihood_scale: Makes summed squares comparable: without a fitted offset, and with.
    """

    def __init__(self, ages: Array) -> None:
        n, echo = len(ages), np.linspace(0, SENSOR_ECHO, NOISES)[:, None, None]
        adjoins = abs(ages[:, None] - ages) == 1
        root = np.linalg.cholesky((1 + echo**2) * np.eye(n) - echo * adjoins)
        self.filter = np.linalg.inv(root)
        self.whitened_constant = self.filter.sum(axis=2, keepdims=True)
        self.constant_squares = np.cumsum(self.whitened_constant**2, axis=1)
        self.determinant = np.cumprod(root.diagonal(0, 1, 2)[..., None] ** 2, axis=1)
        plain = self.determinant[:, -1] ** (1 / n)
        self.likelihood_scale = plain, plain * (1 + self.constant_squares[:, -1] / RIDGE) ** (1 / n)


class Window:
    """The valid samples that are at most so old.

    Attributes:
        n: How many those are.
        whole: Whether none was too old.
        delivered: The controls before the estimated gains, and `effective` after.
        error: What the estimate leaves, with the disturbance left in.
        floor: The largest error that is no evidence.
    """

    def __init__(self, records: Records, with_impacts: bool = False, oldest: int = WINDOW) -> None:
        estimate, history, self.clock = records.estimate, records.history, records.clock
        samples = history["samples"][records.row(AGES)]
        usable = (samples["valid"] != 0) & (self.clock - AGES >= history["since"])
        usable &= with_impacts | ~impacts(records)
        self.ages = AGES[usable & (oldest >= AGES)]
        self.n, self.whole = len(self.ages), len(self.ages) == usable.sum()
        samples = samples[self.ages - 1]
        self.change, self.response, self.B = samples["change"], samples["response"], samples["B"]
        self.delivered = deliver(records.slot, self.ages)
        self.effective = estimate["actuator_gain"] * self.delivered + estimate["bias"]
        self.error: Array = self.response - self.effect(self.effective)
        self.floor: Array = history["floor"]
        if self.n:
            self.noise = Noise(self.ages)

    def effect(self, controls: Array) -> Array:
        """B u at each step."""
        return np.asarray((self.B @ controls[..., None])[..., 0])

    def floor_of(self, steps: int) -> Array:
        """The summed squared error over so many steps that is no evidence."""
        return np.asarray(steps * self.floor**2 + TINY)

    def fit(self, errors: Array) -> Fit:
        noise, floor = self.noise, self.floor_of(self.n)
        white = noise.filter @ errors
        offset = dot(white, noise.whitened_constant) / (noise.constant_squares[:, -1] + RIDGE)
        left = np.concatenate([white, white - noise.whitened_constant * offset[:, None]])
        likelihood_scale = np.concatenate(noise.likelihood_scale)
        prior = np.concatenate([0 * offset, RIDGE * offset**2])
        squares = likelihood_scale * (dot(left, left) + prior)
        smooth = np.fmax(likelihood_scale * dot(left[:, 1:], left[:, :-1]) / (squares + floor), 0)
        best = squares.argmin(axis=0), np.arange(errors.shape[1])
        least = (FINE if self.n < PERSISTENT else 1) * floor
        return Fit(squares[best] + least, np.fmax(self.n * (1 - smooth) / (1 + smooth), 1)[best])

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

    def left_by_step(self) -> Array:
        """What the best step of a disturbance leaves of the summed squared error."""
        errors, newer = centred(self.error), np.arange(1, self.n)[:, None]
        explained = errors.cumsum(axis=0)[:-1] ** 2 * self.n / (newer * (self.n - newer))
        return np.asarray(np.fmax(dot(errors, errors) - explained.max(axis=0, initial=0), 0))

    def left_by_drift(self) -> Array:
        """The same, for the best step or ramp."""
        errors, ages = centred(self.error), centred(self.ages[:, None])
        by_ramp = dot(errors, errors) - dot(errors, ages) ** 2 / dot(ages, ages)
        return np.asarray(by_ramp.clip(0, self.left_by_step()))

    def is_clearer(self, found: Array, current: Array, factor: float) -> Array:
        """Whether an explanation cuts a misfit by a factor, and beats a disturbance by as much.

        Feedback follows both a sensor's noise and a disturbance, so it can pass for part of one.
        """
        if self.n < LEAST_FITTED:
            return current > CLEARER_AT_ONCE * found
        bend = BEND**2 * dot(self.error, self.error)
        return (current > factor * found) & (self.left_by_drift() > factor * (found + bend))


def dot(a: Array, b: Array) -> Array:
    """The products of two series, summed over the steps."""
    return np.asarray((a * b).sum(axis=-2))


def centred(series: Array) -> Array:
    return np.asarray(series - series.mean(axis=0))


def evidence(found: Array, current: Array, steps: float) -> float:
    """How much more likely one set of misfits makes so many steps than another."""
    return float(steps * np.log(current / found).sum())
