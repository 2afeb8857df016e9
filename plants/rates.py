"""One plant at several control rates: a cart with a speed limit and a sloppy agent."""

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Refiner
from plants.plant import affine_policy

SECONDS, START, SPEED_LIMIT = 8, [2.0, 0.0], 1.0
POLICY = affine_policy(np.array([[-0.5, -0.7]]), np.zeros(1))


def cart(rate):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    limits = {"control_bounds": (-1, 1), "state_bounds": ([-np.inf, -SPEED_LIMIT], None)}
    return Problem(x, u, ode=[x[1], u], dt=1 / rate, residual=[x, 0.3 * u], **limits)


def fly(rate, control):
    """The cost, integrated over time."""
    state, total, dt = np.array(START), 0.0, 1 / rate
    for _ in range(SECONDS * rate):
        force = np.clip(control(state)[0], -1, 1)
        total += dt * (state @ state + 0.09 * force**2) / 2
        state = state + np.array([dt * state[1] + dt**2 / 2 * force, dt * force])
    return total


def alone(rate):
    return fly(rate, lambda state: POLICY.predict(state)[0])


def refined(rate, **settings):
    """The cost, and each step's seconds."""
    refiner, seconds = Refiner(cart(rate), POLICY, **settings), []

    def control(state):
        action = refiner.refine(state).action
        seconds.append(refiner.timings["total"])
        return action

    return fly(rate, control), seconds
