"""One environment's inputs and outputs, and the record of a plan."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.model import Model

REPORT = ("status", "iterations", "step_size", "gain")


def slot_type(model: Model) -> np.dtype[Any]:
    """`Slot` in solver.h. Every field is a double, so that there is no padding."""
    nx, nu, rows = model.nx, model.nu, model.rows.count
    return np.dtype(
        [
            # Inputs
            ("observation", float, (model.task.ny,)),
            ("proposal", float, (nu,)),
            ("state", float, (nx,)),  # an output unless `state_given`
            ("parameters", float, (model.task.parameters.size,)),
            ("proposed", float),  # 0 asks the policy for the first action too
            ("state_given", float),
            ("idle", float),
            # Outputs
            ("action", float, (nu,)),
            ("expected", float, (nu,)),  # the policy's own action for the observation
            *((name, float) for name in REPORT),
            # Carried from step to step
            ("fallback", float, (nu,)),
            ("clock", float),
            ("duals", float),
            ("planned", float),  # the last step left a plan
            ("expected_cost", float),  # of that plan, one stage on
            ("cost_spread", float),  # of that plan's stages
            ("cost_level", float),  # their mean
            ("cost_scale", float),  # the largest spread in the episode
            ("short_steps", float),  # linearizations in a row that were not along a rollout
            ("row_size", float, (rows,)),  # 0 until it is known
            ("row_slack", float, (rows,)),  # the largest in the episode
            ("warm_start", float),  # which of the environment's two warm starts has that plan
        ]
    )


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
    return 2 * (model.horizon + 1) * (model.nx + model.nu) + model.nx * (model.nx + 1)
