"""Problems, policies and independent solvers that several test files use."""

import functools
import importlib.util
import itertools
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
import torch

from gym_newton_refine import Problem, Refiner, Task, load_policy
from gym_newton_refine.evaluation.demo import fly
from gym_newton_refine.tasks.quadrotor import STARTS

QUADROTOR = "gym_newton_refine/Quadrotor-v0"
ROOT = Path(__file__).parents[1]
CONVERGED = {"linearizations": 100, "line_search": False}


def data(name):
    """Third-party files and recordings, which are not part of the project."""
    path = Path(
        os.environ.get("GYM_NEWTON_REFINE_TEST_DATA", ROOT.parent / "shared" / "data"), name
    )
    if not path.exists():
        pytest.skip(f"needs the third-party file {name}; see GYM_NEWTON_REFINE_TEST_DATA")
    return path


def run_python(*arguments, cwd=None, **variables):
    command, environment = [sys.executable, *map(str, arguments)], {**os.environ, **variables}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def paper_network():
    """The paper's actor, with its output turned from ±10% of hover into the built-in units."""
    arrays = dict(np.load(data("safe_control_gym/ppo_actor.npz")))
    arrays["weight2"] = arrays["weight2"] * 0.006615 / 0.0595
    arrays["bias2"] = (0.06615 + 0.006615 * arrays["bias2"] - 0.0885) / 0.0595
    first, second, third = (linear(arrays[f"weight{i}"], arrays[f"bias{i}"]) for i in range(3))
    return torch.nn.Sequential(first, torch.nn.Tanh(), second, torch.nn.Tanh(), third)


def linear(weight, bias=0.0):
    layer = torch.nn.Linear(*np.shape(weight)[::-1])
    layer.weight.data[:], layer.bias.data[:] = torch.tensor(np.array(weight)), torch.tensor(bias)
    return layer


def random_policy(widths, seed=0, activation=torch.nn.Tanh):
    torch.manual_seed(seed)
    layers = [
        part
        for pair in itertools.pairwise(widths)
        for part in (torch.nn.Linear(*pair), activation())
    ]
    return load_policy(torch.nn.Sequential(*layers[:-1]))


def random_task(nx, nu, seed=0):
    """Nonlinear everything: dynamics, both kinds of cost, constraints, reference and parameters."""
    random = np.random.default_rng(seed)
    x, u, r, p = (ca.SX.sym(name, n) for name, n in zip("xurp", (nx, nu, nx, 2), strict=True))
    A, B = ca.DM(random.normal(size=(nx, nx)) / np.sqrt(nx)), ca.DM(random.normal(size=(nx, nu)))
    problem = Problem(
        x,
        u,
        next_state=x + 0.1 * (A @ ca.sin(x) + B @ u + p[0] * ca.tanh(x[0] * u[0])),
        residual=[x - r, 0.3 * u, 0.3 * x[0] * u[-1]],
        cost=0.1 * ca.cosh(x[-1]),
        terminal_residual=2 * (x - r),
        state_bounds=(np.where(np.arange(nx) % 2, -np.inf, -0.7), 0.7),
        control_bounds=(-1, np.linspace(0.8, 1.2, nu)),
        constraints=[ca.sumsqr(x) - p[1], x[0] + u[0] - 1],
        reference=r,
        parameters=p,
    )
    return Task(
        problem,
        reference=random.uniform(-1, 1, (7, nx)),
        periodic=True,
        parameters=[0.5, 0.4 * nx],
        horizon=11,
    )


def double_integrator(**changes):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    parts = {
        "ode": [x[1], u],
        "dt": 0.1,
        "residual": [x, 0.5 * u],
        "terminal_residual": x,
        "control_bounds": (-1, 1),
    }
    return Problem(x, u, **{**parts, **changes})


def fly_model(task, control, state, steps):
    """The states and the summed cost of an episode in a task's own model, up to any ending."""
    task = task if isinstance(task, Task) else Task(task)
    problem, rows, states, total = task.problem, task.reference, [np.array(state, float)], 0.0
    cost, p = problem.stage_cost, task.parameters
    for t in range(steps):
        u, r = np.clip(control(states[-1]), *problem.control_bounds), rows[t % len(rows)]
        total += float(cost(states[-1], u, r, p))
        states.append(problem.dynamics(states[-1], u, r, p).full().ravel())
        if problem.terminates(states[-1], r, p).full().any():
            break
    return np.array(states), total


def fly_refined(task, policy, state, steps, **settings):
    refiner = Refiner(task, policy, **settings)
    return fly_model(task, lambda x: refiner.refine(x).action, state, steps)


def assert_engines_fly_alike(task, policy, state, steps=4, **settings):
    """Long searches must take the same path too, which their count of iterations shows."""
    pair = [Refiner(task, policy, engine=engine, **settings) for engine in ("native", "reference")]

    def control(x):
        ours, theirs = (refiner.refine(x) for refiner in pair)
        assert (ours.status, ours.iterations) == (theirs.status, theirs.iterations)
        np.testing.assert_allclose(ours.controls, theirs.controls, rtol=1e-3, atol=1e-3)
        return ours.action

    fly_model(task, control, state, steps)


def ipopt_controls(task, state, horizon):
    """The optimum under hard constraints, by multiple shooting and IPOPT."""
    problem, p, opti = task.problem, task._parameters, ca.Opti()
    x, u = opti.variable(len(state), horizon + 1), opti.variable(problem._nu, horizon)
    r = [task._reference[k % len(task._reference)] for k in range(horizon + 1)]
    stages = [(x[:, k], u[:, k], r[k], p) for k in range(horizon)]
    opti.minimize(
        sum(problem.stage_cost(*stage) for stage in stages)
        + problem.terminal_cost(x[:, -1], r[-1], p)
    )
    opti.subject_to(x[:, 0] == state)
    for k, stage in enumerate(stages):
        opti.subject_to(x[:, k + 1] == problem.dynamics(*stage))
        opti.subject_to(opti.bounded(problem.state_bounds[0], x[:, k + 1], problem.state_bounds[1]))
        opti.subject_to(opti.bounded(problem.control_bounds[0], u[:, k], problem.control_bounds[1]))
        if problem.constraints.numel_out(
            0
        ):  # random_task's: one on the state alone, then a mixed one
            opti.subject_to(problem.constraints(x[:, k + 1], 0, r[k + 1], p)[0] <= 0)
            opti.subject_to(problem.constraints(*stage)[1] <= 0)
    opti.set_initial(x, np.tile(state, (horizon + 1, 1)).T)
    opti.solver(
        "ipopt",
        {"print_time": False, "expand": True},
        {"print_level": 0, "sb": "yes", "tol": 1e-10},
    )
    return opti.solve().value(u).reshape(problem._nu, horizon).T


def three_starts(env, policy):
    """The tracking cost, violation and mean iterations of a whole flight from each start."""
    flights = [fly(env, policy, start) for start in STARTS]
    assert [len(flight.costs) for flight in flights] == [250] * 3
    iterations = [np.mean([report["iterations"] for report in f.reports] or [0]) for f in flights]
    return np.array(
        [[f.costs.mean() for f in flights], [f.violations.mean() for f in flights], iterations]
    )


def actions_of(env, policy, steps=20, seed=0):
    observation, _ = env.reset(seed=seed)
    applied = []
    for _ in range(steps):
        observation, *_, info = env.step(policy.predict(observation, deterministic=True)[0])
        applied.append(info["refine"]["applied"])
    return np.array(applied)


@functools.cache
def zoo_wrappers():
    """`rl_zoo3.wrappers` alone. Importing its package would patch Gymnasium for every test."""
    package = importlib.util.find_spec("rl_zoo3") or pytest.skip("needs rl_zoo3")
    return SimpleNamespace(**runpy.run_path(str(Path(package.origin).with_name("wrappers.py"))))
