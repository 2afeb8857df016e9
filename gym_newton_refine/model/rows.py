"""A task's limits, stacked as rows g ≤ 0."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.symbolic.graph import has_kink

ABSENT = 1e20  # a limit this far away is none, as IPOPT has it from 1e19
# These were chosen by trial, on the quadrotor and the development plants.
LEAST_SIZE = 0.02  # a row's least size, as a share of its limit
CONTROL_PRIORITY = 1e3  # the weight of a row that the control enters, against one on the state
_SUMS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,)}  # the signs of the operands


class Rows:
    """The finite bounds, the constraints, the terminal constraints, and last the endings.

    An equality is two rows. A control with equal bounds has none, as the step never moves it.

    Attributes:
        values: The expression g, of the symbols that were given.
        endings: How many rows are endings.
        is_ending: Whether each row is one.
        at_each_step: Whether each is a limit that the plant itself is to keep.
        concave: Whether each row may leave several ways round it, as an obstacle does.
        bounded: The entry of w = (x, u) behind each bound's row.
        bounds_control: Whether each row is a bound on a control.
        equality: Whether each row is one side of an equality.
        on_control: Whether the control enters each row.
        priority: How much an excess of each row counts, where not all rows can be kept.
        first: The first stage of each row. A row without u cannot be influenced at stage 0.
        last: The last stage of each row. There is no u at stage N.
        active: Which rows apply at which stage.
        bound_sizes: The least and the greatest size that each bound's row may be given.
        other_sizes: The same for the other rows, as expressions.
    """

    def __init__(self, task: Equations, horizon: int, symbols: tuple[ca.SX, ...]) -> None:
        x, u, r, p = symbols
        w, (low, high) = ca.vertcat(x, u), np.hstack([task.state_bounds, task.control_bounds])
        has_rows = (low < high) | (np.arange(len(low)) < task.nx)
        lower, upper = (np.flatnonzero(has_rows & (abs(side) < ABSENT)) for side in (low, high))
        bounds = [low[i] - w[int(i)] for i in lower] + [w[int(i)] - high[i] for i in upper]
        equalities = task.equalities(*symbols)
        terminal, endings = task.terminal_constraints(x, r, p), task.endings(x, r, p)
        parts = [task.constraints(*symbols), equalities, -equalities, terminal, endings]
        others = ca.vertcat(ca.SX(0, 1), *parts)
        part = np.repeat(np.arange(len(parts)), [rows.numel() for rows in parts])
        self.endings: int = endings.numel()
        self.values = ca.vertcat(*bounds, others)
        self.count: int = self.values.numel()

        self.is_ending = np.arange(self.count) >= self.count - self.endings
        self.bounded = np.concatenate([lower, upper])
        self.bounds_control = np.pad(self.bounded >= task.nx, (0, others.numel()))
        pinned = (low == high)[self.bounded]
        paired, at_end = np.isin(part, (1, 2)), np.pad(part == 3, (len(bounds), 0))
        self.at_each_step = ~(at_end | self.is_ending)
        self.equality = np.concatenate([pinned, paired])
        self.on_control = np.array(ca.which_depends(self.values, u, 1, True), dtype=bool)
        self.priority = np.where(self.on_control & ~self.equality, CONTROL_PRIORITY, 1.0)

        self.concave = np.array([_may_be_concave(row, w) for row in self.values.nonzeros()], bool)
        self.first = np.where(at_end, horizon, np.where(self.on_control, 0, 1))
        self.last = np.where(self.on_control, horizon - 1, horizon)
        stages = np.arange(horizon + 1)[:, None]
        self.active = (self.first <= stages) & (stages <= self.last)

        limit = abs(np.r_[low[lower], high[upper]])
        least = np.where(pinned, 1, LEAST_SIZE) * limit
        self.bound_sizes = least, np.where(limit > 0, limit, np.inf)
        self.other_sizes = _size_range(others.nonzeros(), w, paired)


def _may_be_concave(row: ca.SX, w: ca.SX) -> bool:
    hessian = ca.hessian(row, w)[0]
    if hessian.is_constant() and not has_kink(row, w):
        return bool(np.linalg.eigvalsh(ca.evalf(hessian).full()).min() < 0)
    return True


def _stated_limit(row: ca.SX, w: ca.SX) -> ca.SX:
    """The sum of a row's terms that do not vary."""
    total, waiting = ca.SX(0), [(row, 1)]
    while waiting:
        term, sign = waiting.pop()
        if not ca.depends_on(term, w):
            total += sign * term
        elif (signs := _SUMS.get(term.op())) is not None:
            waiting += [(term.dep(i), sign * each) for i, each in enumerate(signs)]
    return ca.fabs(total)


def _size_range(rows: list[ca.SX], w: ca.SX, equality: Array) -> tuple[ca.SX, ca.SX]:
    """The least and the greatest size of each row.

    The greatest is the limit: the constant in the row, or failing that in its linearization. A
    curved equality always takes the latter, which is wider, as each step along it has to leave it.
    A limit of zero says nothing, so the least size then comes from the row's other terms.
    """
    least, greatest = ca.SX.zeros(len(rows)), ca.SX.zeros(len(rows))
    for i, row in enumerate(rows):
        slope = ca.gradient(row, w)
        terms = ca.norm_1(slope * w)
        if ca.depends_on(slope, w) or has_kink(row, w):
            limit = 0 if equality[i] else _stated_limit(row, w)
            limit = ca.if_else(limit > 0, limit, ca.fmax(ca.fabs(row - ca.dot(slope, w)), terms))
        else:
            limit = ca.fabs(ca.substitute(row, w, ca.SX.zeros(w.shape)))
        least[i] = (1 if equality[i] else LEAST_SIZE) * ca.if_else(limit > 0, limit, terms)
        greatest[i] = ca.if_else(limit > 0, limit, np.inf)
    return least, greatest
