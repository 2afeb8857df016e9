"""The interior-point Newton step on one linearization, by Riccati recursion.

An inequality row is g + Gδw + σ - μ/Z = 0 with σμ = τ, and 1/Z = 0 makes it hard. Linearizing
σμ = τ at the previous (σ, μ) and eliminating both leaves an LQR problem.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.work import has_work
from gym_newton_refine.engines.step import Step
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import Duals
from gym_newton_refine.model.start import shifted_stages

KEPT_FRACTION = 0.01  # of a slack or multiplier in a step: IPOPT's fraction to the boundary, 0.99
INTERIOR = 0.05  # the least first slack, in row scales
LARGEST_MULTIPLIER = 1e4  # in cost scales for each row scale; a larger one is no warm start
LEAST_SLACK = 1e-5  # of a row whose multiplier is beyond the largest, in row scales
FIRST_REGULARIZATION, LAST_REGULARIZATION = 1e-4, 1e4  # in curvatures; the first is IPOPT's

CONTROL_STAGES = 5  # the first stages, whose control bounds the safeguard checks
STATE_STAGES = 10  # the first stages, whose other rows the safeguard checks
STATE_TOLERANCE = 0.02  # the excess that the safeguard allows such a row, in row scales

PRICE_MARGIN = 1.5  # an exact penalty need only exceed the multipliers' norm; this leaves room

CONVERGE_ITERATIONS = 100  # the most for one program
ROWWISE_ITERATIONS = 12  # after this many that are held back, all rows share one step length
RESTART_BARRIER = 10.0  # the barrier from which shared steps start, in cost scales
BARRIER_DECREASE = 0.02  # the share of the barrier that is kept after a full step
CAUTIOUS_DECREASE = 0.2  # the share that is kept after a shared step that was held back
CENTRED = 1e-3  # how near every slack times its multiplier must come to the barrier
ROUGHLY_CENTRED = 0.1  # how near they must come to a barrier so small that rounding matters


@dataclass
class QP:
    """The quadratic program along a rollout, stacked by stage."""

    F: Array  # δx⁺ = F δw
    H: Array  # the cost is hᵀδw + ½ δwᵀH δw
    h: Array
    g: Array  # the rows are g + G δw ≤ 0
    G: Array
    gaps: Array | None = None  # δx⁺ = F δw + gap, along a guess that does not obey the model


@dataclass
class DualVariables:
    """What one step hands to the next, stacked by stage."""

    slack: Array
    multiplier: Array
    costate: Array  # of each stage's dynamics

    @classmethod
    def blank(cls, model: Model) -> "DualVariables":
        rows = model.rows.active.shape
        return cls(np.ones(rows), np.zeros(rows), np.zeros((model.horizon + 1, model.nx)))

    def shifted(self, model: Model, slot: Any) -> "DualVariables":
        """A copy with everything one stage earlier. A row's last stage keeps its value."""
        stages, shifted = np.arange(model.horizon + 1)[:, None], shifted_stages(model, slot)
        is_plain = slot["span"] == 1 and slot["clock"] > 0
        later = np.minimum(stages + 1, model.rows.last) if is_plain else shifted[:, None]
        return DualVariables(
            np.take_along_axis(self.slack, later, axis=0),
            np.take_along_axis(self.multiplier, later, axis=0),
            self.costate[shifted],
        )


class NewtonStep:
    """Finds δw and the control law δu = k + Kδx, and updates the duals in place."""

    def __init__(self, step: Step, qp: QP, duals: DualVariables) -> None:
        model, scales = step.model, step.scales
        self.model, self.slot, self.qp, self.duals = model, step.slot, qp, duals
        N, nx, nu = model.horizon, model.nx, model.nu
        self.active, self.scales = model.rows.active, scales
        self.free = np.flatnonzero(model.low < model.high)  # the controls that may move
        self.K, self.k = np.zeros((N, nu, nx)), np.zeros((N, nu))
        self.P, self.p = np.zeros((N + 1, nx, nx)), np.zeros((N + 1, nx))
        self.dw = np.zeros((N + 1, nx + nu))
        self.d, self.c = np.zeros_like(qp.g), np.zeros_like(qp.g)
        self.length = 1.0
        self.iterations = 0
        self.regularization = float(self.slot["regularization"])

    def solve(self, in_full: bool) -> None:
        """One step, repeated only while it contradicts its own bounds (the safeguard).

        `in_full` repeats it until no slack or multiplier is held back, from cold duals if need be.
        """
        model, N, M = self.model, self.model.horizon, self.model.settings.optimized_stages
        head = N + 1 if M == N else M  # the stages that are solved to convergence
        tail, shared = slice(head, N + 1), bool(model.settings.shared_step)
        for iteration in range(model.max_iterations + in_full):
            if iteration == model.max_iterations and has_work(self.slot):
                self.converge(N + 1, self.scales.barrier)
            if not has_work(self.slot):
                break
            self.condense(tail, self.scales.barrier)
            self.riccati_recursion(tail)
            if head:
                self.converge(head, self.scales.converged_barrier)
            else:
                self.iterations += 1
            self.forward_pass(tail)
            length, contradiction, clipped = self.update_duals(tail, shared)
            self.length = 1.0 if head else length
            if not (clipped if in_full else contradiction):
                break

    def converge(self, stages: int, target: float) -> None:
        """Solve the first `stages` stages from cold duals, lowering τ to `target`.

        Row-by-row steps are quick but can cycle. If they do, start again deep inside the limits,
        and share one step length.
        """
        head, held_back = slice(0, stages), 0
        tau = max(target, self.scales.barrier)
        tolerance = ROUGHLY_CENTRED if target < tau else CENTRED
        self.centre(head, tau)
        for _ in range(CONVERGE_ITERATIONS):
            if not has_work(self.slot):
                break
            self.iterations += 1
            self.condense(head, tau)
            self.riccati_recursion(head)
            self.forward_pass(head)
            shared = held_back >= ROWWISE_ITERATIONS
            _, _, clipped = self.update_duals(head, shared)
            held_back += clipped
            sigma, mu = self.duals.slack[head], self.duals.multiplier[head]
            products = (sigma * mu * tau / self.row_barrier(mu, tau))[self.active[head]]
            if not clipped and (abs(products - target) <= tolerance * target).all():
                break
            if clipped and held_back == ROWWISE_ITERATIONS:
                tau = max(tau, self.largest_multiplier(head), RESTART_BARRIER * self.scales.cost)
                self.centre(head, tau, least_slack=1)
            elif shared or not clipped:
                decrease = CAUTIOUS_DECREASE if clipped else BARRIER_DECREASE
                tau = max(target, decrease * products.mean())

    def centre(self, stages: slice, tau: float, least_slack: float = INTERIOR) -> None:
        """Take the duals from the rollout alone. This is also the relaxed logarithmic barrier."""
        self.duals.slack[stages] = np.maximum(-self.qp.g[stages], least_slack * self.scales.row)
        self.duals.multiplier[stages] = tau / self.duals.slack[stages]

    def row_barrier(self, mu: Array, tau: float) -> Array:
        """The barrier of each row.

        One that holds against a broken limit has a huge multiplier, and needs a sliver of slack, or
        rounding would drown the recursion.
        """
        surplus = mu * self.scales.row - LARGEST_MULTIPLIER * self.scales.cost
        return np.asarray(np.maximum(LEAST_SLACK * surplus, tau))

    def condense(self, stages: slice, tau: float) -> None:
        """Eliminate σ and μ: each row adds GᵀdG to the Hessian and Gᵀc to the gradient."""
        sigma, mu = self.duals.slack[stages], self.duals.multiplier[stages]
        s = sigma + mu * self.scales.softness
        self.d[stages] = np.where(self.active[stages], mu / s, 0)
        c = (self.row_barrier(mu, tau) + mu * (sigma + self.qp.g[stages])) / s
        self.c[stages] = np.where(self.active[stages], c, 0)

    def riccati_recursion(self, stages: slice) -> None:
        """Factorize backwards, adding curvature to the controls until the problem is convex."""
        while True:
            self.slot["work"] -= 1
            try:
                for k in reversed(range(stages.start, stages.stop)):
                    self._riccati_stage(k)
                return
            except np.linalg.LinAlgError:
                if self.regularization >= LAST_REGULARIZATION:
                    raise
                self.regularization = max(10 * self.regularization, FIRST_REGULARIZATION)
                if not has_work(self.slot):
                    self.slot["regularization"] = self.regularization
                    raise

    def _riccati_stage(self, k: int) -> None:
        qp, nx = self.qp, self.model.nx
        M = qp.H[k] + qp.G[k].T @ (self.d[k, :, None] * qp.G[k])
        m = qp.h[k] + qp.G[k].T @ self.c[k]
        if k == self.model.horizon:
            self.P[k], self.p[k] = M[:nx, :nx], m[:nx]
            return
        M += qp.F[k].T @ self.P[k + 1] @ qp.F[k]
        m += qp.F[k].T @ (self.p[k + 1] + (0 if qp.gaps is None else self.P[k + 1] @ qp.gaps[k]))
        M_uu = M[nx:, nx:] + np.diag(self.regularization * self.model.tuning.control_curvature)
        M_uu, free = M_uu[np.ix_(self.free, self.free)], self.free
        if not np.isfinite(np.linalg.cholesky(M_uu)).all():
            raise np.linalg.LinAlgError
        self.K[k, free] = -np.linalg.solve(M_uu, M[nx + free, :nx])
        self.k[k, free] = -np.linalg.solve(M_uu, m[nx + free])
        P = M[:nx, :nx] + M[nx:, :nx].T @ self.K[k]
        self.P[k], self.p[k] = (P + P.T) / 2, m[:nx] + M[nx:, :nx].T @ self.k[k]

    def forward_pass(self, stages: slice) -> None:
        nx = self.model.nx
        for k in range(stages.start, min(stages.stop, self.model.horizon)):
            self.dw[k, nx:] = self.k[k] + self.K[k] @ self.dw[k, :nx]
            gap = 0 if self.qp.gaps is None else self.qp.gaps[k]
            self.dw[k + 1, :nx] = self.qp.F[k] @ self.dw[k] + gap
        if not np.isfinite(self.dw).all():
            raise np.linalg.LinAlgError

    def update_costates(self) -> None:
        dx = self.dw[1:, : self.model.nx]
        self.duals.costate[:-1] = np.einsum("kij,kj->ki", self.P[1:], dx) + self.p[1:]

    def update_duals(self, stages: slice, shared: bool) -> tuple[float, bool, bool]:
        """Step σ and μ, keeping them positive.

        Returns the shared step length, whether the step contradicts its bounds in the first
        stages, and whether any σ or μ fell short of its full step.
        """
        model, active = self.model, self.active[stages]
        change = np.einsum("kij,kj->ki", self.qp.G[stages], self.dw[stages])
        mu = self.c[stages] + self.d[stages] * change
        sigma = mu * self.scales.softness - self.qp.g[stages] - change

        stage, controls = np.arange(stages.start, stages.stop)[:, None], model.rows.bounds_control
        watched = active & (stage < np.where(controls, CONTROL_STAGES, STATE_STAGES))
        beyond = -sigma > np.where(controls, 0, STATE_TOLERANCE * self.scales.row)

        old = np.stack([self.duals.slack[stages], self.duals.multiplier[stages]])
        new = np.where(active, np.stack([sigma, mu]), old)
        clipped = new < KEPT_FRACTION * old
        length = np.min((1 - KEPT_FRACTION) * old / (old - new), where=clipped & shared, initial=1)
        kept = np.maximum(old + length * (new - old) if shared else new, KEPT_FRACTION * old)
        self.duals.slack[stages], self.duals.multiplier[stages] = kept
        return float(length), bool((watched & beyond).any()), bool(clipped.any())

    def excess_price(self) -> float:
        """A price on the weighted excess that the step is sure to pay: above its multipliers'."""
        rows = self.model.rows
        squares = (self.duals.multiplier * self.scales.row) ** 2 / rows.priority
        return PRICE_MARGIN * math.sqrt(squares[self.active & ~rows.bounds_control].sum())

    def largest_multiplier(self, stages: slice) -> float:
        """The largest multiplier, times its row's scale."""
        forces = self.duals.multiplier[stages] * self.scales.row
        return float(np.max(forces, where=self.active[stages], initial=0))

    def condition(self) -> Duals:
        """Whether the duals are fit to start the next step."""
        usable = self.largest_multiplier(slice(None)) <= LARGEST_MULTIPLIER * self.scales.cost
        return Duals.USABLE if usable else Duals.TOO_LARGE
