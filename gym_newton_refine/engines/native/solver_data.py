"""The fields of the C's structures that a model fixes, for the engine and for an export."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native.structs import table
from gym_newton_refine.estimator.trust import harmless_motion
from gym_newton_refine.model.model import Model


def solver_settings(model: Model) -> dict[str, int | float]:
    settings, tuning = model.settings, model.tuning
    whole = {
        "horizon": model.horizon,
        "first_long": model.first_long,
        "converges": model.converges,
        "settles": model.settles,
        "concedes": model.concedes,
        "foresees": model.foresees,
        "max_iterations": model.max_iterations,
        "optimized_stages": settings.optimized_stages,
        "linearizations": model.linearizations,
        "most_linearizations": model.most_linearizations,
        "enforces_limits": settings.enforces_limits,
        "stated_barrier": settings.barrier is not None,
        "shared_step": bool(settings.shared_step),
        "line_search": settings.line_search is not False,
        "fixed_barrier": settings.constraints == "barrier",
        "keep_plan": model.keep_plan,
        "periodic": model.task.periodic,
    }
    real = "barrier converged_barrier least_barrier cost_scale cost_weight violation_weight".split()
    return {k: int(v) for k, v in whole.items()} | {k: float(getattr(tuning, k)) for k in real}


def solver_tables(model: Model) -> dict[str, Array]:
    rows, tuning = model.rows, model.tuning
    least, greatest = (np.pad(sizes, (0, rows.count - sizes.size)) for sizes in rows.bound_sizes)
    return {
        "rows": table(
            scale=tuning.row_scale,
            inverse_scale=1 / tuning.row_scale,
            softness=tuning.softness,
            least=least,
            greatest=greatest,
            priority=rows.priority,
            first=rows.first,
            last=rows.last,
            concave=rows.concave,
            bounds_control=rows.bounds_control,
        ),
        "controls": table(
            low=model.low,
            high=model.high,
            least_change=model.task.rate_bounds[0],
            most_change=model.task.rate_bounds[1],
            neutral=tuning.neutral,
            rest=tuning.rest,
            scale=tuning.control_scale,
            curvature=tuning.control_curvature,
            proximity=tuning.proximity,
        ),
    }


def estimator_data(model: Model) -> tuple[dict[str, int], Array]:
    """`Estimator`'s settings, and its state costs."""
    known = {f"known_{n}": int(getattr(model.settings, n) is not None) for n in ("delay", "lag")}
    nx, tuning = model.task.nx, model.tuning
    stage, to_go = tuning.state_curvature[:nx], tuning.state_weights[:nx]
    return known, table(
        stage=stage, to_go=to_go, harmless=harmless_motion(model), is_pushed=model.is_pushed
    )
