"""Ways in which a plant differs from its model, and flights that measure the effect."""

import warnings

import casadi as ca
import gymnasium as gym
import numpy as np

from gym_newton_refine import NewtonRefine, Status
from gym_newton_refine.envs.physics import OdePhysics
from gym_newton_refine.envs.quadrotor import _WIND_FORCE
from gym_newton_refine.tasks import quadrotor

QUADROTOR = "gym_newton_refine/Quadrotor-v0"
WEAK_ROTOR = (0.9, 1, 1, 1)
ACTUATORS = {
    "Delay 1": {"delay": 1},
    "Delay 2": {"delay": 2},
    "Delay 3": {"delay": 3},
    "Lag 20 ms": {"motor_lag": 0.02},
    "Lag 40 ms": {"motor_lag": 0.04},
    "Lag 70 ms": {"motor_lag": 0.07},
    "Delay 1, lag 20 ms": {"delay": 1, "motor_lag": 0.02},
    "Delay 1, lag 50 ms, weak rotor": {"delay": 1, "motor_lag": 0.05, "rotor_gains": WEAK_ROTOR},
}


def drone(inertia=1.0, **faults):
    """Quadrotor-v0, whose inertia can be scaled too."""
    env = gym.make(QUADROTOR, **faults)
    if inertia != 1:
        mass, push = (
            faults.get("mass", quadrotor.MASS),
            _WIND_FORCE * np.array(faults.get("wind", [0] * 3)),
        )
        env.unwrapped._physics = OdePhysics(mass, push, inertia * quadrotor.INERTIA)
    return env


def mixture(seed):
    """The arguments of a drone with every fault at once."""
    random = np.random.default_rng(seed)
    return {
        "delay": int(random.integers(4)),
        "motor_lag": random.uniform(0, 0.08),
        "rotor_gains": random.uniform(0.9, 1.1, 4),
        "mass": quadrotor.MASS * random.uniform(0.85, 1.15),
        "inertia": np.exp(random.uniform(-0.5, 0.4)),
        "wind": random.uniform(-3, 3, 3),
    }


class Failing(gym.Wrapper):
    """Flies on the motors of another drone, from one step to another."""

    def __init__(self, env, start, end=np.inf, **faults):
        super().__init__(env)
        self.start, self.end = start, end
        self.sound, self.faulty = env.unwrapped._motors, drone(**faults).unwrapped._motors

    def reset(self, **arguments):
        self.faulty.reset()
        self.unwrapped._motors, self.clock = self.sound, 0
        return self.env.reset(**arguments)

    def step(self, action):
        failed = self.start <= self.clock < self.end
        self.unwrapped._motors, idle = (self.sound, self.faulty)[:: -1 if failed else 1]
        idle.drive(quadrotor.thrusts(np.clip(action, -1, 1).astype(float)))
        self.clock += 1
        return self.env.step(action)


def wrong_model(flipped=(), swapped=None, rotors=(0, 1, 2, 3), dt=quadrotor.DT, gravity=1):
    """The quadrotor's task, with the signs or the order of some terms wrong, or its dt."""
    task = quadrotor.quadrotor_task()
    problem = task.problem
    rows = ca.vertsplit(quadrotor.ode(problem.x, problem.u[list(rotors)]))
    rows[5] += (1 - gravity) * quadrotor.GRAVITY
    for i in flipped:
        rows[i] = -rows[i]
    for i, j in swapped or ():
        rows[i], rows[j] = rows[j], rows[i]
    return task.replace(problem=problem.replace(ode=rows, dt=dt))


WRONG_MODELS = {
    "Doubled dt": {"dt": 2 * quadrotor.DT},
    "Halved dt": {"dt": quadrotor.DT / 2},
    "Sign of the roll torque": {"flipped": [9]},
    "Signs of all torques": {"flipped": [9, 10, 11]},
    "Sign of the y acceleration": {"flipped": [3]},
    "Sign of the z acceleration": {"flipped": [5]},
    "Sign of the x velocity": {"flipped": [0]},
    "Sign of gravity": {"gravity": -1},
    "Roll and pitch torques swapped": {"swapped": [(9, 10)]},
    "x and y accelerations swapped": {"swapped": [(1, 3)]},
    "Two rotors swapped": {"rotors": (1, 0, 2, 3)},
}


def fly(env, agent, seed):
    """A flight's return and mean violation, whether it crashed, and its `model_mismatch` steps."""
    observation, _ = env.reset(seed=seed)
    rewards, violations, mismatches, crashed, truncated = [], [], 0, False, False
    while not (crashed or truncated):
        action, _ = agent.predict(observation, deterministic=True)
        observation, reward, crashed, truncated, info = env.step(action)
        rewards.append(reward)
        violations.append(info["violation"])
        mismatches += "refine" in info and info["refine"]["status"] is Status.MODEL_MISMATCH
    return sum(rewards), np.mean(violations), crashed, mismatches


def fly_seeds(env, agent, seeds=range(10)):
    """Those four as arrays, with an entry for each seed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the trust in the model")
        return np.array([fly(env, agent, seed) for seed in seeds]).T


def fly_mixtures(agent, noise, count=100):
    """Likewise for the agent alone and then refined, with an entry for each mixture."""
    refined, flights = NewtonRefine(drone(), agent), []
    for seed in range(count):
        refined.env = drone(observation_noise=noise, **mixture(seed))
        flights.append([fly_seeds(env, agent, [seed])[:, 0] for env in (refined.env, refined)])
    return np.transpose(flights, (1, 2, 0))


def steady_offset(plant, load, adapt):
    """How far a plant ends from its goal, by its cost's weights, under a load on its controls.

    The load is a share of the way from the goal's control to the nearer of the control's bounds.
    """
    problem, refiner = plant.task.problem, plant.refiner("good", adapt=adapt)
    low, high = problem.control_bounds
    push = load * np.minimum(high - plant.goal_control, plant.goal_control - low)
    x = np.array(plant.start, float)
    for _ in range(6 * plant.steps):
        x = problem.dynamics(x, refiner.refine(x).action + push, [], []).full().ravel()
    nx = plant.x.numel()
    return np.linalg.norm(plant.weights[:nx] * (x - plant.goal_state)[:nx])
