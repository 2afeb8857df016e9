"""`load_policy`."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.opaque import OpaquePolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import read_normalizer, read_statistics, reward_scale
from gym_newton_refine.policies.traces import MISSING, find_traces, looks_normalized
from gym_newton_refine.policies.zoo import Run, folder_of_run
from gym_newton_refine.stack.layers import is_sb3, layers_of


def load_policy(
    source: Any,
    *,
    vec_normalize: Any = None,
    allow_pickle: bool = False,
    activation: str | None = None,
    action_space: Any = None,
) -> Policy:
    """Take a deterministic, picklable snapshot of an agent.

    A multilayer network is copied into arrays for the compiled rollout, and the copy is checked
    against the agent's own `predict`. Anything else is called from Python, with a warning.

    Args:
        source: An SB3 model or policy; the path of an SB3 ``.zip``, an RL Zoo run folder or a
            safe-control-gym ``.pt``; a torch or TorchScript module; or a function from
            observation to action.
        vec_normalize: A `VecNormalize`, or the path of a saved one. By default, the model's own
            or the RL Zoo run's. `False` says that the observations were not normalized.
        allow_pickle: Run the code in a TorchScript file, or in a ``.zip`` that has custom classes,
            and let `evaluate` run any wrapper that its RL Zoo run names. Only for files that you
            trust.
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
    if policy.context.traces and policy.context.traces.certain:  # else a task may be able to tell
        warn(MISSING)
        return _without_traces(policy)
    return policy


def read_policy(
    source: Any,
    vec_normalize: Any = None,
    allow_pickle: bool = False,
    activation: str | None = None,
    action_space: Any = None,
    observation_space: Any = None,
) -> Policy:
    """`load_policy`, without the warning. Torch is only imported for sources that need it."""
    frames, own = 1, None  # the agent's own statistics, which know its rewards' scale
    if isinstance(source, str | os.PathLike):
        from gym_newton_refine.policies import files

        path = files.find_checkpoint(Path(source))
        policy, run = files.read_file(path, allow_pickle, activation, action_space), Run(path)
        if vec_normalize is None:
            vec_normalize = run.statistics()
        if run.is_recorded:  # so it would have said if there were statistics
            policy = policy.within(run.context(allow_pickle))
            own = run.saved_statistics
    else:
        policy = _read_object(source)
        own = source.get_vec_normalize_env() if hasattr(source, "get_vec_normalize_env") else None
        vec_normalize = own if vec_normalize is None else vec_normalize
        if hasattr(source, "get_env"):
            frames = _frames_outside_normalization(source.get_env())
    if observation_space is not None:
        policy = policy.seeing(observation_space)
    if vec_normalize is None:
        return policy
    vec_normalize = read_statistics(vec_normalize)
    normalizer = read_normalizer(vec_normalize, policy.spaces, max(frames, policy.context.frames))
    keeps_own = normalizer is None and vec_normalize is not False
    policy = _without_traces(policy if keeps_own else policy.normalized(normalizer))
    return policy.in_units(reward_scale(read_statistics(vec_normalize or own), policy))


def load_if_of_a_run(source: Any, vec_normalize: Any) -> Any:
    """An RL Zoo run's policy, which says how to build its environment. Any other source stays."""
    if not isinstance(source, str | os.PathLike):
        return source
    from gym_newton_refine.policies.files import find_checkpoint

    is_of_a_run = (folder_of_run(path := find_checkpoint(Path(source))) / "config.yml").is_file()
    return load_policy(path, vec_normalize=vec_normalize) if is_of_a_run else path


def warn_of_traces(policy: Policy, distance: Callable[[Array], float | None]) -> Policy:
    """Warn if statistics seem to be missing. The policy that is returned will not do so again."""
    if (traces := policy.context.traces) and looks_normalized(traces, distance):
        warn(MISSING)
    return _without_traces(policy)


def _without_traces(policy: Policy) -> Policy:
    """The policy, once the question of its statistics has been answered or asked."""
    return policy.within(replace(policy.context, traces=None)) if policy.context.traces else policy


def _frames_outside_normalization(env: Any) -> int:
    frames = 1
    for layer in layers_of(env):
        if is_sb3(layer, "VecNormalize"):
            return frames
        frames *= layer.stacked_obs.n_stack if is_sb3(layer, "VecFrameStack") else 1
    return 1


def warn_if_slow(policy: Policy, source: Any) -> bool:
    """Say why a newly read policy is not compiled. Returns whether it had to."""
    if isinstance(source, Policy) or not isinstance(policy, OpaquePolicy):
        return False
    warn(
        f"The policy cannot be compiled, because {policy.reason}. The rollout will call it from "
        "Python at every stage, which is much slower."
    )
    return True


def _read_object(source: Any) -> Policy:
    if isinstance(source, Policy):
        return source
    if _is(source, "stable_baselines3.common.base_class", "BaseAlgorithm") or _is(
        source, "stable_baselines3.common.policies", "BasePolicy"
    ):
        from gym_newton_refine.policies.sb3 import from_sb3

        policy, saved = from_sb3(source, vars(source).get), vars(source).get
        return policy.within(Context(traces=find_traces(saved, source.observation_space)))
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
