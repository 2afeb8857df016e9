"""What users should not have to write: the last control, the actuators' levels, the corrections,
and the span of a stage.

A hidden state follows the task's own, and so does a hidden parameter. A delay needs neither: see
`start.py`.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.tail import stretch
from gym_newton_refine.symbolic.functions import trace


def augmented(task: Equations, corrected: bool = False, stretched: bool = False) -> Equations:
    """The task as the step sees it. `state` and `shown_parameters` still give the task's own.

    Rate bounds and weights become rows and residuals, of a state that remembers the last control.

    Args:
        corrected: Put a lag, a gain and a bias between the command and the plant, and add a
            disturbance, as in `CORRECTIONS` of start.py. The limits stay on the command. The cost
            sees the control that the plant feels, apart from the share that only holds the
            disturbance off, so that a steady load leaves no steady error.
        stretched: The last parameter is how many steps a stage spans: see tail.py.
    """
    if not (task.has_rates or corrected or stretched):
        return task
    x, u, r, p = task.symbols()
    states, moved, parameters, values = [x], [], [p], [task.parameters]
    span = ca.SX.sym("span") if stretched else ca.SX(1)
    felt, charged, disturbance, squares, rows = u, u, 0, [], []
    if task.has_rates:
        last = ca.SX.sym("last", task.nu)
        states, moved, change = [x, last], [u], (u - last) / span
        squares = [np.sqrt(w) * change[i] for i, w in enumerate(task.rate_weights) if w]
        rows = [task.rate_limits(change, r, p)]
    if corrected:
        decay, share = ca.SX.sym("decay"), ca.SX.sym("share")
        level, gain, bias, hold = (ca.SX.sym(name, task.nu) for name in ("level", "g", "b", "hold"))
        disturbance = ca.SX.sym("disturbance", task.nx)
        felt, charged = gain * (u + share / span * (level - u)) + bias, gain * u + bias - hold
        states, moved = [*states, level], [*moved, u + decay / span * (level - u)]
        parameters += [decay, share, gain, bias, hold, disturbance]
        values.append(np.r_[0, 0, np.ones(task.nu), np.zeros(2 * task.nu + task.nx)])
    following = task.dynamics(x, felt, r, p) + disturbance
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
