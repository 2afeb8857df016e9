"""From an untrained network to an agent that flies unaided, in 10,000 steps."""

import argparse

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from gym_newton_refine import VecNewtonRefine, evaluate
from gym_newton_refine.training import imitate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=10_000)
args = parser.parse_args()

env = VecNewtonRefine(make_vec_env("gym_newton_refine/Quadrotor-v0", n_envs=4))
model = imitate(PPO("MlpPolicy", env, seed=0, device="cpu"), env, args.steps)
model.save("imitated.zip")
print(evaluate("gym_newton_refine/Quadrotor-v0", model, episodes=10))
