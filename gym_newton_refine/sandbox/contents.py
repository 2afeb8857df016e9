"""What a mutable object holds, one level deep: to note it, compare it, and put it back."""

import collections
import gc
import itertools
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

UNSORTED = 32  # new containers that are compared one by one, before they join the rest


class Access(NamedTuple):
    """To the contents of one kind of container."""

    read: Callable[[Any], Any]
    write: Callable[[Any, Any], Any]
    equal: Callable[[Any, Any], bool]  # two that were read


def _identical(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(map(operator.is_, a, b))


def _same_items(a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    return _identical(a, b) and _identical(a.values(), b.values())


def _refilled(base: Any, method: str) -> Callable[[Any, Any], None]:
    """By the base's own methods, as those of a subclass may do anything."""

    def write(container: Any, contents: Any) -> None:
        base.clear(container)
        getattr(base, method)(container, contents)

    return write


def _write_bytes(array: Any, data: bytes) -> None:
    if array.flags.writeable:
        np.asarray(array)[...] = np.frombuffer(data, array.dtype).reshape(array.shape)


def _write_flat(array: Any, entries: list[Any]) -> None:
    for i, entry in enumerate(entries):
        array.flat[i] = entry


def _read_cell(cell: types.CellType) -> list[Any]:
    return gc.get_referents(cell)  # of which an empty one has none


def _write_cell(cell: types.CellType, contents: list[Any]) -> None:
    for cell.cell_contents in contents:
        pass


def _write_class(kind: type, members: dict[str, Any]) -> None:
    for name in vars(kind).keys() - members.keys():
        delattr(kind, name)
    for name, member in members.items():
        if name not in vars(kind) or vars(kind)[name] is not member:
            setattr(kind, name, member)


def _write_entries(container: Any, entries: list[Any]) -> None:
    container[:] = entries


def by_attributes(*names: str) -> Access:
    """For a compiled structure of plain numbers."""

    def write(structure: Any, values: list[Any]) -> None:
        for name, value in zip(names, values, strict=True):
            setattr(structure, name, value)

    return Access(lambda each: [getattr(each, name) for name in names], write, operator.eq)


NUMBERS = Access(np.ndarray.tobytes, _write_bytes, operator.eq)
OBJECTS = Access(lambda array: list(array.flat), _write_flat, _identical)
CLASS = Access(lambda kind: dict(vars(kind)), _write_class, _same_items)
# These take the same contents in a copy, as they hold nothing that could be shared.
VECTOR = Access(list, _write_entries, operator.eq)
FRAME = Access(
    lambda frame: frame.copy(),
    lambda frame, other: frame.__init__(other.copy()),
    lambda a, b: bool(a.equals(b)),
)
_PYTHONS = {
    collections.OrderedDict: Access(
        dict, _refilled(collections.OrderedDict, "update"), _same_items
    ),
    dict: Access(dict, _refilled(dict, "update"), _same_items),
    list: Access(list, _refilled(list, "extend"), _identical),
    collections.deque: Access(list, _refilled(collections.deque, "extend"), _identical),
    set: Access(set, _refilled(set, "update"), operator.eq),
    types.CellType: Access(_read_cell, _write_cell, _identical),
}


def access_to(value: Any) -> Access | None:
    """If it is a container. An instance's attributes are in one, which is its `vars`."""
    if isinstance(value, np.ndarray):
        return OBJECTS if value.dtype == object else None if value.dtype.hasobject else NUMBERS
    kind = type(value)
    if getattr(kind, "__module__", "").startswith(("pygame", "array")) and hasattr(
        kind, "__setitem__"
    ):
        return VECTOR
    if hasattr(kind, "iloc"):
        return FRAME
    return next((access for base, access in _PYTHONS.items() if issubclass(kind, base)), None)


class Watch:
    """Tells which of many containers have changed since they were noted.

    Most never do. Those are compared all at once, which takes a twentieth of the time.

    Attributes:
        noted: Each container with its access and its contents, by a key of the caller's.
    """

    def __init__(self) -> None:
        self.noted: dict[int, tuple[Any, Access, Any]] = {}
        self._singly, self._unsorted, self._is_sorted = set[int](), 0, False
        self._pythons, self._arrays = (
            _Group(lambda each: gc.get_referents(*each), _identical),
            _Group(lambda each: [array.tobytes() for array in each], operator.eq),
        )

    def note(self, key: int, container: Any, access: Access) -> None:
        self.noted[key] = container, access, access.read(container)
        self._is_sorted &= key not in self._pythons and key not in self._arrays
        self._unsorted += key not in self._singly
        self._singly.add(key)

    def expect(self, likely: Iterable[int]) -> None:
        """Say which are likely to change. All must be as they were noted."""
        likely = set(likely)
        if self._is_sorted and self._unsorted <= UNSORTED and likely <= self._singly:
            return
        self._singly, self._unsorted, self._is_sorted, pythons, arrays = likely, 0, True, {}, {}
        for key in self.noted.keys() - self._singly:
            container, access, _ = self.noted[key]
            if access is NUMBERS:
                arrays[key] = container
            elif access.equal in (_identical, _same_items) and access not in (CLASS, OBJECTS):
                pythons[key] = container
            else:
                self._singly.add(key)
        self._pythons.hold(pythons)
        self._arrays.hold(arrays)

    def changed(self) -> list[int]:
        suspects = itertools.chain(self._singly, self._pythons.suspects(), self._arrays.suspects())
        return [key for key in suspects if not self._is_as_noted(*self.noted[key])]

    @staticmethod
    def _is_as_noted(container: Any, access: Access, contents: Any) -> bool:
        return access.equal(access.read(container), contents)


class _Group:
    def __init__(self, read: Callable[[Any], Any], equal: Callable[[Any, Any], bool]) -> None:
        self._read, self._equal = read, equal
        self.hold({})

    def hold(self, containers: dict[int, Any]) -> None:
        self._containers, self._contents = containers, self._read(containers.values())

    def __contains__(self, key: int) -> bool:
        return key in self._containers

    def suspects(self) -> Iterable[int]:
        is_same = self._equal(self._read(self._containers.values()), self._contents)
        return () if is_same else self._containers
