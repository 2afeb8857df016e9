"""Trace one step of a private copy: its results, and the next value of each input."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import layout_of, size_of
from gym_newton_refine.reading.paths import (
    ATTRIBUTE,
    CHECKSUM,
    INDEX,
    KEY,
    LENGTH,
    MISSING,
    MODULE,
    VARIANT,
    Path,
    Quantity,
    entries_of,
    variant_of,
)
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.branches import SCALARS, Branches, chosen, current, without_gaps
from gym_newton_refine.tracing.graph import Node, Unknown, Untraceable
from gym_newton_refine.tracing.indexing import NeedsTable, get_item
from gym_newton_refine.tracing.inputs import Entry, Input
from gym_newton_refine.tracing.interpreter.statements import Interpreter
from gym_newton_refine.tracing.library.arrays import length
from gym_newton_refine.tracing.library.registry import objects
from gym_newton_refine.tracing.survey import CONSTANTS, Survey
from gym_newton_refine.tracing.symbols import Symbols
from gym_newton_refine.tracing.tables import Table


class Retrace(BaseException):
    """The trace has shown something that the survey had not, and has added it there."""


class TracedStep:
    """Only valid until its branches are undone.

    Attributes:
        action: Its inputs.
        observation: The flat one that the step returns.
    """

    def __init__(self, sandbox: Sandbox, survey: Survey, branches: Branches) -> None:
        self.branches, self._sandbox, self._survey = branches, sandbox, survey
        self.symbols, self._interpreter = Symbols(sandbox, survey, branches), Interpreter(branches)
        env, branches.class_writes = sandbox.env, set(survey.class_writes)
        space = env.action_space
        middle = np.nan_to_num((space.low + space.high) / 2, posinf=0, neginf=0).ravel().tolist()
        self.action = [Input(f"action[{i}]", value) for i, value in enumerate(middle)]
        layout = layout_of(env.observation_space) or env.observation_space.shape
        try:
            method = self._interpreter.attribute(env, "step")
            result = self._interpreter.call(method, [objects(self.action).reshape(space.shape)])
        except NeedsTable as request:
            survey.sightings[self.symbols.paths[id(request.args[0])]].is_table = True
            raise Retrace from None
        if branches.class_writes != survey.class_writes:  # which may have been read before that
            survey.class_writes = branches.class_writes
            raise Retrace
        *self.observation, self.reward, self.terminated, self.truncated = branches.both_ways(
            lambda: _results(chosen(result), layout)
        )
        self._following: dict[Node, Any] = {}

    def following(self, node: Input | Entry) -> Any:
        """An input's value after the step. That of a series is `None` if no step writes it."""
        if node not in self._following:
            if isinstance(node, Entry):
                self._following[node] = self._next_entry(node)
            else:
                quantity = node.quantity
                self._following[node] = self.branches.both_ways(
                    lambda: self._measure(quantity, node)
                )
        return self._following[node]

    def _next_entry(self, entry: Entry) -> Any:
        (row,) = entry.operands
        for storage in self.symbols.storages:
            for key, series in storage.series.items():
                if series is entry.series and storage.may_write(key):
                    (later,) = graph.substitute(
                        [row], {n: self.following(n) for n in graph.support_of([row])}
                    )
                    return storage.read(tuple(later if i is None else i for i in key))
        return None

    def _measure(self, quantity: Any, node: Input) -> Any:
        value = self._at(quantity.path)
        if isinstance(value, Unknown):
            return value
        if quantity.aspect == CHECKSUM:
            return node if isinstance(value, Table) and not value.storage.writes else np.nan
        if quantity.aspect == LENGTH:
            return 0 if value is MISSING or isinstance(value, CONSTANTS) else length(value)
        variant = (
            "number"
            if isinstance(value, Node)
            else "sequence"
            if isinstance(value, Table)
            else variant_of(value)
        )
        if quantity.aspect == VARIANT and variant in quantity.variants:
            return quantity.variants.index(variant)
        if quantity.aspect != VARIANT and variant == "number":
            return value if isinstance(value, SCALARS) else chosen(value.item())
        seen = self._survey.sightings.get(quantity.path)
        if seen is not None and variant not in seen.examples and value is not MISSING:
            seen.examples[variant] = (
                value if isinstance(value, CONSTANTS) else 0.0 if variant == "number" else MISSING
            )
            raise Retrace
        return -1 if quantity.aspect == VARIANT else 0.0

    def _at(self, path: Path) -> Any:
        value = self._sandbox.env
        for how, key in path:
            try:
                if how == MODULE:
                    value = self._sandbox.namespaces[key]
                elif how == ATTRIBUTE:
                    value = self._interpreter.attribute(value, key)
                elif how in (KEY, INDEX):
                    if how == INDEX and isinstance(value, np.ndarray | Table):
                        value = value.squeeze() if isinstance(value, Table) else entries_of(value)
                    value = get_item(value, key)
                else:
                    value = getattr(value, key)()
            except (AttributeError, LookupError, TypeError):
                return MISSING
            value = chosen(value)
        return value

    def note_change(self, quantity: Quantity) -> None:
        """Say that a step can change something which the survey saw steady."""
        path = quantity.path
        while path not in self._survey.sightings:
            path = path[:-1]
        seen = self._survey.sightings[path]
        if quantity.aspect == LENGTH:
            seen.growing_axis = 0
        seen.changes, seen.repeats = True, False
        if quantity.aspect == VARIANT:
            seen.examples.setdefault("something else", MISSING)


def _results(result: Any, layout: Any) -> list[Any]:
    if isinstance(result, Unknown):
        raise Untraceable(result.reason)
    observation, reward, terminated, truncated, _ = result
    flags = (
        graph.truth(_flat(chosen(each) is not None and each, ())[0])
        for each in (terminated, truncated)
    )
    return [*_flat(observation, layout), *_flat(reward, ()), *flags]


def _flat(value: Any, layout: Any) -> list[Any]:
    value = without_gaps(chosen(value))
    if isinstance(value, Node):
        return [value] * size_of(layout)
    if isinstance(layout, dict):
        return [each for key, part in layout.items() for each in _flat(get_item(value, key), part)]
    entries = [chosen(each) for each in objects(value).flat]
    entries = [part for each in entries for part in objects(each).flat]
    if len(entries) != size_of(layout):
        unknown = next((each for each in entries if isinstance(each, Unknown)), None)
        raise Untraceable(
            unknown.reason
            if unknown is not None
            else f"its observation has {len(entries)} entries, and not {size_of(layout)}"
        )
    return [
        each if isinstance(each, SCALARS) else current().unknown("it returns no number")
        for each in entries
    ]
