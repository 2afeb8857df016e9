"""An agent's value function, which a step may use as its terminal value."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored

if TYPE_CHECKING:
    from gym_newton_refine.policies.network import NetworkPolicy
    from gym_newton_refine.policies.policy import Normalizer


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
        return self.scale * self.unscaled(observations, actions)

    def unscaled(self, observations: Array, actions: Any) -> Array:
        rows = observations
        if self.action_bounds is not None:
            low, high = self.action_bounds
            rows = np.concatenate([observations, 2 * (actions - low) / (high - low) - 1], axis=1)
        least = np.min([head.act(rows)[0][:, 0] for head in self.heads], axis=0)
        return np.asarray(least, float)

    def heads_behind(self, normalizer: "Normalizer") -> list["NetworkPolicy"]:
        """The heads as networks of a raw observation, followed for Q by a raw action."""
        if self.action_bounds is not None:
            low, high = self.action_bounds
            normalizer = replace(
                normalizer,
                mean=np.r_[normalizer.mean, (high + low) / 2],
                std=np.r_[normalizer.std, (high - low) / 2],
                limit=np.r_[normalizer.limit, np.full(low.size, np.inf)],
            )
        return [head.normalized(normalizer) for head in self.heads]
