"""The optimal control problem."""

import inspect
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array, check_names, whole_number
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._stored import Stored
from gym_newton_refine.symbolic import limits
from gym_newton_refine.symbolic.conditions import read_conditions
from gym_newton_refine.symbolic.functions import Expression, symbols_of, total_cost, trace
from gym_newton_refine.symbolic.integrator import MAX_SUBSTEPS, Integrator

# The Riccati recursion is dense and keeps its matrices on the stack.
MAX_STATES = 64
MAX_CONTROLS = 32
MAX_CONSTRAINTS = 256

_SYMBOLS = ("x", "u", "reference", "parameters")
_ROWS = ("constraints", "equalities", "terminal_constraints", "terminates")


class Problem(Stored):
    """An optimal control problem, written in CasADi.

    The stage cost is ``½‖residual‖² + cost``, and the terminal cost likewise. Either part may be
    left out. Prefer `residual` for squares, as its step is quicker. A problem with no
    terminal cost gets one from a longer rollout of the policy: see the `tail` setting.

    Args:
        x: The state, a column of `SX` or `MX` symbols.
        u: The control, likewise.
        ode: dx/dt, which RK4 integrates over `dt` seconds to make a stage.
        dt: The sampling time, with `ode`.
        substeps: The number of RK4 steps in a stage. By default, as many as the model's fastest
            mode needs.
        next_state: A discrete map, in place of `ode`.
        residual: The least-squares part of the stage cost.
        cost: Any other scalar part of the stage cost. It may have kinks, prices and jumps.
        terminal_residual: As `residual`, of the last state.
        terminal_cost: As `cost`, of the last state.
        state_bounds: ``(lower, upper)``. Each is a number, a vector or `None`; use ``inf`` for
            a single open side. The two may be equal, and may be expressions of the reference
            and the parameters.
        control_bounds: Likewise.
        rate_bounds: Likewise, for the change of control from one step to the next. Before an
            episode's first step, the control counts as having been the cheapest one.
        rate_weights: A number, or one for each control. ``½ Σ weight · change²`` is added to the
            cost of each stage.
        constraints: Expressions to keep at or below zero, or comparisons such as ``a >= b``.
            Those that do not involve `u` hold on the last state too.
        equalities: Expressions to keep at zero, or comparisons ``a == b``.
        terminal_constraints: As `constraints`, on the last state alone. They may be equalities.
        terminates: A comparison of `x`, or a list of them, or several joined by `logic_or` and
            `logic_and`. In the first state where one holds, the episode ends and no cost follows.
        reference: Symbols for values that change from stage to stage. The `Task` has the values.
        parameters: Symbols for values that are the same at all stages, and may change at run time.

    Attributes:
        x: The state's symbols, to write expressions for `replace` with.
        u: The control's symbols.
        reference: The reference's symbols.
        parameters: The parameters' symbols.
        dynamics: The `casadi.Function` ``(x, u, reference, parameters) -> next state``.
        stage_cost: ``(x, u, reference, parameters) -> cost``.
        terminal_cost: ``(x, reference, parameters) -> cost``.
        constraints: ``(x, u, reference, parameters) -> values`` to keep at or below zero, without
            the bounds.
        equalities: Likewise, the values to keep at zero.
        terminal_constraints: ``(x, reference, parameters) -> values`` to keep at or below zero.
        terminates: ``(x, reference, parameters) -> truths``, of which any ends the episode.
        substeps: As given or chosen. `None` without `ode`.
        state_bounds: The ``(lower, upper)`` arrays. A bound that is an expression is open here.
        control_bounds: Likewise.
        rate_bounds: Likewise.
        rate_weights: One for each control. `stage_cost` leaves their term out.

    Example:
        >>> import casadi as ca
        >>> x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
        >>> problem = Problem(x, u, ode=[x[1], u], dt=0.1, residual=[x, u], control_bounds=(-1, 1))
        >>> problem.dynamics([0, 1], 0, [], []).full().ravel()
        array([0.1, 1. ])
        >>> problem.replace(dt=0.2).dynamics([0, 1], 0, [], []).full().ravel()
        array([0.2, 1. ])
    """

    _FORMAT = 5

    @interruptible()
    def __init__(
        self,
        x: Expression,
        u: Expression,
        *,
        ode: Expression = None,
        dt: float | None = None,
        substeps: int | None = None,
        next_state: Expression = None,
        residual: Expression = None,
        cost: Expression = None,
        terminal_residual: Expression = None,
        terminal_cost: Expression = None,
        state_bounds: tuple[Any, Any] | None = None,
        control_bounds: tuple[Any, Any] | None = None,
        rate_bounds: tuple[Any, Any] | None = None,
        rate_weights: Any = None,
        constraints: Expression = None,
        equalities: Expression = None,
        terminal_constraints: Expression = None,
        terminates: Expression = None,
        reference: Expression = None,
        parameters: Expression = None,
    ) -> None:
        stage = _check_symbols(x=x, u=u, reference=reference, parameters=parameters)
        last = {name: symbol for name, symbol in stage.items() if name != "u"}
        self.x, self.u, self.reference, self.parameters = stage.values()
        self._nx, self._nu = self.x.numel(), self.u.numel()
        _check_size("states", self._nx, 1, MAX_STATES)
        _check_size("controls", self._nu, 1, MAX_CONTROLS)
        if residual is None and cost is None:
            raise ValueError("A Problem needs a cost: give residual=, cost= or both.")
        _check_dynamics(ode, dt, substeps, next_state)

        # Each expression that was given, as a function of the symbols.
        self._functions = {
            name: trace(name, symbols, value, size)
            for name, symbols, value, size in (
                ("ode", stage, ode, self._nx),
                ("next_state", stage, next_state, self._nx),
                ("residual", stage, residual, None),
                ("cost", stage, cost, 1),
                ("terminal_residual", last, terminal_residual, None),
                ("terminal_cost", last, terminal_cost, 1),
            )
            if value is not None
        }
        self.constraints, self.equalities = limits.read_rows(stage, constraints, equalities)
        self.terminal_constraints = limits.read_terminal_rows(last, terminal_constraints)
        self.terminates = read_conditions(last, terminates)
        functions = (self.constraints, self.equalities, self.equalities, self.terminal_constraints)
        rows = sum(function.numel_out(0) for function in (*functions, self.terminates))
        _check_size("constraints", rows, 0, MAX_CONSTRAINTS)
        data = _inputs(self, "bounds")
        self.state_bounds, states = limits.read_bounds("state_bounds", state_bounds, self._nx, data)
        self.control_bounds, controls = limits.read_bounds(
            "control_bounds", control_bounds, self._nu, data
        )
        self.rate_bounds, rates = limits.read_rate_bounds(rate_bounds, self._nu, data)
        self.rate_weights: Array = limits.read_rate_weights(rate_weights, self._nu)
        self._functions |= {f.name(): f for f in (states, controls, rates) if f is not None}

        self._numbers = {"dt": dt, "substeps": substeps}
        unknown = (np.full(symbol.numel(), np.nan) for symbol in data.values())
        integrator = integrator_of(self, *unknown)
        self.substeps = integrator.substeps if integrator else None
        self.dynamics = integrator.function() if integrator else self._functions["next_state"]

    @property
    def stage_cost(self) -> ca.Function:
        return total_cost(*cost_functions(self, "residual", "cost"))

    @property
    def terminal_cost(self) -> ca.Function:
        return total_cost(*cost_functions(self, "terminal_residual", "terminal_cost"))

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that give this problem. Those left out are `None`."""
        symbols = {name: getattr(self, name) for name in _SYMBOLS}
        arguments = dict.fromkeys(inspect.signature(Problem).parameters) | symbols
        for name in ("state_bounds", "control_bounds", "rate_bounds"):
            if np.isfinite(bounds := np.array(getattr(self, name))).any():
                arguments[name] = tuple(bounds)
        if self.rate_weights.any():
            arguments["rate_weights"] = self.rate_weights.copy()
        rows = {name: getattr(self, name) for name in _ROWS}
        for name, function in (self._functions | rows).items():
            value = function(*_inputs(self, name).values())
            is_pair = name.endswith("bounds")
            arguments[name] = tuple(ca.vertsplit(value, value.numel() // 2)) if is_pair else value
        return arguments | self._numbers

    def replace(self, **changes: Any) -> "Problem":
        """Return a problem with some of the constructor's arguments changed.

        Write new expressions with this problem's symbols, and build on the old ones with
        `arguments`. To add states, references or parameters, append their symbols to these.

        Example:
            >>> x, u = ca.SX.sym("x"), ca.SX.sym("u")
            >>> problem = Problem(x, u, next_state=x + u, residual=x)
            >>> thrifty = problem.replace(residual=[problem.arguments["residual"], 2 * problem.u])
            >>> float(thrifty.stage_cost(1, 1, [], []))
            2.5
        """
        arguments = self.arguments
        check_names("argument", changes, arguments)
        if changes.get("next_state") is not None:
            arguments |= {"ode": None, "dt": None, "substeps": None}
        if changes.get("ode") is not None:
            arguments |= {"next_state": None}
        return Problem(**arguments | changes)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in _SYMBOLS:  # CasADi stores no symbols, so `_migrate` makes new ones
            del state["attributes"][name]
        return state

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:  # it kept the discrete map only, and a function for every part of the cost
            costs = ["residual", "cost", "terminal_residual", "terminal_cost"]
            functions = {name: attributes.pop(f"_{name}") for name in costs}
            if not attributes.pop("_has_terminal_cost"):
                del functions["terminal_residual"], functions["terminal_cost"]
            del attributes["_nr"], attributes["_np"]
            functions["next_state"] = attributes["dynamics"]
            attributes |= {"_functions": functions, "_numbers": {}, "substeps": None}
            stage = dict(zip(_SYMBOLS, symbols_of(attributes["dynamics"]), strict=True))
            rows = limits.read_rows(stage, attributes["constraints"](*stage.values()), None)
            attributes["constraints"], attributes["equalities"] = rows
        if version < 3:
            unbounded = np.full(attributes["_nu"], np.inf)
            attributes["rate_bounds"] = -unbounded, unbounded
            attributes["rate_weights"] = np.zeros(attributes["_nu"])
        x, _, r, p = symbols = symbols_of(attributes["dynamics"])
        for name in _ROWS[2:] if version < 5 else ():
            attributes[name] = trace(name, {"x": x, "r": r, "p": p}, None)
        return attributes | dict(zip(_SYMBOLS, symbols, strict=True))


def cost_functions(problem: Problem, residual: str, cost: str) -> tuple[ca.Function, ca.Function]:
    """The two named parts of a cost. One that was left out is empty, or zero."""
    arguments, inputs = problem.arguments, _inputs(problem, cost)
    scalar = 0 if arguments[cost] is None else arguments[cost]
    return trace(residual, inputs, arguments[residual]), trace(cost, inputs, scalar)


def integrator_of(problem: Problem, reference: Any, parameters: Any) -> Integrator | None:
    """The problem's integrator, for these values, if it has an `ode`."""
    arguments = problem.arguments
    if arguments["ode"] is None:
        return None
    ode, dt = trace("ode", _inputs(problem, "ode"), arguments["ode"]), arguments["dt"]
    if arguments["substeps"] is not None:
        return Integrator(ode, dt, whole_number("substeps", arguments["substeps"], 1, MAX_SUBSTEPS))
    bounds = problem.state_bounds, problem.control_bounds
    return Integrator(ode, dt).fitted(*bounds, reference, parameters)


def varying_bounds(problem: Problem, name: str, values: ca.SX, r: ca.SX, p: ca.SX) -> list[ca.SX]:
    """The rows, to keep at or below zero, for those of the named bounds that are expressions."""
    rows = []
    for sign, side in zip((-1, 1), problem.arguments[name] or (), strict=False):
        bounds = trace(name, _inputs(problem, name), side)(r, p).nonzeros()
        rows += [sign * (values[i] - b) for i, b in enumerate(bounds) if not b.is_constant()]
    return rows


def _inputs(problem: Problem, argument: str) -> dict[str, Expression]:
    """The symbols that an argument may depend on."""
    of_last = argument.startswith(("terminal", "terminates"))
    unused = "u" if of_last else "xu" if argument.endswith("bounds") else ""
    return {name: getattr(problem, name) for name in _SYMBOLS if name not in tuple(unused)}


def _check_dynamics(
    ode: Expression, dt: float | None, substeps: Any, next_state: Expression
) -> None:
    if (ode is None) == (next_state is None):
        raise ValueError("Give the dynamics once: either ode= with dt=, or next_state=.")
    if ode is None and (dt is not None or substeps is not None):
        name = "substeps" if dt is None else "dt"
        raise ValueError(f"{name}= goes with ode=. A next_state= map has its time step in it.")
    if isinstance(dt, ca.SX | ca.MX) and not dt.is_constant():
        raise ValueError(
            "dt= must be a number, not a symbol. For a step whose length is a parameter or a "
            "reference, scale the time instead: ode=dt * derivative, with dt=1."
        )
    if ode is not None and (dt is None or not 0 < dt < np.inf):
        raise ValueError(f"ode= needs dt=, a positive sampling time in seconds, not {dt!r}.")


def _check_symbols(**given: Expression) -> dict[str, Expression]:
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
