"""A compiled network on its own, for a loop in Python."""

import ctypes

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native import structs
from gym_newton_refine.engines.native.build import build
from gym_newton_refine.engines.native.definitions import constants_header, layout_checks
from gym_newton_refine.policies.network import NetworkPolicy


class Call(ctypes.Structure):
    _fields_ = structs.fields(ctypes.c_void_p, "network input output units")


class CompiledNetwork:
    """Maps one input to one action, with no time lost in NumPy. It returns one array for all."""

    def __init__(self, policy: NetworkPolicy) -> None:
        layouts = {"Call": Call, "Layer": structs.Layer, "Network": structs.Network}
        headers = {"constants.h": constants_header(), "layout.h": layout_checks(layouts)}
        library = build(headers, "network/single.c")
        self._network = structs.PackedNetwork(policy, library.nr_vector_floats())
        self._input = np.zeros(policy.layers[0].weight.shape[1])
        self._output, self._units = (
            np.zeros(policy.layers[-1].bias.size),
            structs.aligned(library.nr_units_size()),
        )
        arrays = (array.ctypes.data for array in (self._input, self._output, self._units))
        self._call = ctypes.byref(Call(ctypes.addressof(self._network.struct), *arrays))
        self._evaluate = library.nr_evaluate

    def __call__(self, seen: Array) -> Array:
        self._input[:] = seen
        self._evaluate(self._call)
        return self._output
