"""The optimal control problem."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, vector
from gym_newton_refine._stored import Stored

Expression = Any  # casadi.SX or casadi.MX, a number, or a list of these

# The Riccati recursion is dense and keeps its matrices on the stack.
MAX_STATES = 64
MAX_CONTROLS = 32
MAX_CONSTRAINTS = 256


class Problem(Stored):
    """An optimal control problem, written in CasADi.

    The stage cost is ``½‖residual‖² + cost``, and the terminal cost likewise. Either part may be
    left out. Prefer `residual`: its Gauss-Newton Hessian is never indefinite. A problem with no
    terminal cost gets one from a longer rollout of the policy: see the `tail` setting.

    Args:
        x: The state, a column of `SX` or `MX` symbols.
        u: The control, likewise.
        ode: dx/dt. One RK4 step of `dt` seconds makes a stage.
        dt: The sampling time, with `ode`.
        next_state: A discrete map, in place of `ode`.
        residual: The least-squares part of the stage cost.
        cost: A general smooth scalar part of the stage cost.
        terminal_residual: As `residual`, of the last state.
        terminal_cost: As `cost`, of the last state.
        state_bounds: ``(lower, upper)``. Each is a number, a vector or `None`; use ``inf`` for
            a single open side.
        control_bounds: Likewise.
        constraints: Expressions to keep at or below zero. Those that do not involve `u` hold
            on the last state too.
        reference: Symbols for values that change from stage to stage. The `Task` has the values.
        parameters: Symbols for values that are the same at all stages, and may change at run time.

    Attributes:
        dynamics: The `casadi.Function` ``(x, u, reference, parameters) -> next state``.
        stage_cost: ``(x, u, reference, parameters) -> cost``.
        terminal_cost: ``(x, reference, parameters) -> cost``.
        constraints: ``(x, u, reference, parameters) -> constraints``, without the bounds.
        state_bounds: The ``(lower, upper)`` arrays.
        control_bounds: Likewise.

    Example:
        >>> import casadi as ca
        >>> x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
        >>> problem = Problem(x, u, ode=[x[1], u], dt=0.1, residual=[x, u], control_bounds=(-1, 1))
        >>> problem.dynamics([0, 1], 0, [], []).full().ravel()
        array([0.1, 1. ])
    """

    def __init__(
        self,
        x: Expression,
        u: Expression,
        *,
        ode: Expression = None,
        dt: float | None = None,
        next_state: Expression = None,
        residual: Expression = None,
        cost: Expression = None,
        terminal_residual: Expression = None,
        terminal_cost: Expression = None,
        state_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        control_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        constraints: Expression = None,
        reference: Expression = None,
        parameters: Expression = None,
    ) -> None:
        stage = _symbols(x=x, u=u, reference=reference, parameters=parameters)
        last = {name: symbol for name, symbol in stage.items() if name != "u"}
        self._nx, self._nu, self._nr, self._np = (symbol.numel() for symbol in stage.values())
        _check_size("states", self._nx, 1, MAX_STATES)
        _check_size("controls", self._nu, 1, MAX_CONTROLS)
        if residual is None and cost is None:
            raise ValueError("A Problem needs a cost: give residual=, cost= or both.")

        self.dynamics = self._discretize(stage, ode, dt, next_state)
        self._residual = trace("residual", stage, residual)
        self._cost = trace("cost", stage, 0 if cost is None else cost, size=1)
        self._terminal_residual = trace("terminal_residual", last, terminal_residual)
        self._terminal_cost = trace(
            "terminal_cost", last, 0 if terminal_cost is None else terminal_cost, size=1
        )
        self._has_terminal_cost = terminal_residual is not None or terminal_cost is not None
        self.constraints = trace("constraints", stage, constraints)
        _check_size("constraints", self.constraints.numel_out(0), 0, MAX_CONSTRAINTS)
        self.state_bounds = _bounds("state_bounds", state_bounds, self._nx)
        self.control_bounds = _bounds("control_bounds", control_bounds, self._nu)

    @property
    def stage_cost(self) -> ca.Function:
        return _total_cost(self._residual, self._cost)

    @property
    def terminal_cost(self) -> ca.Function:
        return _total_cost(self._terminal_residual, self._terminal_cost)

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """Fresh symbols for x, u, the reference and the parameters."""
        sym = ca.SX.sym
        return sym("x", self._nx), sym("u", self._nu), sym("r", self._nr), sym("p", self._np)

    def _discretize(
        self, stage: dict[str, Expression], ode: Expression, dt: float | None, step: Expression
    ) -> ca.Function:
        if (ode is None) == (step is None):
            raise ValueError("Give the dynamics once: either ode= with dt=, or next_state=.")
        if ode is None:
            if dt is not None:
                raise ValueError("dt= goes with ode=. A next_state= map has its time step in it.")
            return trace("next_state", stage, step, size=self._nx)
        if dt is None or not 0 < dt < np.inf:
            raise ValueError(f"ode= needs dt=, a positive sampling time in seconds, not {dt!r}.")
        f = trace("ode", stage, ode, size=self._nx)
        x, u, r, p = self._symbols()
        k1 = f(x, u, r, p)
        k2 = f(x + dt / 2 * k1, u, r, p)
        k3 = f(x + dt / 2 * k2, u, r, p)
        k4 = f(x + dt * k3, u, r, p)
        return ca.Function("next_state", [x, u, r, p], [x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)])


def call(function: ca.Function, *arguments: Any) -> Array:
    """Evaluate a function that has one vector output."""
    return np.asarray(function(*arguments).full().ravel())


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
        return function.expand()
    except RuntimeError as error:
        raise ValueError(
            f"{name} does not expand into scalar operations. Write it with casadi.SX."
        ) from error


def _symbols(**given: Expression) -> dict[str, Expression]:
    kind = ca.MX if isinstance(given["x"], ca.MX) else ca.SX
    symbols = {name: kind.sym(name, 0) if s is None else s for name, s in given.items()}
    for name, symbol in symbols.items():
        if not (isinstance(symbol, kind) and symbol.is_valid_input() and symbol.is_column()):
            raise TypeError(
                f"{name} must be a column of casadi.{kind.__name__} symbols, such as "
                f"casadi.{kind.__name__}.sym({name!r}, 3), not {symbol!r}."
            )
    return symbols


def _check_size(what: str, count: int, low: int, high: int) -> None:
    if not low <= count <= high:
        raise ValueError(f"A Problem has {low} to {high} {what}, but this one has {count}.")


def _bounds(name: str, pair: Any, size: int) -> tuple[Array, Array]:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), not {pair!r}.")

    def side(which: str, value: Any, unbounded: float) -> Array:
        if np.ndim(value) == 0:
            return np.full(size, unbounded if value is None else float(value))
        return vector(f"{which} side of {name}", value, size).copy()

    lower, upper = side("lower", pair[0], -np.inf), side("upper", pair[1], np.inf)
    if (crossed := np.flatnonzero(~(lower < upper))).size:
        i = crossed[0]
        raise ValueError(
            f"{name} are crossed at index {i}: the lower bound {lower[i]} must be below the "
            f"upper bound {upper[i]}. Use inf for an open side."
        )
    return lower, upper


def _total_cost(residual: ca.Function, cost: ca.Function) -> ca.Function:
    inputs = residual.sx_in()
    return ca.Function(cost.name(), inputs, [ca.sumsqr(residual(*inputs)) / 2 + cost(*inputs)])
