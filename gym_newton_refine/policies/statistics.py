"""Read VecNormalize's statistics, live or from a file."""

import copy
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gym_newton_refine.policies import inert
from gym_newton_refine.policies.policy import Normalizer, Spaces


def read_normalizer(source: Any, spaces: Spaces, frames: int = 1) -> Normalizer | None:
    """Copy the statistics of a `VecNormalize` or its pickle. `None` if it scales rewards only.

    The policy may take a stack of several normalized `frames`.
    """
    if source is None or source is False:
        return None
    if isinstance(source, str | os.PathLike):
        source = _unpickle(Path(source))
    if not hasattr(source, "norm_obs"):
        raise TypeError(
            "vec_normalize must be a VecNormalize or the path of its saved .pkl, not "
            f"{type(source).__name__}."
        )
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
    names = ("norm_obs", "obs_rms", "epsilon", "clip_obs") if source.norm_obs else ("norm_obs",)
    return SimpleNamespace(**{name: copy.deepcopy(getattr(source, name)) for name in names})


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
