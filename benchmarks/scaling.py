"""`speed.py --scaling`: how time and memory grow with the horizon, the network and the state."""

import itertools
import tracemalloc

import casadi as ca
import numpy as np
import torch
from common import print_table

from gym_newton_refine import Problem, Refiner, Task, load_policy
from gym_newton_refine.evaluation.demo import AGENT
from gym_newton_refine.tasks import quadrotor


def layers_of(widths):
    torch.manual_seed(0)
    layers = [torch.nn.Linear(*pair) for pair in itertools.pairwise(widths)]
    layers[-1].weight.data *= 0.01
    layers[-1].bias.data *= 0
    return layers


def network(*widths):
    parts = [part for layer in layers_of(widths) for part in (layer, torch.nn.Tanh())]
    return load_policy(torch.nn.Sequential(*parts[:-1]))


class Actor(torch.nn.Module):
    """The same network, in a class of the user's own."""

    def __init__(self, *widths):
        super().__init__()
        self.first, self.second, self.mean = layers_of(widths)

    def forward(self, observation):
        return self.mean(torch.tanh(self.second(self.first(observation).tanh())))


def chain(states):
    """Pendulums joined by springs, with a motor on each end."""
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", 2)
    angles, rates = ca.vertsplit(x, states // 2)
    springs = ca.diff(ca.vertcat(u[0], angles, u[1]), 2)
    ode = [rates, springs - ca.sin(angles)]
    return Task(
        Problem(
            x,
            u,
            ode=ode,
            dt=0.1,
            residual=[x, u],
            terminal_residual=x,
            state_bounds=(-2, 2),
            control_bounds=(-1, 1),
        )
    )


def print_scaling():
    task, agent = quadrotor.quadrotor_task(), load_policy(AGENT)
    start = np.r_[quadrotor.STARTS[0], quadrotor.figure_eight()[1]]
    cases = {f"Quadrotor, N = {n}": (task, agent, n, start) for n in (40, 10, 100, 400)}
    policies = {f"network {n} × {n}": network(24, n, n, 4) for n in (64, 128, 256)}
    policies["128 × 128 in a custom class"] = load_policy(Actor(24, 128, 128, 4))
    cases |= {f"Quadrotor, {name}": (task, policy, 40, start) for name, policy in policies.items()}
    for states in (4, 16, 32, 64):
        cases[f"Pendulum chain, {states} states"] = (
            chain(states),
            network(states, 128, 128, 2),
            40,
            np.full(states, 0.3),
        )

    refiners, sizes = [], []
    for case, policy, horizon, _ in cases.values():
        tracemalloc.start()
        refiners.append(Refiner(case, policy, horizon=horizon))
        sizes.append(tracemalloc.get_traced_memory()[0] / 1e6)
        tracemalloc.stop()
    starts = [case[-1] for case in cases.values()]
    times = np.array(
        [[step_time(*pair) for pair in zip(refiners, starts, strict=True)] for _ in range(7)]
    )
    ratios = np.median(times / times[:, :1], axis=0)
    rows = [
        [name, f"{1e6 * t:.0f}", f"{ratio:.2f}", f"{size:.1f}"]
        for name, t, ratio, size in zip(cases, np.median(times, axis=0), ratios, sizes, strict=True)
    ]
    print_table(
        [
            "Case (128 × 128 and N = 40 unless named)",
            "Step (µs)",
            "Of the first",
            "Memory (MB)",
        ],
        rows,
    )


def step_time(refiner, observation):
    """The median step along the refiner's own prediction."""
    refiner.reset()
    task, times = refiner._controller.task, []
    for step in range(1, 31):
        state = refiner.refine(observation).states[1]
        times.append(refiner.timings["total"])
        observation = (
            task.observation(state, task.reference[step % len(task.reference)], []).full().ravel()
        )
    return np.median(times)
