"""SciPy's integrators, as equal steps of RK4. The trace's effort says how many."""

import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing.branches import current
from gym_newton_refine.tracing.graph import Node, value_of
from gym_newton_refine.tracing.library.registry import objects, version_of

# The solver's own tolerance is what its steps can be reproduced to, within this range.
FINEST, COARSEST = 1e-5, 1e-3
_STEPPERS = "RK45 RK23 DOP853 LSODA Radau BDF"
Slope = Callable[[Any, Array], Any]


def _integrate(slope: Slope, y: Any, times: Any, tolerance: Any) -> Array:
    """A row for each time. Between the ends of a step, that comes from a cubic through them."""
    branches, rows = current(), [objects(y).ravel()]
    tolerance = tolerance.value if isinstance(tolerance, Node) else np.max(tolerance or 0)
    branches.precision = max(branches.precision, min(max(tolerance, FINEST), COARSEST))
    branches.uses_effort = True

    def f(t: Any, y: Array) -> Array:
        return np.hstack([objects(each).ravel() for each in _parts(slope(t, y.copy()))])

    count, start, span = branches.effort, times[0], times[-1] - times[0]
    h, slopes = span / count, [f(start, rows[0])]
    for k in range(count):
        t, y, k1 = start + k * h, rows[-1], slopes[-1]
        k2 = f(t + h / 2, y + objects(h / 2) * k1)
        k3 = f(t + h / 2, y + objects(h / 2) * k2)
        k4 = f(t + h, y + objects(h) * k3)
        rows.append(y + objects(h / 6) * (k1 + 2 * (k2 + k3) + k4))
        slopes.append(f(t + h, rows[-1]) if k + 1 < count or len(times) > 2 else k4)

    def between(time: Any) -> Any:
        place = count * value_of(time - start) / value_of(span)
        k = min(int(place), count - 1)
        s, change = place - k, rows[k + 1] - rows[k]
        bend = (1 - s) * (objects(h) * slopes[k] - change) - s * (
            objects(h) * slopes[k + 1] - change
        )
        return rows[k] + s * change + s * (1 - s) * bend

    return objects([rows[0], *map(between, times[1:-1]), rows[-1]])


def _parts(derivative: Any) -> Any:
    return derivative if isinstance(derivative, list | tuple) else [derivative]


@version_of("scipy", "odeint", always=True)
def _odeint(func: Any, y0: Any, t: Any, args: Any = (), tfirst: bool = False, **more: Any) -> Any:
    def slope(time: Any, y: Array) -> Any:
        return func(time, y, *args) if tfirst else func(y, time, *args)

    rows = _integrate(slope, y0, t, more.get("rtol"))
    return (rows, {"message": "Integration successful."}) if more.get("full_output") else rows


@version_of("scipy", "solve_ivp", always=True)
def _solve_ivp(
    fun: Any, t_span: Any, y0: Any, method: Any = None, t_eval: Any = None, **more: Any
) -> Any:
    """Events are left out, so a step in which one ends the integration is not reproduced."""
    start, end = t_span
    times = [start, end] if t_eval is None else list(t_eval)
    is_later = t_eval is not None and value_of(times[0] - start) != 0
    args, tolerance = more.get("args") or (), more.get("rtol", COARSEST)
    rows = _integrate(lambda t, y: fun(t, y, *args), y0, [start] * is_later + times, tolerance)
    found = {"t": objects(times), "y": rows[is_later:].T}
    return _Solution(**found, success=True, status=0, message="")


class _Solution(types.SimpleNamespace):
    merges = True

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class _Stateful(types.SimpleNamespace):
    def _with(self, **changes: Any) -> Any:
        current().touch(vars(self))
        vars(self).update(changes)
        return self


@version_of("scipy", "ode", always=True)
class Ode(_Stateful):
    """The older interface, which an environment may also keep from step to step."""

    def __init__(self, f: Any, jac: Any = None) -> None:
        super().__init__(f=f, f_params=(), t=0.0, tolerance=None)

    def set_integrator(self, name: str, **options: Any) -> Any:
        return self._with(tolerance=options.get("rtol"))

    def set_initial_value(self, y: Any, t: Any = 0.0) -> Any:
        return self._with(y=objects(y).ravel(), t=t)

    def set_f_params(self, *arguments: Any) -> Any:
        return self._with(f_params=arguments)

    def successful(self) -> bool:
        return True

    def integrate(self, t: Any) -> Any:
        def slope(time: Any, y: Array) -> Any:
            return current().call(self.f, [time, y, *self.f_params])

        return self._with(y=_integrate(slope, self.y, [self.t, t], self.tolerance)[-1], t=t).y


@version_of("scipy", _STEPPERS, always=True)
class _Stepper(_Stateful):
    """One that is run to its end within a step. It gets there at once."""

    def __init__(self, fun: Any, t0: Any, y0: Any, t_bound: Any, **options: Any) -> None:
        tolerance = options.get("rtol", COARSEST)
        super().__init__(fun=fun, t=t0, y=y0, t_bound=t_bound, rtol=tolerance, status="running")

    def step(self) -> None:
        y = _integrate(
            lambda *given: current().call(self.fun, list(given)),
            self.y,
            [self.t, self.t_bound],
            self.rtol,
        )[-1]
        self._with(y=y, t=self.t_bound, status="finished")


def held_solver(original: Any) -> tuple[Any, tuple[str, ...]] | None:
    """Ours for one that an environment keeps, and the attributes that make up its state."""
    kind = type(original)
    if not kind.__module__.startswith("scipy.integrate"):
        return None
    if kind.__name__ == "ode":
        return Ode(original.f), ("t", "y", "f_params")
    if kind.__name__ not in _STEPPERS.split():
        return None
    fun = inspect.getclosurevars(original._fun).nonlocals["fun"]  # noqa: SLF001
    rtol = getattr(original, "rtol", COARSEST)
    return _Stepper(fun, None, None, None, rtol=rtol), ("t", "y", "t_bound", "status")
