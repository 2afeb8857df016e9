"""Fit a model's critic to the rewards."""

import functools
import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import Tensor

from gym_newton_refine.training.actor import SPREAD, Actor
from gym_newton_refine.training.experience import Steps, discounted_returns
from gym_newton_refine.training.regression import Network, Standard, descend, draws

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
        bare: Steps | None,
        refined: Steps,
        count: int,
        random: np.random.Generator,
        anew: bool,
    ) -> None:
        """Fit it to the value of the actor on its own.

        The `bare` steps show that. The `refined` ones have noise, so they only add what other
        actions are worth to a Q, one step at a time. Without bare steps, they must do for all.

        Both are in the critic's own units.
        """
        steps = refined if bare is None else bare
        if not (self._heads and len(steps.rewards)):
            return
        taken, own = self._inputs_at(steps)
        count = math.ceil(count / (1 + self._is_q))
        targets = self._actor.tensor(discounted_returns(steps, self._discount))
        self._fit_heads(taken, own, targets, count, random, anew)
        if self._is_q and bare is not None:
            tried, usual = self._inputs_at(refined)
            later = self._values(usual).roll(-1).cpu().numpy() * ~refined.terminated
            found = self._actor.tensor(refined.rewards + self._discount * later)
            has_next = torch.as_tensor(refined.terminated | ~refined.is_last)
            both = zip((taken, own, targets), (tried, usual, found), strict=True)
            taken, own, targets = (torch.cat([old, new[has_next]]) for old, new in both)
            self._fit_heads(taken, own, targets, count, random, False)

    def temperature(self, rows: Tensor) -> float:
        """The weight of the entropy at which SAC would keep the noise of a calmed actor."""
        features, actions = self._features(rows), self._actor(rows)
        best, above, below = (
            self._values(self._inputs(features, actions + side * SPREAD)) for side in (0, 1, -1)
        )
        return float((2 * best - above - below).abs().mean()) / actions.shape[1]

    def _fit_heads(
        self,
        taken: Tensor,
        own: Tensor,
        returns: Tensor,
        count: int,
        random: np.random.Generator,
        anew: bool,
    ) -> None:
        """`taken` and `own` are its inputs: with each step's action, and with the actor's."""
        centre, scale = returns.mean()[None], returns.std(correction=0)[None]
        scale = scale.clamp(min=1e-3 * float(centre.abs()) or 1e-12)
        other = own.clone()
        if self._is_q:
            size = self._policy.action_space.low.size
            share, aim = random.random((len(own), 1)), random.uniform(-1, 1, (len(own), size))
            other[:, -size:] = own[:, -size:].lerp(*map(self._actor.tensor, (aim, share)))
        targets = ((returns - centre) / scale)[:, None]
        margins = MARGIN * (other - own).square().sum(1, keepdim=True)

        def loss(network: Standard, inputs: Tensor, batch: Tensor) -> Tensor:
            if not self._is_q:
                return (network(inputs[0, batch]) - targets[batch]).square().mean()
            found, best, worse = network(inputs[:, batch].flatten(0, 1)).chunk(3)
            surplus = (worse - best + margins[batch]).relu()
            return (found - targets[batch]).square().mean() + surplus.mean()

        error = 1 if anew else float((self._values(taken) - returns).square().mean().sqrt() / scale)
        for head in self._heads:
            network = Standard(head, torch.cat([taken, other]), centre, scale)
            inputs = network.inputs(torch.stack([taken, own, other]))
            with network.entered(random if anew else None):
                of_batch = functools.partial(loss, network, inputs)
                descend(head.parameters, of_batch, draws(random, len(own)), count, head.rate(error))

    def _inputs_at(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """With the action that was applied, and with the actor's."""
        actor = self._actor
        features = self._features(rows := actor.tensor(steps.observations))
        applied = actor.scaled(steps.applied)
        return self._inputs(features, applied), self._inputs(features, actor(rows))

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
