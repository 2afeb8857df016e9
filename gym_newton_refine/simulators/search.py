"""One step on a simulator: roll out, linearize, find a direction, search the line."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Phase
from gym_newton_refine.simulators.ascent import Linearization, ascent, limited_step
from gym_newton_refine.simulators.dynamics import ClosedLoop, Rollout, Weights
from gym_newton_refine.simulators.limits import Limits

LENGTHS = np.array([1, 0.5, 0.25, 0.1])  # of the step, which the line search tries side by side
JUDGED_EVERY = 5  # stages
REPAIRS, REPAIRED_STAGES = 3, 3  # more linearizations of the first stages, if a limit is at hand
FAR = 1e6  # half ranges, in place of an open side, which would make a NaN
PRICE = 100.0  # of a limit's whole size for one stage, in steps' rewards


@dataclass
class Plan:
    """A rollout, and each stage's excess over each limit, in the limit's units."""

    rollout: Rollout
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
        dynamics: ClosedLoop,
        objective: Objective,
        limits: Limits,
        proposal: Array,
        timing: Callable[[Phase], contextlib.AbstractContextManager[None]],
    ) -> None:
        self.dynamics, self.objective, self.limits = dynamics, objective, limits
        self._proposal, self._timing = proposal, timing
        self.iterations, self.step_size, self._price = 0, 0.0, 0.0

    def run(self, last: Array | None, linearizations: int) -> tuple[Plan, Plan]:
        """The policy's own rollout and the best plan, given the last step's corrections."""
        starts = np.zeros((2, self.objective.horizon, self.dynamics.nu))
        starts[1, :-1] = 0 if last is None else last[1:]
        with self._timing(Phase.ROLLOUT):
            plans = self.roll_out(starts if starts.any() else starts[:1])
        if self.limits.count:
            steps = plans[0].rollout.steps
            self.limits.take_sizes(steps)
            self._price = PRICE * np.abs(steps["reward"]).mean() if steps["reward"].any() else 1.0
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
        horizon = self.objective.horizon
        weights = _weights(self.objective, horizon + self.objective.tail)
        rollouts = self.dynamics.roll_out(self._proposal, corrections, weights)
        return [Plan(rollout, self.limits.excess(rollout.steps[:horizon])) for rollout in rollouts]

    def merit(self, plan: Plan) -> float:
        return plan.rollout.value - self._price * self.limits.weighted_excess(plan.excess)

    def _rank(self, plan: Plan) -> tuple[float, ...]:
        """Ending the episode must not count as a way of keeping a limit."""
        if math.isnan(plan.rollout.value):
            return (-math.inf,)
        return (len(plan.rollout.inputs) * bool(self.limits.count), self.merit(plan))

    def _improve(self, plan: Plan, stages: int | None = None) -> Plan:
        """The best of the plan and of some steps from it."""
        horizon = self.objective.horizon
        stages = min(len(plan.rollout.inputs), stages or horizon, horizon)
        if not stages:
            return plan
        with self._timing(Phase.LINEARIZATION):
            model = self._linearize(plan.rollout, stages)
        with self._timing(Phase.NEWTON):
            trials = self._trials(plan.rollout.corrections, model)
        if not np.isfinite(trials).all():
            return plan
        with self._timing(Phase.LINE_SEARCH):
            plans = [plan, *self.roll_out(trials)]
        chosen = max(range(len(plans)), key=lambda i: self._rank(plans[i]))
        self.step_size = LENGTHS.item(chosen - 1) if chosen else self.step_size
        return plans[chosen]

    def _trials(self, corrections: Array, model: Linearization) -> Array:
        """The corrections after each length of step."""
        radius, stages = self.objective.radius, len(model.F)
        slopes, present = ascent(model), corrections[:stages]
        step, limited = radius * slopes / (_sizes(slopes).max() or 1), 0
        if self.limits.count:
            wanted = _within(present + step / 2, radius) - present
            bounded, limited = limited_step(model, wanted)
            step = bounded if limited else step
        self.iterations += 1 + limited
        trials = corrections[None].repeat(len(LENGTHS), axis=0)
        trials[:, :stages] += LENGTHS[:, None, None] * step
        return trials.clip(-2, 2) if limited else _within(trials, radius)

    def _linearize(self, rollout: Rollout, stages: int) -> Linearization:
        dynamics, actions = self.dynamics, rollout.steps["action"][:stages]
        F, gradient, found = dynamics.linearize(rollout, _weights(self.objective, stages))
        rows, G, weights = self.limits.linearize(found)
        down = np.maximum((dynamics.low - actions) / dynamics.half_range, -FAR)
        up = np.minimum((dynamics.high - actions) / dynamics.half_range, FAR)
        return Linearization(F, gradient, rows, dynamics.units[:, None] * G, weights, (down, up))


@functools.lru_cache(maxsize=256)
def _weights(objective: Objective, stages: int) -> Weights:
    """A step can exploit the critic's error in any one state. So the objective is the mean of
    several returns, which hand over to the critic at intervals in the second half of the stages.
    """
    shares, discounts = np.zeros(stages), objective.discount ** np.arange(stages + 1)
    if objective.has_critic:
        judged = np.arange(stages, (stages - 1) // 2, -JUDGED_EVERY) - 1
        shares[judged] = 1 / len(judged)
    return Weights(discounts[:-1] * (1 - np.cumsum(shares) + shares), discounts[1:] * shares)


def _sizes(corrections: Array) -> Array:
    squares = np.add.reduce(corrections * corrections, axis=-1, keepdims=True)
    return np.asarray(np.sqrt(squares / corrections.shape[-1]))


def _within(corrections: Array, radius: float) -> Array:
    return np.asarray(corrections * (radius / np.maximum(_sizes(corrections), radius or 1e-300)))
