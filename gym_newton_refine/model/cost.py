"""A task's stage cost and terminal cost, with their derivatives."""

import functools

import casadi as ca
import numpy as np

from gym_newton_refine.model.curvature import quadratic_model
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.symbolic.graph import nodes_of

_POLYNOMIAL = [
    getattr(ca, f"OP_{name}") for name in "PARAMETER ADD SUB MUL DIV NEG SQ TWICE".split()
]


class Cost:
    """Expressions in w = (x, u), the reference, the parameters and a smoothing.

    Args:
        exact: Take the true Hessian. Otherwise it is convex, and kinks are rounded off.

    Attributes:
        stage, terminal: Each is a value, its gradient h and its Hessian H.
        general: Whether it is more than a sum of squares with a quadratic at its end.
    """

    def __init__(self, task: Equations, exact: bool) -> None:
        self.task, self.exact = task, exact
        x, u, r, p = self.symbols = task.symbols()
        self.w = w = ca.vertcat(x, u)
        self.smoothing = ca.SX.sym("smoothing")
        scalar, rounding = task.cost(x, u, r, p), None if exact else self.smoothing
        last = task.terminal_cost(x, r, p)
        self.stage = _expand(task.residual(x, u, r, p), scalar, w, rounding)
        self.terminal = _expand(task.terminal_residual(x, r, p), last, w, rounding)
        self.general = not (_is_quadratic(last, w) and _is_sum_of_squares(task, scalar, (w, r, p)))

    @functools.cached_property
    def curvatures(self) -> ca.Function:
        """(w, r, p, smoothing) -> h and H of the stage cost, and the terminal H."""
        inputs = [self.w, *self.symbols[2:], self.smoothing]
        return ca.Function("curvatures", inputs, [*self.stage[1:], self.terminal[2]], {"cse": True})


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
