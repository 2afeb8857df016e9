"""A tail that reaches as far ahead as the plant needs, at any control rate.

It has a fixed number of stages. Where the steps are short, each of those stages spans several: it
holds its control, and moves the state on by that many times one step's change.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.cost import Cost
from gym_newton_refine.model.dynamics import periods_of, short_way
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.rows import Rows
from gym_newton_refine.model.tuning import finite_or_zero, solve_scaled
from gym_newton_refine.symbolic.graph import has_jump, has_kink

SETTLED_FEEDBACK = 0.1  # the share by which twice the reach may still change the first feedback
FAITHFUL_FEEDBACK = 0.3  # the share by which long stages may falsify that feedback
SHORT_SIGHTED = 0.7  # the share of that feedback that a plan may lack before the user is told
LARGEST_TURN = 0.2  # of a mode in one stage, in radians or e-folds: Euler's error is a tenth of it
MOST_SPANNED = 2**14  # steps in a stage
SLOWED_BY_LIMITS = 16  # how many times as long the stages may get while a limit holds the plant


def stretch(task: Equations, stage: tuple[ca.SX, ...], following: ca.SX, span: ca.SX) -> ca.SX:
    """The state after `span` steps, given that after one. At a span of 1, it is the same.

    This is Euler's method, made implicit in each state's effect on itself. So a state that settles
    within a stage, or is clipped, does not overshoot.
    """
    x, (_, u, r, p) = stage[0], task.symbols()
    if has_kink(step := task.dynamics(x, u, r, p), x):
        kept = ca.Function("kept", [x, u, r, p], [ca.diag(ca.jacobian(step, x))])(*stage)
    else:  # so that the Jacobian needs no second derivatives
        kept = np.diag(_linearized(task)[0])
    change = short_way(following - x, periods_of(task))
    return following + (_multiples(ca.fmin(ca.fmax(kept, 0), 1), span) - 1) * change


def _multiples(kept: Any, span: Any) -> Any:
    return span / (1 + (span - 1) * (1 - kept))


class Spans(NamedTuple):
    """How many steps each stage of the tail spans. All are powers of two."""

    first: int = 1
    most: int = 1  # limits slow a plant down, so the step may have to lengthen the stages
    needed: int = 1  # above the first, if that leaves a plan badly short-sighted


@np.errstate(all="ignore")
def choose_spans(cost: Cost, horizon: int, tail: int) -> Spans:
    """Reach to where looking further no longer changes the first control, in a linear-quadratic
    model of the task; but not beyond what that model can be stretched to."""
    A, B = _linearized(task := cost.task)
    H, kept, identity = _curvature(cost), np.diag(A).clip(0, 1), np.eye(task.nx)
    fine = np.block([[A, B], [np.zeros_like(B.T), np.eye(task.nu)]])

    def first_feedback(F: Array, span: int) -> tuple[Array, Array]:
        """And the weight of each of its entries."""
        P = np.zeros_like(A)
        for dynamics, stage in [(F, span * H)] * tail + [(fine[: task.nx], H)] * horizon:
            M = stage + dynamics.T @ P @ dynamics
            K = solve_scaled(M[task.nx :, task.nx :], M[task.nx :, : task.nx])
            P = M[: task.nx, : task.nx] - M[: task.nx, task.nx :] @ K
        of_states, of_controls = np.split(np.diag(M), [task.nx])
        return K, np.nan_to_num(of_controls[:, None] / of_states, posinf=0)

    def differs(K: Array, truth: Array, weights: Array, share: float) -> bool:
        return bool((weights * (K - truth) ** 2).sum() > share**2 * (weights * truth**2).sum())

    @functools.cache
    def exact(span: int) -> tuple[Array, Array]:
        return first_feedback(np.linalg.matrix_power(fine, span)[: task.nx], span)

    def is_faithful(span: int) -> bool:
        change = _multiples(kept, span)[:, None] * np.hstack([A - identity, B])
        modes = np.linalg.eigvals(change[:, : task.nx])
        if max(modes.real.max(), abs(modes.imag).max()) > LARGEST_TURN:
            return False
        stretched, _ = first_feedback(np.eye(*change.shape) + change, span)
        return not differs(stretched, *exact(span), FAITHFUL_FEEDBACK)

    rows = Rows(task, 1, task.symbols())
    growth = SLOWED_BY_LIMITS if rows.count and not rows.concave.any() else 1
    has_bonus = rows.endings and has_jump(task.cost)  # which a long stage would step over
    needed = most = 1
    try:
        while needed < MOST_SPANNED and differs(
            exact(needed)[0], *exact(2 * needed), SETTLED_FEEDBACK
        ):
            needed *= 2
        while most < growth * needed and not has_bonus and is_faithful(2 * most):
            most *= 2
        first = min(needed, most)
        is_short = differs(exact(first)[0], *exact(needed), SHORT_SIGHTED)
    except np.linalg.LinAlgError:  # the model overflows
        return Spans(min(needed, most), most, min(needed, most))
    return Spans(first, most, needed if is_short else first)


def _probe(task: Equations) -> tuple[Array, Array, Array, Array]:
    """A stage in general position: off the origin, where kinks and singular points tend to be."""
    low, high = np.hstack([task.state_bounds, task.control_bounds])
    w = np.where(np.isfinite(high - low), 0.3 * low + 0.7 * high, np.clip(1.0, low + 1, high - 1))
    return w[: task.nx], w[task.nx :], task.reference[0], task.parameters


@np.errstate(all="ignore")
def _linearized(task: Equations) -> list[Array]:
    x, u, r, p = task.symbols()
    slopes = ca.jacobian(task.dynamics(x, u, r, p), ca.vertcat(x, u))
    F = ca.Function("slopes", [x, u, r, p], [slopes])(*_probe(task)).full()
    return np.hsplit(finite_or_zero(F), [task.nx])


def _curvature(cost: Cost) -> Array:
    """A control that costs nothing is charged for its range, by Bryson's rule."""
    x, u, r, p = _probe(task := cost.task)
    H = cost.curvatures(np.r_[x, u], r, p, 1e-100)[1].full()
    H, (low, high) = finite_or_zero(H), task.control_bounds
    own, charged = np.diag(H)[task.nx :], x @ H[: task.nx, : task.nx] @ x / (high - low) ** 2
    return np.asarray(H + np.diag(np.r_[0 * x, np.where((own > 0) | (low == high), 0, charged)]))
