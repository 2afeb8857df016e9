"""Where a plan starts: the measured state and the hidden ones, carried on over the commands that
are still under way. `native/c/start.h` is the same in C."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.estimator.history import levels, sent
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.slot import CORRECTIONS
from gym_newton_refine.task_data import reference_rows


def parameters_of(model: Model, slot: Any) -> Array:
    """The task's parameters, and then any corrections."""
    corrections = [slot["estimate"][name] for name in CORRECTIONS] if model.corrected else []
    return np.hstack([slot["parameters"], *corrections])


def carry_on(
    model: Model, slot: Any, reference: Array, state: Array, ago: int, steps: int
) -> Array:
    """From the plant's state of `ago` steps ago, take `steps` steps under the commands sent."""
    lead, p, parts = int(slot["estimate"]["delay"]), parameters_of(model, slot), [state]
    if model.plant.has_rates:
        parts.append(sent(slot, 1))
    if model.corrected:
        parts.append(levels(slot, slot["estimate"]["decay"])[lead + ago])
    x = np.concatenate(parts)
    for k in range(steps):
        r = reference_rows(reference, model.task.periodic, int(slot["clock"]) - ago + k)
        x = model.dynamics.step(np.r_[x, sent(slot, lead + ago - k)], r, p)
    return x
