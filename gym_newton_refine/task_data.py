"""The values of a task's reference and parameters: their checks, and the row for each step."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.symbolic.functions import symbols_of


def reference_table(values: ArrayLike | None, width: int) -> Array:
    """Check reference values, and return them as a table with one row for each step."""
    if values is None:
        if width:
            raise ValueError("The problem has a reference, so the Task needs reference=.")
        return np.zeros((1, 0))
    table = np.array(values, dtype=float, order="C")
    if table.ndim < 2:
        table = table.reshape(-1, 1) if width == 1 else table.reshape(1, -1)
    if table.ndim != 2 or table.shape[1] != width or not len(table):
        raise ValueError(
            f"The reference must have shape (steps, {width}) or ({width},), as the problem's "
            f"reference= symbol has {width} entries. It has shape {np.shape(values)}."
        )
    return table


def may_be_infinite(problem: Problem, observation: ca.Function) -> tuple[Array, Array]:
    """The entries of the reference, and of the parameters, that nothing but limits depend on."""
    x, u, r, p = symbols_of(problem.dynamics)
    uses = ca.vertcat(
        problem.dynamics(x, u, r, p),
        problem.stage_cost(x, u, r, p),
        problem.terminal_cost(x, r, p),
        problem.equalities(x, u, r, p),
        observation(x, r, p),
    )
    unused = ~np.array(ca.which_depends(uses, ca.vertcat(r, p), 1, False), bool)
    return unused[: r.numel()], unused[r.numel() :]


def check_values(name: str, values: Array, may_be_infinite: Array) -> None:
    if (bad := np.isnan(values) | (np.isinf(values) & ~may_be_infinite)).any():
        raise ValueError(
            f"The {name} must be finite, but entry {np.nonzero(bad)[-1][0]} is {values[bad][0]}. "
            "Only an entry that nothing but a limit depends on may be inf, to lift that limit."
        )


def reference_rows(table: Array, periodic: bool, steps: Any) -> Array:
    """The reference at the given steps since `reset`."""
    steps = np.asarray(steps, int)
    return np.asarray(table[steps % len(table) if periodic else np.minimum(steps, len(table) - 1)])
