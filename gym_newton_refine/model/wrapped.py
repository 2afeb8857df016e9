"""Compose a task's equations with what a wrapper and an action space do to them."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds
from gym_newton_refine.stack.transforms import Affine, Transform, extended
from gym_newton_refine.symbolic.functions import trace

if TYPE_CHECKING:
    from gym_newton_refine.model.equations import Equations

ROUNDINGS = 4  # that an action may go through on its way to being a control


def rounded_inward(task: "Equations", space: Any) -> "Equations":
    """Keep so far inside the control bounds that no rounding of the action crosses one.

    That covers the cast to the space's dtype, and the environment's own arithmetic in it. A bound
    that the space itself enforces, or that fixes a control, needs no margin.
    """
    (low, high), u, a = task.control_bounds, task.action.sx_in(0), task.control.sx_in(0)
    size = ca.fabs(ca.jacobian(task.control(a), a)) @ ca.fabs(a) + ca.fabs(task.control(0 * a))
    sizes = ca.Function("size", [a], [size])(task.action(u))
    margin = ca.fmax(ROUNDINGS * float(np.finfo(space.dtype).eps) * sizes, 0)  # which drops a NaN
    reach = _reach(task, space) if task.clip_actions else None
    inner = ca.SX(u)
    for i in np.flatnonzero(low < high).tolist():
        if low[i] > (-np.inf if reach is None else reach[0][i]):
            inner[i] = ca.fmax(inner[i], low[i] + margin[i])
        if high[i] < (np.inf if reach is None else reach[1][i]):
            inner[i] = ca.fmin(inner[i], high[i] - margin[i])
    return replace(task, action=trace("action", {"u": u}, task.action(inner)))


def _reach(task: "Equations", space: Any) -> tuple[Array, Array] | None:
    """The box of controls that the actions in `space` give, unless a mixer makes it no box."""
    if not task.control.jac_sparsity(0, 0).is_diag():
        return None
    ends = np.hstack([task.control(side).full() for side in flat_bounds(space)])
    lower, upper = np.sort(np.where(np.isnan(ends), [-np.inf, np.inf], ends), axis=1).T
    return lower, upper


def bounded(task: "Equations", space: Any) -> "Equations":
    """Narrow the controls to those whose action lies in `space`."""
    low, high = flat_bounds(space)
    x, u, r, p = task.symbols()
    if (reach := _reach(task, space)) is not None:
        lower = np.maximum(task.control_bounds[0], reach[0])
        upper = np.minimum(task.control_bounds[1], reach[1])
        if not (lower <= upper).all():
            raise ValueError(
                f"The problem's control_bounds {task.control_bounds} do not overlap the "
                f"action space {space}. Check the units, and the task's control=."
            )
        task = replace(task, control_bounds=(lower, upper))
    else:  # a mixer: the box of actions is no box of controls
        finite = np.flatnonzero(np.isfinite(np.r_[low, high])).tolist()
        rows = ca.vertcat(low - task.action(u), task.action(u) - high)[finite]
        stage = {"x": x, "u": u, "r": r, "p": p}
        constraints = trace("constraints", stage, [task.constraints(x, u, r, p), rows])
        task = replace(task, constraints=constraints)
    largest = float(np.finfo(space.dtype).max)
    clipped = ca.fmin(ca.fmax(task.action(u), low.clip(-largest)), high.clip(None, largest))
    return replace(task, action=trace("action", {"u": u}, clipped))


def composed(task: "Equations", observation: Affine | Transform, action: Affine) -> "Equations":
    """Compose a task's maps with those of one wrapper. From the first memory on, that is data."""
    x, u, r, p = task.symbols()
    if task.transforms or not isinstance(observation, Affine):
        task = replace(task, transforms=extended(task.transforms, observation, action))
    elif not observation.identity:
        y = ca.SX.sym("y", len(observation.offset))
        inner, outer = _undo(observation, y), _do(observation, task.observation(x, r, p))
        task = replace(
            task,
            observation=trace("observation", {"x": x, "r": r, "p": p}, outer),
            state=trace("state", {"y": y, "x": x, "r": r, "p": p}, task.state(inner, x, r, p)),
            readings=trace("readings", {"y": y}, task.readings(inner)),
            shown_parameters=trace("parameters", {"y": y, "p": p}, task.shown_parameters(inner, p)),
        )
    if not action.identity:
        a = ca.SX.sym("a", task.nu)
        task = replace(
            task,
            control=trace("control", {"a": a}, task.control(_do(action, a))),
            action=trace("action", {"u": u}, _undo(action, task.action(u))),
        )
    return task


def _do(affine: Affine, value: ca.SX) -> ca.SX:
    return ca.sparsify(ca.DM(affine.matrix)) @ value + affine.offset


def _undo(affine: Affine, value: ca.SX) -> ca.SX:
    return ca.sparsify(ca.DM(affine.inverse)) @ (value - affine.offset)
