"""Read what users have logged: arrays or frames, of one episode or of several."""

from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.equations import Equations

JITTER = 0.1  # the share by which the usual step of a frame's time may differ from the task's dt
GLITCH = 10.0  # a lone reading that is off by this many of a signal's large changes is one


class Episode(NamedTuple):
    """A row for each step, with NaN for what is missing. An action follows its observation."""

    observations: Array
    actions: Array


def read_episodes(task: Equations, observations: Any, actions: Any) -> list[Episode]:
    seen, applied = _split(observations, task.ny), _split(actions, task.nu)
    if len(seen) != len(applied) or not seen:
        raise ValueError(
            f"There are {len(seen)} episodes of observations, and {len(applied)} of actions. Pass "
            "one table of each, or two lists of as many tables."
        )
    episodes = []
    for i, pair in enumerate(zip(seen, applied, strict=True)):
        where = f" of episode {i}" * (len(seen) > 1)
        y = _table(pair[0], task.ny, f"observations{where}", task.dt)
        a = _table(pair[1], task.nu, f"actions{where}", task.dt)
        if len(y) - len(a) not in (0, 1):
            raise ValueError(
                f"There are {len(y)} observations{where}, but {len(a)} actions. Give one action "
                "for each observation, or for each but the last. Mark a lost row with NaN."
            )
        episodes.append(
            Episode(
                _without_glitches(y), np.vstack([a, np.full((len(y) - len(a), task.nu), np.nan)])
            )
        )
    return episodes


def _without_glitches(table: Array) -> Array:
    for column in table.T:
        rows = np.flatnonzero(np.isfinite(column))
        changes = np.diff(column[rows])
        if changes.size and (usual := np.quantile(abs(changes), 0.9)):
            is_far = np.minimum(abs(changes[:-1]), abs(changes[1:])) > GLITCH * usual
            column[rows[1:-1][is_far & (changes[:-1] * changes[1:] < 0)]] = np.nan
    return table


def _split(log: Any, width: int) -> list[Any]:
    """A list of rows is one episode, and a list of tables is several."""
    if hasattr(log, "iloc") or not hasattr(log, "__len__") or isinstance(log, dict):
        return [log]
    if not len(log):
        return []
    first = np.shape(log[0])
    is_table = len(first) > 1 or (width == 1 and first > (1,) and isinstance(log, list | tuple))
    return list(log) if is_table else [log]


def _table(log: Any, width: int, name: str, dt: float | None) -> Array:
    try:
        table = np.array(log, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {name} must be a table of numbers, with rows of one length ({error})."
        ) from error
    table = table[:, None] if table.ndim == 1 and width == 1 else table
    if table.ndim != 2 or table.shape[1] != width:
        advice = (
            " Transpose them." if table.shape[:1] == (width,) else " Leave out any time column."
        )
        raise ValueError(
            f"The {name} have the shape {table.shape}, but the task needs a row of {width} for "
            f"each step.{advice}"
        )
    table[~np.isfinite(table)] = np.nan
    return _with_gaps(table, np.asarray(log.index), name, dt) if hasattr(log, "iloc") else table


def _with_gaps(table: Array, index: Array, name: str, dt: float | None) -> Array:
    """A frame's index counts steps, or is the time. Where it jumps, rows of NaN are put in."""
    if index.dtype == object and all(hasattr(each, "timestamp") for each in index):
        index = np.array([each.timestamp() for each in index])
    if index.dtype.kind in "mM":
        index = (index - index[:1]) / np.timedelta64(1, "s")
    if index.dtype.kind not in "iuf" or len(index) < 2:
        return table
    steps = np.diff(index.astype(float))
    usual = np.median(steps)
    if not (steps > 0).all():
        raise ValueError(
            f"The index of the {name} does not rise at row {np.argmin(steps > 0) + 1}. Sort it, or "
            "pass each episode as a frame of its own, in a list."
        )
    if index.dtype.kind == "f" and dt and abs(usual / dt - 1) > JITTER:
        raise ValueError(
            f"The {name} are {usual:.3g} s apart, but the task's dt is {dt:.3g} s. Resample them, "
            "or give the problem their dt with `replace`."
        )
    rows = np.r_[0, np.maximum(np.rint(steps / usual), 1).cumsum()].astype(int)
    filled = np.full((rows[-1] + 1, table.shape[1]), np.nan)
    filled[rows] = table
    return filled
