"""Fit a model's critic to the rewards of the refined steps."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import Tensor

from gym_newton_refine._arrays import Array
from gym_newton_refine.training.actor import SPREAD, Actor
from gym_newton_refine.training.experience import Steps, lambda_returns
from gym_newton_refine.training.regression import Network, Standard, descend, draws

TRACE = 0.95  # λ, as in SB3's PPO
SWEEPS = 2  # of each fit, between which the targets are worked out again
LONGEST = 1000  # steps that a constant reward is taken to last, at a discount of 1
# The steps only show actions near the best. So Q is told that any other is worse, by this share of
# the returns' deviation for each squared half range, as in Hester et al.'s DQfD (2018).
MARGIN = 0.1


class Critic:
    """V or Q of an SB3 policy: its heads, behind a features extractor that is left as it is."""

    def __init__(self, policy: Any, actor: Actor, discount: float) -> None:
        self._policy, self._actor, self._discount = policy, actor, discount
        self._is_q = hasattr(getattr(policy, "critic", None), "q_networks")
        self._heads: list[Network] = []
        if self._is_q:
            self._extractor = policy.critic.features_extractor
            self._heads = [Network.chain([q]) for q in policy.critic.q_networks]
        elif hasattr(getattr(policy, "mlp_extractor", None), "value_net"):
            self._extractor = policy.vf_features_extractor
            self._heads = [Network.chain([policy.mlp_extractor.value_net, policy.value_net])]

    def fit(
        self,
        steps: Steps,
        rows: Tensor,
        rewards: Array,
        count: int,
        random: np.random.Generator,
        anew: bool,
    ) -> None:
        """`rows` are the policy's inputs at those steps, and `rewards` in the critic's units."""
        if not self._heads:
            return
        actor, features = self._actor, self._features(rows)
        own = self._inputs(features, actor(rows))
        taken = self._inputs(features, actor.scaled(steps.applied.reshape(len(rows), -1)))
        for sweep in range(SWEEPS):
            is_new = anew and sweep == 0
            values = np.full(rewards.shape, rewards.mean() / max(1 - self._discount, 1 / LONGEST))
            if not is_new:
                values[:] = self._values(own).reshape(rewards.shape).cpu().numpy()
            returns = lambda_returns(steps, rewards, values, self._discount, 1 if is_new else TRACE)
            targets = actor.tensor(returns.ravel())
            for head in self._heads:
                self._fit_head(head, taken, own, targets, math.ceil(count / SWEEPS), random, is_new)

    def temperature(self, rows: Tensor) -> float:
        """The weight of the entropy at which SAC would keep the noise of a calmed actor."""
        features, actions = self._features(rows), self._actor(rows)
        best, above, below = (
            self._values(self._inputs(features, actions + side * SPREAD)) for side in (0, 1, -1)
        )
        return float((2 * best - above - below).abs().mean()) / actions.shape[1]

    def _fit_head(
        self,
        head: Network,
        taken: Tensor,
        own: Tensor,
        returns: Tensor,
        count: int,
        random: np.random.Generator,
        anew: bool,
    ) -> None:
        centre, scale = returns.mean()[None], returns.std(correction=0)[None]
        scale = scale.clamp(min=1e-3 * float(centre.abs()) or 1e-12)
        other = own.clone()
        if self._is_q:
            size = self._policy.action_space.low.size
            reach = random.random((len(own), 1))
            aim = self._actor.tensor(random.uniform(-1, 1, (len(own), size)))
            other[:, -size:] += self._actor.tensor(reach) * (aim - own[:, -size:])
        with torch.no_grad():
            error = (head.forward(taken).mean(1) - returns).square().mean().sqrt() / scale
        network = Standard(head, torch.cat([taken, other]), centre, scale)
        targets, margins = (returns - centre) / scale, MARGIN * (other - own).square().sum(1)
        inputs = torch.stack([network.inputs(each) for each in (taken, own, other)])

        def loss(batch: Tensor) -> Tensor:
            if not self._is_q:
                return (network(inputs[0, batch]) - targets[batch, None]).square().mean()
            found, best, worse = network(inputs[:, batch].flatten(0, 1)).chunk(3)
            surplus = (worse - best + margins[batch, None]).relu()
            return (found - targets[batch, None]).square().mean() + surplus.mean()

        rate = head.rate(1 if anew else float(error))
        with network.entered(random if anew else None):
            descend(head.parameters, loss, draws(random, len(own)), count, rate)

    @torch.no_grad()
    def _features(self, rows: Tensor) -> Tensor:
        policy, seen = self._policy, self._actor.observations(rows)
        prepared = preprocess_obs(seen, policy.observation_space, policy.normalize_images)
        return self._extractor(prepared)  # type: ignore[no-any-return]

    def _inputs(self, features: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([features, actions], 1) if self._is_q else features

    @torch.no_grad()
    def _values(self, inputs: Tensor) -> Tensor:
        """The mean of the heads, and of any quantiles."""
        return torch.cat([head.forward(inputs) for head in self._heads], 1).mean(1)
