"""Find out what a wrapper does to observations and actions, by running a copy of it.

The copy wraps a stand-in that plays back random observations and records actions, so the real
environment is never stepped.
"""

import copy
from dataclasses import dataclass
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array

# These pass observations and actions through, and some hold files that cannot be copied.
TRANSPARENT = frozenset(
    "TimeLimit OrderEnforcing PassiveEnvChecker Monitor RecordEpisodeStatistics RecordVideo "
    "RenderCollection HumanRendering NormalizeReward TransformReward ClipReward".split()
)


@dataclass
class Affine:
    """``matrix @ value + offset``."""

    matrix: Array
    offset: Array

    @property
    def identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.offset))) and not self.offset.any()


def is_transparent(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    kind = type(wrapper)
    if (
        kind.__module__.startswith(("gymnasium.", "stable_baselines3."))
        and kind.__name__ in TRANSPARENT
    ):
        return True
    return kind.reset is gym.Wrapper.reset and kind.step in (
        gym.Wrapper.step,
        gym.RewardWrapper.step,
    )


def refuse(name: str, reason: str) -> NoReturn:
    raise ValueError(
        f"NewtonRefine cannot predict through the wrapper {name}: {reason}. Move {name} outside "
        f"NewtonRefine; or, if the task already accounts for it, pass ignore_wrappers=[{name!r}]."
    )


def probe(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> tuple[Affine, Affine]:
    """The maps from inner to outer observation, and from outer to inner action."""
    name, inner = type(wrapper).__name__, _Playback(wrapper.env)
    if isinstance(wrapper, gym.wrappers.Autoreset):
        refuse(
            name, "it starts episodes without a call to reset, which would leave the clock running"
        )
    if hasattr(wrapper, "set_policy"):
        raise ValueError(f"This environment is already wrapped in {name}. Wrap it only once.")
    outer_observations, outer_actions = [], []
    try:
        twin = copy.deepcopy(wrapper, {id(wrapper.env): inner, id(wrapper.unwrapped): inner})
        twin.reset(seed=0)
        for _ in range(500 + 4 * spaces.flatdim(inner.observation_space)):
            action = inner.draw(wrapper.action_space, inner.action_space)
            outer_actions.append(spaces.flatten(wrapper.action_space, action))
            outer_observations.append(
                spaces.flatten(wrapper.observation_space, twin.step(action)[0])
            )
    except Exception as error:
        refuse(name, f"a copy of it could not be run ({error!r})")
    if len(inner.actions) != len(outer_actions):
        refuse(name, "it does not take exactly one step of the environment for each of its own")

    observation = _fit(np.array(inner.observations, float), np.array(outer_observations, float))
    if observation is None:
        refuse(name, "its observation is not a fixed, invertible affine map of the current one")
    action_map = _fit(np.array(outer_actions, float), np.array(inner.actions, float))
    if action_map is None or action_map.matrix.shape[0] != action_map.matrix.shape[1]:
        refuse(
            name, "the action that it passes on is not a fixed, invertible affine map of its own"
        )
    return observation, action_map


def _fit(inputs: Array, outputs: Array) -> Affine | None:
    """The invertible affine map behind the samples. Unbiased noise counts as the identity."""
    sound = (np.abs(outputs) < 1e9).all(axis=1)  # dropouts and spikes are the step's business
    inputs, outputs = inputs[sound], outputs[sound]
    count, width = inputs.shape
    if count < 2 * width + 20:
        return None
    identity = Affine(np.eye(width), np.zeros(width))
    if np.array_equal(inputs, outputs):
        return identity

    design = np.column_stack([inputs, np.ones(count)])
    solution = np.linalg.lstsq(design, outputs, rcond=None)[0]
    rounding = 1e-6 * np.abs(outputs).max(axis=0)  # of float32
    if (np.abs(design @ solution - outputs) <= 4 * rounding).all():
        solution[np.abs(design).max(axis=0)[:, None] * np.abs(solution) <= rounding] = 0
        invertible = np.linalg.matrix_rank(solution[:-1]) == width
        return Affine(solution[:-1].T, solution[-1]) if invertible else None
    if outputs.shape != inputs.shape or (outputs[1:] == outputs[:-1]).all(axis=1).any():  # held
        return None

    # Noise has no bias, and does not follow the input now or a step ago.
    noise, centred = outputs - inputs, inputs - inputs.mean(axis=0)
    causes = np.column_stack([centred, np.roll(centred, 1, axis=0), np.ones(count)])
    scales = np.outer(np.linalg.norm(causes, axis=0), np.linalg.norm(noise, axis=0))
    return identity if (np.abs(causes.T @ noise) <= 5 * scales / np.sqrt(count)).all() else None


class _Playback(gym.Env[Any, Any]):
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.observations: list[Any] = []
        self.actions: list[Any] = []
        self._random = np.random.default_rng(0)

    def draw(self, space: spaces.Space[Any], default: spaces.Space[Any] | None = None) -> Any:
        """A uniform sample. An unbounded space borrows the bounds of `default`, or uses ±1."""
        box: Any = spaces.flatten_space(space)
        if not box.is_bounded() and default is not None and default.shape == space.shape:
            box = spaces.flatten_space(default)
        low = np.where(box.low > -1e6, box.low, np.minimum(box.high - 1, -1))
        high = np.where(box.high < 1e6, box.high, np.maximum(low + 1, 1))
        return spaces.unflatten(space, self._random.uniform(low, high))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return self.draw(self.observation_space), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation = self.draw(self.observation_space)
        self.actions.append(np.array(action).ravel())
        self.observations.append(np.array(spaces.flatten(self.observation_space, observation)))
        return observation, 0.0, False, False, {}
