"""Noisy logs of plants whose constants are 30% off, and that have a delay and a lag.

Each plant gives its task, the true constants by name, and the observations and the actions.
"""

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Task
from gym_newton_refine.tasks import quadrotor

DELAY, LAG, NOISE = 1, 1.5, 0.01


def record(task, values, act, seed, steps=250, delay=DELAY, lag=LAG, noise=NOISE):
    """Three episodes. The actuators follow their lag through four parts of each step."""
    problem, random, episodes = task.problem, np.random.default_rng(seed), []
    part = problem.replace(dt=problem.arguments["dt"] / 4, substeps=1).dynamics
    half = np.exp(-1 / (8 * lag)) if lag else 0
    for _ in range(3):
        x, seen = random.uniform(-0.2, 0.2, problem.x.numel()), []
        sent = [level := act(x)] * delay
        for t in range(steps):
            seen.append(x + noise * random.normal(size=x.size))
            dither = dither if t % 4 else random.normal(size=problem.u.numel())  # noqa: F821
            sent.append(act(seen[-1], dither))
            for _ in range(4):
                level = sent[t] + half * (level - sent[t])
                x = part(x, level, [], values).full().ravel()
                level = sent[t] + half * (level - sent[t])
        episodes.append((np.array(seen), np.array(sent[delay:])))
    return tuple(map(list, zip(*episodes, strict=True)))


def _plant(x, u, ode, nominal, act, seed, **options):
    symbols = {name: ca.SX.sym(name) for name in nominal}
    parameters = ca.vertcat(*symbols.values())
    problem = Problem(x, u, ode=ode(**symbols), dt=0.02, residual=x, parameters=parameters)
    task = Task(problem, parameters=list(nominal.values()))
    values = task.parameters * np.random.default_rng(seed).choice([0.7, 1.3], len(nominal))
    return task, dict(zip(nominal, values, strict=True)), record(task, values, act, seed, **options)


def spring(seed, **options):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")

    def ode(inertia, stiffness, friction):
        return [x[1], (u - stiffness * (x[0] + x[0] ** 3) - friction * x[1]) / inertia]

    nominal = {"inertia": 0.05, "stiffness": 1.0, "friction": 0.1}
    return _plant(x, u, ode, nominal, lambda y, dither=0: np.ones(1) * dither, seed, **options)


def cartpole(seed, **options):
    """It is unstable, so its logs are of a closed loop."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")

    def ode(mass, length):
        sin, cos = ca.sin(x[1]), ca.cos(x[1])
        cart = (u + 0.2 * sin * (length * x[3] ** 2 - 9.81 * cos)) / (mass + 0.2 * sin**2)
        return [x[2], x[3], cart, (9.81 * sin - cart * cos) / length]

    def act(y, dither=0):
        return np.array([[1.5, 30, 2.5, 6]]) @ y + 2 * dither

    return _plant(x, u, ode, {"mass": 1.0, "length": 0.5}, act, seed, **options)


def drone(seed, **options):
    x, u = ca.SX.sym("x", 12), ca.SX.sym("u", 4)
    mixer = np.linalg.inv(np.vstack([np.ones(4), np.array(quadrotor.torques(np.eye(4)))]))

    def ode(mass, roll_inertia, pitch_inertia):
        inertia = ca.vertcat(roll_inertia, pitch_inertia, quadrotor.INERTIA[2])
        return quadrotor.ode(x, u, mass, inertia)

    def act(y, dither=0):
        lift = quadrotor.MASS * (quadrotor.GRAVITY - 10 * y[4] - 4 * y[5])
        return mixer @ np.r_[lift, -quadrotor.INERTIA * (20 * y[6:9] + 7 * y[9:])] + 0.002 * dither

    nominal = {"mass": quadrotor.MASS, "roll_inertia": 1.4e-5, "pitch_inertia": 1.4e-5}
    return _plant(x, u, ode, nominal, act, seed, **options)


PLANTS = (spring, cartpole, drone)
