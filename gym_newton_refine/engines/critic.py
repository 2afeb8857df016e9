"""The agent's critic as a terminal cost, which tells a plan what lies beyond its tail.

c/network/critic.h is the same in C.
"""

from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Normalizer

# A network in single precision needs long differences: those that move its first layer this far.
# The observation is in double precision, so the state moves by a tiny share of itself, or of 0.01.
LAYER_DIFFERENCE, STATE_DIFFERENCE = 0.02, 1e-7
RATE_SPREAD = 0.2  # between the quartiles of cost / reward, as a share of the median


class TerminalCritic:
    """Minus the value of an observation. A plan has its slope, and no curvature.

    Attributes:
        scale: The cost's units in one of the critic's.
        heads: Networks of the observation, which for Q is followed by the policy's action.
        differences: The step in each entry of the observation.
    """

    def __init__(self, policy: NetworkPolicy, scale: float) -> None:
        assert policy.critic is not None
        self._policy, self._critic, self.scale = policy, policy.critic, scale
        size = policy.layers[0].weight.shape[1]
        normalizer = policy.normalizer or Normalizer.identity(size)
        self.heads = policy.critic.heads_behind(normalizer)
        largest = abs(self.heads[0].layers[0].weight[:, :size]).max(axis=0).astype(float)
        self.differences = LAYER_DIFFERENCE * normalizer.std / np.where(largest > 0, largest, 1)

    def cost(self, observations: Array) -> Array:
        """Of each row."""
        rows, actions = self._policy.normalize(observations), self._policy.act(observations)[0]
        return -self.scale * self._critic.unscaled(rows, actions)

    def slope(self, observe: Callable[[Array], Array], x: Array) -> Array:
        """In the state."""
        y, moves = observe(x), np.diag(self.differences)
        in_y = (self.cost(y + moves) - self.cost(y - moves)) / (2 * self.differences)
        steps = STATE_DIFFERENCE * (abs(x) + 0.01)
        changes = np.array([observe(x + move) - y for move in np.diag(steps)])
        return np.asarray(changes @ in_y / steps)


def cost_of_reward(costs: Array, rewards: Array) -> float:
    """What losing one unit of reward costs, from the stage costs of some steps and their rewards.

    It is 0 where the cost is another objective than the reward, of which a critic knows nothing.
    """
    tells = np.isfinite(costs + rewards) & ((costs != 0) | (rewards != 0))
    if not tells.any():  # a sparse reward, which the cost has matched so far
        return float(np.isfinite(costs).any())
    with np.errstate(all="ignore"):
        low, middle, high = np.quantile(-costs[tells] / rewards[tells], [0.25, 0.5, 0.75])
        return float(middle) if high - low < RATE_SPREAD * middle else 0.0
