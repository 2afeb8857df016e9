"""One step on a simulator: roll out, find a direction by derivatives, and try steps along that
and random ones round it.

Derivatives see furthest where the loop is smooth, and samples see past contacts and flat rewards.
"""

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

# These were chosen by trial, on RL Zoo's locomotion agents. Lengths are in trust radii.
LENGTHS = np.array([0.5, 0.15])  # of the steps along the gradient
SPREADS, LEANS = np.array([0.5, 0.25]), np.array([0, 0.15])  # of samples, and along the gradient
CORRELATION = 0.5  # of a sample from one stage to the next
EVENNESS = 0.3  # a stage's step is nearly full once its slope is this share of the steepest one's
SAMPLES = 12  # where there are no derivatives
# Where a limit needs more than the trust region: shares of the step that keeps it, and the spreads
# of samples in half ranges.
LIMITED_LENGTHS, WIDE_SPREADS = np.array([1, 0.5, 0.25, 0.1]), np.array([0.8, 0.4, 0.2])
JUDGED_EVERY = 5  # stages
LONGEST_TAIL = 100  # stages. With a critic, foresight.py looks that far once in each horizon.
REPAIRS, REPAIRED_STAGES = 3, 3  # more linearizations of the first stages, if a limit is at hand
FAR = 1e6  # half ranges, in place of an open side, which would make a NaN
# Of a limit's whole size for one stage, in steps' rewards. A return is about a hundred of those.
# For so much, the step would keep a limit now by way of a fall that lies beyond its tail.
PRICE = 20.0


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
        value_scale: The reward's units in one of the critic's, or 0 to leave that out.
        radius: The largest root mean square of a stage's correction, unless a limit needs more.
    """

    horizon: int
    tail: int
    discount: float
    value_scale: float
    radius: float

    @property
    def has_critic(self) -> bool:
        return self.value_scale > 0


class Search:
    """Improves on the policy's rollout in the environment that `dynamics` has loaded."""

    def __init__(
        self,
        dynamics: ClosedLoop,
        objective: Objective,
        limits: Limits,
        proposal: Array,
        timing: Callable[[Phase], contextlib.AbstractContextManager[None]],
        seed: int,
    ) -> None:
        self.dynamics, self.objective, self.limits = dynamics, objective, limits
        self._proposal, self._timing = proposal, timing
        self._random, self._stages = np.random.default_rng(seed), objective.horizon + objective.tail
        self.iterations, self.step_size, self._price = 0, 0.0, 0.0

    def run(self, last: Array | None, linearizations: int) -> tuple[Plan, Plan]:
        """The policy's own rollout and the best plan, given the last step's corrections."""
        starts = np.zeros((2, self.objective.horizon, self.dynamics.nu))
        starts[1, :-1] = 0 if last is None else last[1:]
        with self._timing(Phase.ROLLOUT):
            plans = self._roll_out_starts(starts if starts.any() else starts[:1])
        if self.limits.count:
            steps = plans[0].rollout.steps
            self.limits.take_sizes(steps)
            self._price = PRICE * np.abs(steps["reward"]).mean() if steps["reward"].any() else 1.0
        best = max(plans, key=self._rank)
        for _ in range(linearizations):
            best = self._improve(best, self._linearized)
        for _ in range(REPAIRS):
            if not self.limits.is_broken(best.excess[:2]):
                break
            best = self._improve(best, REPAIRED_STAGES)
        return plans[0], best if self._holds_up(best, plans[0]) else plans[0]

    def perturbed(self, plan: Plan, own: Plan, noise: Array) -> Plan:
        """With noise on its first action, unless that breaks a limit, or costs more than the plan
        has gained over the policy's `own` rollout."""
        corrections = plan.rollout.corrections.copy()
        corrections[0] += noise / self.dynamics.half_range
        (noisy,) = self.roll_out(corrections[None])
        is_sound = self._rank(noisy) >= self._rank(own) and not self.limits.is_broken(noisy.excess)
        return noisy if is_sound else plan

    def _holds_up(self, best: Plan, own: Plan) -> bool:
        """The best of many under one sample of noise may only have been lucky. So try another."""
        if best is own or not self.dynamics.is_noisy or math.isnan(own.rollout.value):
            return True
        with self.dynamics.other_draws(), self._timing(Phase.LINE_SEARCH):
            again = self.roll_out(np.array([best.rollout.corrections, own.rollout.corrections]))
        return not self.merit(best) + self.merit(again[0]) < self.merit(own) + self.merit(again[1])

    def _roll_out_starts(self, starts: Array) -> list[Plan]:
        """An environment may run out of its data where a time limit ends its episode. Then all
        rollouts stop where the policy's own has."""
        plans = self.roll_out(starts)
        taken, has_failed = len(plans[0].rollout.steps), math.isnan(plans[0].rollout.value)
        if taken and has_failed and isinstance(self.dynamics.error, LookupError | StopIteration):
            self._stages = taken
            return self.roll_out(starts)
        return plans

    def roll_out(self, corrections: Array) -> list[Plan]:
        horizon, weights = self.objective.horizon, _weights(self.objective, self._stages)
        rollouts = self.dynamics.roll_out(self._proposal, corrections, weights)
        return [Plan(rollout, self.limits.excess(rollout.steps[:horizon])) for rollout in rollouts]

    def merit(self, plan: Plan) -> float:
        return plan.rollout.value - self._price * self.limits.weighted_excess(plan.excess)

    def _rank(self, plan: Plan) -> tuple[float, ...]:
        """Ending the episode must not count as a way of keeping a limit."""
        if math.isnan(plan.rollout.value):
            return (-math.inf,)
        return (len(plan.rollout.inputs) * bool(self.limits.count), self.merit(plan))

    @property
    def _linearized(self) -> int:
        """The stages. A limit must be seen coming, but a correction is improved in several steps
        before it is applied."""
        horizon = self.objective.horizon
        return horizon if self.limits.count else math.ceil(horizon / 2)

    def _improve(self, plan: Plan, stages: int) -> Plan:
        """The best of the plan and of some steps from it."""
        stages = min(stages, self.objective.horizon, len(plan.rollout.inputs))
        stages *= self.dynamics.task.blueprint.has_state_vector
        present, radius = plan.rollout.corrections, self.objective.radius
        step, is_limited = self._direction(plan.rollout, stages)
        lengths = LIMITED_LENGTHS if is_limited else LENGTHS if step.any() else LENGTHS[:0]
        along = present + lengths[:, None, None] * step
        noise = self._noise(max(self._rollouts(stages) - len(lengths), 0))
        turns = np.arange(len(noise))[:, None, None]
        leans, spreads, wide = (a.take(turns, mode="wrap") for a in (LEANS, SPREADS, WIDE_SPREADS))
        if self.limits.is_broken(plan.excess):
            samples = present + wide * noise
        else:
            samples = _within(present + leans * step + radius * spreads * noise, radius)
        along = along if is_limited else _within(along, radius)
        trials = np.concatenate([along, samples]).clip(-2, 2)
        with self._timing(Phase.LINE_SEARCH):
            plans = [plan, *self.roll_out(trials)] if (trials != present).any() else [plan]
        chosen = max(range(len(plans)), key=lambda i: self._rank(plans[i]))
        self.step_size = float([self.step_size, *lengths, *spreads.flat][chosen])
        return plans[chosen]

    def _rollouts(self, stages: int) -> int:
        """As many as fit into the steps that linearizing all stages and four lengths would take."""
        dynamics, objective = self.dynamics, self.objective
        if not dynamics.task.blueprint.has_state_vector:
            return SAMPLES
        spare = (objective.horizon - stages) * (dynamics.nd + dynamics.nu + 1)
        spare -= dynamics.may_end * objective.has_critic * LONGEST_TAIL // objective.horizon
        return len(LIMITED_LENGTHS) + max(spare, 0) // (objective.horizon + objective.tail)

    def _noise(self, count: int) -> Array:
        noise = self._random.normal(size=(count, self.objective.horizon, self.dynamics.nu))
        return np.asarray(_correlating(self.objective.horizon) @ noise)

    def _direction(self, rollout: Rollout, stages: int) -> tuple[Array, bool]:
        """A whole step of the corrections, or zeros. And whether a limit has shaped it."""
        step, limited, radius = np.zeros_like(rollout.corrections), 0, self.objective.radius
        if not stages:
            return step, False
        with self._timing(Phase.LINEARIZATION):
            model = self._linearize(rollout, stages)
        with self._timing(Phase.NEWTON):
            slopes, present = ascent(model), rollout.corrections[:stages]
            sizes = _sizes(slopes)
            step[:stages] = radius * slopes / (sizes + (EVENNESS * sizes.max() or 1))
            if self.limits.count:
                wanted = _within(present + LENGTHS[0] * step[:stages], radius) - present
                bounded, limited = limited_step(model, wanted)
                step[:stages] = bounded if limited else step[:stages]
        self.iterations += 1 + limited
        return (step, bool(limited)) if np.isfinite(step).all() else (np.zeros_like(step), False)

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
    return Weights(
        discounts[:-1] * (1 - np.cumsum(shares) + shares),
        objective.value_scale * discounts[1:] * shares,
    )


@functools.cache
def _correlating(stages: int) -> Array:
    """The matrix that makes white noise a first-order autoregression of the same variance."""
    lags = np.abs(np.subtract.outer(np.arange(stages), np.arange(stages)))
    return np.linalg.cholesky(CORRELATION**lags)


def _sizes(corrections: Array) -> Array:
    squares = np.add.reduce(corrections * corrections, axis=-1, keepdims=True)
    return np.asarray(np.sqrt(squares / corrections.shape[-1]))


def _within(corrections: Array, radius: float) -> Array:
    return np.asarray(corrections * (radius / np.maximum(_sizes(corrections), radius or 1e-300)))
