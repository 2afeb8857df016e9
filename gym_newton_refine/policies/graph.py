"""Read a network's layers from the operations that it runs, whatever its classes are.

Each operation that the action depends on must be a known activation, or prove to be affine. So each
value is an affine map of some *units*: the observation's entries, and the activations' results.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map

from gym_newton_refine.policies.network import ALIGNMENT, MAX_LAYERS, MAX_WIDTH, Layer

Activation = tuple[str, float, float]
_IDENTITY: Activation = ("identity", 0, 0)
# By torch's name for the operation. Each takes the arguments after the first.
_ACTIVATIONS: dict[str, Callable[..., Activation]] = {
    **{name: (lambda name=name: (name, 0, 0)) for name in ("tanh", "sigmoid", "silu", "mish")},
    "leaky_relu": lambda negative_slope=0.01: ("leaky_relu", negative_slope, 0),
    "elu": lambda alpha=1, scale=1, input_scale=1: ("elu", alpha, scale),
    "softplus": lambda beta=1, threshold=20: ("softplus", beta, 0),
    "gelu": lambda approximate="none": ("gelu" if approximate == "none" else "gelu_tanh", 0, 0),
}
_BOUNDS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "relu": lambda: (0, None),
    "hardtanh": lambda min_val=-1, max_val=1: (min_val, max_val),
    "clamp": lambda min=None, max=None: (min, max),
    "clamp_min": lambda low: (low, None),
    "clamp_max": lambda high: (None, high),
    "maximum": lambda low: (low, None),
    "minimum": lambda high: (None, high),
}
_TRIED_AT = (1e-4, 1.0, 1e4, 1e8)  # the sizes of the units at which an operation must be affine


class NotCompilable(Exception):
    """Why a policy has to take the slow path."""


def trace_layers(function: Callable[[Tensor], Tensor], example: Tensor) -> list[Layer]:
    """The layers of a function of one row, such as the `example`."""
    if example.numel() > MAX_WIDTH:
        raise NotCompilable(f"its observation has over {MAX_WIDTH} entries")
    inputs = _Units(_Affine(example.detach().cpu().double(), {}), _IDENTITY)
    recorder, distribution = _Recorder(example, inputs.value()), torch.distributions.Distribution
    validates = distribution._validate_args  # noqa: SLF001
    distribution.set_default_validate_args(False)  # which would branch on the values
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with torch.jit.optimized_execution(False), recorder:  # type: ignore[attr-defined]
                action = function(example)
        finally:
            distribution.set_default_validate_args(validates)
        if id(action) not in recorder.values:
            raise NotCompilable("its action is not computed from the observation in torch")
        return _chained(inputs, recorder.values[id(action)][1].value)


@dataclass
class _Affine:
    """A tensor: its value where all units are zero, and its slope along each unit."""

    offset: Tensor
    slopes: dict["_Units", Tensor]

    def scaled(self, scale: Tensor | float, shift: Tensor | float) -> "_Affine":
        slopes = {units: slope * scale for units, slope in self.slopes.items()}
        return _Affine(self.offset * scale + shift, slopes)

    def at(self, point: dict["_Units", Tensor]) -> Tensor:
        terms = (torch.tensordot(point[units], slope, 1) for units, slope in self.slopes.items())
        return sum(terms, self.offset)

    def matrix(self, columns: list["_Units"]) -> Tensor:
        size = self.offset.numel()
        rows = [self.slopes.get(units, torch.zeros(units.size, size)) for units in columns]
        return torch.cat([part.reshape(-1, size).double() for part in rows]).T


class _Units:
    """The results of one activation."""

    def __init__(self, argument: _Affine, activation: Activation) -> None:
        self.argument, self.activation, self.size = argument, activation, argument.offset.numel()
        self.depth: int = 1 + max((units.depth for units in argument.slopes), default=0)
        if self.size > MAX_WIDTH:
            raise NotCompilable(f"it has a layer of over {MAX_WIDTH} units")

    def value(self) -> _Affine:
        zero = torch.zeros_like(self.argument.offset)
        return _Affine(zero, {self: torch.eye(self.size).double().reshape(-1, *zero.shape)})


class _Node:
    """A tensor that depends on the observation. It is only worked out if the action needs it."""

    def __init__(self, work_out: Callable[[], _Affine]) -> None:
        self._work_out = work_out

    @functools.cached_property
    def value(self) -> _Affine:
        return self._work_out()


class _Recorder(TorchDispatchMode):
    """`values` holds each tensor that depends on the observation, and its node, by its id."""

    def __init__(self, observation: Tensor, value: _Affine) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.values = {id(observation): (observation, _Node(lambda: value))}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = func.overloadpacket.__name__, (args, kwargs or {})
        if not any(id(leaf) in self.values for leaf in tree_flatten(given)[0]):
            return func(*given[0], **given[1])
        if name in ("_local_scalar_dense", "is_nonzero", "equal"):
            raise NotCompilable("it branches on the observation")
        arguments = tree_map(self._symbol, given)
        result = func(*given[0], **given[1])
        if name.endswith("_"):  # in place, so the other views of that memory are out of date
            memory = result.untyped_storage().data_ptr()
            for key, (tensor, _) in self.values.items():
                if tensor.untyped_storage().data_ptr() == memory:
                    self.values[key] = tensor, _Node(lambda: _refuse(f"{name} on a view"))
        is_zero = name == "mul" and any(isinstance(a, Tensor) and not a.any() for a in arguments[0])
        if not (is_zero or name.endswith("_like") or name.startswith("new_")):
            for index, tensor in enumerate(tree_flatten(result)[0]):
                node = _Node(functools.partial(_worked_out, func, arguments, index))
                self.values[id(tensor)] = tensor, node
        return result

    def _symbol(self, leaf: Any) -> Any:
        """An argument's node; or else itself, as it is now, in double precision on the CPU."""
        if id(leaf) in self.values and isinstance(leaf, Tensor):
            return self.values[id(leaf)][1]
        if isinstance(leaf, Tensor):
            return leaf.to("cpu", torch.double if leaf.is_floating_point() else None, copy=True)
        if isinstance(leaf, torch.dtype) and leaf.is_floating_point:
            return torch.double
        return torch.device("cpu") if isinstance(leaf, torch.device) else leaf


def _refuse(operation: str) -> Any:
    raise NotCompilable(f"it uses {operation}, which is no affine map and no known activation")


def _worked_out(func: Any, arguments: Any, index: int) -> _Affine:
    """One result of an operation."""
    name, (args, kwargs) = func.overloadpacket.__name__.rstrip("_"), arguments
    nodes = [leaf for leaf in tree_flatten(arguments)[0] if isinstance(leaf, _Node)]
    values = [node.value for node in nodes]
    if name in ("maximum", "minimum") and args[0] is not nodes[0]:
        args = args[::-1]
    if len(nodes) == 1 and args[0] is nodes[0] and name in _ACTIVATIONS:
        return _Units(values[0], _ACTIVATIONS[name](*args[1:], **kwargs)).value()
    if len(nodes) == 1 and args[0] is nodes[0] and name in _BOUNDS:
        return _clipped(values[0], *_BOUNDS[name](*args[1:], **kwargs))

    def run(*tensors: Tensor) -> Tensor:
        given = iter(tensors)
        args, kwargs = tree_map(lambda a: next(given) if isinstance(a, _Node) else a, arguments)
        if name == "copy":
            return args[1].expand(args[0].shape)  # type: ignore[no-any-return]
        pure = getattr(torch.ops.aten, name) if func._schema.is_mutable else func  # noqa: SLF001
        return tree_flatten(pure(*args, **kwargs))[0][index]  # type: ignore[no-any-return]

    try:
        found = _affine_map(run, values)
    except (RuntimeError, AttributeError, IndexError):
        found = None
    return found or _refuse(name)


def _affine_map(run: Callable[..., Tensor], values: list[_Affine]) -> _Affine | None:
    """`None` if the function is none."""
    offset, random = run(*(value.offset.contiguous() for value in values)), np.random.default_rng(0)
    if not offset.is_floating_point():
        return None
    found = _Affine(offset, {})
    for units in dict.fromkeys(units for value in values for units in value.slopes):
        zeros = (torch.zeros(units.size, *value.offset.shape) for value in values)
        moved = (
            v.offset + v.slopes.get(units, zero) for v, zero in zip(values, zeros, strict=True)
        )
        found.slopes[units] = torch.vmap(run)(*(part.contiguous() for part in moved)) - offset
    for size in (*_TRIED_AT, *np.negative(_TRIED_AT)):
        point = {u: torch.as_tensor(size * random.uniform(-0.5, 1, u.size)) for u in found.slopes}
        exact = run(*(value.at(point).contiguous() for value in values))
        if not (abs(found.at(point) - exact) <= 1e-9 * (exact.abs().max() + abs(size))).all():
            return None
    return found


def _clipped(value: _Affine, low: Any, high: Any) -> _Affine:
    """An activation has one pair of bounds, so bounds for each entry are scaled to ±1."""
    low, high = (
        torch.as_tensor(side * math.inf if bound is None else bound, dtype=torch.double)
        for side, bound in ((-1, low), (1, high))
    )
    if low.unique().numel() == high.unique().numel() == 1:  # type: ignore[no-untyped-call]
        return _Units(value, ("clip", float(low.min()), float(high.min()))).value()
    if low.isfinite().all() and high.isfinite().all():
        centre, scale = (high + low) / 2, ((high - low) / 2).clip(1e-12)
        units = _Units(value.scaled(1 / scale, -centre / scale), ("clip", -1, 1))
    else:
        centre, scale = (low, torch.tensor(1.0)) if high.isinf().all() else (high, -torch.ones(()))
        units = _Units(value.scaled(scale, -centre * scale), ("clip", 0, math.inf))
    return units.value().scaled(scale, centre)


def _chained(inputs: _Units, action: _Affine) -> list[Layer]:
    """One layer for each depth and activation. It carries along what later ones still need."""
    needed, waiting = dict[_Units, None](), list(action.slopes)
    while waiting:
        if (units := waiting.pop()) not in needed and units is not inputs:
            needed[units] = None
            waiting += units.argument.slopes

    def place(units: _Units) -> tuple[int, Activation]:
        return units.depth, units.activation

    groups = [list(group) for _, group in itertools.groupby(sorted(needed, key=place), place)]
    layers, columns = [], [inputs]
    for index, group in enumerate(groups):
        later = [action, *(units.argument for rest in groups[index + 1 :] for units in rest)]
        carried = [units for units in columns if any(units in value.slopes for value in later)]
        if carried and (spare := -sum(units.size for units in group) % ALIGNMENT):
            group = [*group, _Units(_Affine(torch.zeros(spare), {}), _IDENTITY)]
        rows = [units.argument for units in group] + [units.value() for units in carried]
        layers.append(_layer(rows, columns, group[0].activation, sum(u.size for u in carried)))
        columns = group + carried
    last = _layer([action], columns, _IDENTITY, 0)
    if not layers or last.bias.any() or not np.array_equal(last.weight, np.eye(last.bias.size)):
        layers.append(last)
    if len(layers) > MAX_LAYERS or max(layer.bias.size for layer in layers) > MAX_WIDTH:
        raise NotCompilable(f"it needs more than {MAX_LAYERS} layers of {MAX_WIDTH} units")
    return layers


def _layer(
    rows: list[_Affine], columns: list[_Units], activation: Activation, carried: int
) -> Layer:
    weight = torch.cat([value.matrix(columns) for value in rows]).float().contiguous().numpy()
    bias = torch.cat([value.offset.flatten().double() for value in rows]).float().numpy()
    return Layer(weight, bias, activation[0], (float(activation[1]), float(activation[2])), carried)
