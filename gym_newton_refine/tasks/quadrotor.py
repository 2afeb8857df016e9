"""The paper's task: a Crazyflie on a figure eight, with safe-control-gym's constants."""

import functools

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.problem import Problem
from gym_newton_refine.symbolic.functions import Expression
from gym_newton_refine.task import Task

MASS = 0.027
GRAVITY = 9.8
INERTIA = np.array([1.4e-5, 1.4e-5, 2.17e-5])
LEVER = 0.0397 / np.sqrt(2)  # of each rotor about the x and y axes
DRAG_RATIO = 7.94e-12 / 3.16e-10  # yaw torque for each newton of thrust
HOVER = MASS * GRAVITY / 4
DT = 0.02
PERIOD = 250

# The state is x, vx, y, vy, z, vz, roll, pitch, yaw, p, q, r.
STATE_WEIGHTS = np.array([5, 0.1, 5, 0.1, 5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
THRUST_WEIGHT = 0.1
STATE_HIGH = np.array([2, 1, 2, 1, 2, 1, 0.7, 0.7, 0.7, 1.5, 1.5, 1.5])
STATE_LOW = np.array([-2, -1, -2, -1, 0, -1, -0.7, -0.7, -0.7, -1.5, -1.5, -1.5])
THRUST_LOW, THRUST_HIGH = 0.029, 0.148

# At rest on the centre of the figure eight, and 0.15 m to either side of it along every axis.
STARTS = np.zeros((3, 12))
STARTS[:, 0:6:2] = np.array([0, -0.25, 0.75]) + np.array([[0], [0.15], [-0.15]])


def thrusts(action: Expression) -> Expression:
    """Map an action in [-1, 1] onto newtons."""
    return (THRUST_HIGH + THRUST_LOW) / 2 + (THRUST_HIGH - THRUST_LOW) / 2 * action


def torques(f: Expression, lever: float = LEVER) -> list[Expression]:
    """The body torques of the four thrusts. Rotor 1 is at (+, +); they go counter-clockwise."""
    return [
        lever * (f[0] + f[1] - f[2] - f[3]),
        lever * (-f[0] + f[1] + f[2] - f[3]),
        DRAG_RATIO * (-f[0] + f[1] - f[2] + f[3]),
    ]


def rotation(roll: float, pitch: float, yaw: float) -> Array:
    """Body to world: Rz(yaw) Ry(pitch) Rx(roll)."""

    def turn(angle: float, i: int, j: int) -> Array:
        matrix = np.eye(3)
        matrix[i, i] = matrix[j, j] = np.cos(angle)
        matrix[j, i], matrix[i, j] = np.sin(angle), -np.sin(angle)
        return matrix

    return np.asarray(turn(yaw, 0, 1) @ turn(pitch, 2, 0) @ turn(roll, 1, 2))


def ode(x: Expression, f: Expression, mass: float = MASS, inertia: Array = INERTIA) -> Expression:
    """The rigid body."""
    sin_roll, sin_pitch, sin_yaw = ca.vertsplit(ca.sin(x[6:9]))
    cos_roll, cos_pitch, cos_yaw = ca.vertsplit(ca.cos(x[6:9]))
    rates = x[9:12]
    p, q, r = ca.vertsplit(rates)
    lift = ca.sum1(f) / mass
    yaw_rate = (sin_roll * q + cos_roll * r) / cos_pitch
    return ca.vertcat(
        x[1],
        lift * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
        x[3],
        lift * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
        x[5],
        lift * cos_roll * cos_pitch - GRAVITY,
        p + sin_pitch * yaw_rate,
        cos_roll * q - sin_roll * r,
        yaw_rate,
        (ca.vertcat(*torques(f)) - ca.cross(rates, inertia * rates)) / inertia,
    )


def figure_eight() -> Array:
    """One period of the reference, a state for each step."""
    omega = 2 * np.pi / (PERIOD * DT)
    phase = omega * DT * np.arange(PERIOD)
    height, climb = np.sin(2 * phase) / 4, omega * np.cos(2 * phase) / 2
    reference = np.zeros((PERIOD, 12))
    reference[:, 0], reference[:, 1] = np.sin(phase), omega * np.cos(phase)
    # safe-control-gym translates the velocities along with the positions, hence the 0.25 in
    # vy and vz. Its policies were trained with that, and the paper's figures include it.
    reference[:, 2], reference[:, 3] = -0.25 - height, 0.25 - climb
    reference[:, 4], reference[:, 5] = 0.75 + height, 0.25 + climb
    return reference


@functools.cache
def quadrotor_task() -> Task:
    """The task of `gym_newton_refine/Quadrotor-v0`."""
    x, f = ca.SX.sym("x", 12), ca.SX.sym("f", 4)
    reference = ca.SX.sym("reference", 24)  # this step's target; the next, which the policy sees
    error = np.sqrt(STATE_WEIGHTS) * (x - reference[:12])
    problem = Problem(
        x,
        f,
        ode=ode(x, f),
        dt=DT,
        residual=[error, np.sqrt(THRUST_WEIGHT) * (f - HOVER)],
        terminal_residual=error,
        state_bounds=(STATE_LOW, STATE_HIGH),
        control_bounds=(THRUST_LOW, THRUST_HIGH),
        reference=reference,
    )
    targets = figure_eight()
    return Task(
        problem,
        observation=lambda x, reference, _: [x, reference[12:]],
        state=lambda observation: observation[:12],
        control=thrusts,
        reference=np.hstack([targets, np.roll(targets, -1, axis=0)]),
        periodic=True,
        horizon=40,
    )
