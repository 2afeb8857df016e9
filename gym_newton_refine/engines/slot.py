"""One environment's inputs and outputs, and the record of a plan."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import SENT, WINDOW, Duals
from gym_newton_refine.engines.model import Model

REPORT = ("status", "iterations", "step_size", "gain", "model_error")
CORRECTIONS = ("decay", "share", "gain", "bias", "hold", "disturbance")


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
        ("scored", float),  # whether to compare the step with its prediction
        # Outputs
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
    nx, nu, rows = model.plant.nx, model.nu, model.rows.count
    return np.dtype(
        [
            *shared_fields(model.task.ny, nx, nu, model.plant.parameters.size),
            ("duals", float),
            ("expected_cost", float),  # of the last plan, one stage on
            ("cost_spread", float),  # of that plan's stages
            ("cost_level", float),  # their mean
            ("cost_scale", float),  # the largest spread in the episode
            ("short_steps", float),  # linearizations in a row that were not along a rollout
            ("row_size", float, (rows,)),  # 0 until it is known
            ("row_slack", float, (rows,)),  # the largest in the episode
            ("warm_start", float),  # which of the environment's two warm starts has that plan
            # The estimator's
            ("estimate", _estimate_type(nx, nu)),
            ("history", _history_type(model)),
        ]
    )


def _estimate_type(nx: int, nu: int) -> np.dtype[Any]:
    slip = [(name, float) for name in ("kind", "first", "second", "factor", "evidence")]
    return np.dtype(
        [
            ("corrected", float),  # whether the corrected model plans, as it then does for good
            ("delay", float),
            ("lag", float),
            # The corrected model's parameters: see hidden.py.
            ("decay", float),  # the share of its gap to the command that a level keeps in a step
            ("share", float),  # and the share that the plant feels during that step
            ("gain", float, (nu,)),
            ("bias", float, (nu,)),
            ("hold", float, (nu,)),  # the steady control that holds the disturbance off
            ("disturbance", float, (nx,)),
            ("slip", slip),  # what the guard holds against the model
        ]
    )


def _history_type(model: Model) -> np.dtype[Any]:
    nx, nu = model.plant.nx, model.nu
    sample = [
        ("valid", float),
        ("surprising", float),  # its error was far beyond the usual
        ("change", float, (nx,)),
        ("response", float, (nx,)),  # the error, plus B times the control that it was predicted for
        ("B", float, (nx, nu)),
    ]
    return np.dtype(
        [
            ("since", float),  # the first step that is still evidence
            ("settled", float),  # steps since the estimate last changed
            ("due", float),  # the step at which to examine the window again
            ("fresh_until", float),  # the last step whose window has all that showed the timing
            ("measured", float),  # whether the last step's state, and the next two, are known
            ("state", float, (nx,)),
            ("reference", float, (model.plant.reference.shape[1],)),
            ("parameters", float, (model.plant.parameters.size,)),
            ("motion", float, (nx,)),  # the running mean of the squared change,
            ("peak", float, (nx,)),  # and its largest value
            ("least", float, (nx,)),  # the largest error that may be rounding,
            ("floor", float, (nx,)),  # and the largest that is no evidence
            ("usual_error", float, (nx,)),  # the running mean square of what the estimate leaves,
            ("stray", float, (nx,)),  # a leaky sum of that, in which a sensor's noise cancels,
            ("usual_stray", float, (nx,)),  # and the running mean square of this
            ("leaning", float, (nx,)),  # the sign of the last clear offset,
            ("turned", float, (nx,)),  # the step since which it has had that sign,
            ("steady_from", float, (nx,)),  # and the step from which it may be planned with
            ("old_level", float, (nu,)),  # of the actuators, before the oldest command
            ("sent", float, (SENT, nu)),  # step t's command is in row t % SENT,
            ("samples", sample, (WINDOW,)),  # and its outcome in row t % WINDOW
        ]
    )


def fresh_slot(model: Model) -> Array:
    """One slot, as it is at the start of an episode."""
    slots, settings = np.zeros(1, slot_type(model)), model.settings
    slot, estimate, history = slots[0], slots[0]["estimate"], slots[0]["history"]
    slot["parameters"], slot["proposed"], slot["duals"] = model.plant.parameters, 1, Duals.NONE
    slot["scored"] = bool(settings.adapt)
    slot["fallback"] = history["sent"] = history["old_level"] = model.tuning.rest
    estimate["gain"] = 1
    estimate["delay"], estimate["lag"] = settings.delay or 0, settings.lag or 0
    estimate["decay"], estimate["share"] = lag_shares(estimate["lag"])
    estimate["corrected"] = bool(settings.delay or settings.lag)
    return slots


def is_mismatched(slot: Any) -> bool:
    return bool(slot["estimate"]["slip"]["kind"])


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
    nx = model.plant.nx
    return 2 * (model.horizon + 1) * (nx + model.nu) + nx * (nx + 1)
