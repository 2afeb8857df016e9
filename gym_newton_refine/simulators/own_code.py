"""The closed loop on any simulator, by calling the environment's own `step`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulators.actor import Actor, actor_for
from gym_newton_refine.simulators.directions import Directions
from gym_newton_refine.simulators.dynamics import (
    ClosedLoop,
    Differences,
    Ending,
    Result,
    Rollout,
    Weights,
)
from gym_newton_refine.simulators.simulator import Simulator, simulator_type
from gym_newton_refine.simulators.task import SimulatorDescription
from gym_newton_refine.stack.memory import WrapperMemory


class OwnCodeDynamics(ClosedLoop):
    """c/simulator/simulate.c is the same in C, for the environments that have a formula.

    Args:
        compiles: Whether the policy's network may run in C.
    """

    def __init__(self, task: SimulatorDescription, compiles: bool = False) -> None:
        super().__init__(task)
        self._simulators: dict[int, Simulator] = {}  # one for each environment of a batch
        self._directions = Directions(self.nx, task.blueprint.quaternions)
        self._compiles, self._dtype = compiles, task.blueprint.control_dtype
        least, most = task.blueprint.control_bounds
        is_within = (least <= self.low).all() and (self.high <= most).all()
        self._is_direct = task.control.identity and is_within  # so the action is the control
        self._made: Actor | None = None

    def attach(self, policy: Policy | None, memory: WrapperMemory | None) -> None:
        super().attach(policy, memory)
        self._made = None

    def load(self, env: Any, index: int, key: int, observation: Array) -> bool:
        blueprint = self.task.blueprint
        if index not in self._simulators:
            kind = simulator_type(blueprint.engine)
            self._simulators[index] = kind(blueprint.recopies, blueprint.remembered)
        self._simulator = simulator = self._simulators[index]
        self._index, self._shape, self.state = index, env.action_space.shape, np.empty(self.nx)
        try:
            simulator.load(env, key)
        except Exception as error:  # it has come to hold what cannot be copied
            self.error = error
            return False
        self.check_sizes(simulator.sizes)
        if simulator.is_new and not simulator.recopies:  # so that `repeating` seldom has to
            self.repeating(lambda: self.predict(np.clip(0, self.low, self.high)))
        if blueprint.has_state_vector:
            simulator.restore()
            simulator.read_state(self.state)
        else:
            self.state[:] = observation
        return True

    def repeating(self, work: Callable[[], Result]) -> Result | None:
        result, is_complete = self._simulator.repeating(work)
        return result if is_complete else None

    @property
    def is_noisy(self) -> bool:
        return self._simulator.has_drawn

    @contextlib.contextmanager
    def other_draws(self) -> Iterator[None]:
        self._simulator.key = ~self._simulator.key
        yield
        self._simulator.key = ~self._simulator.key

    def act(self, seen: Array) -> Array:
        return self._actor.act(seen)

    @property
    def _actor(self) -> Actor:
        if self._made is None:
            assert self.policy is not None
            dtype = self.task.action_dtype
            self._made = actor_for(self.policy, self.low, self.high, dtype, self._compiles)
        return self._made

    def roll_out(self, proposal: Array, corrections: Array, weights: Weights) -> list[Rollout]:
        self._simulator.error = None
        rollouts = [self._roll_out(proposal, row, weights) for row in corrections]
        self.error = self._simulator.error
        return rollouts

    def _roll_out(self, proposal: Array, corrections: Array, weights: Weights) -> Rollout:
        """The loop runs between the environment's steps, so it leaves all it can for later."""
        simulator, memory = self._simulator, self.memory
        stages, moves = len(weights.rewarded), corrections * self.half_range
        steps, actions = np.zeros(stages, self.transition), np.zeros((stages, self.nu))
        actions[0] = (proposal + moves[0]).clip(self.low, self.high).astype(self.task.action_dtype)
        observations, states = steps["observation"], steps["next"]
        inputs = np.empty((stages, memory.inputs)) if memory else observations
        table = memory.tables[self._index].copy() if memory else steps
        read = len(moves) + 1 if self.task.blueprint.has_state_vector else 0  # states of a plan
        rewards, ending = [], Ending.NONE
        simulator.restore()
        controls, step = actions.reshape(stages, *self._shape), simulator.step
        fill = self._actor.along(inputs, moves, actions) if stages > 1 else None
        for k, (control, observation) in enumerate(zip(controls, observations, strict=True)):
            if k and fill:
                fill(k)
            if not self._is_direct:
                control = self.controls(actions[k]).reshape(self._shape)
            outcome = step(control.astype(self._dtype), observation)
            if outcome is None:
                ending = Ending.DIVERGED
                break
            rewards.append(outcome[0])
            if k < read:
                simulator.read_state(states[k])
            if outcome[1]:
                ending = steps[k]["ending"] = Ending.TERMINATED
                break
            if memory:
                memory.advance(table, actions[k], observation)
                inputs[k] = memory.input_of(table)

        taken = len(rewards)
        self.steps += taken
        steps["action"], steps["reward"][:taken] = actions, rewards
        states[:] = states if read else observations
        steps["state"][0], steps["state"][1:] = self.state, states[:-1]
        inputs = inputs[: taken - (ending == Ending.TERMINATED)]
        value = math.nan if ending == Ending.DIVERGED else float(weights.rewarded[:taken] @ rewards)
        if (judged := np.flatnonzero(weights.trusted[: len(inputs)])).size:
            value += weights.trusted[judged] @ self.values(inputs[judged])
        return Rollout(corrections, steps[:taken], inputs, None, value)

    def linearize(self, rollout: Rollout, weights: Weights) -> tuple[Array, Array, Differences]:
        stages = len(weights.rewarded)
        found = self._differences(rollout.steps[:stages])
        after = found.steps["next"]
        motion = found.slopes(self._directions.difference(after, after[:, :1]))
        inputs, stretch = self._nudged_inputs(found, rollout.inputs[:stages])
        wanted = self._actions(inputs.reshape(-1, inputs.shape[-1])).reshape(stages, -1, self.nu)
        response = found.slopes(wanted) / stretch[..., None] / self.half_range
        values = np.zeros(found.steps.shape)
        for k in np.flatnonzero(weights.trusted):
            values[k] = self.values(inputs[k], wanted[k])
        gradient = weights.rewarded[:, None] * found.slopes(found.steps["reward"])
        gradient += weights.trusted[:, None] * found.slopes(values) / stretch
        F = np.concatenate([motion, response], axis=2)
        return self.units[:, None] * F, self.units * gradient, found

    def _differences(self, planned: Array) -> Differences:
        """An action at its upper bound is moved down."""
        nd, count, actions = self.nd, self.nd + self.nu, planned["action"]
        moves = np.tile(self.perturbation * self.units, (len(planned), 1))
        moves[:, nd:] *= np.where(actions + moves[:, nd:] > self.high, -1, 1)
        changes = np.eye(1 + count, count, -1) * moves[:, None]
        steps = np.zeros(changes.shape[:2], self.transition)
        steps["state"] = self._directions.moved(planned["state"][:, None], changes[..., :nd])
        steps["action"] = actions[:, None] + changes[..., nd:]
        simulator, shape = self._simulator, self._shape
        controls = self.controls(steps["action"]).reshape(*steps.shape, *shape)
        applied = self.controls(actions).astype(self._dtype).reshape(-1, *shape)
        simulator.restore()
        for k, stage in enumerate(steps):
            saved, outcomes = simulator.save(), []
            columns = stage["state"], controls[k], stage["observation"], stage["next"]
            for state, control, observation, after in zip(*columns, strict=True):
                simulator.place(state)
                outcomes.append(simulator.step(control, observation) or (0, Ending.DIVERGED))
                simulator.read_state(after)
                simulator.restore(saved)
            stage["reward"], stage["ending"] = zip(*outcomes, strict=True)
            simulator.step(applied[k], np.empty(self.task.ny))
        self.steps += steps.size + len(steps)
        diverged = steps["ending"] == Ending.DIVERGED
        steps["observation"][diverged] = steps["next"][diverged] = 0
        alike = steps["ending"][:, 1:] == steps["ending"][:, :1]
        return Differences(steps, np.where(alike, moves, np.inf))

    def _nudged_inputs(self, found: Differences, inputs: Array) -> tuple[Array, Array]:
        """The networks' inputs after each moved step, and by how much each change was stretched.

        In float32, a network would not notice the move itself. A wrapper's memory of earlier steps
        is held still.
        """
        memory, policy, observations = self.memory, self.policy, found.steps["observation"]
        changes = observations - observations[:, :1]
        changes = changes if memory is None else memory.response(changes, self._index)
        scale = 1 if policy is None or policy.normalizer is None else policy.normalizer.std
        largest = np.abs(changes / scale).max(axis=2)
        stretch = self.nudge / np.where(largest > 1e-13, largest, self.nudge)
        return inputs[:, None] + stretch[..., None] * changes, stretch[:, 1:]

    def _actions(self, inputs: Array) -> Array:
        assert self.policy is not None
        return np.asarray(self.policy.act(inputs)[0], float)
