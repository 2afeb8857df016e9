"""One model's compiled step, and the memory that it works in."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.codegen import model_header
from gym_newton_refine.engines.native.definitions import constants_header, layout_header
from gym_newton_refine.engines.native.solver_data import solver_settings, solver_tables
from gym_newton_refine.engines.native.structs import Solver, aligned
from gym_newton_refine.engines.slot import plan_size


class Program:
    """host.c's functions, bound to an engine's slots.

    `step`, `look`, `prepare` and `feedback` return whether they left a slot to the corrected
    model's program.
    """

    def __init__(
        self, engine: ModelEngine, model: Model, library: ctypes.CDLL, threads: int
    ) -> None:
        count = len(engine.slots)
        for name in ("nr_memory_size", "nr_workspace_size"):
            getattr(library, name).restype = ctypes.c_size_t
        self._memories = aligned(count * library.nr_memory_size(model.horizon))
        self._workspaces = aligned(threads * library.nr_workspace_size(model.horizon))
        self._prepared_step = aligned(library.nr_step_size())
        self._tables, self._record = solver_tables(model), np.zeros(plan_size(model))
        self.solver = Solver(
            **solver_settings(model),
            **{name: table.ctypes.data for name, table in self._tables.items()},
            count=count,
            threads=threads,
            slots=engine.slots.ctypes.data,
            draft=engine.draft.ctypes.data,
            memories=self._memories.ctypes.data,
            workspaces=self._workspaces.ctypes.data,
            prepared=self._prepared_step.ctypes.data,
            seconds=engine.seconds.ctypes.data,
        )

        def bind(name: str, *arguments: Any) -> Callable[..., int]:
            return functools.partial(getattr(library, name), ctypes.byref(self.solver), *arguments)

        self.step = bind("nr_step" if count == 1 else "nr_step_batch")
        self.look, self.prepare = bind("nr_look"), bind("nr_prepare")
        self.feedback, self.rollout = bind("nr_feedback"), bind("nr_rollout")
        self._export = bind("nr_export", ctypes.c_void_p(self._record.ctypes.data))
        self.vector_floats: int = library.nr_vector_floats()
        self.can_round = bool(library.nr_can_round())

    def plan(self) -> Array:
        self._export()
        return self._record.copy()


def programs_of(engine: ModelEngine, threads: int) -> list[Program]:
    """A program for each of the engine's models, which compile side by side."""
    headers = [
        {
            "constants.h": constants_header(),
            "model.h": model_header(m),
            "layout.h": layout_header(m),
        }
        for m in engine.models
    ]
    with ThreadPoolExecutor() as pool:
        libraries = pool.map(build, headers)
        adapt = build(headers[0], "adapt.c").nr_adapt if engine.model.settings.adapt else 0
        programs = [
            Program(engine, *pair, threads) for pair in zip(engine.models, libraries, strict=True)
        ]
    programs[0].solver.adapt = ctypes.cast(adapt, ctypes.c_void_p)
    return programs
