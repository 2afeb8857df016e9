"""States that users should not have to write: the last control, and the actuators' levels.

Each follows the plant's own states. A delay needs none: see `start.py`.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from gym_newton_refine.model.equations import Equations
from gym_newton_refine.symbolic.functions import trace


def with_last_control(task: Equations) -> Equations:
    """Remember the last control, and turn the rate bounds and weights into rows and residuals."""
    if not task.has_rates:
        return task
    x, u, r, p = task.symbols()
    last = ca.SX.sym("last", task.nu)
    weighted = [np.sqrt(w) * (u[i] - last[i]) for i, w in enumerate(task.rate_weights) if w]
    return _extended(
        task,
        (x, u, r, p),
        states=last,
        parameters=ca.SX(0, 1),
        dynamics=[task.dynamics(x, u, r, p), u],
        residual=[task.residual(x, u, r, p), *weighted],
        cost=task.cost(x, u, r, p),
        constraints=[task.constraints(x, u, r, p), task.rate_limits(u - last, r, p)],
    )


def with_corrections(written: Equations) -> Equations:
    """Put a lag, a gain and a bias between the command and the plant, and add a disturbance.

    Their values follow the task's parameters, in the order of `CORRECTIONS` in start.py. The limits
    stay on the command. The cost sees the control that the plant feels, apart from the share that
    only holds the disturbance off, so that a steady load leaves no steady error.
    """
    task = with_last_control(written)
    x, u, r, p = task.symbols()
    decay, share = ca.SX.sym("decay"), ca.SX.sym("share")
    level, gain, bias, hold = (ca.SX.sym(name, task.nu) for name in ("level", "g", "b", "hold"))
    disturbance = ca.SX.sym("disturbance", written.nx)

    felt = gain * (u + share * (level - u)) + bias
    moved = written.dynamics(x[: written.nx], felt, r, p) + disturbance
    charged = (x[: written.nx], gain * u + bias - hold, r, p)
    rate_terms = task.residual(x, u, r, p).nonzeros()[written.residual.numel_out(0) :]
    extended = _extended(
        task,
        (x, u, r, p),
        states=level,
        parameters=ca.vertcat(decay, share, gain, bias, hold, disturbance),
        dynamics=[moved, *([u] if written.has_rates else []), u + decay * (level - u)],
        residual=[written.residual(*charged), *rate_terms],
        cost=written.cost(*charged),
        constraints=task.constraints(x, u, r, p),
    )
    nothing = np.r_[0, 0, np.ones(task.nu), np.zeros(2 * task.nu + written.nx)]
    return replace(extended, parameters=np.r_[task.parameters, nothing])


def _extended(
    task: Equations,
    symbols: tuple[ca.SX, ca.SX, ca.SX, ca.SX],
    states: ca.SX,
    parameters: ca.SX,
    **stage_functions: ca.SX | list[ca.SX],
) -> Equations:
    """The task with more states and parameters, which only the given functions use.

    `state` and `shown_parameters` still give the plant's own.
    """
    x, u, r, p = symbols
    last = {"x": ca.vertcat(x, states), "r": r, "p": ca.vertcat(p, parameters)}
    stage = {"x": last["x"], "u": u, "r": r, "p": last["p"]}
    stage_functions["equalities"] = task.equalities(x, u, r, p)
    functions = {name: trace(name, stage, value) for name, value in stage_functions.items()}
    for name in ("terminal_residual", "terminal_cost", "observation"):
        functions[name] = trace(name, last, getattr(task, name)(x, r, p))
    (low, high), unbounded = task.state_bounds, np.full(states.numel(), np.inf)
    return replace(task, state_bounds=(np.r_[low, -unbounded], np.r_[high, unbounded]), **functions)
