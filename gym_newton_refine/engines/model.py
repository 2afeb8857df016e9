"""A task made ready for an engine: inequality rows, derivatives and scaled tuning values."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.settings import Settings
from gym_newton_refine.task import Task

# Defaults, for a cost measured in `Model.cost_scale` and rows measured in `Model.row_scale`.
BARRIER = 1e-3
CONVERGED_BARRIER = 1e-9
PENALTY = 1e4
VIOLATION_WEIGHT = 10.0
SAFEGUARD_ITERATIONS = 8

NEVER, AFTER_SETBACK, ALWAYS = range(3)  # when to try the previous plan too, as in solver.h


class Model:
    """With w = (x, u), the functions below take ``(w, reference, parameters, ...)``.

    Attributes:
        horizon: The number of stages N, the tail included: the Riccati recursion over the tail
            is what turns it into a terminal cost.
        dynamics: The next state.
        jacobian: Its Jacobian F = [A B].
        values: The stage cost, and the inequality rows g.
        terminal_value: The terminal cost.
        derivatives: With the cost's weight, the costate and the multipliers: the gradient h, the
            lower triangle of the Hessian H, the rows g and their Jacobian G.
        terminal_derivatives: h and H of the last stage, with the same inputs and pattern.
        row_first: The first stage of each row. A row without u cannot be influenced at stage 0.
        row_last: The last stage of each row. There is no u at stage N.
        active: Which rows apply at which stage.
        softness: 1/Z for each row. Zero makes it hard.
        proximity: The Hessian of the term that holds the first control near the proposal.
        rest: The cheapest control, for when there is neither a plan nor an action.
    """

    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self.settings = task, settings
        problem = task.problem
        self.nx: int = problem._nx
        self.nu: int = problem._nu
        open_ended = not problem._has_terminal_cost and settings.start == "policy"
        tail = task.horizon * open_ended if settings.tail is None else settings.tail
        self.horizon: int = settings.horizon + tail
        strict = settings.max_iterations == 1 or settings.line_search is False
        keep = False if strict and settings.keep_plan is None else settings.keep_plan
        keep = True if keep is None and task._keep_plan else keep
        self.keep_plan = {False: NEVER, None: AFTER_SETBACK, True: ALWAYS}[keep]
        self.low, self.high = problem.control_bounds
        self.exact = settings.hessian == "exact"
        self.max_iterations = settings.max_iterations or SAFEGUARD_ITERATIONS

        x, u, r, p = problem._symbols()
        w = ca.vertcat(x, u)
        g = self._stack_rows(w, problem.constraints(x, u, r, p))
        on_control = np.array(ca.which_depends(g, u, 1, True), dtype=bool)
        self.row_first = np.where(on_control, 0, 1)
        self.row_last = np.where(on_control, self.horizon - 1, self.horizon)
        stages = np.arange(self.horizon + 1)[:, None]
        self.active = (self.row_first <= stages) & (stages <= self.row_last)

        def function(name: str, outputs: list[ca.SX], *inputs: ca.SX) -> ca.Function:
            return ca.Function(name, [w, r, p, *inputs], outputs, {"cse": True})

        step = problem.dynamics(x, u, r, p)
        self.dynamics = function("dynamics", [step])
        modes = ({"allow_reverse": False}, {"allow_forward": False})
        jacobians = [function("jacobian", [ca.jacobian(step, w, mode)]) for mode in modes]
        self.jacobian = min(jacobians, key=lambda candidate: candidate.n_instructions())
        self.values = function("values", [problem.stage_cost(x, u, r, p), g])
        self.terminal_value = function("terminal_value", [problem.terminal_cost(x, r, p)])

        weight, costate, multiplier = (ca.SX.sym("s", n) for n in (1, self.nx, g.numel()))
        h, H = self._expand(problem._residual(x, u, r, p), problem._cost(x, u, r, p), w)
        h_N, H_N = self._expand(
            problem._terminal_residual(x, r, p), problem._terminal_cost(x, r, p), w
        )
        self._find_scales(function("costs", [h, H, H_N]))
        H, H_N = weight * H, weight * H_N
        if self.exact:
            H += ca.hessian(ca.dot(costate, step) + ca.dot(multiplier, g), w)[0]
            H_N += ca.hessian(ca.dot(multiplier * ca.DM(~on_control * 1.0), g), w)[0]
        G = ca.jacobian(g, w)
        # One pattern serves every stage, and has room for the GᵀdG that the Newton step adds.
        pattern = ca.tril(H.sparsity() + H_N.sparsity() + (G.T @ G).sparsity())
        extra = (weight, costate, multiplier)
        stage = [ca.densify(weight * h), ca.project(H, pattern), g, G]
        last = [ca.densify(weight * h_N), ca.project(H_N, pattern)]
        self.derivatives = function("derivatives", stage, *extra)
        self.terminal_derivatives = function("terminal_derivatives", last, *extra)
        self._tune()

    def _stack_rows(self, w: ca.SX, constraints: ca.SX) -> ca.SX:
        """Finite bounds, then the constraints, as rows g ≤ 0, each with its natural size."""
        problem = self.task.problem
        low, high = np.hstack([problem.state_bounds, problem.control_bounds])
        half_range = np.where(np.isfinite(high - low), (high - low) / 2, 1.0)
        self.control_scale = half_range[self.nx :]
        lower, upper = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        bounded, general = np.concatenate([lower, upper]), constraints.numel()
        self.bounded = bounded  # the entry of w behind each bound's row
        self.row_scale = np.concatenate([half_range[bounded], np.ones(general)])
        self.control_bound_rows = np.concatenate([bounded >= self.nx, np.zeros(general, bool)])
        rows = [low[i] - w[int(i)] for i in lower] + [w[int(i)] - high[i] for i in upper]
        return ca.vertcat(ca.SX(0, 1), *rows, constraints)

    def _expand(self, residual: ca.SX, cost: ca.SX, w: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The gradient and Hessian of ½‖residual‖² + cost."""
        total = ca.sumsqr(residual) / 2 + cost
        J = ca.jacobian(residual, w)
        hessian = ca.hessian(total, w)[0] if self.exact else J.T @ J + ca.hessian(cost, w)[0]
        return ca.gradient(total, w), hessian

    def _find_scales(self, costs: ca.Function) -> None:
        """Measure the cost by what a full-scale control move adds to the LQR cost-to-go.

        That does not depend on the units of x or u, nor on how loose the state bounds are.
        """
        task, nx = self.task, self.nx
        x = np.clip(0.0, *task.problem.state_bounds)
        u = np.clip(0.0, self.low + self.control_scale, self.high - self.control_scale)
        data = (task._reference[0], task._parameters)
        h, H, _ = (np.nan_to_num(m.full()) for m in costs(np.r_[x, u], *data))
        newton = np.linalg.lstsq(H[nx:, nx:], h[nx:, 0], rcond=None)[0]
        self.rest = np.clip(u - newton, self.low, self.high)

        _, H, H_N = (np.nan_to_num(m.full()) for m in costs(np.r_[x, self.rest], *data))
        F = np.nan_to_num(self.jacobian(np.r_[x, self.rest], *data).full())
        P = H_N[:nx, :nx]
        self.cost_scale, self._control_hessian = 1.0, np.zeros((self.nu, self.nu))
        with np.errstate(all="ignore"):
            for _ in range(20):
                M = H + F.T @ P @ F
                scale = np.mean(np.abs(np.diag(M)[nx:]) * self.control_scale**2)
                if not np.isfinite(M).all():
                    break
                self.cost_scale = float(scale) or self.cost_scale
                self._control_hessian = M[nx:, nx:]
                P = M[:nx, :nx] - M[:nx, nx:] @ np.linalg.pinv(M[nx:, nx:]) @ M[nx:, :nx]

    def _tune(self) -> None:
        settings, scale = self.settings, self.cost_scale
        self.barrier = settings.barrier or BARRIER * scale
        fixed = settings.constraints == "barrier"
        self.converged_barrier = (
            self.barrier if fixed else min(self.barrier, CONVERGED_BARRIER * scale)
        )
        penalty = settings.penalty or PENALTY * scale / self.row_scale**2
        soft = ~self.control_bound_rows & (settings.constraints == "soft")
        self.softness: Array = np.where(soft, 1 / penalty, 0.0)
        self.violation_weight = VIOLATION_WEIGHT * scale
        # The cost gives way as the proximity term grows, so that the constraints keep their say.
        self.cost_weight = 1 / (1 + settings.proximity)
        self.control_curvature = scale / self.control_scale**2
        # In the cost's own metric, every direction of the correction shrinks alike.
        units = np.outer(self.control_scale, self.control_scale) / scale
        values, vectors = np.linalg.eigh(self._control_hessian * units)
        metric = (vectors * np.maximum(abs(values), 1e-4)) @ vectors.T / units
        self.proximity = (1 - self.cost_weight) * metric
