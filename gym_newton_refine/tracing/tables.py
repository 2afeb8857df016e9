"""Arrays and data frames that are too large to give each entry a node beforehand."""

import functools
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import CHECKSUM, INDEX, ROW, Path, Quantity
from gym_newton_refine.tracing.branches import Maybe, current
from gym_newton_refine.tracing.graph import Curve, Node, apply, both, select
from gym_newton_refine.tracing.inputs import Input, Series

LARGEST_READ = 64  # entries that indexing gives as an array; more stay a table
LARGEST_WHOLE = 4096  # entries that a table may have to be used as a whole
CALENDAR = ("minute", "hour", "day", "day_of_week", "day_of_year", "month")
Coordinates = tuple[Any, ...]


class Storage:
    """An array's entries: those that the step wrote, over the inputs for those that it found.

    Attributes:
        writes: The coordinates and the value of each, in order.
    """

    def __init__(self, path: Path, data: Array, is_steady: bool) -> None:
        self.path, self.data, self.is_steady = path, data, is_steady
        self.writes: list[Any] = []
        self.series: dict[Coordinates, Series] = {}
        self._inputs: dict[Coordinates, Input] = {}

    def read(self, at: Coordinates) -> Any:
        value = self._found(at)
        for write in self.writes:
            place, written = write.value if isinstance(write, Maybe) else write
            same = (apply("equal", *pair) for pair in zip(at, place, strict=True))
            value = select(
                functools.reduce(both, same, getattr(write, "present", 1)), written, value
            )
        return value

    def may_write(self, column: Coordinates) -> bool:
        """Whether the step writes to a series, whose row is `None`."""
        places = ((write.value if isinstance(write, Maybe) else write)[0] for write in self.writes)
        return any(
            all(a is None or isinstance(b, Node) or a == b for a, b in zip(column, at, strict=True))
            for at in places
        )

    def _found(self, at: Coordinates) -> Any:
        varying = [i for i in at if isinstance(i, Node)]
        if len(varying) > 1:
            current().pin(self.checksum)  # as a map does, it has to stay as it is
            place = functools.reduce(
                lambda flat, axis: flat * axis[1] + axis[0],
                zip(at, self.data.shape, strict=True),
                0,
            )
            return apply("interpolate", place, self._flat)
        key = tuple(None if isinstance(i, Node) else i for i in at)
        kept = [i for i, size in zip(key, self.data.shape, strict=True) if size > 1]
        path = (*self.path, *((ROW, None) if i is None else (INDEX, i) for i in kept))
        if not varying:
            if key not in self._inputs:
                self._inputs[key] = Input(
                    Quantity(path), float(self.data[key]), float, self.is_steady
                )
            return self._inputs[key]
        if key not in self.series:
            values = self.data[tuple(slice(None) if i is None else i for i in key)]
            self.series[key] = Series(Quantity(path), values)
        return self.series[key].at(varying[0])

    @functools.cached_property
    def _flat(self) -> Curve:
        return Curve(range(self.data.size), self.data.ravel())

    @functools.cached_property
    def checksum(self) -> Input:
        quantity = Quantity(self.path, CHECKSUM)
        return Input(quantity, quantity.of(self.data), int, self.is_steady)


class Table:
    """Part of a `Storage`. Each axis is a fixed coordinate, or else a sequence of them."""

    def __init__(self, storage: Storage, axes: list[Any] | None = None) -> None:
        self.storage, self._axes = storage, axes or list(map(range, storage.data.shape))
        self.shape = tuple(len(axis) for axis in self._axes if isinstance(axis, range | list))
        self.size, self.ndim = int(np.prod(self.shape)), len(self.shape)

    values = iloc = loc = iat = at = property(lambda self: self)  # as a column of a frame

    def to_numpy(self, *_: Any, **__: Any) -> "Table":
        return self

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def squeeze(self) -> "Table":
        is_single = [isinstance(axis, range | list) and len(axis) == 1 for axis in self._axes]
        return Table(
            self.storage, [a[0] if s else a for a, s in zip(self._axes, is_single, strict=True)]
        )

    def _part(self, key: Any) -> "Table":
        keys = iter(key if isinstance(key, tuple) else (key,))
        return Table(
            self.storage,
            [
                _narrowed(axis, next(keys, slice(None))) if isinstance(axis, range | list) else axis
                for axis in self._axes
            ],
        )

    def _coordinates(self) -> Iterator[Coordinates]:
        return itertools.product(*(a if isinstance(a, range | list) else [a] for a in self._axes))

    def __getitem__(self, key: Any) -> Any:
        part = self._part(key)
        return part if part.size > LARGEST_READ else part.whole()[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        part, value = self._part(key), np.asarray(value, object)
        values = np.broadcast_to(
            value.reshape(part.shape) if value.size == part.size else value, part.shape
        )
        current().touch(self.storage.writes)
        self.storage.writes += zip(part._coordinates(), values.flat, strict=True)  # noqa: SLF001

    def whole(self) -> Array:
        """A steady table that is used as a whole counts as fixed."""
        if self.size > LARGEST_READ and self.storage.is_steady and not self.storage.writes:
            return self.fixed().astype(object)
        if self.size > LARGEST_WHOLE:
            raise TypeError("it uses the whole of a large array that changes")
        entries = [self.storage.read(at) for at in self._coordinates()]
        return np.fromiter(entries, object, len(entries)).reshape(self.shape)

    def fixed(self) -> Array:
        current().pin(self.storage.checksum)
        axes = (a if isinstance(a, range | list) else [operator.index(a)] for a in self._axes)
        return np.asarray(self.storage.data[np.ix_(*axes)].reshape(self.shape))


def _narrowed(axis: Any, key: Any) -> Any:
    if isinstance(key, slice):
        rows = sliding_window(key)
        return axis[key] if rows is None else [_narrowed(axis, row) for row in rows]
    if isinstance(key, list | np.ndarray):
        return [_narrowed(axis, each) for each in key]
    return axis.start + axis.step * key if isinstance(key, Node) else axis[key]


def sliding_window(key: slice) -> list[Any] | None:
    """The indices of a slice that moves with a varying start, such as ``[t : t + 5]``."""
    if not isinstance(key.start, Node) or all(
        getattr(i, "is_steady", 0) for i in key.start.support
    ):
        return None
    if key.stop is None:
        raise TypeError("the length of the slice varies")
    count, now = key.stop - key.start, key.start.value
    if isinstance(count, Node):
        count = int(getattr(key.stop, "value", key.stop) - now)
        current().leave_out(key.stop != key.start + count, "the length of the slice changes")
    return [key.start + i for i in range(0, count, key.step or 1)]


class Frame:
    """A pandas frame whose rows are labelled 0, 1, 2 and so on; or else by the `CALENDAR`."""

    def __init__(self, columns: dict[Any, Any], count: int, times: Any = None) -> None:
        self.parts, self.columns = columns, list(columns)
        self.shape = count, len(columns)
        self.index = cast(Any, Frame(times, count)).iloc if times else range(count)
        self.loc = self.at = _Indexer(self._labelled)
        self.iloc = self.iat = _Indexer(self._placed)
        self.values = _Indexer(lambda *key: np.asarray(self._placed(*key), object)[()])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return Frame({each: self.parts[each] for each in name}, len(self))
        return self.parts[name]

    def __getattr__(self, name: str) -> Any:
        if name not in self.parts:
            raise AttributeError(name)
        return self.parts[name]

    def to_numpy(self, *_: Any, **__: Any) -> Any:
        return self.values

    def _labelled(self, row: Any, names: Any = None) -> Any:
        if isinstance(row, slice):  # by label, the last row is included
            row = slice(row.start, None if row.stop is None else row.stop + 1, row.step)
        return self._rows(row, self.columns if names is None else names)

    def _placed(self, row: Any, places: Any = slice(None)) -> Any:
        is_list = isinstance(places, list)
        return self._rows(
            row, [self.columns[i] for i in places] if is_list else self.columns[places]
        )

    def _rows(self, row: Any, names: Any) -> Any:
        def entry(name: Any) -> Any:
            column = self.parts[name]
            found = column if isinstance(column, Node) else column[row]
            return found.view(Labelled) if isinstance(found, np.ndarray) else found

        if not isinstance(names, list):
            return entry(names)
        found = np.array([entry(name) for name in names], object).T.view(Labelled)
        found.names = names
        return found


class _Indexer(types.SimpleNamespace):
    def __init__(self, find: Callable[..., Any]) -> None:
        self.find = find

    def __getitem__(self, key: Any) -> Any:
        return self.find(*key) if isinstance(key, tuple) else self.find(key)


class Labelled(np.ndarray[Any, Any]):
    """Some rows of a frame, whose last axis has the columns' names."""

    names: list[Any] = []  # noqa: RUF012
    values = iloc = property(lambda self: self.view(np.ndarray))

    def to_numpy(self, *_: Any, **__: Any) -> Any:
        return self.values

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.names else default

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            return self.values[..., [self.names.index(name) for name in key]].view(Labelled)
        if isinstance(key, str):
            return self.values[..., self.names.index(key)].view(Labelled)[()]
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if name not in self.names:
            raise AttributeError(name)
        return self[name]
