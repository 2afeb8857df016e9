"""Scales that come from the trajectory, so that neither units nor idle bounds change the step."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.rows import ABSENT
from gym_newton_refine.model.start import steps_to_stages

HUGE_COST = 1e100  # a cost scale beyond this, or below its inverse, would overflow when squared
LEAST_SPREAD = 1e-6  # as a share of the episode's cost scale
GROWTH = 2.0  # the most that one step, which may be a glitch, enlarges an episode's scale by
BARRIER_SHARE = 0.025  # the barrier's weight, as a share of the spread
CONVERGED_SHARE = 1e-6  # the share of the barrier that stages solved to convergence keep
EASE_AFTER = 5  # linearizations in a row along earlier plans, before the barrier eases
EASING = 0.7  # the share of the barrier that each further such linearization keeps
MOST_EASED = 0.1  # the least share of the barrier that easing leaves
QUICK_EASING = 0.2  # as `EASING`, from the first on, where each step iterates until it settles
MOST_EASED_QUICKLY = 1e-2  # the least share of the barrier that this leaves
REACH_MARGIN = 8.0  # a control's real range, as a multiple of the furthest that it has moved
STIFFNESS = 1e6  # the penalty Z, in cost scales for each size squared
SLACK_SHARE = 0.2  # the size of a row whose limit is zero, as a share of its largest slack
RESCALE = 1.5  # a row's size only follows a change by more than this factor
FIRST_TOLERANCE = 0.002  # the excess that a plan may have at its first stage, in sizes
LAST_TOLERANCE = 0.01  # the excess that it may have at its last stage, with time to mend that


class Scales:
    """What the Newton step is tuned by. If it does not enforce limits, that is the fixed tuning.

    Attributes:
        size: What each row's excess is measured against.
        tolerance: The excess, in sizes, that a plan may have at each stage.
        steps: How many the plan spans.
        horizon_cost_range: That many times the spread of the plan's stage costs.
        cost: The cost scale.
        row: The scale of each row.
        barrier: Its weight τ, which is also the cost by which a kink is rounded off.
    """

    def __init__(self, model: Model, slot: Any) -> None:
        self._model, self._slot = model, slot
        ends = FIRST_TOLERANCE, LAST_TOLERANCE
        self.tolerance = np.linspace(*ends, model.horizon + 1)[:, None]
        self.steps, self._fixed_share = int(steps_to_stages(model, slot)[-1]), 0.0
        self._tune_as_last()

    def measure_reach(self, controls: Array) -> None:
        """The fixed cost scale is that of a move across a control's bounds, which may be stand-ins.

        So take only the share of it that the range of the episode's controls makes up.
        """
        tuning, reach = self._model.tuning, self._slot["control_reach"]
        reach[:] = np.fmax(reach, np.fmax.reduce(abs(controls - tuning.rest)))
        moves = np.minimum(tuning.control_scale, REACH_MARGIN * reach)
        self._fixed_share = min(np.mean(tuning.control_curvature * moves**2) / tuning.cost_scale, 1)
        self._tune_as_last()

    def _tune_as_last(self) -> None:
        slot = self._slot
        self.tune(*(slot["cost_spread"], slot["cost_level"]) if slot["planned"] else (0, 0))

    def tune(self, cost_spread: float, level: float) -> None:
        """Set the cost scale and tune the rows, for stage costs of this spread and level."""
        settings, tuning = self._model.settings, self._model.tuning
        # The proximity term's share of the level is what a move of one scale costs.
        move = self._fixed_share * tuning.cost_scale
        level = tuning.cost_weight * abs(level) + (1 - tuning.cost_weight) * move
        cost = np.fmax(self._slot["cost_scale"], np.fmax(cost_spread, level))
        if not 1 / HUGE_COST < cost < HUGE_COST:
            cost = tuning.cost_scale
        cost_spread = np.clip(cost_spread, LEAST_SPREAD * cost, cost)
        self.horizon_cost_range: float = self.steps * cost_spread
        self.cost: float = cost if settings.enforces_limits else tuning.cost_scale
        self.tune_rows()

    def tune_barrier(self, is_long: bool) -> None:
        """Set the barrier for a linearization.

        A step from the policy's rollout is long, and needs a wide one. Steps along earlier plans
        are short, so theirs eases, and the plan closes in on its limits.
        """
        model, slot = self._model, self._slot
        slot["short_steps"] = 0 if is_long else slot["short_steps"] + 1
        if model.converges:
            eased = max(QUICK_EASING ** slot["short_steps"], MOST_EASED_QUICKLY)
        else:
            eased = max(EASING ** max(slot["short_steps"] - EASE_AFTER, 0), MOST_EASED)
        self.barrier, self.converged_barrier = model.tuning.barrier, model.tuning.converged_barrier
        if model.settings.enforces_limits and model.settings.barrier is None:
            share = BARRIER_SHARE * eased * self.horizon_cost_range / self.steps
            least = self._fixed_share * model.tuning.least_barrier
            self.barrier = max(share, least, slot["caution"])
            self.converged_barrier = CONVERGED_SHARE * self.barrier

    def resize_rows(self, g: Array, least: Array, greatest: Array, remember: bool) -> bool:
        """Size the rows by a linearization, which has a row for each stage: see `Rows`.

        A row's size is its limit, or the most slack that it has had if that is less; with a
        limit of zero, a share of that slack. Failing those, it is the excess. Returns
        whether any size changed.
        """
        slot, old = self._slot, self._slot["row_size"]
        least, greatest = (
            np.hstack([np.tile(bounds, (len(g), 1)), others])
            for bounds, others in zip(self._model.rows.bound_sizes, (least, greatest), strict=True)
        )
        slack = np.where(g < -ABSENT, 0, np.fmax(-g, least))
        if remember:
            slot["row_slack"] = grown(slot["row_slack"], slack[0])
        most, limit = np.fmax(slot["row_slack"], np.fmax.reduce(slack)), np.fmin.reduce(greatest)
        size = np.where(limit < ABSENT, np.fmin(most, limit), SLACK_SHARE * most)
        size = np.where(size > 0, size, np.fmax.reduce(g))
        differs = (size > RESCALE * old) | (RESCALE * size < old)
        changed = differs & (size > 1 / ABSENT) & (size < ABSENT)
        slot["row_size"] = np.where(changed, size, old)
        self.tune_rows()
        return bool(changed.any())

    def tune_rows(self) -> None:
        """Until a row's size is known, its fixed scale stands in."""
        rows, tuning, known = self._model.rows, self._model.tuning, self._slot["row_size"]
        self.size: Array = np.where(known > 0, known, tuning.row_scale)
        self.row, self.softness = tuning.row_scale, tuning.softness
        if self._model.settings.enforces_limits:
            penalty = STIFFNESS * self.cost * rows.priority / self.size**2
            self.row, self.softness = self.size, np.where(rows.bounds_control, 0, 1 / penalty)


def grown(remembered: Any, seen: Any) -> Any:
    """The larger of the two, but a single glitch must not set an episode's scale."""
    most = np.where(remembered > 0, GROWTH * remembered, np.inf)
    return np.where((seen > remembered) & (seen < ABSENT), np.minimum(seen, most), remembered)
