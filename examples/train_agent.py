"""Train the shipped agent: plain PPO on the quadrotor, with no refinement.

python examples/train_agent.py --output agent.zip
"""

import argparse

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

import gym_newton_refine  # noqa: F401  (registers the environment)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=4_000_000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--output", default="agent.zip")
args = parser.parse_args()

torch.set_num_threads(1)
env = make_vec_env("gym_newton_refine/Quadrotor-v0", n_envs=16, seed=args.seed)
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.98),  # rewards only: the agent needs no statistics
    learning_rate=LinearSchedule(5e-4, 1e-5, 1.0),
    n_steps=256,
    batch_size=256,
    gamma=0.98,
    # A full-scale action spins the body at 10 rad/s within one step, so explore gently.
    policy_kwargs={"net_arch": [128, 128], "log_std_init": -2.3},
    seed=args.seed,
    device="cpu",
    verbose=1,
)
model.learn(args.steps).save(args.output)
