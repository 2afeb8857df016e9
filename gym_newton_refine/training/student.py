"""The networks that a teacher fits: those of the model, for as long as a lesson lasts."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from gym_newton_refine.engines.imagination import Labels
from gym_newton_refine.training.actor import Actor
from gym_newton_refine.training.critic import Critic
from gym_newton_refine.training.experience import Steps
from gym_newton_refine.training.regression import assign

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
        self._own: list[torch.nn.Parameter] | None = None  # its actor's weights, between lessons
        self.is_new = False  # whether it has started from new weights
        self._first = [weights.detach().clone() for weights in self._weights()]
        self.was_taken = False  # whether the model has taken its actor in any lesson

    @contextlib.contextmanager
    def lesson(self) -> Iterator[None]:
        """Within this, the model has the student's actor. Unless it comes to `finish`, the model
        is left as it was."""
        self._before = copy.deepcopy(self._network.state_dict())
        try:
            self._network.set_training_mode(False)  # fit the network as `predict` runs it
            if self._own is not None:
                assign(self._actor.parameters, self._own)
            yield
        finally:
            self._network.load_state_dict(self._before)

    @contextlib.contextmanager
    def as_at_first(self) -> Iterator[None]:
        """Within this, the model has the weights that the user gave it."""
        taught = [weights.detach().clone() for weights in self._weights()]
        try:
            self.revert()
            yield
        finally:
            assign(self._weights(), taught)

    def revert(self) -> None:
        assign(self._weights(), self._first)

    def _weights(self) -> list[torch.Tensor]:
        entropy = getattr(self._model, "log_ent_coef", None)
        return [*self._network.state_dict().values(), *([] if entropy is None else [entropy])]

    def imitate(self, shown: Labels, fresh: int, count: int) -> Errors:
        """Fit the actor. Returns the errors that it had before, on the last `fresh` steps.

        Args:
            shown: The oldest first, in the model's own units.
            count: The gradient steps.
        """
        if not len(shown.actions):
            raise RuntimeError(
                "Every refinement failed, so there is nothing to imitate. Run check_task."
            )
        actor = self._actor
        rows, labels = actor.tensor(shown.observations), actor.scaled(shown.actions)
        squares = (actor(rows[-fresh:]) - labels[-fresh:]).square().mean(1)
        error = actor.relative_error(rows, labels)
        anew = False
        if self._own is None and not self.was_taken:  # so these are the user's weights
            anew = self.is_new = error**2 >= UNEXPLAINED
        rate = self._rate or actor.rate(1 if self.is_new and not self._is_local else error)
        actor.fit(rows, labels, count, rate, self._random, anew, fresh * self._is_local)
        if not self._is_local:
            self._own = copy.deepcopy(actor.parameters)
        self._rows = rows[-fresh:]
        return Errors(float(squares.mean().sqrt()), float(squares.median().sqrt()))

    def finish(self, is_taken: bool, bare: Steps | None, refined: Steps, count: int) -> None:
        """Leave the model with the student's actor or with its own. Fit its critic to that actor,
        whose steps are the `bare` ones, and make the rest agree for the model's own algorithm."""
        network, model = self._network, self._model
        if not is_taken:
            network.load_state_dict(self._before)
        count = min(math.ceil(CRITIC_SHARE * count), MOST_CRITIC_STEPS)
        anew = is_taken and self.is_new and not self.was_taken
        self._critic.fit(bare, refined, count, self._random, anew)
        for name in ("actor", "critic"):
            if target := getattr(network, f"{name}_target", None):
                target.load_state_dict(getattr(network, name).state_dict())
        self.was_taken |= is_taken
        if self.is_new and self.was_taken:
            self._actor.calm(self._rows)
            if (weight := getattr(model, "log_ent_coef", None)) is not None:
                weight.data[:] = math.log(self._critic.temperature(self._rows) or 1e-8)
        self._before = copy.deepcopy(network.state_dict())
