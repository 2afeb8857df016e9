"""An agent's value function, which a simulator's step uses as its terminal value."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored

if TYPE_CHECKING:
    from gym_newton_refine.policies.network import NetworkPolicy


@dataclass(frozen=True, eq=False)
class Critic(Stored):
    """V of a normalized observation, or Q of that and an action: the least of its heads.

    Attributes:
        action_bounds: From which Q's action is scaled to ±1. `None` for V.
        scale: The reward's units in one of the critic's. NaN where a `VecNormalize` may have
            scaled the rewards, and its statistics are missing.
    """

    heads: tuple["NetworkPolicy", ...]
    action_bounds: tuple[Array, Array] | None
    scale: float = 1.0

    def __call__(self, observations: Array, actions: Array) -> Array:
        rows = self.inputs(observations, actions)
        return self.combined([head.act(rows)[0] for head in self.heads])

    def inputs(self, observations: Array, actions: Array) -> Array:
        if self.action_bounds is None:
            return observations
        low, high = self.action_bounds
        return np.concatenate([observations, 2 * (actions - low) / (high - low) - 1], axis=1)

    def combined(self, outputs: list[Array]) -> Array:
        return np.asarray(self.scale * functools.reduce(np.minimum, outputs)[:, 0], float)
