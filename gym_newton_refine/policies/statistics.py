"""Read VecNormalize's statistics, live or from a file."""

import copy
import os
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gym_newton_refine.policies import inert
from gym_newton_refine.policies.policy import Normalizer, Policy, Spaces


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
    if statistics.norm_reward or not statistics.norm_obs:
        return deviation if statistics.norm_reward else 1.0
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
    return Normalizer(
        *(np.concatenate(a) for a in zip(*((p.mean, p.std, p.limit) for p in parts), strict=True))
    )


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
