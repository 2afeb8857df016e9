"""Call a library's function with arguments that hold nodes."""

import collections
import copy
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_newton_refine.sandbox.stand_ins import package_of
from gym_newton_refine.tracing.branches import (
    Choice,
    Maybe,
    chosen,
    current,
    has_gaps,
    without_gaps,
)
from gym_newton_refine.tracing.graph import Node, TooLarge, Unknown, kind_of
from gym_newton_refine.tracing.indexing import close_gaps
from gym_newton_refine.tracing.integers import inherit
from gym_newton_refine.tracing.library import integrators, linear_algebra, rotations  # noqa: F401
from gym_newton_refine.tracing.library.arrays import fixed
from gym_newton_refine.tracing.library.curves import Interpolant
from gym_newton_refine.tracing.library.registry import (
    Version,
    find_version,
    lifted,
    objects,
    version_of,
)
from gym_newton_refine.tracing.tables import Frame, Table, sliding_window

LONGEST_ITERATOR = 100_000
MOST_RUNS = 300  # of one library call, on the ways of the branches inside it
FAILURES = (TypeError, ValueError, AttributeError, NotImplementedError, ArithmeticError)
_NUMERIC = {"numpy", "scipy", "math", "gymnasium", "gym", "pandas", "shapely", "sklearn"}
_SHARING = {"ravel", "reshape", "squeeze", "transpose", "fill_diagonal", "copyto", "put"}
_CHANGING = {"pop", "popleft", "insert", "remove", "sort", "reverse", "appendleft", "rotate"}
_BLIND = {"append", "extend", "copy", "clear", "update", "deepcopy"}  # to what the entries are
_TAKE_TABLES = {"len", "interp", "isinstance", "deepcopy"}
_LAZY = (zip, enumerate, map, filter, reversed)


def holds_nodes(value: Any, depth: int = 4) -> bool:
    if isinstance(value, Node | Choice | Maybe | Table | Frame | rotations.Rotation):
        return True
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype == object else ()
    entries = value.values() if isinstance(value, dict) else value
    is_container = isinstance(value, list | tuple | dict | collections.deque)
    return is_container and depth > 0 and any(holds_nodes(each, depth - 1) for each in entries)


def unknown_among(values: Any) -> Node | None:
    """One that may not be a number at all."""
    return next((value for value in values if isinstance(value, Unknown)), None)


def attempt(work: Callable[[], Any], what: str, *operands: Any) -> Any:
    """Do it both ways. If it fails for want of plain numbers, its result is unknown."""
    runs = itertools.count()

    def guarded() -> Any:
        if next(runs) > MOST_RUNS:
            raise TooLarge("it branches in too many ways")
        try:
            return inherit(work(), operands)
        except FAILURES as error:
            if not holds_nodes(operands) or hasattr(error, "place"):
                raise
            known = unknown_among(map(chosen, operands))
            reason = f"{what} cannot be traced: {error}"
            return current().unknown(reason) if known is None else known

    try:
        return current().both_ways(guarded)
    except TooLarge as error:
        if hasattr(error, "place"):  # in the user's own code
            raise
        return current().unknown(f"{what} cannot be traced: {error}")


def call_library(function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
    if function is not next:
        arguments = [_listed(each) if isinstance(each, Iterator) else each for each in arguments]
    callee = _Callee(function)
    given = [callee.owner, *arguments] if callee.owner is not None and callee.version else arguments
    operands = *arguments, *options.values(), callee.owner
    return attempt(lambda: callee.call(given, options), callee.label, *operands)


class _Callee:
    """A library's function or method, and its symbolic version if it has one."""

    def __init__(self, function: Any) -> None:
        owner, self.name = getattr(function, "__self__", None), getattr(function, "__name__", "")
        self.function = function
        self.owner = None if isinstance(owner, types.ModuleType | type) else owner
        home = function if self.owner is None else type(owner)
        self.package = package_of(getattr(home, "__module__", None))
        if isinstance(function, np.ufunc):
            self.package = "numpy" if getattr(np, self.name, None) is function else "scipy"
        # Of methods, only those of arrays and of spaces have versions.
        is_array_method = isinstance(owner, np.ndarray) and self.name != "sort"
        has_one = is_array_method or (self.owner is not None) == (self.package == "gymnasium")
        self.version = find_version(self.package, self.name) if has_one else None
        if self.version and self.owner is not None:
            self.version = self.version._replace(is_always_used=True)
        if curve := function if isinstance(function, Interpolant) else Interpolant.of(function):
            self.package, self.name, self.version = (
                "scipy",
                "interpolate",
                Version(curve, False, True),
            )
        self.label = f"{self.package}.{self.name or type(function).__name__}".removeprefix(
            "builtins."
        )

    def call(self, arguments: list[Any], options: dict[str, Any]) -> Any:
        """By the version; or else on plain numbers, or on arrays of objects. This may fork."""
        function, version, name = self.function, self.version, self.name
        if version is None and self.owner is not None and self.package not in _NUMERIC:
            return _call_method(self.owner, name, function, arguments, options)
        keeps_gaps = version.takes_gaps if version else name in _BLIND
        given = [_prepared(each, keeps_gaps, name in _TAKE_TABLES, name) for each in arguments]
        named = {key: _prepared(each, keeps_gaps, False, name) for key, each in options.items()}
        is_symbolic = holds_nodes([*given, *named.values()], 5) or "out" in named
        if version and (is_symbolic or version.is_always_used):
            return lifted(version.function(*given, **named))
        shares_memory = name in _SHARING or isinstance(self.owner, np.ndarray)
        if self.package in _NUMERIC and not is_symbolic and not shares_memory:
            return lifted(function(*fixed(given), **fixed(named)))
        for each in (self.owner, *given[:1]) if shares_memory else ():
            current().touch(each)
        try:
            result = function(*given, **named | ({"dtype": object} if "dtype" in named else {}))
            return list(result) if function in _LAZY else lifted(result)
        except FAILURES:
            if not is_symbolic:
                raise
            return lifted(function(*fixed(given), **fixed(named)))


def _call_method(owner: Any, name: str, method: Any, arguments: Any, options: Any) -> Any:
    """Of a list, a dict or the like. What is only stored is left undecided."""
    current().touch(owner)
    if name not in _BLIND:
        arguments = [_prepared(each, False, False, name) for each in arguments]
    elif name in ("extend", "update"):
        arguments = [
            each.whole() if isinstance(each, Table) else chosen(each) for each in arguments
        ]
    if name == "get" and isinstance(owner, dict) and arguments[0] in owner:
        return without_gaps({0: owner[arguments[0]]}).get(0, *arguments[1:])
    if has_gaps(owner) and name in _CHANGING:
        close_gaps(owner)
    elif has_gaps(owner) and name not in _BLIND:
        method = getattr(without_gaps(owner), name)
    result = method(*arguments, **options)
    return list(result) if name in ("items", "values") else lifted(result)


def _prepared(value: Any, keeps_gaps: bool, keeps_tables: bool, name: str) -> Any:
    """An argument with its choices made. This may fork."""
    value = chosen(value)
    if name not in ("len", "interp"):
        current().rely_on_length(value)
    if isinstance(value, Table) and not keeps_tables:
        return value.whole()
    value = value if keeps_gaps else without_gaps(value)
    if type(value) in (list, tuple) and name not in _BLIND and name != "len":
        inner = [
            each if isinstance(each, Maybe) else _prepared(each, False, False, name)
            for each in value
        ]
        return value if all(map(operator.is_, inner, value)) else type(value)(inner)
    return value


def _listed(iterator: Iterator[Any]) -> list[Any]:
    """So that it can be gone through once on each way."""
    entries = list(itertools.islice(iterator, LONGEST_ITERATOR + 1))
    if len(entries) > LONGEST_ITERATOR:
        raise TooLarge("it goes through an iterator without end")
    return entries


@version_of("builtins", "isinstance", takes_gaps=True, always=True)
def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Node):
        return isinstance({float: np.float64(0), int: 0, bool: False}[kind_of(value)], kinds)
    return isinstance(objects([]) if isinstance(value, Table) else value, kinds)


@version_of("copy", "deepcopy", takes_gaps=True, always=True)
def _deepcopy(value: Any) -> Any:
    return value if isinstance(value, Table | Frame) else copy.deepcopy(value)


@version_of("builtins", "range")
def _range(*ends: Any) -> Any:
    """One that starts at a varying number has a fixed length."""
    rows = sliding_window(slice(*ends)) if len(ends) > 1 else None
    return range(*ends) if rows is None else rows
