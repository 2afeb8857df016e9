"""What users should not have to write: the last control, the actuators' levels, the corrections,
and the span of a stage.

A hidden state follows the task's own, and so does a hidden parameter. A delay needs neither: see
`start.py`.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.dynamics import short_way, wrapped_periods
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.tail import stretch
from gym_newton_refine.symbolic.functions import trace

MOST_COUPLED = 6  # controls, for which each has a gain from every command


def gain_pattern(nu: int) -> Array:
    """Which entries of the matrix of gains may differ from the identity's."""
    return np.eye(nu, dtype=bool) | (nu <= MOST_COUPLED)


def augmented(task: Equations, corrected: bool = False, stretched: bool = False) -> Equations:
    """The task as the step sees it. `state` and `shown_parameters` still give the task's own.

    Rate bounds and weights become rows and residuals, of a state that remembers the last control.

    Args:
        corrected: Put a lag, gains and a bias between the command and the plant, scale each state's
            change by its pace, and add a disturbance, as in `CORRECTIONS` of start.py. The limits
            stay on the command. The cost sees the control that the plant feels, apart from the
            share that only holds the disturbance off, so that a steady load leaves no steady error.
        stretched: The last parameter is how many steps a stage spans: see tail.py.
    """
    if not (task.has_rates or corrected or stretched):
        return task
    x, u, r, p = task.symbols()
    states, moved, parameters, values = [x], [], [p], [task.parameters]
    span = ca.SX.sym("span") if stretched else ca.SX(1)
    felt, charged, squares, rows = u, u, [], []
    if task.has_rates:
        last = ca.SX.sym("last", task.nu)
        states, moved, change = [x, last], [u], (u - last) / span
        squares = [np.sqrt(w) * change[i] for i, w in enumerate(task.rate_weights) if w]
        rows = [task.rate_limits(change, r, p)]
    if corrected:
        decay, share = ca.SX.sym("decay"), ca.SX.sym("share")
        level, bias, hold = (ca.SX.sym(name, task.nu) for name in ("level", "bias", "hold"))
        pattern = ca.DM(gain_pattern(task.nu).astype(float))
        gain = ca.SX.sym("gain", ca.sparsify(pattern).sparsity())  # its transpose, to go by rows
        disturbance, pace = (ca.SX.sym(name, task.nx) for name in ("disturbance", "pace"))
        felt = gain.T @ (u + share / span * (level - u)) + bias
        charged = gain.T @ u + bias - hold
        states, moved = [*states, level], [*moved, u + decay / span * (level - u)]
        parameters += [decay, share, *gain.nonzeros(), bias, hold, disturbance, pace]
        unit = np.eye(task.nu)[gain_pattern(task.nu)]
        values.append(np.r_[0, 0, unit, np.zeros(2 * task.nu + task.nx), np.ones(task.nx)])
    following = task.dynamics(x, felt, r, p)
    if corrected:
        following += (pace - 1) * short_way(following - x, wrapped_periods(task)) + disturbance
    if stretched:
        following = stretch(task, (x, felt, r, p), following, span)
        parameters, values = [*parameters, span], [*values, np.ones(1)]

    on_state = {"x": ca.vertcat(*states), "r": r, "p": ca.vertcat(*parameters)}
    stage = {"x": on_state["x"], "u": u, "r": r, "p": on_state["p"]}
    expressions = {
        "dynamics": [following, *moved],
        "residual": ca.sqrt(span) * ca.vertcat(task.residual(x, charged, r, p), *squares),
        "cost": span * task.cost(x, charged, r, p),
        "constraints": [task.constraints(x, u, r, p), *rows],
        "equalities": task.equalities(x, u, r, p),
    }
    functions = {name: trace(name, stage, value) for name, value in expressions.items()}
    for name in "terminal_residual terminal_cost terminal_constraints endings observation".split():
        functions[name] = trace(name, on_state, getattr(task, name)(x, r, p))
    (low, high), unbounded = task.state_bounds, np.full(on_state["x"].numel() - task.nx, np.inf)
    bounds = np.r_[low, -unbounded], np.r_[high, unbounded]
    return replace(task, state_bounds=bounds, parameters=np.concatenate(values), **functions)
