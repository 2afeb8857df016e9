"""RL Zoo's MuJoCo agents, alone and refined, with the simulator as the model.

python benchmarks/mujoco_agents.py rl-trained-agents [--only returns|limits|speed|tuned]
"""

import argparse
import functools
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import torch
from common import describe_machine, print_table
from stable_baselines3 import SAC

from gym_newton_refine import Evaluation, NewtonRefine, evaluate, find_task, load_policy, tune
from gym_newton_refine.evaluation.rebuild import make
from gym_newton_refine.simulators import search

ROBOTS = ("HalfCheetah", "Hopper", "Walker2d", "Swimmer")
OTHERS = "Ant Humanoid HumanoidStandup InvertedPendulum InvertedDoublePendulum Pusher Reacher"
FIRST_SEED, SEEDS = 1000, 3  # the defaults were chosen on seeds 100 to 105, and `tune` starts at 0
EPISODES = dict.fromkeys(ROBOTS, SEEDS) | {"HalfCheetah": 6, "Swimmer": 6}  # which are quicker


def agent(checkout, algorithm, robot):
    policy = load_policy(Path(checkout, algorithm, f"{robot}-v3_1"))
    return make(f"{robot}-v5", policy), policy


def fly(env, policy, seed, steps=1000, each=lambda: None):
    observation, total = env.reset(seed=seed)[0], 0.0
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(policy.predict(observation)[0])
        total += reward
        each()
        if terminated or truncated:
            break
    return total


class Sampling(search.Search):
    """Predictive sampling round the policy: the same search with no derivatives. Their simulator
    steps go to more samples."""

    _linearized = 0


def three_ways(job):
    from gym_newton_refine.simulators import engine

    *which, seed = job
    env, policy = agent(*which)
    refined, returns = NewtonRefine(env, policy, threads=1), [fly(env, policy, seed)]
    dynamics, steps = refined._engine.dynamics, []
    for engine.Search in (search.Search, Sampling):
        dynamics.steps, taken = 0, []
        returns.append(fly(refined, policy, seed, each=functools.partial(taken.append, 1)))
        steps.append(dynamics.steps / len(taken))
    return returns + steps


def gain(bare, refined):
    """In percent of the agent's own return, with the paired 95% interval."""
    paired = Evaluation([], {"return": bare}, {"return": refined}, {})
    return 100 * np.array(paired.difference()) / bare.mean()


def returns(checkout):
    rows, gains = [], []
    with multiprocessing.get_context("spawn").Pool(
        initializer=torch.set_num_threads, initargs=[1]
    ) as pool:
        agents = [(algorithm, robot) for robot in ROBOTS for algorithm in ("sac", "ppo", "a2c")]
        jobs = [
            (checkout, *which, FIRST_SEED + i)
            for which in agents
            for i in range(EPISODES[which[1]])
        ]
        flown = pool.imap(three_ways, jobs)
        for algorithm, robot in agents:
            bare, newton, sampled, *steps = np.transpose(
                [next(flown) for _ in range(EPISODES[robot])]
            )
            gains.append([gain(bare, newton), gain(bare, sampled)])
            cells = ["{:+.1f}% [{:+.1f}, {:+.1f}]".format(*found) for found in gains[-1]]
            means = [f"{side.mean():.0f}" for side in (bare, newton, sampled)]
            rows.append(
                [
                    f"{robot}, {algorithm.upper()}",
                    *means[:2],
                    cells[0],
                    cells[1],
                    "{:.0f} / {:.0f}".format(*np.mean(steps, axis=1)),
                ]
            )
            print(rows[-1], flush=True)
    newton, sampled = (f"{median:+.1f}%" for median in np.median(gains, axis=0)[:, 0])
    rows.append(["Median", "", "", newton, sampled, ""])
    print_table(["Agent", "Alone", "Refined", "Gain", "Sampling alone", "Simulator steps"], rows)


LIMITS = [  # the state's index counts through qpos and then qvel
    ("HalfCheetah", "Speed of the back thigh", 12),
    ("HalfCheetah", "Pitch", 2),
    ("Walker2d", "Speed of the right thigh", 12),
    ("Hopper", "Speed of the foot", 11),
]


def limited(job):
    checkout, (robot, name, index) = job
    env, policy = agent(checkout, "sac", robot)
    used = []
    fly(env, policy, 0, each=lambda: used.append(abs(env.unwrapped.state_vector()[index])))
    most = 0.7 * np.quantile(used, 0.99)
    task = find_task(env).constrain(lambda x, u, _: [x[index] <= most, x[index] >= -most])
    result = evaluate(
        env, policy, task, episodes=SEEDS, seed=FIRST_SEED, threads=1, progress_bar=False
    )
    cells = [
        " → ".join(f"{side[measure].mean():{form}}" for side in (result.bare, result.refined))
        for measure, form in (("violation", ".2g"), ("return", ".0f"), ("length", ".0f"))
    ]
    return [robot, f"{name} ≤ {most:.2g}", *cells]


def limits(checkout):
    with multiprocessing.get_context("spawn").Pool(
        initializer=torch.set_num_threads, initargs=[1]
    ) as pool:
        rows = pool.map(limited, [(checkout, limit) for limit in LIMITS], 1)
    print_table(["SAC on", "Limit", "Mean excess", "Return", "Steps"], rows)


def timed(env, policy, steps):
    """Seconds for a step: on one thread, for as many bare `mj_step`s, and on two threads.

    The flights take turns. A step's time is its least over the rounds, which drops interruptions.
    An untrained critic would be left out, for a longer tail, so this insists on it.
    """
    one, two = (NewtonRefine(env, policy, threads=threads, critic=True) for threads in (1, 2))
    plant, dynamics, rounds = env.unwrapped, one._engine.dynamics, []
    data = mujoco.MjData(plant.model)

    def alone():
        """The bare steps fly the plan's actions from here, and are scaled to the step's count."""
        controls = dynamics.controls(one._engine._plans[1].steps["action"][1:])
        mujoco.mj_copyData(data, plant.model, plant.data)
        start = time.perf_counter()
        for data.ctrl[:] in controls:
            mujoco.mj_step(plant.model, data, plant.frame_skip)
        bare = (time.perf_counter() - start) * dynamics.steps / max(len(controls), 1)
        rounds[-1][0].append(one.timings["total"])
        rounds[-1][1].append(bare)
        dynamics.steps = 0

    for _ in range(9):
        rounds.append(([], [], []))
        fly(one, policy, 0, steps, alone)
        fly(two, policy, 0, steps, lambda: rounds[-1][2].append(two.timings["total"]))
    return np.min(rounds, axis=0).mean(axis=1)


def speed(checkout):
    """The Zoo's SAC agents where it has them, and otherwise untrained ones of the same size."""
    rows = []
    for robot in (*ROBOTS, *OTHERS.split()):
        if robot in ROBOTS:
            env, policy = agent(checkout, "sac", robot)
        else:
            env = gym.make(f"{robot}-v5")
            policy = load_policy(SAC("MlpPolicy", env, buffer_size=1, seed=0))
        one, bare, two = timed(env, policy, 40 if robot in ROBOTS else 4)
        ratios = (one / bare, one / two, env.unwrapped.dt / two)
        rows.append([robot, f"{1e3 * one:.1f}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["Environment", "One thread (ms)", "Of its bare steps", "Two threads' speed-up"]
    print_table([*header, "Real-time factor"], rows)


def tuned(checkout):
    env, policy = agent(checkout, "sac", "HalfCheetah")
    print(settings := tune(env, policy, budget=180, progress_bar=False))
    result = evaluate(env, policy, episodes=SEEDS, seed=FIRST_SEED, progress_bar=False, **settings)
    found = gain(result.bare["return"], result.refined["return"])
    print(
        "On the table's seeds: {:.0f}, {:+.1f}% [{:+.1f}, {:+.1f}]".format(
            result.refined["return"].mean(), *found
        )
    )


def main():
    tables = {table.__name__: table for table in (returns, limits, speed, tuned)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=lambda text: Path(text).absolute())
    parser.add_argument("--only", choices=tables)
    options = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:  # for the log that HalfCheetah's own XML causes
        os.chdir(folder)
        for name, table in tables.items():
            if options.only in (None, name):
                table(options.checkout)


if __name__ == "__main__":
    main()
