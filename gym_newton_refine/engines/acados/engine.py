"""Hand the rollout to acados as its initial guess, and take one real-time iteration."""

import dataclasses
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.acados import versions
from gym_newton_refine.engines.acados.ocp import QP_ITERATIONS, make_solvers
from gym_newton_refine.engines.engine import COLD, PHASES, WARM
from gym_newton_refine.engines.interpreted import InterpretedEngine, Outcome
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native.engine import NativeEngine
from gym_newton_refine.engines.settings import Settings
from gym_newton_refine.engines.status import Status
from gym_newton_refine.policies.policy import Policy

PREPARATION, FEEDBACK = 1, 2
SOLVED, OUT_OF_ITERATIONS = 0, 2


class AcadosEngine(InterpretedEngine):
    """Its `linearization` and `newton` timings are acados's own preparation and feedback times."""

    def __init__(self, model: Model, count: int) -> None:
        _refuse_unsupported(model.settings)
        super().__init__(model, count)
        self._solvers = make_solvers(model, count)
        self._native = NativeEngine(model, count)
        converged = model.settings.optimized_stages > 0
        self._qp_iterations = QP_ITERATIONS if converged else model.settings.max_iterations or 1

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self._native.set_policy(policy)

    def set_reference(self, table: Array) -> None:
        super().set_reference(table)
        self._native.set_reference(table)

    def reset(self, index: int) -> None:
        super().reset(index)
        self._native.reset(index)
        self._solvers[index].reset()

    def _optimize(self, index: int, proposal: Array | None) -> Outcome:
        outcome = self._initialize(index)
        for _ in range(self.model.settings.linearizations):
            if not outcome.planned:
                break
            before = outcome.plan
            self._solve(index, PREPARATION)
            outcome = self._solve_qp(index, outcome)
            if np.abs(outcome.plan - before).max() < 1e-9:
                break
        return outcome

    def _prepare(self) -> Outcome:
        outcome = self._initialize(0)
        if outcome.planned:
            self._solve(0, PREPARATION)
        return outcome

    def _correct(self, prepared: Outcome) -> Outcome:
        return self._solve_qp(0, prepared)

    def _initialize(self, index: int) -> Outcome:
        """Give acados the rollout, or the previous plan, to linearize along."""
        slot, solver, nx = self.slots[index], self._solvers[index], self.model.nx
        self._select(index)
        with self._timing("rollout"):
            if self.policy is not None:
                w = self._native.rollout(index, slot)
            elif (last := self._last[index]) is not None and slot["planned"]:
                w = np.concatenate([last.plan[1:], last.plan[-1:]])
                w[:, :nx] += self._as_measured(index, w[0, :nx]) - w[0, :nx]
            else:
                w = np.tile(np.r_[self._x, self.model.rest], (self.model.horizon + 1, 1))
            if not (np.abs(w) < 1e100).all():
                return Outcome(Status.ROLLOUT_DIVERGED, w, w)
            if slot["duals"] == COLD:
                solver.reset()
            data = np.hstack([self._r, np.tile(self._p, (len(w), 1))])
            for k, stage in enumerate(w):
                solver.set(k, "x", stage[:nx])
                if k < self.model.horizon:
                    solver.set(k, "u", stage[nx:])
                if data.size:
                    solver.set(k, "p", data[k])
        return Outcome(Status.REFINED, w, w)

    def _solve_qp(self, index: int, outcome: Outcome) -> Outcome:
        model, slot, solver = self.model, self.slots[index], self._solvers[index]
        for side in ("lbx", "ubx"):
            solver.set(0, side, np.array(slot["state"]))
        # Without duals, the first QP is solved outright (the paper's Remark 1).
        warm = slot["duals"] == WARM
        versions.limit_qp(solver, self._qp_iterations if warm else QP_ITERATIONS, warm)
        status = self._solve(index, FEEDBACK)
        stages = range(model.horizon + 1)
        states = [solver.get(k, "x") for k in stages]
        controls = [solver.get(min(k, model.horizon - 1), "u") for k in stages]
        plan = np.hstack([states, np.clip(controls, model.low, model.high)])
        gain = self.merit(outcome.rollout) - self.merit(plan)
        if status not in (SOLVED, OUT_OF_ITERATIONS) or not (
            np.isfinite(plan).all() and np.isfinite(gain)
        ):
            return Outcome(Status.SOLVER_FAILED, outcome.rollout, outcome.rollout)
        slot["duals"] = WARM
        iterations = outcome.iterations + int(versions.statistic(solver, "qp_iter"))
        return dataclasses.replace(
            outcome, plan=plan, iterations=iterations, step_size=1.0, gain=gain
        )

    def _solve(self, index: int, phase: int) -> Any:
        solver = self._solvers[index]
        solver.options_set("rti_phase", phase)
        status = solver.solve()
        name = "linearization" if phase == PREPARATION else "newton"
        self.seconds[PHASES.index(name)] += versions.statistic(solver, "time_tot")
        return status


def _refuse_unsupported(settings: Settings) -> None:
    reasons = {
        "constraints": settings.constraints == "barrier" and "HPIPM has no fixed barrier",
        "barrier": settings.barrier is not None and "HPIPM chooses its own",
        "hessian": settings.hessian == "exact" and "it runs with the Gauss-Newton Hessian",
        "shared_step": settings.shared_step is False and "HPIPM does not step row by row",
        "line_search": settings.line_search
        and "its only line search is HPIPM's, which is always on",
        "keep_plan": settings.keep_plan and "it does not simulate its plans",
        "proximity": settings.proximity > 0 and "its first stage has the same cost as the others",
        "optimized_stages": 0 < settings.optimized_stages < settings.horizon
        and "it converges all stages or none",
    }
    for name, reason in reasons.items():
        if reason:
            raise ValueError(
                f"engine='acados' cannot honour {name}={getattr(settings, name)!r}: {reason}. "
                "Leave that setting out, or use engine='native'."
            )
