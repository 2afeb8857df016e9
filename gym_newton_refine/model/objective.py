"""What the step minimizes, and the limits that it keeps, with their derivatives."""

import casadi as ca
import numpy as np

from gym_newton_refine.model.curvature import quadratic_model, where_convex
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.rows import Rows
from gym_newton_refine.symbolic.graph import nodes_of

_POLYNOMIAL = [
    getattr(ca, f"OP_{name}") for name in "PARAMETER ADD SUB MUL DIV NEG SQ TWICE".split()
]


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
        curvatures: With a smoothing: h and the whole H of the stage cost, and the terminal H.
        curved: Whether the Hessian depends on the multipliers.
        general: Whether the cost is more than a sum of squares with a quadratic at its end.
    """

    def __init__(self, task: Equations, horizon: int, exact: bool) -> None:
        x, u, r, p = symbols = task.symbols()
        self.rows = Rows(task, horizon, symbols)
        w, g, on_control = ca.vertcat(x, u), self.rows.values, self.rows.on_control

        def function(name: str, outputs: list[ca.SX], *inputs: ca.SX) -> ca.Function:
            return ca.Function(name, [w, r, p, *inputs], outputs, {"cse": True})

        weight, smoothing = ca.SX.sym("weight"), ca.SX.sym("smoothing")
        scalar, rounding = task.cost(x, u, r, p), None if exact else smoothing
        cost, h, H = _expand(task.residual(x, u, r, p), scalar, w, rounding)
        terminal = task.terminal_residual(x, r, p), task.terminal_cost(x, r, p)
        cost_N, h_N, H_N = _expand(*terminal, w, rounding)
        self.general = not (
            _is_quadratic(terminal[1], w) and _is_sum_of_squares(task, scalar, (w, r, p))
        )
        self.values = function("values", [cost, g])
        self.terminal_value = function("terminal_value", [cost_N])
        self.curvatures = function("curvatures", [h, H, H_N], smoothing)

        costate, multiplier = ca.SX.sym("costate", task.nx), ca.SX.sym("multiplier", g.numel())
        H, H_N = weight * H, weight * H_N
        if exact:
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
        extra = (ca.vertcat(weight, smoothing), costate, multiplier)
        stage = [ca.densify(weight * h), ca.project(H, pattern), g, G, *self.rows.other_sizes]
        last = [ca.densify(weight * h_N), ca.project(H_N, pattern)]
        self.derivatives = function("derivatives", stage, *extra)
        self.terminal_derivatives = function("terminal_derivatives", last, *extra)


def _is_quadratic(cost: ca.SX, w: ca.SX) -> bool:
    nodes = nodes_of(cost, w)
    return ca.is_quadratic(cost, w) and all(n.value.op() in _POLYNOMIAL for n in nodes if n.varies)


def _is_sum_of_squares(task: Equations, cost: ca.SX, symbols: tuple[ca.SX, ...]) -> bool:
    """Whether a `cost` is a convex quadratic in which no term is written as a price."""
    w, priced = symbols[0], list[bool]()
    if not _is_quadratic(cost, w):
        return False
    nodes = nodes_of(cost, w)
    for value, operands, varies in nodes:
        is_product = value.op() in (ca.OP_SQ, ca.OP_MUL) and all(nodes[i].varies for i in operands)
        priced.append(not is_product and any(priced[i] for i in operands) if operands else varies)
    hessian = ca.Function("hessian", [*symbols], [ca.hessian(cost, w)[0]])
    H = hessian(0, task.reference[0], task.parameters).full()
    return not priced[-1] and bool(np.linalg.eigvalsh(H).min() >= -1e-12 * abs(H).max())


def _expand(
    residual: ca.SX, cost: ca.SX, w: ca.SX, smoothing: ca.SX | None
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """½‖residual‖² + cost, with its gradient and Hessian. With no smoothing, those are exact."""
    squares = ca.sumsqr(residual) / 2
    if smoothing is None:
        return squares + cost, *reversed(ca.hessian(squares + cost, w))
    J, (gradient, hessian) = ca.jacobian(residual, w), quadratic_model(cost, w, smoothing)
    return squares + cost, ca.gradient(squares, w) + gradient, J.T @ J + hessian
