"""From torch modules to layers of arrays, and the check that nothing was misread."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Space
from torch import nn

from gym_newton_refine._arrays import Array, unflatten
from gym_newton_refine.policies.calls import ModuleFunction as _ModuleFunction  # pickles name it
from gym_newton_refine.policies.calls import NoAction
from gym_newton_refine.policies.graph import NotCompilable, trace_layers
from gym_newton_refine.policies.network import Layer, NetworkPolicy
from gym_newton_refine.policies.opaque import OpaquePolicy
from gym_newton_refine.policies.policy import Policy

_ACTIVATIONS: dict[type, Callable[[Any], tuple[str, float, float]]] = {
    nn.Tanh: lambda m: ("tanh", 0, 0),
    nn.ReLU: lambda m: ("clip", 0, np.inf),
    nn.ReLU6: lambda m: ("clip", 0, 6),
    nn.Hardtanh: lambda m: ("clip", m.min_val, m.max_val),
    nn.LeakyReLU: lambda m: ("leaky_relu", m.negative_slope, 0),
    nn.ELU: lambda m: ("elu", m.alpha, 1),
    nn.SELU: lambda m: ("elu", 1.6732632423543772, 1.0507009873554805),
    nn.Sigmoid: lambda m: ("sigmoid", 0, 0),
    nn.SiLU: lambda m: ("silu", 0, 0),
    nn.Mish: lambda m: ("mish", 0, 0),
    nn.Softplus: lambda m: ("softplus", m.beta, 0),
    nn.GELU: lambda m: ("gelu" if m.approximate == "none" else "gelu_tanh", 0, 0),
}


def read_layers(modules: Iterable[nn.Module]) -> list[Layer]:
    """Copy the weights of modules that run one after another, in evaluation mode."""
    layers: list[Layer] = []
    norm: tuple[Array, Array] | None = None  # a batch norm, waiting to join the next Linear
    for module in leaves(modules):
        if type(module) is nn.Linear:
            weight = _array(module.weight)
            bias = np.zeros(len(weight)) if module.bias is None else _array(module.bias)
            if norm is not None:
                weight, bias, norm = weight * norm[0], bias + weight @ norm[1], None
            layers.append(Layer(weight.astype(np.float32), bias.astype(np.float32)))
        elif type(module) in _ACTIVATIONS and layers and norm is None:
            if layers[-1].activation != "identity":  # two in a row, as in SAC with gSDE
                eye = np.eye(layers[-1].bias.size, dtype=np.float32)
                layers.append(Layer(eye, 0 * eye[0]))
            name, a, b = _ACTIVATIONS[type(module)](module)
            layers[-1].activation, layers[-1].constants = name, (float(a), float(b))
        elif type(module).__name__ in ("BatchNorm1d", "BatchRenorm1d") and norm is None:
            norm = _batch_norm(module)
        else:
            raise NotCompilable(f"it has a {type(module).__name__} module")
    if not layers or norm is not None:
        raise NotCompilable("it is not a multilayer perceptron")
    return layers


def verify(policy: NetworkPolicy, original: Callable[[Array], Array]) -> None:
    """Compare the copy with the original, from small inputs to ones that saturate it."""
    rng = np.random.default_rng(0)
    scales = np.repeat([0.01, 0.1, 1.0, 10.0], 16)[:, None]
    probes = (scales * rng.normal(size=(64, policy.layers[0].weight.shape[1]))).astype(np.float32)
    ours = policy.act(probes)[0]
    theirs = np.reshape(original(probes), (len(probes), -1))
    *_, low, high = policy.output_map
    span = high - low
    span = np.where(np.isfinite(span), span, 1 + np.abs(ours).max())
    # Wider than float32 rounding on the largest probes, and far below any misreading.
    if ours.shape != theirs.shape or not (np.abs(ours - theirs) <= 1e-4 * span).all():
        raise NotCompilable("its own predictions differ from those of its layers")


def compiled(original: Callable[[Array], Array], *readers: Callable[[], NetworkPolicy]) -> Policy:
    """What the first reader gives that agrees with the original."""
    reasons = []
    for read in readers:
        try:
            verify(policy := read(), original)
        except NotCompilable as reason:
            reasons.append(str(reason))
        else:
            return policy
    raise NotCompilable(", and ".join(dict.fromkeys(reasons)))


def from_module(module: nn.Module) -> Policy:
    """Snapshot a module that maps a batch of observations to a batch of actions."""
    function = _ModuleFunction(module)
    policy = ModulePolicy(function, "the size of its input is only known once it is in a wrapper")
    with contextlib.suppress(NotCompilable):
        return compiled(
            lambda rows: policy.act(rows)[0], lambda: NetworkPolicy(read_layers([module]))
        )
    sizes = dict.fromkeys(p.shape[1] for p in module.parameters() if p.ndim == 2)
    for size in sizes:  # one that takes any size might only read a part of the observation
        if _takes(function, size) and not _takes(function, size + 1):
            return policy.seeing(Box(-np.inf, np.inf, (size,)))
    return policy


def _takes(function: _ModuleFunction, size: int) -> bool:
    try:
        function(np.zeros(size))
    except NoAction:
        raise
    except Exception:  # the user's own code may raise anything
        return False
    return True


class ModulePolicy(OpaquePolicy):
    """A module that may compile, once the form of its input is known."""

    def seeing(self, space: Space[Any]) -> Policy:
        policy = super().seeing(space)
        raw: Any = policy.normalized(None)
        try:
            network = compiled(lambda rows: raw.act(rows)[0], raw._traced)  # noqa: SLF001
        except NotCompilable as reason:
            return policy._with(_reason=str(reason))  # noqa: SLF001
        return network.normalized(self._normalizer)

    def _traced(self) -> NetworkPolicy:
        shapes, function = self._spaces, self._agent
        zeros = np.zeros((1, shapes.observation_size or 0))
        try:
            self._forward(zeros, None, None)
        except NoAction:
            raise
        except Exception as error:
            raise ValueError(
                f"The module fails on an observation of this environment: {error}. Give the "
                "environment the wrappers that it had in training."
            ) from error
        form = (-1,) if self._takes_rows else shapes.layout or shapes.observation_shape or ()
        layers = trace_layers(lambda x: function.act(unflatten(x, form)), function.tensor(zeros))
        return NetworkPolicy(layers, replace(shapes, action_size=layers[-1].bias.size))


def leaves(modules: Iterable[nn.Module]) -> Iterator[nn.Module]:
    for module in modules:
        if type(module) is nn.Sequential:
            yield from leaves(module)
        elif type(module) not in (nn.Identity, nn.Flatten, nn.Dropout):
            yield module


def _batch_norm(module: Any) -> tuple[Array, Array]:
    """The scale and shift of torch's BatchNorm1d, or of sb3-contrib's BatchRenorm1d."""
    if hasattr(module, "ra_mean"):
        mean, var, gain = module.ra_mean, module.ra_var, module.scale
    else:
        mean, var, gain = module.running_mean, module.running_var, module.weight
    if mean is None:
        raise NotCompilable("its batch norm keeps no running statistics")
    scale = (_array(gain) if module.affine else 1) / np.sqrt(_array(var) + module.eps)
    return scale, (_array(module.bias) if module.affine else 0) - scale * _array(mean)


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()
