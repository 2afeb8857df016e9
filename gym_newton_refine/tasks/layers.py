"""The wrappers round an environment, an SB3 `VecEnv` or a `gymnasium.vector` one."""

import sys
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import flatten, layout_of
from gym_newton_refine.policies.policy import Spaces
from gym_newton_refine.policies.statistics import read_normalizer
from gym_newton_refine.transforms import Moments

# These pass observations and actions through, and some hold files that cannot be copied.
TRANSPARENT = frozenset(
    "TimeLimit OrderEnforcing PassiveEnvChecker Monitor RecordEpisodeStatistics RecordVideo "
    "RenderCollection HumanRendering NormalizeReward TransformReward ClipReward "
    "VecMonitor VecCheckNan VecVideoRecorder".split()
)


def is_sb3(env: Any, name: str) -> bool:
    """`isinstance` with a class of SB3's `vec_env`, without importing torch to find out."""
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, getattr(module, name))


def inside_of(env: Any) -> Any:
    """What a wrapper wraps. `None` for anything else."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return env.env
    return env.venv if is_sb3(env, "VecEnvWrapper") else None


def layers_of(env: Any) -> list[Any]:
    """The wrappers, outermost first, and last the environment or the batch inside them."""
    layers = [env]
    while (inner := inside_of(layers[-1])) is not None:
        layers.append(inner)
    return layers


def spaces_of(env: Any) -> tuple[Any, Any]:
    """One environment's observation space and action space."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def wrapper_names(wrappers: Iterable[Any]) -> set[str]:
    """Wrappers may be given as classes or, as in a YAML file, by name."""
    wrappers = [wrappers] if isinstance(wrappers, str | type) else wrappers
    return {getattr(wrapper, "__name__", wrapper) for wrapper in wrappers}


def is_transparent(wrapper: Any) -> bool:
    """Whether a wrapper is known to leave observations and actions alone, without running it."""
    kind = type(wrapper)
    is_standard = kind.__module__.startswith(("gymnasium.", "stable_baselines3."))
    if is_standard and kind.__name__ in TRANSPARENT:
        return True
    if is_sb3(wrapper, "VecNormalize"):
        return not wrapper.norm_obs
    passing_steps = (gym.Wrapper.step, gym.RewardWrapper.step)
    return kind.reset is gym.Wrapper.reset and kind.step in passing_steps


def changes_rewards(wrapper: Any) -> bool:
    """Whether it is known to. A `VecNormalize` does not count, as its scale can be read."""
    kinds = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    return isinstance(wrapper, kinds) or type(wrapper).__name__ == "NormalizeReward"


def is_normalizing(wrapper: Any) -> bool:
    """Whether a wrapper normalizes by running statistics that `moments_of` can read."""
    kind, single = type(wrapper), gym.wrappers.NormalizeObservation
    return (
        getattr(kind, "observation", None) is single.observation
        or isinstance(wrapper, gym.wrappers.vector.NormalizeObservation)
        or (is_sb3(wrapper, "VecNormalize") and wrapper.norm_obs)
    )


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
