"""What a filter needs of a task's `sensors`."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.dynamics import periods_of, short_way
from gym_newton_refine.model.equations import Equations


def sensor_function(task: Equations) -> ca.Function:
    """``(y, x, r, p) ->`` the readings less those that x would give, and their Jacobian by rows.

    A reading of an angle is compared the short way round.
    """
    (x, _, r, p), y = task.symbols(), ca.SX.sym("y", task.ny)
    expected = task.sensed(x, r, p)
    slopes = ca.densify(ca.jacobian(expected, x))
    periods = []
    if task.sensor_count:
        point = np.clip(0.5, *task.state_bounds), task.reference[0], task.parameters
        rows, turns = ca.Function("slopes", [x, r, p], [slopes])(*point).full(), periods_of(task)
        for row, pattern in zip(rows, _sensed_states(task), strict=True):
            is_angle = pattern.sum() == 1 and np.isclose(abs(row).sum(), 1)
            periods.append(turns[pattern.argmax()] if is_angle else 0.0)
    innovation = ca.vertcat(ca.SX(0, 1), short_way(task.readings(y) - expected, periods))
    return ca.Function("sensors", [y, x, r, p], [innovation, ca.vec(slopes.T), task.readings(y)])


def pushed_states(task: Equations) -> Array:
    """Which states have disturbances of their own.

    One that is sensed has none if it follows an unsensed one, as a position follows its speed. The
    sensors could not tell the two disturbances apart.
    """
    is_sensed = _sensed_states(task).any(axis=0)
    follows = ca.DM(task.dynamics.jac_sparsity(0, 0), 1).full() != 0
    return np.asarray(~(is_sensed & follows[:, ~is_sensed].any(axis=1)))


def _sensed_states(task: Equations) -> Array:
    x, _, r, p = task.symbols()
    pattern = ca.jacobian(task.sensed(x, r, p), x).sparsity()
    return np.asarray(ca.DM(pattern, 1).full().reshape(task.sensor_count, task.nx) != 0)
