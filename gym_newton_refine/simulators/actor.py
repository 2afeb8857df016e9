"""The policy's part in a rollout on an environment's own code."""

import contextlib
import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native import structs
from gym_newton_refine.engines.native.build import NoNativeEngine, build
from gym_newton_refine.engines.native.definitions import constants_header, layout_checks
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy


class Actor:
    """Each action is the policy's, moved by a correction, clipped, and rounded to `dtype`."""

    def __init__(self, policy: Policy, low: Array, high: Array, dtype: Any) -> None:
        self._policy, self._dtype = policy, dtype
        self._low, self._high = np.array(low, float), np.array(high, float)

    def act(self, seen: Array) -> Array:
        """The policy's own action for one input."""
        return np.asarray(self._policy.act(seen[None])[0][0], float)

    def along(self, inputs: Array, moves: Array, actions: Array) -> Callable[[int], Any]:
        """A function that fills in row k of the actions, from row k - 1 of the inputs."""

        def fill(k: int) -> None:
            wanted = self.act(inputs[k - 1]) + (moves[k] if k < len(moves) else 0)
            actions[k] = wanted.clip(self._low, self._high).astype(self._dtype)

        return fill


class Acting(ctypes.Structure):
    _fields_ = (
        *structs.fields(ctypes.c_void_p, "network units low high inputs moves actions"),
        *structs.fields(ctypes.c_int, "nu single_precision stride corrected"),
    )


class CompiledActor(Actor):
    """In C, as NumPy would take longer over this than a quick environment over its step."""

    def __init__(self, policy: NetworkPolicy, low: Array, high: Array, dtype: Any) -> None:
        super().__init__(policy, low, high, dtype)
        layouts = {"Acting": Acting, "Layer": structs.Layer, "Network": structs.Network}
        headers = {"constants.h": constants_header(), "layout.h": layout_checks(layouts)}
        self._library = library = build(headers, "network/single.c")
        self._network = structs.PackedNetwork(policy, library.nr_vector_floats())
        self._units = structs.aligned(library.nr_units_size())
        tables = structs.addresses(self._units, self._low, self._high)
        self._acting = Acting(ctypes.addressof(self._network.struct), *tables)
        self._acting.nu, self._acting.single_precision = low.size, int(dtype == np.float32)
        self._fill = functools.partial(library.nr_act, ctypes.byref(self._acting))

    def act(self, seen: Array) -> Array:
        seen, action = np.array(seen, float), np.empty(self._low.size)
        places = map(ctypes.c_void_p, structs.addresses(seen, action))
        self._library.nr_evaluate(ctypes.byref(self._acting), *places)
        return action

    def along(self, inputs: Array, moves: Array, actions: Array) -> Callable[[int], Any]:
        acting = self._acting
        acting.inputs, acting.moves, acting.actions = structs.addresses(inputs[0], moves, actions)
        acting.stride, acting.corrected = inputs.strides[0] // inputs.itemsize, len(moves)
        return self._fill


def actor_for(policy: Policy, low: Array, high: Array, dtype: Any, compiles: bool) -> Actor:
    if compiles and isinstance(policy, NetworkPolicy) and dtype in (np.float32, np.float64):
        with contextlib.suppress(NoNativeEngine):
            return CompiledActor(policy, low, high, dtype)
    return Actor(policy, low, high, dtype)
