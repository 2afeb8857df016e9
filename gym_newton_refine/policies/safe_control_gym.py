"""Read safe-control-gym's PPO and SAC checkpoints, without safe-control-gym."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from gym_newton_refine._messages import warn
from gym_newton_refine.policies import inert
from gym_newton_refine.policies.config import read_config
from gym_newton_refine.policies.modules import read_layers
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Normalizer, Policy, Spaces

_ACTIVATIONS: dict[str, type[nn.Module]] = {
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "selu": nn.SELU,
    "gelu": nn.GELU,
    "silu": nn.SiLU,
    "sigmoid": nn.Sigmoid,
}

# A checkpoint does not record its activation. These are the ones that safe-control-gym 2.0.0
# configures for the checkpoints it ships, by the SHA-256 of their first layer's weights.
_SHIPPED = {
    "tanh": "3f91edd1 2f89e9aa 2ae85a59 47b9f5c4 81fac562 fc860c96 16b7d595 f2f72313 c69688c6",
    "relu": "f330fff1 7bac150a a9bf4842 eea499c4 66bbaf16 dc17f7ac 9a6019aa 7d10e0e9 "
    "86954580 dff01a7c 12b2a584",
    "leaky_relu": "3646c5f5 784a93de",
}


def read_checkpoint(path: Path, activation: str | None, action_space: Any) -> Policy:
    """The deterministic actor, with its observation normalizer if it has one."""
    try:
        saved = torch.load(path, "cpu", pickle_module=inert, weights_only=False)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(
            f"{path} is truncated, or is neither a Stable-Baselines3 .zip nor a "
            f"safe-control-gym .pt ({error})."
        ) from error
    agent = saved.get("agent") if isinstance(saved, dict) else None
    weights = agent.get("ac", {}) if isinstance(agent, dict) else {}
    sac = "actor.mu_layer.weight" in weights
    prefix = "actor.net.fcs" if sac else "actor.pi_net.fcs"
    if f"{prefix}.0.weight" not in weights or "safety_layer" in saved:
        raise ValueError(
            f"{path} is a torch file, but not a checkpoint of safe-control-gym's PPO or SAC. "
            "For another network, load it yourself and pass the torch module."
        )
    if not sac and "actor.logstd" not in weights:
        raise ValueError(f"The agent in {path} has discrete actions. A Newton step needs a Box.")

    activation = activation or _find_activation(path, weights[f"{prefix}.0.weight"], sac)
    if activation not in _ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, not {activation!r}.")
    modules: list[nn.Module] = []
    while f"{prefix}.{len(modules) // 2}.weight" in weights:
        modules += [_linear(weights, f"{prefix}.{len(modules) // 2}"), _ACTIVATIONS[activation]()]
    modules.pop()  # neither actor has an activation after this stack's last layer
    if sac:
        layers = read_layers([*modules, _linear(weights, "actor.mu_layer"), nn.Tanh()])
        ones = np.ones(layers[-1].bias.size)
        fits = getattr(action_space, "shape", None) == ones.shape
        bounds = (ones * action_space.low, ones * action_space.high) if fits else (-ones, ones)
        spaces = Spaces((layers[0].weight.shape[1],), None, ones.size, bounds)
        policy = NetworkPolicy(layers, spaces, squashed=True)
    else:
        policy = NetworkPolicy(read_layers(modules))  # its PPO does not clip

    moments = saved.get("obs_normalizer") or {}
    if "mean" not in moments:
        return policy
    mean, std = np.ravel(moments["mean"]), np.sqrt(np.ravel(moments["var"]) + 1e-8)
    limit = float(_configured(path, "clip_obs") or 10)
    return policy.normalized(Normalizer(mean, std, np.full(mean.size, limit)))


def _linear(weights: dict[str, torch.Tensor], name: str) -> nn.Module:
    outputs, inputs = weights[f"{name}.weight"].shape
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.load_state_dict(
        {key: weights[f"{name}.{key}"] for key in ("weight", "bias")}, assign=True
    )
    return layer


def _find_activation(path: Path, first_layer: torch.Tensor, sac: bool) -> str:
    digest = hashlib.sha256(first_layer.numpy().tobytes()).hexdigest()[:8]
    for activation, digests in _SHIPPED.items():
        if digest in digests.split():
            return activation
    if configured := _configured(path, "activation"):
        return str(configured)
    default = "relu" if sac else "tanh"
    warn(
        f"{path} does not record its activation, and no config.yaml lies beside it. Assuming "
        f"safe-control-gym's default, {default}. To be sure, pass activation= to load_policy."
    )
    return default


def _configured(path: Path, key: str) -> Any:
    """A setting from the `config.yaml` that safe-control-gym writes into a run's folder."""
    for folder in list(path.resolve().parents)[:2]:
        if (config := folder / "config.yaml").is_file():
            return _find(read_config(config), key)
    return None


def _find(settings: Any, key: str) -> Any:
    """A key's value, at the top or in a section such as `algo_config`."""
    if not isinstance(settings, dict):
        return None
    sections = [settings, *(part for part in settings.values() if isinstance(part, dict))]
    return next((section[key] for section in sections if key in section), None)
