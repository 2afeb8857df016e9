"""What every policy has in common."""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from gymnasium import Space

from gym_newton_refine._arrays import Array, Layout, flatten
from gym_newton_refine._stored import Stored, read_only
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.critic import Critic

Kind = TypeVar("Kind", bound="Policy")


@dataclass(eq=False)
class Normalizer(Stored):
    """``clip((observation - mean) / std, ±limit)``, entry by entry."""

    mean: Array
    std: Array
    limit: Array

    @classmethod
    def identity(cls, size: int) -> "Normalizer":
        return cls(np.zeros(size), np.ones(size), np.full(size, np.inf))

    def __call__(self, observations: Array) -> Array:
        return np.asarray(np.clip((observations - self.mean) / self.std, -self.limit, self.limit))


@dataclass(eq=False)
class Spaces(Stored):
    """What a policy was built for, as far as its source says."""

    _FORMAT: ClassVar[int] = 2  # format 1 opens with the default

    observation_shape: tuple[int, ...] | None = None  # flattened, for a Dict or a Tuple
    layout: Layout | None = None
    action_size: int | None = None
    action_bounds: tuple[Array, Array] | None = None  # flattened
    action_shape: tuple[int, ...] | None = None

    @property
    def observation_size(self) -> int | None:
        return None if self.observation_shape is None else int(np.prod(self.observation_shape))


class Policy(Stored, abc.ABC):
    """A deterministic, picklable snapshot of an agent. `load_policy` makes one.

    Only `predict` is for users.
    """

    _FORMAT = 3

    def __init__(self, spaces: Spaces) -> None:
        self._spaces = spaces
        self._normalizer: Normalizer | None = None
        self._context = Context()
        self._critic: Critic | None = None
        self._discount: float | None = None

    context: Context = read_only("_context")
    critic: Critic | None = read_only("_critic")
    discount: float | None = read_only("_discount")
    spaces: Spaces = read_only("_spaces")
    normalizer: Normalizer | None = read_only("_normalizer")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Return ``(action, state)`` for a raw observation or a batch, as SB3's `predict` does.

        Any normalization is applied here. The action is always the deterministic one.
        """
        array = flatten(observation, self._spaces.layout)
        shape = self._spaces.observation_shape or array.shape[-1:]
        if array.shape != shape and array.shape[1:] != shape:
            raise ValueError(
                f"The policy takes observations of shape {shape}, or a batch of them, "
                f"not of shape {array.shape}."
            )
        rows = array.reshape(-1, int(np.prod(shape)))
        actions, state = self.act(rows, state, episode_start)
        actions = actions.reshape(len(rows), *(self._spaces.action_shape or (-1,)))
        return (actions[0] if array.shape == shape else actions), state

    def act(self, rows: Array, state: Any = None, starts: Array | None = None) -> tuple[Array, Any]:
        """Map a batch of flat, raw observations to a batch of actions."""
        with np.errstate(all="ignore"):
            return self._forward(self.normalize(rows), state, starts)

    def normalize(self, rows: Array) -> Array:
        return rows if self._normalizer is None else self._normalizer(rows)

    @abc.abstractmethod
    def _forward(self, rows: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        """As `act`, after normalization."""

    def normalized(self: Kind, normalizer: Normalizer | None) -> Kind:
        size = self._spaces.observation_size
        if normalizer is not None and size not in (None, normalizer.mean.size):
            stacked = (
                " If the frames were stacked after they were normalized, load the VecNormalize "
                "into the environment, stack it, and put VecNewtonRefine outside both."
            )
            raise ValueError(
                f"The normalization statistics are for {normalizer.mean.size} observations, but "
                f"the policy takes {size}. Use the vecnormalize.pkl from the agent's own run."
                + (stacked if size and size % normalizer.mean.size == 0 else "")
            )
        return self._with(_normalizer=normalizer)

    def seeing(self, space: Space[Any]) -> "Policy":
        """For observations from this space, if its source has not said what it takes."""
        return self

    def within(self, context: Context) -> "Policy":
        return self._with(_context=context)

    def valued(self, critic: Critic | None, discount: float | None) -> "Policy":
        return self._with(_critic=critic, _discount=discount)

    def in_units(self, reward_scale: float | None) -> "Policy":
        """Say what the rewards were divided by in training, if that is known."""
        if self._critic is None or reward_scale is None:
            return self
        return self._with(_critic=replace(self._critic, scale=reward_scale))

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        return {"_context": Context(), "_critic": None, "_discount": None, **attributes}

    def __deepcopy__(self, memo: Any) -> "Policy":
        return self  # immutable, and Gymnasium copies a wrapper's arguments with every spec
