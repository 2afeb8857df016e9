"""The wrapper's whole added time against acados, Fatrop and SB3's `predict`.

It uses the acados whose `acados_template` imports, or else the pinned one.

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
from batch import batch
from common import QUADROTOR, describe_machine, fly_starts, microseconds, print_table
from fatrop import fly_fatrop
from scaling import print_scaling
from stable_baselines3 import PPO

from gym_newton_refine import NewtonRefine
from gym_newton_refine.engines.engine import Phase
from gym_newton_refine.engines.native.build import compiler
from gym_newton_refine.evaluation.demo import AGENT

OURS = "`NewtonRefine`, whole added time"
PREDICT = "SB3 `predict`"
FULL_RTI, BATCH = "acados, full RTI, solver only", 64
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
        FULL_RTI: NewtonRefine(env, optimized_stages=40, **RTI),
        "acados, one-iteration RTI, solver only": NewtonRefine(env, **RTI),
    }
    batches = {
        f"A batch of {BATCH} on {name}, for each environment": batch(BATCH, model, threads)
        for threads, name in ((1, "one thread"), (2, "two threads"))
    }
    times, phases = collections.defaultdict(list), collections.defaultdict(list)
    for _ in range(rounds):
        flights = fly_starts(ours, model)
        times[OURS].append(microseconds(flights))
        times[PREDICT].append(microseconds(flights, "predict"))
        for phase in (member.name.lower() for member in Phase):
            phases[phase].append(microseconds(flights, phase))
        for name, rival in rivals.items():
            flights = fly_starts(rival, model)
            times[name].append(
                microseconds(flights, "linearization") + microseconds(flights, "newton")
            )
        for name, venv in batches.items():
            times[name].append(fly_batch(venv, model))
        times["CasADi with Fatrop, converged, solver only"].append(1e6 * fly_fatrop(env))
    return ours, times, phases


def fly_batch(venv, model):
    observations, times = venv.reset(), []
    for _ in range(250):
        observations = venv.step(model.predict(observations, deterministic=True)[0])[0]
        times.append(1e6 * venv.timings["total"] / BATCH)
    return np.array(times)


def print_race(times):
    """A ratio is of the medians in one round. It reads median (least to most) over the rounds."""
    medians = {name: np.array([np.median(run) for run in runs]) for name, runs in times.items()}

    def cell(ratios, digits):
        middle, low, high = (f"{r:.{digits}f}" for r in np.quantile(ratios, [0.5, 0, 1]))
        return middle if low == high else f"{middle} ({low} to {high})"

    rows = [
        [
            name,
            *(f"{t:.0f}" for t in np.quantile(np.concatenate(runs), [0.5, 0.99])),
            cell(medians[name] / medians[PREDICT], 2),
            cell(medians[FULL_RTI] / medians[name], 1),
        ]
        for name, runs in times.items()
    ]
    header = ["Controller", "Median (µs)", "p99 (µs)", "Of one `predict`"]
    print_table([*header, "Times as fast as full RTI"], rows)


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
    N, nx, nu = model.horizon, model.nx, model.nu
    nonzeros = model.dynamics.jacobian_function.nnz_out(0)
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
    parser.add_argument("--scaling", action="store_true", help="time other sizes instead")
    options = parser.parse_args()
    describe_machine()
    if options.scaling:
        return print_scaling()
    model = PPO.load(AGENT, device="cpu")
    build_times(model)
    wrapper, times, phases = race(model, options.rounds)
    print_race(times)
    print_phases(wrapper, times, phases)


if __name__ == "__main__":
    main()
