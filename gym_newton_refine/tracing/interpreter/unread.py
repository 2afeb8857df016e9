"""Trace a function that has no source, such as one typed at a prompt, by running it as it is.

Its library calls and its arrays are routed to their symbolic versions. But its branches can only
be followed by running all of it again, so their cost multiplies.
"""

import functools
import operator
import types
from typing import Any

import numpy as np

from gym_newton_refine.sandbox.copying import is_own
from gym_newton_refine.tracing.branches import Choice, chosen, current
from gym_newton_refine.tracing.indexing import get_item, set_item
from gym_newton_refine.tracing.interpreter.calls import call_library

_BUILTINS = "abs all any bool float int isinstance len max min round sum".split()
_METHODS = "all any argmax argmin astype clip max mean min round std sum var".split()


class Routed:
    """A library, or one of its functions."""

    def __init__(self, original: Any, interpreter: Any) -> None:
        self.original, self._interpreter = original, interpreter

    def __getattr__(self, name: str) -> Any:
        return _routed(getattr(self.original, name), self._interpreter)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        named = {key: _unrouted(value) for key, value in options.items()}
        return _viewed(self._interpreter.call(self.original, [*map(_unrouted, arguments)], named))


class _Array(np.ndarray[Any, Any]):
    """A view of an array of objects."""

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        named = {key: _unrouted(value) for key, value in options.items()}
        if method != "__call__":
            return _viewed(getattr(ufunc, method)(*map(_unrouted, operands), **named))
        named |= {"out": named["out"][0]} if "out" in named else {}
        return _viewed(call_library(ufunc, [*map(_unrouted, operands)], named))

    def __getitem__(self, key: Any) -> Any:
        return _viewed(get_item(_unrouted(self), _unrouted(key)))

    def __setitem__(self, key: Any, value: Any) -> None:
        set_item(*map(_unrouted, (self, key, value)))

    def route(self, name: str, *arguments: Any, **options: Any) -> Any:
        named = {key: _unrouted(value) for key, value in options.items()}
        method = getattr(_unrouted(self), name)
        return _viewed(call_library(method, [*map(_unrouted, arguments)], named))


for _name in _METHODS:
    setattr(_Array, _name, functools.partialmethod(_Array.route, _name))


def _viewed(value: Any) -> Any:
    value = chosen(value)
    return value.view(_Array) if type(value) is np.ndarray and value.dtype == object else value


def _routed(value: Any, interpreter: Any) -> Any:
    is_library = callable(value) and not is_own(value) and not isinstance(value, Routed)
    is_error = isinstance(value, type) and issubclass(value, BaseException)
    is_routed = isinstance(value, types.ModuleType) or (is_library and not is_error)
    return Routed(value, interpreter) if is_routed else value


def _unrouted(value: Any) -> Any:
    if type(value) in (tuple, list) and any(map(operator.is_not, map(_unrouted, value), value)):
        return type(value)(map(_unrouted, value))
    if isinstance(value, Routed):
        return value.original
    return value.view(np.ndarray) if isinstance(value, _Array) else value


def run_unread(function: Any, arguments: list[Any], options: Any, interpreter: Any) -> Any:
    branches, namespace = current(), function.__globals__

    def work() -> Any:
        is_generated = function.__name__ == "__init__"  # as a dataclass's is
        if not is_generated:
            for held in branches.originals.values():
                branches.touch(container := getattr(held, "__dict__", held))
                if isinstance(container, dict):
                    kinds = Choice | np.ndarray
                    container |= {
                        k: _viewed(v) for k, v in container.items() if isinstance(v, kinds)
                    }
            branches.touch(namespace)
            names = {name: namespace["__builtins__"][name] for name in _BUILTINS} | namespace
            namespace.update(
                {k: _routed(v, interpreter) for k, v in names.items() if k[:2] != "__"}
            )
        given = list(map(chosen if is_generated else _viewed, arguments))
        for each in given:
            branches.touch(getattr(each, "__dict__", each))
        return _unrouted(function(*given, **options))

    return branches.both_ways(work)
