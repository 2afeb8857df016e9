"""What ties a problem to an agent's observations and actions."""

import copy
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, finite_vector, whole_number
from gym_newton_refine._stored import Stored
from gym_newton_refine.problem import MAX_CONSTRAINTS, Expression, Problem, trace

MAX_HORIZON = 2000


class Task(Stored):
    """A `Problem`, and how an environment's observations and actions relate to it.

    The maps are called once, on CasADi symbols, and are compiled into the step. Each defaults to
    the identity. An observation is a flat vector here, in `gymnasium.spaces.flatten`'s order.

    Args:
        problem: The optimal control problem.
        observation: ``(x, reference, parameters) -> observation``: what the policy would see in
            a predicted state.
        state: ``observation -> x``.
        control: ``action -> u``.
        action: ``u -> action``. Only needed where `control` is not affine.
        reference: The values of the problem's reference, one row for each step since `reset`.
            The last row holds for ever after, so one row is a set point.
        periodic: Start the reference over after its last row, instead of holding that.
        parameters: The values of the problem's parameters, or a map ``observation -> parameters``
            for an environment that shows them, such as a goal.
        read_state: ``env -> x``, a plain function of the unwrapped environment. It replaces
            `state` where the observation does not determine the state.
        horizon: The default number of stages.
        clip_actions: Keep refined actions inside the action space as well as the problem's
            control bounds. Turn it off for an environment that accepts more than it declares.

    Attributes:
        problem: As given.
        horizon: As given.

    Example:
        >>> import casadi as ca
        >>> x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
        >>> problem = Problem(x, u, ode=[x[1], ca.sin(x[0]) + u], dt=0.05, residual=[x, u])
        >>> task = Task(
        ...     problem,
        ...     observation=lambda x, reference, parameters: [ca.cos(x[0]), ca.sin(x[0]), x[1]],
        ...     state=lambda obs: [ca.atan2(obs[1], obs[0]), obs[2]],
        ...     control=lambda action: 2 * action,
        ... )
    """

    def __init__(
        self,
        problem: Problem,
        *,
        observation: Callable[[Expression, Expression, Expression], Expression] | None = None,
        state: Callable[[Expression], Expression] | None = None,
        control: Callable[[Expression], Expression] | None = None,
        action: Callable[[Expression], Expression] | None = None,
        reference: ArrayLike | None = None,
        periodic: bool = False,
        parameters: ArrayLike | Callable[[Expression], Expression] | None = None,
        read_state: Callable[[Any], ArrayLike] | None = None,
        horizon: int = 40,
        clip_actions: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A Task needs a Problem, not {type(problem).__name__}.")
        self.problem = problem
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self._periodic = periodic
        self._keep_plan = (
            not problem._has_terminal_cost
        )  # always, unless the setting says otherwise
        self._read_state = read_state
        self._clip_actions = clip_actions
        self._reference = reference_table(reference, problem._nr)

        x, u, r, p = problem._symbols()
        predicted = x if observation is None else observation(x, r, p)
        self._observation = trace("observation", {"x": x, "r": r, "p": p}, predicted)
        y = ca.SX.sym("y", self._ny)
        if state is None and read_state is None and observation is not None:
            raise ValueError(
                "A Task with observation= also needs its inverse: state=, from the observation, "
                "or read_state=, from the environment."
            )
        measured = (
            state(y) if state is not None else y if observation is None else ca.SX(x.shape[0], 1)
        )
        self._state = trace("state", {"y": y}, measured, size=problem._nx)

        # Each step passes the stored parameters through this map, which may overwrite them.
        self._parameters = np.zeros(problem._np)
        shown = p
        if callable(parameters):
            shown = parameters(y)
        elif parameters is not None:
            self._parameters = finite_vector("parameters", parameters, problem._np)
        elif problem._np:
            raise ValueError("The problem has parameters, so the Task needs parameters=.")
        self._shown_parameters = trace("parameters", {"y": y, "p": p}, shown, size=problem._np)

        a = ca.SX.sym("a", problem._nu)
        self._control = trace("control", {"a": a}, a if control is None else control(a), a.numel())
        inverse = _invert(self._control, u) if action is None else action(u)
        self._action = trace("action", {"u": u}, inverse, size=problem._nu)

    def constrain(
        self,
        constraints: Callable[[Expression, Expression, Expression], Expression],
        parameters: ArrayLike = (),
    ) -> "Task":
        """Return a copy of this task with more constraints.

        Args:
            constraints: ``(x, u, parameters) -> expressions`` to keep at or below zero.
            parameters: The first values of the new constraints' own parameters. They are
                appended to the task's parameters, and `set_parameters` changes them.
        """
        values = finite_vector("parameters", parameters, np.size(parameters))
        old, task = self.problem, copy.copy(self)
        task.problem = problem = copy.copy(old)
        problem._np += values.size
        x, u, r, p = problem._symbols()
        own, added = ca.vertsplit(p, [0, old._np, problem._np])

        def widen(function: ca.Function, *extra: Expression) -> ca.Function:
            """The same function, taking the longer parameter vector as its last input."""
            inputs = function.sx_in()[:-1]
            return ca.Function(
                function.name(), [*inputs, p], [ca.vertcat(function(*inputs, own), *extra)]
            )

        for name in ("dynamics", "_residual", "_cost", "_terminal_residual", "_terminal_cost"):
            setattr(problem, name, widen(getattr(old, name)))
        stage = {"x": x, "u": u, "r": r, "p": p}
        new = trace("constraints", stage, constraints(x, u, added))
        problem.constraints = trace(
            "constraints", stage, [old.constraints(x, u, r, own), new(x, u, r, p)]
        )
        whole_number(
            "The number of constraints", problem.constraints.numel_out(0), 0, MAX_CONSTRAINTS
        )
        task._observation = widen(self._observation)
        task._shown_parameters = widen(self._shown_parameters, added)
        task._parameters = np.concatenate([self._parameters, values])
        return task

    @property
    def _ny(self) -> int:
        return int(self._observation.numel_out(0))


def as_task(task: Task | Problem) -> Task:
    """Let a bare problem stand for the task whose maps are all the identity."""
    if not isinstance(task, Task | Problem):
        raise TypeError(f"task must be a Task or a Problem, not {type(task).__name__}.")
    return task if isinstance(task, Task) else Task(task)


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
    if not np.isfinite(table).all():
        raise ValueError("The reference must be finite.")
    return table


def reference_rows(table: Array, periodic: bool, steps: Any) -> Array:
    """The reference at the given steps since `reset`."""
    return np.asarray(table[steps % len(table) if periodic else np.minimum(steps, len(table) - 1)])


def _invert(control: ca.Function, u: ca.SX) -> Expression:
    a = control.sx_in(0)
    slope = ca.jacobian(control(a), a)
    if ca.depends_on(slope, a) or np.linalg.matrix_rank(ca.evalf(slope).full()) < a.numel():
        raise ValueError("control= is not an invertible affine map, so give its inverse, action=.")
    inverse = ca.sparsify(ca.DM(np.linalg.inv(ca.evalf(slope).full())))
    return inverse @ (u - control(ca.DM.zeros(a.numel())))
