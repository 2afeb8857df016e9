"""A policy's arrays, in the order that layer.h and rounded.h in c/network/ read them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.network import ACTIVATIONS, Layer, NetworkPolicy
from gym_newton_refine.policies.policy import Normalizer

PANEL = 4  # vectors of outputs that a wide layer sums together: what the registers hold
FIRST_LEVEL_CACHE = 32_768  # bytes on most x86 cores; a network with more weights is rounded
ROUNDING_TOLERANCE = 1e-3  # three standard errors of rounding, as a share of the action range
ROUNDED_NORM = 32_700  # of a rounded input; short of 2^15 by what rounding may add
_UNIT_RANGE = 10.0  # a unit's own error is judged by this too, as an action's bounds may be idle


@dataclass
class PackedLayer:
    """The fields of `Layer` in layer.h."""

    weight: Array
    bias: Array
    inputs: int
    outputs: int
    activation: int
    carried: int
    a: float
    b: float
    rounded: Array | None = None
    quantum: Array | None = None
    largest_norm: float = 0.0


def end_tables(policy: NetworkPolicy) -> dict[str, Array]:
    """The fields of `Network` in network.h that map its input and its output."""
    normalizer = policy.normalizer or Normalizer.identity(policy.layers[0].weight.shape[1])
    tables = (normalizer.mean, 1 / normalizer.std, normalizer.limit, *policy.output_map)
    names = "mean inverse_std limit offset scale low high".split()
    return {name: np.asarray(table, float) for name, table in zip(names, tables, strict=True)}


def packed_layers(
    policy: NetworkPolicy, floats: int, ranges: Array | None = None
) -> list[PackedLayer]:
    """For vectors of that many floats.

    Given the `ranges` of the actions that a task allows, the weights are also rounded, where they
    overflow the cache and each action has a finite range to judge the error by. A ReLU network
    gains as much by skipping its zeros, and stays exact.
    """
    layers = [_packed(layer, floats) for layer in policy.layers]
    is_large = sum(layer.weight.nbytes for layer in layers) > FIRST_LEVEL_CACHE
    has_relu = any(k.activation == "clip" and k.constants[0] == 0 for k in policy.layers)
    if ranges is None or has_relu or not is_large:
        return layers
    _, scale, low, high = policy.output_map
    ranges = np.fmin(ranges, high - low)
    if not (np.isfinite(ranges).all() and (ranges > 0).all()):
        return layers
    # How much a layer's errors add to the variance of each action, in ranges. An activation's
    # slope is about 1 at most.
    influence = np.diag((scale / ranges) ** 2)
    for i, layer in reversed(list(enumerate(policy.layers))):
        weight = layer.weight.astype(float)
        if len(weight) > floats // 2:
            layers[i] = _with_rounding(layers[i], weight, len(layers) * influence, floats)
        influence = influence @ weight**2
    return layers


def _packed(layer: Layer, floats: int) -> PackedLayer:
    """A narrow layer has a row for each output, in fours. A wide one has panels."""
    outputs, inputs = layer.weight.shape
    in_rows = _padded(_padded(layer.weight.T, 4).T, floats)
    weight = in_rows if outputs <= floats // 2 else _panels(layer.weight, floats)
    bias, kind = _padded(layer.bias, PANEL * floats), list(ACTIVATIONS).index(layer.activation)
    weight, bias = (np.ravel(array).astype(np.float32) for array in (weight, bias))
    return PackedLayer(weight, bias, inputs, outputs, kind, layer.carried, *layer.constants)


def _with_rounding(
    packed: PackedLayer, weight: Array, influence: Array, floats: int
) -> PackedLayer:
    """An entry's rounding error is uniform, so its variance is a twelfth of its quantum squared."""
    norms = np.linalg.norm(weight, axis=1)
    quantum = np.maximum(np.maximum(norms / 2, abs(weight).max(axis=1)) / ROUNDED_NORM, 1e-30)
    # Of an output, for an input of norm 1.
    variance = (quantum**2 + (norms / ROUNDED_NORM) ** 2) / 12
    spread = np.sqrt(max((influence @ variance).max(), variance.max() / _UNIT_RANGE**2))
    pairs = _padded(np.round(weight / quantum[:, None]).astype(np.int16), 4)
    return replace(
        packed,
        rounded=_panels(np.ascontiguousarray(pairs).view(np.int32), floats).ravel(),
        quantum=_padded(quantum, PANEL * floats).astype(np.float32),
        largest_norm=ROUNDING_TOLERANCE / max(3 * spread, 1e-15),
    )


def _panels(weight: Array, floats: int) -> Array:
    """Panels of PANEL vectors of outputs, each stored input by input."""
    by_input = _padded(weight.T, PANEL * floats)
    return by_input.reshape(len(by_input), -1, PANEL * floats).transpose(1, 0, 2)


def _padded(array: Array, multiple: int) -> Array:
    """With zeros, along the last axis."""
    widths: Any = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % multiple)]
    return np.pad(array, widths)
