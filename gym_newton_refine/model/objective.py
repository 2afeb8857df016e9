"""What the step minimizes, and the limits that it keeps, with their derivatives."""

import casadi as ca

from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.rows import Rows


class Objective:
    """The functions take ``(w, reference, parameters, ...)``, with w = (x, u).

    Attributes:
        rows: The limits.
        values: The stage cost, and the rows g.
        terminal_value: The terminal cost.
        derivatives: With the cost's weight, the costate and the multipliers: the gradient h, the
            lower triangle of the Hessian H, the rows g, their Jacobian G, and `Rows.other_sizes`.
        terminal_derivatives: h and H of the last stage, with the same inputs and pattern.
        curvatures: h and the whole H of the stage cost alone, and H of the terminal cost.
        curved: Whether the Hessian depends on the multipliers.
    """

    def __init__(self, task: Equations, horizon: int, exact: bool) -> None:
        x, u, r, p = symbols = task.symbols()
        self.rows = Rows(task, horizon, symbols)
        w, g, on_control = ca.vertcat(x, u), self.rows.values, self.rows.on_control

        def function(name: str, outputs: list[ca.SX], *inputs: ca.SX) -> ca.Function:
            return ca.Function(name, [w, r, p, *inputs], outputs, {"cse": True})

        cost, h, H = _expand(task.residual(x, u, r, p), task.cost(x, u, r, p), w, exact)
        terminal = task.terminal_residual(x, r, p), task.terminal_cost(x, r, p)
        cost_N, h_N, H_N = _expand(*terminal, w, exact)
        self.values = function("values", [cost, g])
        self.terminal_value = function("terminal_value", [cost_N])
        self.curvatures = function("curvatures", [h, H, H_N])

        weight, costate, multiplier = (ca.SX.sym("s", n) for n in (1, task.nx, g.numel()))
        H, H_N = weight * H, weight * H_N
        if exact:
            step = task.dynamics(x, u, r, p)
            H += ca.hessian(ca.dot(costate, step) + ca.dot(multiplier, g), w)[0]
            H_N += ca.hessian(ca.dot(multiplier * ca.DM(~on_control * 1.0), g), w)[0]
        else:
            for i, row in enumerate(g.nonzeros()):
                curvature = multiplier[i] * _where_convex(ca.hessian(row, w)[0])
                H += curvature
                if not on_control[i]:
                    H_N += curvature
        self.curved = bool(ca.depends_on(H, multiplier))
        G = ca.jacobian(g, w)
        # One pattern serves every stage, and has room for the GᵀdG that the Newton step adds.
        pattern = ca.tril(H.sparsity() + H_N.sparsity() + (G.T @ G).sparsity())
        extra = (weight, costate, multiplier)
        stage = [ca.densify(weight * h), ca.project(H, pattern), g, G, *self.rows.other_sizes]
        last = [ca.densify(weight * h_N), ca.project(H_N, pattern)]
        self.derivatives = function("derivatives", stage, *extra)
        self.terminal_derivatives = function("terminal_derivatives", last, *extra)


def _where_convex(hessian: ca.SX) -> ca.SX:
    """A row's Hessian where its diagonal and its 2 by 2 minors are not negative.

    Elsewhere it is the positive part of that diagonal. Gauss-Newton leaves the rows' curvature out,
    and then slides off a round limit at every step.
    """
    convex = ca.SX(1)
    for i, j in zip(*ca.tril(hessian).sparsity().get_triplet(), strict=True):
        minor = hessian[i, i] * hessian[j, j] - (1 - 1e-9) * hessian[i, j] ** 2
        convex = ca.logic_and(convex, (hessian[i, i] if i == j else minor) >= 0)
    diagonal = ca.project(ca.diag(ca.fmax(ca.diag(hessian), 0)), hessian.sparsity())
    chosen = ca.if_else(convex, hessian.nz[:], diagonal.nz[:])
    return ca.sparsify(ca.SX(hessian.sparsity(), chosen))


def _expand(residual: ca.SX, cost: ca.SX, w: ca.SX, exact: bool) -> tuple[ca.SX, ca.SX, ca.SX]:
    """½‖residual‖² + cost, with its gradient and its exact or Gauss-Newton Hessian."""
    total = ca.sumsqr(residual) / 2 + cost
    J = ca.jacobian(residual, w)
    hessian = ca.hessian(total, w)[0] if exact else J.T @ J + ca.hessian(cost, w)[0]
    return total, ca.gradient(total, w), hessian
