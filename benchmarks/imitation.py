"""`imitate` with its defaults: 20,000 steps from SB3's default PPO network, on three seeds.

python benchmarks/imitation.py
"""

import argparse

import gymnasium as gym
from common import QUADROTOR, costs, fly_starts, join, print_table, violations
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor

from gym_newton_refine import NewtonRefine
from gym_newton_refine.training import imitate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    rows = []
    for seed in parser.parse_args().seeds:
        monitor = Monitor(gym.make(QUADROTOR))
        model = imitate(
            PPO("MlpPolicy", QUADROTOR, seed=seed),
            NewtonRefine(monitor),
            20_000,
            progress_bar=False,
        )
        flights = fly_starts(gym.make(QUADROTOR, physics="pybullet"), model)
        crashes = sum(length < 250 for length in monitor.get_episode_lengths())
        rows.append([seed, join(costs(flights)), join(violations(flights), 4), crashes])
    print_table(["Seed", "Bare tracking cost", "Bare violation", "Crashes in training"], rows)
