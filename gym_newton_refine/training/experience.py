"""The steps that a student is fitted to."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.imagination import Labels

MOST_STEPS, MOST_NUMBERS = 100_000, 2**25  # that are kept: over all environments; of observations
LATELY = 0.1  # the last share of an episode, whose mean reward is taken to go on after it
LONGEST_REST = 1000  # the steps for which it does, at a discount of 1


class Steps(NamedTuple):
    """Each field has a row for each step.

    Attributes:
        observations: As a snapshot of the policy takes them.
        refined: The actions without the exploration's noise, or NaN where the step left no plan.
        rewards: Before any `VecNormalize`.
        is_last: Whether the next row, if any, is of another episode.
    """

    observations: Array
    refined: Array
    applied: Array
    rewards: Array
    terminated: Array
    is_last: Array

    @classmethod
    def joined(cls, parts: Iterable["Steps"]) -> "Steps":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Experience:
    """A ring buffer of the latest refined steps, from a batch of environments."""

    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._count = 0

    def add(self, steps: Steps) -> None:
        """One of each environment."""
        if not self._columns:
            length = min(MOST_STEPS // len(steps.rewards), MOST_NUMBERS // steps.observations.size)
            self._columns = [np.zeros((length + 1, *part.shape), part.dtype) for part in steps]
        for column, part in zip(self._columns, steps, strict=True):
            column[self._count % len(column)] = part
        self._count += 1

    def labels(self, count: int) -> Labels:
        """Those of the last steps, the oldest first."""
        return Labels(*(part.reshape(-1, part.shape[2])[-count:] for part in self._moments()[:2]))

    def by_episode(self) -> Steps:
        """One environment's after another's."""
        steps = Steps(*self._moments())
        steps.is_last[-1] = True
        return Steps(*(np.concatenate(part.swapaxes(0, 1)) for part in steps))

    def _moments(self) -> list[Array]:
        length = len(self._columns[0])
        order = np.arange(max(self._count - length, 0), self._count) % length
        return [column[order] for column in self._columns]


class Episodes:
    """A tally of the refined episodes that have ended."""

    def __init__(self) -> None:
        self._running = np.zeros((2, 1))  # the return and the length of each environment's
        self._returns: list[float] = []
        self._count = self._steps = self.longest = 0

    def add(self, rewards: Array, stepped: Array, is_last: Array) -> None:
        """A step of each environment, unless that was only resetting."""
        self._running = self._running + np.array([rewards, stepped])
        for total, length in self._running[:, is_last].T.tolist():
            self._returns.append(total)
            self._count, self._steps = self._count + 1, self._steps + int(length)
            self.longest = max(self.longest, int(length))
        self._running[:, is_last] = 0

    @property
    def mean_length(self) -> float:
        return self._steps / max(self._count, 1)

    def take_returns(self) -> list[float]:
        """Those since the last call."""
        returns, self._returns = self._returns, []
        return returns


def latest(parts: Iterable[Labels]) -> Labels:
    """As many of the last finite ones as may be kept."""
    rows, actions = map(np.concatenate, zip(*parts, strict=True))
    most = min(MOST_STEPS, MOST_NUMBERS // rows.shape[1])
    kept = np.flatnonzero(np.isfinite(np.c_[rows, actions]).all(axis=1))[-most:]
    return Labels(rows[kept], actions[kept])


def discounted_returns(steps: Steps, discount: float) -> Array:
    """From each step on. An episode that was cut short is taken to go on as it ended."""
    returns, ends = [], np.flatnonzero(steps.is_last)
    for rewards, end in zip(np.split(steps.rewards, ends[:-1] + 1), ends, strict=True):
        lately = rewards[-math.ceil(LATELY * len(rewards)) :].mean()
        rest = 0 if steps.terminated[end] else lately / max(1 - discount, 1 / LONGEST_REST)
        returns.append(lfilter([1], [1, -discount], np.r_[rest, rewards[::-1]])[:0:-1])
    return np.concatenate(returns)
