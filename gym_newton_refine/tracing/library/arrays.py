"""Functions that make, reduce, sort and search arrays and other sequences."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing.branches import Maybe, chosen, current, maybe
from gym_newton_refine.tracing.graph import (
    Node,
    apply,
    both,
    either,
    negation,
    select,
    truth,
)
from gym_newton_refine.tracing.library.registry import elementwise, filled, objects, version_of
from gym_newton_refine.tracing.library.scalars import cast, rounded
from gym_newton_refine.tracing.tables import Table

least, greatest = (functools.partial(apply, name) for name in ("minimum", "maximum"))


@version_of("numpy", "array")
def _array(object: Any, dtype: Any = None, ndmin: int = 0, **_: Any) -> Any:
    made = np.array(object, "O", ndmin=ndmin)
    for index, entry in np.ndenumerate(made):  # where a number was merged with an array of one
        made[index] = entry.item() if isinstance(entry, np.ndarray) else entry
    return objects(cast(made, dtype))


@version_of("numpy", "asarray asanyarray ascontiguousarray", always=True)
def _asarray(a: Any, dtype: Any = None, **_: Any) -> Any:
    return objects(cast(objects(a), dtype))


@version_of("numpy", "astype", takes_gaps=True, always=True)
def _astype(a: Array, dtype: Any, **_: Any) -> Any:
    return cast(a.copy(), dtype)


@version_of("numpy", "full")
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    return np.full(shape, fill_value, object)


@version_of("numpy", "linspace")
def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True, **_: Any) -> Array:
    shares = np.linspace(0, 1, int(num), endpoint).tolist()
    return objects([start + share * (stop - start) for share in shares])


@version_of("numpy", "clip", takes_gaps=True)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    for bound, keep, side in ((a_min, greatest, "min"), (a_max, least, "max")):
        if (bound := named.get(side, bound)) is not None:
            a = elementwise(lambda x, b, keep=keep: x if _is_infinite(b) else keep(x, b), a, bound)
    if out is not None:
        current().touch(out)
        out[...] = a
    return a if out is None else out


def _is_infinite(bound: Any) -> bool:
    return not isinstance(bound, Node) and abs(bound) >= float(np.finfo(np.float32).max)


@version_of("numpy", "where")
def _where(condition: Any, *options: Any) -> Any:
    if options:
        return elementwise(select, condition, *options)
    (count,) = np.shape(condition)
    return (objects([maybe(truth(condition[i]), i) for i in range(count)]),)


@version_of("numpy", "select")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = elementwise(select, condition, choice, default)
    return default


version_of("numpy", "round around")(lambda a, decimals=0: elementwise(rounded, a, decimals))
version_of("numpy", "isscalar")(lambda value: isinstance(value, Node))


@version_of("numpy", "isclose")
def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return elementwise(lambda x, y: abs(x - y) <= atol + rtol * abs(y), a, b)


def _reduction(join: Callable[[Any, Any], Any], empty: Any) -> Callable[..., Any]:
    def fold(entries: Any) -> Any:
        values = [filled(entry, empty) for entry in entries]
        return functools.reduce(join, values, *[empty][: not (values and _is_infinite(empty))])

    def reduce(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
        a = objects(a)
        if axis is None:
            return np.full((1,) * a.ndim, fold(a.flat), object) if keepdims else fold(a.flat)
        axes = np.atleast_1d(axis).tolist()
        rows = np.moveaxis(a, axes, range(-len(axes), 0))
        shape = rows.shape[: -len(axes)]
        result = objects([fold(row) for row in rows.reshape(math.prod(shape), -1)]).reshape(shape)
        return np.expand_dims(result, axis) if keepdims else result[()]

    return reduce


total = version_of("numpy", "sum nansum", True)(_reduction(lambda a, b: a + b, 0))
_any = version_of("numpy", "any", True)(_reduction(either, False))
_all = version_of("numpy", "all", True)(_reduction(both, True))
version_of("numpy", "min amin nanmin", True)(_reduction(least, math.inf))
largest = version_of("numpy", "max amax nanmax", True)(_reduction(greatest, -math.inf))
version_of("numpy", "count_nonzero")(lambda a: total(elementwise(truth, a)))
version_of("numpy", "allclose")(lambda a, b, **given: _all(_is_close(a, b, **given)))
version_of("numpy", "array_equal")(lambda a, b: _all(elementwise(lambda x, y: x == y, a, b)))
version_of("builtins", "any", True)(lambda entries: _any(list(entries)))
version_of("builtins", "all", True)(lambda entries: _all(list(entries)))


@version_of("numpy", "mean nanmean")
@version_of("statistics", "mean fmean")
def _mean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    a = objects(a)
    return total(a, axis, None, keepdims) / (a.size if axis is None else a.shape[axis])


@version_of("numpy", "var")
def _variance(a: Any, axis: Any = None, ddof: int = 0) -> Any:
    a = objects(a)
    squares = (a - objects(_mean(a, axis, None, True))) ** 2
    return total(squares, axis) / ((a.size if axis is None else a.shape[axis]) - ddof)


@version_of("numpy", "std")
def _deviation(a: Any, axis: Any = None, ddof: int = 0) -> Any:
    return elementwise(functools.partial(apply, "sqrt"), _variance(a, axis, ddof))


@version_of("builtins", "sum", takes_gaps=True)
def _sum(entries: Any, start: Any = 0) -> Any:
    for entry in entries:
        more = start + (entry.value if isinstance(entry, Maybe) else chosen(entry))
        start = current().merge(entry.present, more, start) if isinstance(entry, Maybe) else more
    return start


def length(container: Any) -> Any:
    known = current().lengths.get(id(container))
    if known is not None and isinstance(container, np.ndarray | tuple | Table):
        return known
    entries = container.values() if isinstance(container, dict) else container
    if isinstance(container, Table) or not any(isinstance(each, Maybe) for each in entries):
        return len(container) if known is None else known + (len(container) - int(known.value))
    return sum(e.present + e.more if isinstance(e, Maybe) else 1 for e in entries)


def truth_of(value: Any) -> Any:
    """Python's, as a node where it is open."""
    value = chosen(value)
    if isinstance(value, np.ndarray) and value.size == 1:
        return truth_of(value.item())
    if isinstance(value, Node):
        return truth(value)
    return (
        length(value) > 0
        if isinstance(value, list | dict | Table) or hasattr(value, "maxlen")
        else bool(value)
    )


version_of("builtins", "len", takes_gaps=True, always=True)(length)
version_of("builtins", "bool", takes_gaps=True)(truth_of)
version_of("builtins", "list", takes_gaps=True)(list)


def _best(entries: Any, keys: Any, sign: int) -> Any:
    """The first entry with the greatest key, or with the least."""
    best, record = entries[0], keys[0]
    for entry, key in zip(entries[1:], keys[1:], strict=True):
        wins = key > record if sign > 0 else key < record
        best, record = current().merge(wins, entry, best), select(wins, key, record)
    return best


def _extreme(join: Callable[[Any, Any], Any], sign: int) -> Callable[..., Any]:
    def extreme(*given: Any, key: Any = None, default: Any = None) -> Any:
        entries, worst = list(given if len(given) > 1 else given[0]), -sign * math.inf
        if not entries:
            return default
        if key is None:
            values = [filled(entry, worst) for entry in entries]
            found = functools.reduce(functools.partial(elementwise, join), values)
            present = _any([getattr(entry, "present", True) for entry in entries])
            return found if default is None else current().merge(present, found, default)
        values = [entry.value if isinstance(entry, Maybe) else entry for entry in entries]
        pairs = zip(entries, values, strict=True)
        return _best(
            values, [select(getattr(e, "present", 1), key(v), worst) for e, v in pairs], sign
        )

    return extreme


version_of("builtins", "min", takes_gaps=True)(_extreme(least, -1))
version_of("builtins", "max", takes_gaps=True)(_extreme(greatest, 1))
version_of("numpy", "argmin")(lambda a: _best(range(np.size(a)), objects(a).ravel(), -1))
version_of("numpy", "argmax")(lambda a: _best(range(np.size(a)), objects(a).ravel(), 1))


@version_of("builtins", "sorted")
def _sorted(entries: Any, key: Any = None, reverse: bool = False) -> list[Any]:
    """By swaps of neighbours, whose number does not depend on the order."""
    pairs = [(entry if key is None else key(entry), entry) for entry in entries]
    for end in range(len(pairs) - 1, 0, -1):
        for i in range(end):
            a, b = pairs[i : i + 2]
            first, second = (a[0], b[0]) if not isinstance(a[0], tuple) else (a[0][0], b[0][0])
            swaps = first < second if reverse else second < first
            pairs[i : i + 2] = current().merge(swaps, (b, a), (a, b))
    return [entry for _, entry in pairs]


version_of("numpy", "median")(lambda a: _mean(_sorted(a)[(len(a) - 1) // 2 : len(a) // 2 + 1]))
version_of("numpy", "sort")(lambda a: objects(_sorted(a)))
version_of("numpy", "argsort")(lambda a: objects(_sorted(range(len(a)), list(a).__getitem__)))


@version_of("numpy", "searchsorted")
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    return elementwise(lambda x: sum(e < x if side == "left" else e <= x for e in a), v)


@version_of("builtins", "next", takes_gaps=True, always=True)
def _next(entries: Any, *default: Any) -> Any:
    """A generator has been run to its end, and so is a list."""
    if not isinstance(entries, list):
        return next(entries, *default)
    present = (e.value if isinstance(e, Maybe) else e for e in entries if getattr(e, "present", 1))
    return next(present, *default)


def fixed(value: Any) -> Any:
    """Plain numbers in place of nodes, which the trace then relies on."""
    if isinstance(value, Table):
        return value.fixed()
    if isinstance(value, Node):
        return current().pin(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        plain = np.array(fixed(value.tolist())).reshape(value.shape)
        return plain.view(type(value)) if plain.size else plain.astype(float)
    if type(value) in (list, tuple):
        return type(value)(map(fixed, value))
    return {key: fixed(each) for key, each in value.items()} if type(value) is dict else value


def contains(container: Any, item: Any) -> Any:
    """Python's ``in``."""
    if isinstance(container, dict) and not isinstance(item, Node):
        return getattr(container[item], "present", True) if item in container else False
    if isinstance(container, str) or not isinstance(item, Node | int | float):
        return item in (container if not isinstance(container, list) else map(chosen, container))
    entries = (each if isinstance(each, Maybe) else Maybe(True, each) for each in container)
    return _any([both(each.present, item == chosen(each.value)) for each in entries])


@version_of("gymnasium", "contains __contains__")
def _box_contains(box: Any, x: Any) -> Any:
    return negation(_any(elementwise(lambda v, a, b: either(v < a, v > b), x, box.low, box.high)))
