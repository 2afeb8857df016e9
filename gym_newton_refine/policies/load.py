"""`load_policy`."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

from gym_newton_refine.policies.opaque import OpaquePolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import read_normalizer


def load_policy(
    source: Any,
    *,
    vec_normalize: Any = None,
    allow_pickle: bool = False,
    activation: str | None = None,
    action_space: Any = None,
) -> Policy:
    """Take a deterministic, picklable snapshot of an agent.

    A multilayer perceptron is copied into arrays for the compiled rollout, and the copy is checked
    against the agent's own `predict`. Anything else is called from Python, with a warning.

    Args:
        source: An SB3 model or policy; the path of an SB3 ``.zip``, an RL Zoo run folder or a
            safe-control-gym ``.pt``; a torch module; or a function from observation to action.
        vec_normalize: A `VecNormalize`, or the path of a saved one. By default, the model's own
            or the RL Zoo run's.
        allow_pickle: Run the pickled code in a ``.zip`` that has custom classes. Only for files
            that you trust.
        activation: The activation of a safe-control-gym network, which its file does not record.
        action_space: The `Box` that a safe-control-gym SAC agent was trained on, which its file
            does not record either. The default is ±1.

    Returns:
        A policy whose `predict` is SB3's, but takes raw observations.

    Example:
        >>> import torch
        >>> network = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Tanh())
        >>> action, _ = load_policy(network).predict([0.0, 1.0, 2.0])
        >>> action.shape
        (1,)
    """
    policy = read_policy(source, vec_normalize, allow_pickle, activation, action_space)
    warn_if_slow(policy, source)
    return policy


def read_policy(
    source: Any,
    vec_normalize: Any = None,
    allow_pickle: bool = False,
    activation: str | None = None,
    action_space: Any = None,
) -> Policy:
    """`load_policy`, without the warning. Torch is only imported for sources that need it."""
    if isinstance(source, str | os.PathLike):
        from gym_newton_refine.policies import files

        path = files.find_checkpoint(Path(source))
        policy = files.read_file(path, allow_pickle, activation, action_space)
        if vec_normalize is None:
            vec_normalize = files.find_statistics(path)
    else:
        policy = _read_object(source)
        if vec_normalize is None and hasattr(source, "get_vec_normalize_env"):
            vec_normalize = source.get_vec_normalize_env()
    normalizer = None if vec_normalize is None else read_normalizer(vec_normalize, policy.spaces)
    return policy if normalizer is None else policy.normalized(normalizer)


def warn_if_slow(policy: Policy, source: Any) -> bool:
    """Say why a newly read policy is not compiled. Returns whether it had to."""
    if isinstance(source, Policy) or not isinstance(policy, OpaquePolicy):
        return False
    warnings.warn(
        f"The policy cannot be compiled, because {policy.reason}. The rollout will call it from "
        "Python at every stage, which is much slower.",
        stacklevel=3,
    )
    return True


def _read_object(source: Any) -> Policy:
    if isinstance(source, Policy):
        return source
    if _is(source, "stable_baselines3.common.base_class", "BaseAlgorithm") or _is(
        source, "stable_baselines3.common.policies", "BasePolicy"
    ):
        from gym_newton_refine.policies.sb3 import from_sb3

        return from_sb3(source)
    if _is(source, "torch.nn", "Module"):
        from gym_newton_refine.policies.modules import from_module

        return from_module(source)
    if not isinstance(source, type) and (hasattr(source, "predict") or callable(source)):
        return OpaquePolicy(source, "it is a Python callable")
    raise TypeError(
        "A policy is an SB3 model, the path of a checkpoint, a torch module or a function, "
        f"not {source!r}."
    )


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that no instance can have come from."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))
