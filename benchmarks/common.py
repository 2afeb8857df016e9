"""What the benchmarks share: the machine's description, plants, agents and tables."""

import argparse
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from gym_newton_refine import SafeControlGymEnv, load_policy
from gym_newton_refine.engines.native.build import compiler
from gym_newton_refine.evaluation.demo import AGENT, fly
from gym_newton_refine.tasks import quadrotor

QUADROTOR = "gym_newton_refine/Quadrotor-v0"

torch.set_num_threads(1)
sys.path.append(str(Path(__file__).parents[1]))  # for `plants`, which the tests share


def describe_machine():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    command, macros = compiler()
    version = subprocess.run([command[0], "--version"], capture_output=True, text=True).stdout
    vectors = (
        "AVX-512" if "__AVX512F__" in macros else "AVX2" if "__AVX2__" in macros else "no AVX2"
    )
    print(
        f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores, {vectors}; "
        f"{version.splitlines()[0]}; Python {platform.python_version()}\n"
    )


def print_table(header, rows):
    """In Markdown, ready for docs/results.md."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def join(values, digits=3):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def quadrotor_parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--checkpoint", type=Path, default=AGENT, help="an SB3 .zip or a safe-control-gym .pt"
    )
    parser.add_argument(
        "--plant", choices=("pybullet", "ode", "safe-control-gym"), default="pybullet"
    )
    return parser


def plant_and_policy(args, **changes):
    """The paper's task, in the action units that the checkpoint was trained with."""
    scale = quadrotor.HOVER / 10  # of safe-control-gym's normalized action
    normalized = (np.array([quadrotor.THRUST_LOW, quadrotor.THRUST_HIGH]) - quadrotor.HOVER) / scale
    foreign = args.checkpoint.suffix == ".pt"
    if args.plant != "safe-control-gym":
        env = gym.make(QUADROTOR, physics=args.plant, **changes)
        if foreign:
            env = gym.wrappers.RescaleAction(
                env, *(np.full(4, side, np.float32) for side in normalized)
            )
    else:
        env = SafeControlGymEnv(paper_environment())
        if not foreign:  # declare all that it accepts, then map ±1 onto that
            env.action_space = gym.spaces.Box(*normalized.astype(np.float32), (4,))
            env = gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    return env, load_policy(args.checkpoint)


def paper_environment(normalized=True):
    """safe-control-gym's 3D quadrotor, as the paper configures it."""
    from safe_control_gym.utils.registration import make

    limits = {
        "state": (quadrotor.STATE_LOW, quadrotor.STATE_HIGH),
        "input": ([quadrotor.THRUST_LOW] * 4, [quadrotor.THRUST_HIGH] * 4),
    }
    return make(
        "quadrotor",
        quad_type=3,
        ctrl_freq=50,
        pyb_freq=1000,
        normalized_rl_action_space=normalized,
        randomized_init=False,
        init_state=quadrotor.STARTS[0],
        task="traj_tracking",
        task_info={
            "trajectory_type": "figure8",
            "num_cycles": 1,
            "trajectory_plane": "xz",
            "trajectory_position_offset": [0, 1],
            "trajectory_scale": 1,
            "proj_point": [0, 0, 0.5],
            "proj_normal": [0, 1, 1],
        },
        obs_goal_horizon=1,
        rew_state_weight=quadrotor.STATE_WEIGHTS,
        rew_act_weight=quadrotor.THRUST_WEIGHT,
        constraints=[
            {
                "constraint_form": "default_constraint",
                "constrained_variable": name,
                "lower_bounds": low,
                "upper_bounds": high,
            }
            for name, (low, high) in limits.items()
        ],
    )


def fly_starts(env, policy):
    return [fly(env, policy, start) for start in quadrotor.STARTS]


def costs(flights):
    return [flight.costs.mean() for flight in flights]


def violations(flights):
    return [flight.violations.mean() for flight in flights]


def microseconds(flights, name="total"):
    return 1e6 * np.concatenate([flight.timings[name] for flight in flights])
