"""A MuJoCo environment as a user would write one, with its own XML, observation and reward."""

from pathlib import Path

import numpy as np
from gymnasium import spaces
from gymnasium.envs.mujoco import MujocoEnv


class Tugboat(MujocoEnv):
    """Tows a ball on a ball joint to a goal that moves at each reset, through sluggish motors.

    It has a quaternion, actuator states, a shaped reward that remembers, a view of its data, and a
    goal that lives in its model.
    """

    def __init__(self):
        space = spaces.Box(-np.inf, np.inf, (13,), np.float64)
        MujocoEnv.__init__(self, str(Path(__file__).with_name("tugboat.xml")), 4, space)
        self.position, self.ball = self.data.qpos[:2], self.data.body("ball")
        self.miss = lambda: self.model.site("goal").pos[:2] - self.position

    def reset_model(self):
        self.model.site("goal").pos[:2] = self.np_random.uniform(-1, 1, 2)
        self.set_state(self.init_qpos, self.init_qvel)
        self.distance, self.steps = np.linalg.norm(self.miss()), 0
        return self.observe()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        before, self.distance = self.distance, np.linalg.norm(self.miss())
        self.steps += 1
        reward = 10 * (before - self.distance) - 0.01 * np.sum(np.square(action))
        return self.observe(), reward, bool(abs(self.position).max() > 3), self.steps == 30, {}

    def observe(self):
        swing = self.ball.xpos[:2] - self.position
        return np.concatenate([self.miss(), swing, self.data.qvel, self.data.act, self.position])
