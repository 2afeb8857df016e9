"""The dynamics of any MuJoCo environment, by calling its own `step` on a private copy."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.simulators.dynamics import ClosedLoop, Differences, Ending, Rollout, Weights
from gym_newton_refine.simulators.mujoco.directions import Directions
from gym_newton_refine.simulators.mujoco.private_copy import PrivateCopy
from gym_newton_refine.simulators.mujoco.snapshot import Snapshot
from gym_newton_refine.simulators.mujoco.task import SimulatorDescription


class OwnCodeDynamics(ClosedLoop):
    """c/simulator/simulate.c is the same in C, for the environments that have a formula."""

    def __init__(self, task: SimulatorDescription) -> None:
        super().__init__(task)
        blueprint = task.blueprint
        self._copy = PrivateCopy(blueprint.kind, blueprint.constants, blueprint.memory)
        self._dtype = task.blueprint.constants["action_space"].dtype
        self._directions = Directions(self.nx, task.blueprint.quaternions)

    def load(self, snapshot: Snapshot, index: int) -> None:
        self._copy.load(snapshot)
        self._start, self._index, self.state = self._copy.checkpoint(), index, self._copy.state

    def act(self, seen: Array) -> Array:
        return np.asarray(self._actions(seen[None])[0])

    def roll_out(self, proposal: Array, corrections: Array, weights: Weights) -> list[Rollout]:
        return [self._roll_out(proposal, row, weights) for row in corrections]

    def _roll_out(self, wanted: Array, corrections: Array, weights: Weights) -> Rollout:
        memory, steps = self.memory, np.zeros(len(weights.rewarded), self.transition)
        table = memory.tables[self._index].copy() if memory else steps
        inputs, checkpoints, value = [], [], 0.0
        self._copy.restore(self._start)
        for k, step in enumerate(steps):
            if k < len(corrections):
                checkpoints.append(self._copy.checkpoint() if k else self._start)
                wanted = wanted + corrections[k] * self.half_range
            step["state"] = steps[k - 1]["next"] if k else self.state
            step["action"] = wanted.clip(self.low, self.high).astype(self.task.action_dtype)
            ending = self._step(step, self.controls(step["action"]).astype(self._dtype))
            value += np.nan if ending == Ending.DIVERGED else weights.rewarded[k] * step["reward"]
            if ending != Ending.NONE:
                steps = steps[: k + (ending == Ending.TERMINATED)]
                break
            if memory:
                memory.advance(table, step["action"], step["observation"])
            inputs.append(memory.input_of(table) if memory else step["observation"])
            if k + 1 < len(steps) or weights.trusted[k] > 0:
                wanted = self.act(inputs[-1])
            if weights.trusted[k] > 0:
                value += weights.trusted[k] * self._values(inputs[-1][None], wanted[None])[0]
        return Rollout(corrections, steps, np.array(inputs), checkpoints, value)

    def linearize(self, rollout: Rollout, weights: Weights) -> tuple[Array, Array, Differences]:
        stages = len(weights.rewarded)
        found = self._differences(rollout.checkpoints, rollout.steps[:stages])
        after = found.steps["next"]
        motion = found.slopes(self._directions.difference(after, after[:, :1]))
        inputs, stretch = self._nudged_inputs(found, rollout.inputs[:stages])
        wanted = self._actions(inputs.reshape(-1, inputs.shape[-1])).reshape(stages, -1, self.nu)
        response = found.slopes(wanted) / stretch[..., None] / self.half_range
        values = np.zeros(found.steps.shape)
        for k in np.flatnonzero(weights.trusted):
            values[k] = self._values(inputs[k], wanted[k])
        gradient = weights.rewarded[:, None] * found.slopes(found.steps["reward"])
        gradient += weights.trusted[:, None] * found.slopes(values) / stretch
        F = np.concatenate([motion, response], axis=2)
        return self.units[:, None] * F, self.units * gradient, found

    def _differences(self, checkpoints: Any, planned: Array) -> Differences:
        """An action at its upper bound is moved down."""
        nd, count, actions = self.nd, self.nd + self.nu, planned["action"]
        moves = np.tile(self.perturbation * self.units, (len(planned), 1))
        moves[:, nd:] *= np.where(actions + moves[:, nd:] > self.high, -1, 1)
        changes = np.eye(1 + count, count, -1) * moves[:, None]
        steps = np.zeros(changes.shape[:2], self.transition)
        steps["state"] = self._directions.moved(planned["state"][:, None], changes[..., :nd])
        steps["action"] = actions[:, None] + changes[..., nd:]
        controls = self.controls(steps["action"])
        for at in np.ndindex(steps.shape):
            self._copy.restore(checkpoints[at[0]])
            self._copy.place(steps[at]["state"])
            self._step(steps[at], controls[at])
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

    def _step(self, step: Any, control: Array) -> Ending:
        """Fill in a transition from the copy's present state."""
        self.steps += 1
        ending = Ending.DIVERGED
        if (result := self._copy.step(control)) is not None:
            step["next"], step["observation"] = self._copy.state, result.observation
            step["reward"] = result.reward
            ending = Ending.TERMINATED if result.terminated else Ending.NONE
        step["ending"] = ending
        return ending

    def _actions(self, inputs: Array) -> Array:
        assert self.policy is not None
        return np.asarray(self.policy.act(inputs)[0], float)

    def _values(self, inputs: Array, actions: Array) -> Array:
        assert self.policy is not None and self.policy.critic is not None
        return self.policy.critic(self.policy.normalize(inputs), actions)
