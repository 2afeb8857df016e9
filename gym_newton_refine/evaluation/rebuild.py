"""Give an environment what an RL Zoo run's had, as `rl_zoo3.enjoy` does."""

import copy
import importlib
import re
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import layout_of, unflatten
from gym_newton_refine._messages import warn
from gym_newton_refine.envs.safe_control_gym import adapted
from gym_newton_refine.policies.context import Context, NamedWrapper
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.layers import is_transparent, layers_of
from gym_newton_refine.wrappers.checks import lacking

# A run may name these without the user's consent. With plain arguments, none runs other code or
# touches a file.
_KNOWN = {
    "gymnasium.wrappers": "ClipAction ClipReward DelayObservation FilterObservation "
    "FlattenObservation FrameStackObservation NormalizeObservation NormalizeReward RescaleAction "
    "RescaleObservation ReshapeObservation StickyAction TimeAwareObservation TimeLimit",
    "sb3_contrib.common.wrappers": "TimeFeatureWrapper",
    "rl_zoo3.wrappers": "ActionNoiseWrapper ActionSmoothingWrapper DelayedRewardWrapper FrameSkip "
    "HistoryWrapper HistoryWrapperObsDict MaskVelocityWrapper TruncatedOnSuccessWrapper",
}
_HOMES = {name: module for module, names in _KNOWN.items() for name in names.split()}
# Where those have been found over the years.
_PACKAGES = ("gymnasium.wrappers.", "gym.wrappers.", "sb3_contrib.", "rl_zoo3.", "utils.wrappers.")


def make(source: Any, policy: Any) -> gym.Env[Any, Any]:
    """The environment for an id, a spec, an instance or a function, as the policy's run had it."""
    context = policy.context if isinstance(policy, Policy) else Context()
    if isinstance(source, str | gym.envs.registration.EnvSpec):
        env = gym.make(source, **_arguments(source, context))
        return _wrapped(env, policy) if str(context) else env
    env = adapted(source() if callable(source) and not isinstance(source, gym.Env) else source)
    if not str(context) or not all(map(is_transparent, _unnamed_layers(env, context))):
        return env  # the user's own wrappers may stand for the run's
    wrapped = _wrapped(env, policy)
    if added := [name for name in lacking(context.wrappers, env) if wrapped is not env]:
        warn(
            f"The agent's RL Zoo run had {', '.join(added)}, and this environment does not, so "
            "evaluate adds what it can. Pass the environment's id, or wrap it yourself."
        )
    return wrapped


def _arguments(source: Any, context: Context) -> dict[str, Any]:
    """The run's `env_kwargs`, if this is some version of its environment."""
    names = (getattr(source, "id", source), context.env_id or getattr(source, "id", source))
    same = len({re.sub(r"^.*:|-v\d+$", "", name) for name in names}) == 1
    return {k: v for k, v in context.env_kwargs.items() if same and k != "render_mode"}


def _unnamed_layers(env: gym.Env[Any, Any], context: Context) -> list[Any]:
    names = {wrapper.name for wrapper in context.wrappers}
    unnamed = [layer for layer in layers_of(env)[:-1] if type(layer).__name__ not in names]
    return [layer for layer in unnamed if not isinstance(layer, gym.wrappers.TimeLimit)]


def _wrapped(env: gym.Env[Any, Any], policy: Policy) -> gym.Env[Any, Any]:
    present = {kind.__name__ for layer in layers_of(env) for kind in type(layer).__mro__}
    context, wrapped = policy.context, env
    for named in context.wrappers:
        if named.name not in present and (kind := _find(named, context.trusted)):
            wrapped = kind(_Shield(wrapped), **(named.arguments or {}))
    if context.frames > 1 and not _fits(wrapped, policy):
        wrapped = _FrameStack(wrapped, context.frames, policy)
    return env if _fits(env, policy) and not _fits(wrapped, policy) else wrapped


def _fits(env: gym.Env[Any, Any], policy: Policy) -> bool:
    return bool(gym.spaces.flatdim(env.observation_space) == policy.spaces.observation_size)


def _find(named: NamedWrapper, trusted: bool) -> Any:
    """The wrapper's class. `None`, with a warning, if it may not or cannot be used."""
    is_known = named.name in _HOMES and named.path.startswith(_PACKAGES)
    module = _HOMES[named.name] if is_known else named.path.rpartition(".")[0]
    if named.arguments is None:
        reason = "its arguments are not plain values. Wrap the environment yourself"
    elif not (is_known or trusted):
        reason = (
            "that would run code which the file names. Wrap the environment yourself; or, if you "
            "trust the run, pass load_policy(path, allow_pickle=True), or --allow-pickle"
        )
    else:
        try:
            return getattr(importlib.import_module(module), named.name)
        except (ImportError, AttributeError, ValueError) as error:
            reason = f"it cannot be imported ({error}). Install it"
    warn(f"The run's wrapper {named.path} is left out, as {reason}.")
    return None


class _Shield(gym.Wrapper[Any, Any, Any, Any]):
    """Has its own copy of the observation space, for a wrapper that overwrites the one inside."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.observation_space = copy.deepcopy(env.observation_space)


class _FrameStack(gym.Wrapper[Any, Any, Any, Any]):
    """`VecFrameStack` for one environment, ahead of the policy's normalization.

    In training the stack came after that, and began with zeros. So here it begins with the mean.
    """

    def __init__(self, env: gym.Env[Any, Any], frames: int, policy: Policy) -> None:
        from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

        super().__init__(env)
        space: Any = env.observation_space
        self.observation_space = StackedObservations(1, frames, space).stacked_observation_space
        self._layout = layout_of(self.observation_space) or self.observation_space.shape or ()
        size, normalizer = gym.spaces.flatdim(self.observation_space), policy.normalizer
        fits = normalizer is not None and normalizer.mean.size == size
        self._empty = normalizer.mean if normalizer and fits else np.zeros(size)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._stack = unflatten(self._empty, self._layout)
        return self._push(observation), info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(action)
        return self._push(observation), *rest

    def _push(self, observation: Any) -> Any:
        def shifted(stack: Any, frame: Any) -> Any:
            if isinstance(stack, dict):
                return {key: shifted(part, frame[key]) for key, part in stack.items()}
            return np.concatenate([stack[..., np.shape(frame)[-1] :], frame], axis=-1)

        self._stack = shifted(self._stack, observation)
        return self._stack
