"""The structures of the C. `definitions.py` has the compiler check them."""

import ctypes
import enum
from ctypes import c_double, c_float, c_int, c_void_p
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.critic import TerminalCritic
from gym_newton_refine.engines.native.packing import end_tables, packed_layers
from gym_newton_refine.policies.network import MAX_LAYERS, NetworkPolicy
from gym_newton_refine.stack import memory

MAX_THREADS = 256

LINK = np.dtype([("target", np.intc), ("source", np.intc), ("weight", float)])
Callback = ctypes.CFUNCTYPE(None, c_int, c_int, c_void_p, c_void_p)

_NOTHING = ctypes.c_char * 0


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layer(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "weight bias rounded quantum"),
        *fields(c_int, "inputs outputs activation carried"),
        *fields(c_float, "a b largest_norm"),
    )


class Network(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "mean inverse_std limit offset scale low high"),
        ("depth", c_int),
        ("layers", Layer * MAX_LAYERS),
    )


class Critic(ctypes.Structure):
    _fields_ = (*fields(c_void_p, "heads differences"), ("scale", c_double), ("head_count", c_int))


class WrapperMemory(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "columns inputs"),
        *fields(c_void_p, "links measured predicted"),
    )


def table(**columns: Array) -> Array:
    """An array of structures of doubles, from the values of each field."""
    kind = [(name, float, values.shape[1:]) for name, values in columns.items()]
    return np.array(list(zip(*columns.values(), strict=True)), kind)


class Solver(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "horizon first_long converges settles concedes foresees"),
        *fields(c_int, "max_iterations optimized_stages"),
        *fields(c_int, "linearizations most_linearizations enforces_limits stated_barrier"),
        *fields(c_int, "shared_step line_search fixed_barrier keep_plan"),
        *fields(c_int, "reference_length periodic"),
        *fields(c_double, "barrier converged_barrier least_barrier"),
        *fields(c_double, "cost_scale cost_weight violation_weight"),
        *fields(c_void_p, "rows controls reference memory critic network"),
        ("callback", Callback),
        *fields(c_void_p, "warm_starts workspaces"),
    )


class Controller(ctypes.Structure):
    _fields_ = (
        ("solver", Solver),
        *fields(c_int, "count threads"),
        *fields(c_void_p, "slots draft prepared seconds estimator update_estimate"),
    )


class Estimator(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "known_delay known_lag"),
        *fields(c_void_p, "state_costs solver history slot estimate"),
        ("clock", c_double),
    )


class Dispatch(enum.IntEnum):
    """Whether a model's program has done a call's work, or left it to the corrected model's."""

    DONE = 0
    CORRECTED = 1


def aligned(size: int) -> Array:
    """Zeroed bytes that start on a cache line. The system only commits the pages that are used."""
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size]


def link_table(source: memory.WrapperMemory, restarted: bool = False) -> Array:
    """Its links, and then one with no target."""
    return np.array([*zip(*source.links(restarted), strict=True), (0, 0, 0)], LINK)


class PackedMemory:
    """The wrappers' memory as wrapper_memory.h reads it, with room for that many rollouts."""

    def __init__(self, source: memory.WrapperMemory, rollouts: int) -> None:
        self.predicted = np.zeros((rollouts, *source.tables.shape[1:]))
        self._arrays = (link_table(source), source.tables, self.predicted)
        addresses = (array.ctypes.data for array in self._arrays)
        self.struct = WrapperMemory(source.tables.shape[-1], source.inputs, *addresses)


class PackedNetwork:
    """A policy as network.h reads it, for vectors of that many floats. Keeps the arrays alive."""

    def __init__(self, policy: NetworkPolicy, floats: int, ranges: Array | None = None) -> None:
        self._arrays: list[Array] = []
        self.struct = Network(**self._kept(end_tables(policy)), depth=len(policy.layers))
        for i, layer in enumerate(packed_layers(policy, floats, ranges)):
            self.struct.layers[i] = Layer(**self._kept(vars(layer)))

    def _kept(self, fields: dict[str, Any]) -> dict[str, Any]:
        """With the address of an aligned copy in place of each array."""
        return {k: self._keep(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}

    def _keep(self, values: Array) -> int:
        array = aligned(values.nbytes).view(values.dtype)
        array[:] = values
        self._arrays.append(array)
        return int(array.ctypes.data)


class PackedCritic:
    """A critic as critic.h reads it. Keeps the arrays alive."""

    def __init__(self, critic: TerminalCritic, floats: int) -> None:
        self._packed = [PackedNetwork(head, floats) for head in critic.heads]
        self._heads = (Network * len(self._packed))(*(each.struct for each in self._packed))
        heads, differences = ctypes.addressof(self._heads), critic.differences.ctypes.data
        self.struct = Critic(heads, differences, critic.scale, len(self._heads))


def addresses(*arrays: Array) -> list[int]:
    """Three times as quick as NumPy's `ctypes.data`."""
    return [ctypes.addressof(_NOTHING.from_buffer(array.data)) for array in arrays]
