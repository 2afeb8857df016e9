"""The demo's second plant. It is plain Python and offers no equations, so the wrapper traces it."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array

DT, STEPS = 0.05, 200
ROPE, GRAVITY = 2.0, 9.81


class Crane(gym.Env[Array, Array]):
    """A trolley must bring its hanging load to position 0, and leave it still.

    The observation is the trolley's position and speed, and the rope's angle and its rate. The
    action is the trolley's acceleration.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float32)
    action_space = gym.spaces.Box(-2, 2, (1,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-1, 1, 4) * [3, 0, 0.2, 0]
        return self.state.astype(np.float32), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        (position, speed, angle, rate), push = self.state, float(action[0])
        speed += DT * push
        rate -= DT * (GRAVITY * math.sin(angle) + push * math.cos(angle)) / ROPE
        self.state = np.array([position + DT * speed, speed, angle + DT * rate, rate])
        load = self.state[0] + ROPE * math.sin(self.state[2])
        reward = -DT * (abs(load) + rate**2 + 0.01 * push**2)
        return self.state.astype(np.float32), reward, False, False, {"load": load}
