"""The wrappers round an environment, an SB3 `VecEnv` or a `gymnasium.vector` one."""

import sys
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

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
    """Whether a wrapper normalizes by running statistics that can be read."""
    kind, single = type(wrapper), gym.wrappers.NormalizeObservation
    return (
        getattr(kind, "observation", None) is single.observation
        or isinstance(wrapper, gym.wrappers.vector.NormalizeObservation)
        or (is_sb3(wrapper, "VecNormalize") and wrapper.norm_obs)
    )
