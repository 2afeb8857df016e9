"""What one step of an engine written in Python works with, and what it gives."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.critic import TerminalCritic
from gym_newton_refine.engines.endings import Arrival
from gym_newton_refine.engines.scales import Scales
from gym_newton_refine.engines.status import PLANNED, Status
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import Duals
from gym_newton_refine.model.rows import ABSENT
from gym_newton_refine.model.start import (
    parameters_of,
    predict_over_delay,
    reference_at,
    steps_to_stages,
)
from gym_newton_refine.symbolic.functions import call

REPORTED = 2.5  # beyond this many tolerances of excess, the status is `limit_broken`
PROGRESS = 1e-3  # the share by which one weighted excess must be below another to count as less
NEGLIGIBLE = 0.02  # an `excess_l1` that the paper's step disregards
START_EXCESS_PRICE = 4.0  # of an `excess_l2` of 1 in a place to start from, in horizon cost ranges
CLOSEST = 1e-3  # the slack, in sizes, below which a cautious barrier costs no more
PREPARED_TRUST = 0.75  # with less trust, a prepared step's linear feedback has too high a gain


class Merit(NamedTuple):
    """How good a trajectory is."""

    cost: float = 0.0  # NaN if the trajectory is not finite
    excess_l1: float = 0.0  # the summed excess, in the rows' fixed scales
    excess_l2: float = 0.0  # the norm of the excess beyond its tolerance, in sizes
    weighted_excess: float = 0.0  # that norm, with each row weighted by its priority
    spread: float = 0.0  # how far the mean stage cost is above the lowest
    level: float = 0.0  # the mean stage cost
    trend: float = 0.0  # the last stage cost minus the first
    arrival: Arrival = Arrival()


@dataclass
class Outcome:
    """The result of a step, and the next one's warm start.

    A trajectory has a row w = (x, u) for each of the N + 1 stages.
    """

    status: Status
    rollout: Array
    plan: Array
    iterations: int = 0
    step_size: float = 0.0
    predicted_decrease: float = 0.0
    merit: Merit = Merit()  # noqa: RUF009
    first_merit: Merit = Merit()  # noqa: RUF009
    duals: Duals = Duals.NONE
    guess: Array | None = None  # the first improved guess, while no trajectory is finite
    newton: Any = None  # the engine's last Newton step
    feedback: Any = None  # the feedback that goes with the plan
    value: Array | None = None  # the cost-to-go's Hessian, with its gradient as one more row

    @property
    def planned(self) -> bool:
        return self.status in PLANNED

    def as_warm_start(self) -> "Outcome":
        """With only the duals of its Newton step, so that it holds no model."""
        return replace(self, newton=self.newton and SimpleNamespace(duals=self.newton.duals))


class Step:
    """One environment's problem at one moment.

    Attributes:
        last: The last step's outcome, if it left a plan. Read only.
        delay_steps: The steps until the plan's first control takes effect.
        steps: From the first stage to each.
        r: The reference of each stage.
        p: The parameters of each stage.
        weights: Of each stage's cost. They are 1, except while a restart discounts some.
        anchor: What the proximity term pulls the first control towards.
        proposed: Whether that is the agent's action.
    """

    critic: TerminalCritic | None = None

    def __init__(
        self, model: Model, index: int, slot: Any, reference: Array, last: Outcome | None
    ) -> None:
        self.model, self.index, self.slot, self.last = model, index, slot, last
        self._reference, self.delay_steps = reference, int(slot["estimate"]["delay"])
        self.anchor, self.proposed, self.has_policy = model.tuning.rest, False, False
        self.weights = np.ones(model.horizon + 1)
        self.find_start()
        self.scales = Scales(model, slot)
        self.round = self.probes = 0  # how many linearizations, and probes, it has taken

    def find_start(self) -> None:
        """Carry the slot's state on to where the plan's first control takes effect."""
        model, slot = self.model, self.slot
        self.steps = steps_to_stages(model, slot)
        self.r = reference_at(model, slot, self._reference, self.delay_steps + self.steps)
        self.p = np.tile(parameters_of(model, slot), (model.horizon + 1, 1))
        if model.stretched:
            self.p[model.first_long : -1, -1] = slot["span"]
        self.x = self.predict(self.delay_steps)

    def conceding(self) -> "Step":
        """A copy, on a slot of its own, to which every ending is an arrival."""
        other = copy.copy(self)
        other.slot = self.slot.copy()
        other.slot["conceded_until"] = np.inf
        return other

    def predict(self, steps: int) -> Array:
        return predict_over_delay(self.model, self.slot, self._reference, 0, steps)

    def evaluate(self, w: Array) -> tuple[Array, Array]:
        """The N stage costs of a trajectory, and its rows g at each stage."""
        values = self.model.objective.values.map(len(w))
        costs, g = (m.full() for m in values(w.T, self.r.T, self.p.T))
        return (self.weights * costs[0])[:-1], g.T

    def _judge(self, w: Array) -> tuple[Array, Array, Arrival]:
        """As `evaluate`, up to any arrival. The slot remembers which endings to avoid."""
        (costs, g), rows, arrival = self.evaluate(w), self.model.rows, Arrival()
        if self.model.verdict is None:
            return costs, g, arrival
        if (ends := g[1:, rows.is_ending] > 0).any():
            k = int(ends.any(axis=1).argmax()) + 1
            before = w[k - 2] if k > 1 else self.last.plan[0] if self.last else w[0]
            ended = np.r_[w[k, : self.model.nx], self.model.tuning.rest]
            sought = call(self.model.verdict, before, w[k - 1], ended, self.r[k - 1], self.p[0])
            sought = np.maximum(sought, self.slot["clock"] < self.slot["conceded_until"])
            held = np.flatnonzero(ends[k - 1])
            self.slot["avoided"][held] = sought[held] == 0
            arrival = Arrival(k if sought[held].all() else 0, rows.count - rows.endings + held[-1])
        return costs, arrival.judge(rows, g, self.scales.size), arrival

    def merit(self, w: Array) -> Merit:
        model, tuning = self.model, self.model.tuning
        costs, g, arrival = self._judge(w)
        excess = np.where(model.rows.active & ~model.rows.bounds_control, np.maximum(g, 0), 0)
        beyond = np.maximum(excess / self.scales.size - self.scales.tolerance, 0)
        weighted_excess = np.sqrt((model.rows.priority * beyond**2).sum())
        rates = costs / np.diff(self.steps)
        if arrival.stage:  # its stage may have a bonus, which says nothing of the usual costs
            usual, last_rate = arrival.stage - 1, 0
            terminal = if_stopped = costs[usual]
        else:
            usual, last_rate = model.horizon, rates[-1]
            terminal, if_stopped = (self._terminal_cost(w, k) for k in (model.horizon, 0))
        running, steps = costs[:usual].sum(), max(self.steps[usual], 1)
        offset = w[0, model.nx :] - self.anchor
        proximity = offset @ tuning.proximity @ offset / 2
        cost = tuning.cost_weight * (running + terminal) + proximity
        if caution := self.slot["caution"]:
            cost += caution * self._crowding(g, usual, arrival)
        spread = np.fmax(running / steps - rates[:usual].min(initial=np.inf), 0)
        spread += np.fmax(abs(terminal - if_stopped), 0) / steps
        is_finite = np.isfinite(w[: usual + 1]).all() and np.isfinite(cost + weighted_excess)
        return Merit(
            cost=cost if is_finite else np.nan,
            weighted_excess=weighted_excess,
            excess_l2=np.sqrt((beyond**2).sum()) if np.isfinite(cost) else np.inf,
            excess_l1=(excess / tuning.row_scale).sum(),
            spread=tuning.cost_weight * spread + proximity / steps,
            level=(running if arrival.stage else running + terminal) / steps,
            trend=tuning.cost_weight * (last_rate - rates[0]),
            arrival=arrival,
        )

    def _terminal_cost(self, w: Array, k: int) -> float:
        cost = float(self.model.objective.terminal_value(w[k], self.r[k], self.p[0]))
        if self.critic is not None:
            cost += float(self.critic.cost(self.observe(k, w[k, : self.model.nx])[None])[0])
        return cost

    def _crowding(self, g: Array, last: int, arrival: Arrival) -> float:
        """The rows' barrier, at a weight of 1. Only the stages up to `last` count, and only the
        endings that are avoided."""
        rows = self.model.rows
        counts = rows.active & (g > -ABSENT)
        counts[:, rows.is_ending] &= (self.slot["avoided"] != 0) & (not arrival.stage)
        slack = np.maximum(-g / self.scales.size, CLOSEST)
        return -float(np.log(slack, where=counts, out=np.zeros_like(slack))[: last + 1].sum())

    def l1_merit(self, merit: Merit) -> float:
        """The paper's merit: the cost, plus the excess at a fixed price."""
        return merit.cost + self.model.tuning.violation_weight * merit.excess_l1

    def beats(self, one: Merit, other: Merit) -> bool:
        """Whether a trajectory is the better one to apply: the limits first, and then the cost."""
        if not self.model.settings.enforces_limits:
            keeps_limits = one.excess_l1 <= 2 * other.excess_l1 + NEGLIGIBLE
            return self.l1_merit(one) < self.l1_merit(other) and keeps_limits
        if np.isnan(one.cost):
            return False
        no_worse = one.weighted_excess <= (1 + PROGRESS) * other.weighted_excess
        less = one.weighted_excess < (1 - PROGRESS) * other.weighted_excess
        return less or (no_worse and one.cost < other.cost)

    def start_merit(self, merit: Merit) -> float:
        """How poor a trajectory is as a place to linearize, where a small excess is no harm."""
        price = START_EXCESS_PRICE * self.scales.horizon_cost_range
        return np.inf if np.isnan(merit.cost) else merit.cost + price * merit.excess_l2

    def breaks_limit(self, w: Array, anywhere: bool, tolerances: float = REPORTED) -> bool:
        """Whether a trajectory breaks a limit by enough to tell the user.

        That is `anywhere`, or else with its first control and the state that this leads to.
        """
        rows = self.model.rows
        last = np.inf if anywhere else rows.first.clip(max=1)
        watched = rows.active & (np.arange(len(w))[:, None] <= last)
        excess = self._judge(w)[1] / self.scales.size
        return bool((excess > tolerances * self.scales.tolerance)[watched].any())

    def simulate(self, law: Callable[[int, Array], Array]) -> Array:
        """Run a control law on the model, clipped to the bounds. Stage N repeats the last u."""
        model, x = self.model, self.x
        w = np.empty((model.horizon + 1, model.nx + model.nu))
        for k in range(model.horizon):
            w[k] = np.concatenate([x, law(k, x).clip(model.low, model.high)])
            x = model.dynamics.step(w[k], self.r[k], self.p[k])
        w[-1] = np.concatenate([x, w[-2, model.nx :]])
        return w

    def turns(self, predicted: Array) -> Array:
        """The whole turns by which the state's angles have wrapped since a prediction of it."""
        return np.asarray(self.x - predicted - self.model.dynamics.difference(self.x, predicted))

    def observe(self, k: int, x: Array) -> Array:
        """What the policy would see in a state at stage k, which a delay can make negative."""
        ahead = self.delay_steps + (self.steps[k] if k > 0 else k)
        r = reference_at(self.model, self.slot, self._reference, ahead)
        return call(self.model.augmented.observation, x, r, self.p[0])
