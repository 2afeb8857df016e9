"""What real sensors and actuators do, and flights of machines.py under that."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from gym_newton_refine import Status


@dataclass(frozen=True)
class Effects:
    """Those of the actuator are shares of the largest action, and those of the sensor are in the
    states' units. Delays are in steps."""

    action_delay: int = 0
    delay_jitter: int = 0  # the most steps that are added to that, anew for each command
    dropped: float = 0.0  # the chance that a command is lost, so that the last one holds
    backlash: float = 0.0
    dead_zone: float = 0.0
    saturation: float = 1.0
    coulomb: float = 0.0
    dt_jitter: float = 0.0  # a share of the step, either way
    noise: float = 0.0
    bias: float = 0.0
    encoder: float = 0.0  # its resolution. The speeds are then differences of its readings.
    flex: float = 0.0  # the frequency, in cycles a step, of a resonance that the sensor sits on
    repeated: float = 0.0  # the chance that a reading is the last one again
    sensor_delay: int = 0
    constants: dict = field(default_factory=dict)  # by name: the share by which each is off


SIZES = {
    "action_delay": [2],
    "delay_jitter": [1, 2],
    "dropped": [0.1, 0.3],
    "backlash": [0.05, 0.15],
    "dead_zone": [0.05, 0.15],
    "saturation": [0.7, 0.4],
    "coulomb": [0.05, 0.15],
    "dt_jitter": [0.2, 0.5],
    "noise": [0.01, 0.03, 0.1],
    "bias": [0.02, 0.05],
    "encoder": [0.0015, 0.012],
    "flex": [0.1, 0.2],
    "repeated": [0.1, 0.3],
    "sensor_delay": [1, 2],
}
PAIRS = [
    {"noise": 0.01, "action_delay": 2},
    {"encoder": 0.0015, "action_delay": 1},
    {"noise": 0.03, "delay_jitter": 1},
    {"backlash": 0.05, "sensor_delay": 1},
    {"dropped": 0.1, "repeated": 0.1},
    {"bias": 0.02, "saturation": 0.7},
    {"flex": 0.2, "dt_jitter": 0.2},
]


def single_effects(machine):
    """None; each of those at each size; and each constant off by 10% to 30% either way."""
    absent = () if machine.rubs else ("coulomb", "dead_zone")
    cells = {"none": Effects()}
    for name, sizes in SIZES.items():
        cells |= {f"{name} {size}": Effects(**{name: size}) for size in sizes if name not in absent}
    for name in machine.constants:
        shares = (-0.3, -0.2, -0.1, 0.1, 0.2, 0.3)
        cells |= {f"{name} {share:+.0%}": Effects(constants={name: share}) for share in shares}
    return cells


def paired_effects(_):
    return {", ".join(f"{k} {v}" for k, v in pair.items()): Effects(**pair) for pair in PAIRS}


class Sensor:
    def __init__(self, machine, effects, random):
        self.machine, self.effects, self.random = machine, effects, random
        size = len(machine.positions)
        self.bias = effects.bias * random.choice([-1, 1], 2 * size)
        self.readings, self.bend = deque(maxlen=effects.sensor_delay + 1), np.zeros((2, size))
        rate = 2 * np.pi * effects.flex / machine.dt
        mode = [[0, 1, 0], [-(rate**2), -0.06 * rate, 1], [0, 0, 0]]  # with 3% of damping
        self.mode = expm(machine.dt * np.array(mode))[:2] * bool(rate)

    def read(self, x):
        effects, positions, speeds = self.effects, self.machine.positions, self.machine.speeds
        y = x + self.bias + effects.noise * self.random.normal(size=x.size)
        y[positions + speeds] -= 0.2 * self.bend.ravel()
        if effects.encoder:
            y[positions] = effects.encoder * np.round(y[positions] / effects.encoder)
            if self.readings:
                y[speeds] = (y - self.readings[-1])[positions] / self.machine.dt
        is_repeated = self.random.random() < effects.repeated and self.readings
        self.readings.append(self.readings[-1] if is_repeated else y)
        return self.readings[0]

    def shake(self, change):
        pushes = change[self.machine.speeds] / self.machine.dt
        self.bend = self.mode @ np.vstack([self.bend, pushes])


class Actuator:
    def __init__(self, machine, effects, random):
        self.machine, self.effects, self.random = machine, effects, random
        self.level = np.full(machine.task.problem.u.numel(), machine.rest)
        self.sent = [self.level] * (effects.action_delay + effects.delay_jitter)

    def deliver(self, action):
        effects, largest, rest = self.effects, self.machine.largest, self.machine.rest
        self.sent.append(action)
        late = self.sent[-1 - effects.action_delay - self.random.integers(effects.delay_jitter + 1)]
        play, dead = largest * effects.backlash / 2, largest * effects.dead_zone
        if self.random.random() >= effects.dropped:
            self.level = np.minimum(np.maximum(self.level, late - play), late + play)
        felt = self.level - np.minimum(np.maximum(self.level, -dead), dead)
        low, high = (rest + effects.saturation * (end - rest) for end in (-largest, largest))
        return np.minimum(np.maximum(felt, low), high)


class Flight(NamedTuple):
    total: float  # the return. After a crash, the last cost counts for each step that is left.
    crashed: bool
    chatter: float  # the root mean square change of the action in a step, in half ranges
    warned: bool  # whether any step had the status model_mismatch


def fly(machine, effects, seed, refiner=None):
    random, table = np.random.default_rng([seed, 1]), machine.task.reference
    sensor, actuator = Sensor(machine, effects, random), Actuator(machine, effects, random)
    shares = [1 + effects.constants.get(name, 0) for name in machine.constants]
    x, actions, total, crashed, warned = machine.start(seed), [], 0.0, False, False
    if refiner:
        refiner.reset()
    while len(actions) < machine.steps and not crashed:
        t = len(actions)
        observation = machine.observe(sensor.read(x), table[t % len(table)])
        action = machine.agent.predict(observation)[0]
        if refiner:
            result = refiner.refine(observation, action)
            action, warned = result.action, warned or result.status is Status.MODEL_MISMATCH
        actions.append(action := np.minimum(np.maximum(action, -machine.largest), machine.largest))
        dt = machine.dt * (1 + effects.dt_jitter * (2 * random.random() - 1))
        row, felt = table[(t + machine.lead) % len(table)], actuator.deliver(action)
        found = machine.step(x, felt, action, row, shares, dt, effects.coulomb)
        sensor.shake(found[:-1] - x)
        x, reward = found[:-1], found[-1]
        crashed = bool(((x < machine.limits[0]) | (x > machine.limits[1])).any())
        total += reward + crashed * min(reward, 0) * (machine.steps - len(actions))
    chatter = np.sqrt(np.mean(np.diff(actions, axis=0) ** 2)) / machine.largest
    return Flight(total, crashed, chatter, warned)


class Cell(NamedTuple):
    """Paired flights: the means of each side's, and the change of the return as a share."""

    alone: Flight
    refined: Flight
    change: float


def compare(machine, effects, refiner, seeds=range(10)):
    alone, refined = (
        Flight(*np.mean([fly(machine, effects, seed, side) for seed in seeds], axis=0))
        for side in (None, refiner)
    )
    return Cell(alone, refined, (refined.total - alone.total) / abs(alone.total))
