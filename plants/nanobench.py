"""Real flights of a Crazyflie 2.1, from syediu/nanobench-iros2026, and a task to fit to them."""

from pathlib import Path

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Task
from gym_newton_refine.tasks import quadrotor

FLIGHTS = ("B3_figure8_medium_rep1", "B3_figure8_fast_rep1", "B2_circle_fast_rep1")
STATES = "px vx py vy pz vz roll pitch yaw imu_gyro_x imu_gyro_y imu_gyro_z".split()
MOTORS = [f"motor_motor_m{i}" for i in (4, 3, 2, 1)]
FITTED = ("thrust", "inertia", "drag")
GROUPS = {"Position (m)": [0, 2, 4], "Velocity (m/s)": [1, 3, 5], "Attitude (rad)": [6, 7, 8]}


def logs(folder):
    """The observations and the actions of the two figure eights, and then of the circle."""
    tables = [
        np.genfromtxt(Path(folder, f"{name}.csv"), delimiter=",", names=True) for name in FLIGHTS
    ]
    return (
        [np.column_stack([table[name] for name in STATES]) for table in tables],
        [np.column_stack([table[name] for name in MOTORS]) / 65535 for table in tables],
    )


def task():
    """The paper's drone at 100 Hz, with drag. A rotor's thrust is in proportion to its command."""
    x, u = ca.vertcat(*map(ca.SX.sym, STATES)), ca.SX.sym("u", 4)
    thrust, inertia, drag = ca.SX.sym("thrust"), ca.SX.sym("inertia", 3), ca.SX.sym("drag")
    ode = quadrotor.ode(x, thrust * u, inertia=inertia)
    ode[11] -= 2 * quadrotor.torques(thrust * u)[2] / inertia[2]  # its rotors turn the other way
    ode[1:6:2] -= drag * x[1:6:2]
    problem = Problem(
        x, u, ode=ode, dt=0.01, substeps=1, residual=x, parameters=ca.vertcat(thrust, inertia, drag)
    )
    return Task(problem, parameters=[quadrotor.THRUST_HIGH, *quadrotor.INERTIA, 0])


def by_group(errors):
    return np.array([np.linalg.norm(errors[states]) for states in GROUPS.values()])


def coasting(states, steps=20):
    """The errors of each group, for a flight that keeps its velocity and its attitude."""
    errors = states[:-steps] - states[steps:]
    errors[:, 0:6:2] += 0.01 * steps * states[:-steps, 1:6:2]
    return by_group(np.sqrt(np.mean(errors**2, axis=0)))
