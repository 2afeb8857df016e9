"""The dynamics of an environment that has a formula, in C and on several threads."""

import ctypes
import functools
import itertools
import operator
from ctypes import byref, c_double, c_int, c_void_p
from typing import Any

import casadi as ca
import mujoco
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native import structs
from gym_newton_refine.engines.native.build import NoNativeEngine, build
from gym_newton_refine.engines.native.definitions import constants_header, layout_checks
from gym_newton_refine.engines.native.structs import (
    PackedMemory,
    PackedNetwork,
    addresses,
    aligned,
    fields,
)
from gym_newton_refine.engines.native.translate import Translator
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Normalizer, Policy
from gym_newton_refine.simulators.directions import Directions
from gym_newton_refine.simulators.dynamics import ClosedLoop, Differences, Ending, Rollout, Weights
from gym_newton_refine.simulators.mujoco.formulas import Formula, path_of
from gym_newton_refine.simulators.mujoco.library import address, handlers, library
from gym_newton_refine.simulators.task import SimulatorDescription
from gym_newton_refine.stack.memory import WrapperMemory

_FUNCTIONS = "mj_step mj_rnePostConstraint mj_kinematics mj_resetData mj_getState mj_setState"


class Worker(ctypes.Structure):
    _fields_ = fields(c_void_p, "data control entries memory units")


class Simulator(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "step find_forces find_places reset get_state set_state"),
        *fields(c_void_p, "set_log_handler set_warning_handler set_error_handler"),
        *fields(c_void_p, "model workers team policy heads memory"),
        *fields(c_void_p, "low high half_range matrix offset least most"),
        *fields(c_double, "perturbation nudge"),
        *fields(c_int, "threads frames head_count single_precision parts size"),
        *fields(c_int, "warning_level error_level index"),
    )


class Rollouts(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "simulator start proposal rewarded trusted corrections"),
        *fields(c_void_p, "checkpoints inputs outcomes steps"),
        *fields(c_int, "stages corrected"),
    )


class Linearization(ctypes.Structure):
    _fields_ = fields(
        c_void_p, "simulator checkpoints inputs rewarded trusted planned steps moves F gradient"
    )


class CompiledDynamics(ClosedLoop):
    """Each thread has its own mjData. The user's mjModel is shared, as stepping only reads it."""

    def __init__(self, task: SimulatorDescription, threads: int) -> None:
        super().__init__(task)
        formula, catching = task.blueprint.formula, handlers()
        assert formula is not None
        if catching is None:
            raise NoNativeEngine(
                f"MuJoCo {mujoco.__version__}, as it is installed here, cannot be called from C.",
                "Install its own wheel, with `pip install --force-reinstall mujoco`.",
            )
        self._formula = formula
        self.may_end = not formula.outcome(formula.outcome.sx_in(0), 0, 0)[2].is_zero()
        self._library = build(_headers(self, formula), "simulator/simulate.c")
        self._floats: int = self._library.nr_vector_floats()
        control, bounds = task.control, task.blueprint.control_bounds
        tables = (self.low, self.high, self.half_range, control.matrix, control.offset, *bounds)
        self._tables = [np.ascontiguousarray(table, float) for table in tables]
        self._workers, self._datas = (Worker * threads)(), [None]
        self._team = aligned(self._library.nr_team_size())
        functions = (*(getattr(library(), name) for name in _FUNCTIONS.split()), *catching[:3])
        self._simulator = Simulator(
            *(ctypes.cast(function, c_void_p) for function in functions),
            *(None, ctypes.addressof(self._workers), self._team.ctypes.data, None, None, None),
            *addresses(*self._tables),
            perturbation=self.perturbation,
            nudge=self.nudge,
            threads=threads,
            single_precision=int(task.action_dtype == np.float32),
            parts=int(mujoco.mjtState.mjSTATE_INTEGRATION),
            warning_level=catching.levels[0],
            error_level=catching.levels[1],
        )
        self._address = ctypes.addressof(self._simulator)
        self.gather = functools.partial(self._library.nr_gather, c_void_p(self._address))
        self.dismiss = functools.partial(self._library.nr_dismiss, c_void_p(self._address))
        self._units = [aligned(self._library.nr_units_size()) for _ in range(threads)]
        for worker, units in zip(self._workers, self._units, strict=True):
            worker.units = units.ctypes.data

    def attach(self, policy: Policy | None, memory: WrapperMemory | None) -> None:
        super().attach(policy, memory)
        if isinstance(policy, NetworkPolicy):
            self._actor = PackedNetwork(policy, self._floats)
            self._simulator.policy = ctypes.addressof(self._actor.struct)
            self._width = policy.layers[0].weight.shape[1]
            if critic := policy.critic:
                heads = critic.heads_behind(policy.normalizer or Normalizer.identity(self._width))
                self._heads = [PackedNetwork(head, self._floats) for head in heads]
                self._critic = (structs.Network * len(heads))(
                    *(head.struct for head in self._heads)
                )
                self._simulator.heads = ctypes.addressof(self._critic)
                self._simulator.head_count = len(heads)
        self._packed_memory = packed = memory and PackedMemory(memory, len(self._workers))
        self._simulator.memory = packed and ctypes.addressof(packed.struct)
        for worker, table in zip(self._workers, packed.predicted if packed else (), strict=False):
            worker.memory = table.ctypes.data

    def serves(self, env: Any) -> bool:
        return self._formula.holds_for(env)

    def load(self, env: Any, index: int, key: int, observation: Array) -> bool:
        model, data, simulator = env.model, env.data, self._simulator
        self.check_sizes((model.nq, model.nv, model.na))
        if getattr(self._datas[0], "nbuffer", None) != data.nbuffer:
            self._make_workers(env)
        self._model, simulator.index = model, index
        simulator.model, simulator.frames = address(model), env.frame_skip
        self._start = np.empty(simulator.size + 1)
        mujoco.mj_getState(model, data, self._start[:-1], simulator.parts)
        self.state = self._start[1 : 1 + self.nx]
        # MuJoCo leaves most entries from before its last substep, so the state does not tell them.
        self._read[:] = np.concatenate(self._fields(env), axis=None)[self._picks]
        self._library.nr_mark(*map(c_void_p, addresses(self._read, self._start[-1:])))
        return True

    def _make_workers(self, env: Any) -> None:
        """Each reads the entries from its own data, and the attributes from `_read`."""
        self._simulator.size = mujoco.mj_stateSize(env.model, self._simulator.parts)
        self._datas = [mujoco.MjData(env.model) for _ in self._workers]
        entries = self._formula.entries
        self._read = np.zeros(len(entries))

        def place(data: Any, entry: int) -> int:
            name, i = entries[entry]
            array, at = (self._read, entry) if "." in name else (getattr(data, name), i)
            return int(array.ctypes.data + 8 * at)

        self._entries = [
            np.array([place(data, i) for i in range(len(entries))], np.uintp)
            for data in self._datas
        ]
        for worker, data, table in zip(self._workers, self._datas, self._entries, strict=True):
            worker.data = address(data)
            worker.control, worker.entries = addresses(data.ctrl, table)  # type: ignore[attr-defined]
        names = sorted({name for name, _ in entries})
        self._fields = operator.attrgetter(*map(path_of, names))
        starts = dict(zip(names, np.cumsum([0, *map(np.size, self._fields(env))]), strict=False))
        self._picks = np.array([starts[name] + i for name, i in entries])

    def act(self, seen: Array) -> Array:
        seen, action = np.array(seen, float), np.empty(self.nu)
        self._library.nr_act(byref(self._simulator), *map(c_void_p, addresses(seen, action)))
        return action

    def roll_out(self, proposal: Array, corrections: Array, weights: Weights) -> list[Rollout]:
        (count, corrected, _), stages = corrections.shape, len(weights.rewarded)
        proposal, corrections = np.array(proposal, float), np.ascontiguousarray(corrections)
        checkpoints = np.empty((count, corrected, self._start.size))
        inputs, outcomes = np.empty((count, stages, self._width)), np.empty((count, 3))
        steps = self._transitions(count, stages)
        given = (self._start, proposal, weights.rewarded, weights.trusted, corrections)
        places = addresses(*given, checkpoints, inputs, outcomes, steps.base)
        rollouts = Rollouts(self._address, *places, stages, corrected)
        self._library.nr_roll_out(byref(rollouts), count)
        found = [
            Rollout(corrections[i], steps[i, : int(taken)], inputs[i, : int(on)], checkpoints[i], v)
            for i, (v, taken, on) in enumerate(outcomes.tolist())
        ]
        self.steps += sum(len(rollout.steps) for rollout in found)
        return found

    def linearize(self, rollout: Rollout, weights: Weights) -> tuple[Array, Array, Differences]:
        stages, size = len(weights.rewarded), self.nd + self.nu
        steps, F = self._transitions(stages, 1 + size), np.empty((stages, size, size))
        moves, gradient = np.empty((stages, size)), np.empty((stages, size))
        given = (rollout.checkpoints, rollout.inputs, weights.rewarded, weights.trusted)
        places = addresses(*given, rollout.steps.view(float), steps.base, moves, F, gradient)
        self._library.nr_linearize(byref(Linearization(self._address, *places)), stages)
        self.steps += steps.size
        return F, gradient, Differences(steps, moves)

    def _transitions(self, *shape: int) -> Any:
        """Records on an array of plain numbers, whose address is quicker to take."""
        numbers = np.zeros(shape[0] * shape[1] * self.transition.itemsize // 8)
        return np.ndarray(shape, self.transition, numbers)


def _headers(dynamics: ClosedLoop, formula: Formula) -> dict[str, str]:
    task, read = dynamics.task, formula.outcome.sx_in(0)
    names = [name for name, _ in formula.entries]
    marks = ca.which_depends(formula.outcome(read, 0, 0)[3], read, 1, False)
    sizes = {
        "NX": task.blueprint.nx,
        "ND": dynamics.nd,
        "NU": task.nu,
        "NY": task.ny,
        "ENTRIES": len(names),
        "NEEDS_FORCES": int("cfrc_ext" in names),
        "NEEDS_PLACES": int(
            any(n != "qpos" and "." not in n for n in itertools.compress(names, marks))
        ),
    }
    function = Translator(exact=True).function("model_outcome", formula.outcome, "double")
    directions = Directions(dynamics.nx, task.blueprint.quaternions)
    tables = [
        f"static const int {name}[] = {{{', '.join(map(str, values))}}};"
        for name, values in (("PLACE", directions.places), ("AXIS", directions.axes))
    ]
    layouts: dict[str, Any] = {"Transition": dynamics.transition}
    layouts |= {kind.__name__: kind for kind in (Worker, Simulator, Rollouts, Linearization)}
    layouts |= {name: getattr(structs, name) for name in ("Layer", "Network", "WrapperMemory")}
    return {
        "constants.h": constants_header(Ending),
        "model.h": "\n".join([*(f"#define {k} {v}" for k, v in sizes.items()), *tables, function]),
        "layout.h": layout_checks(layouts),
    }
