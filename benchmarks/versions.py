"""The quadrotor's whole step in this checkout and in another, such as the last release.

    GYM_NEWTON_REFINE_CFLAGS=-march=haswell python benchmarks/versions.py OTHER_CHECKOUT

Each has a process of its own, and they take turns, so that the ratios hold on a machine whose speed
drifts. Where a process's pages happen to lie moves its time by a few percent, so they are started
several times. SB3's `predict` runs between the steps, as it does for a user.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

BATCH = f"A batch of {(COUNT := 64)}, for each environment"


def serve():
    """For each line that it reads, fly the three starts, and print the median microseconds."""
    import gymnasium as gym
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv

    from gym_newton_refine import NewtonRefine, VecNewtonRefine
    from gym_newton_refine.evaluation.demo import AGENT, fly
    from gym_newton_refine.tasks.quadrotor import STARTS

    def make():
        return gym.make("gym_newton_refine/Quadrotor-v0")

    model = PPO.load(AGENT, device="cpu")
    env, venv = (
        NewtonRefine(make(), model),
        VecNewtonRefine(DummyVecEnv([make] * COUNT), model, threads=1),
    )
    for _ in sys.stdin:
        flights = [fly(env, model, start).timings for start in STARTS]
        times = {name: np.hstack([flight[name] for flight in flights]) for name in flights[0]}
        phases = [times[name] for name in times.keys() - {"total", "predict"}]
        times["Python and the estimator"], times[BATCH] = times["total"] - sum(phases), []
        venv.seed(0)
        observations = venv.reset()
        for _ in range(40):
            observations = venv.step(model.predict(observations, deterministic=True)[0])[0]
            times[BATCH].append(venv.timings["total"] / COUNT)
        print(json.dumps({name: 1e6 * np.median(t) for name, t in times.items()}), flush=True)


def take_turns(checkouts, rounds):
    piped = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            env=os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"},
            **piped,
        )
        for checkout in checkouts
    ]

    def turn(server):
        print(file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    times = [[turn(server) for server in servers] for _ in range(1 + rounds)]
    for server in servers:
        server.communicate()
    return times[1:]


def main():
    from common import describe_machine, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=6, help="after each start")
    args = parser.parse_args()
    describe_machine()
    checkouts = args.other.absolute(), Path(__file__).absolute().parents[1]
    rounds = [both for _ in range(args.starts) for both in take_turns(checkouts, args.rounds)]
    rows = []
    for name in rounds[0][0]:
        other, ours = np.array([[side[name] for side in both] for both in rounds]).T
        ratio = "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(other / ours, [0.5, 0, 1]))
        rows.append([name, f"{np.median(other):.1f}", f"{np.median(ours):.1f}", ratio])
    print_table(["Median µs", "The other", "This one", "Times as fast"], rows)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
