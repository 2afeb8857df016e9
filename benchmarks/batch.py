"""The batched wrapper's added time for each environment, against the single wrapper's.

Times are means over whole episodes of the closed loop, Python included, taken in turns.

    python benchmarks/batch.py
"""

import tracemalloc

import gymnasium as gym
import numpy as np
from common import QUADROTOR, describe_machine, print_table
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_newton_refine import NewtonRefine, VecNewtonRefine, load_policy
from gym_newton_refine.evaluation.demo import AGENT


def in_turns(contenders, model, rounds):
    """A row of times for each round. Each contender flies an episode, in slices of ten steps."""
    times = np.zeros((rounds, len(contenders)))
    for row in times:
        observations = [venv.reset() for venv in contenders]
        for _ in range(25):
            for i, venv in enumerate(contenders):
                wrappers = [venv] if isinstance(venv, VecNewtonRefine) else venv.envs
                for _ in range(10):
                    observations[i] = venv.step(
                        model.predict(observations[i], deterministic=True)[0]
                    )[0]
                    row[i] += (
                        1e6
                        * sum(wrapper.timings["total"] for wrapper in wrappers)
                        / venv.num_envs
                        / 250
                    )
    return times


def batch(count, policy, threads=1):
    return VecNewtonRefine(make_vec_env(QUADROTOR, count, seed=0), policy, threads=threads)


def singles(count, policy):
    venv = DummyVecEnv([lambda: NewtonRefine(gym.make(QUADROTOR), policy)] * count)
    venv.seed(0)
    return venv


def main():
    describe_machine()
    model = PPO.load(AGENT, device="cpu")
    policy = load_policy(model)
    contenders = {
        "One single wrapper": singles(1, policy),
        "64 single wrappers": singles(64, policy),
        "A batch of 64, one thread": batch(64, policy),
        "A batch of 64, two threads": batch(64, policy, threads=2),
    }
    times = in_turns(list(contenders.values()), model, rounds=7)
    rows = [
        [
            name,
            f"{np.median(t):.1f}",
            *(f"{np.median(t / times[:, base]):.2f}" for base in (0, 1)),
            f"{np.median(times[:, 2] / t):.2f}",
        ]
        for name, t in zip(contenders, times.T, strict=True)
    ]
    print_table(
        [
            "Wrapper",
            "µs per environment",
            "Of one single",
            "Of 64 singles",
            "Throughput, of one thread's",
        ],
        rows,
    )

    counts, batches, sizes = (64, 256, 1024, 4096), [], []
    for count in counts:
        venv = make_vec_env(QUADROTOR, count, seed=0)
        tracemalloc.start()
        batches.append(VecNewtonRefine(venv, policy, threads=1))
        sizes.append(tracemalloc.get_traced_memory()[0] / count / 1e3)
        tracemalloc.stop()
    times = in_turns(batches, model, rounds=1)[0]
    rows = [
        [count, f"{t:.1f}", f"{t / times[0]:.2f}", f"{size:.0f}"]
        for count, t, size in zip(counts, times, sizes, strict=True)
    ]
    print_table(["Environments", "µs per environment", "Of 64's", "kB per environment"], rows)


if __name__ == "__main__":
    main()
