"""A plant whose cost is no sum of squares, with its agent and with IPOPT as the yardstick."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Refiner, Task
from plants.plant import affine_policy


class AsWritten:
    """The kinks as a user writes them."""

    abs, max, norm = map(staticmethod, (ca.fabs, ca.fmax, ca.norm_2))


class WithSlacks:
    """The same kinks as slack variables, which is exact where a larger value costs more."""

    def __init__(self, opti):
        self.opti = opti

    def max(self, *values):
        slack = self.opti.variable()
        self.opti.subject_to([slack >= value for value in values])
        return slack

    def abs(self, value):
        return self.max(value, -value)

    def norm(self, vector):
        """IPOPT cannot converge at the tip of a cone, so that is rounded at a thousandth."""
        return ca.sqrt(ca.sumsqr(vector) + 1e-6)


@dataclass
class Priced:
    """`step` and `cost` take the state, the control and the reference; `cost` also the kinks.

    The agent is ``gain @ x + bias``, clipped.
    """

    step: Callable
    cost: Callable
    start: list
    control_bounds: tuple
    gain: list
    bias: list
    state_bounds: tuple | None = None
    reference: np.ndarray | None = None  # one period
    horizon: int = 40
    steps: int = 100

    def __post_init__(self):
        x, u = ca.SX.sym("x", len(self.start)), ca.SX.sym("u", len(self.bias))
        r = ca.SX.sym("r", int(self.reference is not None))
        problem = Problem(
            x,
            u,
            next_state=self.step(x, u, r),
            cost=self.cost(x, u, r, AsWritten),
            state_bounds=self.state_bounds,
            control_bounds=self.control_bounds,
            reference=r,
        )
        self.task = Task(problem, reference=self.reference, periodic=True, horizon=self.horizon)
        self.policy = affine_policy(np.array(self.gain, float), np.array(self.bias, float))

    def fly(self, control):
        """The summed cost, for a controller that takes the state and the step's number."""
        problem, rows, total = self.task.problem, self.task.reference, 0.0
        x, cost = np.array(self.start, float), problem.stage_cost
        for t in range(self.steps):
            stage = x, np.clip(control(x, t), *problem.control_bounds), rows[t % len(rows)], []
            total += float(cost(*stage))
            x = problem.dynamics(*stage).full().ravel()
        return total

    def alone(self):
        return self.fly(lambda x, t: self.policy.predict(x)[0])

    def refined(self, **settings):
        """The cost, and each step's iterations, seconds and status."""
        refiner, records = Refiner(self.task, self.policy, **settings), []

        def control(x, t):
            result = refiner.refine(x)
            records.append((result.iterations, refiner.timings["total"], result.status))
            return result.action

        return self.fly(control), *map(list, zip(*records, strict=True))

    def ipopt(self):
        """MPC on twice the horizon, solved in full from its last solution, or else the rollout."""
        problem, rows, opti = self.task.problem, self.task.reference, ca.Opti()
        stages, kinks = 2 * self.horizon, WithSlacks(opti)
        x, u = opti.variable(len(self.start), stages + 1), opti.variable(len(self.bias), stages)
        now, r = opti.parameter(len(self.start)), opti.parameter(1, stages)
        opti.minimize(sum(self.cost(x[:, k], u[:, k], r[k], kinks) for k in range(stages)))
        opti.subject_to(x[:, 0] == now)
        opti.set_initial(x[:, 0], guess := np.array(self.start, float))
        for k in range(stages):
            opti.subject_to(x[:, k + 1] == ca.vertcat(*self.step(x[:, k], u[:, k], r[k])))
            for values, bounds in ((u[:, k], "control_bounds"), (x[:, k + 1], "state_bounds")):
                low, high = getattr(problem, bounds)
                opti.subject_to(opti.bounded(low, values, high))
            action = np.clip(self.policy.predict(guess)[0], *problem.control_bounds)
            guess = problem.dynamics(guess, action, rows[k % len(rows)], []).full().ravel()
            opti.set_initial(u[:, k], action)
            opti.set_initial(x[:, k + 1], guess)
        quiet = {"print_level": 0, "sb": "yes", "mu_init": 1e-3}
        opti.solver("ipopt", {"print_time": False, "expand": True}, quiet)

        def control(state, t):
            opti.set_value(now, state)
            opti.set_value(r, rows[(t + np.arange(stages)) % len(rows), 0] if rows.size else 0)
            solution = opti.solve()
            opti.set_initial(solution.value_variables())
            return np.atleast_1d(solution.value(u[:, 0]))

        return self.fly(control)
