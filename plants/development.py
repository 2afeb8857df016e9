"""The plants that the method was developed on. A start ends with the last control, if it has a
rate limit."""

import casadi as ca
import numpy as np

from plants.plant import Plant, symbols


def reactor():
    """Process: an exothermic stirred tank goes to its unstable steady state. Minutes, kelvin."""
    x, u, concentration, T, coolant = symbols(2, 1)
    rate = 7.2e10 * ca.exp(-8750 / T) * concentration
    ode = [1 - concentration - rate, 350 - T + 209.2 * rate + 2.092 * (coolant - T)]
    limits = [(T, 352, 30)]
    start, goal = [0.877, 324.5, 300], [0.5, 350, 300]
    return Plant(x, u, ode, 0.05, start, goal, [30, 0.1, 0.02], (280, 330), limits, [8])


def four_tanks():
    """Process: two pumps on one supply fill four cross-coupled tanks. Centimetres."""
    x, u, *levels, left, right = symbols(4, 2)
    out = [0.1 * ca.sqrt(level) for level in levels]
    ode = [
        0.04 * left + out[2] - out[0],
        0.04 * right + out[3] - out[1],
        0.06 * right - out[2],
        0.06 * left - out[3],
    ]
    limits = [(levels[2], 6.5), (levels[3], 6.5), (left + right, 11)]
    goal = [16, 16, 5.76, 5.76, 4, 4]
    weights = [1, 1, 0, 0, 0.1, 0.1]
    return Plant(x, u, ode, 5, [3, 9, 1, 1], goal, weights, (0, 10), limits, terminal=False)


def lane_change():
    """Vehicle: change lane and speed up, within the tyres' friction circle."""
    x, u, side, heading, speed, steer, push = symbols(3, 2)
    turn = speed * ca.tan(steer) / 2.7
    ode = [speed * ca.sin(heading), turn, push]
    limits = [(push**2 + (speed * turn) ** 2, 9), (heading, 0.12), (side, 3.6)]
    start, goal, bounds = [0, 0, 12, 0, 0], [3.5, 0, 20, 0, 0], ([-0.5, -6], [0.5, 4])
    return Plant(x, u, ode, 0.1, start, goal, [2, 1, 0.5, 1, 0.1], bounds, limits, [0.02, 1])


def cruise():
    """Vehicle: close on a lorry from behind, keeping a time gap. Newtons and watts."""
    x, u, gap, speed, force = symbols(2, 1)
    ode = [20 - speed, (force - 0.4 * speed**2) / 1500]
    limits = [(speed, 30), (1.4 * speed - gap, 0, 28), (force * speed, 60e3)]
    start, goal = [150, 22, 0], [30, 20, 160]
    return Plant(x, u, ode, 0.25, start, goal, [1, 0.5, 1e-3], (-4500, 4000), limits, [800])


def motor():
    """Drive: a synchronous motor speeds up inside its current and voltage circles."""
    x, u, d, q, speed, vd, vq = symbols(3, 2)
    ode = [
        (vd - 0.3 * d) / 2e-3 + 3 * speed * q,
        (vq - 0.3 * q - 0.09 * speed) / 2e-3 - 3 * speed * d,
        400 * q,
    ]
    limits = [(ca.sumsqr(x[:2]), 100), (ca.sumsqr(u), 400)]
    goal, weights = [0, 0, 200, 0, 18], [0.3, 0.1, 1, 0.02, 0.02]
    return Plant(
        x, u, ode, 5e-4, [0, 0, 0], goal, weights, (-24, 24), limits, steps=150, terminal=False
    )


def floor_heating():
    """Thermal: warm a room through a floor that must not get hot. Kelvin, watts, seconds."""
    x, u, room, floor, power = symbols(2, 1)
    ode = [
        (400 * (floor - room) - 100 * (room - 273)) / 2e6,
        (power - 400 * (floor - room)) / 6e6,
    ]
    limits = [(floor, 301, 15), (room, 294.2, 10)]
    start, goal = [285, 286, 0], [294, 299.25, 2100]
    return Plant(x, u, ode, 600, start, goal, [1, 0, 1e-4], (0, 12e3), limits, [1500])


def arm():
    """Robot arm: two links swing up past the horizontal, on a limited power supply."""
    x, u, shoulder, elbow, *_ = symbols(4, 2)
    rates, bend, sway = x[2:], ca.cos(elbow), ca.sin(elbow)
    mass = ca.blockcat([[1.7 + bend, 0.35 + bend / 2], [0.35 + bend / 2, 0.35]])
    spin = sway / 2 * ca.vertcat(-rates[1] * (2 * rates[0] + rates[1]), rates[0] ** 2)
    outer = 4.9 * ca.cos(shoulder + elbow)
    weight = ca.vertcat(14.7 * ca.cos(shoulder) + outer, outer)
    ode = [rates, ca.solve(mass, u - spin - weight)]
    limits = [(rates[0], 2), (-rates[1], 2.5), (ca.dot(u, rates), 30), (elbow, 2), (-elbow, 2)]
    start, goal = [-1.2, 1.5, 0, 0], [np.pi / 2, 0, 0, 0, 0, 0]
    weights = [5, 5, 0.3, 0.3, 0.03, 0.03]
    return Plant(x, u, ode, 0.04, start, goal, weights, ([-30, -12], [30, 12]), limits)


def lander():
    """Aerospace: a rocket descends inside a cone to a hover, steering by its gimbal."""
    x, u, side, height, tilt, drift, climb, spin, thrust, gimbal = symbols(6, 2)
    ode = [
        drift,
        climb,
        spin,
        -thrust * ca.sin(tilt + gimbal) / 2e4,
        thrust * ca.cos(tilt + gimbal) / 2e4 - 9.81,
        -thrust * ca.sin(gimbal) * 2.5e-5,
    ]
    limits = [(-climb, 15), (tilt, 0.2), (-tilt, 0.2), (side - height, 0, 50), (-height, 0, 5)]
    start, goal = [60, 150, 0, 0, -10, 0, 196200, 0], [0, 5, 0, 0, 0, 0, 196200, 0]
    weights, bounds = [1, 1, 10, 1, 1, 10, 3e-5, 10], ([8e4, -0.15], [3.2e5, 0.15])
    return Plant(x, u, ode, 0.25, start, goal, weights, bounds, limits, [4e4, 0.05])


def cart_pole():
    """Unstable: carry an upright pole along a track, with little tilt and speed."""
    x, u, place, angle, speed, rate, force = symbols(4, 1)
    sine, cosine = ca.sin(angle), ca.cos(angle)
    push = (force + 0.1 * sine * (0.5 * rate**2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    ode = [speed, rate, push, (9.81 * sine - push * cosine) / 0.5]
    limits = [(angle, 0.15), (-angle, 0.15), (speed, 1.2), (place, 0.1)]
    start, weights = [-3, 0.08, 0, 0], [3, 1, 0.3, 0.1, 0.1]
    return Plant(x, u, ode, 0.05, start, [0] * 5, weights, (-6, 6), limits, terminal=False)


def crane():
    """Materials handling: a long move with little sway, that stops just short of a wall."""
    x, u, place, speed, sway, rate, push = symbols(4, 1)
    ode = [speed, push, rate, (-9.81 * ca.sin(sway) - push * ca.cos(sway)) / 5]
    limits = [(speed, 2), (sway, 0.06), (-sway, 0.06), (place + 5 * ca.sin(sway), 15.05)]
    goal, weights = [15, 0, 0, 0, 0], [1, 0.1, 1, 0.1, 0.1]
    return Plant(x, u, ode, 0.2, [0] * 5, goal, weights, (-1, 1), limits, [0.25])


PLANTS = [
    reactor,
    four_tanks,
    lane_change,
    cruise,
    motor,
    floor_heating,
    arm,
    lander,
    cart_pole,
    crane,
]
