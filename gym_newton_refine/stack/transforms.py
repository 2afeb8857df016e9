"""What wrappers do to an observation on its way to the agent, where that takes a memory.

The memory only matters to the policy. So it is no state of the problem, and costs the Riccati
recursion nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gym_newton_refine._arrays import Array


@dataclass(frozen=True, eq=False)
class Affine:
    """``matrix @ value + offset``."""

    matrix: Array
    offset: Array

    @property
    def identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.offset))) and not self.offset.any()

    @cached_property
    def inverse(self) -> Array:
        """The matrix's left inverse, with its zeros exact."""
        inverse = np.linalg.pinv(self.matrix)
        inverse[np.abs(inverse) < 1e-12 * np.abs(inverse).max()] = 0
        return inverse

    def __call__(self, rows: Array) -> Array:
        return np.asarray(rows @ self.matrix.T + self.offset)


@dataclass(frozen=True, eq=False)
class Recurrence:
    """``outer = now(inner) + earlier @ the last outer + action @ the last action``.

    Frame stacks, clocks and action histories all have this form: their memory is the observation
    that they last gave.

    Attributes:
        name: The wrapper's.
        is_drawn: Whether it draws something at a reset, so that `first` is only the mean.
        bounds: The outer observations between which this is known to hold.
        is_watched: Whether its observations are checked in flight.
    """

    now: Affine
    earlier: Array
    action: Array
    first: Affine  # the outer observation after a reset, from the inner one
    name: str = ""
    is_drawn: bool = False
    bounds: tuple[Array, Array] | None = None
    is_watched: bool = False

    @classmethod
    def without_memory(cls, affine: Affine, actions: int) -> "Recurrence":
        size = len(affine.offset)
        return cls(affine, np.zeros((size, size)), np.zeros((size, actions)), affine)

    @property
    def size(self) -> int:
        return len(self.earlier)

    @cached_property
    def current(self) -> Array:
        """The outer entries that depend on the inner observation, and on nothing else."""
        remembers = self.earlier.any(axis=1) | self.action.any(axis=1)
        return np.flatnonzero(self.now.matrix.any(axis=1) & ~remembers)

    @cached_property
    def _shown(self) -> Affine:
        return Affine(self.now.matrix[self.current], self.now.offset[self.current])

    def undo(self, outer: Array) -> Array:
        """The inner observations, for rows of outer ones."""
        return np.asarray((outer[:, self.current] - self._shown.offset) @ self._shown.inverse.T)

    def follow(self, inner: Array, earlier: Array, action: Array) -> Array:
        """The next outer observations. A NaN is remembered for as long as the wrapper would."""
        weights = np.hstack([self.now.matrix, self.earlier, self.action])
        sources = np.concatenate([inner, earlier, action], axis=-1)
        lost = ~np.isfinite(sources)
        outer = np.where(lost, 0, sources) @ weights.T + self.now.offset
        return np.where(lost @ (weights != 0).T, np.nan, outer) if lost.any() else outer

    def tolerance(self, inner: Array, outer: Array) -> Array:
        """By how much the wrapper's observations may differ from these, for rounding."""
        return np.asarray(1e-4 * (abs(inner) @ abs(self.now.matrix.T) + abs(outer)) + 1e-6)

    def behind(self, action: Affine) -> "Recurrence":
        """The same, for an action that passes through that map before the wrapper sees it."""
        now = replace(self.now, offset=self.now.offset + self.action @ action.offset)
        return replace(self, now=now, action=self.action @ action.matrix)


@dataclass(frozen=True, eq=False)
class Moments:
    """``outer = clip((inner - mean) / sqrt(variance + epsilon), ±limit)``.

    Each array is a vector, or has a row for each environment.
    """

    mean: Array
    variance: Array
    epsilon: Array | float = 0.0
    limit: Array | float = np.inf
    count: Array | float = np.inf  # of the samples so far, if each new one updates the moments
    unclipped: Array | None = None  # the inner observations, where the wrapper keeps them

    @classmethod
    def stacked(cls, each: Sequence["Moments"]) -> "Moments":
        """The moments of a batch whose environments have their own."""
        names = ("mean", "variance", "epsilon", "limit", "count")
        return cls(*(np.vstack([getattr(moments, name) for moments in each]) for name in names))

    @property
    def size(self) -> int:
        return int(self.mean.shape[-1])

    def undo(self, outer: Array) -> Array:
        if self.unclipped is not None:
            return self.unclipped
        return np.asarray(self.mean + outer * np.sqrt(self.variance + self.epsilon))

    def updated(self, inner: Array) -> "Moments":
        """With one more sample."""
        if np.isinf(self.count).all():
            return self
        weight, gap = 1 / (self.count + 1), inner - self.mean
        variance = (1 - weight) * (self.variance + weight * gap**2)
        return replace(self, mean=self.mean + weight * gap, variance=variance, count=self.count + 1)

    def __call__(self, inner: Array) -> Array:
        scaled = (inner - self.mean) / np.sqrt(self.variance + self.epsilon)
        return np.asarray(np.clip(scaled, -self.limit, self.limit))


@dataclass(frozen=True)
class Normalization:
    """A wrapper whose `Moments` change, and so must be read from it again and again."""

    size: int
    depth: int  # how many wrappers lie outside it
    shared: bool  # whether it wraps a batch, rather than each environment


Transform = Recurrence | Normalization
Reading = Recurrence | Moments  # a transform as it stands now
Reader = Callable[[Normalization], Moments]  # of a wrapper's present statistics


def extended(
    transforms: tuple[Transform, ...], observation: Affine | Transform, action: Affine
) -> tuple[Transform, ...]:
    """The transforms, with one more wrapper outside them."""
    inner = tuple(t.behind(action) if isinstance(t, Recurrence) else t for t in transforms)
    if not isinstance(observation, Affine):
        return (*inner, observation)
    if observation.identity:
        return inner
    return (*inner, Recurrence.without_memory(observation, len(action.offset)))


def as_they_stand(transforms: Sequence[Transform | Moments], moments: Reader) -> list[Reading]:
    return [moments(t) if isinstance(t, Normalization) else t for t in transforms]
