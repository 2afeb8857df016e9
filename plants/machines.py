"""Machines with an agent each, for flights under the effects of effects.py.

The method was developed on the first four. The last two were written after it was frozen.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import gymnasium as gym
import numpy as np
import torch
from scipy.linalg import solve_discrete_are

from gym_newton_refine import Problem, Task, find_task, load_policy
from gym_newton_refine.evaluation.demo import AGENT
from gym_newton_refine.tasks import quadrotor as drone

DT = 0.02


@dataclass
class Machine:
    """Attributes:
    constants: The names of those that the task may have wrong.
    move: ``(x, u, shares, dt, friction) -> x``: the truth, with the constants as shares of the
        task's, and Coulomb friction as a share of the largest control.
    reward: ``(x, the next x, u, reference) ->`` that of the step.
    start: ``seed -> x``.
    positions: The states that an encoder measures. `speeds` are their rates, `sensors` their
        entries in the observation.
    limits: The least and the greatest states that are no crash.
    rest: The action that holds it still.
    lead: How many rows of the reference the reward is ahead.
    """

    task: Task
    agent: object
    constants: tuple[str, ...]
    move: Callable
    reward: Callable
    start: Callable
    positions: list[int]
    speeds: list[int]
    sensors: list[int]
    limits: tuple = (-np.inf, np.inf)
    rest: float = 0.0
    dt: float = DT
    steps: int = 250
    lead: int = 0
    rubs: bool = True

    def __post_init__(self):
        problem = self.task.problem
        x, r, size = problem.x, problem.reference, problem.u.numel()
        felt, sent, dt, friction = (ca.SX.sym("given", n) for n in (size, size, 1, 1))
        shares = ca.SX.sym("shares", len(self.constants))
        after = self.move(x, self.task.control(felt), shares, dt, friction)
        reward = self.reward(x, after, self.task.control(sent), r)
        self.step = Quick([x, felt, sent, r, shares, dt, friction], [after, reward])
        self.observe = Quick([x, r], [self.task.observation(x, r, [])])
        self.largest = float(self.task.action(problem.control_bounds[1])[0])


class Quick:
    """A function of arrays that spares CasADi's conversions, which take longer than a step."""

    def __init__(self, inputs, outputs):
        function = ca.Function("f", [ca.vertcat(*inputs)], [ca.densify(ca.vertcat(*outputs))])
        self._given, self._found = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        self._buffer, self._run = function.buffer()
        self._buffer.set_arg(0, self._given.data)
        self._buffer.set_res(0, self._found.data)

    def __call__(self, *arrays):
        np.concatenate(arrays, axis=None, out=self._given)
        self._run()
        return self._found.copy()


def integrate(slope, x, dt, parts):
    for _ in range(parts):
        slopes = [slope(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(slope(x + share * dt / parts * slopes[-1]))
        x = x + dt / parts * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return x


def _from_resets(name):
    task = find_task(env := gym.make(name))
    return task, lambda seed: task.state(env.reset(seed=seed)[0].astype(float)).full().ravel()


def quadrotor():
    task, start = _from_resets("gym_newton_refine/Quadrotor-v0")
    low, high = task.problem.state_bounds

    def move(x, u, shares, dt, _):
        inertias = ca.vertcat(ca.repmat(shares[0], 6), ca.repmat(shares[1], 6))

        def slope(x):
            free = ca.vertcat(drone.ode(x, ca.SX.zeros(4)))
            return free + (drone.ode(x, u) - free) / inertias

        return integrate(slope, x, dt, 1)

    def reward(_, x, u, r):
        excess = ca.sum1(ca.fmax(x - high, 0) + ca.fmax(low - x, 0))
        return ca.exp(-task.problem.stage_cost(x, u, r, []) - excess)

    middle, reach = np.zeros(12), np.full(12, np.inf)
    middle[4], reach[[0, 2, 4, 6, 7]] = 1, (2, 2, 1, *np.radians([85, 85]))
    positions, speeds = [0, 2, 4, 6, 7, 8], [1, 3, 5, 9, 10, 11]
    parts = (move, reward, start, positions, speeds, positions, (middle - reach, middle + reach))
    hover = float(task.action(np.full(4, drone.HOVER))[0])
    return Machine(task, load_policy(AGENT), ("mass", "inertia"), *parts, hover, lead=1, rubs=False)


def _cost_of(task):
    return lambda x, _, u, r: -task.problem.stage_cost(x, u, r, [])


def pendulum(zoo, gravity=1.0):
    """With RL Zoo's SAC agent. `gravity` scales the model's."""
    task, start = _from_resets("Pendulum-v1")
    if gravity != 1:
        task = find_task(gym.make("Pendulum-v1", g=10 * gravity))

    def move(x, u, shares, dt, friction):
        mass, length, torque = *ca.vertsplit(shares), u - 2 * friction * ca.tanh(20 * x[1])
        speed = x[1] + dt * (15 * ca.sin(x[0]) / length + 3 * torque / (mass * length**2))
        speed = ca.fmax(ca.fmin(speed, 8), -8)
        return ca.vertcat(x[0] + dt * speed, speed)

    agent, parts = load_policy(Path(zoo, "sac", "Pendulum-v1_1")), (move, _cost_of(task), start)
    return Machine(task, agent, ("mass", "length"), *parts, [0], [1], [0, 1], dt=0.05, steps=200)


def _under_lqr(accelerations, constants, weights, effort, spread, reach=np.inf, reference=None):
    """The state is some positions and then their speeds, and each control is within ±1. The first
    positions have one each. The agent is the clipped LQR of the task's own cost, at the origin.

    A row of the reference is a state, and the controls that hold it.
    """
    nx, nu, half = len(weights), np.size(effort), len(weights) // 2
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    r = ca.SX.sym("r", 0 if reference is None else nx + nu)

    def slope(x, u, shares):
        return ca.vertcat(x[half:], *accelerations(*ca.vertsplit(x), u, *ca.vertsplit(shares)))

    def move(x, u, shares, dt, friction):
        def rubbing(x):
            return slope(x, u - friction * ca.tanh(50 * x[half : half + nu]), shares)

        return integrate(rubbing, x, dt, 8)

    ode, charged = slope(x, u, ca.DM.ones(len(constants))), np.r_[weights, effort]
    residual = np.sqrt(charged) * (ca.vertcat(x, u) - (0 if reference is None else r))
    problem = Problem(x, u, ode=ode, dt=DT, residual=residual, reference=r, control_bounds=(-1, 1))
    task = Task(
        problem, observation=lambda x, r, _: [x, r], state=lambda y: y[:nx], reference=reference
    )
    F = ca.jacobian(problem.dynamics(x, u, 0, []), ca.vertcat(x, u))
    A, B = np.hsplit(ca.Function("F", [x, u], [F])(0, 0).full(), [nx])
    R = np.diag(charged[nx:])
    P = solve_discrete_are(A, B, np.diag(weights), R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    layer = torch.nn.Linear(nx + r.numel(), nu, bias=False)
    layer.weight.data[:] = torch.tensor(np.hstack([-K, K, np.eye(nu)])[:, : layer.in_features])
    agent = load_policy(torch.nn.Sequential(layer, torch.nn.Hardtanh()))

    def start(seed):
        return np.random.default_rng(seed).uniform(-1, 1, nx) * spread

    positions, speeds = list(range(half)), list(range(half, nx))
    parts = (move, _cost_of(task), start, positions, speeds, positions)
    return Machine(task, agent, constants, *parts, (-np.array(reach), np.array(reach)))


def cartpole():
    """A cart of 1 kg and 10 N, with 0.2 kg on a pole of 0.5 m."""

    def accelerations(_, angle, speed, rate, u, mass, length, friction):
        sin, cos, length = ca.sin(angle), ca.cos(angle), length / 2
        force = 10 * u - friction * speed + 0.2 * sin * (length * rate**2 - 9.81 * cos)
        cart = force / (mass + 0.2 * sin**2)
        return cart, (9.81 * sin - cart * cos) / length

    constants, reach = ("mass", "length", "friction"), [3, 1.5, np.inf, np.inf]
    return _under_lqr(accelerations, constants, [10, 10, 0.1, 0.1], 10, [1, 0.3, 0.3, 0.3], reach)


def servo():
    """A joint of 0.05 kg m² and 2 N m, on a hardening spring, that follows two sines."""

    def accelerations(angle, rate, u, inertia, stiffness, friction):
        return [(2 * u - stiffness * (angle + angle**3) - 0.1 * friction * rate) / (0.05 * inertia)]

    t = DT * np.arange(400)
    angle = 0.5 * np.sin(2 * t) + 0.2 * np.sin(6 * t)
    reference = np.column_stack([angle, np.gradient(angle, DT), (angle + angle**3) / 2])
    constants = ("inertia", "stiffness", "friction")
    return _under_lqr(accelerations, constants, [100, 0.1], 1, [0.2, 1], reference=reference)


def ball_and_beam():
    """A ball of 0.1 kg rolls on a beam of 0.05 kg m², which a motor of 2 N m turns."""

    def accelerations(angle, place, rate, speed, u, inertia, mass, friction):
        ball = 0.1 * mass
        load = ball * place * (9.81 * ca.cos(angle) + 2 * speed * rate) + 0.02 * friction * rate
        rolling = 5 / 7 * (place * rate**2 - 9.81 * ca.sin(angle))
        return (2 * u - load) / (0.05 * inertia + ball * place**2), rolling

    constants, reach = ("inertia", "mass", "friction"), [1.2, 1.5, np.inf, np.inf]
    return _under_lqr(accelerations, constants, [2, 20, 0.05, 1], 2, [0.2, 0.7, 0.3, 0.3], reach)


def two_link_arm():
    """A level arm of two links of 0.4 m, with 1 kg at the end of each. Its joints follow sines."""

    def accelerations(_, elbow, first, second, u, payload, length, friction):
        reach = 0.4 * length
        outer, both = payload * reach**2, payload * 0.4 * reach
        across = outer + both * ca.cos(elbow)
        inertia = ca.blockcat(
            [[0.16 * (1 + payload) + 2 * across - outer, across], [across, outer]]
        )
        turning = both * ca.sin(elbow) * ca.vertcat(-second * (2 * first + second), first**2)
        torques = ca.vertcat(12 * u[0], 5 * u[1]) - 0.2 * friction * ca.vertcat(first, second)
        return ca.vertsplit(ca.solve(inertia, torques - turning))

    t = DT * np.arange(400)
    angles = np.column_stack([0.8 * np.sin(2 * t), 0.6 + 0.6 * np.sin(3 * t)])
    reference = np.hstack([angles, np.gradient(angles, DT, axis=0), 0 * angles])
    constants, weights = ("payload", "length", "friction"), [50, 50, 0.5, 0.5]
    return _under_lqr(accelerations, constants, weights, [1, 1], 0.3, reference=reference)
