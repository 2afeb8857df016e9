"""The networks that a teacher fits: those of the model, for as long as a lesson lasts."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from gym_newton_refine._arrays import Array
from gym_newton_refine.training.actor import Actor
from gym_newton_refine.training.critic import Critic
from gym_newton_refine.training.experience import Steps

CRITIC_SHARE, MOST_CRITIC_STEPS = 0.25, 500  # of the actor's gradient steps; in a lesson
UNEXPLAINED = 0.5  # an actor that leaves this share of the labels' variance has little to keep


class Errors(NamedTuple):
    """Of the actor on steps that it has not been fitted to, in half action ranges."""

    root_mean_square: float
    median: float


class Student:
    """
    Args:
        is_chain: Whether the actor is known to be a chain of layers on the flat observation.
        is_local: Whether a label is only a small, noisy step from the agent's action. A lesson
            then starts from the agent, favours recent labels, and stops before it fits their noise.
        rate: Adam's for the actor, in place of the one that it would choose.

    Attributes:
        is_new: Whether it has started from new weights, as the agent's had little to keep.
        was_taken: Whether the model has taken its weights in any lesson.
    """

    def __init__(
        self,
        model: Any,
        is_chain: bool,
        is_local: bool,
        rate: float | None,
        random: np.random.Generator,
    ) -> None:
        self._model, self._network = model, model.policy
        self._is_local, self._rate, self._random = is_local, rate, random
        self._actor = Actor(model.policy, is_chain)
        self._critic = Critic(model.policy, self._actor, getattr(model, "gamma", 1.0))
        self._own: dict[str, Any] | None = None
        self.is_new = self.was_taken = False

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        """Within this, the model has the student's weights. However that ends, it gets its own
        back, unless it was told to `keep` the student's."""
        self._kept = self._weights()
        try:
            self._network.load_state_dict(self._own or self._kept)
            self._network.set_training_mode(False)  # fit the network as `predict` runs it
            yield
        finally:
            self._network.load_state_dict(self._kept)

    def fit(self, steps: Steps, inputs: Array, rewards: Array, fresh: int, count: int) -> Errors:
        """Returns the errors that it had before, on the last `fresh` steps.

        Args:
            inputs: The policy's, with a row for each step.
            rewards: In the critic's units.
            count: The actor's gradient steps.
        """
        actor, is_label = self._actor, torch.as_tensor(steps.is_label.ravel())
        every_row = actor.tensor(inputs)
        rows, labels = every_row[is_label], actor.scaled(np.concatenate(steps.refined))[is_label]
        squares = (actor(rows[-fresh:]) - labels[-fresh:]).square().mean(1)

        error = actor.relative_error(rows, labels)
        anew = self._own is None and not self.was_taken and error**2 >= UNEXPLAINED
        self.is_new |= anew
        rate = self._rate or actor.rate(1 if self.is_new and not self._is_local else error)
        actor.fit(rows, labels, count, rate, self._random, anew, fresh * self._is_local)

        every_row = torch.where(every_row.isfinite(), every_row, rows.mean(0))
        count = min(math.ceil(CRITIC_SHARE * count), MOST_CRITIC_STEPS)
        self._critic.fit(steps, every_row, rewards, count, self._random, anew)
        self._own, self._rows = None if self._is_local else self._weights(), rows[-fresh:]
        return Errors(float(squares.mean().sqrt()), float(squares.median().sqrt()))

    def keep(self) -> None:
        """Leave these weights in the model, and make the rest agree with them for its algorithm."""
        network = self._network
        for name in ("actor", "critic"):
            if target := getattr(network, f"{name}_target", None):
                target.load_state_dict(getattr(network, name).state_dict())
        if self.is_new:
            self._actor.calm(self._rows)
            if (weight := getattr(self._model, "log_ent_coef", None)) is not None:
                weight.data[:] = math.log(self._critic.temperature(self._rows) or 1e-8)
        self._kept, self.was_taken = self._weights(), True

    def _weights(self) -> dict[str, Any]:
        return copy.deepcopy(self._network.state_dict())  # type: ignore[no-any-return]
