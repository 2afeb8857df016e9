"""The floats that an environment keeps beside its engine, as a part of a state vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import ATTRIBUTE, INDEX, KEY, SEQUENCES, Path
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.tracing.survey import numbers_in, walk

Memory = Sequence[tuple[Path, tuple[int, ...]]]  # each place, with its shape
_MISSING = (AttributeError, LookupError, TypeError, ValueError)


def floats_in(sandbox: Sandbox) -> dict[Path, Array]:
    """All in the environment's attributes, at any depth. A view of an engine's array is none."""
    found = {}
    for path, value in walk(sandbox):
        if any(how not in (ATTRIBUTE, KEY, INDEX) for how, _ in path) or is_foreign(value):
            continue
        if (numbers := numbers_in(value)) is not None and numbers.dtype.kind == "f":
            found[path] = numbers.copy()
    return found


def is_foreign(value: Any) -> bool:
    """Whether it is an array on memory that compiled code owns."""
    while isinstance(value, np.ndarray):
        value = value.base
    return type(value).__name__ == "PyCapsule"


def read_memory(env: Any, memory: Memory, numbers: Array) -> None:
    """What is not there, such as a last distance that is still `None`, counts as zero."""
    start = 0
    for path, shape in memory:
        part = numbers[start : (start := start + math.prod(shape))]
        try:
            value = _at(env, path)
            part[:] = 0 if value is None else np.ravel(value) if shape else value
        except _MISSING:
            part[:] = 0


def write_memory(env: Any, memory: Memory, numbers: Array) -> None:
    start = 0
    for path, shape in memory:
        part = numbers[start : (start := start + math.prod(shape))].reshape(shape)
        try:
            old = _at(env, path)
            if old is None or np.shape(old) != shape:
                continue
            if isinstance(old, np.ndarray) and old.dtype == float:
                old[...] = part
            else:
                _put(env, path, _like(old, part))
        except _MISSING:
            continue


def _like(old: Any, numbers: Array) -> Any:
    if isinstance(old, np.ndarray):
        return numbers.astype(float)  # float32 would not notice a small move
    return _with_entries(old, numbers.tolist()) if isinstance(old, SEQUENCES) else float(numbers)


def _with_entries(old: Any, entries: list[Any]) -> Any:
    if isinstance(old, tuple):
        return tuple.__new__(type(old), entries)
    return entries if isinstance(old, list) else type(old)(entries, old.maxlen)


def _at(value: Any, path: Path) -> Any:
    for how, key in path:
        value = getattr(value, key) if how == ATTRIBUTE else value[key]
    return value


def _put(env: Any, path: Path, value: Any) -> None:
    owner, (how, key) = _at(env, path[:-1]), path[-1]
    if isinstance(owner, tuple):
        _put(env, path[:-1], _with_entries(owner, [*owner[:key], value, *owner[key + 1 :]]))
    else:
        (vars(owner) if how == ATTRIBUTE else owner)[key] = value
