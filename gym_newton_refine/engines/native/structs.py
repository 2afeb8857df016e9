"""The structures of the C. `definitions.py` has the compiler check them."""

import ctypes
from ctypes import c_double, c_float, c_int, c_void_p
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import view
from gym_newton_refine.engines.native.packing import end_tables, packed_layers
from gym_newton_refine.policies.network import MAX_LAYERS, NetworkPolicy

MAX_THREADS = 256

Callback = ctypes.CFUNCTYPE(None, c_int, c_int, c_void_p, c_void_p)


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layer(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "weight bias rounded quantum"),
        *fields(c_int, "inputs outputs activation"),
        *fields(c_float, "a b largest_norm"),
    )


class Network(ctypes.Structure):
    _fields_ = (
        *fields(c_void_p, "mean inverse_std limit offset scale low high"),
        ("depth", c_int),
        ("layers", Layer * MAX_LAYERS),
    )


class View(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "columns inputs"),
        *fields(c_void_p, "links measured predicted"),
    )


def link_type() -> np.dtype[Any]:
    return np.dtype([*fields(np.intc, "target source"), ("weight", float)])


def row_type() -> np.dtype[Any]:
    names = "scale inverse_scale softness least greatest priority first last bounds_control"
    return np.dtype(fields(float, names))


def control_type(nu: int) -> np.dtype[Any]:
    names = "low high least_change most_change neutral rest scale curvature"
    return np.dtype([*fields(float, names), ("proximity", float, (nu,))])


def state_cost_type() -> np.dtype[Any]:
    return np.dtype(fields(float, "stage to_go"))


def table(kind: np.dtype[Any], **columns: Array) -> Array:
    """An array of structures, from the values of each field."""
    assert kind.names is not None
    rows = np.zeros(len(columns[kind.names[0]]), kind)
    for name in kind.names:
        rows[name] = columns[name]
    return rows


class Solver(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "horizon max_iterations optimized_stages"),
        *fields(c_int, "linearizations most_linearizations insists stated_barrier"),
        *fields(c_int, "shared_step line_search fixed_barrier keep_plan"),
        *fields(c_int, "known_delay known_lag"),
        *fields(c_int, "count threads reference_length periodic"),
        *fields(c_double, "barrier converged_barrier least_barrier"),
        *fields(c_double, "cost_scale cost_weight violation_weight"),
        *fields(c_void_p, "rows controls state_costs reference adapt view network"),
        ("callback", Callback),
        *fields(c_void_p, "slots draft memories workspaces prepared seconds"),
    )


def aligned(size: int) -> Array:
    """Zeroed bytes that start on a cache line. The system only commits the pages that are used."""
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size]


def link_table(source: view.View, restarted: bool = False) -> Array:
    """A view's links, and then one with no target."""
    target, origin, weight = (np.append(column, 0) for column in source.links(restarted))
    return table(link_type(), target=target, source=origin, weight=weight)


class PackedView:
    """A view as view.h reads it, with room for that many rollouts. Keeps the arrays alive."""

    def __init__(self, source: view.View, rollouts: int) -> None:
        self.predicted = np.zeros((rollouts, *source.memory.shape[1:]))
        self._arrays = (link_table(source), source.memory, self.predicted)
        addresses = (array.ctypes.data for array in self._arrays)
        self.struct = View(source.memory.shape[-1], source.inputs, *addresses)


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
