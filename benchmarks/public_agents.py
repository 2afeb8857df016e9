"""Train the PPO agent that `public_environments.py` refines, in one environment's subfolder.

    python benchmarks/public_agents.py SUBFOLDER [--steps STEPS]

PPO has SB3's defaults, behind a `VecNormalize`. It stops early once it has converged: when the mean
return of a round has not beaten the best by 2% for three rounds.
"""

import argparse
import contextlib
import io
import json
import os
import runpy
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

ROUND, PATIENCE, PROGRESS = 50_000, 3, 0.02


def has_converged(returns):
    if len(returns) <= PATIENCE:
        return False
    best = max(returns[:-PATIENCE])
    return max(returns[-PATIENCE:]) <= best + PROGRESS * abs(best)


def train(make, steps):
    venv = VecNormalize(make_vec_env(make, seed=0))
    model, returns = PPO("MlpPolicy", venv, seed=0, device="cpu"), []
    episodes = venv.venv.envs[0].get_episode_rewards()
    while model.num_timesteps < steps and not has_converged(returns):
        earlier = len(episodes)
        model.learn(ROUND, reset_num_timesteps=False)
        returns.append(float(np.mean(episodes[earlier:])))
    model.save("agent.zip")
    venv.save("vecnormalize.pkl")
    return {"converged": has_converged(returns), "steps": model.num_timesteps, "returns": returns}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subfolder", type=Path)
    parser.add_argument("--steps", type=int, default=2 * ROUND)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    os.chdir(arguments.subfolder)
    with contextlib.redirect_stdout(io.StringIO()):  # many environments print
        record = json.dumps(train(runpy.run_path("make.py")["make"], arguments.steps))
    Path("training.json").write_text(record)
    print(record)


if __name__ == "__main__":
    main()
