"""The life cycle of a step on a simulator."""

import math
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.model.records import shared_fields
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.settings import Settings
from gym_newton_refine.simulators.dynamics import ClosedLoop, Rollout
from gym_newton_refine.simulators.limits import Limits, Rows
from gym_newton_refine.simulators.mujoco.compiled import CompiledDynamics
from gym_newton_refine.simulators.mujoco.own_code import OwnCodeDynamics
from gym_newton_refine.simulators.mujoco.snapshot import Snapshot
from gym_newton_refine.simulators.mujoco.task import SimulatorDescription
from gym_newton_refine.simulators.search import Objective, Search
from gym_newton_refine.stack.memory import WrapperMemory

DISCOUNT = 0.99  # of a policy that does not state its own
TAIL, LONGEST_TAIL = 20, 100  # with a critic, and without
WIDEST = 0.4  # the trust region's radius with no proximity, in half action ranges
# The guard acts while the running mean of the model's error is above this. One jolt is not enough.
USELESS, ERROR_MEMORY = 0.3, 10


class SimulatorEngine(Engine):
    """Steps its environments one after another, each with all the threads.

    Attributes:
        snapshots: Each environment as it is now, which the caller provides.
    """

    def __init__(
        self,
        task: SimulatorDescription,
        settings: Settings,
        count: int,
        compiled: CompiledDynamics | None,
    ) -> None:
        self.task, self.settings, self.rows = task, settings, Rows(task.constraints)
        carried = [
            ("corrections", float, (settings.horizon, task.nu)),
            ("row_size", float, (self.rows.count,)),
            ("predicted", float, (task.blueprint.nx,)),  # this step's state, by the last step
            ("predicts", float),
            ("usual_error", float),
        ]
        fields = shared_fields(task.ny, task.blueprint.nx, task.nu, task.parameters.size)
        fresh = np.zeros(1, fields + carried)
        fresh["parameters"], fresh["proposed"] = task.parameters, 1
        fresh["fallback"] = np.clip(0, *task.action_bounds)
        super().__init__(fresh, (settings.horizon, task.blueprint.nx, task.nu), count)
        self.snapshots: list[Snapshot | None] = [None] * count
        self._compiled, self._own_code = compiled, OwnCodeDynamics(task)
        self.dynamics: ClosedLoop = self._own_code
        self._plans: tuple[Rollout, Rollout] | None = None

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        compiled = self._compiled if isinstance(policy, NetworkPolicy) else None
        self.dynamics = compiled or self._own_code
        self.dynamics.attach(policy, self.memory)

    def set_memory(self, memory: WrapperMemory | None) -> None:
        super().set_memory(memory)
        self.dynamics.attach(self.policy, memory)

    @property
    def objective(self) -> Objective:
        """Without a critic, the tail is as long as the discount lets the future matter."""
        assert self.policy is not None
        settings, critic = self.settings, self.policy.critic
        discount = DISCOUNT if self.policy.discount is None else self.policy.discount
        has_critic = settings.critic is not False and critic is not None and critic.scale > 0
        tail = TAIL if has_critic else round(1 / max(1 - discount, 1 / LONGEST_TAIL))
        tail = tail if settings.tail is None else settings.tail
        radius = WIDEST / (1 + settings.proximity)
        return Objective(settings.horizon, tail, discount, has_critic, radius)

    def is_mismatched(self, slot: Any) -> bool:
        return bool(self.settings.adapt and slot["usual_error"] > USELESS)

    def plan(self) -> Array:
        """A plan that ends the episode is NaN from there on, and it has no cost-to-go."""
        assert self._plans is not None
        horizon, nx, nu = self.sizes
        stages = np.full((2, horizon + 1, nx + nu), np.nan)
        for rows, plan in zip(stages, self._plans, strict=True):
            steps = plan.steps[: horizon + 1]
            rows[0, :nx] = self._plans[1].steps["state"][0, :nx]
            rows[1 : 1 + len(steps), :nx] = steps["next"][:horizon, :nx]
            rows[: len(steps), nx:] = self.dynamics.controls(steps["action"])
        return np.append(stages, np.full(nx * (nx + 1), np.nan))

    def prepare(self) -> None:
        """There is nothing to prepare, as the next step starts from the simulator's true state."""

    def _step(self) -> None:
        self.seconds[:] = 0
        with self.dynamics.working():
            for index in np.flatnonzero(self.slots["idle"] == 0).tolist():
                plans = self._whole_step(index, self.slots[index])
                self._plans = self._plans if index else plans

    def _look(self) -> None:
        seconds = self.seconds.copy()
        with self.dynamics.working():
            self._whole_step(0, self.draft[0])
        self.seconds[:] = seconds

    _prepare = _feedback = _step

    @np.errstate(all="ignore")
    def _whole_step(self, index: int, slot: Any) -> tuple[Rollout, Rollout] | None:
        last = slot["corrections"].copy() if slot["planned"] else None
        predicts, slot["predicts"], slot["model_error"] = slot["predicts"], False, 0
        slot["iterations"] = slot["step_size"] = slot["predicted_decrease"] = slot["planned"] = 0
        slot["clock"] += 1
        proposal = self._proposal(index, slot)
        plans, status = None, Status.NO_IMPROVEMENT
        if not np.isfinite(slot["observation"]).all() or proposal is None:
            status = Status.BAD_OBSERVATION if self.policy else Status.BAD_ACTION
        elif self.policy is not None:
            self._measure(index, slot, predicts)
            plans, status = self._search(slot, proposal, last)
        unrefined = slot["fallback"] if proposal is None else proposal
        action = plans[1].steps["action"][0] if plans else unrefined
        slot["status"], slot["action"] = CODES[status], action.clip(*self.task.action_bounds)
        return plans

    def _proposal(self, index: int, slot: Any) -> Array | None:
        """The agent's action, or else the policy's, if either is finite."""
        if self.policy is not None:
            slot["expected"] = self.dynamics.act(self._seen(index, slot))
        if slot["proposed"] and np.isfinite(slot["proposal"]).all():
            return np.array(slot["proposal"])
        usable = self.policy is not None and np.isfinite(slot["expected"]).all()
        return np.array(slot["expected"]) if usable else None

    def _measure(self, index: int, slot: Any, was_predicted: bool) -> None:
        """Load the environment, and compare its state with the last step's prediction."""
        snapshot = self.snapshots[index]
        assert snapshot is not None
        self.dynamics.load(snapshot, index)
        state = self.dynamics.state[: self.task.blueprint.nx]
        if was_predicted and np.isfinite(state).all():
            miss, change = (math.dist(state, slot[name]) for name in ("predicted", "state"))
            is_rounding = miss <= 1e-6 * math.hypot(*state)
            slot["model_error"] = error = 0 if is_rounding else miss / max(change, miss / 10)
            slot["usual_error"] += (min(error, 1) - slot["usual_error"]) / ERROR_MEMORY
        slot["state"] = state

    def _search(
        self, slot: Any, proposal: Array, last: Array | None
    ) -> tuple[tuple[Rollout, Rollout] | None, Status]:
        dynamics = self.dynamics
        if self.is_mismatched(slot):  # one predicted step will tell when the model fits again
            self._expect(slot, dynamics.predict(proposal))
            return None, Status.MODEL_MISMATCH

        limits = Limits(self.rows, slot["parameters"], slot["row_size"], dynamics.controls)
        search = Search(dynamics, self.objective, limits, proposal, self._timing)
        last = None if self.settings.keep_plan is False else last
        own, best = search.run(last, self.settings.linearizations or 1)
        plan, increase = best.rollout, search.merit(best) - search.merit(own)
        if math.isnan(plan.value):
            return None, Status.ROLLOUT_DIVERGED
        self._expect(slot, plan.steps)
        slot["planned"], slot["corrections"] = True, plan.corrections
        slot["fallback"] = plan.steps["action"][min(1, len(plan.steps) - 1)]
        slot["iterations"], slot["step_size"] = search.iterations, search.step_size
        slot["predicted_decrease"] = increase if math.isfinite(increase) else 0
        status = Status.NO_IMPROVEMENT if best is own else Status.REFINED
        if limits.is_broken(best.excess[:1]):
            status = Status.LIMIT_BROKEN
        elif slot["proposed"] and not np.isfinite(slot["proposal"]).all():
            status = Status.BAD_ACTION
        return (own.rollout, plan), status

    def _expect(self, slot: Any, steps: Array) -> None:
        if len(steps):
            slot["predicted"], slot["predicts"] = steps["next"][0, : self.task.blueprint.nx], True

    def note_action(self, applied: Array) -> None:
        super().note_action(applied)
        self.slots["predicts"] = False
