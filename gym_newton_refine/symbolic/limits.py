"""Read bounds, comparisons and equalities as people write them."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array, vector
from gym_newton_refine.symbolic.functions import Expression, symbols_of, trace

_ORDERINGS = (ca.OP_LE, ca.OP_LT)
_TRUTHS = (*_ORDERINGS, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


def read_rows(
    stage: dict[str, Expression], constraints: Expression, equalities: Expression
) -> tuple[ca.Function, ca.Function]:
    """The expressions to keep at or below zero, and those to keep at zero."""
    given = [trace("constraints", stage, constraints), trace("equalities", stage, equalities)]
    inputs = given[0].sx_in()
    rows: dict[bool, list[ca.SX]] = {False: [], True: []}
    for function, equal in zip(given, (False, True), strict=True):
        for i, entry in enumerate(function(*inputs).nonzeros()):
            for row, is_equality in _meaning(entry, equal, f"{function.name()}[{i}]"):
                rows[is_equality].append(row)
    symbols = dict(zip(stage, inputs, strict=True))
    return trace("constraints", symbols, rows[False]), trace("equalities", symbols, rows[True])


def read_terminal_rows(last: dict[str, Expression], constraints: Expression) -> ca.Function:
    """The expressions to keep at or below zero. An equality is two."""
    given = trace("terminal_constraints", last, constraints)
    inputs, rows = given.sx_in(), []
    for i, entry in enumerate(given(*inputs).nonzeros()):
        for row, is_equality in _meaning(entry, False, f"terminal_constraints[{i}]"):
            rows += [row, -row] if is_equality else [row]
    return trace("terminal_constraints", dict(zip(last, inputs, strict=True)), rows)


@np.errstate(all="ignore")
def refuse_on_off(equalities: ca.Function, bounds: tuple[Array, Array], r: Array, p: Array) -> None:
    """An equality on one control alone must not leave it a choice of separate values."""
    x, u, _, _ = symbols_of(equalities)
    for row in equalities(x, u, r, p).nonzeros():
        used = np.flatnonzero(ca.which_depends(row, u, 1, False))
        if len(used) != 1 or ca.depends_on(row, x):
            continue
        i = int(used[0])
        low, high = np.arcsinh(np.clip([bounds[0][i], bounds[1][i]], -1e6, 1e6))
        grid = np.sinh(low + (high - low) * np.linspace(-0.001, 1.001, 4001))
        sizes = abs(ca.Function("row", [u[i]], [row])(grid[None]).full()[0])
        before, here, after = sizes[:-2], sizes[1:-1], sizes[2:]
        is_root = (here < before) & (here <= after) & (2 * here <= np.maximum(before, after))
        if is_root.sum() > 1:
            raise ValueError(
                f"The equality {row} = 0 leaves control {i} only separate values, like a switch. "
                "A Newton step cannot jump between those. Leave the equality out, plan the control "
                "as a share of the time that the switch is on, and round it in the plant."
            )


def _meaning(entry: ca.SX, equal: bool, name: str) -> Iterator[tuple[ca.SX, bool]]:
    """The rows that one entry stands for, each with whether it is an equality."""
    code = entry.op()
    if entry.is_one():  # a comparison that CasADi has already found true, such as x² ≥ 0
        yield ca.SX(-1), False
    elif code not in _TRUTHS:
        yield entry, equal
    elif code == ca.OP_EQ:
        yield entry.dep(0) - entry.dep(1), True
    elif code == ca.OP_AND and all(_is_truth(entry.dep(i)) for i in range(2)):
        for i in range(2):
            yield from _meaning(entry.dep(i), equal, name)
    elif equal:
        raise ValueError(f"{name} is {entry}, which is no equality. Put it in constraints=.")
    elif code in _ORDERINGS:
        terms = _chain(entry)
        yield from ((terms[i] - terms[i + 1], False) for i in range(len(terms) - 1))
    elif code == ca.OP_NOT and entry.dep(0).op() in _ORDERINGS:
        yield entry.dep(0).dep(1) - entry.dep(0).dep(0), False
    else:
        raise ValueError(
            f"{name} is {entry}, which is true or false and has no slope to follow. Use <=, >= or "
            "==. For 'a <= 0 or b <= 0', write casadi.fmin(a, b)."
        )


def _is_truth(entry: ca.SX) -> bool:
    return bool(entry.op() in _TRUTHS or entry.is_one())


def _chain(entry: ca.SX) -> list[ca.SX]:
    """The terms of ``(a <= b) <= c``, smallest first."""
    if entry.op() not in _ORDERINGS:
        return [entry]
    return _chain(entry.dep(0)) + _chain(entry.dep(1))


def read_bounds(
    name: str, pair: Any, size: int, data: dict[str, Expression]
) -> tuple[tuple[Array, Array], ca.Function | None]:
    """The fixed bounds; and, if any depend on the `data`, a function for all, lower side first."""
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {pair!r}.")
    sides = [
        _side(f"{which} side of {name}", value, size, unbounded, data)
        for which, value, unbounded in zip(("lower", "upper"), pair, (-np.inf, np.inf), strict=True)
    ]
    (lower, lower_entries), (upper, upper_entries) = sides
    if (crossed := np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))).size:
        i = crossed[0]
        raise ValueError(
            f"{name} are crossed at index {i}: the lower bound {lower[i]} must not be above the "
            f"upper bound {upper[i]}. Use inf for an open side."
        )
    both = trace(name, data, [lower_entries, upper_entries])
    varies = not both(*both.sx_in()).is_constant()
    return (lower, upper), both if varies else None


def read_rate_bounds(
    pair: Any, size: int, data: dict[str, Expression]
) -> tuple[tuple[Array, Array], ca.Function | None]:
    """As `read_bounds`, for the change of control."""
    (lower, upper), varying = read_bounds("rate_bounds", pair, size, data)
    if (forced := np.flatnonzero((lower > 0) | (upper < 0))).size:
        i = forced[0]
        raise ValueError(
            f"rate_bounds must let a control stay as it is, but at index {i} they are {lower[i]} "
            f"and {upper[i]}. They bound the signed change in one step, as in (-0.1, 0.1)."
        )
    return (lower, upper), varying


def read_rate_weights(weights: Any, size: int) -> Array:
    given = 0 if weights is None else weights
    values = vector("rate_weights", [given] * size if np.ndim(given) == 0 else given, size).copy()
    if not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(f"rate_weights must be finite and zero or more, not {weights!r}.")
    return values


def _side(
    name: str, value: Any, size: int, unbounded: float, data: dict[str, Expression]
) -> tuple[Array, Expression]:
    """One side as numbers, open where it varies, and as the expression that it is."""
    parts = list(value) if isinstance(value, list | tuple) else [value]
    parts = [unbounded if part is None else part for part in parts]
    if not any(isinstance(part, ca.SX | ca.MX) for part in parts):
        value = parts if isinstance(value, list | tuple) else parts[0]
        if np.squeeze(value).ndim > 1:
            raise ValueError(
                f"The {name} must have shape ({size},). For a bound that varies by stage, give an "
                "expression of the reference= symbols, and its values to the Task."
            )
        numbers = np.full(size, float(value)) if np.ndim(value) == 0 else vector(name, value, size)
        return numbers.copy(), ca.DM(numbers)
    function = trace(name.split()[-1], data, parts * size if _count(parts) == 1 else parts, size)
    entries = function(*function.sx_in()).nonzeros()
    numbers = np.array([float(entry) if entry.is_constant() else unbounded for entry in entries])
    return numbers, function(*data.values())


def _count(parts: list[Any]) -> int:
    return sum(part.numel() if isinstance(part, ca.SX | ca.MX) else np.size(part) for part in parts)
