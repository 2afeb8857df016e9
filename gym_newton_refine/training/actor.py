"""Fit a model's actor to the refined actions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gym_newton_refine._arrays import Array, flat_bounds, layout_of, unflatten
from gym_newton_refine.policies.modules import leaves
from gym_newton_refine.policies.sb3 import deterministic_path
from gym_newton_refine.training.regression import Network, Standard, descend, draws

# In half action ranges. Beyond this, an error counts linearly, so that the rare label from another
# strategy does not outweigh the fine corrections.
HUBER = 0.2
RECENCY, NOISY_RECENCY = 1.5, 4.0  # as `draws` takes them
HELD_OUT = 0.2  # the share of fresh, noisy labels that tells when to stop
SPREAD = 0.1  # of a new actor's own noise: about what SAC's default target entropy comes to


class Actor:
    """That of an SB3 policy. Its inputs are flat rows, and its actions are scaled to ±1.

    Args:
        is_chain: Whether it is known to be a chain of layers on those rows.
    """

    def __init__(self, policy: Any, is_chain: bool) -> None:
        self._policy, (low, high) = policy, flat_bounds(policy.action_space)
        centre, half_range = (high + low) / 2, np.where(high > low, high - low, 2) / 2
        self._bounds = self.tensor(centre), self.tensor(half_range)
        unit = self.tensor(np.zeros_like(centre)), self.tensor(np.ones_like(centre))
        self._units = unit if policy.squash_output else self._bounds  # of the network's output
        self._squash: Any = nn.Hardtanh()
        if is_chain:
            modules = list(leaves(deterministic_path(policy)[0]))
            if policy.squash_output and isinstance(modules[-1], nn.Tanh):
                self._squash = modules.pop()
            self._network = Network.chain(modules)
        else:
            named = getattr(policy, "actor", policy).named_parameters()
            own = [p for name, p in named if p.requires_grad and "value_net" not in name]
            self._network = Network(self._predict, own)
        self.parameters, self.rate = self._network.parameters, self._network.rate

    def tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._policy.device)

    def observations(self, rows: Tensor) -> Any:
        space = self._policy.observation_space
        return unflatten(rows, layout_of(space) or space.shape)

    def scaled(self, actions: Array) -> Tensor:
        centre, half_range = self._bounds
        return ((self.tensor(actions) - centre) / half_range).clip(-1, 1)

    @torch.no_grad()
    def __call__(self, rows: Tensor) -> Tensor:
        centre, scale = self._units
        return self._squash((self._network.forward(rows) - centre) / scale)  # type: ignore[no-any-return]

    def relative_error(self, rows: Tensor, labels: Tensor) -> float:
        """The root mean square, as a share of the labels' own spread."""
        spread = (labels - labels.mean(0)).square().mean()
        return float(((self(rows) - labels).square().mean() / spread).sqrt().nan_to_num(1))

    def fit(
        self,
        rows: Tensor,
        labels: Tensor,
        steps: int,
        rate: float,
        random: np.random.Generator,
        anew: bool,
        noisy: int,
    ) -> None:
        """Later rows are drawn more often, as they show the refinement of a better policy.

        Args:
            anew: Start from new weights.
            noisy: If the labels are only noisy steps from a policy's actions, how many are fresh.
        """
        network = Standard(self._network, rows, *self._units)
        inputs = network.inputs(rows)

        def loss(batch: Tensor) -> Tensor:
            # The gradient passes straight through the squashing, so a saturated action can return.
            outputs = network(inputs[batch])
            actions = outputs + (self._squash(outputs) - outputs).detach()
            return nn.functional.smooth_l1_loss(actions, labels[batch], beta=HUBER)

        fitted = len(rows) - int(HELD_OUT * min(noisy, len(rows)))
        held_out = torch.arange(fitted, len(rows)) if fitted < len(rows) else None
        batches = draws(random, fitted, NOISY_RECENCY if noisy else RECENCY)
        with network.entered(random if anew else None):
            descend(self._network.parameters, loss, batches, steps, rate, held_out)

    @torch.no_grad()
    def calm(self, rows: Tensor) -> None:
        """Set the noise that its own algorithm explores with, in proportion to the action range."""
        owner = getattr(self._policy, "actor", self._policy)
        log_std, wanted = getattr(owner, "log_std", None), (SPREAD * self._units[1]).log()
        if isinstance(log_std, nn.Linear):
            log_std.weight.zero_()
            log_std.bias.copy_(wanted)
        elif log_std is not None and not owner.use_sde:
            log_std.copy_(wanted)
        elif log_std is not None:
            owner.reset_noise()
            owner._predict(self.observations(rows))  # noqa: SLF001
            excess = owner.action_dist.distribution.stddev.mean(0).log() - wanted
            log_std -= excess if log_std.shape[1] > 1 else excess.mean()

    def _predict(self, rows: Tensor) -> Tensor:
        actions = self._policy._predict(self.observations(rows), deterministic=True)  # noqa: SLF001
        return actions.reshape(len(rows), -1)  # type: ignore[no-any-return]
