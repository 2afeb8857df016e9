"""The dynamics of any MuJoCo environment, by calling its own `step` on a private copy."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import Ending
from gym_newton_refine.engines.simulator.dynamics import Results, Rollouts, SimulatorDynamics
from gym_newton_refine.simulator.private_copy import Checkpoint, PrivateCopy
from gym_newton_refine.simulator.snapshot import Snapshot
from gym_newton_refine.simulator.task import SimulatorDescription


class OwnCodeDynamics(SimulatorDynamics):
    """`native/c/simulate.c` is the same in C, for the environments that have a formula."""

    def __init__(self, task: SimulatorDescription) -> None:
        super().__init__(task)
        self._copy = PrivateCopy(task.plant.kind, task.plant.constants, task.plant.memory)
        self._dtype = task.plant.constants["action_space"].dtype

    def load(self, snapshot: Snapshot, index: int) -> None:
        self._copy.load(snapshot)
        self._start, self.index, self.state = self._copy.checkpoint(), index, self._copy.state

    def roll_out(self, proposal: Array, corrections: Array, stages: int) -> Rollouts:
        shape, view, corrected = (len(corrections), stages), self.view, corrections.shape[1]
        inputs = np.zeros((*shape, view.inputs if view else self.task.ny))
        results = Results.empty(shape, self.nx, self.task.ny)
        rollouts = Rollouts(np.zeros((*shape, self.nu)), results, inputs, [])
        for i, row in enumerate(corrections):
            self._copy.restore(self._start)
            memory = view.memory[self.index].copy() if view else inputs
            wanted, checkpoints = proposal, []
            for k in range(stages):
                if k < corrected:
                    checkpoints.append(self._copy.checkpoint() if k else self._start)
                    wanted = wanted + row[k]
                action = wanted.clip(self.low, self.high).astype(self.task.action_dtype)
                rollouts.actions[i, k] = action
                if not self._step(self.controls(action).astype(self._dtype), results, (i, k)):
                    break
                if view:
                    view.advance(memory, action, results.observations[i, k])
                inputs[i, k] = view.input_of(memory) if view else results.observations[i, k]
                if k + 1 < stages:
                    wanted = self.act(inputs[i, k][None])[0]
            rollouts.checkpoints.append(checkpoints)
        return rollouts

    def step(self, checkpoints: list[Checkpoint], states: Array, actions: Array) -> Results:
        results = Results.empty(states.shape[:2], self.nx, self.task.ny)
        controls = self.controls(actions)
        for at in np.ndindex(states.shape[:2]):
            self._copy.restore(checkpoints[at[0]])
            self._copy.place(states[at])
            self._step(controls[at], results, at)
        return results

    def _step(self, control: Array, results: Results, at: Any) -> bool:
        """Returns whether the episode goes on."""
        self.steps += 1
        if (result := self._copy.step(control)) is None:
            results.endings[at] = Ending.DIVERGED
            return False
        results.states[at], results.rewards[at] = self._copy.state, result.reward
        results.observations[at] = result.observation
        results.endings[at] = Ending.TERMINATED if result.terminated else Ending.NONE
        return not result.terminated
