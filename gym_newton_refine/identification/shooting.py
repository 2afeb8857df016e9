"""Fit parameters, a delay and a lag by multiple shooting.

The first state of each segment is unknown too, as its measurement is noisy. Those states are
eliminated by variable projection, so that SciPy's least squares only sees the few real unknowns.
"""

from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.timing import LONGEST_DELAY, LONGEST_LAG
from gym_newton_refine.identification.segments import Candidate, Segments, root_mean_square

PASSES = 3  # each of which weighs the errors by what the last has left
EVALUATIONS = 30  # the most steps of one least squares
PRIOR = 100.0  # a parameter's deviation, in its own size. It only holds one that has no effect.
ROUNDING = 1e-6  # of a state's size: the least noise that a log has
FAR = 1e6  # deviations, in place of a prediction that has overflowed
OUTLYING = 3.0  # deviations, beyond which an error counts by its size and not by its square
SIGNIFICANT = 9.0  # the evidence that a delay or a lag needs: three deviations
COLLINEAR = 1e-3  # a parameter is undetermined if the others leave only this share of its effect


class Fit(NamedTuple):
    """Its `deviations` are the standard errors of the fitted parameters, and then of the lag."""

    candidate: Candidate
    cost: float
    deviations: Array


class Shooting:
    """Fits the parameters whose indices are `free`."""

    def __init__(self, segments: Segments, nominal: Candidate, free: list[int]) -> None:
        self._segments, self._nominal, self._free = segments, nominal, free
        self._sizes = np.where(nominal.parameters[free] != 0, abs(nominal.parameters[free]), 1)
        logged = segments.logged(nominal)
        self._is_known = ~np.isnan(logged[..., segments.log.is_measured])
        # The third differences of white noise have 20 times its variance, and a motion's are small.
        changes = segments.log.difference(logged[:, 1:], logged[:, :-1])
        rough = root_mean_square(np.concatenate(np.diff(changes, 2, axis=1))) / np.sqrt(20)
        size = root_mean_square(np.concatenate(logged))[segments.log.is_measured]
        self._noise: Array = rough + ROUNDING * np.where(size > 0, size, 1)

    def fit(self) -> Fit:
        """The first pass weighs the errors by those of coasting, and knows nothing of the plant."""
        best, errors = (
            Fit(self._nominal, np.inf, np.empty(0)),
            self._segments.coasting_errors(self._nominal),
        )
        for done in range(PASSES):
            self._weigh(best.candidate, errors)
            best = self._best_timing(best.candidate, patience=1 if done else 2)
            errors = self._segments.errors(best.candidate, self._shifts)
            errors = errors - self._unweighted(errors)
        return best

    def _weigh(self, candidate: Candidate, errors: Array) -> None:
        """Set the weights, and move each first state to where it fits best."""
        self._weights = self._is_known / np.maximum(root_mean_square(errors), self._noise)
        base = self._weighted(self._segments.errors(candidate))
        nudges = np.diag(self._noise)
        moved = [self._weighted(self._segments.errors(candidate, nudge)) for nudge in nudges]
        self._slopes = np.stack(moved, axis=-1) - base[..., None]
        self._inverse = np.linalg.pinv(self._slopes)
        # A poor model must not drag a state beyond its noise.
        self._shifts = -(self._inverse @ base[..., None])[..., 0].clip(-3, 3) * self._noise

    def _weighted(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            weighted = np.nan_to_num(np.where(self._is_known, errors, 0) * self._weights, nan=FAR)
        return np.asarray(weighted.clip(-FAR, FAR).reshape(len(errors), -1))

    def _absorbed(self, weighted: Array) -> Array:
        """The part of some errors that other first states would take away."""
        return np.asarray(self._slopes @ (self._inverse @ weighted[..., None]))[..., 0]

    def _unweighted(self, errors: Array) -> Array:
        absorbed = self._absorbed(self._weighted(errors)).reshape(errors.shape)
        return np.asarray(absorbed / np.where(self._is_known, self._weights, 1))

    def _best_timing(self, start: Candidate, patience: int) -> Fit:
        """Go to each side of the present delay until so many have not helped. Less is preferred."""
        fits = {start.delay: self._solve(start)}
        for way in (1, -1):
            delay, misses = start.delay + way, 0
            while 0 <= delay <= max(LONGEST_DELAY, start.delay) and misses < patience:
                least = min(fit.cost for fit in fits.values())
                fits[delay] = self._solve(fits[delay - way].candidate._replace(delay=delay))
                delay, misses = delay + way, misses + (fits[delay].cost >= least)
        # Each segment counts as one observation of each state, as its errors go together.
        margin = np.exp(SIGNIFICANT / (len(self._weights) * self._noise.size))
        least = min(fit.cost for fit in fits.values())
        best = next(fits[delay] for delay in sorted(fits) if fits[delay].cost <= margin * least)
        plain = self._solve(best.candidate._replace(lag=0.0), fits_lag=False)
        return (
            plain._replace(deviations=np.r_[plain.deviations, best.deviations[-1]])
            if plain.cost <= margin * best.cost
            else best
        )

    def _solve(self, start: Candidate, fits_lag: bool = True) -> Fit:
        from scipy.optimize import least_squares

        count, nominal = len(self._free), self._nominal.parameters[self._free]

        def candidate(values: Array) -> Candidate:
            parameters = start.parameters.copy()
            parameters[self._free] = values[:count] * self._sizes
            return Candidate(parameters, start.delay, float(values[-1]) if fits_lag else start.lag)

        def residuals(values: Array) -> Array:
            weighted = self._weighted(self._segments.errors(candidate(values), self._shifts))
            prior = (values[:count] - nominal / self._sizes) / PRIOR
            return np.append(weighted - self._absorbed(weighted), prior)

        first = np.r_[
            start.parameters[self._free] / self._sizes,
            [np.clip(start.lag, 0.5, LONGEST_LAG)] * fits_lag,
        ]
        if not first.size:
            return Fit(start, self._cost(residuals(first)), np.empty(0))
        bounds = (
            np.r_[[-np.inf] * count, [0] * fits_lag],
            np.r_[[np.inf] * count, [4 * LONGEST_LAG] * fits_lag],
        )
        found = least_squares(
            residuals,
            first,
            "2-point",
            bounds,
            ftol=1e-4,
            loss="soft_l1",
            f_scale=OUTLYING,
            max_nfev=EVALUATIONS,
        )
        deviations = self._deviations(found.jac, found.fun) * np.r_[self._sizes, [1] * fits_lag]
        return Fit(candidate(found.x), self._cost(found.fun), deviations)

    def _cost(self, residuals: Array) -> float:
        """SciPy's, and a little more, so that errors at the level of rounding prove nothing."""
        soft = OUTLYING**2 * (np.sqrt(1 + (residuals / OUTLYING) ** 2) - 1).sum()
        return float(soft + 0.01 * residuals.size)

    def _deviations(self, jacobian: Array, residuals: Array) -> Array:
        """By the sandwich estimator, with each segment as a cluster."""
        rows, segments = self._weights.size, len(self._weights)
        norms = np.linalg.norm(jacobian[:rows], axis=0) + 1e-100
        unit = jacobian[:rows] / norms
        inverse = np.linalg.inv(unit.T @ unit + COLLINEAR**4 * np.eye(len(norms)))
        scores = (unit * residuals[:rows, None]).reshape(segments, -1, len(norms)).sum(axis=1)
        spare = segments / max(segments - len(norms), 1)
        deviations = np.sqrt(spare * ((scores @ inverse) ** 2).sum(axis=0)) / norms
        return np.where((inverse.diagonal() < COLLINEAR**-2) & (norms > 1), deviations, np.inf)
