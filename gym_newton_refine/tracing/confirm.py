"""Hold a traced task against real steps along a policy's own actions."""

import copy
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.tracing.graph import Untraceable
from gym_newton_refine.tracing.tracer import in_private
from gym_newton_refine.tracing.trials import Moment, Runner
from gym_newton_refine.tracing.verification import Batch, Verdict, reference_of


def confirm(env: Any, task: Equations, policy: Policy, memory: WrapperMemory | None) -> None:
    """Raise the error of a failed trace, unless those steps are reproduced too.

    Args:
        task: The environment's own traced task, through its wrappers.
        memory: That of the wrappers between the task and the policy.
    """
    assert task.readout is not None
    readout, actor = task.readout, _Actor(task, policy, memory)

    def work(runner: Runner) -> None:
        if not Verdict.of(readout, trials := runner.trials(readout, actor)).complaint:
            return
        usual = Batch.of(readout, runner.trials(readout)).usual  # under random actions
        if complaint := Verdict.of(readout, trials, usual).complaint:
            raise Untraceable(f"along the policy's actions, {complaint}")

    in_private(env, work)


class _Actor:
    """The policy, in the units of the bare environment."""

    def __init__(self, task: Equations, policy: Policy, memory: WrapperMemory | None) -> None:
        self._task, self._policy, self._hidden = task, policy, None
        self._action, self._memory = np.zeros(task.nu), None
        if memory is not None:
            transforms, count = copy.deepcopy(memory.transforms), len(memory.tables)
            self._memory = WrapperMemory(transforms, 0, task.ny, task.nu, count)

    def __call__(self, moment: Moment) -> Array:
        task, reading, r = self._task, moment.reading, reference_of(moment)[0]
        p = np.where(np.isnan(reading.parameters), task.parameters, reading.parameters)
        x = call(task.readout.measure, moment.observation, reading.state, r, p)  # type: ignore[union-attr]
        seen = call(task.observation, x, r, p)
        if (memory := self._memory) is not None:
            rows = len(memory.tables)
            memory.measure([], np.tile(seen, (rows, 1)))
            actions, is_first = np.tile(self._action, (rows, 1)), np.full(rows, not moment.step)
            memory.track(memory.transforms, actions, is_first)
            seen = memory.input_of(memory.tables[0])
        hidden = self._hidden if moment.step else None
        (self._action,), self._hidden = self._policy.act(seen[None], hidden, np.zeros(1, bool))
        return np.asarray(
            np.nan_to_num(call(task.control, self._action)).clip(*task.control_bounds)
        )
