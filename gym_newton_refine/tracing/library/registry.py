"""The table of symbolic versions, and the arrays of objects that they work on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing.branches import Maybe, chosen, maybe
from gym_newton_refine.tracing.graph import both, select
from gym_newton_refine.tracing.integers import declare

Function = TypeVar("Function", bound=Callable[..., Any])
LARGEST_LIFTED = 100_000  # entries


class Version(NamedTuple):
    function: Callable[..., Any]
    takes_gaps: bool  # whether it copes with entries that may be absent
    is_always_used: bool  # even on plain numbers


_VERSIONS: dict[str, Version] = {}


def version_of(
    package: str, names: str, takes_gaps: bool = False, always: bool = False
) -> Callable[[Function], Function]:
    """Register a function. It goes by name, so that no library has to be imported for it."""

    def register(function: Function) -> Function:
        for name in names.split():
            _VERSIONS[f"{package}.{name}"] = Version(function, takes_gaps, always)
        return function

    return register


def find_version(package: str, name: str) -> Version | None:
    return _VERSIONS.get(f"{package}.{name}")


def objects(value: Any) -> Array:
    return np.asarray(value, dtype=object)


def lifted(value: Any) -> Any:
    """An array of numbers as one of objects, which nodes can be written into."""
    if type(value) is tuple:
        return tuple(map(lifted, value))
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if not is_numeric or value.size > LARGEST_LIFTED:
        return value
    return value.astype(object) if value.dtype.kind == "f" else declare(value.astype(object))


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """With NumPy's broadcasting. A masked entry stays masked."""

    def each(*entries: Any) -> Any:
        present: Any = True
        for entry in entries:
            present = both(present, entry.present) if isinstance(entry, Maybe) else present
        values = (chosen(e.value if isinstance(e, Maybe) else e) for e in entries)
        return maybe(present, function(*values))

    arrays = (np.asanyarray(operand, dtype=object) for operand in operands)
    return np.frompyfunc(each, len(operands), 1)(*arrays)


def filled(entry: Any, absent: Any) -> Any:
    """An entry, or what stands in for it where it is absent."""
    return select(entry.present, entry.value, absent) if isinstance(entry, Maybe) else chosen(entry)
