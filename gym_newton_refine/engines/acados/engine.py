"""Hand the rollout to acados as its initial guess, and take one real-time iteration."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.acados import versions
from gym_newton_refine.engines.acados.ocp import QP_ITERATIONS, make_solvers, move_open_sides
from gym_newton_refine.engines.engine import Phase
from gym_newton_refine.engines.interpreted import InterpretedEngine
from gym_newton_refine.engines.native.engine import NativeEngine
from gym_newton_refine.engines.reference.first_control import explore
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Outcome, Step
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import Duals
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.settings import Settings
from gym_newton_refine.stack.memory import WrapperMemory

PREPARATION, FEEDBACK = 1, 2
SOLVED, OUT_OF_ITERATIONS = 0, 2
REPORTED_ON_ACADOS = 15.0  # tolerances, or 3%: one HPIPM iteration routinely misses by less
FAR = 0.5  # the most that a miss may add to the cost-to-go of a prepared step, in cost scales


class AcadosEngine(InterpretedEngine):
    """Its `linearization` and `newton` timings are acados's own preparation and feedback times."""

    def __init__(self, models: list[Model], count: int, monitored: bool) -> None:
        model = models[0]
        _refuse_unsupported(model.settings)
        if model.rows.endings:
            raise ValueError(
                "engine='acados' cannot honour terminates=: its plans have a fixed length. State "
                "an ending that is to be avoided in constraints=, or use engine='native'."
            )
        super().__init__(models, count, monitored)
        _refuse_infinite("reference", self.reference)
        _refuse_infinite("parameters", model.augmented.parameters)
        self._widened = False  # whether the numbers that stand for infinity have had to move
        self._solvers = make_solvers(model, count)
        self._native = NativeEngine(models, count, False, ask_policy=self._ask_policy)
        converged = model.settings.optimized_stages > 0
        self._qp_iterations = QP_ITERATIONS if converged else model.settings.max_iterations or 1

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self._native.set_policy(policy)

    def set_memory(self, memory: WrapperMemory | None) -> None:
        super().set_memory(memory)
        self._native.set_memory(memory)

    def set_reference(self, table: Array) -> None:
        _refuse_infinite("reference", table)
        super().set_reference(table)
        self._native.set_reference(table)

    def set_parameters(self, rows: Array) -> None:
        _refuse_infinite("parameters", rows)
        super().set_parameters(rows)

    def restore(self, parts: dict[str, Any]) -> None:
        super().restore(parts)
        self.slots["duals"] = Duals.NONE  # HPIPM's own cannot be copied

    def _look(self) -> None:
        with versions.restored_afterwards(self._solvers[0]):  # it keeps its own warm start
            super()._look()

    def _optimize(self, step: Step, proposal: Array | None) -> Outcome:
        outcome = self._initialize(step)
        for _ in range(self.model.linearizations):
            if not outcome.planned:
                break
            before = outcome.plan
            self._solve(step.index, PREPARATION)
            outcome = self._solve_qp(step, outcome, step.x)
            if np.abs(outcome.plan - before).max() < 1e-9:
                break
        if outcome.planned:
            explore(step, outcome)
        return outcome

    def _anticipate(self, step: Step) -> Outcome:
        outcome = self._initialize(step)
        if outcome.planned:
            self._solve(0, PREPARATION)
        return outcome

    def _correct(self, step: Step, prepared: Outcome) -> Outcome | None:
        """The QP answers for the limits, so only the linearization can be too far off."""
        tuning, predicted = self.model.tuning, prepared.rollout[0, : self.model.nx]
        miss = self.model.dynamics.difference(step.x, predicted)
        if not abs(miss @ tuning.cost_to_go @ miss) / 2 <= FAR * tuning.cost_scale:
            return None
        return self._solve_qp(step, prepared, predicted + miss)

    def _initialize(self, step: Step) -> Outcome:
        """Give acados the rollout, or the previous plan, to linearize along."""
        model, solver, nx = self.model, self._solvers[step.index], self.model.nx
        with self._timing(Phase.ROLLOUT):
            if self.policy is not None:
                w = self._native.rollout(step.index, step.slot)
            elif step.last is not None:
                w = np.concatenate([step.last.plan[1:], step.last.plan[-1:]])
                w[:, :nx] += step.turns(w[0, :nx])
            else:
                w = np.tile(np.r_[step.x, model.tuning.rest], (model.horizon + 1, 1))
            if not (np.abs(w) < 1e100).all():
                return Outcome(Status.ROLLOUT_DIVERGED, w, w)
            if step.last is None:
                solver.reset()
            far = max(versions.infinity(), 100 * abs(np.c_[w, step.evaluate(w)[1]]).max())
            self._widened = self._widened or far > versions.infinity()
            if self._widened and np.isfinite(far):
                move_open_sides(solver, model, far)
            data = np.hstack([step.r, step.p])
            for k, stage in enumerate(w):
                solver.set(k, "x", stage[:nx])
                if k < model.horizon:
                    solver.set(k, "u", stage[nx:])
                if data.size:
                    solver.set(k, "p", data[k])
        return Outcome(Status.REFINED, w, w, duals=step.slot["duals"])

    def _solve_qp(self, step: Step, outcome: Outcome, state: Array) -> Outcome:
        model, solver = self.model, self._solvers[step.index]
        for side in ("lbx", "ubx"):
            solver.set(0, side, np.array(state))
        # Without duals, the first QP is solved outright (the paper's Remark 1).
        warm = outcome.duals == Duals.USABLE
        versions.limit_qp(solver, self._qp_iterations if warm else QP_ITERATIONS, warm)
        status = self._solve(step.index, FEEDBACK)
        stages = range(model.horizon + 1)
        states = [solver.get(k, "x") for k in stages]
        controls = [solver.get(min(k, model.horizon - 1), "u") for k in stages]
        plan = np.hstack([states, np.clip(controls, model.low, model.high)])
        decrease = step.l1_merit(step.merit(outcome.rollout)) - step.l1_merit(step.merit(plan))
        if status not in (SOLVED, OUT_OF_ITERATIONS) or not np.isfinite(decrease):
            return Outcome(Status.SOLVER_FAILED, outcome.rollout, outcome.rollout)
        iterations = outcome.iterations + int(versions.statistic(solver, "qp_iter"))
        rows = model.objective.derivatives.map(len(plan))(plan.T, step.r.T, step.p.T, 1, 0, 0)
        g, least, greatest = (rows[i].full().T for i in (2, 4, 5))
        step.scales.resize_rows(g, least, greatest, remember=True)
        broken = step.breaks_limit(plan, False, REPORTED_ON_ACADOS)
        ending = Status.LIMIT_BROKEN if broken else Status.REFINED
        return Outcome(ending, outcome.rollout, plan, iterations, 1.0, decrease, duals=Duals.USABLE)

    def _solve(self, index: int, phase: int) -> Any:
        solver = self._solvers[index]
        solver.options_set("rti_phase", phase)
        status = solver.solve()
        ours = Phase.LINEARIZATION if phase == PREPARATION else Phase.NEWTON
        self.seconds[ours] += versions.statistic(solver, "time_tot")
        return status


def _refuse_infinite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"engine='acados' cannot honour inf in the {name}: it cannot lift a limit at run time. "
            "Use a large number, or engine='native'."
        )


def _refuse_unsupported(settings: Settings) -> None:
    reasons = {
        "constraints": settings.constraints == "barrier" and "HPIPM has no fixed barrier",
        "barrier": settings.barrier is not None and "HPIPM chooses its own",
        "hessian": settings.hessian == "exact" and "it runs with the Gauss-Newton Hessian",
        "shared_step": settings.shared_step is False and "HPIPM does not step row by row",
        "line_search": settings.line_search
        and "its only line search is HPIPM's, which is always on",
        "keep_plan": settings.keep_plan and "it does not simulate its plans",
        "work_limit": settings.work_limit and "it solves its first program outright",
        "proximity": settings.proximity > 0 and "its first stage has the same cost as the others",
        **{
            name: getattr(settings, name) and "it plans with the model as written"
            for name in ("adapt", "delay", "lag")
        },
        "optimized_stages": 0 < settings.optimized_stages < settings.horizon
        and "it converges all stages or none",
    }
    for name, reason in reasons.items():
        if reason:
            raise ValueError(
                f"engine='acados' cannot honour {name}={getattr(settings, name)!r}: {reason}. "
                "Leave that setting out, or use engine='native'."
            )
