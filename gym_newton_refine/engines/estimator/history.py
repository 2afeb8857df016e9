"""What the estimator remembers: the commands, and how the plant answered the last few."""

import itertools
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import PERSISTENT, SENT, WINDOW
from gym_newton_refine.engines.model import Model
from gym_newton_refine.symbolic import call

AGES = np.arange(1, WINDOW + 1)


def row_of(slot: Any, age: Any, rows: int = WINDOW) -> Any:
    """Where a ring of the history has the step of `age` steps ago."""
    return (int(slot["clock"]) - age) % rows


def sent(slot: Any, age: Any) -> Array:
    """The command of `age` steps ago, from 1 to SENT."""
    return np.asarray(slot["history"]["sent"][row_of(slot, age, SENT)])


def remember_command(model: Model, slot: Any) -> None:
    """File the last step's action as its command, before the clock's step is taken."""
    history, row = slot["history"], sent(slot, 1)
    history["old_level"] = row + slot["estimate"]["decay"] * (history["old_level"] - row)
    row[:] = call(model.task.control, slot["action"]).clip(model.low, model.high)


def levels(slot: Any, decay: Any) -> Array:
    """The actuators' levels as each command reaches them, by its age. `decay` may be a column."""
    level = slot["history"]["old_level"] + 0 * decay
    found = np.zeros((SENT + 1, *level.shape))
    for age in range(SENT, 0, -1):
        found[age], command = level, sent(slot, age)
        level = command + decay * (level - command)
    found[0] = level
    return found


def deliver(slot: Any, ages: Any) -> Array:
    """What the actuators delivered in the steps of those ages."""
    estimate = slot["estimate"]
    ages = ages + int(estimate["delay"])
    commands = sent(slot, ages)
    if not estimate["lag"]:
        return commands
    return np.asarray(
        commands + estimate["share"] * (levels(slot, estimate["decay"])[ages] - commands)
    )


def surprises(slot: Any) -> list[bool]:
    """Whether each step of the window was one, newest first."""
    return [bool(flag) for flag in slot["history"]["samples"]["surprising"][row_of(slot, AGES)]]


def impacts(slot: Any) -> Array:
    """Whether each is one of fewer than PERSISTENT surprises in a row: an impact, or a glitch."""
    runs = ((flag, len(list(run))) for flag, run in itertools.groupby(surprises(slot)))
    return np.concatenate([[flag and length < PERSISTENT] * length for flag, length in runs])


def latest_burst(slot: Any) -> tuple[int, int]:
    """The count and the first age of the latest surprises, with no PERSISTENT calm steps since."""
    count = onset = 0
    for age, surprising in enumerate(surprises(slot), 1):
        if surprising and age <= onset + PERSISTENT:
            count, onset = count + 1, age
    return count, onset
