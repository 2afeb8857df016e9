"""RL Zoo's Pendulum and MountainCar agents on seeds 0 to 99, and what a short horizon does.

python benchmarks/zoo.py path/to/rl-trained-agents
"""

import argparse
from pathlib import Path

import numpy as np
from common import print_table

from gym_newton_refine import evaluate

ALGORITHMS = ("a2c", "ppo", "sac")
PENDULUM = {
    "Default": {},
    "No tail, no kept plan": {"tail": 0, "keep_plan": False},
    "Tail only": {"keep_plan": False},
    "`horizon=10`, no tail, no kept plan": {"horizon": 10, "tail": 0, "keep_plan": False},
    "`horizon=10`": {"horizon": 10},
    "Previous plan, no policy": {"start": "previous"},
}


def run(folder, **settings):
    return evaluate(
        folder.name.rpartition("_")[0], folder, episodes=100, progress_bar=False, **settings
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo", type=Path, help="a folder with runs such as ppo/Pendulum-v1_1")
    zoo = parser.parse_args().zoo
    agents, rows = [zoo / algorithm / "Pendulum-v1_1" for algorithm in ALGORITHMS], []
    for name, settings in PENDULUM.items():
        results = [run(folder, **settings) for folder in agents]
        if not rows:
            rows.append(
                ["Agent alone", *(f"{-result.bare['return'].mean():.1f}" for result in results)]
            )
        rows.append([name])
        for result in results:
            before, after = -result.bare["return"], -result.refined["return"]
            change, worse = after.mean() / before.mean() - 1, np.sum(after > before + 10)
            worst = np.max(after - before)
            rows[-1].append(f"{after.mean():.1f} ({change:+.1%}), {worse}, {worst:+.0f}")
    print("Pendulum-v1: mean cost (change), episodes worse by more than 10, worst change\n")
    print_table(["Settings", *(folder.parent.name.upper() for folder in agents)], rows)

    rows = []
    for folder in (zoo / algorithm / "MountainCarContinuous-v0_1" for algorithm in ALGORITHMS):
        result = run(folder)
        cells = (
            f"{result.bare[key].mean():{form}} → {result.refined[key].mean():{form}}"
            for key, form in (("return", ".1f"), ("terminated", ".0%"), ("length", ".0f"))
        )
        rows.append([folder.parent.name.upper(), *cells])
    print_table(["MountainCarContinuous-v0", "Return", "Success", "Steps"], rows)


if __name__ == "__main__":
    main()
