"""The dynamics of an environment that has a formula, in C and on several threads."""

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from ctypes import byref, c_int, c_void_p
from pathlib import Path
from typing import Any

import casadi as ca
import mujoco
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import Ending
from gym_newton_refine.engines.native import structs
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.definitions import constants_header, layout_checks
from gym_newton_refine.engines.native.structs import PackedNetwork, PackedView, aligned, fields
from gym_newton_refine.engines.native.translate import Translator
from gym_newton_refine.engines.simulator import dynamics
from gym_newton_refine.engines.view import View
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulator.formulas import Formula
from gym_newton_refine.simulator.snapshot import Snapshot
from gym_newton_refine.simulator.task import SimulatorDescription

_FUNCTIONS = "mj_step mj_rnePostConstraint mj_kinematics mj_resetData mj_getState mj_setState"
_SET_LOG_HANDLER = "_mjPRIVATE_setTlsLogHandler"  # which MuJoCo's own Python bindings rely on
_NOTHING = ctypes.c_char * 0


class Worker(ctypes.Structure):
    _fields_ = fields(c_void_p, "data control entries view units")


class Simulator(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "step find_forces find_places reset get_state set_state set_log_handler"),
        *fields(c_void_p, "model workers team policy view low high matrix offset least most"),
        *fields(c_int, "threads frames single_precision parts size warning_level error_level"),
    )


class Results(ctypes.Structure):
    _fields_ = fields(c_void_p, "states observations rewards endings")


class Rollouts(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "simulator start proposal corrections checkpoints actions inputs"),
        ("results", Results),
        *fields(c_int, "index stages corrected input_size"),
    )


class Steps(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "simulator checkpoints states actions"),
        ("results", Results),
        ("each", c_int),
    )


class Evaluations(ctypes.Structure):
    _fields_ = (*fields(c_void_p, "simulator network inputs outputs"), ("rows", c_int))


@functools.cache
def mujoco_library() -> ctypes.CDLL | None:
    """The library that Python has loaded, if it lets a thread catch its own errors."""
    found = sorted(Path(mujoco.__file__).parent.glob("libmujoco.*"))
    library = ctypes.CDLL(str(found[0])) if found else None
    return (
        library if hasattr(library, _SET_LOG_HANDLER) and hasattr(mujoco, "mjtLogLevel") else None
    )


class CompiledDynamics(dynamics.SimulatorDynamics):
    """Each thread has its own mjData. The user's mjModel is shared, as stepping only reads it."""

    def __init__(self, task: SimulatorDescription, threads: int) -> None:
        super().__init__(task)
        formula, library = task.plant.formula, mujoco_library()
        assert formula is not None and library is not None
        self._formula, self._library = formula, build(_headers(task, formula), "simulate.c")
        self._floats: int = self._library.nr_vector_floats()
        self._tables = [
            np.ascontiguousarray(table, float)
            for table in (
                self.low,
                self.high,
                task.control.matrix,
                task.control.offset,
                *task.plant.control_bounds,
            )
        ]
        self._workers, self._datas = (Worker * threads)(), [None]
        self._team = aligned(self._library.nr_team_size())
        functions = (getattr(library, name) for name in (*_FUNCTIONS.split(), _SET_LOG_HANDLER))
        self._simulator = Simulator(
            *(ctypes.cast(function, c_void_p) for function in functions),
            *(None, ctypes.addressof(self._workers), self._team.ctypes.data, None, None),
            *_addresses(*self._tables),
            threads=threads,
            single_precision=int(task.action_dtype == np.float32),
            parts=int(mujoco.mjtState.mjSTATE_INTEGRATION),
            warning_level=int(mujoco.mjtLogLevel.mjLOG_WARNING),
            error_level=int(mujoco.mjtLogLevel.mjLOG_ERROR),
        )
        self._address = ctypes.addressof(self._simulator)
        self._units = [aligned(self._library.nr_units_size()) for _ in range(threads)]
        for worker, units in zip(self._workers, self._units, strict=True):
            worker.units = units.ctypes.data

    def attach(self, policy: Policy | None, view: View | None) -> None:
        super().attach(policy, view)
        if isinstance(policy, NetworkPolicy):
            self._actor = PackedNetwork(policy, self._floats)
            self._heads = [
                PackedNetwork(head, self._floats)
                for head in (policy.critic.heads if policy.critic else ())
            ]
            self._simulator.policy = ctypes.addressof(self._actor.struct)
        self._packed_view = view and PackedView(view, len(self._workers))
        self._simulator.view = self._packed_view and ctypes.addressof(self._packed_view.struct)
        for worker, table in zip(
            self._workers, self._packed_view.predicted if self._packed_view else (), strict=False
        ):
            worker.view = table.ctypes.data

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        self._library.nr_gather(byref(self._simulator))
        try:
            yield
        finally:
            self._library.nr_dismiss(byref(self._simulator))

    def load(self, snapshot: Snapshot, index: int) -> None:
        model, data, simulator = snapshot.model, snapshot.data, self._simulator
        if getattr(self._datas[0], "nbuffer", None) != data.nbuffer:
            self._make_workers(model)
        self._model, self.index = model, index
        simulator.model, simulator.frames = model._address, snapshot.frames  # noqa: SLF001
        self._start = np.empty(simulator.size + 1)
        mujoco.mj_getState(model, data, self._start[:-1], simulator.parts)
        self.state = self._start[1 : 1 + self.nx]
        # MuJoCo leaves most entries from before its last substep, so the state does not tell them.
        entries = np.concatenate([getattr(data, name).ravel() for name in self._fields])[
            self._picks
        ]
        self._library.nr_mark(*map(c_void_p, _addresses(entries, self._start[-1:])))

    def _make_workers(self, model: Any) -> None:
        self._simulator.size = mujoco.mj_stateSize(model, self._simulator.parts)
        self._datas = [mujoco.MjData(model) for _ in self._workers]
        entries = self._formula.entries
        self._entries = [
            np.array([getattr(data, name).ctypes.data + 8 * i for name, i in entries], np.uintp)
            for data in self._datas
        ]
        for worker, data, table in zip(self._workers, self._datas, self._entries, strict=True):
            worker.data = data._address  # type: ignore[attr-defined]  # noqa: SLF001
            worker.control, worker.entries = _addresses(data.ctrl, table)  # type: ignore[attr-defined]
        self._fields = sorted({name for name, _ in entries})
        sizes = [getattr(self._datas[0], name).size for name in self._fields]
        starts = dict(zip(self._fields, np.cumsum([0, *sizes]), strict=False))
        self._picks = np.array([starts[name] + i for name, i in entries])

    def roll_out(self, proposal: Array, corrections: Array, stages: int) -> dynamics.Rollouts:
        count, corrected = corrections.shape[:2]
        width = self.view.inputs if self.view else self.task.ny
        found = dynamics.Rollouts(
            np.zeros((count, stages, self.nu)),
            dynamics.Results.empty((count, stages), self.nx, self.task.ny),
            np.zeros((count, stages, width)),
            np.empty((count, corrected, self._start.size)),
        )
        given = [np.ascontiguousarray(array, float) for array in (proposal, corrections)]
        call = Rollouts(
            self._address,
            *_addresses(self._start, *given, found.checkpoints, found.actions, found.inputs),
            Results(*_addresses(*vars(found.results).values())),
            *(self.index, stages, corrected, width),
        )
        self._library.nr_roll_out(byref(call), count)
        self.steps += int(np.count_nonzero(found.results.endings != Ending.UNREACHED.value))
        return found

    def step(self, checkpoints: Array, states: Array, actions: Array) -> dynamics.Results:
        results = dynamics.Results.empty(states.shape[:2], self.nx, self.task.ny)
        given = [np.ascontiguousarray(array, float) for array in (checkpoints, states, actions)]
        where = Results(*_addresses(*vars(results).values()))
        call = Steps(self._address, *_addresses(*given), where, states.shape[1])
        self._library.nr_take_steps(byref(call), results.rewards.size)
        self.steps += results.rewards.size
        return results

    def act(self, inputs: Array) -> Array:
        return self._evaluate(self._actor, inputs, self.nu)

    def value(self, inputs: Array, actions: Array) -> Array:
        assert self.policy is not None and self.policy.critic is not None
        critic = self.policy.critic
        rows = critic.inputs(self.policy.normalize(inputs), actions)
        return critic.combined([self._evaluate(head, rows, 1) for head in self._heads])

    def _evaluate(self, network: PackedNetwork, inputs: Array, width: int) -> Array:
        """NumPy would do, but its own threads would then compete with the simulator's."""
        inputs, outputs = np.ascontiguousarray(inputs, float), np.empty((len(inputs), width))
        address = ctypes.addressof(network.struct)
        call = Evaluations(self._address, address, *_addresses(inputs, outputs), len(inputs))
        self._library.nr_evaluate(byref(call))
        return outputs


def _addresses(*arrays: Array) -> list[int]:
    """Three times as quick as NumPy's `ctypes.data`."""
    return [ctypes.addressof(_NOTHING.from_buffer(array.data)) for array in arrays]


def _headers(task: SimulatorDescription, formula: Formula) -> dict[str, str]:
    read = formula.outcome.sx_in(0)
    names = [name for name, _ in formula.entries]
    marks = ca.which_depends(formula.outcome(read, 0, 0)[3], read, 1, False)
    sizes = {
        "NX": task.plant.nx,
        "NU": task.nu,
        "NY": task.ny,
        "ENTRIES": len(names),
        "NEEDS_FORCES": int("cfrc_ext" in names),
        "NEEDS_PLACES": int(any(m and n != "qpos" for m, n in zip(marks, names, strict=True))),
    }
    function = Translator(exact=True).function("model_outcome", formula.outcome, "double")
    layouts = {
        kind.__name__: kind for kind in (Worker, Simulator, Results, Rollouts, Steps, Evaluations)
    }
    layouts |= {name: getattr(structs, name) for name in ("Layer", "Network", "View")}
    return {
        "constants.h": constants_header(),
        "model.h": "\n".join([*(f"#define {k} {v}" for k, v in sizes.items()), function]),
        "layout.h": layout_checks(layouts),
    }
