"""`identify`."""

import re
from collections.abc import Iterable
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, whole_number
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine.estimator.timing import LONGEST_DELAY
from gym_newton_refine.identification.logs import read_episodes
from gym_newton_refine.identification.result import Identification
from gym_newton_refine.identification.segments import Candidate, Log, Segments, root_mean_square
from gym_newton_refine.identification.shooting import Shooting
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Parameters, Task, as_task, on_first_entries
from gym_newton_refine.tasks.find import own_task

FITTED_SEGMENTS, HELD_OUT_SEGMENTS = 100, 1000  # at most, spread evenly
LEAST_SEGMENTS = 3  # side by side, to fit
HELD_OUT = 0.25  # the share of a single episode


@interruptible()
def identify(
    task: Task | Problem | gym.Env[Any, Any],
    observations: Any,
    actions: Any,
    parameters: Iterable[str | int] | str = (),
    *,
    steps: int = 20,
) -> Identification:
    """Check a task against logs, and fit the named parameters, the delay and the lag.

    The last episode is held out, to measure the errors on. Of a single one, its last quarter is.

    Args:
        task: One with equations, written or traced; or an environment, for the task that a wrapper
            would find in it.
        observations: An array or a frame with the task's observation at each step, or a list of
            those for several episodes. NaN marks what is missing, as does a jump in an index.
        actions: Likewise, the action that followed each observation.
        parameters: Those to fit: by the names of their symbols, or of a traced environment's
            attributes, or by index. The name of a vector stands for all its entries.
        steps: How far ahead the predictions go that are fitted and reported.

    Example:
        >>> import casadi as ca
        >>> x, u, gain = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("gain")
        >>> problem = Problem(x, u, next_state=x + gain * u, residual=x, parameters=gain)
        >>> pushes = np.random.default_rng(0).uniform(-1, 1, 200)
        >>> places = np.r_[0, 0.7 * pushes.cumsum()]
        >>> found = identify(Task(problem, parameters=[1.0]), places, pushes, ["gain"])
        >>> found.helps, found.task.parameters.round(3)
        (True, array([0.7]))
    """
    steps = whole_number("steps", steps, 3)
    task = as_task(own_task(task) if isinstance(task, gym.Env) else task)
    equations: Equations = describe(task).for_logs()
    names = _names(task, equations, "p")
    log = Log(equations, read_episodes(equations, observations, actions))
    free = _chosen(names, parameters, log.is_shown)
    fitted, held_out, where = _divide(log, steps)
    nominal = Candidate(task.parameters, task.settings.get("delay", 0), task.settings.get("lag", 0))
    best, _, deviations = Shooting(fitted, nominal, free).fit()

    def errors(candidate: Candidate) -> Array:
        """One that is NaN where the log is not has overflowed."""
        found, is_known = held_out.errors(candidate), ~np.isnan(coasting)
        return root_mean_square(np.where(is_known & np.isnan(found), np.inf, found))

    coasting, chosen = held_out.coasting_errors(best), [names[i] for i in free]
    timing = {"delay": best.delay or None, "lag": best.lag or None}
    values: Any = Parameters(best.parameters, on_first_entries(task.shown_parameters))
    return Identification(
        task.replace(parameters=values, settings=task.settings | timing),
        dict(zip(chosen, best.parameters[free].tolist(), strict=True)),
        dict(zip(chosen, nominal.parameters[free].tolist(), strict=True)),
        {"lag": float(deviations[-1])} | dict(zip(chosen, deviations.tolist(), strict=False)),
        best.delay,
        best.lag,
        tuple(np.array(_names(task, equations, "x"))[log.is_measured].tolist()),
        {
            "nominal": errors(nominal),
            "fitted": errors(best),
            "no model": root_mean_square(coasting),
        },
        where,
    )


def _names(task: Task, equations: Equations, kind: str) -> list[str]:
    """Of the states or of the parameters. Entry 2 of a vector of symbols is ``name[2]``."""
    symbols = task.problem.x if kind == "x" else task.problem.parameters
    names = []
    for part in ca.symvar(symbols):
        is_vector = part.numel() > 1
        names += (
            [f"{part.name()}[{i}]" for i in range(part.numel())] if is_vector else [part.name()]
        )
    names = [
        re.sub(r"_(\d+)$", r"[\1]", n) if f"{n.rpartition('_')[0]}_0" in names else n for n in names
    ]
    readout = equations.readout
    if readout is None:
        return names
    read = readout.names.get(kind) or [each.name for each in readout.parameters if kind == "p"]
    return [*read, *names[len(read) :]]


def _chosen(names: list[str], wanted: Iterable[str | int] | str, shown: Array) -> list[int]:
    free: list[int] = []
    for each in [wanted] if isinstance(wanted, str) else wanted:
        forms = [
            (i, name, re.sub(r"\[(\d+)\]$", r"_\1", name), name.partition("[")[0])
            for i, name in enumerate(names)
        ]
        found = [form[0] for form in forms if each in form]
        if not found:
            listed = f"It has {', '.join(names)}." if names else "It has none."
            raise ValueError(
                f"The task has no parameter {each!r}. {listed} A constant that is to be fitted "
                "must be one of the problem's parameters=, or a float attribute of an "
                "environment that is passed as the task."
            )
        if shown[found].any():
            raise ValueError(f"{each!r} is read from the observation, so it cannot be fitted.")
        free += found
    return list(dict.fromkeys(free))


def _divide(log: Log, steps: int) -> tuple[Segments, Segments, str]:
    """The segments to fit, which do not overlap; those that are held out; and where these are."""
    starts, is_single = log.starts(steps), len(log.ends) == 1
    border = round((1 - HELD_OUT) * log.ends[0]) if is_single else log.ends[-2]
    where = "the last quarter of the log" if is_single else "the last episode"
    apart: list[int] = []
    for start in starts[starts + steps < border].tolist():
        apart += [start] * (not apart or start > apart[-1] + steps)
    held_out = starts[starts >= border]
    if len(apart) < LEAST_SEGMENTS or not held_out.size:
        raise ValueError(
            f"The logs are too short, or have too many gaps. They need {LEAST_SEGMENTS} stretches "
            f"of {LONGEST_DELAY + steps + 1} steps with no action missing, and one more in "
            f"{where}. Log more, or pass fewer steps=."
        )
    return (
        Segments(log, _spread(np.array(apart), FITTED_SEGMENTS), steps),
        Segments(log, _spread(held_out, HELD_OUT_SEGMENTS), steps),
        where,
    )


def _spread(starts: Array, most: int) -> Array:
    return np.asarray(starts[np.linspace(0, len(starts) - 1, min(len(starts), most)).astype(int)])
