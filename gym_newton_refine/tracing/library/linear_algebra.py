"""Norms, linear filters, and linear systems by methods that need no pivot."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing.branches import current
from gym_newton_refine.tracing.graph import apply, is_same
from gym_newton_refine.tracing.library.arrays import largest, total
from gym_newton_refine.tracing.library.registry import (
    Function,
    elementwise,
    objects,
    version_of,
)

COFACTOR_SIZE = 3  # up to which Cramer's rule is the shortest way


def _in_both(names: str) -> Callable[[Function], Function]:
    return lambda function: version_of("numpy", names)(version_of("scipy", names)(function))


@_in_both("norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = objects(x)
    if ord in (None, "fro") or (ord == 2 and (x.ndim < 2 or axis is not None or 1 in x.shape)):
        return elementwise(functools.partial(apply, "sqrt"), total(x * x, axis, None, keepdims))
    if x.ndim > 1 and axis is None:
        raise ValueError("only the Frobenius norm of a matrix is traced")
    if ord == math.inf:
        return largest(abs(x), axis, None, keepdims)
    return total(abs(x) ** ord, axis, None, keepdims) ** (1 / ord)


@version_of("scipy", "euclidean")
def _distance(u: Any, v: Any) -> Any:
    return norm(objects(u) - objects(v))


@_in_both("det")
def _determinant(a: Any) -> Any:
    a = objects(a)
    used = [j for j in range(len(a)) if not is_same(a[0, j], 0)]
    return sum(a[0, j] * _cofactor(a, 0, j) for j in used) if len(a) else 1.0


def _cofactor(a: Array, i: int, j: int) -> Any:
    return (-1) ** (i + j) * _determinant(np.delete(np.delete(a, i, 0), j, 1))


@_in_both("solve")
def solve(a: Any, b: Any, **_: Any) -> Any:
    kind, a, b = type(b) if isinstance(b, np.ndarray) else np.ndarray, objects(a), objects(b)
    size = len(a)
    if size <= COFACTOR_SIZE:
        adjugate = objects([[_cofactor(a, j, i) for j in range(size)] for i in range(size)])
        return (adjugate @ b / objects(_determinant(a))).view(kind)
    # Gram-Schmidt makes the columns orthogonal, and leaves a triangle with a unit diagonal.
    columns, triangle = np.column_stack([a, b]), np.zeros((size, size + b.size // size), object)
    for i in range(size):
        own, rest = columns[:, i], columns[:, i + 1 :]
        triangle[i, i + 1 :] = own @ rest / objects(own @ own)
        rest -= np.outer(own, triangle[i, i + 1 :])
    x = triangle[:, size:]
    for i in reversed(range(size - 1)):
        x[i] -= triangle[i, i + 1 : size] @ x[i + 1 :]
    return x.reshape(b.shape).view(kind)


@_in_both("inv")
def _inverse(a: Any) -> Any:
    identity = np.eye(len(a), dtype=object)
    return solve(a, identity.view(type(a)) if isinstance(a, np.ndarray) else identity)


@_in_both("pinv")
def _pseudoinverse(a: Any, **_: Any) -> Any:
    """Of a matrix with full rank."""
    a = objects(a)
    if a.shape[0] == a.shape[1]:
        return _inverse(a)
    return solve(a.T @ a, a.T) if a.shape[0] > a.shape[1] else solve(a @ a.T, a).T


@_in_both("lstsq")
def _least_squares(a: Any, b: Any, *_: Any, **__: Any) -> tuple[Any, ...]:
    return _pseudoinverse(a) @ objects(b), *[current().unknown("only its solution is traced")] * 3


@version_of("scipy", "lfilter")
def _filter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """In the transposed direct form II, whose delays are `zi`."""
    order, samples = max(np.size(a), np.size(b)), np.moveaxis(objects(x), axis, 0)
    b, a = (
        np.pad(objects(c).ravel(), (0, order - np.size(c))) / objects(a).flat[:1] for c in (b, a)
    )
    delays, outputs = (
        [0.0] * (order - 1) if zi is None else [*np.moveaxis(objects(zi), axis, 0)],
        [],
    )
    for sample in map(objects, samples):
        outputs.append(y := objects(objects(b[0]) * sample + [*delays, 0.0][0]))
        later = [*delays[1:], 0.0]
        delays = [
            objects(b[i]) * sample - objects(a[i]) * y + later[i - 1] for i in range(1, order)
        ]
    filtered = np.moveaxis(objects([y[()] for y in outputs]), 0, axis)
    return filtered if zi is None else (filtered, np.moveaxis(objects(delays), 0, axis))


@version_of("numpy", "cross")
def cross(a: Any, b: Any) -> Any:
    a, b = (np.moveaxis(objects(each), -1, 0) for each in (a, b))
    if len(a) == len(b) == 2:
        return a[0] * b[1] - a[1] * b[0]
    parts = [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
    return np.moveaxis(objects(parts), 0, -1)
