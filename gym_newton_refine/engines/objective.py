"""What the step minimizes, and the limits that it keeps, with their derivatives."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.description import Description
from gym_newton_refine.engines.constants import ABSENT, CONTROL_PRIORITY

LEAST_SIZE = 0.02  # of a row, as a share of its limit


class Objective:
    """The functions take ``(w, reference, parameters, ...)``, with w = (x, u).

    The finite bounds, and then the constraints, are stacked as rows g ≤ 0. An equality is two
    rows. A control with equal bounds has none, as the step never moves it.

    Attributes:
        values: The stage cost, and the rows g.
        terminal_value: The terminal cost.
        derivatives: With the cost's weight, the costate and the multipliers: the gradient h, the
            lower triangle of the Hessian H, the rows g, their Jacobian G, and the least and the
            greatest size that each row after the bounds may be given.
        bound_sizes: Those two sizes for the bounds.
        terminal_derivatives: h and H of the last stage, with the same inputs and pattern.
        curvatures: h and the whole H of the stage cost alone, and H of the terminal cost.
        bounded: The entry of w behind each bound's row.
        equality: Whether each row is one side of an equality.
        curved: Whether the Hessian depends on the multipliers.
        bounds_control: Whether each row is a bound on a control.
        priority: How much an excess of each row counts, where not all rows can be kept.
        row_first: The first stage of each row. A row without u cannot be influenced at stage 0.
        row_last: The last stage of each row. There is no u at stage N.
        active: Which rows apply at which stage.
    """

    def __init__(self, task: Description, horizon: int, exact: bool) -> None:
        x, u, r, p = task.symbols()
        w = ca.vertcat(x, u)
        low, high = np.hstack([task.state_bounds, task.control_bounds])
        pinned = low == high
        free = ~pinned | (np.arange(len(low)) < task.nx)
        lower, upper = (
            np.flatnonzero(free & (low > -ABSENT)),
            np.flatnonzero(free & (high < ABSENT)),
        )
        bounds = [low[i] - w[int(i)] for i in lower] + [w[int(i)] - high[i] for i in upper]
        limits, equalities = task.constraints(x, u, r, p), task.equalities(x, u, r, p)
        g = ca.vertcat(ca.SX(0, 1), *bounds, limits, equalities, -equalities)
        self.row_count: int = g.numel()
        self.bounded = np.concatenate([lower, upper])
        self.bounds_control = np.pad(self.bounded >= task.nx, (0, g.numel() - len(bounds)))
        self.equality = np.r_[
            pinned[self.bounded], [False] * limits.numel(), [True] * 2 * equalities.numel()
        ].astype(bool)

        on_control = np.array(ca.which_depends(g, u, 1, True), dtype=bool)
        self.priority = np.where(on_control & ~self.equality, CONTROL_PRIORITY, 1.0)
        self.row_first = np.where(on_control, 0, 1)
        self.row_last = np.where(on_control, horizon - 1, horizon)
        stages = np.arange(horizon + 1)[:, None]
        self.active = (self.row_first <= stages) & (stages <= self.row_last)

        def function(name: str, outputs: list[ca.SX], *inputs: ca.SX) -> ca.Function:
            return ca.Function(name, [w, r, p, *inputs], outputs, {"cse": True})

        cost, h, H = _expand(task.residual(x, u, r, p), task.cost(x, u, r, p), w, exact)
        cost_N, h_N, H_N = _expand(
            task.terminal_residual(x, r, p), task.terminal_cost(x, r, p), w, exact
        )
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
                H, H_N = H + curvature, H_N if on_control[i] else H_N + curvature
        self.curved = bool(ca.depends_on(H, multiplier))
        G = ca.jacobian(g, w)
        # One pattern serves every stage, and has room for the GᵀdG that the Newton step adds.
        pattern = ca.tril(H.sparsity() + H_N.sparsity() + (G.T @ G).sparsity())
        sizes = _size_range(g.nonzeros()[len(bounds) :], w, self.equality[len(bounds) :])
        limit = abs(np.r_[low[lower], high[upper]])
        share = np.where(self.equality[: len(bounds)], 1, LEAST_SIZE)
        self.bound_sizes = share * limit, np.where(limit > 0, limit, np.inf)
        extra = (weight, costate, multiplier)
        stage = [
            ca.densify(weight * h),
            ca.project(H, pattern),
            g,
            G,
            *sizes,
        ]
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


def _size_range(rows: list[ca.SX], w: ca.SX, equality: Array) -> tuple[ca.SX, ca.SX]:
    """The least and the greatest size of each row.

    The greatest is the limit: the constant in the row, once that is linearized. A limit of zero
    says nothing, so the least size then comes from the row's other terms.
    """
    least, greatest = ca.SX.zeros(len(rows)), ca.SX.zeros(len(rows))
    for i, row in enumerate(rows):
        slope = ca.gradient(row, w)
        terms = ca.norm_1(slope * w)
        if ca.depends_on(slope, w):
            limit = ca.fmax(ca.fabs(row - ca.dot(slope, w)), terms)
        else:
            limit = ca.fabs(ca.substitute(row, w, ca.SX.zeros(w.shape)))
        least[i] = (1 if equality[i] else LEAST_SIZE) * ca.if_else(limit > 0, limit, terms)
        greatest[i] = ca.if_else(limit > 0, limit, np.inf)
    return least, greatest


def _expand(residual: ca.SX, cost: ca.SX, w: ca.SX, exact: bool) -> tuple[ca.SX, ca.SX, ca.SX]:
    """½‖residual‖² + cost, with its gradient and its exact or Gauss-Newton Hessian."""
    total = ca.sumsqr(residual) / 2 + cost
    J = ca.jacobian(residual, w)
    hessian = ca.hessian(total, w)[0] if exact else J.T @ J + ca.hessian(cost, w)[0]
    return total, ca.gradient(total, w), hessian
