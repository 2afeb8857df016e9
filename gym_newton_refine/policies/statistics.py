"""Read VecNormalize's statistics, live or from a file."""

import copy
import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import flatten, layout_of
from gym_newton_refine.policies import inert
from gym_newton_refine.policies.policy import Normalizer, Policy, Spaces
from gym_newton_refine.stack.layers import is_sb3, layers_of
from gym_newton_refine.stack.transforms import Moments


def read_statistics(source: Any) -> Any:
    """A `vec_normalize=` argument, with a path replaced by what it holds."""
    if isinstance(source, str | os.PathLike):
        return _unpickle(Path(source))
    if not (source is None or source is False or hasattr(source, "norm_obs")):
        raise TypeError(
            "vec_normalize must be a VecNormalize or the path of its saved .pkl, not "
            f"{type(source).__name__}."
        )
    return source


def reward_scale(statistics: Any, policy: Policy) -> float | None:
    """What a `VecNormalize` divided the rewards by in training. `None` if there is none to ask.

    People turn `norm_reward` off to evaluate, and may save it so. Then the critic must tell: its
    values are about as large as the returns were, or else as those were once normalized.
    """
    if not hasattr(statistics, "norm_reward") or policy.critic is None:
        return None
    returns, critic = statistics.ret_rms, replace(policy.critic, scale=1.0)
    deviation = float(np.sqrt(returns.var + statistics.epsilon))
    if statistics.norm_reward or not statistics.norm_obs:  # or it would have had nothing to do
        return deviation
    usual = np.random.default_rng(0).normal(0, 0.5, (32, policy.spaces.observation_size or 0))
    middle = np.mean(critic.action_bounds or [0.0], axis=0)
    size = np.abs(critic(usual, np.tile(middle, (len(usual), 1)))).mean() + 1e-12
    misfit = np.abs(np.log(size * np.array([1, deviation]) / np.hypot(returns.mean, deviation)))
    return deviation if misfit[1] < misfit[0] else 1.0


def read_normalizer(source: Any, spaces: Spaces, frames: int = 1) -> Normalizer | None:
    """Copy the statistics of a `VecNormalize`. `None` if it scales rewards only.

    The policy may take a stack of several normalized `frames`.
    """
    if source is None or source is False:
        return None
    if not source.norm_obs:
        return None
    if not isinstance(source.obs_rms, dict):
        return _from_moments(source.obs_rms, source, frames)
    needed = source.obs_rms.keys() - {"achieved_goal"}  # which HER once kept from the policy
    if spaces.layout is None or not needed <= spaces.layout.keys():
        raise ValueError(
            f"The normalization statistics are for the Dict keys {list(source.obs_rms)}, which "
            "the policy does not take. Use the vecnormalize.pkl from the agent's own run."
        )
    parts = [
        _from_moments(source.obs_rms[key], source, frames)
        if key in source.obs_rms
        else Normalizer.identity(int(np.prod(shape)))
        for key, shape in spaces.layout.items()
    ]
    return Normalizer(*np.hstack([(part.mean, part.std, part.limit) for part in parts]))


def detached(source: Any) -> Any:
    """A `vec_normalize=` argument that can be copied and stored, as it stands now."""
    if isinstance(source, str | os.PathLike):
        return str(Path(source).absolute())
    if not hasattr(source, "norm_obs"):
        return source
    names = vars(source).keys() & "norm_obs obs_rms norm_reward ret_rms epsilon clip_obs".split()
    return SimpleNamespace(**{name: _copied(vars(source)[name]) for name in names})


def _copied(value: Any) -> Any:
    """Running statistics as plain data."""
    if isinstance(value, dict):
        return {key: _copied(part) for key, part in value.items()}
    is_running = "var" in getattr(value, "__dict__", ())
    return SimpleNamespace(**copy.deepcopy(vars(value))) if is_running else value


def _from_moments(moments: Any, settings: Any, frames: int) -> Normalizer:
    mean, variance = (np.tile(v, frames).ravel().astype(float) for v in (moments.mean, moments.var))
    std = np.sqrt(variance + settings.epsilon)
    return Normalizer(mean, std, np.full(mean.size, float(settings.clip_obs)))


def _unpickle(path: Path) -> Any:
    if not path.is_file():
        raise FileNotFoundError(f"There is no VecNormalize file at {path}.")
    try:
        saved = inert.loads(path.read_bytes())
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise ValueError(
            f"{path} is truncated or is not a pickle ({error}). Give the file that "
            "VecNormalize.save wrote."
        ) from error
    if not hasattr(saved, "norm_obs"):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not a saved VecNormalize.")
    return saved


def moments_of(env: Any, depth: int) -> Moments:
    """The present statistics of the normalizing wrapper that has `depth` others outside it.

    A batch's depend on all its environments, so one environment's rollout holds them still.
    """
    wrapper = layers_of(env)[depth]
    if is_sb3(wrapper, "VecNormalize"):
        layout = layout_of(wrapper.observation_space)
        scale = read_normalizer(wrapper, Spaces(layout=layout))
        assert scale is not None
        raw = getattr(wrapper, "old_obs", None)
        rows = None if raw is None else flatten(raw, layout).reshape(wrapper.num_envs, -1)
        return Moments(scale.mean, scale.std**2, limit=scale.limit, unclipped=rows)
    running = wrapper.obs_rms
    updates = isinstance(wrapper, gym.Wrapper) and wrapper.update_running_mean  # type: ignore[attr-defined]
    mean, variance = (np.ravel(values).astype(float) for values in (running.mean, running.var))
    return Moments(mean, variance, wrapper.epsilon, count=running.count if updates else np.inf)
