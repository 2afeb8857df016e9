"""Read the critic of a Stable-Baselines3 or sb3-contrib policy."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from torch import nn

from gym_newton_refine._arrays import Array, flat_bounds, layout_of, unflatten
from gym_newton_refine.policies.critic import Critic
from gym_newton_refine.policies.graph import NotCompilable
from gym_newton_refine.policies.modules import read_layers
from gym_newton_refine.policies.network import NetworkPolicy


def only_flattens(extractor: Any) -> bool:
    if type(extractor) is CombinedExtractor:
        return all(type(part) is nn.Flatten for part in extractor.extractors.values())
    return extractor is None or type(extractor) is FlattenExtractor


def read_critic(policy: Any, scale: float) -> Critic | None:
    """`None` unless it has one that is a multilayer perceptron, and the copy agrees with it."""
    training = policy.training
    try:
        policy.set_training_mode(False)
        if hasattr(getattr(policy, "critic", None), "q_networks"):  # SAC, TD3, DDPG, TQC, CrossQ
            networks = [[q] for q in policy.critic.q_networks]
            bounds = flat_bounds(policy.action_space)
            extractor = policy.critic.features_extractor
        elif hasattr(policy, "value_net") and not hasattr(policy, "lstm_actor"):  # PPO, A2C, TRPO
            networks, bounds = [[policy.mlp_extractor.value_net, policy.value_net]], None
            extractor = policy.vf_features_extractor
        else:
            return None
        if not only_flattens(extractor):
            return None
        critic = Critic(tuple(map(_head, networks)), bounds)
        return Critic(critic.heads, bounds, scale) if _agrees(critic, policy) else None
    except (NotCompilable, ValueError, AttributeError, TypeError, RuntimeError):  # one's own design
        return None
    finally:
        policy.set_training_mode(training)


def _head(modules: list[nn.Module]) -> NetworkPolicy:
    """TQC's quantiles become their mean."""
    *layers, last = read_layers(modules)
    last.weight, last.bias = (a.mean(axis=0, keepdims=True) for a in (last.weight, last.bias))
    return NetworkPolicy([*layers, last])


def _agrees(critic: Critic, policy: Any) -> bool:
    random, space = np.random.default_rng(0), policy.observation_space
    size = policy.action_space.low.size
    width = critic.heads[0].layers[0].weight.shape[1] - size * (critic.action_bounds is not None)
    rows, scaled = random.normal(size=(8, width)), random.uniform(-1, 1, (8, size))

    def tensor(values: Array) -> Any:
        return torch.as_tensor(values, dtype=torch.float32, device=policy.device)

    observations = unflatten(tensor(rows), layout_of(space) or space.shape)
    with torch.no_grad():
        if critic.action_bounds is None:
            theirs, actions = policy.predict_values(observations)[:, 0], scaled
        else:
            low, high = critic.action_bounds
            found = policy.critic(observations, tensor(scaled))
            actions = low + (high - low) * (scaled + 1) / 2
            theirs = (torch.stack(found, 1) if isinstance(found, tuple) else found).mean(2).amin(1)
    ours = critic(rows, actions)
    return bool(np.allclose(ours, theirs.cpu().numpy(), atol=1e-4 * (1 + np.abs(ours).max())))
