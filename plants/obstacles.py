"""Random fields of round obstacles, some of which move, for a point mass and for a car."""

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Refiner, Task
from plants.plant import affine_policy

RADIUS, GOAL, DT, STEPS, HORIZON = 0.4, 4.0, 0.1, 120, 40
STANDING, MOVING = 6, 2


def field(seed):
    """The centres at each step, those that stand first. Every other field has none that move."""
    random = np.random.default_rng(seed)
    standing = random.uniform([0.8, -1], [3.3, 1], (STANDING, 2))
    # The others cross the way, each at some point and time.
    crossings = random.uniform([0.8, -0.5], [3.3, 0.5], (MOVING, 2)) + 50 * (seed % 2 == 0)
    headings = random.choice([-1, 1], MOVING) * random.uniform(np.pi / 4, 3 * np.pi / 4, MOVING)
    speeds = random.uniform(0.3, 0.8, (MOVING, 1)) * np.c_[np.cos(headings), np.sin(headings)]
    times = DT * np.arange(STEPS + 2 * HORIZON + 1)[:, None] - random.uniform(2, 4, MOVING)
    moving = crossings + times[..., None] * speeds
    return np.concatenate([np.broadcast_to(standing, (len(moving), STANDING, 2)), moving], axis=1)


class Vehicle:
    """Its state begins with its position. Its agent heads for the goal, and sees no obstacle."""

    def __init__(self, kind):
        x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
        centres = ca.SX.sym("centres", 2 * (STANDING + MOVING))
        if kind == "point mass":
            ode, damped, most = [x[2:], u], x[2:], [2, 2]
            gain, bias = [[-1, 0, -1.8, 0], [0, -1, 0, -1.8]], [GOAL, 0]
        else:  # a heading and a speed, with a push and a steering angle
            ode = [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 0.3, u[0]]
            damped, most = x[3], [2, 0.6]
            gain, bias = [[-1, 0, 0, -1.8], [0, -0.5, -1, 0]], [GOAL, 0]
        self.problem = Problem(
            x,
            u,
            ode=ode,
            dt=DT,
            substeps=1,
            residual=[x[0] - GOAL, x[1], 0.3 * damped, 0.3 * u],
            control_bounds=(-np.array(most), most),
            constraints=[ca.sumsqr(x[:2] - c) >= RADIUS**2 for c in ca.vertsplit(centres, 2)],
            reference=centres,
        )
        self.policy = affine_policy(np.array(gain, float), np.array(bias, float))
        self.task = Task(self.problem, reference=np.zeros(centres.numel()), horizon=HORIZON)

    def fly(self, control, centres, to_the_end=True):
        """The deepest entry into a standing and into a moving obstacle, in radii; and whether it
        came within a radius of the goal."""
        path, arrived = [np.zeros(4)], False
        while len(path) <= STEPS and (to_the_end or not arrived):
            action = control(path[-1], len(path) - 1)
            path.append(self.problem.dynamics(path[-1], action, 0, []).full().ravel())
            arrived |= np.linalg.norm(path[-1][:2] - [GOAL, 0]) < RADIUS
        places = np.array(path)[:, None, :2]
        depths = 1 - np.linalg.norm(places - centres[: len(path)], axis=2).min(axis=0) / RADIUS
        return depths[:STANDING].max(), depths[STANDING:].max(), arrived

    def refined(self, seeds, **settings):
        """Those three for each field, and the seconds of every step."""
        refiner, flights, seconds = Refiner(self.task, self.policy, **settings), [], []

        def control(x, t):
            action = refiner.refine(x).action
            seconds.append(refiner.timings["total"])
            return action

        for centres in map(field, seeds):
            refiner.reset()
            refiner.set_reference(centres.reshape(len(centres), -1))
            flights.append(self.fly(control, centres))
        return np.array(flights), np.array(seconds)

    def ipopt(self, seeds):
        """The same for MPC on the same horizon, which IPOPT solves from its last plan, shifted."""
        problem, stages = self.problem, HORIZON
        w, r = ca.SX.sym("w", 6, stages), ca.SX.sym("r", problem.reference.numel(), stages)
        now, u, after = ca.SX.sym("now", 4), w[:2, :], w[2:, :]
        x = ca.horzcat(now, after[:, :-1])
        gaps, rows = after - problem.dynamics(x, u, r, []), problem.constraints(after, u, r, [])
        program = {"x": ca.vec(w), "p": ca.vertcat(now, ca.vec(r)), "g": ca.veccat(gaps, rows)}
        program["f"] = ca.sum2(problem.stage_cost(x, u, r, []))
        quiet = {"print_level": 0, "sb": "yes", "max_iter": 300, "mu_init": 1e-2}
        solver = ca.nlpsol("mpc", "ipopt", program, {"ipopt": quiet, "print_time": False})
        most = np.tile(np.r_[problem.control_bounds[1], [np.inf] * 4], stages)
        least = np.r_[np.zeros(gaps.numel()), np.full(rows.numel(), -np.inf)]

        def flight(centres):
            guess = np.zeros((stages, 6))

            def control(state, t):
                data = np.r_[state, centres[t + 1 : t + 1 + stages].ravel()]
                found = solver(x0=guess.ravel(), p=data, lbx=-most, ubx=most, lbg=least, ubg=0)
                plan = found["x"].full().reshape(stages, 6)
                guess[:-1] = plan[1:]
                return plan[0, :2]

            return self.fly(control, centres, to_the_end=False)

        return np.array([flight(field(seed)) for seed in seeds])
