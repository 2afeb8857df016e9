"""The plain records that the caller, the estimator and the step exchange. slot.h has them in C."""

import enum
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.model import Model
from gym_newton_refine.settings import MAX_DELAY

REPORT = ("status", "iterations", "step_size", "predicted_decrease", "model_error")
SENT = MAX_DELAY + 32  # steps whose commands are kept: the longest delay, and an estimator's window


class Duals(enum.IntEnum):
    """What the slacks and multipliers of the last step are good for."""

    NONE = 0
    USABLE = 1
    TOO_LARGE = 2


def shared_fields(ny: int, nx: int, nu: int, parameters: int) -> list[Any]:
    """How every engine's slot begins."""
    return [
        # Inputs
        ("observation", float, (ny,)),
        ("proposal", float, (nu,)),
        ("state", float, (nx,)),  # an output unless `state_given`
        ("parameters", float, (parameters,)),
        ("proposed", float),  # 0 asks the policy for the first action too
        ("state_given", float),
        ("idle", float),
        ("stale", float),  # the environment has changed in a way that the model cannot follow
        ("reference_table", float),  # which is this one's, where each environment has its own
        ("noise", float, (nu,)),  # to add to the refined action, as far as the limits allow
        ("caution", float),  # the least weight of the barrier, which then also counts as a cost
        ("work_limit", float),  # or 0
        # Outputs
        ("added", float, (nu,)),  # what a step has added of that. One that adds none leaves this.
        ("action", float, (nu,)),
        ("expected", float, (nu,)),  # the policy's own action for the observation
        *((name, float) for name in REPORT),
        # Carried from step to step
        ("fallback", float, (nu,)),
        ("clock", float),
        ("planned", float),  # the last step left a plan
    ]


def slot_type(model: Model) -> np.dtype[Any]:
    """`Slot` in slot.h, for both of a task's models. All is doubles, so there is no padding."""
    nx, nu, rows = model.task.nx, model.nu, model.rows.count
    return np.dtype(
        [
            *shared_fields(model.task.ny, nx, nu, model.task.parameters.size),
            ("examined", float),  # whether the estimator has taken its share of the work
            ("work", float),  # the recursions that the step may still take
            ("unfinished", float),  # whether it has wanted more
            ("resumes", float),  # whether the step before did
            ("regularization", float),  # that a recursion needed when the work ran out
            ("measured", float),  # whether the state is known
            ("duals", float),
            ("expected_cost", float),  # of the last plan, one stage on
            ("cost_spread", float),  # of that plan's stages
            ("cost_level", float),  # their mean
            ("cost_scale", float),  # the largest spread in the episode
            ("short_steps", float),  # linearizations in a row that were not along a rollout
            ("row_size", float, (rows,)),  # 0 until it is known
            ("row_slack", float, (rows,)),  # the largest in the episode
            ("control_reach", float, (nu,)),  # the furthest that a rollout has been from rest
            ("span", float),  # the steps in each stage of the tail
            ("longest_span", float),  # that the episode may come to
            ("is_slowed", float),  # whether a limit held the last plan back for most of its time
            ("restart_due", float),  # the first step at which to try other starts again
            ("restart_wait", float),  # the steps from the last such try to that one
            ("avoided", float, (model.rows.endings,)),  # whether each ending is kept as a limit
            ("conceded_until", float),  # the step before which none is, as that was in vain
            ("foresight_due", float),  # the first step at which to look beyond the tail again
            ("defers", float),  # whether the policy did better there, and so acts until then
            ("reference_start", float),  # the step that has the reference's first row
            ("warm_start", float),  # which of the environment's two warm starts has that plan
            ("correction", float, (nu,)),  # the last plan's whole change of the policy's control
            ("feedback", float, (nu, nx)),  # how that plan's first control depends on the state
            ("estimate", _estimate_type(nx, nu)),
            # Step t's command is in row t % SENT. The actuators' level is that before the oldest.
            ("commands", [("old_level", float, (nu,)), ("sent", float, (SENT, nu))]),
        ]
    )


def _estimate_type(nx: int, nu: int) -> np.dtype[Any]:
    """How the plant differs from its model, as declared or as an estimator has found."""
    return np.dtype(
        [
            ("corrected", float),  # whether the corrected model plans, as it then does for good
            ("mismatch", float),  # whether the trust has stayed so low that the agent acts alone
            ("trust", float),  # the share of the correction that is applied
            ("steady_trust", float),  # that of its steady part
            ("limit_trust", float),  # and that of what a limit needs
            ("steady_correction", float, (nu,)),
            ("delay", float),
            ("lag", float),
            # The corrected model's parameters: see hidden.py.
            ("decay", float),  # the share of its gap to the command that a level keeps in a step
            ("share", float),  # and the share that the plant feels during that step
            ("actuator_gain", float, (nu, nu)),
            ("bias", float, (nu,)),
            ("hold", float, (nu,)),  # the steady control that holds the disturbance off
            ("disturbance", float, (nx,)),
            ("pace", float, (nx,)),  # each state's change in a step, as a share of the modelled
        ]
    )


def fresh_slot(model: Model) -> Array:
    """One slot, as it is at the start of an episode."""
    slots, settings = np.zeros(1, slot_type(model)), model.settings
    slot, estimate, commands = slots[0], slots[0]["estimate"], slots[0]["commands"]
    slot["parameters"], slot["proposed"] = model.task.parameters, 1
    slot["work_limit"] = settings.work_limit or 0
    slot["fallback"] = commands["sent"] = commands["old_level"] = model.tuning.rest
    slot["span"], slot["longest_span"] = model.spans.first, model.spans.most
    estimate["actuator_gain"] = np.eye(model.nu)
    estimate["trust"] = estimate["steady_trust"] = estimate["limit_trust"] = 1
    estimate["pace"] = 1
    estimate["delay"], estimate["lag"] = settings.delay or 0, settings.lag or 0
    estimate["decay"], estimate["share"] = lag_shares(estimate["lag"])
    estimate["corrected"] = bool(settings.delay or settings.lag)
    return slots


def lag_shares(lag: Any) -> tuple[Any, Any]:
    """The `decay` and the `share` of a time constant, in steps."""
    with np.errstate(divide="ignore"):
        closed = -np.expm1(-1 / np.asarray(lag, float))
    return 1 - closed, closed * lag


def unpack_plan(record: Array, horizon: int, nx: int, nu: int) -> dict[str, Array]:
    """Views of a record: the rows (x, u) of the rollout and the plan, then the cost-to-go."""
    rollout, plan = record[: -nx * (nx + 1)].reshape(2, -1, nx + nu)[:, : horizon + 1]  # no tail
    value = record[-nx * (nx + 1) :].reshape(nx + 1, nx)
    return {
        "rollout_states": rollout[:, :nx],
        "rollout_controls": rollout[:-1, nx:],
        "states": plan[:, :nx],
        "controls": plan[:-1, nx:],
        "hessian": value[:nx],
        "gradient": value[nx],
    }


def plan_size(model: Model) -> int:
    """A record leaves the hidden states out."""
    nx = model.task.nx
    return 2 * (model.horizon + 1) * (nx + model.nu) + nx * (nx + 1)
