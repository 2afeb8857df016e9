"""What one step of an engine written in Python works with, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.description import reference_rows
from gym_newton_refine.engines.constants import Duals
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.status import Status
from gym_newton_refine.symbolic import call


class Merit(NamedTuple):
    value: float  # the cost, plus the weighted violation; NaN if the trajectory is not finite
    violation: float  # the summed excess, in row scales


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
    gain: float = 0.0
    merit: Merit = Merit(0.0, 0.0)  # noqa: RUF009
    duals: Duals = Duals.NONE
    newton: Any = None  # the engine's last Newton step
    gains: Any = None  # the feedback that goes with the plan
    value: Array | None = None  # the cost-to-go's Hessian, with its gradient as one more row

    @property
    def planned(self) -> bool:
        return not self.status.fallback


class Step:
    """One environment's problem at one moment.

    Attributes:
        last: The last step's outcome, if it left a plan. Read only.
        anchor: What the proximity term pulls the first control towards.
    """

    def __init__(
        self, model: Model, index: int, slot: Any, reference: Array, last: Outcome | None
    ) -> None:
        self.model, self.index, self.slot, self.last = model, index, slot, last
        self.x, self.p = slot["state"], slot["parameters"]
        stages = int(slot["clock"]) + np.arange(model.horizon + 1)
        self.r = reference_rows(reference, model.task.periodic, stages)
        self.anchor = model.tuning.rest

    def merit(self, w: Array) -> Merit:
        model, objective, tuning = self.model, self.model.objective, self.model.tuning
        costs, g = (m.full() for m in objective.values.map(len(w))(w.T, self.r.T, self.p))
        cost = costs[0, :-1].sum() + float(objective.terminal_value(w[-1], self.r[-1], self.p))
        violation = (np.where(objective.active, np.maximum(g.T, 0), 0) / tuning.row_scale).sum()
        distance = w[0, model.nx :] - self.anchor
        value = tuning.cost_weight * cost + distance @ tuning.proximity @ distance / 2
        value += tuning.violation_weight * violation
        return Merit(float(value) if np.isfinite(w).all() else np.nan, float(violation))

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
        """What the policy would see in a state at stage k."""
        return call(self.model.task.observation, x, self.r[k], self.p)
