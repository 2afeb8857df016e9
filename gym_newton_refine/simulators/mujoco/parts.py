"""Find an environment's models and data, and tell which part of them an object is a view of."""

import collections
import functools
import gc
import re
import types
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from gym_newton_refine.sandbox.stand_ins import Kind, kind_of
from gym_newton_refine.simulators.memory import is_foreign

_NAMED_VIEW = re.compile(r"_Mj(Model|Data)(\w+)Views")
_NESTED = ("opt", "stat", "warning")
_NOT_FOLLOWED = (type, types.ModuleType, types.FunctionType, str, float, int, np.ndarray)
_SEARCHED = 20_000  # objects, nearest first


class Parts:
    """Of one environment.

    Attributes:
        structures: Each `MjModel` and `MjData` that the environment holds, nearest first.
    """

    def __init__(self, env: Any) -> None:
        found = [each for each in _held_by(env) if isinstance(each, mujoco.MjModel | mujoco.MjData)]
        found += [each.model for each in found if isinstance(each, mujoco.MjData)]
        self.structures = list({id(each): each for each in found}.values())

    def recipe(self, value: Any) -> tuple[Any, tuple[Any, ...]] | None:
        """For a part: a function that gives it, with a structure and its other arguments."""
        kind = type(value)
        if isinstance(value, np.ndarray):
            return self._view(value) if is_foreign(value) else None
        if getattr(kind, "__module__", "") != "mujoco._structs" or isinstance(
            value, mujoco.MjModel | mujoco.MjData
        ):
            return None
        if named := _NAMED_VIEW.match(kind.__name__):
            owners = (s for s in self.structures if type(s).__name__ == f"Mj{named[1]}")
            recipes = [(_element, (owner, named[2].lower(), value.id)) for owner in owners]
        else:
            names = (*_NESTED, "contact", "vis")
            recipes = [(getattr, (s, n)) for s in self.structures for n in names if hasattr(s, n)]  # type: ignore[misc]
        return next(((make, given) for make, given in recipes if make(*given) is value), None)

    def _view(self, array: Any) -> tuple[Any, tuple[Any, ...]] | None:
        owners, starts, ends = self._fields
        start = array.ctypes.data
        for i in np.flatnonzero((starts <= start) & (start < ends)).tolist():
            structure, name, field = owners[i]
            if field is array:
                return _field, (structure, name)
            if field.flags.c_contiguous:
                layout = array.shape, array.dtype.str, start - int(starts[i]), array.strides
                return _slice, (structure, name, *layout)
            if (field.ctypes.data, field.strides, field.shape) == (
                start,
                array.strides,
                array.shape,
            ):
                return _field, (structure, name)
        return None

    @functools.cached_property
    def _fields(self) -> tuple[list[Any], Any, Any]:
        owners = [(s, *field) for s in self.structures for field in arrays_of(s).items()]
        starts = np.array([field.ctypes.data for *_, field in owners], np.int64)
        return owners, starts, starts + [field.nbytes for *_, field in owners]


def arrays_of(structure: Any, prefix: str = "") -> dict[str, Any]:
    """By their dotted names."""
    found = {}
    for name in dir(structure):
        value = None if name.startswith("_") else getattr(structure, name, None)
        if isinstance(value, np.ndarray) and value.size:
            found[prefix + name] = value
        elif name in _NESTED and not prefix:
            found |= arrays_of(value, f"{name}.")
    return found


def _field(structure: Any, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), structure)


def _slice(structure: Any, name: str, shape: Any, dtype: str, offset: int, strides: Any) -> Any:
    return np.ndarray(shape, dtype, _field(structure, name), offset, strides)


def _element(structure: Any, kind: str, index: int) -> Any:
    return getattr(structure, kind)(index)


def _held_by(env: Any) -> Iterator[Any]:
    waiting, seen = collections.deque([env]), {id(env)}
    while waiting and len(seen) < _SEARCHED:
        yield (value := waiting.popleft())
        if value is not env and kind_of(getattr(type(value), "__module__", "")) in (
            Kind.OUTPUT,
            Kind.OUTSIDE,
        ):
            continue
        for part in gc.get_referents(value):
            if id(part) not in seen and not issubclass(type(part), _NOT_FOLLOWED):
                seen.add(id(part))
                waiting.append(part)
