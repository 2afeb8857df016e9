"""The tuning values that a problem's bounds, and its cost at the origin, give.

The strict step runs on these. The default step takes its scales along the trajectory instead.
"""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.cost import Cost
from gym_newton_refine.model.dynamics import Dynamics
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.objective import Objective
from gym_newton_refine.model.rows import ABSENT
from gym_newton_refine.settings import Settings
from gym_newton_refine.symbolic.functions import call

# For a cost measured in `Tuning.cost_scale` and rows measured in `Tuning.row_scale`. They were
# chosen by trial on the quadrotor; GUIDING_BARRIER on PPO's learning curve there.
BARRIER = 1e-3
GUIDING_BARRIER = 4e-3
CONVERGED_BARRIER = 1e-9
EQUALITY_PENALTY = 1e8  # of a hard equality, whose two rows would leave no room between them
PENALTY = 1e4
VIOLATION_WEIGHT = 10.0


class Tuning:
    """The scales, and the settings' values in the problem's units.

    Attributes:
        row_scale: Half the width of each row's bounds, or 1.
        cost_scale: What a control move of one scale adds to the LQR cost-to-go. That does not
            depend on the units of x or u, nor on how loose the state bounds are.
        cost_to_go: The Hessian of that cost-to-go.
        state_weights: Its diagonal.
        state_curvature: The stage cost's own curvature in each state.
        neutral: The control of a zero action, whose size shows how finely actions are rounded.
        softness: 1/Z for each row. Zero makes it hard.
        proximity: The Hessian of the term that holds the first control near the proposal.
        least_barrier: The default step's, under a finite `proximity`. Without it, a plan puts off
            each limit to the last moment, which teaches a learner nothing.
        rest: The cheapest control, for when there is neither a plan nor an action.
    """

    def __init__(
        self,
        task: Equations,
        settings: Settings,
        dynamics: Dynamics,
        objective: Objective,
        rest: Array,
    ) -> None:
        self.rest, self.neutral = rest, finite_or_zero(call(task.control, np.zeros(task.nu)))
        half_range = _half_range(*np.hstack([task.state_bounds, task.control_bounds]))
        self.control_scale = half_range[task.nx :]
        self.row_scale = np.ones(objective.rows.count)
        self.row_scale[: objective.rows.bounded.size] = half_range[objective.rows.bounded]
        control_hessian = self._measure_cost(task, dynamics, objective)
        self.state_weights: Array = abs(np.diag(self.cost_to_go))

        scale = self.cost_scale
        self.barrier = settings.barrier or BARRIER * scale
        fixed = settings.constraints == "barrier"
        self.converged_barrier = min(self.barrier, np.inf if fixed else CONVERGED_BARRIER * scale)
        penalty = settings.penalty or PENALTY * scale / self.row_scale**2
        soft = ~objective.rows.bounds_control & (settings.constraints == "soft")
        hard = objective.rows.equality * self.row_scale**2 / (EQUALITY_PENALTY * scale)
        self.softness: Array = np.where(soft, 1 / penalty, hard)
        self.violation_weight = VIOLATION_WEIGHT * scale
        # The cost gives way as the proximity term grows, so that the constraints keep their say.
        self.cost_weight = 1 / (1 + settings.proximity)
        guides = settings.proximity < np.inf  # a safety filter only acts when it must
        self.least_barrier = guides * GUIDING_BARRIER * (1 - self.cost_weight) * scale
        own = abs(np.diag(control_hessian))
        self.control_curvature = np.where(own > 0, own, scale / self.control_scale**2)
        # In the cost's own metric, every direction of the correction shrinks alike.
        units = np.outer(self.control_curvature, self.control_curvature) ** -0.5
        values, vectors = np.linalg.eigh(control_hessian * units)
        metric = (vectors * np.maximum(abs(values), 1e-4)) @ vectors.T / units
        self.proximity = (1 - self.cost_weight) * metric

    def _measure_cost(self, task: Equations, dynamics: Dynamics, objective: Objective) -> Array:
        """Run 20 Riccati stages at the origin. Returns the Hessian in the controls."""
        nx, r, p = task.nx, task.reference[0], task.parameters
        w = np.r_[np.clip(0.0, *task.state_bounds), self.rest]
        _, H, H_N = (finite_or_zero(m.full()) for m in objective.cost.curvatures(w, r, p, 1))
        F = finite_or_zero(dynamics.jacobian(w[None], r[None], p)[0])
        self.cost_to_go: Array = H_N[:nx, :nx]
        self.state_curvature: Array = abs(np.diag(H)[:nx])
        self.cost_scale, control_hessian = 1.0, np.zeros((task.nu, task.nu))
        with np.errstate(all="ignore"):
            for _ in range(20):
                M = H + F.T @ self.cost_to_go @ F
                if not np.isfinite(M).all():
                    break
                control_hessian = M[nx:, nx:]
                scale = np.mean(np.abs(np.diag(control_hessian)) * self.control_scale**2)
                self.cost_scale = float(scale) or self.cost_scale
                K = solve_scaled(control_hessian, M[nx:, :nx])
                self.cost_to_go = M[:nx, :nx] - M[:nx, nx:] @ K
        return control_hessian


def cheapest_control(cost: Cost) -> Array:
    """The control that one Newton step on the stage cost gives at the origin."""
    task = cost.task
    nx, (low, high) = task.nx, task.control_bounds
    x, r, p = np.clip(0.0, *task.state_bounds), task.reference[0], task.parameters
    u = np.clip(0.0, low, high)
    if not cost.curvatures(np.r_[x, u], r, p, 1)[1][nx:, nx:].is_regular():
        u = np.clip(0.0, low + _half_range(low, high), high - _half_range(low, high))
    h, H, _ = (finite_or_zero(m.full()) for m in cost.curvatures(np.r_[x, u], r, p, 1))
    return np.asarray(np.clip(u - solve_scaled(H[nx:, nx:], h[nx:])[:, 0], low, high))


def _half_range(low: Array, high: Array) -> Array:
    return np.where((low < high) & (high - low < ABSENT), (high - low) / 2, 1.0)


def finite_or_zero(values: Array) -> Array:
    return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))


def solve_scaled(hessian: Array, right: Array) -> Array:
    """The least-squares solution, whatever the units of the unknowns."""
    diagonal = abs(np.diag(hessian))[:, None]
    units = np.where(diagonal > 0, diagonal, 1) ** -0.5
    return np.asarray(units * np.linalg.pinv(units * hessian * units.T) @ (units * right))
