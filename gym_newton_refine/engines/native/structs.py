"""The ctypes twins of the structures in solver.h and network.h."""

import ctypes
from ctypes import c_double, c_float, c_int, c_void_p
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.network import ACTIVATIONS, MAX_LAYERS, NetworkPolicy
from gym_newton_refine.policies.policy import Normalizer

Callback = ctypes.CFUNCTYPE(None, c_int, c_int, c_void_p, c_void_p)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Layer(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "weight bias"),
        *_fields(c_int, "inputs outputs activation"),
        *_fields(c_float, "a b"),
    )


class Network(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "mean inverse_std limit offset scale low high"),
        ("depth", c_int),
        ("layers", Layer * MAX_LAYERS),
    )


class Solver(ctypes.Structure):
    _fields_ = (
        *_fields(c_int, "horizon max_iterations optimized_stages linearizations"),
        *_fields(c_int, "shared_step line_search fixed_barrier keep_plan"),
        *_fields(c_int, "count threads reference_length periodic"),
        *_fields(c_double, "barrier converged_barrier cost_scale cost_weight violation_weight"),
        *_fields(c_void_p, "rows controls reference network"),
        ("callback", Callback),
        *_fields(c_void_p, "slots memories workspaces seconds"),
    )


def aligned(size: int) -> Array:
    """Zeroed bytes that start on a cache line. The system only commits the pages that are used."""
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size]


class PackedNetwork:
    """A policy's arrays in the order that network.h reads them. Keeps them alive."""

    def __init__(self, policy: NetworkPolicy, floats: int) -> None:
        self._arrays: list[Array] = []
        normalizer = policy._normalizer or Normalizer.identity(policy._layers[0].weight.shape[1])
        inputs = (normalizer.mean, 1 / normalizer.std, normalizer.limit)
        outputs = (policy._offset, policy._scale, policy._low, policy._high)
        self.struct = Network(
            *(self._keep(a, float) for a in inputs + outputs), len(policy._layers)
        )
        for i, layer in enumerate(policy._layers):
            height, width = layer.weight.shape
            panel = 4 * floats
            if height <= floats // 2:  # a dot product for each output
                weight = np.pad(layer.weight, ((0, 0), (0, -width % floats)))
            else:  # panels of outputs, each stored input by input
                weight = np.pad(layer.weight, ((0, -height % panel), (0, 0)))
                weight = weight.reshape(-1, panel, width).transpose(0, 2, 1)
            self.struct.layers[i] = Layer(
                self._keep(weight, np.float32),
                self._keep(np.pad(layer.bias, (0, -height % panel)), np.float32),
                width,
                height,
                list(ACTIVATIONS).index(layer.activation),
                *layer.constants,
            )

    def _keep(self, values: Array, dtype: Any) -> int:
        array = aligned(values.size * np.dtype(dtype).itemsize).view(dtype)
        array[:] = values.ravel()
        self._arrays.append(array)
        return int(array.ctypes.data)
