"""The wrapper's whole added time against acados, Fatrop and SB3's `predict`. Needs acados.

Each controller flies the paper's task in closed loop, in turns, so that the ratios hold on a
machine whose speed drifts.

    python benchmarks/speed.py
    GYM_NEWTON_REFINE_CFLAGS=-march=haswell python benchmarks/speed.py   # AVX2 only
"""

import argparse
import collections
import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import QUADROTOR, describe_machine, fly_starts, microseconds, print_table
from fatrop import fly_fatrop
from scaling import print_scaling
from stable_baselines3 import PPO

from gym_newton_refine import NewtonRefine
from gym_newton_refine.engines.constants import Phase
from gym_newton_refine.engines.native.build import compiler
from gym_newton_refine.evaluation.demo import AGENT

OURS = "`NewtonRefine`, whole added time"
RTI = {"engine": "acados", "start": "previous", "constraints": "hard"}


def build_times(model):
    with tempfile.TemporaryDirectory() as cache:
        saved, times = dict(os.environ), []
        os.environ["GYM_NEWTON_REFINE_CACHE"] = cache
        for _ in ("cold", "warm"):
            start = time.perf_counter()
            NewtonRefine(gym.make(QUADROTOR), model)
            times.append(time.perf_counter() - start)
        os.environ.clear()
        os.environ.update(saved)
    print(
        f"Building the wrapper: {times[0]:.1f} s on a cold cache, {times[1]:.2f} s on a warm one\n"
    )


def race(model, rounds):
    """For each contender and each of our phases, a list with one array of times for each round."""
    env = gym.make(QUADROTOR)
    ours = NewtonRefine(env, model)
    rivals = {
        "acados, full RTI, solver only": NewtonRefine(env, optimized_stages=40, **RTI),
        "acados, one-iteration RTI, solver only": NewtonRefine(env, **RTI),
    }
    times, phases = collections.defaultdict(list), collections.defaultdict(list)
    for _ in range(rounds):
        flights = fly_starts(ours, model)
        times[OURS].append(microseconds(flights))
        times["SB3 `predict`"].append(microseconds(flights, "predict"))
        for phase in (member.name.lower() for member in Phase):
            phases[phase].append(microseconds(flights, phase))
        for name, rival in rivals.items():
            flights = fly_starts(rival, model)
            times[name].append(
                microseconds(flights, "linearization") + microseconds(flights, "newton")
            )
        times["CasADi with Fatrop, converged, solver only"].append(1e6 * fly_fatrop(env))
    return ours, times, phases


def print_race(times):
    rows = []
    for name, runs in times.items():
        ratios = [
            np.median(run) / np.median(ours) for run, ours in zip(runs, times[OURS], strict=True)
        ]
        median, p99 = np.quantile(np.concatenate(runs), [0.5, 0.99])
        spread = "" if name == OURS else f" ({min(ratios):.1f} to {max(ratios):.1f})"
        rows.append([name, f"{median:.0f}", f"{p99:.0f}", f"{np.median(ratios):.1f}{spread}"])
    print_table(["Controller", "Median (µs)", "p99 (µs)", "Times ours (range over rounds)"], rows)


def peak_rate():
    """Multiply-adds of doubles in a microsecond, with the step's own compiler and vector width."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        subprocess.run(
            [*compiler()[0], "-shared", Path(__file__).with_name("peak.c"), "-o", library],
            check=True,
        )
        peak = ctypes.CDLL(str(library)).multiply_adds_per_second
    peak.restype = ctypes.c_double
    return np.median([peak() for _ in range(9)]) / 1e6


def print_phases(wrapper, times, phases):
    model, layers = wrapper._controller.model, wrapper._controller.policy.layers
    N, nx, nu, nonzeros = model.horizon, model.nx, model.nu, model.dynamics.sparsity.sum()
    motion, objective = model.dynamics, model.objective
    # A CasADi instruction is half a multiply-add, and so is one in float32.
    dynamics, values, jacobian, derivatives = (
        f.n_instructions() / 2
        for f in (
            motion.step_function,
            objective.values,
            motion.jacobian_function,
            objective.derivatives,
        )
    )
    riccati = (
        nonzeros * (nx + (nx + nu) / 2 + 2) + nu * (nx + nu) ** 2 / 2 + 10 * objective.rows.count
    )
    work = {
        "rollout": (N - 1) * sum(layer.weight.size for layer in layers) / 2
        + N * (dynamics + values),
        "linearization": N * (jacobian + derivatives),
        "newton": N * riccati,
        "line_search": N * (dynamics + values + nx * nu),
    }
    total, rate = np.concatenate(times[OURS]), peak_rate()
    taken = {phase: np.concatenate(runs) for phase, runs in phases.items()}
    taken["Python"] = total - sum(taken.values())
    rows = [
        [
            phase,
            f"{np.median(t):.1f}",
            f"{np.median(t / total):.0%}",
            *((f"{work[phase]:,.0f}", f"{work[phase] / rate:.1f}") if phase in work else ("", "")),
        ]
        for phase, t in taken.items()
    ]
    print(f"Peak rate: {rate / 1e3:.0f} multiply-adds of doubles in a nanosecond\n")
    print_table(["Phase", "Median (µs)", "Share", "Multiply-adds", "At peak (µs)"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    describe_machine()
    model = PPO.load(AGENT, device="cpu")
    build_times(model)
    wrapper, times, phases = race(model, rounds)
    print_race(times)
    print_phases(wrapper, times, phases)
    print_scaling()


if __name__ == "__main__":
    main()
