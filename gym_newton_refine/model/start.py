"""Where a plan starts: the measured state and the hidden ones, predicted over the commands that
are still under way. c/solver/start.h is the same in C."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.hidden import gain_pattern
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import SENT
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task_data import reference_rows

CORRECTIONS = ("decay", "share", "actuator_gain", "bias", "hold", "disturbance", "pace")


def take_measurement(model: Model, slot: Any, reference: Array) -> None:
    """Read the state and any parameters from the observation, and file the last action."""
    task, observation = model.task, slot["observation"]
    slot["measured"] = np.isfinite(observation).all()
    if slot["measured"]:
        slot["parameters"] = call(task.shown_parameters, observation, slot["parameters"])
        if not slot["state_given"]:
            slot["state"] = call(
                task.state, observation, slot["state"], reference, slot["parameters"]
            )
        slot["measured"] = np.isfinite(slot["state"]).all()
    if slot["clock"] > 0:
        remember_command(model, slot)


def sent(slot: Any, age: Any) -> Array:
    """The command of `age` steps ago, from 1 to SENT."""
    return np.asarray(slot["commands"]["sent"][(int(slot["clock"]) - age) % SENT])


def remember_command(model: Model, slot: Any) -> None:
    """File the last step's action as its command, before the clock's step is taken."""
    commands, row = slot["commands"], sent(slot, 1)
    commands["old_level"] = row + slot["estimate"]["decay"] * (commands["old_level"] - row)
    row[:] = call(model.task.control, slot["action"]).clip(model.low, model.high)


def levels(slot: Any, decay: Any) -> Array:
    """The actuators' levels as each command reaches them, by its age. `decay` may be a column."""
    level = slot["commands"]["old_level"] + 0 * decay
    found = np.zeros((SENT + 1, *level.shape))
    for age in range(SENT, 0, -1):
        found[age], command = level, sent(slot, age)
        level = command + decay * (level - command)
    found[0] = level
    return found


def parameters_of(model: Model, slot: Any) -> Array:
    """The task's parameters, and then any corrections, and any span."""
    found = {name: slot["estimate"][name] for name in CORRECTIONS}
    found["actuator_gain"] = found["actuator_gain"][gain_pattern(model.nu)]
    corrections = found.values() if model.corrected else []
    return np.hstack([slot["parameters"], *corrections, [1.0] * (model.stretched)])


def steps_to_stages(model: Model, slot: Any) -> Array:
    """How many steps each of the N + 1 stages lies after the first: see tail.py."""
    stages = np.arange(model.horizon + 1)
    return np.asarray(stages + (stages - model.first_long).clip(0) * (slot["span"] - 1))


def shifted_stages(model: Model, slot: Any) -> Array:
    """The stage of the last plan that each of the next follows. Long ones stay where they are, and
    so do all of a plan that was prepared before the first step."""
    stages = np.arange(model.horizon + 1)
    end = model.first_long if slot["span"] > 1 else model.horizon
    return np.asarray(stages + (stages + 1 < end * (slot["clock"] > 0)))


def reference_at(model: Model, slot: Any, table: Array, ahead: Any = 0) -> Array:
    """The reference so many steps after the present one of a slot, or of each of several."""
    steps = slot["clock"] - slot["reference_start"] + ahead
    if table.ndim == 3:  # a table for each environment
        rows = np.clip(steps, 0, table.shape[1] - 1).astype(int)
        return np.asarray(table[np.asarray(slot["reference_table"], int), rows])
    return reference_rows(table, model.task.periodic, np.maximum(steps, 0))


def predict_over_delay(model: Model, slot: Any, reference: Array, ago: int, steps: int) -> Array:
    """From the slot's state, which is `ago` steps old, follow the commands for `steps` steps."""
    delay, p, parts = int(slot["estimate"]["delay"]), parameters_of(model, slot), [slot["state"]]
    if model.task.has_rates:
        parts.append(sent(slot, 1))
    if model.corrected:
        parts.append(levels(slot, slot["estimate"]["decay"])[delay + ago])
    x = np.concatenate(parts)
    for k in range(steps):
        r = reference_at(model, slot, reference, k - ago)
        x = model.dynamics.step(np.r_[x, sent(slot, delay + ago - k)], r, p)
    return x
