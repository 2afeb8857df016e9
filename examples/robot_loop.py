"""A loop of your own, with the work done before each measurement arrives."""

from importlib.resources import files

import gymnasium as gym
import numpy as np

from gym_newton_refine import Refiner, find_task

robot = gym.make("gym_newton_refine/Quadrotor-v0")  # stands in for the hardware
refiner = Refiner(find_task(robot), files("gym_newton_refine") / "assets/quadrotor_ppo.zip")

observation, _ = robot.reset(seed=0)
costs, delays = [], []
for _ in range(250):
    result = refiner.feedback(observation)  # only this is between sensor and motor
    delays.append(refiner.timings["total"])
    if result.status.fallback:
        print(result.status.message)
    observation, *_, info = robot.step(result.action)
    costs.append(info["tracking_cost"])
    refiner.prepare()

print(f"tracking cost {np.mean(costs):.3f}, median delay {1e6 * np.median(delays):.1f} us")
