"""Add the one line to the shipped agent, and score it with SB3's own `evaluate_policy`."""

from importlib.resources import files

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from gym_newton_refine import NewtonRefine

model = PPO.load(files("gym_newton_refine") / "assets/quadrotor_ppo.zip", device="cpu")
env = Monitor(gym.make("gym_newton_refine/Quadrotor-v0", random_start=False))
print("return alone:  ", evaluate_policy(model, env, n_eval_episodes=1)[0])

env = NewtonRefine(env, model)
print("return refined:", evaluate_policy(model, env, n_eval_episodes=1)[0])
