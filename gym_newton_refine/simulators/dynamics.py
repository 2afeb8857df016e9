"""What the search needs of a simulator: the policy's rollouts, and their derivatives."""

import abc
import contextlib
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulators.task import SimulatorDescription
from gym_newton_refine.stack.memory import WrapperMemory

# Of a state in its own units, and of an action in half ranges. The first seldom makes or breaks a
# contact. The second is for a user's own code, which may round to float32 anywhere.
PERTURBATION, COARSE_PERTURBATION = 1e-6, 1e-4
Result = TypeVar("Result")


class Ending(enum.IntEnum):
    """How a simulator's step ended."""

    NONE = 0
    TERMINATED = 1
    DIVERGED = 2


@dataclass(frozen=True)
class Weights:
    """Of each stage's reward, and of the critic's own value after it."""

    rewarded: Array
    trusted: Array


@dataclass
class Rollout:
    """The proposal and then the policy, with corrections to their first actions.

    Attributes:
        corrections: In half action ranges.
        steps: The transitions up to the episode's end, or short of one that diverged.
        inputs: What the policy sees after each of them that did not end the episode.
        checkpoints: From which each of the corrected stages can be taken again.
        value: The weighted rewards and values. NaN if it diverged.
    """

    corrections: Array
    steps: Array
    inputs: Array
    checkpoints: Any
    value: float


@dataclass
class Differences:
    """Steps from each stage, and from a small move along each direction of its state and action.

    Attributes:
        steps: Transitions, with a row for each stage. The first column is not moved.
        moves: The signed length of each move, or infinity if its step did not end as the first did.
    """

    steps: Array
    moves: Array

    def slopes(self, values: Array) -> Array:
        """The derivatives of values at those steps, with a row for each direction."""
        moves = self.moves.reshape(self.moves.shape + (1,) * (values.ndim - 2))
        return np.asarray((values[:, 1:] - values[:, :1]) / moves)


class ClosedLoop(abc.ABC):
    """A state is x = (qpos, qvel, act, memory). A change of state has three entries where that has
    a quaternion, so it is `nd` long. Where there is no state vector, x is the observation, and
    nothing can be linearized. An action is in the outermost wrapper's units.

    Attributes:
        transition: The record of one step. One that diverged only has its state and action.
        units: Of each direction: 1 for the state's, and then the half ranges of the action.
        steps: The number of environment steps so far.
        may_end: Whether an episode can end other than by a time limit, for all that is known.
        error: What the environment's code has raised in the last call of `roll_out`.
        gather, dismiss: Between these, any other threads stand by to help. The second runs no
            Python, so that Ctrl-C cannot come between a ``finally`` and it.
    """

    nudge = 0.01  # the move of a network's normalized input for a slope: far above float32's steps
    may_end = True
    error: Exception | None = None
    gather: Callable[[], Any] = tuple
    dismiss: Callable[[], Any] = tuple

    def __init__(self, task: SimulatorDescription) -> None:
        blueprint, self.task, self.steps = task.blueprint, task, 0
        self.nx = nx = blueprint.nx + sum(map(math.prod, blueprint.memory.values()))
        self.nd, self.nu = nx - len(blueprint.quaternions), blueprint.nu
        sizes = {"state": nx, "action": self.nu, "next": nx, "observation": task.ny}
        vectors = [(name, float, (size,)) for name, size in sizes.items()]
        self.transition = np.dtype([*vectors, ("reward", float), ("ending", float)])
        self.low, self.high = task.action_bounds
        span = self.high - self.low
        self.half_range: Array = np.where(np.isfinite(span) & (span > 0), span / 2, 1.0)
        self.units: Array = np.r_[np.ones(self.nd), self.half_range]
        self.perturbation = PERTURBATION if blueprint.formula else COARSE_PERTURBATION
        self.policy: Policy | None = None
        self.memory: WrapperMemory | None = None
        self.state = np.zeros(nx)

    @abc.abstractmethod
    def load(self, env: Any, index: int, key: int, observation: Array) -> bool:
        """Start from this bare environment of the batch, as it is now. Sets `state`.

        Returns whether that worked. If not, `error` says why.

        Args:
            key: What the simulator's own noise depends on.
        """

    def serves(self, env: Any) -> bool:
        """Whether it steps as this environment does now."""
        return True

    def check_sizes(self, sizes: tuple[int, int, int]) -> None:
        blueprint = self.task.blueprint
        if blueprint.has_state_vector and sizes != (blueprint.nq, blueprint.nv, blueprint.na):
            raise ValueError(
                f"The task is for a model with {blueprint.nq} positions, but this one has "
                f"{sizes[0]}. Take the task from the environment itself, with find_task."
            )

    def repeating(self, work: Callable[[], Result]) -> Result | None:
        """Do all the work on what was loaded. `None` if that could not be restored in between."""
        return work()

    @property
    def is_noisy(self) -> bool:
        return False

    def other_draws(self) -> contextlib.AbstractContextManager[None]:
        """Within this, the simulator's noise is another sample."""
        return contextlib.nullcontext()

    @abc.abstractmethod
    def act(self, seen: Array) -> Array:
        """The policy's action for one input."""

    @abc.abstractmethod
    def roll_out(self, proposal: Array, corrections: Array, weights: Weights) -> list[Rollout]:
        """A rollout for each row of corrections, of as many stages as there are weights."""

    @abc.abstractmethod
    def linearize(self, rollout: Rollout, weights: Weights) -> tuple[Array, Array, Differences]:
        """`Linearization`'s F and gradient for the first stages, and the steps behind them."""

    def predict(self, action: Array) -> Array:
        """The transition for one action: an array of one record, or of none if it diverges."""
        weights = Weights(np.ones(1), np.zeros(1))
        return self.roll_out(action, np.zeros((1, 1, self.nu)), weights)[0].steps

    def attach(self, policy: Policy | None, memory: WrapperMemory | None) -> None:
        self.policy, self.memory = policy, memory

    def values(self, inputs: Array, actions: Array | None = None) -> Array:
        """The critic's, in its own units. By default, Q is asked about the policy's actions."""
        assert self.policy is not None and self.policy.critic is not None
        critic = self.policy.critic
        if actions is None and critic.action_bounds is not None:
            actions = self.policy.act(inputs)[0]
        return critic.unscaled(self.policy.normalize(inputs), actions)

    def controls(self, actions: Array) -> Array:
        """What reaches the unwrapped environment."""
        return self.task.control(actions).clip(*self.task.blueprint.control_bounds)
