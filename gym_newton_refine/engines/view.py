"""What the policy sees, along a rollout, of wrappers that have a memory.

`native/c/view.h` is the same in C.
"""

from collections.abc import Sequence

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import ViewRow
from gym_newton_refine.transforms import Moments, Reading, Recurrence

_MOMENTS = {name: ViewRow[name.upper()] for name in "mean variance epsilon limit count".split()}


class View:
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
        self.memory = np.zeros((count, len(ViewRow), ends[-1]))
        self._values = self.memory[:, ViewRow.VALUE]
        self._values[:, 0] = 1
        self.inputs: int = transforms[-1].size

    def measure(self, inside: Sequence[Reading], seen: Array) -> Array:
        """Take in the wrapper's observations, a row each. Returns the task's."""
        for i in reversed(range(self._inside)):
            self._store(i, inside[i], seen)
            seen = inside[i].undo(seen)
        self._values[:, self._columns[0]] = seen
        return seen

    def track(self, outside: Sequence[Reading], actions: Array, restarted: Array) -> None:
        """Do what the wrappers further out are about to do with the measured observations."""
        for i, transform in enumerate(outside, self._inside):
            inner, earlier = (self._values[:, columns] for columns in self._columns[i : i + 2])
            if isinstance(transform, Moments):
                self._store(i, transform, transform(inner))
            else:
                later = transform.follow(inner, earlier, actions)
                self._store(i, transform, np.where(restarted, transform.first(inner).T, later.T).T)

    def advance(self, memory: Array, action: Array, observation: Array) -> None:
        """Move a copy of one environment's memory on by a predicted step."""
        inner = observation
        for transform, columns in zip(self.transforms, self._columns[1:], strict=True):
            table = memory[:, columns]
            if isinstance(transform, Recurrence):
                inner = transform.follow(inner, table[ViewRow.VALUE], action)
            else:
                moments = Moments(**{k: table[row] for k, row in _MOMENTS.items()}).updated(inner)
                inner = moments(inner)
                for name, row in _MOMENTS.items():
                    table[row] = getattr(moments, name)
            table[ViewRow.VALUE] = inner

    def response(self, changes: Array, index: int) -> Array:
        """How the policy's input follows small changes of one environment's newest observation."""
        for transform, columns in zip(self.transforms, self._columns[1:], strict=True):
            if isinstance(transform, Recurrence):  # no BLAS, whose threads would outlast the call
                changes = np.einsum("...j,ij->...i", changes, transform.now.matrix)
            else:
                table = self.memory[index, :, columns]
                changes = changes / np.sqrt(table[ViewRow.VARIANCE] + table[ViewRow.EPSILON])
        return changes

    def input_of(self, memory: Array) -> Array:
        return memory[ViewRow.VALUE, -self.inputs :].copy()

    def links(self, restarted: bool = False) -> tuple[Array, Array, Array]:
        """Each transformed column as a weighted sum: the targets, the sources and the weights.

        A source counts through the row of values, and on through the row of the earlier ones. The
        first observation of an episode, which is `restarted`, has links of its own.
        """
        size, links = self.memory.shape[-1], []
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
                self.memory[:, row, columns] = getattr(transform, name)
