"""`gym-newton-refine demo`: two shipped agents, with and without refinement."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.envs import crane
from gym_newton_refine.policies.sb3_archive import read_archive
from gym_newton_refine.tasks import quadrotor
from gym_newton_refine.wrappers.single import NewtonRefine

AGENT = Path(__file__).parent.parent / "assets" / "quadrotor_ppo.zip"
FAULTS: dict[str, Any] = {"delay": 1, "motor_lag": 0.03}
FAULTS |= {"rotor_gains": (0.95, 1, 1, 1), "wind": (1, 0, 0)}
COLOURS = {"agent alone": "tab:orange", "refined": "tab:blue"}

Swings = list[tuple[float, Array]]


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

    agent, swings = read_archive(AGENT.with_name("crane_ppo.zip"), allow_pickle=False), {}
    bare = crane.Crane()
    traced = NewtonRefine(bare, agent, engine="native" if engine == "acados" else engine)
    print(f"\n{'':<21}return, three starts (the crane's equations are traced from its code)")
    for name, flown in (("agent alone", bare), ("refined", traced)):
        swings[name] = [swing(flown, agent, seed) for seed in range(3)]
        print(f"{'crane, ' + name:<21}{'  '.join(f'{total:.2f}' for total, _ in swings[name])}")
    plot_gains(flights, swings, plot)
    print(f"Saved the plot to {plot}")


def swing(env: gym.Env[Any, Any], agent: Any, seed: int) -> tuple[float, Array]:
    """The return of one episode of the crane, and where its load was at each step."""
    observation, steps = env.reset(seed=seed)[0], []
    for _ in range(crane.STEPS):
        observation, reward, _, _, info = env.step(agent.predict(observation)[0])
        steps.append((reward, info["load"]))
    rewards, loads = np.array(steps, float).T
    return float(rewards.sum()), loads


def plot_gains(flights: dict[str, list[Flight]], swings: dict[str, Swings], path: Path) -> None:
    """The first episode on each plant. The figures in the titles are the means of all."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    *drones, hoist = figure.subplots(1, 3)
    target: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "zorder": 3}
    reference = quadrotor.figure_eight()
    for axes, drone in zip(drones, ("", "faulty, "), strict=True):
        axes.plot(reference[:, 0], reference[:, 4], label="target", **target)
        costs, excesses = [], []
        for name, colour in COLOURS.items():
            runs = flights[drone + name]
            axes.plot(*runs[0].states[:, [0, 4]].T, colour, label=name, linewidth=2)
            is_whole = all(len(run.costs) == quadrotor.PERIOD for run in runs)
            costs.append(f"{np.mean([run.costs for run in runs]):.2f}" if is_whole else "crash")
            excesses.append(f"{np.mean([run.violations.mean() for run in runs]):.3f}")
        title = f"{'Faulty drone' if drone else 'Drone'}\nviolation: {' → '.join(excesses)}"
        title += f"\ncost: {' → '.join(costs)}"
        axes.set(title=title, xlabel="across (m)", ylabel="height (m)")
    hoist.axhline(0, **target)
    for name, colour in COLOURS.items():
        hoist.plot(
            crane.DT * np.arange(1, crane.STEPS + 1), swings[name][0][1], colour, linewidth=2
        )
    costs = [f"{-np.mean([total for total, _ in runs]):.2f}" for runs in swings.values()]
    title = f"Crane\n(traced from its code)\ncost: {' → '.join(costs)}"
    hoist.set(title=title, xlabel="time (s)", ylabel="the load's position (m)")
    handles = drones[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize="large")
    figure.savefig(path, dpi=100)
