"""Interpolation: `np.interp`, and SciPy's `interp1d` and splines."""

import functools
import itertools
import math
import types
from typing import Any

import numpy as np

from gym_newton_refine.tracing.graph import Curve, apply, select
from gym_newton_refine.tracing.indexing import pick
from gym_newton_refine.tracing.library.arrays import fixed, greatest, least
from gym_newton_refine.tracing.library.registry import elementwise, objects, version_of

FEW_POINTS = 32  # a curve with no more is written out, so that each point can change
# The attributes that hold the numbers of each of SciPy's classes.
ARRAYS = {"interp1d": "xy", **dict.fromkeys(["PPoly", "CubicSpline", "PchipInterpolator"], "xc")}


def _cell(grid: Any, at: Any) -> Any:
    """The last point at or below a place, but never the very last."""
    if len(grid) <= FEW_POINTS:
        return sum(grid[i] <= at for i in range(1, len(grid) - 1))
    place = apply("interpolate", at, Curve(fixed(grid), range(len(grid))))
    return least(apply("floor", place), len(grid) - 2)


@version_of("numpy", "interp", always=True)
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    def piece(at: Any, a: Any, b: Any, rise: Any) -> Any:
        return rise * least(greatest(apply("divide", at - a, b - a), 0), 1)

    def value(at: Any) -> Any:
        if len(xp) <= FEW_POINTS:
            points = itertools.pairwise(zip(xp, fp, strict=True))
            found = fp[0] + sum(piece(at, a, b, d - c) for (a, c), (b, d) in points)
        else:
            row, grid = _cell(xp, at), fixed(xp)
            start = pick(fp, row)
            found = start + piece(
                at, pick(grid, row), pick(grid, row + 1), pick(fp, row + 1) - start
            )
        found = found if left is None else select(at < xp[0], left, found)
        return found if right is None else select(at > xp[-1], right, found)

    return elementwise(value, x)


class Interpolant(types.SimpleNamespace):
    """Has the `ARRAYS` of one of SciPy's, and its `fill_value` if it is linear."""

    @classmethod
    def of(cls, original: Any) -> "Interpolant | None":
        kind = type(original)
        if kind.__name__ not in ARRAYS or not kind.__module__.startswith("scipy"):
            return None
        if getattr(original, "_kind", "linear") != "linear":
            return None
        arrays = {name: objects(getattr(original, name)) for name in ARRAYS[kind.__name__]}
        return cls(**arrays, fill_value=getattr(original, "fill_value", None))

    def __call__(self, at: Any, nu: int = 0) -> Any:
        if hasattr(self, "c"):
            found = elementwise(functools.partial(self._polynomial, int(nu)), at)
            return objects(objects(found).tolist())[()]
        x, y, beyond = self.x, self.y, self.fill_value
        if not isinstance(beyond, str):
            ends = beyond if isinstance(beyond, tuple) else (beyond, beyond)
            return interp(at, x, y, *(None if np.isnan(end) else float(end) for end in ends))
        below = elementwise(least, at - x[0], 0) * ((y[1] - y[0]) / (x[1] - x[0]))
        above = elementwise(greatest, at - x[-1], 0) * ((y[-1] - y[-2]) / (x[-1] - x[-2]))
        return interp(at, x, y) + below + above

    def _polynomial(self, derivative: int, at: Any) -> Any:
        row, count, total = _cell(self.x, at), len(self.c), 0.0
        offset = at - pick(self.x, row)
        for i in range(count - derivative):
            total = total * offset + math.perm(count - 1 - i, derivative) * pick(self.c[i], row)
        return total


@version_of("scipy", "interp1d")
def _interp1d(x: Any, y: Any, kind: str = "linear", **options: Any) -> Interpolant:
    if kind != "linear":
        raise ValueError("only its linear kind is traced")
    return Interpolant(x=x, y=y, fill_value=options.get("fill_value", math.nan))
