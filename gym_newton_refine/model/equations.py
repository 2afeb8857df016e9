"""The description of a task with equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.description import Description, describe
from gym_newton_refine.model.wrapped import bounded, composed, rounded_inward
from gym_newton_refine.problem import Problem, cost_functions, integrator_of, varying_bounds
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.stack.transforms import Affine, Recurrence, Transform
from gym_newton_refine.symbolic.conditions import margin
from gym_newton_refine.symbolic.functions import symbols_of, trace
from gym_newton_refine.symbolic.integrator import Integrator
from gym_newton_refine.symbolic.limits import refuse_on_off
from gym_newton_refine.task import Task, as_task, is_open_ended, on_first_entries, readout_of
from gym_newton_refine.task_data import may_be_infinite


@dataclass(frozen=True, eq=False)
class Equations(Description):
    """A task and its problem, with nothing left out. `dataclasses.replace` derives a variant.

    x is the state, u the control, r a row of the reference, p the parameters, y the observation
    and a the action.
    """

    dynamics: ca.Function  # (x, u, r, p) -> the next x
    residual: ca.Function  # (x, u, r, p)
    cost: ca.Function  # (x, u, r, p)
    terminal_residual: ca.Function  # (x, r, p)
    terminal_cost: ca.Function  # (x, r, p)
    open_ended: bool  # it has neither of those, nor a terminal constraint
    constraints: ca.Function  # (x, u, r, p) -> values to keep at or below zero
    equalities: ca.Function  # (x, u, r, p) -> values to keep at zero
    terminal_constraints: ca.Function  # (x, r, p) -> values to keep at or below zero
    endings: ca.Function  # (x, r, p) -> values, of which any above zero ends the episode
    integrator: Integrator | None  # behind `dynamics`, where that comes from an ode
    state_bounds: tuple[Array, Array]
    control_bounds: tuple[Array, Array]
    rate_bounds: tuple[Array, Array]  # the fixed ones
    rate_limits: ca.Function  # (change of u, r, p) -> values to keep at or below zero, for all
    rate_weights: Array

    observation: ca.Function  # (x, r, p) -> y
    state: ca.Function  # (y, x, r, p) -> x, which takes from the given x what y leaves open
    readings: ca.Function  # y -> the values of the task's `sensors`, if it names any
    sensed: ca.Function  # (x, r, p) -> what those would be
    shown_parameters: ca.Function  # (y, p) -> p
    control: ca.Function  # a -> u
    action: ca.Function  # u -> a
    read_state: Callable[[Any], ArrayLike] | None
    unmodelled: ca.Function  # (x, u, r, p) -> whether the step takes a branch that these lack
    clip_actions: bool

    reference: Array
    periodic: bool
    parameters: Array
    may_be_infinite: tuple[Array, Array]  # which entries of those two
    settings: Mapping[str, Any]  # the defaults, with the horizon

    transforms: tuple[Transform, ...] = ()  # only from the first wrapper with a memory on
    readout: Readout | None = None
    written: Any = None
    state_travels = False

    @property
    def nx(self) -> int:
        return int(self.dynamics.numel_in(0))

    @property
    def nu(self) -> int:
        return int(self.dynamics.numel_in(1))

    @property
    def ny(self) -> int:
        return int(self.observation.numel_out(0))

    @property
    def sensor_count(self) -> int:
        return int(self.sensed.numel_out(0))

    @property
    def is_estimated(self) -> Array:
        """Whether each state is one that only the filter on `sensors` can tell."""
        is_read = np.isin(np.arange(self.nx), self.state.jac_sparsity(0, 0).row())
        return ~is_read & (self.sensor_count > 0)

    def check_whole_state(self, caller: str) -> None:
        if self.is_estimated.any():
            raise ValueError(
                f"{caller} needs the whole state at each step, and this task leaves "
                f"x{np.flatnonzero(self.is_estimated).tolist()} to its filter. Record those states "
                "too, as by differencing the sensors, and pass a task whose state= reads them."
            )

    @property
    def dt(self) -> float | None:
        """The seconds in a step, if the problem states them."""
        return self.integrator.dt if self.integrator else None

    @property
    def has_rates(self) -> bool:
        """Whether the change of control has a limit or a cost."""
        return bool(self.rate_limits.numel_out(0) or self.rate_weights.any())

    @property
    def is_traced(self) -> bool:
        return self.readout is not None and self.readout.prediction is not None

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """Fresh symbols for x, u, r and p."""
        return symbols_of(self.dynamics)

    def through(
        self, observation: Affine | Transform, action: Affine, inner: Any, clips: bool
    ) -> "Equations":
        task = self if action.identity else rounded_inward(self, inner)
        task = bounded(task, inner) if self.clip_actions or clips else task
        return composed(task, observation, action)

    def within(self, space: Any) -> "Equations":
        task = rounded_inward(self, space)
        return bounded(task, space) if self.clip_actions else task

    def observation_distance(self, seen: Array) -> float | None:
        """Of the first few, at any row of the reference."""
        steady = [t for t in self.transforms if isinstance(t, Recurrence)]
        is_read = self.read_state or self.unseen
        if is_read or len(steady) < len(self.transforms) or seen.shape[1] != self.seen_size:
            return None
        for transform in reversed(steady):
            seen = transform.undo(seen)
        distances = []
        for y in seen[:4]:
            p = self.shown_parameters(y, self.parameters)
            rows = self.reference.T
            possible = self.observation(self.state(y, 0, rows, p), rows, p).full().T
            distances.append((abs(possible - y) / (1 + abs(y))).max(axis=1).min())
        return float(max(distances))

    def fingerprint(self) -> bytes:
        random = np.random.default_rng(0)
        stage = [random.uniform(0.1, 0.2, self.dynamics.numel_in(i)) for i in range(4)]
        functions = (self.dynamics, self.residual, self.cost, self.constraints)
        values = [*(f(*stage).full() for f in functions), self.control(stage[1]).full()]
        values += [self.reference, self.parameters, *self.state_bounds, *self.control_bounds]
        return b"".join(value.tobytes() for value in values)

    def for_logs(self) -> "Equations":
        if self.read_state is not None:
            raise ValueError(
                "This task reads its state from the environment, so its observations do not show "
                "that. Log the states, and pass "
                "task.replace(observation=None, state=None, read_state=None)."
            )
        self.check_whole_state("identify")
        return self

    def for_export(self) -> "Equations":
        if self.read_state is not None:
            raise ValueError(
                "A task with read_state cannot be exported, as that is Python. Put the state into "
                "the observation, and give the task state= instead."
            )
        return self


@describe.register(Task)
@describe.register(Problem)
def _equations_of(task: Task | Problem) -> Equations:
    """Read a task through its public attributes."""
    task = as_task(task)
    problem = task.problem
    open_ended = is_open_ended(problem)
    # With no terminal cost to say what a plan is leading to, the policy may undo it at any step.
    implied = {"keep_plan": True} if open_ended else {}
    # The task's values may call for more substeps than the problem could know of.
    shown = task.shown_parameters(np.full(task.state.numel_in(0), np.nan), task.parameters)
    integrator = integrator_of(problem, task.reference[0], shown)
    x, u, r, p = stage = symbols_of(problem.dynamics)
    rows = [problem.constraints(*stage), *varying_bounds(problem, "state_bounds", x, r, p)]
    rows += varying_bounds(problem, "control_bounds", u, r, p)
    refuse_on_off(problem.equalities, problem.control_bounds, task.reference[0], task.parameters)
    margins = [margin(truth) for truth in problem.terminates(x, r, p).nonzeros()]
    y, readout = ca.SX.sym("y", task.state.numel_in(0)), readout_of(task)
    state, read_state, gaps = task.state(y), task.read_state, ca.SX(0)
    if readout is not None and readout.measure is not None:
        state, read_state = on_first_entries(readout.measure)(y, x, r, p), None
        gaps = on_first_entries(readout.unmodelled)(*stage) if readout.gaps else gaps
    sensors, seen = task.sensors or (), task.observation(x, r, p)
    return Equations(
        integrator.function() if integrator else problem.dynamics,
        *cost_functions(problem, "residual", "cost"),
        *cost_functions(problem, "terminal_residual", "terminal_cost"),
        open_ended=open_ended,
        constraints=trace("constraints", {"x": x, "u": u, "r": r, "p": p}, rows),
        equalities=problem.equalities,
        terminal_constraints=problem.terminal_constraints,
        endings=trace("terminates", {"x": x, "r": r, "p": p}, margins),
        integrator=integrator,
        state_bounds=problem.state_bounds,
        control_bounds=problem.control_bounds,
        rate_bounds=problem.rate_bounds,
        rate_limits=_rate_limits(problem),
        rate_weights=problem.rate_weights,
        observation=task.observation,
        state=trace("state", {"y": y, "x": x, "r": r, "p": p}, state),
        readings=trace("readings", {"y": y}, [y[i] for i in sensors]),
        sensed=trace("sensed", {"x": x, "r": r, "p": p}, [seen[i] for i in sensors]),
        shown_parameters=task.shown_parameters,
        control=task.control,
        action=task.action,
        read_state=read_state,
        unmodelled=trace("unmodelled", {"x": x, "u": u, "r": r, "p": p}, ca.sum1(gaps) > 0),
        readout=readout,
        clip_actions=task.clip_actions,
        reference=task.reference,
        periodic=task.periodic,
        parameters=task.parameters,
        may_be_infinite=may_be_infinite(problem, task.observation),
        settings={"horizon": task.horizon, **implied, **task.settings},
        written=task,
    )


def _rate_limits(problem: Problem) -> ca.Function:
    _, change, r, p = symbols_of(problem.dynamics)
    rows = [
        sign * (change[i] - bound)
        for sign, side in zip((-1, 1), problem.rate_bounds, strict=True)
        for i, bound in enumerate(side)
        if np.isfinite(bound)
    ]
    rows += varying_bounds(problem, "rate_bounds", change, r, p)
    return trace("rate_bounds", {"change": change, "r": r, "p": p}, rows)
