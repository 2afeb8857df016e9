"""Reading and writing the entries of containers, where an index or a mask is a node."""

import functools
import operator
from typing import Any

import numpy as np

from gym_newton_refine.reading.paths import INDEX, NUMBERS, ROW, SEQUENCES, VALUE, Quantity
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.branches import (
    SCALARS,
    Maybe,
    chosen,
    current,
    has_gaps,
    is_steady,
    maybe,
    without_gaps,
)
from gym_newton_refine.tracing.graph import Curve, Node, apply, select, truth
from gym_newton_refine.tracing.inputs import Input, Series
from gym_newton_refine.tracing.integers import stored
from gym_newton_refine.tracing.library.registry import elementwise, lifted, objects
from gym_newton_refine.tracing.tables import Labelled, Table, sliding_window

LONGEST_CHAIN = 16  # of choices, one for each entry, before a series or a table does better


class NeedsTable(BaseException):
    """An array is written at a varying row. Its argument is the array."""


def get_item(container: Any, key: Any) -> Any:
    """This may fork."""
    if isinstance(container, Node):  # which is unknown, or stands for an array of one
        return container
    if type(container).__name__ in ("RClass", "CClass"):  # `np.r_` takes values, not indices
        return lifted(container[key])
    key = _plain(key)
    if not isinstance(container, (np.ndarray, dict, *SEQUENCES)):
        return lifted(container[key])
    if isinstance(container, dict):
        if isinstance(key, Node):
            return _one_of(key, container)
        return without_gaps({key: container[key]})[key]
    if has_gaps(container):
        return _with_gaps(container, key)
    if isinstance(key, Node):
        return pick(container, key)
    if isinstance(key, slice) and (rows := sliding_window(key)) is not None:
        found: Any = [pick(container, row) for row in rows]
        return objects(found) if isinstance(container, np.ndarray) else found
    if not isinstance(container, np.ndarray) or isinstance(container, Labelled):
        return container[key]
    if _is_mask(key):
        return np.ravel(elementwise(lambda k, v: maybe(truth(k), v), key, container))
    keys = key if isinstance(key, tuple) else (key,)
    if isinstance(keys[0], Node) and any(map(_varies, keys[1:])):
        return get_item(pick(container, keys[0]), keys[1:])
    for axis, part in enumerate(keys):
        if _varies(part):
            axis -= sum(isinstance(each, int) for each in keys[:axis])
            rest = container[tuple(slice(None) if each is part else each for each in keys)]
            rest = np.moveaxis(rest, axis, 0)
            if not isinstance(part, np.ndarray):
                found = get_item(rest, part)
            else:
                found = objects([pick(rest, i) for i in part])
            return found if isinstance(part, Node) else np.moveaxis(found, 0, axis)
    return lifted(container[key])


def _plain(key: Any) -> Any:
    """A key with plain integers wherever those do not change."""
    key = chosen(key)
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    if isinstance(key, Node):
        return current().pin(key) if is_steady(key) else key
    if isinstance(key, list | np.ndarray) and objects(key).size:
        entries = objects(key)
        nodes = [entry for entry in entries.flat if isinstance(entry, Node)]
        if nodes and (_is_mask(entries) or not all(map(is_steady, nodes))):
            return entries
        plain = np.array([_plain(each) for each in without_gaps(entries.ravel())])
        if plain.dtype.kind != "U":  # which are a frame's columns
            return plain.reshape(entries.shape) if plain.size == entries.size else plain.astype(int)
    return key


def _is_mask(key: Any) -> bool:
    is_objects = isinstance(key, np.ndarray) and key.dtype == object
    return is_objects and all(graph.kind_of(each) is bool for each in key.flat)


def _varies(part: Any) -> bool:
    if isinstance(part, slice):
        return isinstance(part.start, Node) and not is_steady(part.start)
    return isinstance(part, Node) or (isinstance(part, np.ndarray) and part.dtype == object)


def _with_gaps(container: Any, key: Any) -> Any:
    """Of a history, whose last entries are known best."""
    if isinstance(key, Node):
        back = key - sum(e.present + e.more if isinstance(e, Maybe) else 1 for e in container)
        current().leave_out(back != (key := int(back.value)), "the index into the history moves")
    count = -(key.start or 0) if isinstance(key, slice) else -key
    is_from_end = isinstance(count, int) and count > 0
    if isinstance(key, slice) and not (key.stop is None or operator.index(key.stop) < 0):
        is_from_end = False
    last = list(container)[-count:] if is_from_end else container
    return (without_gaps(container) if has_gaps(last) else last)[key]


def _one_of(key: Node, options: dict[Any, Any]) -> Any:
    found: Any = current().unknown("the key is not in the dict")
    for name, value in options.items():
        found = current().merge(key == name, value, found) if isinstance(name, NUMBERS) else found
    return found


def pick(entries: Any, row: Any) -> Any:
    """The entry at a row that may be a node."""
    if not isinstance(row, Node) or isinstance(entries, Table):
        return entries[row]
    entries = list(lifted(entries))
    first = entries[0]
    if all(isinstance(entry, SCALARS) for entry in entries):
        if (series := _series_of(entries)) is not None:
            return series.at(row)
        if len(entries) > LONGEST_CHAIN and not graph.support_of(entries):
            return apply("interpolate", row, Curve(range(len(entries)), entries))
    elif all(type(entry) is type(first) for entry in entries):
        if isinstance(first, np.ndarray | list | tuple) and len({*map(len, entries)}) == 1:
            found = [pick(column, row) for column in zip(*entries, strict=True)]
            if isinstance(first, tuple):
                return tuple.__new__(type(first), found)
            return objects(found) if isinstance(first, np.ndarray) else found
        if type(first) is dict and all(entry.keys() == first.keys() for entry in entries):
            return {key: pick([entry[key] for entry in entries], row) for key in first}
    return chain(entries, row)


def chain(entries: list[Any], row: Any) -> Any:
    """One choice for each entry. The last holds on beyond the end."""
    found, row = entries[-1], select(row < 0, row + len(entries), row)
    for i in reversed(range(len(entries) - 1)):
        found = current().merge(row < i + 0.5, entries[i], found)
    return found


def _series_of(entries: list[Any]) -> Series | None:
    """Where they are the inputs along one axis of something that the environment holds."""
    quantities = [entry.quantity if isinstance(entry, Input) else None for entry in entries]
    paths = [each.path for each in quantities if each is not None and each.aspect == VALUE]
    if len(paths) != len(entries) or len(paths) < 2 or len(paths[0]) != len(paths[1]):
        return None
    at = next((i for i, step in enumerate(paths[0]) if step != paths[1][i]), 0)
    before, after = paths[0][:at], paths[0][at + 1 :]
    if paths != [(*before, (INDEX, i), *after) for i in range(len(paths))]:
        return None
    values = np.array([entry.value for entry in entries], float)
    found = Series(Quantity((*before, (ROW, None), *after)), values, entries)
    return current().series.setdefault(found.quantity, found)


def set_item(container: Any, key: Any, value: Any) -> None:
    """This may fork."""
    key, branches = _plain(key), current()
    if isinstance(container, Node):
        return
    branches.touch(container)
    keys = key if isinstance(key, tuple) else (key,)
    if isinstance(container, np.ndarray):
        value = objects(value.whole() if isinstance(value, Table) else value)
        value = value.item() if value.size == 1 and not has_gaps(value) else value
    if isinstance(container, np.ndarray | Table):
        value = stored(value, container)
    if isinstance(container, dict) and isinstance(key, Node):
        key = operator.index(key)
    if isinstance(container, Table | dict) or not any(map(_varies, keys)):
        if has_gaps(container) and isinstance(container, SEQUENCES):
            close_gaps(container)
        container[key] = value
    elif _is_mask(key):
        spread = objects(value).reshape(key.shape) if has_gaps(value) else value
        mask = key.reshape(key.shape + (1,) * (container.ndim - key.ndim))
        if not has_gaps(value) and np.size(value) > 1 and key.ndim == container.ndim:
            raise TypeError("the number of masked entries varies")
        new = np.frompyfunc(lambda each: each.value if isinstance(each, Maybe) else each, 1, 1)
        container[...] = elementwise(select, mask, new(objects(spread)), container)
    else:
        _set_at_row(container, keys, value)


def _set_at_row(container: Any, keys: tuple[Any, ...], value: Any) -> None:
    (axis, row), *others = ((i, key) for i, key in enumerate(keys) if _varies(key))
    if others or not isinstance(row, Node):
        raise TypeError("only one plain index of an assignment may vary")
    count = container.shape[axis] if isinstance(container, np.ndarray) else len(container)
    if count > LONGEST_CHAIN and id(container) in current().originals:
        raise NeedsTable(container)
    for i in range(count):
        at: Any = (*keys[:axis], i, *keys[axis + 1 :]) if len(keys) > 1 else i
        hit = functools.reduce(graph.either, (row == i, row == i - count))
        container[at] = current().merge(hit, value, container[at])


def close_gaps(container: Any) -> None:
    """Drop the absent entries in place, before a change that counts them. This may fork."""
    kept = without_gaps(container)
    current().touch(container)
    container.clear()
    (container.update if isinstance(container, dict) else container.extend)(kept)
