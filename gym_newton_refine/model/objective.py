"""What the step minimizes, and the limits that it keeps, with their derivatives."""

import casadi as ca

from gym_newton_refine.model.cost import Cost
from gym_newton_refine.model.curvature import where_convex
from gym_newton_refine.model.rows import Rows


class Objective:
    """The functions take ``(w, reference, parameters, ...)``, with w = (x, u).

    Attributes:
        rows: The limits.
        values: The stage cost, and the rows g.
        terminal_value: The terminal cost.
        derivatives: With the cost's weight and smoothing, the costate and the multipliers: the
            gradient h, the lower triangle of the Hessian H, the rows g, their Jacobian G, and
            `Rows.other_sizes`.
        terminal_derivatives: h and H of the last stage, with the same inputs and pattern.
        curved: Whether the Hessian depends on the multipliers.
    """

    def __init__(self, cost: Cost, horizon: int) -> None:
        self.cost, task, (x, u, r, p) = cost, cost.task, cost.symbols
        self.rows = Rows(task, horizon, cost.symbols)
        w, g, on_control = cost.w, self.rows.values, self.rows.on_control

        def function(name: str, outputs: list[ca.SX], *inputs: ca.SX) -> ca.Function:
            return ca.Function(name, [w, r, p, *inputs], outputs, {"cse": True})

        (value, h, H), (value_N, h_N, H_N) = cost.stage, cost.terminal
        self.values = function("values", [value, g])
        self.terminal_value = function("terminal_value", [value_N])

        costate, multiplier = ca.SX.sym("costate", task.nx), ca.SX.sym("multiplier", g.numel())
        weight = ca.SX.sym("weight")
        H, H_N = weight * H, weight * H_N
        if cost.exact:
            step = task.dynamics(x, u, r, p)
            H += ca.hessian(ca.dot(costate, step) + ca.dot(multiplier, g), w)[0]
            H_N += ca.hessian(ca.dot(multiplier * ca.DM(~on_control * 1.0), g), w)[0]
        else:
            # Gauss-Newton leaves this out, and then slides off a round limit at every step.
            for i, row in enumerate(g.nonzeros()):
                curvature = multiplier[i] * where_convex(ca.hessian(row, w)[0])
                H += curvature
                if not on_control[i]:
                    H_N += curvature
        self.curved = bool(ca.depends_on(H, multiplier))
        G = ca.jacobian(g, w)
        # One pattern serves every stage, and has room for the GᵀdG that the Newton step adds.
        pattern = ca.tril(H.sparsity() + H_N.sparsity() + (G.T @ G).sparsity())
        if self.rows.endings:  # a stage after the ending has no cost, and needs a curvature
            pattern += ca.Sparsity.diag(w.numel())
        extra = (ca.vertcat(weight, cost.smoothing), costate, multiplier)
        stage = [ca.densify(weight * h), ca.project(H, pattern), g, G, *self.rows.other_sizes]
        last = [ca.densify(weight * h_N), ca.project(H_N, pattern)]
        self.derivatives = function("derivatives", stage, *extra)
        self.terminal_derivatives = function("terminal_derivatives", last, *extra)
