"""The latest refined steps, which a student is fitted to."""

from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array

CAPACITY = 100_000  # steps, over all environments


class Steps(NamedTuple):
    """A row for each environment; or for each moment and then each environment.

    Attributes:
        observations: As a snapshot of the policy takes them.
        refined: The actions without the exploration's noise.
        rewards: Before any `VecNormalize`.
        is_label: Whether the step left a plan.
        is_last: Whether the next step, if any, is of another episode.
    """

    observations: Array
    refined: Array
    applied: Array
    rewards: Array
    is_label: Array
    terminated: Array
    is_last: Array


class Experience:
    """A ring buffer."""

    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._count = 0

    def add(self, steps: Steps) -> None:
        if not self._columns:
            length = max(CAPACITY // len(steps.rewards), 2)
            self._columns = [np.zeros((length, *part.shape), part.dtype) for part in steps]
        for column, part in zip(self._columns, steps, strict=True):
            column[self._count % len(column)] = part
        self._count += 1

    def steps(self) -> Steps:
        """All that it holds, the oldest first."""
        length = len(self._columns[0])
        order = np.arange(max(self._count - length, 0), self._count) % length
        return Steps(*(column[order] for column in self._columns))


def lambda_returns(
    steps: Steps, rewards: Array, values: Array, discount: float, trace: float
) -> Array:
    """The targets of TD(λ). Where an episode is cut short, its last step stands in for the next."""
    returns, going_on = np.empty_like(values), values[-1]
    for t in reversed(range(len(values))):
        later = np.where(steps.is_last[t], values[t], going_on)
        returns[t] = rewards[t] + discount * np.where(steps.terminated[t], 0, later)
        going_on = trace * returns[t] + (1 - trace) * values[t]
    return returns
