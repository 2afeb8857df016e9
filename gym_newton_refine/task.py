"""What ties a problem to an agent's observations and actions."""

import abc
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, check_names, vector, whole_number
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._stored import Stored, read_only
from gym_newton_refine.problem import Problem
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.settings import MAX_HORIZON, Settings
from gym_newton_refine.symbolic.functions import Expression, symbols_of, trace
from gym_newton_refine.task_data import check_values, may_be_infinite, reference_table


class BaseTask(Stored, abc.ABC):
    """What a task has, whether or not it has equations."""

    def __init__(
        self,
        horizon: int,
        settings: Mapping[str, Any] | None,
        read_state: Callable[[Any], Any] | None,
        reference: Array,
        parameters: Array,
        periodic: bool = False,
        clip_actions: bool = True,
    ) -> None:
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self._settings, self._read_state = check_settings(settings, self.horizon), read_state
        self._reference, self._periodic = reference, bool(periodic)
        self._parameters, self._clip_actions = parameters, clip_actions

    reference: Array = read_only("_reference", "A copy of the reference, with a row for each step.")
    periodic: bool = read_only("_periodic")
    parameters: Array = read_only(
        "_parameters",
        "A copy of the parameters' first values. Those that the observation shows are zero.",
    )
    read_state: Callable[[Any], ArrayLike] | None = read_only("_read_state")
    clip_actions: bool = read_only("_clip_actions")
    settings: dict[str, Any] = read_only("_settings", "A copy of this task's default settings.")


class Task(BaseTask):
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
        sensors: The indices of those entries of the observation that are real measurements. A
            filter then estimates the state from them alone, and `state` only gives its first guess.
        horizon: The default number of stages.
        clip_actions: Keep refined actions inside the action space as well as the problem's
            control bounds. Turn it off for an environment that accepts more than it declares.
        settings: This task's own defaults for the settings in docs/reference.md.

    Each argument can be read back under its own name, the four maps as `casadi.Function`.
    `parameters` has the values, and `shown_parameters` the map.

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
        >>> task.replace(horizon=10).control(0.25)
        DM(0.5)
    """

    _FORMAT = 5
    _readout: Readout | None = None  # as formats up to 3 have none
    _sensors: tuple[int, ...] | None = None  # likewise, up to 4

    @interruptible()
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
        sensors: Iterable[int] | None = None,
        horizon: int = 40,
        clip_actions: bool = True,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"A Task needs a Problem, not {type(problem).__name__}.")
        x, u, r, p = symbols_of(problem.dynamics)
        self.problem = problem

        predicted = x if observation is None else observation(x, r, p)
        self._observation = trace("observation", {"x": x, "r": r, "p": p}, predicted)
        y = ca.SX.sym("y", self._observation.numel_out(0))
        self._sensors = None if sensors is None else _check_sensors(sensors, y.numel(), read_state)
        if state is None and read_state is None and sensors is None and observation is not None:
            raise ValueError(
                "A Task with observation= also needs its inverse: state=, from the observation, "
                "or read_state=, from the environment. Or name its sensors=, for a filter."
            )
        unread = y if observation is None else ca.SX(x.shape[0], 1)
        measured = unread if state is None else state(y)
        self._state = trace("state", {"y": y}, measured, size=x.numel())

        table = reference_table(reference, r.numel())
        both = Parameters.parse(parameters, p.numel())
        values = vector("parameters", both.values, p.numel()).copy()
        super().__init__(horizon, settings, read_state, table, values, periodic, clip_actions)
        self._shown_parameters = trace("parameters", {"y": y, "p": p}, both.shown(y, p), p.numel())

        limits_only = may_be_infinite(problem, self._observation)
        check_values("reference", self._reference, limits_only[0])
        check_values("parameters", self._parameters, limits_only[1])

        a = ca.SX.sym("a", u.numel())
        self._control = trace("control", {"a": a}, a if control is None else control(a), a.numel())
        inverse = _invert(self._control, u) if action is None else action(u)
        self._action = trace("action", {"u": u}, inverse, size=u.numel())

    observation: ca.Function = read_only(
        "_observation", "``(x, reference, parameters) -> observation``."
    )
    state: ca.Function = read_only(
        "_state", "``observation -> x``. It gives zeros where only `read_state` can tell."
    )
    sensors: tuple[int, ...] | None = read_only("_sensors")
    control: ca.Function = read_only("_control", "``action -> u``.")
    action: ca.Function = read_only("_action", "``u -> action``.")
    shown_parameters: ca.Function = read_only(
        "_shown_parameters",
        "``(observation, parameters) -> parameters``, with the shown ones filled in.",
    )

    def replace(self, **changes: Any) -> "Task":
        """Return a task with some of the constructor's arguments changed.

        Where the new problem has more states, references or parameters, or the new observation
        more entries, the maps that you keep read the first ones. A new `control` needs a new
        `action`, unless it is affine.
        """
        y = self._state.sx_in(0)
        plain = _is_identity(self._observation)
        unread = not ca.depends_on(self._state(y), y) or (plain and _is_identity(self._state))
        arguments: dict[str, Any] = {
            "problem": self.problem,
            "observation": None if plain else on_first_entries(self._observation),
            "state": None if unread else on_first_entries(self._state),
            "control": None if _is_identity(self._control) else self._control,
            "action": None if "control" in changes or _is_identity(self._action) else self._action,
            "reference": self._reference if self._reference.size else None,
            "periodic": self._periodic,
            "parameters": self._more_parameters(np.zeros(0)) if self._parameters.size else None,
            "read_state": self._read_state,
            "sensors": self._sensors,
            "horizon": self.horizon,
            "clip_actions": self._clip_actions,
            "settings": self._settings,
        }
        check_names("argument", changes, arguments)
        task = Task(**arguments | changes)
        task._readout = self._readout and self._readout.after_changes(changes, self.problem)
        return task

    def constrain(
        self,
        constraints: Callable[[Expression, Expression, Expression], Expression],
        parameters: ArrayLike = (),
    ) -> "Task":
        """Return a copy of this task with more constraints.

        Args:
            constraints: ``(x, u, parameters) -> expressions`` to keep at or below zero, or
                comparisons such as ``a >= b``.
            parameters: The first values of the new constraints' own parameters. They are
                appended to the task's parameters, and `set_parameters` changes them.
        """
        values, old = vector("parameters", parameters, np.size(parameters)), self.problem
        x, u, _, _ = symbols_of(old.dynamics)
        p = ca.SX.sym("p", values.size)
        rows = trace("constraints", {"x": x, "u": u, "p": p}, constraints(x, u, p))
        added = type(old.x).sym("p", values.size)
        problem = old.replace(
            parameters=ca.vertcat(old.parameters, added),
            constraints=[old.arguments["constraints"], rows(old.x, old.u, added)],
        )
        return self.replace(problem=problem, parameters=self._more_parameters(values))

    def _more_parameters(self, values: Array) -> "Parameters":
        """This task's parameters, followed by some that the observation does not show."""
        shown, count = on_first_entries(self._shown_parameters), self._parameters.size
        joined = np.concatenate([self._parameters, values])
        return Parameters(joined, lambda y, p: [shown(y, p), *ca.vertsplit(p)[count:]])

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:  # its one default setting also held what the problem implies
            own = attributes.pop("_keep_plan") and not is_open_ended(attributes["problem"])
            attributes["_settings"] = {"keep_plan": True} if own else {}
        return attributes


@dataclass
class Parameters:
    """First values, and the map that overwrites some of them from each observation."""

    values: ArrayLike
    shown: Callable[[Expression, Expression], Expression]

    @classmethod
    def parse(cls, given: Any, size: int) -> "Parameters":
        if isinstance(given, cls):
            return given
        if callable(given):
            return cls(np.zeros(size), lambda y, p: given(y))
        if given is None and size:
            raise ValueError("The problem has parameters, so the Task needs parameters=.")
        return cls(() if given is None else given, lambda y, p: p)


def with_readout(task: Task, readout: Readout) -> Task:
    """A task that reads its environment's attributes before each step."""
    return task._with(_readout=readout)  # noqa: SLF001


def readout_of(task: Task) -> Readout | None:
    return task._readout  # noqa: SLF001


def is_open_ended(problem: Problem) -> bool:
    """Whether the problem was given neither a terminal cost nor a terminal constraint."""
    arguments = problem.arguments
    has_cost = arguments["terminal_residual"] is not None or arguments["terminal_cost"] is not None
    return not (has_cost or problem.terminal_constraints.numel_out(0))


def as_task(task: Task | Problem) -> Task:
    """Let a bare problem stand for the task whose maps are all the identity."""
    if not isinstance(task, Task | Problem):
        raise TypeError(f"task must be a Task or a Problem, not {type(task).__name__}.")
    return task if isinstance(task, Task) else Task(task)


def check_settings(settings: Mapping[str, Any] | None, horizon: int) -> dict[str, Any]:
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"settings must be a dict, such as {{'tail': 20}}, not {settings!r}.")
    stated = {name: value for name, value in (settings or {}).items() if value is not None}
    for name, place in (("horizon", "Task"), ("engine", "wrapper or Refiner")):
        if name in stated:
            raise ValueError(f"A task's settings cannot have {name}. Pass {name}= to the {place}.")
    Settings.parse(stated, {"horizon": horizon})
    return stated


def _check_sensors(sensors: Any, size: int, read_state: Any) -> tuple[int, ...]:
    if read_state is not None:
        raise ValueError(
            "sensors= has the state estimated, and read_state= has it read. Give one, and pass "
            "None for the other."
        )
    indices = np.array(list(sensors) if isinstance(sensors, Iterable) else [sensors])
    if indices.dtype == bool and indices.shape == (size,):
        indices = np.flatnonzero(indices)
    is_whole = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
    if not (is_whole and ((-size <= indices) & (indices < size)).all()):
        raise ValueError(
            f"sensors must list indices into the observation, from 0 to {size - 1}, "
            f"not {sensors!r}."
        )
    return tuple(np.unique(indices % size).tolist())


def _is_identity(function: ca.Function) -> bool:
    """Whether a map returns its first input."""
    inputs = function.sx_in()
    output = function(*inputs)
    return output.shape == inputs[0].shape and bool(ca.is_equal(output, inputs[0]))


def on_first_entries(function: ca.Function) -> Callable[..., Expression]:
    """The same map, for inputs that may have grown."""

    def narrowed(*inputs: ca.SX) -> Expression:
        sizes = [function.numel_in(i) for i in range(function.n_in())]
        if any(value.numel() < size for value, size in zip(inputs, sizes, strict=True)):
            raise ValueError(
                f"The task's {function.name()}= was written for longer vectors than it now gets. "
                "Replace it too."
            )
        pairs = zip(inputs, sizes, strict=True)
        return function(*(ca.vertsplit(v, [0, n, v.numel()])[0] for v, n in pairs))

    return narrowed


def _invert(control: ca.Function, u: ca.SX) -> Expression:
    a = control.sx_in(0)
    slope = ca.jacobian(control(a), a)
    if ca.depends_on(slope, a) or np.linalg.matrix_rank(ca.evalf(slope).full()) < a.numel():
        raise ValueError("control= is not an invertible affine map, so give its inverse, action=.")
    inverse = ca.sparsify(ca.DM(np.linalg.inv(ca.evalf(slope).full())))
    return inverse @ (u - control(ca.DM.zeros(a.numel())))
