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
from gym_newton_refine.simulators import foresight, guard
from gym_newton_refine.simulators.dynamics import ClosedLoop, Rollout
from gym_newton_refine.simulators.limits import Limits, Rows
from gym_newton_refine.simulators.own_code import OwnCodeDynamics
from gym_newton_refine.simulators.search import LONGEST_TAIL, Objective, Search
from gym_newton_refine.simulators.simulator import simulator_type
from gym_newton_refine.simulators.snapshot import Snapshot
from gym_newton_refine.simulators.task import SimulatorDescription
from gym_newton_refine.stack.memory import WrapperMemory

DISCOUNT = 0.99  # of a policy that does not state its own
TAIL = 20  # with a critic
WIDEST = 0.4  # the trust region's radius with no proximity, in half action ranges
PROXIMITY, NEAREST = 1.0, 3.0  # by default: with a critic, and where nothing follows the tail

_SET_BY_A_SEARCH = "row_size usual_noise is_critic_checked foresight_due planned predicts".split()
Plans = tuple[Rollout, Rollout] | None  # the policy's own, and the best


class SimulatorEngine(Engine):
    """Steps its environments one after another, each with all the threads.

    Attributes:
        snapshots: Each environment as it is now, which the caller provides.
        trouble: What the user should hear of: an "error" in the copy, or the name of an environment
            that has changed so that it is "slow".
    """

    def __init__(
        self,
        task: SimulatorDescription,
        settings: Settings,
        count: int,
        compiled: ClosedLoop | None,
        is_proximity_given: bool,
    ) -> None:
        self._is_proximity_given = is_proximity_given
        self._is_exact = simulator_type(task.blueprint.engine).is_exact
        self.task, self.settings, self.rows = task, settings, Rows(task.constraints)
        carried = [
            ("corrections", float, (settings.horizon, task.nu)),
            ("row_size", float, (self.rows.count,)),
            *guard.fields(task.blueprint.nx),
            *foresight.FIELDS,
        ]
        fields = shared_fields(task.ny, task.blueprint.nx, task.nu, task.parameters.size)
        fresh = np.zeros(1, fields + carried)
        fresh["parameters"], fresh["proposed"] = task.parameters, 1
        fresh["fallback"] = np.clip(0, *task.action_bounds)
        super().__init__(fresh, (settings.horizon, task.blueprint.nx, task.nu), count)
        self.snapshots: list[Snapshot | None] = [None] * count
        self._compiled = compiled
        self._own_code = OwnCodeDynamics(task, compiles=settings.engine == "native")
        self.trouble: dict[str, str] = {}
        self.dynamics: ClosedLoop = self._own_code
        self._quickest: ClosedLoop | None = None
        self._plans: Plans = None

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self.slots["is_critic_checked"] = self.slots["value_scale"] = 0
        self.set_memory(self.memory)

    def set_memory(self, memory: WrapperMemory | None) -> None:
        super().set_memory(memory)
        self._quickest = self._compiled if isinstance(self.policy, NetworkPolicy) else None
        for dynamics in filter(None, (self._own_code, self._quickest)):
            dynamics.attach(self.policy, memory)
        self.dynamics = self._quickest or self._own_code

    @property
    def objective(self) -> Objective:
        """With the critic's units as they are stated."""
        assert self.policy is not None
        critic = None if self.settings.critic is False else self.policy.critic
        return self._objective(critic.scale if critic is not None and critic.scale > 0 else 0)

    def proximity(self, has_critic: bool) -> float:
        usual = PROXIMITY if has_critic else NEAREST
        return self.settings.proximity if self._is_proximity_given else usual

    def _objective(self, value_scale: float) -> Objective:
        """Without a critic, the tail is as long as the discount lets the future matter."""
        assert self.policy is not None
        settings = self.settings
        discount = DISCOUNT if self.policy.discount is None else self.policy.discount
        tail = TAIL if value_scale else round(1 / max(1 - discount, 1 / LONGEST_TAIL))
        tail = tail if settings.tail is None else settings.tail
        radius = WIDEST / (1 + self.proximity(bool(value_scale)))
        return Objective(settings.horizon, tail, discount, value_scale, radius)

    def _checked_objective(self, slot: Any, proposal: Array) -> Objective:
        """The critic is checked once in each episode, and after each new policy."""
        stated, settings = self.objective, self.settings
        has_one = self.policy is not None and self.policy.critic is not None
        if has_one and settings.critic is not False and not slot["is_critic_checked"]:
            scale = foresight.check_critic(slot, self.dynamics, proposal, stated)
            slot["value_scale"] = scale or stated.value_scale * bool(settings.critic)
            slot["is_critic_checked"] = True
        objective = self._objective(float(slot["value_scale"]))
        if settings.tail is not None:
            return objective
        return foresight.adjusted(objective, slot, self.dynamics, proposal, bool(self.rows.count))

    def state_of(self, index: int) -> Array:
        """One environment's state as it is now, or NaN if it cannot be copied."""
        snapshot, slot = self.snapshots[index], self.slots[index]
        assert snapshot is not None
        if not self.task.blueprint.has_state_vector:
            return np.array(slot["observation"])
        self._choose_dynamics(index)
        is_loaded = self.dynamics.load(snapshot.env, index, 0, slot["observation"])
        return np.where(is_loaded, self.dynamics.state[: self.task.blueprint.nx], np.nan)

    def is_mismatched(self, slot: Any) -> bool:
        return bool(self.settings.adapt and guard.acts(slot, self._is_exact))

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

    def prepare_first(self) -> None:
        """Nor does a first step take longer than the others."""

    def _step(self) -> None:
        self.seconds[:] = 0
        busy = np.flatnonzero(self.slots["idle"] == 0).tolist()
        plans = self._with_threads({index: self.slots[index] for index in busy})
        self._plans = plans.get(0, self._plans)

    def _look(self) -> None:
        seconds = self.seconds.copy()
        self._with_threads({0: self.draft[0]})
        self.seconds[:] = seconds

    def _with_threads(self, slots: dict[int, Any]) -> dict[int, Plans]:
        threaded = self._quickest or self._own_code
        try:
            threaded.gather()
            return {index: self._whole_step(index, slot) for index, slot in slots.items()}
        finally:
            threaded.dismiss()

    _prepare = _feedback = _step

    @np.errstate(all="ignore")
    def _whole_step(self, index: int, slot: Any) -> Plans:
        last = slot["corrections"].copy() if slot["planned"] else None
        predicts, slot["predicts"], slot["model_error"] = slot["predicts"], False, 0
        slot["iterations"] = slot["step_size"] = slot["predicted_decrease"] = slot["planned"] = 0
        slot["clock"] += 1
        self._choose_dynamics(index)
        proposal = self._proposal(index, slot)
        plans, status = None, Status.NO_IMPROVEMENT
        if not np.isfinite(slot["observation"]).all() or proposal is None:
            status = Status.BAD_OBSERVATION if self.policy else Status.BAD_ACTION
        elif self.policy is not None:
            plans, status = self._plan(index, slot, proposal, last, predicts)
        unrefined = slot["fallback"] if proposal is None else proposal
        action = plans[1].steps["action"][0] if plans else unrefined
        slot["status"], slot["action"] = CODES[status], action.clip(*self.task.action_bounds)
        return plans

    def _choose_dynamics(self, index: int) -> None:
        snapshot, compiled = self.snapshots[index], self._quickest
        if compiled and snapshot:
            self.dynamics = compiled if compiled.serves(snapshot.env) else self._own_code
            if self.dynamics is not compiled:
                self.trouble["slow"] = type(snapshot.env).__name__

    def _plan(
        self, index: int, slot: Any, proposal: Array, last: Array | None, was_predicted: bool
    ) -> tuple[Plans, Status]:
        snapshot = self.snapshots[index]
        assert snapshot is not None
        if not self.dynamics.load(snapshot.env, index, int(slot["clock"]), slot["observation"]):
            return self._diverged()
        state = self.dynamics.state[: self.task.blueprint.nx]
        if was_predicted:
            guard.compare(slot, state)
        slot["state"] = state
        before = slot.copy()

        def search() -> tuple[Plans, Status]:
            for name in _SET_BY_A_SEARCH:
                slot[name] = before[name]
            return self._search(slot, proposal, last)

        if (found := self.dynamics.repeating(search)) is None:
            slot["planned"] = slot["predicts"] = False
        return found or self._diverged()

    def _diverged(self) -> tuple[Plans, Status]:
        if self.dynamics.error is not None:
            self.trouble["error"] = repr(self.dynamics.error)
        return None, Status.ROLLOUT_DIVERGED

    def _proposal(self, index: int, slot: Any) -> Array | None:
        """The agent's action, or else the policy's, if either is finite."""
        if self.policy is not None:
            slot["expected"] = self.dynamics.act(self._seen(index, slot))
        if slot["proposed"] and np.isfinite(slot["proposal"]).all():
            return np.array(slot["proposal"])
        usable = self.policy is not None and np.isfinite(slot["expected"]).all()
        return np.array(slot["expected"]) if usable else None

    def _search(self, slot: Any, proposal: Array, last: Array | None) -> tuple[Plans, Status]:
        dynamics = self.dynamics
        if self.is_mismatched(slot):  # one predicted step will tell when the model fits again
            guard.expect(slot, dynamics, dynamics.predict(proposal))
            return None, Status.MODEL_MISMATCH

        limits = Limits(self.rows, slot["parameters"], slot["row_size"], dynamics.controls)
        objective = self._checked_objective(slot, proposal)

        search = Search(dynamics, objective, limits, proposal, self._timing, int(slot["clock"]))
        last = None if self.settings.keep_plan is False else last
        own, best = search.run(last, self.settings.linearizations or 1)
        plan, increase = best.rollout, search.merit(best) - search.merit(own)
        if math.isnan(plan.value):
            return self._diverged()
        if slot["noise"].any():
            plan = search.perturbed(best, own, slot["noise"]).rollout
            slot["added"] = plan.steps["action"][0] - best.rollout.steps["action"][0]
        guard.expect(slot, dynamics, plan.steps)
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

    def note_action(self, applied: Array) -> None:
        super().note_action(applied)
        self.slots["predicts"] = False
