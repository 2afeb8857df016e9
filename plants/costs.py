"""Plants with kinks, prices, bells and concave terms in their costs.

The method was developed on `DEVELOPMENT`. `HELD_OUT` were written once it was frozen.
"""

import casadi as ca
import numpy as np

from plants.priced import Priced

HOURS = np.arange(48) / 2
PRICE = 0.2 + 0.08 * np.sin(2 * np.pi * (HOURS - 12) / 24) + 0.05 * np.sin(4 * np.pi * HOURS / 24)


def _masses(x, u, r, dt=0.1):
    """Unit masses: their positions, and then their speeds."""
    n = u.numel()
    return [x[:n] + dt * x[n:] + dt**2 / 2 * u, x[n:] + dt * u]


def cart():
    """Mechanics: absolute values of the error and of the force."""

    def cost(x, u, r, kinks):
        return kinks.abs(x[0]) + 0.1 * kinks.abs(u)

    return Priced(_masses, cost, [2, 0], (-1, 1), [[-0.5, -0.7]], [0])


def battery():
    """Energy: buy low and sell high, at a linear price. Kilowatt hours, in half-hour steps."""

    def step(x, u, r):
        return [x + 0.5 * (0.95 * u[0] - u[1] / 0.95)]

    def cost(x, u, r, kinks):
        return 0.5 * r * (u[0] - u[1])

    bounds = {"state_bounds": (0, 10), "reference": PRICE, "horizon": 24, "steps": 144}
    return Priced(step, cost, [5], (0, 3), [[-0.1], [0.1]], [0.5, -0.5], **bounds)


def courier():
    """Robotics: the norms of the distance and of the thrust."""

    def cost(x, u, r, kinks):
        return kinks.norm(x[:2] - ca.DM([3, 1])) + 0.3 * kinks.norm(u)

    gain = [[-0.4, 0, -0.6, 0], [0, -0.4, 0, -0.6]]
    return Priced(_masses, cost, [0, 0, 0, 1], (-1.5, 1.5), gain, [1.1, 0.45])


def reacher():
    """Reinforcement learning: a bell-shaped reward, from far out on its flank."""

    def cost(x, u, r, kinks):
        return 0.01 * ca.sumsqr(u) - ca.exp(-ca.sumsqr(x[:2]) / 0.25)

    gain = [[-0.3, 0, -0.5, 0], [0, -0.3, 0, -0.5]]
    return Priced(_masses, cost, [2, -1.5, 0, 0], (-2, 2), gain, [0.05, 0])


def swing():
    """Mechanics: a cosine of the angle, on a pendulum that is too weak to lift itself at once."""

    def step(x, u, r):
        speed = x[1] + 0.05 * (-10 * ca.sin(x[0]) + u)
        return [x[0] + 0.05 * speed, speed]

    def cost(x, u, r, kinks):
        return 1 + ca.cos(x[0]) + 0.01 * x[1] ** 2 + 0.002 * u**2

    return Priced(step, cost, [0.3, 0], (-5, 5), [[0, 0.3]], [0], steps=150)


def warehouse():
    """Operations: the larger of a holding and a shortage cost, with a seasonal demand."""

    def step(x, u, r):
        return [x[0] + x[1] - r, u]

    def cost(x, u, r, kinks):
        return kinks.max(0.2 * x[0], -3 * x[0]) + 0.5 * kinks.max(0, u - 100)

    demand = 100 + 60 * np.sin(2 * np.pi * np.arange(26) / 26)
    return Priced(step, cost, [50, 80], (0, 140), [[-0.3, 0]], [110], reference=demand, horizon=20)


def fishery():
    """Economics: a linear profit on the catch, from a stock that regrows. Tonnes."""

    def step(x, u, r):
        return [x + 0.25 * (0.8 * x * (1 - x / 5000) - u * x)]

    def cost(x, u, r, kinks):
        return 400 * u - u * x

    return Priced(step, cost, [800], (0, 1), [[1e-4]], [0.35])


def house():
    """Buildings: a price on heat, and a charge for each degree of cold. Celsius and kilowatts."""

    def step(x, u, r):
        return [x[0] + 0.15 * (x[1] - x[0]) + 0.04 * (5 - x[0]), x[1] + 0.05 * (x[0] - x[1] + u)]

    def cost(x, u, r, kinks):
        return 0.5 * r * u + kinks.max(0, 20 - x[0])

    return Priced(step, cost, [18, 20], (0, 12), [[-3, 0]], [66], reference=PRICE, steps=144)


def pipeline():
    """Process: a concave charge for being off the level, as when any error at all is costly."""

    def step(x, u, r):
        return [x[0] + 0.2 * (x[1] - 0.5 * ca.sqrt(x[0])), 0.7 * x[1] + 0.3 * u]

    def cost(x, u, r, kinks):
        return ca.log(1 + 100 * (x[0] - 4) ** 2) + 0.2 * ca.sqrt(u + 0.1)

    return Priced(step, cost, [1, 0.5], (0, 2), [[-0.15, 0]], [1.5], horizon=20)


def insulin():
    """Medicine: low blood sugar is ten times as bad as high. In mg/dl, and steps of 10 minutes."""

    def step(x, u, r):
        return [x[0] + 0.03 * (190 - x[0]) - 0.01 * x[0] * x[1] + r, x[1] + 0.2 * (u - x[1])]

    def cost(x, u, r, kinks):
        return 0.1 * kinks.max(0, x[0] - 130) + kinks.max(0, 90 - x[0]) + 0.1 * u

    meals = 9 * np.exp(-((np.arange(36) - 15) ** 2) / 12)
    return Priced(step, cost, [170, 1], (0, 8), [[0.04, 0]], [-2.5], reference=meals, horizon=24)


def trader():
    """Finance: a forecast return, less a risk, a fee and an impact that grows as the power 1.5."""

    def step(x, u, r):
        return [x + u]

    def cost(x, u, r, kinks):
        return 2e-5 * x**2 - r * x + 0.02 * kinks.abs(u) + 0.002 * (u**2 + 1) ** 0.75

    forecast = 0.03 * np.sin(2 * np.pi * np.arange(40) / 40)
    return Priced(step, cost, [600], (-200, 200), [[-0.2]], [0], reference=forecast, horizon=20)


def reservoir():
    """Hydrology: water is worth its square root, and a flood has a price. Millions of m³ a week."""

    def step(x, u, r):
        return [0.995 * x + r - u]

    def cost(x, u, r, kinks):
        return 0.05 * kinks.max(0, x - 400) - ca.sqrt(u + 1)

    inflow = 30 + 25 * np.sin(2 * np.pi * np.arange(52) / 52)
    bounds = {"state_bounds": (50, 600), "reference": inflow, "horizon": 26, "steps": 208}
    return Priced(step, cost, [250], (0, 90), [[0.2]], [-25], **bounds)


def satellite():
    """Spaceflight: fuel for each thruster, on the way to a point in orbit. Metres and minutes."""

    def step(x, u, r, n=0.065):
        up, along = x[2] + 3 * n**2 * x[0] + 2 * n * x[3] + u[0], x[3] - 2 * n * x[2] + u[1]
        return [x[0] + up, x[1] + along, up, along]

    def cost(x, u, r, kinks):
        return 0.01 * kinks.norm(x[:2]) + kinks.abs(u[0]) + kinks.abs(u[1])

    gain = [[-0.03, 0, -0.25, -0.1], [0, -0.015, 0.1, -0.25]]
    return Priced(step, cost, [40, -300, 0, 0], (-2, 2), gain, [0, 0], horizon=30)


def server():
    """Computing: each waiting job costs the same, and power grows as the cube of the speed."""

    def step(x, u, r):
        return [x + r - 40 * u * x / (x + 10)]

    def cost(x, u, r, kinks):
        return 0.02 * x + 1.5 * u**3

    jobs = 20 + 14 * np.sign(np.sin(2 * np.pi * (np.arange(30) + 0.5) / 30))
    limits = {"state_bounds": (0, None), "reference": jobs, "horizon": 20}
    return Priced(step, cost, [80], (0.1, 1.5), [[0.03]], [0], **limits)


def antenna():
    """Communications: the logarithm of a beam's gain, as it follows a passing source. Degrees."""

    def step(x, u, r):
        return [x[0] + 0.1 * x[1], 0.9 * x[1] + u]

    def cost(x, u, r, kinks):
        return 0.05 * kinks.abs(u) - ca.log(1 + 20 * ca.exp(-((x[0] - r) ** 2) / 18))

    source = 12 * np.sin(2 * np.pi * np.arange(120) / 120)
    return Priced(step, cost, [-9, 0], (-3, 3), [[-0.1, -0.1]], [0], reference=source, steps=150)


def elevator():
    """Transport: the distance from a floor, a charge on speed beyond comfort, and on thrust."""

    def cost(x, u, r, kinks):
        return kinks.abs(x[0] - 9) + 5 * kinks.max(0, kinks.abs(x[1]) - 1.5) + 0.2 * u**2

    return Priced(_masses, cost, [0, 0], (-1.2, 1.2), [[-0.2, -0.8]], [1.8], steps=120)


def irrigation():
    """Agriculture: a yield that is a bell in the soil's moisture, less the price of water. Days."""

    def step(x, u, r):
        return [x + u - r * x / 100]

    def cost(x, u, r, kinks):
        return 0.02 * u - ca.exp(-(((x - 70) / 25) ** 2))

    drying = 6 + 3 * np.sin(2 * np.pi * np.arange(30) / 30)
    return Priced(step, cost, [30], (0, 12), [[-0.1]], [9], reference=drying, horizon=15)


def advertiser():
    """Marketing: sales grow as the logarithm of a goodwill that fades, and spending buys more."""

    def step(x, u, r):
        return [0.9 * x + u]

    def cost(x, u, r, kinks):
        return u - r * ca.log(1 + x / 50)

    season = 40 + 25 * np.sin(2 * np.pi * np.arange(24) / 24)
    limits = {"state_bounds": (0, None), "reference": season, "horizon": 24}
    return Priced(step, cost, [20], (0, 60), [[-0.05]], [20], **limits)


def ramp():
    """Traffic: each car that waits costs the same, and so does each beyond the road's capacity."""

    def step(x, u, r):
        return [x[0] + r - u, 0.8 * x[1] + u]

    def cost(x, u, r, kinks):
        return 0.1 * x[0] + kinks.max(0, x[1] - 50)

    cars = 8 + 4 * np.sin(2 * np.pi * np.arange(40) / 40)
    limits = {"state_bounds": (0, None), "reference": cars, "horizon": 20}
    return Priced(step, cost, [30, 40], (0, 20), [[0.3, 0]], [2], **limits)


def generator():
    """Power: a quadratic fuel bill with a price in it, and a fine on any imbalance. Megawatts."""

    def step(x, u, r):
        return [x + u]

    def cost(x, u, r, kinks):
        return 20 * x + 0.02 * x**2 + 90 * kinks.abs(x - r) + 3 * kinks.abs(u)

    load = 300 + 800 * (PRICE - 0.2)
    return Priced(step, cost, [200], (-15, 15), [[-0.1]], [30], reference=load, horizon=16)


def heliostat():
    """Solar: the cosine of the angle to the sun, less the wear of the drive. Radians."""

    def step(x, u, r):
        return [x[0] + 0.2 * x[1], 0.7 * x[1] + 0.3 * u]

    def cost(x, u, r, kinks):
        return 1 - ca.cos(x[0] - r) + 0.05 * kinks.abs(u)

    sun = np.sin(2 * np.pi * np.arange(80) / 80)
    return Priced(step, cost, [-2, 0], (-1, 1), [[-0.3, 0]], [0], reference=sun, horizon=25)


def epidemic():
    """Public health: a charge on cases, a larger one beyond the wards, and one on distancing."""

    def step(x, u, r):
        new = 0.5 * (1 - u) * x[0] * x[1]
        return [x[0] - new, 0.8 * x[1] + new]

    def cost(x, u, r, kinks):
        return x[1] + 20 * kinks.max(0, x[1] - 0.05) + 0.5 * u**2

    return Priced(step, cost, [0.98, 0.02], (0, 0.8), [[0, 4]], [0], horizon=25, steps=80)


def submarine():
    """Marine: the larger of the errors of depth and of pitch, and the square of the planes."""

    def step(x, u, r):
        return [x[0] + ca.sin(x[1]), x[1] + 0.5 * x[2], 0.8 * x[2] - 0.02 * x[1] + 0.05 * u]

    def cost(x, u, r, kinks):
        return kinks.max(kinks.abs(x[0]), 10 * kinks.abs(x[1])) + u**2

    return Priced(step, cost, [10, 0, 0], (-0.5, 0.5), [[-0.03, -0.8, -1]], [0], horizon=30)


DEVELOPMENT = [cart, battery, courier, reacher, swing, warehouse, fishery, house, pipeline]
DEVELOPMENT += [insulin, trader, reservoir, satellite, server, antenna]
HELD_OUT = [elevator, irrigation, advertiser, ramp, generator, heliostat, epidemic, submarine]
