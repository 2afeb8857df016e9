"""One model's compiled step, and the memory that it works in."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.native import solver_data, structs
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.engines.native.definitions import estimator_headers, step_headers
from gym_newton_refine.engines.native.extension import fastest_port
from gym_newton_refine.engines.native.structs import Solver, aligned
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import plan_size


class Program:
    """host.c's functions, bound to an engine's slots.

    `step`, `look`, `prepare` and `feedback` return a `Dispatch`.
    """

    def __init__(
        self, engine: ModelEngine, model: Model, library: ctypes.CDLL, threads: int
    ) -> None:
        count = len(engine.slots)
        for name in ("nr_warm_starts_size", "nr_workspace_size"):
            getattr(library, name).restype = ctypes.c_size_t
        self.build = Path(library._name).stem  # noqa: SLF001  (which stands for its code and its target)
        self.warm_starts = aligned(count * library.nr_warm_starts_size(model.horizon))
        self._workspaces = aligned(threads * library.nr_workspace_size(model.horizon))
        self._prepared_step = aligned(library.nr_step_size())
        self._tables, self._record = solver_data.solver_tables(model), np.zeros(plan_size(model))
        solver = Solver(
            **solver_data.solver_settings(model),
            **{name: table.ctypes.data for name, table in self._tables.items()},
            warm_starts=self.warm_starts.ctypes.data,
            workspaces=self._workspaces.ctypes.data,
        )
        arrays = (engine.slots, engine.draft, self._prepared_step, engine.seconds)
        addresses = (array.ctypes.data for array in arrays)
        self._controller = structs.Controller(solver, count, threads, *addresses)
        self.solver, address = self._controller.solver, ctypes.addressof(self._controller)

        def bind(name: str) -> Callable[[], int]:
            function: Any = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
            return functools.partial(engine.port.call, function, address)

        self.step = bind("nr_step" if count == 1 else "nr_step_batch")
        self.look, self.prepare = bind("nr_look"), bind("nr_prepare")
        self.feedback, pointer = bind("nr_feedback"), ctypes.c_void_p(address)
        self.rollout = functools.partial(library.nr_rollout, pointer)
        record = ctypes.c_void_p(self._record.ctypes.data)
        self._export = functools.partial(library.nr_export, pointer, record)
        self.vector_floats: int = library.nr_vector_floats()
        self._lent = ctypes.c_void_p.in_dll(library, "nr_lent")
        self.can_round = bool(library.nr_can_round())

    def attach_estimator(self, engine: ModelEngine, library: ctypes.CDLL) -> None:
        library.nr_borrow(ctypes.byref(self._lent))
        known, self._costs = solver_data.estimator_data(engine.model)
        costs, histories = self._costs.ctypes.data, engine.histories.ctypes.data
        addresses = costs, ctypes.addressof(self.solver), histories
        self._estimator = structs.Estimator(*known.values(), *addresses)
        self._controller.estimator = ctypes.addressof(self._estimator)
        self._controller.update_estimate = ctypes.cast(library.nr_update_estimate, ctypes.c_void_p)

    def plan(self) -> Array:
        self._export()
        return self._record.copy()


def programs_of(engine: ModelEngine, threads: int) -> list[Program]:
    """A program for each of the engine's models, which compile side by side."""
    models = engine.models
    headers = [{"model.h": model_header(model), **step_headers(model)} for model in models]
    with ThreadPoolExecutor() as pool:
        libraries, port = pool.map(build, headers), pool.submit(fastest_port)
        if engine.monitored:
            estimator = build(headers[0] | estimator_headers(models[0]), "estimator/estimator.c")
        engine.port = port.result()
        programs = [Program(engine, *pair, threads) for pair in zip(models, libraries, strict=True)]
    if engine.monitored:
        programs[0].attach_estimator(engine, estimator)
    return programs
