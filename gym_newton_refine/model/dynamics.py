"""The plant's motion as the step needs it: a step, its Jacobian, and a difference of states."""

import itertools

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.symbolic.elimination import can_eliminate, eliminated_jacobian
from gym_newton_refine.symbolic.functions import call


class Dynamics:
    """A stage is w = (x, u), with a row r of the reference and the parameters p.

    Attributes:
        step_function: ``(w, r, p) -> next state``.
        jacobian_function: ``(w, r, p) -> F``, which is the Jacobian [A B].
        difference_function: ``(x, origin)`` gives the change between them, the short way round.
    """

    def __init__(self, task: Equations, written: Equations | None = None) -> None:
        """If the task has hidden states, `written` is the one without."""
        x, u, r, p = task.symbols()
        w, step = ca.vertcat(x, u), task.dynamics(x, u, r, p)
        self.step_function = ca.Function("dynamics", [w, r, p], [step], {"cse": True})
        forms = [ca.jacobian(step, w, {f"allow_{way}": False}) for way in ("reverse", "forward")]
        if can_eliminate(self.step_function):
            forms.append(eliminated_jacobian(ca.densify(self.step_function(w, r, p)), w))
        jacobians = [ca.Function("jacobian", [w, r, p], [F], {"cse": True}) for F in forms]
        self.jacobian_function = min(jacobians, key=lambda function: function.n_instructions())

        origin = ca.SX.sym("origin", task.nx)
        gaps = short_way(x - origin, periods_of(written or task))
        self.difference_function = ca.Function("difference", [x, origin], [gaps])

    def step(self, w: Array, r: Array, p: Array) -> Array:
        return call(self.step_function, w, r, p)

    def jacobian(self, w: Array, r: Array, p: Array) -> Array:
        """At many stages, which w and r have a row for; and p too, unless they share it."""
        side_by_side = self.jacobian_function.map(len(w))(w.T, r.T, p.T).full()
        return np.stack(np.hsplit(side_by_side, len(w)))

    def difference(self, x: Array, origin: Array) -> Array:
        return call(self.difference_function, x, origin)


def short_way(change: ca.SX, periods: list[float]) -> ca.SX:
    """A change of state, without the whole turns of its first entries."""
    pairs = itertools.zip_longest(change.nonzeros(), periods)
    return ca.vertcat(*(c - turn * ca.floor(c / turn + 0.5) if turn else c for c, turn in pairs))


def periods_of(task: Equations) -> list[float]:
    """After how much each state comes round to the same place, or 0 for one that does not.

    A state is an angle if its measurement wraps, or if the motion depends on it and is the same
    after 2π. Either way, a whole turn must leave the motion as it was.
    """
    x, u, r, p = task.symbols()
    measured = task.state(task.observation(x, r, p), x, r, p)
    motion = task.dynamics(x, u, r, p)
    curved = ca.which_depends(motion, x, 2, False)
    measure = ca.Function("measure", [x, r, p], [measured])
    periods = []
    for i in range(task.nx):
        plain = measured[i].is_symbolic() or measured[i].is_constant()
        period = (0.0 if plain else _jump(task, measure, i)) or 2 * np.pi * curved[i]
        periods.append(period if period and _repeats(task, i, period) else 0.0)
    return periods


def wrapped_periods(task: Equations) -> list[float]:
    """Only those of the angles that the dynamics themselves keep within a turn."""
    x, u = np.full(task.nx, 0.5), np.full(task.nu, 0.5)

    def is_wrapped(i: int, period: float) -> bool:
        starts = np.c_[x, x + period * np.eye(task.nx)[i]]
        before, after = task.dynamics(starts, u, task.reference[0], task.parameters).full()[i]
        return not after - before > period / 2

    return [period * is_wrapped(i, period) for i, period in enumerate(periods_of(task))]


def _jump(task: Equations, measure: ca.Function, i: int) -> float:
    """By how much the measurement of state i first falls behind the state, as that grows."""
    values = 1.2 ** np.arange(-120, 120)
    states = np.tile(np.clip(0.5, *task.state_bounds)[:, None], len(values))
    states[i] = values
    behind = values - measure(states, task.reference[0], task.parameters).full()[i]
    jumps = np.flatnonzero(np.abs(behind) > 0.1 * values)  # from the start on, it is no wrapping
    return float(abs(behind[jumps[0]])) if jumps.size and jumps[0] else 0.0


def _repeats(task: Equations, i: int, period: float) -> bool:
    """Whether adding `period` to state i changes the next state by whole turns of that alone."""
    random = np.random.default_rng(0)
    x, u = (random.uniform(0.1, 1, (size, 4)) for size in (task.nx, task.nu))
    x[i] *= period
    turned = x + period * np.eye(task.nx)[:, [i]]
    before, after = (task.dynamics(s, u, task.reference[0], task.parameters) for s in (x, turned))
    before, after = before.full(), after.full()
    with np.errstate(invalid="ignore"):
        after[i] -= period * np.round((after[i] - before[i]) / period)
        return bool((abs(after - before) <= 1e-7 * abs(before).max(axis=1, keepdims=True)).all())
