"""What a task reads from its environment before each step, and how."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored
from gym_newton_refine.reading.paths import (
    VALUE,
    Namespaces,
    Path,
    Quantity,
    Reader,
    name_of,
    rows_of,
    split_at_row,
)

CACHED_STEPS = 50_000  # of the clocks, whose future is kept
LOOKED_AHEAD = 256  # steps for which that is worked out at once


class Reading(NamedTuple):
    """What one environment holds now.

    Attributes:
        state: Zero where no attribute has it.
        parameters: NaN where one is missing.
        reference: Its rows from the present step on, if the task follows one.
        changed: The name of an attribute that the equations rely on, and that has changed.
    """

    state: Array
    parameters: Array
    reference: Array | None
    changed: str | None


@dataclass(frozen=True, eq=False)
class Readout(Stored):
    """Where a task's values lie in its environment, and what else a trace has found.

    Attributes:
        kind: The name of the environment's class.
        states: Where each state lies: in a quantity, at the present row of a series, or nowhere.
        parameters: Where each parameter lies.
        nominal: The parameters' values when the task was made.
        fixed: The values that the equations have built in.
        optional: The quantities that are zero where they are missing.
        clocks: What moves on whatever the action is, such as a counter.
        series: The paths of the columns that the clocks index.
        schedule: ``(clocks, parameters) -> next clocks, and the row of each series``.
        columns: Those of the reference, among the clocks and then the series.
        measure: ``(y, x, r, p) -> x``. It takes from the given x what y does not determine.
        unmodelled: ``(x, u, r, p) ->`` whether the step takes each branch that the equations lack.
        gaps: Why each of those is lacking.
        prediction: ``(x, u, r, p, next r) ->`` the next state, the observation, the reward and the
            ending as they were traced, in one column.
        precision: The relative error that the environment's own integrator may have.
        names: Those of the entries of "x", "r" and "p".
        start: The state after some reset.
        hidden_states: Those that `measure` has to be given.
        hidden_parameters: Those that change, and that the observation does not show.
        unseen: The names of all that the plan knows and the agent does not.
    """

    kind: str
    states: tuple[Quantity | int | None, ...]
    parameters: tuple[Quantity, ...]
    nominal: Array
    fixed: tuple[tuple[Quantity, float], ...] = ()
    optional: frozenset[Quantity] = frozenset()
    clocks: tuple[Quantity, ...] = ()
    series: tuple[Path, ...] = ()
    schedule: ca.Function | None = None
    columns: tuple[int, ...] = ()
    measure: ca.Function | None = None
    unmodelled: ca.Function | None = None
    gaps: tuple[str, ...] = ()
    prediction: ca.Function | None = None
    precision: float = 0.0
    names: dict[str, tuple[str, ...]] = field(default_factory=dict)
    start: Array | None = None
    hidden_states: tuple[int, ...] = ()
    hidden_parameters: tuple[int, ...] = ()
    unseen: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        bare = object.__new__(Readout)  # without the caches
        vars(bare).update({each.name: getattr(self, each.name) for each in fields(self)})
        return Stored.__getstate__(bare)

    def __call__(self, env: Any) -> Array:
        """As a task's `read_state`."""
        return self.read(env).state

    @property
    def needs_state(self) -> bool:
        """Whether the observation alone leaves the state open."""
        if self.measure is None:
            return False
        y, x, r, p = self.measure.sx_in()
        open_values = ca.vertcat(x, r, *(p[i] for i in self.hidden_parameters))
        return bool(ca.depends_on(self.measure(y, x, r, p), open_values))

    def after_changes(self, changes: Mapping[str, Any], old: Any) -> "Readout | None":
        """For a task with those arguments replaced. What the user has stated is no longer read.

        Args:
            old: The problem before that.
        """
        new, changed = changes.get("problem", old), self
        if new.parameters.numel() < self.nominal.size:
            return None
        if {"state", "read_state"} & changes.keys() or new.x.numel() != old.x.numel():
            changed = replace(changed, measure=None, hidden_states=(), start=None)
        if "reference" in changes or new.reference.numel() != old.reference.numel():
            changed = replace(changed, columns=())
        return changed

    @staticmethod
    def update(parameters: Array, read: Array, last: Array) -> None:
        """Take over those that the environment has changed. The rest stay as they were set."""
        np.copyto(parameters[: read.size], read, where=np.isfinite(read) & (read != last))

    def suits(self, env: Any) -> bool:
        """Whether an environment is of the class that this was made for."""
        return any(base.__name__ == self.kind for base in type(env).__mro__)

    @functools.cached_property
    def _quantities(self) -> list[Quantity]:
        given = (*self.states, *self.parameters, *self.clocks, *(q for q, _ in self.fixed))
        return list(dict.fromkeys(each for each in given if isinstance(each, Quantity)))

    @functools.cached_property
    def _plan(self) -> tuple[Any, ...]:
        """The values are the quantities, the series' present rows, a zero and a NaN."""
        places: dict[Any, int] = {each: i for i, each in enumerate(self._quantities)}
        places |= {i: len(self._quantities) + i for i in range(len(self.series))}
        groups = (self.states, self.parameters, self.clocks, [q for q, _ in self.fixed])
        indices = (
            np.array([places.get(each, -2 if group is self.states else -1) for each in group], int)
            for group in groups
        )
        halves = [split_at_row(path) for path in self.series]
        reader = Reader([*(each.path for each in self._quantities), *(half[0] for half in halves)])
        optional = np.array([places[each] for each in self.optional if each in places], int)
        expected = np.array([value for _, value in self.fixed])
        return reader, [half[1] for half in halves], optional, expected, *indices

    def read(self, env: Any, rows: int = 1, namespaces: Namespaces | None = None) -> Reading:
        reader, rests, optional, expected, states, parameters, clocks, fixed = self._plan
        found, count = reader(env, namespaces), len(self._quantities)
        numbers = [
            value if type(value) is float and quantity.aspect == VALUE else quantity.of(value)
            for quantity, value in zip(self._quantities, found, strict=False)
        ]
        values = np.array([*numbers, *[0.0] * len(rests), 0.0, np.nan])
        if optional.size:
            values[optional] = np.where(np.isnan(values[optional]), 0, values[optional])
        reference, changed = None, None
        if fixed.size and (wrong := values[fixed] != expected).any():
            changed = self.fixed[int(wrong.argmax())][0].name
        elif (missing := np.isnan(values[:count])).any():
            changed = self._quantities[int(missing.argmax())].name
        if self.schedule is not None:
            table = self._future(values[clocks], values[parameters], rows).copy()
            for i, (series, rest) in enumerate(zip(found[count:], rests, strict=True)):
                column = table[:, clocks.size + i]
                try:
                    column[:] = rows_of(series, column.astype(int), rest)
                except (AttributeError, LookupError, TypeError, ValueError):
                    column[:], changed = 0, name_of(self.series[i])
            values[count:-2] = table[0, clocks.size :]
            reference = table[:, self.columns] if self.columns else None
        return Reading(values[states], values[parameters], reference, changed)

    @functools.cached_property
    def _futures(self) -> tuple[Array, ca.Function, dict[Any, Any]]:
        """The parameters that the schedule depends on, many steps of it, and what is known."""
        assert self.schedule is not None
        clocks, p = self.schedule.sx_in()
        used = ca.which_depends(ca.vertcat(*self.schedule(clocks, p)), p, 1, False)
        return np.array(used, bool), self.schedule.mapaccum(LOOKED_AHEAD), {}

    def _future(self, clocks: Array, parameters: Array, rows: int) -> Array:
        """The clocks, and the row of each series, at this step and the following ones."""
        used, ahead, known = self._futures
        p = np.where(np.isnan(parameters), self.nominal, parameters)
        setting = rows, p[used].tobytes()
        if (key := (setting, clocks.tobytes())) not in known:
            if len(known) > CACHED_STEPS:
                known.clear()
            parts, present = list[Array](), clocks
            while len(parts) * LOOKED_AHEAD < rows + LOOKED_AHEAD:
                later, indices = (each.full().T for each in ahead(present, p))
                parts.append(np.hstack([np.vstack([present, later[:-1]]), indices]))
                present = later[-1]
            table = np.nan_to_num(np.vstack(parts))
            for k in range(LOOKED_AHEAD):
                known[setting, table[k, : clocks.size].tobytes()] = table[k : k + rows]
            known[key] = table[:rows]
        return known[key]  # type: ignore[no-any-return]
