"""Small environments, each written in one of the ways that people write `step`."""

import collections
import dataclasses
import enum
import functools
import math
import random
import sys
import time
from math import sin
from typing import NamedTuple

import gymnasium as gym
import idiom_helpers
import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.patches import Circle
from scipy.integrate import RK45, ode, odeint, solve_ivp
from scipy.interpolate import CubicSpline, interp1d
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

IDIOMS = []
TARIFF = np.arange(24.0) % 5


class Plant(gym.Env):
    """`x` has three numbers. A subclass moves them, and returns the reward."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)
    gain = 0.5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.uniform(-1, 1, 3), 0
        self.prepare()
        return self.seen(), {}

    def prepare(self):
        pass

    def seen(self):
        return np.array(self.x, float)

    def move(self, a):
        self.x = 0.9 * self.x + self.gain * np.array([a[0], a[1], a[0] - a[1]])
        return -self.x @ self.x

    def has_ended(self):
        return False

    def step(self, action):
        reward = self.move(action)
        self.t += 1
        return self.seen(), reward, self.has_ended(), self.t >= 60, {"t": f"{self.x[0]:.2f}"}


def idiom(kind):
    IDIOMS.append(kind)
    return kind


@idiom
class MathAndCasts(Plant):
    def move(self, a):
        x, y, z = (float(v) for v in self.x)
        x += 0.1 * math.atan2(y, 2 + z * z) + sin(a[0]) * math.exp(-abs(x))
        y = math.copysign(min(abs(y + a[1]), 2), y + a[1]) - math.floor(z) / 10
        z = (z + a[0] + math.pi) % (2 * math.pi) - math.pi + int(x) / 7 + round(y, 1) / 3
        self.x = np.array([x, y, z], np.float32).astype(float)
        return -math.hypot(x, y) - np.float32(z) ** 2 + math.log(1 + x * x, 2) + np.sign(y)


@idiom
class MasksAndWrites(Plant):
    def move(self, a):
        force = np.zeros(3)
        force[:2] = np.clip(a, -0.7, None)
        force[2] -= np.where(self.x > 0, self.x, 0.1 * self.x).sum()
        view = self.x[1:]
        self.x += 0.3 * force
        view *= 0.9
        self.x[np.abs(self.x) > 1.2] *= -0.5
        self.x[self.x < -0.9] = 0.25
        return -np.sum(self.x[self.x > 0] ** 2) + np.any(self.x > 1) - np.std(self.x) + self.x.max()


@idiom
class Obstacles(Plant):
    def prepare(self):
        count = self.np_random.integers(20, 24)
        self.rocks = [{"at": self.np_random.uniform(-2, 2, 2), "size": 0.3} for _ in range(count)]

    def move(self, a):
        reward = super().move(a)
        for rock in self.rocks:
            gap = np.linalg.norm(self.x[:2] - rock["at"]) - rock["size"]
            if gap > 0.5:
                continue
            if gap < 0:
                return reward - 10
            reward -= 0.5 - gap
        return reward


@idiom
class Searches(Plant):
    def prepare(self):
        self.points = self.np_random.uniform(-2, 2, (5, 3))

    def move(self, a):
        super().move(a)
        distances = np.linalg.norm(self.points - self.x, axis=1)
        nearest = self.points[np.argmin(distances)]
        furthest = max(self.points, key=lambda point: abs(point[0] - self.x[0]))
        near = [d for d in distances if d < 2]
        for i, d in enumerate(distances):  # noqa: B007
            if d < 1.5:
                break
        else:
            i = -3
        return nearest[1] + furthest[2] + len(near) + sum(near) + sorted(distances)[1] + i


@idiom
class Loops(Plant):
    def move(self, a):
        self.x[0] += 5 * a[0]
        while self.x[0] > 1:
            self.x[0] -= 2
        while self.x[0] < -1:
            self.x[0] += 2
        elapsed = 0.0
        while elapsed < self.gain:
            self.x[1] += 0.1 * (a[1] - self.x[1])
            elapsed += 0.125
        return -(self.x[0] ** 2) if 0 < self.x[1] < 0.5 or not self.x[2] > 0 else 1.0


@idiom
class LinearSystems(Plant):
    def move(self, a):
        c = np.cos(self.x[0])
        mass = np.array([[2 + c, c], [c, 2.0]])
        large = np.eye(5)[::-1] * 3 + np.outer(np.r_[self.x, a], np.ones(5)) / 10
        self.x[:2] += 0.1 * np.linalg.solve(mass, a) + 0.01 * np.linalg.inv(mass).dot(self.x[1:])
        self.x[2] = np.linalg.solve(large, np.arange(5.0))[3] + np.cross(self.x, [1, 2, 3])[0] / 9
        return np.linalg.det(mass) - np.einsum("i,i", self.x, self.x) - np.trace(large)


@idiom
class Curves(Plant):
    drag = interp1d([-1, 0, 0.5, 1], [2, 0, 1, 3], fill_value="extrapolate")
    grid = np.linspace(-3, 3, 200)

    def prepare(self):
        self.hills = np.sin(3 * self.grid)
        self.wind = self.np_random.normal(size=200)
        self.path = CubicSpline(np.arange(0, 70, 10), self.np_random.normal(size=(7, 2)))

    def move(self, a):
        super().move(a)
        self.x[0] += 0.1 * np.interp(self.t / 10 - 3, self.grid, self.wind)
        self.x[1:] += 0.1 * (self.path(self.t) + self.path(self.x[0], 1))
        lift = np.interp(self.x[0], [-1, 0, 1], [0, self.gain, 0])
        return lift + float(self.drag(self.x[1])) + np.interp(self.x[2], self.grid, self.hills)


def swing(t, y, push):
    return [y[1], -4 * np.sin(y[0]) - 0.2 * y[1] + push, np.cos(t) - y[2]]


@idiom
class Odeint(Plant):
    def move(self, a):
        times = np.linspace(0, 0.3, 10)
        path = odeint(lambda y, t, push: swing(t, y, push), self.x, times, args=(a[0],))
        self.x = path[-1]
        return -(path[4, 0] ** 2)


@idiom
class SolveIvp(Plant):
    def move(self, a):
        span = (0.2 * self.t, 0.2 * self.t + 0.2)
        solution = solve_ivp(swing, span, self.x, args=(a[0],), rtol=1e-8, atol=1e-10)
        if not solution.success:
            raise RuntimeError(solution.message)
        self.x = solution.y[:, -1]
        return -(self.x[0] ** 2)


@idiom
class OldOde(Plant):
    def move(self, a):
        solver = ode(swing).set_integrator("dopri5", rtol=1e-9)
        solver.set_initial_value(self.x, 0).set_f_params(a[1])
        self.x = solver.integrate(0.1)
        return -(solver.y[0] ** 2)


@idiom
class KeptOde(Plant):
    def prepare(self):
        self.solver = ode(swing).set_integrator("dopri5", rtol=1e-9).set_initial_value(self.x)

    def move(self, a):
        self.solver.set_f_params(a[1])
        self.solver.integrate(self.solver.t + 0.1)
        stepper = RK45(lambda t, y: swing(t, y, a[0]), 0, self.solver.y, 0.1, rtol=1e-8)
        while stepper.status == "running":
            stepper.step()
        self.x = stepper.y
        return np.select([a[0] > 0, a[1] > 0], [1.0, np.r_[self.gain, a][0]], 3.0)


@idiom
class KeptOdeStepper(Plant):
    def prepare(self):
        self.push = 0.0
        self.stepper = RK45(self.slope, 0, self.x, 0.1, rtol=1e-9, atol=1e-11)

    def slope(self, t, y):
        return swing(t, y, self.push)

    def bonus(self):
        if self.x[0] > 0.5:
            return 2.0
        return -1.0 if self.x[1] > 0.5 else None

    def move(self, a):
        while self.stepper.status != "finished":
            self.stepper.step()
        self.x, now, self.push = self.stepper.y, self.stepper.t, a[0]
        self.stepper = RK45(self.slope, now, self.x, now + 0.1, rtol=1e-9, atol=1e-11)
        bonus = self.bonus()
        return -abs(a[1]) if bonus is None else bonus


@idiom
class Rotations(Plant):
    def prepare(self):
        self.attitude = Rotation.from_euler("zyx", self.x)

    def move(self, a):
        self.attitude = self.attitude * Rotation.from_rotvec([0.2 * a[0], 0.2 * a[1], 0.1])
        tilted = Rotation.from_matrix(self.attitude.as_matrix()).inv()
        self.x = self.attitude.as_euler("xyz") + tilted.apply([0, 0, 1]) + tilted.as_rotvec()
        turned = Rotation.from_euler("ZXZ", [a[0], 1.0, a[1]]).as_euler("ZYZ", degrees=True)
        return -self.attitude.magnitude() + turned.sum() / 100 + tilted.as_quat()[0] ** 2


class Pair(NamedTuple):
    first: float
    second: float


@dataclasses.dataclass(slots=True)
class Vector:
    x: float
    y: float

    def __add__(self, other):
        return Vector(self.x + other.x, self.y + other.y)

    @property
    def size(self):
        return math.sqrt(self.x**2 + self.y**2)


class Body:
    def __init__(self):
        self.__speed, self.parts = Vector(0.1, 0.2), {"wheel": Pair(1.0, 2.0)}

    def push(self, a, *, limit=1.5):
        self.__speed += Vector(*a)
        if self.__speed.size > limit:
            self.__speed = Vector(0.0, 0.1)
        self.parts["wheel"] = self.parts["wheel"]._replace(first=self.__speed.x)
        return self.__speed.size


@idiom
class NestedObjects(Plant):
    def prepare(self):
        self.body, weight = Body(), self.np_random.uniform()
        self.price = lambda value: weight * value
        self.scaled = functools.partial(idiom_helpers.damped, rate=0.5)

    def move(self, a):
        before = self.body.parts["wheel"].first
        self.x = self.scaled(self.x) + self.body.push(a) + idiom_helpers.OFFSET
        return self.price(before)


@idiom
class Histories(Plant):
    def prepare(self):
        self.sent = collections.deque([0.0] * 3, maxlen=3)
        self.recent, self.errors, self.window = collections.deque(maxlen=4), [], []

    def move(self, a):
        delayed = self.sent[0]
        self.sent.append(a[0])
        super().move([delayed, a[1]])
        self.recent.append(self.x[0])
        self.errors.append(self.x.copy())
        self.window.append(a[1])
        if len(self.window) > 3:
            self.window.pop(0)
        change = self.errors[-1][1] - self.errors[-2][1] if len(self.errors) > 1 else 0
        return np.mean(self.recent) + change + sum(self.window) + np.mean(self.errors[-3:])


@idiom
class ArrayThatGrowsFromNoAxis(Plant):
    def prepare(self):
        self.errors = np.zeros([])

    def move(self, a):
        reward = super().move(a)
        self.errors = np.append(self.errors, self.x[0])
        return reward - abs(self.errors[-2])


@idiom
class GrowingArrays(Plant):
    def prepare(self):
        self.path, self.log = self.x[:, None].copy(), np.zeros((100, 2))
        self.levels = [0.3]

    def move(self, a):
        self.x = 0.8 * self.path[:, -1] + a[0]
        self.path = np.hstack([self.path, self.x[:, None]])
        self.log[self.t + 1, 0] = 0.5 * self.log[self.t, 0] + a[1]
        self.log[self.t, 1] = self.x[0]
        self.levels.append(0.9 * self.levels[self.t] + a[1])
        return self.log[self.t + 1, 0] + self.levels[-1]


@idiom
class Series(Plant):
    def prepare(self):
        self.start = int(self.np_random.integers(1000))
        self.load = np.sin(np.arange(3000.0))[:, None] * [1, 2]
        self.frame = pd.DataFrame({"sun": self.np_random.uniform(size=70), "day": "Monday"})
        self.hourly = pd.DataFrame({"load": 1.0}, pd.date_range("2024", periods=70, freq="h"))
        self.plan = [{"goal": (0.1 * i, 1.0)} for i in range(70)]

    def move(self, a):
        reward, row = super().move(a), self.frame.iloc[self.t]
        self.x[0] += row["sun"] + self.frame.loc[self.t + 1, "sun"] - self.frame.sun.values[self.t]
        self.x[1] += self.load[self.start + self.t, 1] + self.load[self.t : self.t + 3, 0].mean()
        self.x[2] += self.hourly.index[self.t].hour / 24
        return reward * TARIFF[self.t % len(TARIFF)] + self.plan[self.t]["goal"][0]


class Phase(enum.Enum):
    OUT = 0
    BACK = 1


@idiom
class Modes(Plant):
    def prepare(self):
        self.phase, self.gear, self.last, self.reached = Phase.OUT, "low", None, False
        self.goals, self.goal = np.array([[0.5, 0], [-0.5, 1], [1.5, 2]]), 0

    def move(self, a):
        super().move(a * {"low": 0.5, "high": 1.0}[self.gear])
        reward = 0.0 if self.last is None else self.last - self.x[0]
        self.last = self.x[0]
        match self.phase:
            case Phase.OUT if self.x[0] > 1:
                self.phase = Phase.BACK
            case Phase.BACK:
                self.gear = "high"
        if not self.reached and self.x[1] > 1.5:
            self.reached, reward = True, reward + 5
        if abs(self.x[2] - self.goals[self.goal][0]) < 0.3:
            self.goal = min(self.goal + 1, 2)
        return reward + self.goals[self.goal, 1]


@idiom
class MapsAndQueues(Plant):
    heights = np.arange(10_000.0).reshape(100, 100) % 7

    def prepare(self):
        self.walls, self.stops = self.np_random.integers(0, 2, (4, 4)), [-0.5, 0.0, 0.5]

    def move(self, a):
        if not hasattr(self, "previous"):
            self.previous = 0.0
        reward, self.previous = super().move(a) - abs(a[0] - self.previous), a[0]
        if self.stops and self.x[0] > self.stops[0]:
            reward += self.stops.pop(0)
        i, j = np.clip(self.x[:2] + 2, 0, 3).astype(int)
        return reward + self.walls[i, j] + self.heights[20 * i][int(self.x[2] % 1 * 99)]


class Marker(Circle):
    """A thing to draw, which also moves."""

    def shift(self, push):
        self.level = 0.5 * self.level + push
        self.set_radius(self.get_radius() * 2 - push)


@idiom
class SettingsAndFilters(Plant):
    names, limits = ("left", "right"), np.array([np.inf, 2.0])

    def prepare(self):
        self.delays, self.marker = np.zeros((1, 2)), Marker((0, 0))
        self.marker.level = 0.0

    def move(self, a):
        smooth, self.delays = lfilter([0.3, 0.1], [2, -0.8], a[None], axis=0, zi=self.delays)
        for name, value, limit in zip(self.names, smooth[0], self.limits, strict=True):
            setattr(self, name, value if np.isinf(limit) else value / limit)
        self.marker.shift(a[0])
        return super().move([self.left, self.right]) + self.marker.level


@idiom
class DictObservation(Plant):
    observation_space = gym.spaces.Dict(
        speed=gym.spaces.Box(-np.inf, np.inf, (1,), np.float64),
        goal=gym.spaces.Box(-np.inf, np.inf, (2, 2), np.float64),
    )

    def prepare(self):
        self.goal, self.before = self.np_random.uniform(size=2), 0.0

    def seen(self):
        return {"speed": self.x[2:] - self.before, "goal": np.stack([self.goal, self.x[:2]])}

    def move(self, a):
        self.before = self.x[2]
        return super().move(a) + self.goal @ self.x[:2]

    def has_ended(self):
        return bool(np.any(np.abs(self.x) > 2) or abs(self.x[2] - self.before) > 0.9)


@idiom
class Bookkeeping(Plant):
    def prepare(self):
        self.rewards, self.began = [], time.time()

    def move(self, a):
        assert self.action_space.contains(a), f"{a!r} is invalid"
        if np.isnan(a).any() or not isinstance(a, np.ndarray):
            raise ValueError("bad action")
        if self.x[0] > 1e9:
            sys.exit(1)
        self.rewards.append(super().move(a))
        try:
            self.report = {
                "median": np.percentile(self.rewards, 90),
                "took": time.time() - self.began,
            }
            self.spectrum = np.abs(np.fft.rfft(self.x))
        except ValueError:
            pass
        return self.rewards[-1]


class Noisy(Plant):
    def move(self, a):
        gust = self.np_random.normal(0.2, 1, 3) + np.random.uniform(0, 1) + random.gauss(0.1, 2)
        gust += scipy.stats.norm(0.3, 1).rvs() + np.random.default_rng().exponential(0.4)
        if np.random.rand() < 0.1:
            gust += 100
        self.x = self.x + a[0] + gust
        return -self.x @ self.x
