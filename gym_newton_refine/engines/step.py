"""What one step of an engine written in Python works with, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.scales import Scales
from gym_newton_refine.engines.status import PLANNED, Status
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import Duals
from gym_newton_refine.model.start import parameters_of, predict_over_delay
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task_data import reference_rows

REPORTED = 2.5  # beyond this many tolerances of excess, the status is `limit_broken`
PROGRESS = 1e-3  # the share by which one weighted excess must be below another to count as less
NEGLIGIBLE = 0.02  # an `excess_l1` that the paper's step disregards
START_EXCESS_PRICE = 4.0  # of an `excess_l2` of 1 in a place to start from, in horizon cost ranges


class Merit(NamedTuple):
    """How good a trajectory is."""

    cost: float = 0.0  # NaN if the trajectory is not finite
    excess_l1: float = 0.0  # the summed excess, in the rows' fixed scales
    excess_l2: float = 0.0  # the norm of the excess beyond its tolerance, in sizes
    weighted_excess: float = 0.0  # that norm, with each row weighted by its priority
    spread: float = 0.0  # how far the mean stage cost is above the lowest
    level: float = 0.0  # the mean stage cost
    trend: float = 0.0  # the last stage cost minus the first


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


class Step:
    """One environment's problem at one moment.

    Attributes:
        last: The last step's outcome, if it left a plan. Read only.
        delay_steps: The steps until the plan's first control takes effect.
        anchor: What the proximity term pulls the first control towards.
        proposed: Whether that is the agent's action.
    """

    def __init__(
        self, model: Model, index: int, slot: Any, reference: Array, last: Outcome | None
    ) -> None:
        self.model, self.index, self.slot, self.last = model, index, slot, last
        self._reference, self.delay_steps = reference, int(slot["estimate"]["delay"])
        self.find_start()
        stages = int(slot["clock"]) + self.delay_steps + np.arange(model.horizon + 1)
        self.r = reference_rows(reference, model.task.periodic, stages)
        self.anchor, self.proposed, self.has_policy = model.tuning.rest, False, False
        self.scales = Scales(model, slot)
        self.round = self.probes = 0  # how many linearizations, and probes, it has taken

    def find_start(self) -> None:
        """Carry the slot's state on to where the plan's first control takes effect."""
        self.p = parameters_of(self.model, self.slot)
        self.x = self.predict(self.delay_steps)

    def predict(self, steps: int) -> Array:
        return predict_over_delay(self.model, self.slot, self._reference, 0, steps)

    def evaluate(self, w: Array) -> tuple[Array, Array]:
        """The N stage costs of a trajectory, and its rows g at each stage."""
        values = self.model.objective.values.map(len(w))
        costs, g = (m.full() for m in values(w.T, self.r.T, self.p))
        return costs[0, :-1], g.T

    def merit(self, w: Array) -> Merit:
        model, objective, tuning = self.model, self.model.objective, self.model.tuning
        costs, g = self.evaluate(w)
        excess = np.where(model.rows.active & ~model.rows.bounds_control, np.maximum(g, 0), 0)
        beyond = np.maximum(excess / self.scales.size - self.scales.tolerance, 0)
        weighted_excess = np.sqrt((model.rows.priority * beyond**2).sum())
        terminal, if_stopped = (
            float(objective.terminal_value(w[k], self.r[k], self.p)) for k in (-1, 0)
        )
        total, offset = costs.sum() + terminal, w[0, model.nx :] - self.anchor
        proximity = offset @ tuning.proximity @ offset / 2
        cost = tuning.cost_weight * total + proximity
        spread = np.fmax(costs.mean() - costs.min(), 0)
        spread += np.fmax(abs(terminal - if_stopped), 0) / model.horizon
        return Merit(
            cost=cost if np.isfinite(w).all() and np.isfinite(cost + weighted_excess) else np.nan,
            weighted_excess=weighted_excess,
            excess_l2=np.sqrt((beyond**2).sum()) if np.isfinite(cost) else np.inf,
            excess_l1=(excess / tuning.row_scale).sum(),
            spread=tuning.cost_weight * spread + proximity / model.horizon,
            level=total / model.horizon,
            trend=tuning.cost_weight * (costs[-1] - costs[0]),
        )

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
        watched = rows.active if anywhere else np.arange(len(w))[:, None] == rows.first
        excess = self.evaluate(w)[1] / self.scales.size
        return bool((excess > tolerances * self.scales.tolerance)[watched].any())

    def simulate(self, law: Callable[[int, Array], Array]) -> Array:
        """Run a control law on the model, clipped to the bounds. Stage N repeats the last u."""
        model, x = self.model, self.x
        w = np.empty((model.horizon + 1, model.nx + model.nu))
        for k in range(model.horizon):
            w[k] = np.concatenate([x, law(k, x).clip(model.low, model.high)])
            x = model.dynamics.step(w[k], self.r[k], self.p)
        w[-1] = np.concatenate([x, w[-2, model.nx :]])
        return w

    def turns(self, predicted: Array) -> Array:
        """The whole turns by which the state's angles have wrapped since a prediction of it."""
        return np.asarray(self.x - predicted - self.model.dynamics.difference(self.x, predicted))

    def observe(self, k: int, x: Array) -> Array:
        """What the policy would see in a state at stage k, which a delay can make negative."""
        task, moment = self.model.augmented, int(self.slot["clock"]) + self.delay_steps + k
        r = reference_rows(self._reference, task.periodic, moment)
        return call(task.observation, x, r, self.p)
