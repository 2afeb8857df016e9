"""Environments whose own code is the model: the returns of agents, and the cost of a step.

python benchmarks/simulators.py rl-trained-agents [--only box2d|packages|overhead|memory]

It needs Box2D, dm_control with Shimmy, Gymnasium-Robotics and gym-electric-motor.
"""

import argparse
import importlib
import multiprocessing
import os
import resource
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from common import describe_machine, print_table
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_newton_refine import NewtonRefine, evaluate, load_policy

os.environ["MUJOCO_GL"] = "disable"
warnings.simplefilter("ignore")
FIRST_SEED = 1000
QUIET = {"seed": FIRST_SEED, "progress_bar": False}
PACKAGES = {
    "dm_control": "shimmy",
    "PointMaze": "gymnasium_robotics",
    "Cont-": "gym_electric_motor",
}
HEADER = ["Agent", "Episodes", "Alone", "Refined", "Gain"]


def make(name):
    for prefix, package in PACKAGES.items():
        if name.startswith(prefix):
            importlib.import_module(package)
    return gym.make(name, disable_env_checker=True)


def row_of(name, result):
    means = (f"{side['return'].mean():.1f}" for side in (result.bare, result.refined))
    row = [
        name,
        len(result.seeds),
        *means,
        "{:+.1f} [{:+.1f}, {:+.1f}]".format(*result.difference()),
    ]
    print(row, flush=True)
    return row


def side_by_side(function, jobs):
    with multiprocessing.get_context("spawn").Pool(None, torch.set_num_threads, [1]) as pool:
        return pool.starmap(function, jobs, 1)


def zoo_agent(run, episodes):
    name = run.name.removesuffix("_1").replace("-v2", "-v3")
    result = evaluate(name, run, episodes=episodes, **QUIET)
    return row_of(f"{name}, {run.parent.name.upper()}", result)


def box2d(checkout):
    """A walker's episode takes minutes."""
    episodes = {"BipedalWalker-v3_1": 3, "LunarLanderContinuous-v2_1": 8}
    runs = [checkout / algorithm / name for name in episodes for algorithm in ("ppo", "a2c")]
    print_table(HEADER, side_by_side(zoo_agent, [(run, episodes[run.name]) for run in runs]))


def trained_agent(name, steps):
    venv = VecNormalize(make_vec_env(lambda: make(name), 4, seed=0))
    model = PPO("MultiInputPolicy", venv, n_steps=1024, batch_size=128, seed=0).learn(steps)
    result = evaluate(make(name), model, episodes=5, max_steps=300, **QUIET)
    return row_of(f"{name}, PPO for {steps:,} steps", result)


def packages(_):
    jobs = [("PointMaze_UMazeDense-v3", 60_000), ("dm_control/cartpole-swingup-v0", 60_000)]
    print_table(HEADER, side_by_side(trained_agent, jobs))


def refined(name, **settings):
    """With an untrained actor of PPO's size, on the environment's own code."""
    torch.manual_seed(0)
    env = make(name)
    sizes = gym.spaces.flatdim(env.observation_space), 64, 64, env.action_space.shape[0]
    layers = [(torch.nn.Linear(*sizes[i : i + 2]), torch.nn.Tanh()) for i in range(3)]
    policy = load_policy(torch.nn.Sequential(*(part for layer in layers for part in layer)))
    if type(env.unwrapped).__module__.startswith("gymnasium.envs.mujoco"):
        env.unwrapped.__class__ = type("Own", (type(env.unwrapped),), {})  # which has no formula
    return NewtonRefine(env, policy, **settings), policy


def flight(env, policy, steps):
    has_ended = True
    for _ in range(steps):
        observation = env.reset()[0] if has_ended else observation  # noqa: F821
        action = policy.predict(gym.spaces.flatten(env.observation_space, observation))[0]
        observation, _, *ends, _ = env.step(action)
        has_ended = any(ends)
        yield


def overhead(_):
    """After each step, another environment takes the last plan's actions, on its own."""
    rows = []
    for name in (
        *("InvertedDoublePendulum-v5", "Hopper-v5", "Ant-v5", "dm_control/cartpole-swingup-v0"),
        *("PointMaze_UMazeDense-v3", "LunarLanderContinuous-v3", "BipedalWalker-v3"),
        "Cont-CC-PMSM-v0",
    ):
        (env, policy), twin = refined(name, tail=20), make(name).unwrapped
        env.reset(seed=0), twin.reset(seed=0)
        dynamics, times = env._engine.dynamics, []
        for _ in flight(env, policy, 100):
            if env._engine._plans is None:
                continue
            actions, has_ended = env._engine._plans[1].steps["action"].astype(np.float32), False
            start, taken = time.perf_counter(), 0
            while taken < len(actions) and not has_ended:
                has_ended, taken = any(twin.step(actions[taken])[2:4]), taken + 1
            one = (time.perf_counter() - start) / taken
            times.append((one, env.timings["total"], env.timings["total"] / one / dynamics.steps))
            dynamics.steps = 0
            if has_ended:
                twin.reset()
        one, whole, ratio = np.median(times, axis=0)
        rows.append([name, f"{1e6 * one:.0f}", f"{1e3 * whole:.0f}", f"{ratio:.2f}"])
    print_table(["Environment", "Its step (µs)", "Our step (ms)", "Of its bare steps"], rows)


def peak_memory(name):
    env, policy = refined(name, horizon=2, tail=2)
    peaks = [
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss for _ in flight(env, policy, 10_000)
    ]
    return [name, *(f"{peaks[step - 1] / 1024:.1f}" for step in (1000, 5000, 10_000))]


def memory(_):
    """With a short plan, as it is the number of steps that counts."""
    names = ("InvertedDoublePendulum-v5", "LunarLanderContinuous-v3")
    header = ["Peak memory (MB)", "After 1,000 steps", "5,000", "10,000"]
    print_table(header, side_by_side(peak_memory, [(name,) for name in names]))


def main():
    tables = {table.__name__: table for table in (box2d, packages, overhead, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=lambda text: Path(text).absolute())
    parser.add_argument("--only", choices=tables)
    options = parser.parse_args()
    describe_machine()
    for name, table in tables.items():
        if options.only in (None, name):
            table(options.checkout)


if __name__ == "__main__":
    main()
