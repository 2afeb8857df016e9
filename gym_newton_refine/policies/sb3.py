"""Read a live Stable-Baselines3 or sb3-contrib model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from gym_newton_refine._arrays import Layout, flat_bounds, layout_of, unflatten
from gym_newton_refine.policies.graph import NotCompilable, trace_layers
from gym_newton_refine.policies.modules import compiled, read_layers
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.opaque import OpaquePolicy
from gym_newton_refine.policies.policy import Policy, Spaces
from gym_newton_refine.policies.sb3_critic import only_flattens, read_critic


def from_sb3(
    source: Any, saved: Callable[[str], Any], layout: Layout | None = None, has_critic: bool = True
) -> Policy:
    """Snapshot a model, or its `policy`.

    `saved` gives the model's attributes by name, and a `layout` names the parts of a flat input.
    """
    policy: Any = source.policy if isinstance(source, BaseAlgorithm) else source
    discount = saved("gamma")
    scale = math.nan if _had_vec_normalize(saved) else 1.0
    critic = read_critic(policy, scale) if has_critic else None
    return _actor_of(source, layout).valued(critic, None if discount is None else float(discount))


def _had_vec_normalize(saved: Callable[[str], Any]) -> bool:
    """Under one, a model keeps its last observation raw as well. With none, an off-policy model
    keeps the one before in that place. So this misses one that normalized observations, but then
    the statistics are needed anyway."""
    raw, last = saved("_last_original_obs"), saved("_last_obs")
    if raw is None or saved("buffer_size") is None:
        return raw is not None
    pairs = (
        zip(raw.values(), last.values(), strict=False) if isinstance(last, dict) else [(raw, last)]
    )
    return all(np.array_equal(*pair) for pair in pairs)


def _actor_of(source: Any, layout: Layout | None) -> Policy:
    actor: Any = source.policy if isinstance(source, BaseAlgorithm) else source
    shapes, training = _spaces(actor), actor.training
    named = replace(shapes, layout=layout or shapes.layout)

    def chain() -> NetworkPolicy:
        modules, squashed = deterministic_path(actor)
        return NetworkPolicy(read_layers(modules), named, squashed=squashed)

    def graph() -> NetworkPolicy:
        actor.set_training_mode(False)
        form = shapes.layout or shapes.observation_shape or ()
        zeros = torch.zeros(1, shapes.observation_size or 0, device=actor.device)
        layers = trace_layers(lambda x: actor._predict(unflatten(x, form), True), zeros)  # noqa: SLF001
        return NetworkPolicy(layers, named, squashed=actor.squash_output)

    readers = [chain] if hasattr(actor, "lstm_actor") else [chain, graph]
    try:
        return compiled(lambda rows: OpaquePolicy(source, "", shapes).act(rows)[0], *readers)
    except NotCompilable as reason:
        if type(source).predict not in (BaseAlgorithm.predict, type(actor).predict):
            return OpaquePolicy(source, str(reason), shapes)  # only the model knows how it acts
        # A policy that has just been trained holds tensors that `deepcopy` refuses.
        return OpaquePolicy(cloudpickle.loads(cloudpickle.dumps(actor)), str(reason), shapes)
    finally:
        actor.set_training_mode(training)  # `predict` switched it off


def deterministic_path(policy: Any) -> tuple[list[nn.Module], bool]:
    """The modules behind ``predict(deterministic=True)``, and whether they end in [-1, 1]."""
    if hasattr(policy, "lstm_actor"):
        raise NotCompilable("it is recurrent")
    actor = getattr(policy, "actor", policy)
    extractor = getattr(actor, "pi_features_extractor", getattr(actor, "features_extractor", None))
    if not only_flattens(extractor):
        raise NotCompilable(f"it has the features extractor {type(extractor).__name__}")
    if hasattr(actor, "latent_pi"):  # SAC, TQC, CrossQ
        return [actor.latent_pi, actor.mu, nn.Tanh()], True
    if hasattr(actor, "mu"):  # TD3, DDPG
        return [actor.mu], True
    if hasattr(getattr(actor, "mlp_extractor", None), "policy_net"):  # PPO, A2C, TRPO
        squash = [nn.Tanh()] if actor.squash_output else []
        return [actor.mlp_extractor.policy_net, actor.action_net, *squash], actor.squash_output
    if hasattr(actor, "action_net") and not hasattr(actor, "mlp_extractor"):  # ARS
        return [actor.action_net], actor.squash_output
    raise NotCompilable(f"the architecture of {type(policy).__name__} is not a known one")


def has_plain_actor(policy: Any) -> bool:
    """Whether `deterministic_path` is all of it, and only has the usual layers."""
    try:
        return bool(read_layers(deterministic_path(policy)[0]))
    except NotCompilable:
        return False


def _spaces(policy: Any) -> Spaces:
    observations, actions = policy.observation_space, policy.action_space
    if not isinstance(actions, spaces.Box):
        raise ValueError(
            f"The agent's action space is {actions}, which is discrete. A Newton step needs "
            "continuous actions, in a Box."
        )
    layout = layout_of(observations)
    shape = observations.shape if layout is None else (spaces.flatdim(observations),)
    bounds = flat_bounds(actions)
    return Spaces(shape, layout, bounds[0].size, bounds, actions.shape)
