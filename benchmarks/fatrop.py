"""speed.py's yardstick from CasADi's own wheel: the same MPC problem, converged by Fatrop."""

import functools
import os
import tempfile

import casadi as ca
import numpy as np

from gym_newton_refine.tasks import quadrotor

HORIZON = 40


@functools.cache
def make_solver():
    """Stage-wise variables and rows, as Fatrop needs. Its functions are compiled."""
    problem = quadrotor.quadrotor_task().problem
    stage_cost, terminal_cost = problem.stage_cost, problem.terminal_cost
    w, r = ca.MX.sym("w", 16 * HORIZON + 12), ca.MX.sym("r", 24, HORIZON + 1)
    stages = [
        (w[16 * k : 16 * k + 12], w[16 * k + 12 : 16 * k + 16], r[:, k], []) for k in range(HORIZON)
    ]
    cost = sum(stage_cost(*stage) for stage in stages) + terminal_cost(w[-12:], r[:, -1], [])
    gaps = ca.vertcat(
        *(w[16 * k + 16 : 16 * k + 28] - problem.dynamics(*stage) for k, stage in enumerate(stages))
    )
    options = {
        "structure_detection": "auto",
        "equality": [True] * gaps.numel(),
        "print_time": False,
        "jit": True,
        "compiler": "shell",
        "jit_cleanup": False,
        "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
        "fatrop": {"print_level": 0, "tol": 1e-4, "mu_init": 1e-3},
    }
    home = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # CasADi compiles in the working folder
        solver = ca.nlpsol("mpc", "fatrop", {"x": w, "p": ca.vec(r), "f": cost, "g": gaps}, options)
        os.chdir(home)
    return solver, np.tile(np.hstack([problem.state_bounds, problem.control_bounds]), HORIZON + 1)[
        :, :-4
    ]


def fly_fatrop(env, steps=50):
    """The seconds of each solve on the first part of a flight, started from the last solution."""
    solver, (low, high) = make_solver()
    references = quadrotor.quadrotor_task().reference
    observation, _ = env.reset(options={"state": quadrotor.STARTS[0]})
    guess, seconds = np.tile(np.r_[observation[:12], [quadrotor.HOVER] * 4], HORIZON + 1)[:-4], []
    for step in range(steps):
        low[:12] = high[:12] = observation[:12]
        solution = solver(
            x0=guess,
            p=references[step : step + HORIZON + 1].ravel(),
            lbx=low,
            ubx=high,
            lbg=0,
            ubg=0,
        )
        seconds.append(solver.stats()["fatrop"]["time_total"])
        if not solver.stats()["success"]:
            raise RuntimeError(f"Fatrop failed at step {step}.")
        plan = solution["x"].full().ravel()
        centre = quadrotor.thrusts(0)
        observation, *_ = env.step((plan[12:16] - centre) / (quadrotor.THRUST_HIGH - centre))
        guess = np.r_[plan[16:], plan[-16:]]
    return np.array(seconds)
