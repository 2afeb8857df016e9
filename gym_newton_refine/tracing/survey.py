"""Watch a private copy for a few episodes, to learn what it holds and what of that changes."""

import collections
import copy
import enum
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import (
    ATTRIBUTE,
    INDEX,
    KEY,
    METHOD,
    MISSING,
    MODULE,
    NUMBERS,
    SEQUENCES,
    Path,
    Step,
    variant_of,
)
from gym_newton_refine.sandbox.copying import Sandbox, is_own, owner_of
from gym_newton_refine.tracing.library.curves import ARRAYS, Interpolant
from gym_newton_refine.tracing.library.integrators import held_solver
from gym_newton_refine.tracing.library.rotations import is_rotation

# Gymnasium's own attributes, which have no part in a step's result.
_IGNORED = {
    "render_mode",
    "spec",
    "metadata",
    "_np_random_seed",
    "_ezpickle_args",
    "_ezpickle_kwargs",
}
CONSTANTS = (str, enum.Enum, type(None))


@dataclass
class Sighting:
    """What has been seen at one path.

    Attributes:
        examples: One of each variant.
        first: Its numbers when they were first seen, without any axes of length one.
        changes: Which of those have had another value.
        repeats: Which have had the same value at the same step of each episode.
        growing_axis: Along which its size has changed within an episode.
        owners: The first paths that led to the same memory as it.
    """

    count: int = 0
    examples: dict[str, Any] = field(default_factory=dict)
    kind: type = bool
    first: Array | None = None
    changes: Any = False
    repeats: Any = True
    lengths: set[int] = field(default_factory=set)
    growing_axis: int | None = None
    owners: set[Path] = field(default_factory=set)
    is_table: bool = False
    by_step: dict[int, Array] = field(default_factory=dict)
    last_shape: tuple[int, ...] | None = None

    def see(self, value: Any, step: int) -> None:
        self.count += 1
        if (variant := variant_of(value)) not in self.examples:
            is_data = isinstance(value, CONSTANTS) or numbers_in(value) is not None
            self.examples[variant] = copy.deepcopy(value) if is_data else MISSING
        if isinstance(value, (np.ndarray, *SEQUENCES)):
            shape = value.shape if isinstance(value, np.ndarray) else (len(value),)
            self.lengths.add(shape[0] if shape else 0)
            if step > 1 and self.last_shape and len(shape) == len(self.last_shape):
                grown = np.flatnonzero(np.not_equal(shape, self.last_shape))
                self.growing_axis = int(grown[0]) if grown.size else self.growing_axis
            self.last_shape = shape
        if (numbers := numbers_in(value)) is not None:
            kinds = [bool, int, float]
            kind = {"b": bool, "f": float}.get(numbers.dtype.kind, int)
            self.kind = max(self.kind, kind, key=kinds.index)
            numbers = numbers.astype(float).squeeze()
            self.first = numbers if self.first is None else self.first
            self.changes = self.changes | self._differences(numbers, self.first)
            self.repeats = self.repeats & ~self._differences(
                numbers, self.by_step.setdefault(step, numbers)
            )

    def _differences(self, a: Array, b: Array) -> Any:
        is_alike = self.first is not None and a.shape == b.shape == self.first.shape
        return (a != b) & ~(np.isnan(a) & np.isnan(b)) if is_alike else np.True_


class Survey:
    """A `Sighting` for each path.

    Attributes:
        count: The number of times that the copy was looked at.
        class_writes: As in `Branches`, from earlier traces.
    """

    def __init__(self) -> None:
        self.count, self.sightings = 0, collections.defaultdict[Path, Sighting](Sighting)
        self.steps_from = collections.defaultdict[Path, dict[Step, None]](dict)
        self.class_writes: set[str] = set()

    def look(self, sandbox: Sandbox, step: int) -> None:
        """`step` counts from the reset."""
        self.count += 1
        owners: dict[int, Path] = {}
        for path, value in walk(sandbox):
            self.sightings[path].see(value, step)
            self.steps_from[path[:-1]].update(dict.fromkeys(path[-1:]))
            if isinstance(value, np.ndarray):
                self.sightings[path].owners.add(owners.setdefault(id(owner_of(value)), path))
            if path and path[0][0] == MODULE:  # which is only copied once a step imports it
                self.sightings[path].count = self.count


def roots_of(sandbox: Sandbox) -> list[tuple[Path, Any]]:
    modules = [(((MODULE, name),), names) for name, names in sandbox.namespaces.items()]
    return [((), sandbox.env), *modules]


def walk(sandbox: Sandbox) -> Iterator[tuple[Path, Any]]:
    """All that the copy holds, nearest first. The environment's attributes come before globals."""
    seen: set[int] = set()
    for root in roots_of(sandbox):
        waiting = collections.deque([root])
        while waiting:
            path, value = waiting.popleft()
            yield path, value
            if id(value) not in seen and numbers_in(value) is None:
                seen.update([id(value)] * (not isinstance(value, tuple)))
                waiting += (((*path, step), part) for step, part in parts_of(value))


def numbers_in(value: Any) -> Array | None:
    """If it is a number, or an array or a flat list of them."""
    if isinstance(value, enum.Enum):
        return None
    if isinstance(value, SEQUENCES):
        is_flat = all(isinstance(e, NUMBERS) and not isinstance(e, enum.Enum) for e in value)
        value = np.array(value) if is_flat and len(value) else None
    elif isinstance(value, NUMBERS) or is_pandas(value, "Series"):
        value = np.asarray(value)
    return (
        np.asarray(value) if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" else None
    )


def is_pandas(value: Any, name: str) -> bool:
    return type(value).__name__ == name and hasattr(value, "iloc")


def parts_of(value: Any) -> list[tuple[Step, Any]]:
    if isinstance(value, dict):
        is_module = "__sandbox__" in value
        return [
            ((KEY, key), part)
            for key, part in value.items()
            if isinstance(key, (*CONSTANTS, *NUMBERS, tuple))
            if not is_module or not (str(key).startswith("__") or callable(part))
        ]
    if isinstance(value, SEQUENCES):
        return [((INDEX, i), part) for i, part in enumerate(value)]
    if is_pandas(value, "DataFrame"):
        return [((KEY, name), value[name]) for name in value.columns]
    if is_rotation(value) and not isinstance(value, type):
        return [((METHOD, "as_quat"), value.as_quat())]
    if Interpolant.of(value):
        return [((ATTRIBUTE, name), getattr(value, name)) for name in ARRAYS[type(value).__name__]]
    if held := held_solver(value):
        return [((ATTRIBUTE, name), getattr(value, name, None)) for name in held[1]]
    if isinstance(value, types.FunctionType) and is_own(value):
        return [((ATTRIBUTE, "__closure__"), value.__closure__)] * bool(value.__closure__)
    if isinstance(value, types.CellType):
        return [((ATTRIBUTE, "cell_contents"), value.cell_contents)] * (value != types.CellType())
    if not is_own(type(value)) and not isinstance(value, types.SimpleNamespace):
        return []
    shared = {
        name: member
        for base in reversed(type(value).__mro__)
        for name, member in vars(base).items()
        if is_own(base)
        and name[:2] != "__"
        and not (callable(member) or hasattr(member, "__get__"))
    }
    return [((ATTRIBUTE, k), v) for k, v in (shared | vars(value)).items() if k not in _IGNORED]
