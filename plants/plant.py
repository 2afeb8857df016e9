"""A plant with limits: its problem, three policies for it, and closed loops on its own model."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import scipy.linalg
import torch

from gym_newton_refine import Problem, Refiner, Status, Task, load_policy

POLICIES = ("good", "saturating", "useless", "previous")


@dataclass
class Plant:
    """`limits` has a pair (expression, largest value) or (expression, largest value, size) for
    each limit. The size is what an excess is measured against: by default, the largest value.

    The cost is the weighted distance to an equilibrium, `goal`, with the weights of the states
    first. With `terminal`, LQR's cost-to-go is the terminal cost.
    """

    x: ca.SX
    u: ca.SX
    ode: list
    dt: float
    start: list
    goal: list
    weights: list
    control_bounds: tuple
    limits: list
    rate_limit: list | None = None  # on each control's change, which a state remembers
    horizon: int = 30
    steps: int = 80
    terminal: bool = True

    def __post_init__(self):
        x, u, nx = self.x, self.u, self.x.numel()
        step = Problem(x, u, ode=self.ode, dt=self.dt, cost=0, substeps=4).dynamics(x, u, [], [])
        residual = ca.DM(self.weights) * (ca.vertcat(x, u) - ca.DM(self.goal))
        limits = [(*limit, abs(limit[1]))[:3] for limit in self.limits]
        self.goal_state, self.goal_control = np.split(np.array(self.goal, float), [nx])
        if self.rate_limit is not None:
            last = ca.SX.sym("last", u.numel())
            for i, most in enumerate(self.rate_limit):
                limits += [(u[i] - last[i], most, most), (last[i] - u[i], most, most)]
            x, step = ca.vertcat(x, last), ca.vertcat(step, u)
            self.goal_state = np.r_[self.goal_state, self.goal_control]

        slopes = [ca.jacobian(f, ca.vertcat(x, u)) for f in (step, residual)]
        at_goal = ca.Function("slopes", [x, u], slopes)(self.goal_state, self.goal_control)
        (A, B), (C, D) = (np.hsplit(m.full(), [x.numel()]) for m in at_goal)
        P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D)
        self.gain = -np.linalg.solve(D.T @ D + B.T @ P @ B, B.T @ P @ A)
        error = x - self.goal_state
        problem = Problem(
            x,
            u,
            next_state=step,
            residual=residual,
            terminal_cost=ca.bilin(ca.DM(P), error, error) / 2 if self.terminal else None,
            control_bounds=self.control_bounds,
            constraints=[value <= most for value, most, _ in limits],
        )
        self.task = Task(problem, horizon=self.horizon)
        excess = [(value - most) / size for value, most, size in limits]
        self.excess = ca.Function("excess", [x, u], [ca.vertcat(*excess)])
        self.on_control = np.array(ca.which_depends(ca.vertcat(*excess), u, 1, True))

    def without_rate_limit(self):
        return replace(self, rate_limit=None, start=self.start[: self.x.numel()])

    def policy(self, kind):
        """LQR, which knows no limit; 30 times its gain; or a random network, biased to one side."""
        low, high = self.task.problem.control_bounds
        if kind == "useless":
            random, reach = np.random.default_rng(0), abs(self.start - self.goal_state) + 1
            gain = random.normal(size=self.gain.shape) * (high - low)[:, None] / reach / 4
            return affine_policy(gain, 0.25 * low + 0.75 * high - gain @ self.goal_state)
        gain = self.gain * (30 if kind == "saturating" else 1)
        return affine_policy(gain, self.goal_control - gain @ self.goal_state)

    def refiner(self, kind, **settings):
        if kind == "previous":
            return Refiner(self.task, start="previous", **settings)
        return Refiner(self.task, self.policy(kind), **settings)

    def fly(self, control, start=None):
        """The summed cost, and each step's worst excess: of its control and the state it led to."""
        problem, cost, excess = self.task.problem, 0.0, []
        x, stage_cost = np.array(self.start if start is None else start, float), problem.stage_cost
        for _ in range(self.steps):
            u = control(x)
            after = problem.dynamics(x, u, [], []).full().ravel()
            cost += float(stage_cost(x, u, [], []))
            now, then = (self.excess(state, u).full().ravel() for state in (x, after))
            x = after
            excess.append(np.where(self.on_control, now, then).max())
        return cost, np.array(excess)

    def fly_refined(self, refiner, start=None):
        """As `fly`, and each step's iterations, seconds, `limit_broken` and `status.fallback`."""
        records = []

        def control(x):
            result = refiner.refine(x)
            told = result.status is Status.LIMIT_BROKEN
            records.append(
                (result.iterations, refiner.timings["total"], told, result.status.fallback)
            )
            return result.action

        refiner.reset()
        return *self.fly(control, start), *map(np.array, zip(*records, strict=True))

    def ipopt(self):
        """Converged MPC on the same stages, the tail included, from its last solution."""
        problem, opti = self.task.problem, ca.Opti()
        stages = self.horizon * (1 if self.terminal else 2)
        x, u = opti.variable(len(self.start), stages + 1), opti.variable(self.u.numel(), stages)
        now = opti.parameter(len(self.start))
        costs = problem.stage_cost(x[:, :-1], u, [], [])
        opti.minimize(ca.sum2(costs) + problem.terminal_cost(x[:, -1], [], []))
        opti.subject_to(x[:, 0] == now)
        opti.subject_to(x[:, 1:] == problem.dynamics(x[:, :-1], u, [], []))
        for k in range(stages):
            opti.subject_to(
                opti.bounded(problem.control_bounds[0], u[:, k], problem.control_bounds[1])
            )
        for i, on_control in enumerate(self.on_control):
            opti.subject_to(self.excess(x[:, :-1] if on_control else x[:, 1:], u)[i, :] <= 0)
        opti.set_initial(x, np.tile(self.start, (stages + 1, 1)).T)
        opti.set_initial(u, np.tile(self.goal_control, (stages, 1)).T)
        opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})

        def control(state):
            opti.set_value(now, state)
            solution = opti.solve()
            opti.set_initial(solution.value_variables())
            return np.atleast_1d(solution.value(u[:, 0]))

        return control


def affine_policy(gain, bias):
    layer = torch.nn.Linear(*gain.shape[::-1])
    layer.weight.data[:], layer.bias.data[:] = torch.tensor(gain), torch.tensor(bias)
    return load_policy(layer)


def symbols(states, controls):
    """The vectors x and u, then their entries."""
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", controls)
    return x, u, *ca.vertsplit(x), *ca.vertsplit(u)
