"""Owns the memory that the C works in, and calls it."""

import ctypes
import functools
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Engine, plan_size
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.engines.native.structs import Callback, PackedNetwork, Solver, aligned
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy


class NativeEngine(Engine):
    """The horizon, the settings and the network are data, so only a new model recompiles."""

    def __init__(self, model: Model, count: int, threads: int = 1) -> None:
        super().__init__(model, count)
        settings, self._library = model.settings, build(model_header(model))
        for name in ("nr_memory_size", "nr_workspace_size"):
            getattr(self._library, name).restype = ctypes.c_size_t
        self._memories = aligned(count * self._library.nr_memory_size(model.horizon))
        self._workspaces = aligned(threads * self._library.nr_workspace_size(model.horizon))
        self._rows = np.column_stack(
            [
                model.row_scale,
                1 / model.row_scale,
                model.softness,
                model.row_first,
                model.row_last,
                model.control_bound_rows,
            ]
        )
        self._controls = np.column_stack(
            [model.low, model.high, model.rest, model.control_curvature, model.proximity]
        )
        self._record = np.zeros(plan_size(model))
        self._solver = Solver(
            horizon=model.horizon,
            max_iterations=model.max_iterations,
            optimized_stages=settings.optimized_stages,
            linearizations=settings.linearizations,
            shared_step=bool(settings.shared_step),
            line_search=settings.line_search is not False,
            fixed_barrier=settings.constraints == "barrier",
            keep_plan=model.keep_plan,
            count=count,
            threads=threads,
            periodic=bool(model.task._periodic),
            barrier=model.barrier,
            converged_barrier=model.converged_barrier,
            cost_scale=model.cost_scale,
            cost_weight=model.cost_weight,
            violation_weight=model.violation_weight,
            rows=self._rows.ctypes.data,
            controls=self._controls.ctypes.data,
            slots=self.slots.ctypes.data,
            memories=self._memories.ctypes.data,
            workspaces=self._workspaces.ctypes.data,
            seconds=self.seconds.ctypes.data,
        )
        self._step = self._bind("nr_step" if count == 1 else "nr_step_batch")
        self._prepare, self._feedback = self._bind("nr_prepare"), self._bind("nr_feedback")
        self._rollout = self._bind("nr_rollout")
        self._export = self._bind("nr_export", ctypes.c_void_p(self._record.ctypes.data))
        self._error: BaseException | None = None
        self.set_reference(self.reference)

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self._solver.network, self._solver.callback = None, Callback()
        if isinstance(policy, NetworkPolicy):
            self._network = PackedNetwork(policy, self._library.nr_vector_floats())
            self._solver.network = ctypes.addressof(self._network.struct)
        elif policy is not None:
            self._solver.callback = Callback(self._call_policy)

    def set_reference(self, table: Array) -> None:
        super().set_reference(table)
        self._solver.reference, self._solver.reference_length = table.ctypes.data, len(table)

    def step(self) -> None:
        self._step()
        if self._error is not None:
            self._raise()

    def prepare(self) -> None:
        self._prepare()
        self._raise()

    def feedback(self) -> None:
        self._feedback()

    def rollout(self, index: int, slot: Any) -> Array:
        """Only roll out, from another engine's slot. Returns a row (x, u) for each stage."""
        self.slots[index] = slot
        w = np.empty((self.model.horizon + 1, self.model.nx + self.model.nu))
        self._rollout(index, ctypes.c_void_p(w.ctypes.data))
        self._raise()
        slot["expected"] = self.slots[index]["expected"]
        return w

    def plan(self) -> Array:
        self._export()
        return self._record.copy()

    def _bind(self, name: str, *arguments: Any) -> Any:
        function = getattr(self._library, name)
        function.restype = None
        return functools.partial(function, ctypes.byref(self._solver), *arguments)

    def _call_policy(self, index: int, stage: int, observation: int, action: int) -> None:
        """The slow path. An exception cannot cross the C, so it waits until the step is over."""
        seen = np.array((ctypes.c_double * self.model.task._ny).from_address(observation))
        result = np.asarray((ctypes.c_double * self.model.nu).from_address(action))
        result[:] = np.nan
        if self._error is None:
            try:
                result[:] = self._ask_policy(index, stage, seen)
            except BaseException as error:
                self._error = error

    def _raise(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error
