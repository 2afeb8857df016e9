"""Teaching with its defaults: the quadrotor beside MPC, good agents, and training on afterwards.

python benchmarks/imitation.py [--zoo rl-trained-agents] [--only quadrotor|cheetah|afterwards]
"""

import argparse
import io
import itertools
import multiprocessing
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from common import QUADROTOR, describe_machine, join, print_table
from learning_curves import bare_return
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.monitor import Monitor

from gym_newton_refine import NewtonRefine, load_policy
from gym_newton_refine.training import RefineCallback, imitate

FLIGHTS, FIRST_SEED = 20, 1000
ALGORITHMS = {"PPO": PPO, "SAC": SAC, "A2C": A2C}


def flown(env, policy):
    """The mean tracking cost and violation of some flights from random starts."""
    steps = []
    for seed in range(FIRST_SEED, FIRST_SEED + FLIGHTS):
        observation, ends = env.reset(seed=seed)[0], ()
        while not any(ends):
            observation, _, *ends, info = env.step(policy.predict(observation)[0])
            steps.append((info["tracking_cost"], info["violation"]))
    assert len(steps) == 250 * FLIGHTS, "a flight has crashed"
    return np.mean(steps, axis=0)


class Violations(gym.Wrapper):
    total = 0.0

    def step(self, action):
        *result, info = super().step(action)
        self.total += info["violation"]
        return *result, info


def quadrotor(seed):
    monitor = Monitor(counter := Violations(NewtonRefine(gym.make(QUADROTOR))))
    model = PPO("MlpPolicy", monitor, seed=seed)
    policy = load_policy(model.learn(10_000, RefineCallback()))
    crashes = sum(length < 250 for length in monitor.get_episode_lengths())
    converged = NewtonRefine(gym.make(QUADROTOR), policy, optimized_stages=40, linearizations=50)
    (cost, violation), (best, _) = flown(gym.make(QUADROTOR), policy), flown(converged, policy)
    costs = f"{cost:.4f}", f"{best:.4f}", f"{cost / best - 1:+.1%}"
    return [seed, *costs, f"{violation:.4f}", f"{counter.total / 10_000:.5f}", crashes]


def cheetah(zoo, algorithm, steps, seed):
    warnings.simplefilter("ignore")
    env, run = gym.make("HalfCheetah-v5"), zoo / algorithm.lower() / "HalfCheetah-v3_1"
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    old = {"learning_rate": 3e-4, "lr_schedule": None, "buffer_size": 1, "_last_obs": None}
    model = ALGORITHMS[algorithm].load(
        run / "HalfCheetah-v3.zip", custom_objects=spaces | old, verbose=0, tensorboard_log=None
    )
    statistics = next(run.glob("*/vecnormalize.pkl"), None)
    before = bare_return(env, load_policy(model, vec_normalize=statistics))
    refined = NewtonRefine(gym.make("HalfCheetah-v5"), vec_normalize=statistics, threads=1)
    imitate(model, refined, steps, seed=seed, progress_bar=False)
    after = bare_return(env, load_policy(model, vec_normalize=statistics))
    return [
        algorithm,
        f"{steps:,}",
        seed,
        f"{before:.0f}",
        f"{after:.0f}",
        f"{after / before - 1:+.1%}",
    ]


def afterwards(algorithm, seed):
    """The taught model is saved and loaded, so SAC goes on with an empty replay buffer."""
    kind, env = ALGORITHMS[algorithm], gym.make("Pendulum-v1")
    model = kind("MlpPolicy", NewtonRefine(gym.make("Pendulum-v1")), seed=seed)
    untrained, file = bare_return(env, load_policy(model)), io.BytesIO()
    model.learn(10_000, RefineCallback()).save(file)
    model = kind.load(io.BytesIO(file.getvalue()), gym.make("Pendulum-v1"))
    returns = [bare_return(env, load_policy(model))]
    for part in range(10):
        model.learn(2000, reset_num_timesteps=part == 0)
        returns.append(bare_return(env, load_policy(model)))
    kept = 100 * (np.array([returns[-1], min(returns[1:])]) - untrained) / (returns[0] - untrained)
    return [
        algorithm,
        seed,
        *(f"{r:.0f}" for r in (untrained, returns[0], returns[-1])),
        join(kept, 1),
    ]


def run(job):
    print(row := job[0](*job[1:]), flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a checkout of rl-trained-agents")
    parser.add_argument("--only", choices=("quadrotor", "cheetah", "afterwards"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--processes", type=int)
    args = parser.parse_args()
    parts = {
        quadrotor: ("Seed|Bare cost|MPC's|Above it|Bare violation|In training|Crashes", []),
        cheetah: (
            "Agent|Steps|Seed|Before|After|Gain",
            [[args.zoo] if args.zoo else [], ["SAC", "A2C"], [1000, 30_000]],
        ),
        afterwards: (
            "Agent|Seed|Untrained|Taught|Trained on|% kept: last / least",
            [["PPO", "SAC"]],
        ),
    }
    describe_machine()
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for part, (header, choices) in parts.items():
            if args.only in (None, part.__name__):
                jobs = itertools.product([part], *choices, args.seeds)
                print_table(header.split("|"), pool.map(run, jobs, chunksize=1))


if __name__ == "__main__":
    main()
