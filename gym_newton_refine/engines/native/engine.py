"""The engine that calls the C."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.critic import TerminalCritic
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.native.program import programs_of
from gym_newton_refine.engines.native.structs import (
    Callback,
    Dispatch,
    PackedCritic,
    PackedMemory,
    PackedNetwork,
)
from gym_newton_refine.model.model import Model
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.memory import WrapperMemory

_LEFT = int(Dispatch.CORRECTED)  # a plain number is quicker to compare with


class NativeEngine(ModelEngine):
    """The horizon, the settings and the network are data, so only a new model recompiles."""

    def __init__(
        self,
        models: list[Model],
        count: int,
        monitored: bool,
        threads: int = 1,
        ask_policy: Callable[[int, int, Array], Array] | None = None,
    ) -> None:
        """Another engine that borrows the rollout passes its own `ask_policy`."""
        super().__init__(models, count, monitored)
        self._ask = ask_policy or self._ask_policy
        self._programs, self._threads = programs_of(self, threads), threads
        self._plain, self._corrected = self._programs[0], self._programs[-1]
        self._is_corrected = self.slots["estimate"]["corrected"]
        self._error: BaseException | None = None
        self._calls_python = False
        self.set_reference(self.reference)

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self._calls_python = not isinstance(policy, NetworkPolicy | None)
        network = None
        if isinstance(policy, NetworkPolicy):
            may_round = self.may_round and self._plain.can_round
            ranges = _action_ranges(self.model) if may_round else None
            self._network = PackedNetwork(policy, self._plain.vector_floats, ranges)
            network = ctypes.addressof(self._network.struct)
        callback = Callback(self._call_policy) if self._calls_python else Callback()
        for program in self._programs:
            program.solver.network, program.solver.callback = network, callback

    def set_critic(self, critic: TerminalCritic | None) -> None:
        super().set_critic(critic)
        self._packed_critic = packed = critic and PackedCritic(critic, self._plain.vector_floats)
        for program in self._programs:
            program.solver.critic = packed and ctypes.addressof(packed.struct)

    def set_memory(self, memory: WrapperMemory | None) -> None:
        super().set_memory(memory)
        lanes = self._plain.vector_floats // 2
        self._packed_memory = packed = memory and PackedMemory(memory, self._threads * lanes)
        for program in self._programs:
            program.solver.memory = packed and ctypes.addressof(packed.struct)

    def set_reference(self, table: Array) -> None:
        super().set_reference(table)
        for program in self._programs:
            program.solver.reference = table.ctypes.data
            program.solver.reference_length = table.shape[-2]

    def step(self) -> None:
        if self._calls_python:
            return super().step()
        self.prepared = False  # a compiled policy has no state and cannot raise, so skip the rest
        if self._plain.step() == _LEFT:
            self._corrected.step()

    def feedback(self) -> None:
        if self._calls_python or not self.prepared:
            return super().feedback()
        self.prepared = False
        if self._plain.feedback() == _LEFT:
            self._corrected.feedback()

    def rollout(self, index: int, slot: Any) -> Array:
        """Only roll out, from another engine's slot. Returns a row (x, u) for each stage."""
        self.slots[index] = slot
        w = np.empty((self.model.horizon + 1, self.model.nx + self.model.nu))
        self._plain.rollout(index, ctypes.c_void_p(w.ctypes.data))
        self._raise()
        slot["expected"] = self.slots[index]["expected"]
        return w

    def plan(self) -> Array:
        return (self._corrected if self._is_corrected[0] else self._plain).plan()

    def parts(self) -> dict[str, Any]:
        return super().parts() | {each.build: each.warm_starts.tobytes() for each in self._programs}

    def _restore_warm_starts(self, parts: dict[str, Any]) -> bool:
        if is_known := all(each.build in parts for each in self._programs):
            for each in self._programs:
                each.warm_starts[:] = np.frombuffer(parts[each.build], np.uint8)
        return is_known

    def _step(self) -> None:
        self._run(self._plain.step, self._corrected.step)

    def _look(self) -> None:
        self._run(self._plain.look, self._corrected.look)

    def _prepare(self) -> None:
        self._run(self._plain.prepare, self._corrected.prepare)

    def _feedback(self) -> None:
        self._run(self._plain.feedback, self._corrected.feedback)

    def _run(self, plain: Callable[[], int], corrected: Callable[[], int]) -> None:
        if plain() == _LEFT:
            corrected()
        self._raise()

    def _call_policy(self, index: int, stage: int, observation: int, action: int) -> None:
        """The slow path. An exception cannot cross the C, so it waits until the step is over."""
        size = self.memory.inputs if self.memory else self.model.task.ny
        seen = np.array((ctypes.c_double * size).from_address(observation))
        result = np.asarray((ctypes.c_double * self.model.nu).from_address(action))
        result[:] = np.nan
        if self._error is None:
            try:
                result[:] = self._ask(index, stage, seen)
            except BaseException as error:
                self._error = error

    def _raise(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error


def _action_ranges(model: Model) -> Array:
    """How far each action moves, to first order, between the bounds of the controls."""
    margin = model.tuning.control_scale / 2  # as the map may be clipped at a bound
    inside = np.clip(model.tuning.rest, model.low + margin, model.high - margin)
    slopes = abs(model.task.action.jacobian()(inside, 0).full())
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(slopes == 0, 0, slopes * (model.high - model.low)).sum(axis=1))
