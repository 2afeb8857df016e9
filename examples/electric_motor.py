"""Current control of a DC motor that others simulate, with a model that is wrong twice over.

It leaves out the converter's delay of one step, and has 1.5 times the real inductance. This needs
https://github.com/upb-lea/gym-electric-motor.
"""

import casadi as ca
import gym_electric_motor as gem
import gymnasium as gym
import numpy as np
import torch
from gym_electric_motor.physical_system_wrappers import DeadTimeProcessor

from gym_newton_refine import Problem, Task, check_task, evaluate


class Motor(gym.Env):
    """Shows the current and its target, as shares of the current's limit."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float32)  # times 60 V

    def __init__(self, noise=0.0):
        self.noise = noise
        self.simulator = gem.make(
            "Cont-CC-PermExDc-v0",
            physical_system_wrappers=[DeadTimeProcessor(steps=1)],
            state_filter=["i"],
            visualization=(),
        ).unwrapped

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        observation, info = self.simulator.reset(seed=seed)
        return self.observe(*observation), info

    def step(self, action):
        observation, *rest = self.simulator.step(action)
        return self.observe(*observation), *rest

    def observe(self, current, target):
        return np.float32([current[0] + self.np_random.normal(0, self.noise), target[0]])


def motor_task(effort=0.02):
    """The motor turns at 100 rad/s, against which it makes 16.5 V.

    With far less weight on the `effort`, the plan corrects in one step. The current then trips its
    limit before the delay has shown itself, so that has to be declared with ``delay=1``.
    """
    current, volts, target = (ca.SX.sym(name) for name in ("current", "volts", "target"))
    resistance, inductance, limit = 0.016, 1.5 * 19e-6, 210
    problem = Problem(
        current,
        volts,
        ode=(volts - 16.5 - resistance * current) / inductance,
        dt=1e-4,
        residual=[(current - target) / limit, effort * (volts - 16.5)],
        state_bounds=(-0.95 * limit, 0.95 * limit),
        parameters=target,
    )
    return Task(
        problem,
        observation=lambda current, _, target: [current / limit, target / limit],
        state=lambda observation: limit * observation[0],
        parameters=lambda observation: limit * observation[1],
        control=lambda action: 60 * action,
        horizon=10,
    )


def proportional_agent():
    layer = torch.nn.Linear(2, 1)
    layer.weight.data[:], layer.bias.data[:] = torch.tensor([-0.2, 0.2]), 16.5 / 60
    return layer


def compare(noise=0.0, effort=0.02, **settings):
    agent, task = proportional_agent(), motor_task(effort)
    return evaluate(
        Motor(noise), agent, task, episodes=10, max_steps=500, progress_bar=False, **settings
    )


if __name__ == "__main__":
    print(check_task(Motor(), motor_task(), policy=proportional_agent()), end="\n\n")
    print(compare())
