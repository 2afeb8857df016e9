"""Trace a function that has no source, such as one typed at a prompt, by running it as it is.

Its library calls are routed to their symbolic versions. But its branches can only be followed by
running all of it again, so their cost multiplies.
"""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine.sandbox.copying import is_own
from gym_newton_refine.tracing.branches import Choice, chosen, current

Call = Callable[[Any, list[Any], dict[str, Any]], Any]
_BUILTINS = "abs all any bool float int len max min round sum".split()


class Routed:
    """A library, or one of its functions."""

    def __init__(self, original: Any, call: Call) -> None:
        self.original, self._call = original, call

    def __getattr__(self, name: str) -> Any:
        if name == "dtype" and isinstance(self.original, type):  # as NumPy asks of `float`
            return np.dtype(self.original)
        return _routed(getattr(self.original, name), self._call)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        named = {key: _unrouted(value) for key, value in options.items()}
        return self._call(self.original, list(map(_unrouted, arguments)), named)

    def __instancecheck__(self, value: Any) -> bool:
        return bool(self._call(isinstance, [value, self.original], {}))


def _routed(value: Any, call: Call) -> Any:
    is_library = callable(value) and not is_own(value) and not isinstance(value, Routed)
    is_error = isinstance(value, type) and issubclass(value, BaseException)
    is_routed = isinstance(value, types.ModuleType) or (is_library and not is_error)
    return Routed(value, call) if is_routed else value


def _unrouted(value: Any) -> Any:
    return value.original if isinstance(value, Routed) else value


def run_unread(function: Any, arguments: list[Any], options: dict[str, Any], call: Call) -> Any:
    branches, namespace = current(), function.__globals__

    def work() -> Any:
        given = list(map(chosen, arguments))
        if function.__name__ != "__init__":  # which a dataclass has generated
            for held in branches.originals.values():
                branches.touch(container := getattr(held, "__dict__", held))
                if isinstance(container, dict):
                    container |= {k: chosen(v) for k, v in container.items() if _is_option(v)}
            branches.touch(namespace)
            names = {name: namespace["__builtins__"][name] for name in _BUILTINS} | namespace
            namespace.update({k: _routed(v, call) for k, v in names.items() if k[:2] != "__"})
        for each in given:
            branches.touch(getattr(each, "__dict__", each))
        return function(*given, **options)

    return branches.both_ways(work)


def _is_option(value: Any) -> bool:
    return isinstance(value, Choice)
