"""Turn users' CasADi expressions into functions of scalar operations, and evaluate those."""

from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.symbolic.expansion import expand

Expression = Any  # casadi.SX or casadi.MX, a number, or a list of these


def call(function: ca.Function, *arguments: Any) -> Array:
    """Evaluate a function that has one vector output."""
    return np.asarray(function(*arguments).full().ravel())


def symbols_of(dynamics: ca.Function) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """Fresh symbols for the state, the control, the reference and the parameters."""
    x, u, r, p = (ca.SX.sym(name, dynamics.numel_in(i)) for i, name in enumerate("xurp"))
    return x, u, r, p


def trace(
    name: str, symbols: dict[str, Expression], value: Expression, size: int | None = None
) -> ca.Function:
    """Freeze an expression of `symbols` as a scalar-operation function with one dense column."""
    kind = type(next(iter(symbols.values())))
    parts = [] if value is None else value if isinstance(value, list | tuple) else [value]
    try:
        column = ca.densify(ca.vertcat(kind(0, 1), *(ca.vec(kind(part)) for part in parts)))
    except (NotImplementedError, TypeError) as error:
        raise TypeError(
            f"{name} must be a casadi.{kind.__name__} expression or a list of them. "
            "SX and MX do not mix."
        ) from error
    if size is not None and column.numel() != size:
        raise ValueError(f"{name} must have {size} entries, but it has {column.numel()}.")
    function = ca.Function(name, list(symbols.values()), [column], {"allow_free": True})
    if function.has_free():
        raise ValueError(
            f"{name} uses the symbols {function.get_free()}, but it may only depend on "
            f"{', '.join(symbols)}. Declare other values as reference= or parameters=."
        )
    try:
        return expand(function)
    except RuntimeError as error:
        raise ValueError(
            f"{name} does not expand into scalar operations, as {error}. Write that part with "
            "casadi.SX."
        ) from error


def total_cost(residual: ca.Function, cost: ca.Function) -> ca.Function:
    """``½‖residual‖² + cost``."""
    inputs = residual.sx_in()
    return ca.Function(cost.name(), inputs, [ca.sumsqr(residual(*inputs)) / 2 + cost(*inputs)])
