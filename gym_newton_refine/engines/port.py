"""The way between Python's objects and a single environment's slot.

A step begins with cold caches, in which each call into NumPy or ctypes takes a few microseconds. So
the native engine replaces this module with `c/host/port.c`, where that can be built.
"""

import ctypes
import functools
from typing import Any, Protocol

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.status import Status


class Port(Protocol):
    """This module, or its twin in C."""

    def fill(self, target: Array, source: Any, /) -> bool: ...

    def call(self, function: int, argument: int, /) -> int: ...

    def outcome(
        self, views: tuple[Array, Array, Array], dtype: Any, statuses: tuple[Status, ...], /
    ) -> tuple[Array, dict[str, Any], int]: ...


def fill(target: Array, source: Any, /) -> bool:
    """Copy an array of the same shape. Returns whether it did; if not, the caller must convert."""
    if is_usual := getattr(source, "shape", None) == target.shape:
        target[...] = source
    return is_usual


_function_at = functools.cache(ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p))


def call(function: int, argument: int, /) -> int:
    """Call the C function at an address on another address, and let other threads run meanwhile."""
    return int(_function_at(function)(argument))


def outcome(
    views: tuple[Array, Array, Array], dtype: Any, statuses: tuple[Status, ...], /
) -> tuple[Array, dict[str, Any], int]:
    """The action, ``info["refine"]`` and the status code, from the slot's proposal, action and
    report."""
    proposal, action, numbers = views
    code, iterations, step_size, decrease, model_error = numbers.tolist()
    report = {
        "proposed": proposal.astype(dtype),
        "applied": action.astype(dtype),
        "status": statuses[int(code)],
        "iterations": int(iterations),
        "step_size": step_size,
        "predicted_gain": decrease,
        "model_error": model_error,
    }
    return np.array(report["applied"]), report, int(code)
