"""Owns the memory that the C works in, and calls it."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.engines.native.definitions import constants_header, layout_header
from gym_newton_refine.engines.native.structs import (
    Callback,
    PackedNetwork,
    Solver,
    aligned,
    control_type,
    row_type,
    table,
)
from gym_newton_refine.engines.slot import plan_size
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy


class NativeEngine(Engine):
    """The horizon, the settings and the network are data, so only a new model recompiles."""

    def __init__(
        self,
        model: Model,
        count: int,
        threads: int = 1,
        ask_policy: Callable[[int, int, Array], Array] | None = None,
    ) -> None:
        """Another engine that borrows the rollout passes its own `ask_policy`."""
        super().__init__(model, count)
        self._ask = ask_policy or self._ask_policy
        rows, tuning = model.rows, model.tuning
        settings = model.settings
        self._library = build(
            {
                "constants.h": constants_header(),
                "model.h": model_header(model),
                "layout.h": layout_header(model),
            }
        )
        for name in ("nr_memory_size", "nr_workspace_size"):
            getattr(self._library, name).restype = ctypes.c_size_t
        self._memories = aligned(count * self._library.nr_memory_size(model.horizon))
        self._workspaces = aligned(threads * self._library.nr_workspace_size(model.horizon))
        self._prepared_step = aligned(self._library.nr_step_size())
        least, greatest = rows.bound_sizes
        self._rows = table(
            row_type(),
            scale=tuning.row_scale,
            inverse_scale=1 / tuning.row_scale,
            softness=tuning.softness,
            least=np.pad(least, (0, rows.count - least.size)),
            greatest=np.pad(greatest, (0, rows.count - least.size)),
            priority=rows.priority,
            first=rows.first,
            last=rows.last,
            bounds_control=rows.bounds_control,
        )
        self._controls = table(
            control_type(model.nu),
            low=model.low,
            high=model.high,
            rest=tuning.rest,
            scale=tuning.control_scale,
            curvature=tuning.control_curvature,
            proximity=tuning.proximity,
        )
        self._record = np.zeros(plan_size(model))
        self._solver = Solver(
            horizon=model.horizon,
            max_iterations=model.max_iterations,
            optimized_stages=settings.optimized_stages,
            linearizations=model.linearizations,
            most_linearizations=model.most_linearizations,
            insists=settings.insists,
            stated_barrier=settings.barrier is not None,
            shared_step=bool(settings.shared_step),
            line_search=settings.line_search is not False,
            fixed_barrier=settings.constraints == "barrier",
            keep_plan=model.keep_plan,
            count=count,
            threads=threads,
            periodic=model.task.periodic,
            barrier=tuning.barrier,
            converged_barrier=tuning.converged_barrier,
            cost_scale=tuning.cost_scale,
            cost_weight=tuning.cost_weight,
            violation_weight=tuning.violation_weight,
            rows=self._rows.ctypes.data,
            controls=self._controls.ctypes.data,
            slots=self.slots.ctypes.data,
            draft=self.draft.ctypes.data,
            memories=self._memories.ctypes.data,
            workspaces=self._workspaces.ctypes.data,
            prepared=self._prepared_step.ctypes.data,
            seconds=self.seconds.ctypes.data,
        )
        self._nr_step = self._bind("nr_step" if count == 1 else "nr_step_batch")
        self._nr_look, self._nr_prepare = self._bind("nr_look"), self._bind("nr_prepare")
        self._nr_feedback, self._nr_rollout = self._bind("nr_feedback"), self._bind("nr_rollout")
        self._nr_export = self._bind("nr_export", ctypes.c_void_p(self._record.ctypes.data))
        self._error: BaseException | None = None
        self._calls_python = False
        self.set_reference(self.reference)

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self._solver.network, self._solver.callback = None, Callback()
        self._calls_python = not isinstance(policy, NetworkPolicy | None)
        if isinstance(policy, NetworkPolicy):
            self._network = PackedNetwork(policy, self._library.nr_vector_floats())
            self._solver.network = ctypes.addressof(self._network.struct)
        elif policy is not None:
            self._solver.callback = Callback(self._call_policy)

    def set_reference(self, table: Array) -> None:
        super().set_reference(table)
        self._solver.reference, self._solver.reference_length = table.ctypes.data, len(table)

    def step(self) -> None:
        if self._calls_python:
            return super().step()
        self.prepared = False  # a compiled policy has no state and cannot raise, so skip the rest
        self._nr_step()

    def feedback(self) -> None:
        if self._calls_python or not self.prepared:
            return super().feedback()
        self.prepared = False
        self._nr_feedback()

    def rollout(self, index: int, slot: Any) -> Array:
        """Only roll out, from another engine's slot. Returns a row (x, u) for each stage."""
        self.slots[index] = slot
        w = np.empty((self.model.horizon + 1, self.model.nx + self.model.nu))
        self._nr_rollout(index, ctypes.c_void_p(w.ctypes.data))
        self._raise()
        slot["expected"] = self.slots[index]["expected"]
        return w

    def plan(self) -> Array:
        self._nr_export()
        return self._record.copy()

    def _step(self) -> None:
        self._nr_step()
        self._raise()

    def _look(self) -> None:
        self._nr_look()
        self._raise()

    def _prepare(self) -> None:
        self._nr_prepare()
        self._raise()

    def _feedback(self) -> None:
        self._nr_feedback()
        self._raise()

    def _bind(self, name: str, *arguments: Any) -> Any:
        function = getattr(self._library, name)
        function.restype = None
        return functools.partial(function, ctypes.byref(self._solver), *arguments)

    def _call_policy(self, index: int, stage: int, observation: int, action: int) -> None:
        """The slow path. An exception cannot cross the C, so it waits until the step is over."""
        seen = np.array((ctypes.c_double * self.model.task.ny).from_address(observation))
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
