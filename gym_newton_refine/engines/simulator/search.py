"""One step on a simulator: roll out, linearize, take the Newton step, search the line."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import Ending, Phase
from gym_newton_refine.engines.simulator.dynamics import Differences, SimulatorDynamics
from gym_newton_refine.engines.simulator.limits import Limits
from gym_newton_refine.engines.simulator.newton import Linearization, ascent, limited_step

LENGTHS = (1.0, 0.5, 0.25, 0.1)  # of the step, which the line search tries side by side
JUDGED_EVERY = 5  # stages
REPAIRS, REPAIRED_STAGES = 3, 3  # more linearizations of the first stages, if a limit is at hand
NUDGE = 0.01  # the move of a network's normalized input, from which its slope is taken
PRICE = 100.0  # of a limit's whole size for one stage, in steps' rewards


@dataclass
class Plan:
    """A rollout under some corrections, which are in half action ranges.

    Attributes:
        states: The start, and then the state after each stage that was reached.
        inputs: What the policy sees after each stage that did not end the episode.
        value: The discounted return, with the critic's value of what follows. NaN if it diverged.
        excess: Each stage's over each limit, in the limit's units.
    """

    corrections: Array
    states: Array
    actions: Array
    rewards: Array
    inputs: Array
    checkpoints: Any
    value: float
    excess: Array


@dataclass(frozen=True)
class Objective:
    """What a step maximizes, and how far it may go for that.

    Attributes:
        tail: The stages after the horizon, in which the policy is on its own.
        radius: The largest root mean square of a stage's correction, unless a limit needs more.
    """

    horizon: int
    tail: int
    discount: float
    has_critic: bool
    radius: float


class Search:
    """Improves on the policy's rollout in the environment that `dynamics` has loaded."""

    def __init__(
        self,
        dynamics: SimulatorDynamics,
        objective: Objective,
        limits: Limits,
        proposal: Array,
        timing: Callable[[Phase], contextlib.AbstractContextManager[None]],
    ) -> None:
        self.dynamics, self.objective, self.limits = dynamics, objective, limits
        self._proposal, self._timing = proposal, timing
        self.iterations, self.step_size = 0, 0.0

    def run(self, last: Array | None, linearizations: int) -> tuple[Plan, Plan]:
        """The policy's own rollout and the best plan, given the last step's corrections."""
        starts = np.zeros((2, self.objective.horizon, self.dynamics.nu))
        starts[1, :-1] = 0 if last is None else last[1:]
        with self._timing(Phase.ROLLOUT):
            plans = self.roll_out(starts if starts.any() else starts[:1])
        self.limits.take_sizes(plans[0].states, plans[0].actions)
        self._price = PRICE * np.abs(plans[0].rewards).mean() if plans[0].rewards.any() else 1.0
        best = max(plans, key=self._rank)
        for _ in range(linearizations):
            if (better := self._improve(best)) is best:
                break
            best = better
        for _ in range(REPAIRS):
            if not self.limits.is_broken(best.excess[:2]):
                break
            best = self._improve(best, REPAIRED_STAGES)
        return plans[0], best

    def roll_out(self, corrections: Array) -> list[Plan]:
        dynamics, horizon = self.dynamics, self.objective.horizon
        stages = horizon + self.objective.tail
        found = dynamics.roll_out(self._proposal, corrections * dynamics.half_range, stages)
        endings, rewards = found.results.endings, found.results.rewards
        goes_on = endings == Ending.NONE.value
        rewarded, trusted = _weights(self.objective, stages)
        values = rewards @ rewarded
        values[(endings == Ending.DIVERGED.value).any(axis=1)] = np.nan
        if (judged := goes_on & (trusted > 0)).any():
            later, inputs = np.zeros(judged.shape), found.inputs[judged]
            later[judged] = dynamics.value(inputs, dynamics.act(inputs))
            values += later @ trusted
        starts = np.broadcast_to(dynamics.state, (len(values), 1, dynamics.nx))
        states = np.concatenate([starts, found.results.states], axis=1)
        counts = (goes_on.sum(axis=1), (endings <= Ending.TERMINATED.value).sum(axis=1))
        return [
            Plan(
                corrections[i],
                states[i, : taken + 1],
                found.actions[i, : max(taken, 1)],
                rewards[i, :taken],
                found.inputs[i, :going],
                found.checkpoints[i],
                values[i],
                self.limits.excess(states[i, : min(taken, horizon) + 1], found.actions[i]),
            )
            for i, (going, taken) in enumerate(zip(*counts, strict=True))
        ]

    def merit(self, plan: Plan) -> float:
        return plan.value - self._price * self.limits.breach(plan.excess)

    def _rank(self, plan: Plan) -> tuple[float, ...]:
        """Ending the episode must not count as a way of keeping a limit."""
        if np.isnan(plan.value):
            return (-np.inf,)
        return (len(plan.inputs) * bool(self.limits.count), self.merit(plan))

    def _improve(self, plan: Plan, stages: int | None = None) -> Plan:
        """The best of the plan and of some steps from it."""
        stages = min(len(plan.inputs), stages or self.objective.horizon, self.objective.horizon)
        if not stages:
            return plan
        with self._timing(Phase.LINEARIZATION):
            model = self._linearize(plan, stages)
        with self._timing(Phase.NEWTON):
            trials = self._trials(plan, model)
        if not np.isfinite(trials).all():
            return plan
        with self._timing(Phase.LINE_SEARCH):
            plans = [plan, *self.roll_out(trials)]
        chosen = max(range(len(plans)), key=lambda i: self._rank(plans[i]))
        self.step_size = LENGTHS[chosen - 1] if chosen else self.step_size
        return plans[chosen]

    def _trials(self, plan: Plan, model: Linearization) -> Array:
        """The corrections after each length of step."""
        radius, stages = self.objective.radius, len(model.F)
        slopes, present = ascent(model), plan.corrections[:stages]
        step, limited = radius * slopes / (_sizes(slopes).max() or 1), 0
        if self.limits.count:
            wanted = _within(present + step / 2, radius) - present
            bounded, limited = limited_step(model, wanted)
            step = bounded if limited else step
        self.iterations += 1 + limited
        trials = np.repeat(plan.corrections[None], len(LENGTHS), axis=0)
        trials[:, :stages] += np.multiply.outer(LENGTHS, step)
        return trials.clip(-2, 2) if limited else _within(trials, radius)

    def _linearize(self, plan: Plan, stages: int) -> Linearization:
        dynamics, actions = self.dynamics, plan.actions[:stages]
        found = dynamics.differences(plan.checkpoints[:stages], plan.states[:stages], actions)
        inputs, stretch = self._nudged_inputs(found, plan.inputs[:stages])
        wanted = dynamics.act(inputs.reshape(-1, inputs.shape[-1])).reshape(stages, -1, dynamics.nu)
        gains = found.slopes(wanted) / stretch[..., None] / dynamics.half_range
        rewarded, trusted = _weights(self.objective, stages)
        gradient = rewarded[:, None] * found.slopes(found.results.rewards)
        if (judged := trusted > 0).any():
            values = np.zeros((stages, inputs.shape[1]))
            flat = (array[judged].reshape(-1, array.shape[2]) for array in (inputs, wanted))
            values[judged] = dynamics.value(*flat).reshape(-1, inputs.shape[1])
            gradient += trusted[:, None] * found.slopes(values) / stretch
        rows, G, weights = self.limits.linearize(found)
        units = np.r_[np.ones(dynamics.nd), dynamics.half_range][:, None]
        room = (np.array([[dynamics.low], [dynamics.high]]) - actions) / dynamics.half_range
        down, up = room.clip(-1e6, 1e6)  # an open side must not make a NaN
        return Linearization(
            units * np.concatenate([dynamics.jacobian(found), gains], axis=2),
            units[:, 0] * gradient,
            rows,
            units * G,
            weights,
            (down, up),
        )

    def _nudged_inputs(self, found: Differences, inputs: Array) -> tuple[Array, Array]:
        """The networks' inputs after each perturbed step, and by how much each was stretched.

        In float32, a network would not notice the perturbation itself. A wrapper's memory of
        earlier steps is held still.
        """
        view, policy = self.dynamics.view, self.dynamics.policy
        changes = found.results.observations - found.results.observations[:, :1]
        changes = changes if view is None else view.response(changes, self.dynamics.index)
        scale = 1 if policy is None or policy.normalizer is None else policy.normalizer.std
        largest = np.abs(changes / scale).max(axis=2)
        stretch = NUDGE / np.where(largest > 1e-13, largest, NUDGE)
        return inputs[:, None] + stretch[..., None] * changes, stretch[:, 1:]


@functools.lru_cache(maxsize=256)
def _weights(objective: Objective, stages: int) -> tuple[Array, Array]:
    """Of each stage's reward, and of the critic's value after it.

    A step can exploit the critic's error in any one state. So the objective is the mean of several
    returns, which hand over to the critic at intervals through the second half of the stages.
    """
    shares, discounts = np.zeros(stages), objective.discount ** np.arange(stages + 1)
    if objective.has_critic:
        judged = np.arange(stages, (stages - 1) // 2, -JUDGED_EVERY) - 1
        shares[judged] = 1 / len(judged)
    return discounts[:-1] * (1 - np.cumsum(shares) + shares), discounts[1:] * shares


def _sizes(corrections: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(corrections**2, axis=-1, keepdims=True)))


def _within(corrections: Array, radius: float) -> Array:
    return np.asarray(corrections * (radius / np.maximum(_sizes(corrections), radius or 1e-300)))
