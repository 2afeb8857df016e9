"""An agent that the refinement teaches, beside SB3's PPO and SAC on their own.

    python benchmarks/learning_curves.py FOLDER [NAME ...]

FOLDER has public environments, as for public_environments.py. The quadrotor and Pendulum come
first. Each run has a process of its own, with one thread and an empty compiler cache. Its curve is
kept in `--runs`, so a second call only does what is missing.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
import random
import runpy
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import QUADROTOR, describe_machine, print_table
from matplotlib.figure import Figure
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_newton_refine import NewtonRefine, load_policy
from gym_newton_refine.engines.cache import CACHE_VARIABLE
from gym_newton_refine.training import RefineCallback

BUILT_IN = {"Quadrotor": QUADROTOR, "Pendulum": "Pendulum-v1"}
TAUGHT, RIVALS = "Taught", ("PPO", "SAC")
STEPS = {"PPO": 100_000, "SAC": 20_000, TAUGHT: 10_000}  # the rivals' are RL Zoo's for Pendulum
POINTS, EPISODES, FIRST_SEED = 20, 10, 1000  # of a curve; of each point
ZOO_PPO = {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3, "sde_sample_freq": 4}


def maker(folder, name):
    if name in BUILT_IN:
        return functools.partial(gym.make, BUILT_IN[name])
    return runpy.run_path(str(folder / name / "make.py"))["make"]


def model_for(method, name, make, seed):
    """RL Zoo's settings for Pendulum. Otherwise SB3's defaults, with PPO behind `VecNormalize`."""
    if method == TAUGHT:
        return PPO("MlpPolicy", NewtonRefine(make()), seed=seed)
    if method == "SAC":
        return SAC("MlpPolicy", make(), 1e-3 if name == "Pendulum" else 3e-4, seed=seed)
    if name == "Pendulum":
        return PPO("MlpPolicy", make_vec_env(make, 4), use_sde=True, seed=seed, **ZOO_PPO)
    return PPO("MlpPolicy", VecNormalize(make_vec_env(make, 1)), seed=seed)


def bare_return(env, policy):
    """Some environments draw from the global generators, which the training must get back."""
    generators, total = (random.getstate(), np.random.get_state()), 0.0
    for seed in range(FIRST_SEED, FIRST_SEED + EPISODES):
        random.seed(seed), np.random.seed(seed)
        observation, ends = env.reset(seed=seed)[0], ()
        while not any(ends):
            observation, reward, *ends, _ = env.step(policy.predict(observation)[0])
            total += float(reward)
    random.setstate(generators[0]), np.random.set_state(generators[1])
    return total / EPISODES


def cpu_seconds():
    """With the compiler's."""
    return sum(os.times()[:4])


class Curve(BaseCallback):
    """Rows of steps, CPU seconds and bare return. The clock stops while a return is measured."""

    def __init__(self, env, steps):
        super().__init__()
        self.env, self.steps, self.rows, self.start = env, steps, [], cpu_seconds()

    def _on_step(self):
        if len(self.rows) * self.steps / POINTS <= self.num_timesteps < self.steps:
            self.measure()
        return True

    def _on_training_end(self):
        self.measure()

    def measure(self):
        paused = cpu_seconds()
        found = bare_return(self.env, load_policy(self.model))
        self.rows.append([self.model.num_timesteps, paused - self.start, found])
        self.start += cpu_seconds() - paused


def train(folder, name, method, seed, path):
    warnings.simplefilter("ignore")
    make = maker(folder, name)
    with tempfile.TemporaryDirectory() as os.environ[CACHE_VARIABLE]:
        curve = Curve(make(), STEPS[method])
        callbacks = [RefineCallback(), curve] if method == TAUGHT else curve
        model_for(method, name, make, seed).learn(STEPS[method], callbacks)
    path.write_text(json.dumps(curve.rows))


def compare(name, curves):
    """In the mean of the seeds, against the rival with the better final return."""
    means = {method: runs.mean(axis=0) for method, runs in curves.items()}
    rival = max(RIVALS, key=lambda method: means[method][-1, 2])
    steps, seconds, target = means[rival][-1]
    reached = next((row for row in means[TAUGHT] if row[2] >= target), None)
    finals = [f"{means[method][-1, 2]:.4g}" for method in (*RIVALS, TAUGHT)]
    if reached is None:
        return [name, *finals, "never", "never"]
    return [name, *finals, f"{reached[0] / steps:.1%}", f"{reached[1] / seconds:.0%}"]


def plot(results, path):
    """The mean and the range of the seeds. The worst early returns are left below the axes."""
    figure = Figure(figsize=(9, 0.6 + 1.9 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), 2, sharex="col", sharey="row", squeeze=False)
    for row, (name, curves) in zip(grid, results.items(), strict=True):
        for column, axes in enumerate(row):
            for method, runs in curves.items():
                at, returns = runs[:, 1:, column].mean(axis=0), runs[:, 1:, 2]
                axes.plot(at, returns.mean(axis=0), label=method)
                axes.fill_between(at, returns.min(axis=0), returns.max(axis=0), alpha=0.2)
        shown = np.concatenate([runs[:, 1:, 2].mean(axis=0) for runs in curves.values()])
        low, high = np.quantile(shown, 0.15), shown.max()
        row[0].set(ylim=(low - 0.1 * (high - low), high + 0.15 * (high - low)), ylabel=name)
    for axes, label in zip(grid[-1], ("Environment steps", "CPU seconds"), strict=True):
        axes.set(xscale="log", xlabel=label)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, title="Return with no wrapper")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--runs", type=Path, default=Path("build/learning_curves"))
    parser.add_argument("--processes", type=int)
    parser.add_argument("--plot", default="learning_curves.png")
    args = parser.parse_args()
    public = sorted(path.parent.name for path in args.folder.glob("*/make.py"))
    names = args.names or [*BUILT_IN, *public]
    args.runs.mkdir(parents=True, exist_ok=True)
    runs = itertools.product(names, args.methods, args.seeds)
    paths = {run: args.runs / "{}-{}-{}.json".format(*run) for run in runs}
    missing = [(args.folder, *run, path) for run, path in paths.items() if not path.exists()]
    with multiprocessing.get_context("spawn").Pool(args.processes, maxtasksperchild=1) as pool:
        pool.starmap(train, missing, chunksize=1)
    if set(args.methods) != set(STEPS):
        return

    def curves(name, method):
        return np.array([json.loads(paths[name, method, seed].read_text()) for seed in args.seeds])

    results = {name: {method: curves(name, method) for method in STEPS} for name in names}
    describe_machine()
    header = ["Task", *RIVALS, TAUGHT, "Of the better rival's steps", "Of its CPU time"]
    print_table(header, [compare(*result) for result in results.items()])
    plot(results, args.plot)


if __name__ == "__main__":
    main()
