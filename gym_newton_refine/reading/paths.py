"""Where a value lies in an environment, and how to read many such values quickly.

A path is a tuple of steps, and a step is a pair such as ``(ATTRIBUTE, "mass")``. Paths are stored
with tasks, so they are plain data.
"""

import collections
import enum
import functools
import numbers
import operator
import sys
import types
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array

ATTRIBUTE, KEY, INDEX, METHOD = "attribute", "key", "index", "method"
MODULE = "module"  # a path's first step, to the globals of a module of that name
ROW = "row"  # the index of a series, which is given apart
VALUE, LENGTH, VARIANT, CHECKSUM = "value", "length", "variant", "checksum"

Step = tuple[str, Any]
Path = tuple[Step, ...]
Namespaces = Mapping[str, dict[str, Any]]
NUMBERS = (numbers.Real, np.bool_)
SEQUENCES = (list, tuple, collections.deque)


class Missing:
    """What is read where a path leads nowhere."""


MISSING = Missing()


class Quantity(NamedTuple):
    """One number about what lies at a path.

    Attributes:
        aspect: Its VALUE, its LENGTH, which VARIANT it is, or the CHECKSUM of a whole array.
        variants: The `variant_of` each thing that it may be.
    """

    path: Path
    aspect: str = VALUE
    variants: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"len({name_of(self.path)})" if self.aspect == LENGTH else name_of(self.path)

    def of(self, value: Any) -> float:
        """NaN if there is nothing to measure."""
        if self.aspect == VARIANT:
            found = variant_of(value)
            if found not in self.variants:
                return np.nan if value is MISSING else -1
            return self.variants.index(found)
        try:
            if self.aspect == CHECKSUM:
                return zlib.crc32(np.ascontiguousarray(value, float).data)
            if self.aspect == LENGTH:
                return len(value)
            return float(value if isinstance(value, NUMBERS) else np.asarray(value).item())
        except (TypeError, ValueError):
            return np.nan


def name_of(path: Path) -> str:
    """As the environment's code would write it, without the ``self``."""
    forms = {ATTRIBUTE: ".{}", KEY: "[{!r}]", INDEX: "[{}]", METHOD: ".{}()", ROW: "[:]"}
    if path and path[0][0] == MODULE:
        return str(path[1][1]) + "".join(forms[how].format(key) for how, key in path[2:])
    return "".join(forms[how].format(key) for how, key in path).lstrip(".")


def variant_of(value: Any) -> str:
    """What stays the same while only numbers change. A tuple may take an array's place."""
    if isinstance(value, NUMBERS) or (isinstance(value, np.ndarray) and value.size == 1):
        return "number"
    if isinstance(value, str | enum.Enum | None):
        return repr(value)
    if isinstance(value, (np.ndarray, *SEQUENCES)):
        return "sequence"
    return getattr(value, "__qualname__", None) or type(value).__name__


def entries_of(value: Any) -> Any:
    """What an INDEX step indexes. An array's axes of length one do not count."""
    if isinstance(value, SEQUENCES):
        return value
    array = value if isinstance(value, np.ndarray) else value.to_numpy()
    return array if array.ndim == 1 else np.atleast_1d(np.asarray(array).squeeze())


class Reader:
    """Follows many paths at once, and each step that they share only once."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._steps: list[tuple[int, Callable[[Any], Any]]] = []
        self._modules = sorted({path[0][1] for path in paths if path[0][0] == MODULE})
        self._places: dict[Any, int] = {(): 0}
        self._places |= {((MODULE, name),): i for i, name in enumerate(self._modules, 1)}
        self._wanted = [self._place(path) for path in paths]

    def _place(self, path: Path) -> int:
        if path not in self._places:
            (how, key), before = path[-1], self._place(path[:-1])
            if how == INDEX:
                before = self._add((*path[:-1], INDEX), before, entries_of)
            getters: Any = {ATTRIBUTE: operator.attrgetter, METHOD: operator.methodcaller}
            self._add(path, before, getters.get(how, operator.itemgetter)(key))
        return self._places[path]

    def _add(self, name: Any, before: int, getter: Callable[[Any], Any]) -> int:
        if name not in self._places:
            self._places[name] = len(self._places)
            self._steps.append((before, getter))
        return self._places[name]

    def __call__(self, env: Any, namespaces: Namespaces | None = None) -> list[Any]:
        """`namespaces` are a private copy's."""
        found = [env]
        for name in self._modules:
            found.append(
                _namespace(env.__class__, name) if namespaces is None else namespaces[name]
            )
        for before, getter in self._steps:
            try:
                found.append(getter(found[before]))
            except (AttributeError, LookupError, TypeError):
                found.append(MISSING)
        return [found[place] for place in self._wanted]


@functools.lru_cache(maxsize=64)
def _namespace(kind: Any, name: str) -> dict[str, Any]:
    """A module that was run from its path is only known to its own functions."""
    for member in (member for base in kind.__mro__ for member in vars(base).values()):
        if (
            isinstance(member, types.FunctionType)
            and member.__globals__.get("__name__", "") == name
        ):
            return member.__globals__
    return getattr(sys.modules.get(name), "__dict__", {})


def split_at_row(path: Path) -> tuple[Path, Path]:
    at = [how for how, _ in path].index(ROW)
    return path[:at], path[at + 1 :]


def rows_of(series: Any, rows: Array, rest: Path) -> Array:
    """Some rows of a series, each followed along the `rest` of its path. The last row holds on."""
    series = entries_of(series)
    rows = np.minimum(np.maximum(rows, -len(series)), len(series) - 1)
    if isinstance(series, np.ndarray) and series.dtype != object:
        return np.asarray(series[(rows, *(key for _, key in rest))])
    found = [series[row] for row in rows.tolist()]
    for how, key in rest:
        found = [getattr(entry, key) if how == ATTRIBUTE else entry[key] for entry in found]
    return np.ravel(found)
