"""Quadrotor-v0's task on rotorpy's Crazyflie, whose 72 ms lag, drag and mass the model lacks."""

import gymnasium as gym
import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from gym_newton_refine.tasks import quadrotor
from plants.faults import QUADROTOR

ROTORS = [0, 3, 2, 1]  # rotorpy numbers them clockwise, and spins them the other way


class RotorpyPhysics:
    def __init__(self):
        spins = {"rotor_directions": -quad_params["rotor_directions"]}
        self.vehicle = Multirotor(quad_params | spins, control_abstraction="cmd_motor_thrusts")

    def place(self, state):
        self.state = {
            "x": state[0:6:2],
            "v": state[1:6:2],
            "q": Rotation.from_euler("xyz", state[6:9]).as_quat(),
            "w": state[9:],
            "wind": np.zeros(3),
            "rotor_speeds": np.full(4, np.sqrt(quadrotor.HOVER / quad_params["k_eta"])),
        }

    def advance(self, thrusts):
        command = {"cmd_motor_thrusts": thrusts[ROTORS]}
        self.state = state = self.vehicle.step(self.state, command, quadrotor.DT)
        angles = Rotation.from_quat(state["q"]).as_euler("xyz")
        return np.r_[np.c_[state["x"], state["v"]].ravel(), angles, state["w"]]

    def close(self):
        pass


def rotorpy_drone(**arguments):
    env = gym.make(QUADROTOR, **arguments)
    env.unwrapped._physics = RotorpyPhysics()
    return env
