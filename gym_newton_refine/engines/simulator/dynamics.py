"""A simulator as `Dynamics`: its steps, and their Jacobians by finite differences."""

import abc
import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import Ending
from gym_newton_refine.engines.view import View
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.simulator.snapshot import Snapshot
from gym_newton_refine.simulator.task import SimulatorDescription

# Of a state in its own units, and of an action in half ranges. The first seldom makes or breaks a
# contact. The second is for a user's own code, which may round to float32 anywhere.
PERTURBATION, COARSE_PERTURBATION = 1e-6, 1e-4


@dataclass
class Results:
    """Of many steps, along two leading axes. Only a step that diverged lacks the first three."""

    states: Array
    observations: Array
    rewards: Array
    endings: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], nx: int, ny: int) -> "Results":
        unreached = np.full(shape, float(Ending.UNREACHED))
        return cls(np.zeros((*shape, nx)), np.zeros((*shape, ny)), np.zeros(shape), unreached)


@dataclass
class Rollouts:
    """A row for each rollout, and a column for each stage.

    Attributes:
        results: Of each stage's step.
        inputs: What the policy sees after that step.
        checkpoints: From which each of the corrected stages can be taken again.
    """

    actions: Array
    results: Results
    inputs: Array
    checkpoints: Any


@dataclass
class Differences:
    """Steps from each stage, and from a small move along each direction of its state and action.

    Attributes:
        states: A row for each stage. The first column is not moved.
        moves: The signed length of each move, or infinity if its step did not end as the first did.
    """

    states: Array
    actions: Array
    results: Results
    moves: Array

    def slopes(self, values: Array) -> Array:
        """The derivatives of values at those steps, with a row for each direction."""
        moves = self.moves.reshape(self.moves.shape + (1,) * (values.ndim - 2))
        return np.asarray((values[:, 1:] - values[:, :1]) / moves)


class SimulatorDynamics(abc.ABC):
    """A state is x = (qpos, qvel, act, memory). A change of state has three entries where that has
    a quaternion, so it is `nd` long. An action is in the outermost wrapper's units.

    Attributes:
        steps: The number of environment steps so far.
    """

    def __init__(self, task: SimulatorDescription) -> None:
        plant, self.task, self.steps = task.plant, task, 0
        self.nx = plant.nx + sum(int(np.prod(shape)) for shape in plant.memory.values())
        self.nd, self.nu = self.nx - len(plant.quaternions), plant.nu
        self.low, self.high = task.action_bounds
        span = self.high - self.low
        self.half_range: Array = np.where(np.isfinite(span) & (span > 0), span / 2, 1.0)
        self._perturbation = PERTURBATION if plant.formula else COARSE_PERTURBATION
        self.policy: Policy | None = None
        self.view: View | None = None
        self.state, self.index = np.zeros(self.nx), 0

        starts = np.array(plant.quaternions, int).reshape(-1, 2)
        self._quaternions, self._turns = starts[:, :1] + np.arange(4), starts[:, 1:] + np.arange(3)
        self._plain_states = np.setdiff1d(np.arange(self.nx), self._quaternions)
        self._plain_changes = np.setdiff1d(np.arange(self.nd), self._turns)

    @abc.abstractmethod
    def load(self, snapshot: Snapshot, index: int) -> None:
        """Start from this environment of the batch, as it is now. Sets `state` and `index`."""

    @abc.abstractmethod
    def roll_out(self, proposal: Array, corrections: Array, stages: int) -> Rollouts:
        """The proposal and then the policy, plus each row of corrections in the first stages."""

    @abc.abstractmethod
    def step(self, checkpoints: Any, states: Array, actions: Array) -> Results:
        """From each checkpoint, a row of steps with its state replaced."""

    def working(self) -> contextlib.AbstractContextManager[None]:
        """Within this, any other threads stand by to help."""
        return contextlib.nullcontext()

    def attach(self, policy: Policy | None, view: View | None) -> None:
        self.policy, self.view = policy, view

    def act(self, inputs: Array) -> Array:
        assert self.policy is not None
        return np.asarray(self.policy.act(inputs)[0], float)

    def value(self, inputs: Array, actions: Array) -> Array:
        """The critic's, in the reward's units."""
        assert self.policy is not None and self.policy.critic is not None
        return self.policy.critic(self.policy.normalize(inputs), actions)

    def differences(self, checkpoints: Any, states: Array, actions: Array) -> Differences:
        """An action at its upper bound is moved down."""
        nd, count = self.nd, self.nd + self.nu
        inward = np.where(actions + self._perturbation * self.half_range > self.high, -1, 1)
        moves = self._perturbation * np.hstack(
            [np.ones((len(states), nd)), inward * self.half_range]
        )
        changes = np.eye(1 + count, count, -1) * moves[:, None]
        moved = self.moved(states[:, None], changes[..., :nd]), actions[:, None] + changes[..., nd:]
        results = self.step(checkpoints, *moved)
        alike = results.endings[:, 1:] == results.endings[:, :1]
        return Differences(*moved, results, np.where(alike, moves, np.inf))

    def jacobian(self, differences: Differences) -> Array:
        """Each stage's F = [A B], transposed."""
        after = differences.results.states
        return differences.slopes(self.difference(after, after[:, :1]))

    def difference(self, x: Array, origin: Array) -> Array:
        """The change of state that leads from `origin` to `x`. A turn is in the body's frame."""
        if not self._turns.size:
            return np.asarray(x - origin)
        change = np.empty((*x.shape[:-1], self.nd))
        change[..., self._plain_changes] = (x - origin)[..., self._plain_states]
        turn = _product(origin[..., self._quaternions] * [1, -1, -1, -1], x[..., self._quaternions])
        change[..., self._turns] = np.copysign(2, turn[..., :1]) * turn[..., 1:]
        return change

    def moved(self, origin: Array, change: Array) -> Array:
        """Undo `difference`, for small changes."""
        if not self._turns.size:
            return np.asarray(origin + change)
        x = np.empty((*change.shape[:-1], self.nx))
        x[..., self._plain_states] = (
            origin[..., self._plain_states] + change[..., self._plain_changes]
        )
        half = change[..., self._turns] / 2
        turn = np.concatenate([np.sqrt(1 - (half**2).sum(-1, keepdims=True)), half], axis=-1)
        x[..., self._quaternions] = _product(origin[..., self._quaternions], turn)
        return x

    def controls(self, actions: Array) -> Array:
        """What reaches the unwrapped environment."""
        return self.task.control(actions).clip(*self.task.plant.control_bounds)


def _product(a: Array, b: Array) -> Array:
    """Of quaternions, with the real part first."""
    real = a[..., :1] * b[..., :1] - (a[..., 1:] * b[..., 1:]).sum(-1, keepdims=True)
    vector = a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:] + np.cross(a[..., 1:], b[..., 1:])
    return np.concatenate([real, vector], axis=-1)
