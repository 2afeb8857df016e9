"""What training with the refinement in the loop buys, over three seeds.

python benchmarks/learning_curves.py --plot learning_curves.png
"""

import argparse
import multiprocessing
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from common import QUADROTOR, describe_machine, fly_starts, print_table
from matplotlib.figure import Figure
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from gym_newton_refine import NewtonRefine, VecNewtonRefine, load_policy
from gym_newton_refine.training import RefineCallback, imitate

# Proximity shrinks the correction by 1 + 50, so the penalty on its square grows to match.
THROUGH = {"proximity": 50.0, "correction_penalty": 10 * 51**2}
PLAIN_PPO = {"n_steps": 512, "batch_size": 256, "gamma": 0.98}  # as in examples/train_agent.py
# The correction already sums up the future, so these learn from the immediate reward alone.
GREEDY_PPO = {"n_steps": 64, "batch_size": 128, "n_epochs": 5, "gamma": 0.0}


class Method(NamedTuple):
    algorithm: type
    options: dict
    steps: int
    wrapper: dict | None = None
    relabel: bool = False


METHODS = {
    "Plain PPO": Method(PPO, PLAIN_PPO, 200_000),
    "PPO through the wrapper": Method(PPO, GREEDY_PPO, 200_000, THROUGH),
    "PPO, no proximity or penalty": Method(PPO, PLAIN_PPO, 200_000, {}),
    "SAC through the wrapper": Method(SAC, {"gamma": 0.0}, 100_000, THROUGH),
    "SAC, relabelled": Method(SAC, {"gamma": 0.98}, 100_000, {}, relabel=True),
    "Imitation": Method(PPO, PLAIN_PPO, 20_000, {}),
}
FAILURES = ("PPO, no proximity or penalty", "SAC, relabelled")
COLUMNS = ("steps", "bare cost", "refined cost", "crashes so far", "mean violation so far")


class Recorder(VecEnvWrapper):
    """Counts crashes and violations, and scores the model at regular intervals."""

    def __init__(self, venv, interval):
        super().__init__(venv)
        self.interval, self.steps, self.crashes, self.violation, self.curve = (
            interval,
            0,
            0,
            0.0,
            [],
        )
        self.judge = NewtonRefine(gym.make(QUADROTOR, physics="pybullet"))

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        if self.steps >= len(self.curve) * self.interval:
            self.score()
        result = *_, dones, infos = self.venv.step_wait()
        self.steps += self.num_envs
        self.crashes += sum(
            done and not info["TimeLimit.truncated"]
            for done, info in zip(dones, infos, strict=True)
        )
        self.violation += sum(info["violation"] for info in infos)
        return result

    def score(self):
        policy = load_policy(self.model)
        self.judge.set_policy(policy)
        bare, refined = (
            # A flight that crashes is charged its last cost for the steps that it did not fly.
            np.mean(
                [np.pad(f.costs, (0, 250 - len(f.costs)), "edge") for f in fly_starts(env, policy)]
            )
            for env in (self.judge.env, self.judge)
        )
        self.curve.append(
            (self.steps, bare, refined, self.crashes, self.violation / max(self.steps, 1))
        )


def train(name, seed):
    method = METHODS[name]
    env = recorder = Recorder(make_vec_env(QUADROTOR, n_envs=8, seed=seed), method.steps / 10)
    if method.wrapper is not None:
        env = VecNewtonRefine(env, threads=1, ignore_wrappers=[Recorder], **method.wrapper)
    env = VecNormalize(env, norm_obs=False, gamma=method.options["gamma"])
    network = {"net_arch": [128, 128]}
    if method.algorithm is SAC:
        options = {"learning_rate": 1e-3, "ent_coef": "auto_0.05", "policy_kwargs": network}
    else:
        rate = LinearSchedule(5e-4, 1e-5, 1.0)
        options = {"learning_rate": rate, "policy_kwargs": {**network, "log_std_init": -2.3}}
    model = recorder.model = method.algorithm(
        "MlpPolicy", env, seed=seed, **options, **method.options
    )
    if name == "Imitation":
        imitate(model, env, method.steps, progress_bar=False)
    else:
        model.learn(
            method.steps, None if method.wrapper is None else RefineCallback(relabel=method.relabel)
        )
    del recorder.curve[10:]
    recorder.score()
    return recorder.curve


def plot(curves, path):
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    for column, axes in enumerate(figure.subplots(2, 2).flat, start=1):
        for method, runs in curves.items():
            steps, values = runs[0, :, 0] / 1000, runs[:, :, column]
            first = int(column > 2)  # nothing has been counted at step 0
            axes.plot(steps[first:], values.mean(axis=0)[first:], label=method)
            axes.fill_between(
                steps[first:], values.min(axis=0)[first:], values.max(axis=0)[first:], alpha=0.2
            )
        axes.set(
            xlabel="thousands of training steps",
            title=COLUMNS[column],
            yscale="symlog" if column == 3 else "log",
        )
    figure.axes[2].set_ylim(bottom=0)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", default="learning_curves.png")
    parser.add_argument("--all", action="store_true", help="with the set-ups that do not learn")
    args = parser.parse_args()
    methods = [name for name in METHODS if args.all or name not in FAILURES]
    describe_machine()
    jobs = [(method, seed) for method in methods for seed in range(args.seeds)]
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = np.array(pool.starmap(train, jobs, chunksize=1))
    curves = dict(zip(methods, np.split(results, len(methods)), strict=True))
    rows = []
    for method, runs in curves.items():
        first, last = runs[:, 0].mean(axis=0), runs[:, -1]
        bare = " / ".join(f"{cost:.3g}" for cost in last[:, 1])
        crashes = " / ".join(f"{count:.0f}" for count in last[:, 3])
        rows.append(
            [
                method,
                f"{last[0, 0]:,.0f}",
                f"{first[1]:.3g}",
                bare,
                f"{last[:, 2].mean():.3f}",
                crashes,
                f"{last[:, 4].mean():.4f}",
            ]
        )
    print_table(
        [
            "Method",
            "Steps",
            "Bare cost before",
            "Bare cost after, by seed",
            "Refined cost after",
            "Crashes, by seed",
            "Violation in training",
        ],
        rows,
    )
    plot(curves, args.plot)


if __name__ == "__main__":
    main()
