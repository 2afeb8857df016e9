"""`gym-newton-refine demo`: the shipped agent on the figure eight, with and without refinement."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.sb3_archive import read_archive
from gym_newton_refine.tasks import quadrotor
from gym_newton_refine.wrappers.single import NewtonRefine

AGENT = Path(__file__).parent.parent / "assets" / "quadrotor_ppo.zip"
FAULTS: dict[str, Any] = {"delay": 1, "motor_lag": 0.03}
FAULTS |= {"rotor_gains": (0.95, 1, 1, 1), "wind": (1, 0, 0)}


@dataclass
class Flight:
    """One episode of a quadrotor, with an entry for each step."""

    states: Array  # and the start
    costs: Array
    violations: Array
    reports: list[dict[str, Any]]  # info["refine"]
    timings: dict[str, Array]  # the wrapper's, and `predict`


def fly(env: gym.Env[Any, Any], agent: Any, start: Array | None = None, seed: int = 0) -> Flight:
    observation, _ = env.reset(seed=seed, options=None if start is None else {"state": start})
    states, infos, timings, done = [observation[:12]], [], [], False
    while not done:
        before = time.perf_counter()
        action, _ = agent.predict(observation, deterministic=True)
        predict = time.perf_counter() - before
        observation, _, terminated, truncated, info = env.step(action)
        states.append(observation[:12])
        infos.append(info)
        timings.append({"predict": predict, **getattr(env, "timings", {})})
        done = terminated or truncated
    return Flight(
        np.array(states),
        np.array([info["tracking_cost"] for info in infos]),
        np.array([info["violation"] for info in infos]),
        [info["refine"] for info in infos if "refine" in info],
        {name: np.array([step[name] for step in timings]) for name in timings[0]},
    )


def run_demo(plot: Path, physics: str, engine: str) -> None:
    agent = read_archive(AGENT, allow_pickle=False)
    flights = {}
    for drone, faults in (("", {}), ("faulty, ", FAULTS)):
        with gym.make("gym_newton_refine/Quadrotor-v0", physics=physics, **faults) as env:
            refined = NewtonRefine(env, agent, engine=engine)
            for name, flown in (("agent alone", env), ("refined", refined)):
                flights[drone + name] = [fly(flown, agent, start) for start in quadrotor.STARTS]

    print(f"{'':<21}{'tracking cost, three starts':<30}{'violation':<28}median time per step")
    for name, runs in flights.items():
        costs = "  ".join(
            f"{run.costs.mean():.3f}" if len(run.costs) == quadrotor.PERIOD else "crash"
            for run in runs
        )
        violations = "  ".join(f"{run.violations.mean():.5f}" for run in runs)
        predict, added = (
            np.median([t for run in runs for t in run.timings.get(key, [0])])
            for key in ("predict", "total")
        )
        times = f"{1e6 * predict:.0f} us predict"
        times += f" + {1e6 * added:.0f} us refinement" if added else ""
        print(f"{name:<21}{costs:<30}{violations:<28}{times}")
    print("That predict is a NumPy copy of the agent, which is several times as fast as SB3's.")
    print(f"The faulty drone has {', '.join(f'{k}={v}' for k, v in FAULTS.items())}.")
    print(f"Found in its last flight: {refined.estimate}.")
    plot_flights(flights, plot)
    print(f"Saved the plot to {plot}")


def plot_flights(flights: dict[str, list[Flight]], path: Path) -> None:
    """The paper's Figure 1: a column for each controller, with paths above and velocities below."""
    from matplotlib.figure import Figure

    reference = quadrotor.figure_eight()
    times = quadrotor.DT * np.arange(quadrotor.PERIOD + 1)
    figure = Figure(figsize=(max(9, 3.2 * len(flights)), 7), layout="constrained")
    grid = figure.subplots(4, len(flights), sharey="row", squeeze=False)
    for column, (name, runs) in zip(grid.T, flights.items(), strict=True):
        column[0].set_title(name)
        for axes, i, label in zip(column[:2], (0, 2), ("x (m)", "y (m)"), strict=True):
            axes.plot(reference[:, i], reference[:, 4], "k--", linewidth=1, label="reference")
            for run in runs:
                across, up = run.states[:, [i, 4]].T
                axes.plot(across, up, "-o", markevery=[0], markersize=4, linewidth=1.2)
            axes.set_xlabel(label)
        for axes, i in zip(column[2:], (1, 5), strict=True):
            axes.plot(times[:-1], reference[:, i], "k--", linewidth=1, label="reference")
            axes.hlines([-1, 1], 0, times[-1], "tab:red", ":", label="bounds")
            for run in runs:
                axes.plot(times[: len(run.states)], run.states[:, i], linewidth=1.2)
            axes.set_xlabel("time (s)")
    for axes, label in zip(grid[:, 0], ("z (m)", "z (m)", "vx (m/s)", "vz (m/s)"), strict=True):
        axes.set_ylabel(label)
    figure.legend(
        *grid[2, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=100)
