"""Run a copy of a wrapper round a stand-in, so that the real environment is never stepped."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine.stack.layers import inside_of, layers_of, spaces_of


class Twin:
    """A wrapper's copy, which takes and gives flat vectors whatever kind of wrapper it is.

    Attributes:
        stand_in: Holds what the copy was given, and what it passed on.
    """

    def __init__(self, wrapper: Any, inner_space: spaces.Space[Any]) -> None:
        inner = inside_of(wrapper)
        self.stand_in = _Playback(inner_space, spaces_of(inner)[1])
        self._observation_space, self._action_space = spaces_of(wrapper)
        self._count = None if isinstance(wrapper, gym.Env) else wrapper.num_envs
        self._is_sb3 = not isinstance(wrapper, gym.Env | gym.vector.VectorEnv)
        inside: Any = self.stand_in
        if self._count is not None:
            inside = (_VecPlayback if self._is_sb3 else _VectorPlayback)(inside, self._count)
        # A VecEnvWrapper cannot be copied whole: it holds its class's members, and its
        # `__getattr__` recurses while it is empty.
        self._copy = object.__new__(type(wrapper))
        replaced = {id(layer): inside for layer in layers_of(inner)} | {id(wrapper): self._copy}
        for name, value in vars(wrapper).items():
            copied = value if name == "class_attributes" else copy.deepcopy(value, replaced)
            vars(self._copy)[name] = copied

    def reset(self) -> Array:
        """The first observation."""
        return self._flat(self._copy.reset() if self._is_sb3 else self._copy.reset(seed=None)[0])

    def step(self) -> tuple[Array, Array]:
        """A random action, and the observation that follows it."""
        action = self.stand_in.draw(self._action_space, self.stand_in.action_space)
        given = action if self._count is None else np.stack([action] * self._count)
        return np.ravel(action).astype(float), self._flat(self._copy.step(given.copy())[0])

    def _flat(self, observation: Any) -> Array:
        """The declared space has the right keys, but an outer wrapper may have widened it."""
        return np.concatenate(_leaves(observation, self._observation_space, self._count))


def _leaves(value: Any, space: spaces.Space[Any], count: int | None) -> list[Array]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return [leaf for key, part in parts for leaf in _leaves(value[key], part, count)]
    return [np.array(value if count is None else value[0], float).ravel()]


class _Playback(gym.Env[Any, Any]):
    """Plays random observations, and records them and the actions."""

    def __init__(self, observation_space: spaces.Space[Any], action_space: Any) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        self.observation: Array = np.zeros(0)
        self.actions: list[Array] = []
        self.far: float | None = None  # the value of each observed entry whose space is open there
        self.np_random = np.random.default_rng(1)  # which a wrapper's noise comes from
        self._random, self._layout = np.random.default_rng(0), layout_of(observation_space)

    def draw(self, space: spaces.Space[Any], default: spaces.Space[Any] | None = None) -> Any:
        """A uniform sample. An unbounded space borrows the bounds of `default`, or uses ±1."""
        if isinstance(space, spaces.Dict):
            return {key: self.draw(part) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(map(self.draw, space))
        box: Any = space
        if not box.is_bounded() and default is not None and default.shape == space.shape:
            box = default
        low = np.where(box.low > -1e6, box.low, np.minimum(box.high - 1, -1))
        high = np.where(box.high < 1e6, box.high, np.maximum(low + 1, 1))
        drawn = self._random.uniform(low, high)
        if self.far is not None and default is None:
            is_open = box.high >= 1e6 if self.far > 0 else box.low <= -1e6
            drawn = np.where(is_open, np.clip(self.far, box.low, box.high), drawn)
        return np.asarray(drawn, space.dtype)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.actions.append(np.array(action, float).ravel())
        return self._observe(), 0.0, False, False, {}

    def _observe(self) -> Any:
        observation = self.draw(self.observation_space)
        self.observation = np.array(flatten(observation, self._layout), float).ravel()
        return observation


class _VectorPlayback(gym.vector.VectorEnv[Any, Any, Any]):
    """The same playback in each environment of a batch."""

    def __init__(self, single: _Playback, count: int) -> None:
        self._single, self.num_envs = single, count
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, count)
        self.action_space = batch_space(single.action_space, count)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._repeated(self._single.reset()[0]), {}

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations = self._repeated(self._single.step(actions[0])[0])
        never = np.zeros(self.num_envs, bool)
        return observations, np.zeros(self.num_envs), never, never.copy(), {}

    def _repeated(self, observation: Any) -> Any:
        space, count = self.single_observation_space, self.num_envs
        empty: Any = create_empty_array(space, count)
        return concatenate(space, [observation] * count, empty)


class _VecPlayback:
    """That batch, behind the interface of SB3's `VecEnv`."""

    def __init__(self, single: _Playback, count: int) -> None:
        self._batch, self.num_envs = _VectorPlayback(single, count), count
        self.observation_space, self.action_space = spaces_of(single)

    def reset(self) -> Any:
        return self._batch.reset()[0]

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observations, rewards, dones, *_ = self._batch.step(self._actions)
        return observations, rewards, dones, [{} for _ in range(self.num_envs)]

    def step(self, actions: Array) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        self.step_async(actions)
        return self.step_wait()
