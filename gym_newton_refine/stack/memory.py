"""What the policy sees, along a rollout, of wrappers that have a memory.

c/network/wrapper_memory.h is the same in C.
"""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.stack.transforms import Moments, Reading, Recurrence


class MemoryRow(enum.IntEnum):
    """The rows of a table. A column that normalizes has a limit above zero."""

    VALUE = 0
    EARLIER = 1
    MEAN = 2
    VARIANCE = 3
    EPSILON = 4
    LIMIT = 5
    SAMPLES = 6


_MOMENTS = dict(zip("mean variance epsilon limit count".split(), list(MemoryRow)[2:], strict=True))


class WrapperMemory:
    """The memory of each environment's wrappers, as a table that a rollout copies and advances.

    The columns are the number 1, the last action, the task's observation, and then each
    transform's output. The last of those is the policy's input.

    Args:
        transforms: From the task's observation to the policy's input. Only the sizes of any
            `Moments` count here; `measure` and `track` bring their values.
        inside: How many of them lie inside the refining wrapper, which sees their result.
    """

    def __init__(
        self, transforms: Sequence[Reading], inside: int, ny: int, nu: int, count: int
    ) -> None:
        self.transforms, self._inside = list(transforms), inside
        ends = np.cumsum([1, nu, ny, *(transform.size for transform in transforms)]).tolist()
        self._action, *self._columns = map(slice, ends, ends[1:])
        self.tables = np.zeros((count, len(MemoryRow), ends[-1]))
        self._values = self.tables[:, MemoryRow.VALUE]
        self._values[:, 0] = 1
        self.inputs: int = transforms[-1].size

    def measure(self, inside: Sequence[Reading], seen: Array) -> Array:
        """Take in the wrapper's observations, a row each. Returns the task's."""
        for i in reversed(range(self._inside)):
            self._store(i, inside[i], seen)
            seen = inside[i].undo(seen)
        self._values[:, self._columns[0]] = seen
        return seen

    def values(self) -> Array:
        """A copy of each environment's, for `surprises`."""
        return self._values.copy()

    def surprises(self, before: Array, actions: Array) -> dict[Recurrence, Array]:
        """For each wrapper inside, in which environments what was just measured is not what the
        rollout would have predicted from the values `before`."""
        found: dict[Recurrence, Any] = {}
        for i, transform in enumerate(self.transforms[: self._inside]):
            if not (isinstance(transform, Recurrence) and transform.is_watched):
                continue
            inner, outer = (self._values[:, columns] for columns in self._columns[i : i + 2])
            if transform.bounds is not None:
                wrong = (outer <= transform.bounds[0]) | (outer >= transform.bounds[1])
            else:
                expected = transform.follow(inner, before[:, self._columns[i + 1]], actions)
                wrong = abs(outer - expected) > 10 * transform.tolerance(inner, expected)
            found[transform] = wrong.any(axis=1)
        return found

    def track(self, outside: Sequence[Reading], actions: Array, restarted: Array) -> None:
        """Do what the wrappers further out are about to do with the measured observations."""
        for i, transform in enumerate(outside, self._inside):
            inner, earlier = (self._values[:, columns] for columns in self._columns[i : i + 2])
            if isinstance(transform, Moments):
                self._store(i, transform, transform(inner))
            else:
                later = transform.follow(inner, earlier, actions)
                self._store(i, transform, np.where(restarted, transform.first(inner).T, later.T).T)

    def advance(self, table: Array, action: Array, observation: Array) -> None:
        """Move a copy of one environment's memory on by a predicted step."""
        inner = observation
        for transform, columns in zip(self.transforms, self._columns[1:], strict=True):
            part = table[:, columns]
            if isinstance(transform, Recurrence):
                inner = transform.follow(inner, part[MemoryRow.VALUE], action)
            else:
                moments = Moments(**{k: part[row] for k, row in _MOMENTS.items()}).updated(inner)
                inner = moments(inner)
                for name, row in _MOMENTS.items():
                    part[row] = getattr(moments, name)
            part[MemoryRow.VALUE] = inner

    def response(self, changes: Array, index: int) -> Array:
        """How the policy's input follows small changes of one environment's newest observation."""
        for transform, columns in zip(self.transforms, self._columns[1:], strict=True):
            if isinstance(transform, Recurrence):  # no BLAS, whose threads would outlast the call
                changes = np.einsum("...j,ij->...i", changes, transform.now.matrix)
            else:
                table = self.tables[index, :, columns]
                changes = changes / np.sqrt(table[MemoryRow.VARIANCE] + table[MemoryRow.EPSILON])
        return changes

    def input_of(self, table: Array) -> Array:
        return table[MemoryRow.VALUE, -self.inputs :].copy()

    def links(self, restarted: bool = False) -> tuple[Array, Array, Array]:
        """Each transformed column as a weighted sum: the targets, the sources and the weights.

        A source counts through the row of values, and on through the row of the earlier ones. The
        first observation of an episode, which is `restarted`, has links of its own.
        """
        size, links = self.tables.shape[-1], []
        places = np.arange(size)
        for transform, inner, outer in zip(
            self.transforms, self._columns, self._columns[1:], strict=False
        ):
            if isinstance(transform, Moments):
                links.append((places[outer], places[inner], np.ones(transform.size)))
                continue
            if restarted:
                transform = Recurrence.without_memory(transform.first, transform.action.shape[1])
            now = transform.now
            weights = np.column_stack([now.offset, transform.action, now.matrix, transform.earlier])
            sources = np.r_[0, places[self._action], places[inner], size + places[outer]]
            rows, columns = np.nonzero(weights)
            links.append((places[outer][rows], sources[columns], weights[rows, columns]))
        targets, sources, weights = map(np.concatenate, zip(*links, strict=True))
        return targets, sources, weights

    def _store(self, i: int, transform: Reading, outer: Array) -> None:
        columns = self._columns[i + 1]
        self._values[:, columns] = outer
        if isinstance(transform, Moments):
            for name, row in _MOMENTS.items():
                self.tables[:, row, columns] = getattr(transform, name)
