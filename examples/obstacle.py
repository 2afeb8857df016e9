"""The quadrotor flies round a ball that its policy never saw, wherever the ball is put."""

from importlib.resources import files

import casadi as ca
import gymnasium as gym
import numpy as np

from gym_newton_refine import NewtonRefine, find_task, load_policy

RADIUS, MARGIN = 0.15, 0.02  # the rows are soft and the model is not the plant: leave a margin
CENTRES = ([-0.6, -0.45, 0.95], [0.7, -0.05, 0.55], [-0.75, -0.05, 0.5])


def outside_ball(x, u, centre):
    return RADIUS + MARGIN - ca.norm_2(x[0:6:2] - centre)


def clearance(env, policy, centre):
    """The least distance to the ball's surface during one flight. Negative is a hit."""
    observation, _ = env.reset(seed=0)
    distances, done = [], False
    while not done:
        observation, _, terminated, truncated, _ = env.step(policy.predict(observation)[0])
        distances.append(np.linalg.norm(observation[0:6:2] - centre) - RADIUS)
        done = terminated or truncated
    return -np.inf if terminated else min(distances)


def main():
    policy = load_policy(files("gym_newton_refine") / "assets/quadrotor_ppo.zip")
    bare = gym.make("gym_newton_refine/Quadrotor-v0")
    task = find_task(bare).constrain(outside_ball, parameters=CENTRES[0])
    refined = NewtonRefine(bare, policy, task)
    results = []
    for centre in CENTRES:
        refined.set_parameters(centre)  # no rebuild
        alone, helped = (clearance(env, policy, centre) for env in (bare, refined))
        print(f"ball at {centre}: clearance {alone:+.3f} m alone, {helped:+.3f} m refined")
        results.append((alone, helped))
    return results


if __name__ == "__main__":
    main()
