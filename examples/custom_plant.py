"""Your own plant: a gantry crane that must reach its goal without swinging its load."""

import casadi as ca
import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from gym_newton_refine import Problem, Task, check_task, evaluate


class Crane(gym.Env):
    """The environment that you already have. It shows position, speed, sway, sway rate and goal."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)  # times 3 m/s²

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.values, self.steps = np.array([0, 0, 0, 0, self.np_random.uniform(-2, 2)]), 0
        return self.values.astype(np.float32), {}

    def step(self, action):
        push = 3 * float(action[0])
        for _ in range(100):
            _, speed, sway, rate, _ = self.values
            swing = -9.81 * np.sin(sway) - push * np.cos(sway)
            self.values += 0.0005 * np.array([speed, push, rate, swing, 0])
        self.steps += 1
        position, _, sway, _, goal = self.values
        reward = -((position - goal) ** 2 + sway**2 + 0.01 * push**2)
        return self.values.astype(np.float32), reward, False, self.steps == 120, {}


def crane_task():
    """All that the refinement needs to know about it."""
    x, push, goal = ca.SX.sym("x", 4), ca.SX.sym("push"), ca.SX.sym("goal")
    position, speed, sway, rate = ca.vertsplit(x)
    problem = Problem(
        x,
        push,
        ode=[speed, push, rate, -9.81 * ca.sin(sway) - push * ca.cos(sway)],
        dt=0.05,
        residual=[position - goal, sway, 0.1 * push],
        state_bounds=([-np.inf, -1, -0.1, -np.inf], [np.inf, 1, 0.1, np.inf]),
        constraints=position + ca.sin(sway) <= 2.05,  # the load stays clear of a wall
        parameters=goal,
    )
    return Task(
        problem,
        observation=lambda x, reference, goal: [x, goal],
        state=lambda observation: observation[:4],
        parameters=lambda observation: observation[4],
        control=lambda action: 3 * action,
    )


if __name__ == "__main__":
    print(check_task(Crane(), crane_task()), end="\n\n")
    model = PPO("MlpPolicy", Crane(), n_steps=512, seed=0, device="cpu").learn(4096)
    print(evaluate(Crane, model, crane_task(), episodes=10))
