"""Put an input node in place of each number that a private copy holds."""

import collections
import copy
import types
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import (
    ATTRIBUTE,
    INDEX,
    KEY,
    LENGTH,
    MISSING,
    NUMBERS,
    SEQUENCES,
    VARIANT,
    Path,
    Quantity,
    name_of,
    variant_of,
)
from gym_newton_refine.sandbox.copying import Sandbox, owner_of, view_like
from gym_newton_refine.tracing.branches import PERHAPS, YES, Branches, Choice, Maybe, maybe
from gym_newton_refine.tracing.graph import Unknown, apply, kind_of
from gym_newton_refine.tracing.inputs import Input
from gym_newton_refine.tracing.integers import declare
from gym_newton_refine.tracing.library.curves import Interpolant
from gym_newton_refine.tracing.library.integrators import held_solver
from gym_newton_refine.tracing.library.rotations import Rotation, is_rotation
from gym_newton_refine.tracing.survey import (
    CONSTANTS,
    Sighting,
    Survey,
    is_pandas,
    numbers_in,
    parts_of,
    roots_of,
    walk,
)
from gym_newton_refine.tracing.tables import CALENDAR, Frame, Storage, Table

LARGEST_ARRAY = 1024  # entries that get a node each; a larger array becomes a table
HISTORY = 32  # the last entries of a growing list that a step may read
_LENGTHS = np.r_[0:1025, 2 ** np.arange(11, 31)]  # that are tried, to decide a test on one
_ABSENT = variant_of(MISSING)


class Symbols:
    """Changes the copy in place, which `Branches.undo_all` takes back.

    Attributes:
        paths: Of the arrays and lists that were made, by id.
        optional: The quantities that are sometimes missing.
        repeating: The inputs that have the same value at the same step of each episode.
    """

    def __init__(self, sandbox: Sandbox, survey: Survey, branches: Branches) -> None:
        self._survey, self._branches = survey, branches
        self.paths, self.storages = dict[int, Path](), list[Storage]()
        self.optional, self.repeating = set[Quantity](), set[Input]()
        self._homes = {id(value): path for path, value in reversed(list(walk(sandbox)))}
        self._made: dict[int, tuple[Any, Any]] = {}
        for path, root in roots_of(sandbox):
            self._value(path, root)

    def _seen(self, path: Path) -> Sighting:
        """An entry of a history moves, so nothing has been seen of it."""
        return self._survey.sightings.get(path) or Sighting(changes=True, repeats=False, kind=float)

    def _input(self, path: Path, value: Any, at: tuple[int, ...] = ()) -> Input:
        """For the number at a path, or for one of those in the array there."""
        is_from_end = min(at, default=0) < 0
        steps = [(KEY, at)] if is_from_end else [(INDEX, i) for i in at]
        seen, quantity = self._seen(path), Quantity((*path, *steps))
        changes, repeats = (
            bool(mask[at] if np.ndim(mask) == len(at) > 0 and not is_from_end else np.any(mask))
            for mask in (seen.changes, seen.repeats)
        )
        is_optional = seen.count < self._survey.count or len(seen.examples) > 1 or is_from_end
        kind = bool if kind_of(value) is bool and not seen.count else seen.kind
        found = Input(
            quantity,
            kind(value) if np.isfinite(value) else value,
            kind,
            not (changes or is_optional),
        )
        self.optional.update([quantity] * is_optional)
        self.repeating.update([found] * repeats)
        return found

    def _slot(self, path: Path, value: Any) -> Any:
        """Whatever lies at a path, which may be of several variants."""
        seen, own = self._seen(path), variant_of(value)
        examples = seen.examples | {own: value}
        around = self._survey.sightings.get(path[:-1])
        if (
            around
            and 0 < seen.count < around.count
            and path[-1][0] != INDEX
            and len(around.examples) == 1
        ):
            examples[_ABSENT] = MISSING
        is_constant = isinstance(value, (*CONSTANTS, types.FunctionType, types.MethodType))
        if (len(examples) == 1 and not is_constant) or path[-1][1] == "__closure__":
            return self._value(path, value)
        quantity = Quantity(path, VARIANT, tuple(examples))
        cases = np.arange(len(examples))
        which = Input(
            quantity, list(examples).index(own), int, len(examples) == 1 and seen.count > 0, cases
        )
        self.repeating.update([which] * (len(examples) == 1 or "number" in examples))
        found: Any = Unknown(f"{name_of(path)} holds something new")
        for i, (variant, example) in enumerate(examples.items()):
            if variant != _ABSENT:
                option = found if example is MISSING else self._value(path, example)
                is_last_resort = i == 0 and len(examples) > 1
                found = option if is_last_resort else Choice(which == i, option, found)
        return maybe(which != len(examples) - 1, found) if _ABSENT in examples else found

    def _value(self, path: Path, value: Any) -> Any:
        if isinstance(value, CONSTANTS):
            return value
        if isinstance(value, NUMBERS):
            return self._input(path, value)
        if isinstance(value, np.ndarray) or is_pandas(value, "Series"):
            return self._array(path, value if isinstance(value, np.ndarray) else value.to_numpy())
        if isinstance(value, tuple):
            return self._kept(path, tuple.__new__(type(value), self._entries(path, value)))
        if id(value) not in self._made:
            self._made[id(value)] = value, value
            self._made[id(value)] = value, self._container(self._homes.get(id(value), path), value)
        return self._made[id(value)][1]

    def _kept(self, path: Path, made: Any) -> Any:
        self._branches.originals[id(made)], self.paths[id(made)] = made, path
        if isinstance(made, (np.ndarray, Table, *SEQUENCES)) and getattr(made, "ndim", None) != 0:
            seen = self._seen(path)
            if len(seen.lengths) == len(seen.examples) == 1 and seen.count == self._survey.count:
                self._branches.lengths[id(made)] = Input(
                    Quantity(path, LENGTH), len(made), int, True
                )
            elif isinstance(made, Table) and len(seen.lengths) > 1:
                self._branches.lengths[id(made)] = Input(Quantity(path, LENGTH), len(made), int)
        return made

    def _container(self, path: Path, value: Any) -> Any:
        parts = parts_of(value)
        if is_rotation(value) and parts:
            return Rotation(self._array((*path, parts[0][0]), parts[0][1]))
        if held := (held_solver(value) or [Interpolant.of(value)])[0]:
            vars(held).update({step[1]: self._slot((*path, step), part) for step, part in parts})
            return held
        if is_pandas(value, "DataFrame"):
            columns = {step[1]: self._table((*path, step), part.to_numpy()) for step, part in parts}
            times = {
                name: self._table(
                    (*path, (ATTRIBUTE, "index"), (ATTRIBUTE, name)),
                    np.array(getattr(value.index, name)),
                )
                for name in CALENDAR
                if hasattr(value.index, name)
            }
            return Frame(columns, len(value), times)
        if isinstance(value, SEQUENCES):
            return self._list(path, value)
        seen = [
            step for step in self._survey.steps_from.get(path, ()) if step[0] in (KEY, ATTRIBUTE)
        ]
        for step, part in (dict.fromkeys(seen * bool(parts), MISSING) | dict(parts)).items():
            made = self._slot((*path, step), part)
            if isinstance(value, types.CellType):
                self._branches.touch(value)
                value.cell_contents = made
            elif not isinstance(value, types.FunctionType):
                self._branches.touch(holder := value if isinstance(value, dict) else vars(value))
                holder[step[1]] = made
        return self._kept(path, value) if parts or isinstance(value, dict) else value

    def _entries(self, path: Path, value: Any) -> list[Any]:
        if numbers_in(value) is None:
            return [self._slot((*path, (INDEX, i)), part) for i, part in enumerate(value)]
        return [self._input(path, v, (i,)) for i, v in enumerate(value)]

    def _list(self, path: Path, value: Any) -> Any:
        seen = self._seen(path)
        if _needs_table(seen, len(value), len(value)) and numbers_in(value) is not None:
            return self._table(path, np.array(value))
        varies = seen.growing_axis is not None or len(seen.lengths) > 1
        entries = self._history(path, value, seen) if varies else self._entries(path, value)
        self._branches.touch(value)
        value.clear()
        value.extend(entries)
        return self._kept(path, value)

    def _history(self, path: Path, value: Any, seen: Sighting) -> list[Any]:
        """A list whose length varies. Its entries are counted from the end."""
        most: Any = value.maxlen if isinstance(value, collections.deque) else None
        is_bounded = most is not None and most <= 2 * HISTORY
        longest = max(seen.lengths, default=0)
        count = (
            most if is_bounded else longest if seen.growing_axis is None else min(longest, HISTORY)
        )
        least, cases = min(seen.lengths, default=0), _LENGTHS[: count + 1 if is_bounded else None]
        length = Input(Quantity(path, LENGTH), len(value), int, cases=cases[cases >= least])
        self.repeating.update([length] * (seen.growing_axis is not None))
        entries, examples = [], seen.examples.get("sequence", MISSING)
        value = value or (() if examples is MISSING else examples)
        for back in range(count if value else 0, 0, -1):
            entry = self._slot((*path, (INDEX, -back)), _copied(value[-min(back, len(value))]))
            entries.append(maybe(back <= least or length >= back, entry))
        if is_bounded and value:
            return entries
        kept = len(entries)
        earlier = Unknown(f"the step uses more of {name_of(path)} than its last {kept} entries")
        return [Maybe(length > kept, earlier, apply("maximum", length - kept - 1, 0)), *entries]

    def _table(self, path: Path, array: Array) -> Any:
        if array.dtype.kind not in "biuf":
            return Unknown(f"{name_of(path)} holds no numbers")
        self.storages.append(Storage(path, array, not np.any(self._seen(path).changes)))
        return self._kept(path, Table(self.storages[-1]))

    def _array(self, path: Path, array: Array) -> Any:
        seen = self._seen(path)
        if array.dtype.kind not in "biuf":
            return array
        if (axis := seen.growing_axis) is not None and array.ndim:
            array = array.take(range(max(-HISTORY, -array.shape[axis]), 0), axis)
        elif array.ndim and _needs_table(seen, array.size, len(array)):
            return self._table(path, np.asarray(array))
        made: Any = self._memory(array, seen)
        is_constant_matrix = array.ndim == 2 and min(array.shape) > 1 and not np.any(seen.changes)
        for index in np.ndindex(array.shape):
            kept = [(a, i) for a, i in enumerate(index) if array.shape[a] > 1 or axis is not None]
            at = tuple(i - array.shape[a] * (a == axis) for a, i in kept)
            if made[index] is None:
                made[index] = self._input(path, array[index], at)
                made[index].is_structural = is_constant_matrix and array[index] == 0
        if array.dtype.kind != "f":
            declare(made, PERHAPS if seen.kind is float else YES)
        return self._kept(path, made.view(np.matrix) if isinstance(array, np.matrix) else made)

    def _memory(self, array: Array, seen: Sighting) -> Array:
        """An empty array, which shares its memory with others where the real one always has."""
        base = owner_of(array)
        if len(seen.owners) != 1 or base.size > LARGEST_ARRAY or not base.flags.c_contiguous:
            return np.empty(array.shape, object)
        _, made = self._made.setdefault(id(base), (base, np.empty(base.shape, object)))
        return made if base is array else view_like(array, base, made)


def _needs_table(seen: Sighting, size: int, length: int) -> bool:
    """For one that is large, or long and of another length in each episode."""
    is_long = size > LARGEST_ARRAY or (len(seen.lengths) > 1 and length > HISTORY)
    return (seen.is_table or is_long) and seen.growing_axis is None


def _copied(entry: Any) -> Any:
    """An entry of a history, down to the other objects that it refers to."""
    if type(entry) in (dict, list, tuple, np.ndarray):
        return copy.deepcopy(entry)
    if not hasattr(entry, "__dict__") or callable(entry):
        return entry
    made = copy.copy(entry)
    vars(made).update(
        {k: copy.copy(v) for k, v in vars(entry).items() if isinstance(v, list | dict | np.ndarray)}
    )
    return made
