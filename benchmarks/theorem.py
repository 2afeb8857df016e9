"""Theorem 1: a policy within ε of the optimum is within O(ε²) after one exact Newton step.

A cart-pole is to swing up, under a force limit. The optimal policy is the paper's family of
shrinking-horizon controllers, each solved by IPOPT on the same barrier problem.

    python benchmarks/theorem.py --plot theorem.png
"""

import argparse
import itertools
import warnings

import casadi as ca
import numpy as np

from gym_newton_refine import Problem, Refiner

HORIZON, FORCE, BARRIER = 15, 8.0, 1e-2
START = np.array([0.0, 0.0, 0.5, 0.0])


def cart_pole():
    x, force = ca.SX.sym("x", 4), ca.SX.sym("force")
    _, speed, angle, rate = ca.vertsplit(x)
    push = (force + 0.05 * rate**2 * ca.sin(angle)) / 1.1
    swing = (9.8 * ca.sin(angle) - ca.cos(angle) * push) / (2 / 3 - ca.cos(angle) ** 2 / 22)
    return Problem(
        x,
        force,
        ode=[speed, push - swing * ca.cos(angle) / 22, rate, swing],
        dt=0.05,
        residual=[x, 0.2 * force],
        terminal_residual=3 * x,
        control_bounds=(-FORCE, FORCE),
    )


def optimal_controls(problem, stages):
    """Returns a function from a state to the optimal controls for that many stages."""
    start, controls = ca.SX.sym("start", 4), ca.SX.sym("u", stages)
    x, cost = start, 0
    for u in ca.vertsplit(controls):
        cost += problem.stage_cost(x, u, [], [])
        x = problem.dynamics(x, u, [], [])
    nlp = {"x": controls, "p": start, "f": cost + problem.terminal_cost(x, [], [])}
    ipopt = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-11,
        "mu_target": BARRIER,
        "bound_relax_factor": 0,
        "nlp_scaling_method": "none",
    }
    solver = ca.nlpsol("optimum", "ipopt", nlp, {"ipopt": ipopt, "print_time": False})
    return lambda state, guess: solver(x0=guess, p=state, lbx=-FORCE, ubx=FORCE)["x"].full().ravel()


def distances(sizes):
    """For each ε: the controls' distance to the optimum before the step, and after each kind."""
    problem = cart_pole()
    family = [optimal_controls(problem, HORIZON - k) for k in range(HORIZON)]
    optimum = family[0](START, np.r_[[0.9 * FORCE] * 5, [0] * (HORIZON - 5)])
    direction = np.random.default_rng(0).uniform(-1, 1, HORIZON)
    results = {"rollout": [], "gauss-newton": [], "exact": []}
    for size, hessian in itertools.product(sizes, ("gauss-newton", "exact")):
        stages = iter(range(HORIZON))

        def policy(state, stages=stages, size=size):
            k = next(stages)
            return family[k](state, optimum[k:])[:1] + size * direction[k]

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The policy cannot be compiled")
            refiner = Refiner(
                problem,
                policy,
                horizon=HORIZON,
                hessian=hessian,
                barrier=BARRIER,
                max_iterations=1,
                line_search=False,
            )
        result = refiner.refine(START)
        results[hessian].append(np.linalg.norm(result.controls.ravel() - optimum))
        if hessian == "exact":
            results["rollout"].append(np.linalg.norm(result.rollout_controls.ravel() - optimum))
    return results


def slope(sizes, values):
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


def main():
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="theorem.png")
    path = parser.parse_args().plot
    sizes = np.logspace(-3, -1, 9)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    labels = ("before the step", "after a Gauss-Newton step", "after an exact Newton step")
    for label, values in zip(labels, distances(sizes).values(), strict=True):
        print(f"{label}: slope {slope(sizes, values):.2f}")
        axes.loglog(sizes, values, "o-", label=f"{label} (slope {slope(sizes, values):.2f})")
    axes.set(xlabel="policy error ε", ylabel="distance of the controls to the optimum")
    axes.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
