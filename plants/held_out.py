"""Plants that were written after the method was frozen. A start ends with the last control, if it
has a rate limit."""

import casadi as ca
import numpy as np

from plants.plant import Plant, symbols


def fermenter():
    """Process: grow a culture that too much substrate inhibits, within its oxygen supply. Hours."""
    x, u, cells, substrate, dilution, feed = symbols(2, 2)
    growth = 0.53 * substrate / (0.12 + substrate + 0.4545 * substrate**2)
    ode = [(growth - dilution) * cells, dilution * (feed - substrate) - growth * cells / 0.4]
    limits = [(substrate, 0.4), (-substrate, -0.02), (growth * cells, 0.5), (dilution * feed, 1.3)]
    start, goal = [0.4, 0.1, 0.2, 1.1], [1.5302, 0.1746, 0.3, 4]
    bounds = ([0, 0], [0.6, 8])
    return Plant(x, u, ode, 0.1, start, goal, [5, 1, 1, 0.1], bounds, limits, [0.05, 0.3])


def ship():
    """Vehicle: a ship moves 200 m sideways, with a slow rudder and a limited rate of turn."""
    x, u, side, heading, turn, rudder = symbols(3, 1)
    ode = [7 * ca.sin(heading), turn, (0.08 * rudder - turn - 400 * turn**3) / 25]
    limits = [(turn, 0.012), (-turn, 0.012), (heading, 0.35), (side, 202)]
    goal, weights = [200, 0, 0, 0], [0.05, 1, 10, 1]
    return Plant(x, u, ode, 2, [0] * 4, goal, weights, (-0.6, 0.6), limits, [0.08], terminal=False)


def elastic_drive():
    """Drive: a servo turns a heavy load through a shaft that must not twist far."""
    x, u, load, load_speed, rotor, rotor_speed, volts = symbols(4, 1)
    shaft, current = 1280 * (rotor / 20 - load), (volts - 10 * rotor_speed) / 20
    ode = [
        load_speed,
        (shaft - 25 * load_speed) / 25,
        rotor_speed,
        (10 * current - 0.1 * rotor_speed - shaft / 20) / 0.5,
    ]
    limits = [(shaft, 40), (-shaft, 40), (current, 3), (-current, 3), (rotor_speed, 14)]
    goal, weights = [2, 0, 40, 0, 0], [100, 1, 0, 0, 0.05]
    return Plant(x, u, ode, 0.1, [0] * 5, goal, weights, (-220, 220), limits, [40])


def furnace():
    """Thermal: radiation heats a billet, whose skin must not run far ahead of its core. Kelvin."""
    x, u, wall, skin, core, power = symbols(3, 1)
    radiated, conducted = 4e-8 * (wall**4 - skin**4), 150 * (skin - core)
    ode = [
        (power - radiated - 10 * (wall - 300)) / 1e5,
        (radiated - conducted) / 3e4,
        conducted / 9e4,
    ]
    limits = [(skin - core, 120), (wall, 1180), (power - 40 * wall, 3e4)]
    start, goal = [700, 400, 400, 4e3], [1100, 1100, 1100, 8e3]
    return Plant(x, u, ode, 90, start, goal, [0, 0, 1, 1e-3], (0, 8e4), limits, [1e4])


def gantry_head():
    """Robot arm: a polar arm reaches round a post, with a limited speed at its tip."""
    x, u, reach, angle, slide, spin, force, torque = symbols(4, 2)
    ode = [
        slide,
        spin,
        reach * spin**2 + force / 2,
        (torque - 4 * reach * slide * spin) / (0.3 + 2 * reach**2),
    ]
    tip = reach * ca.vertcat(ca.cos(angle), ca.sin(angle))
    clearance = ca.norm_2(tip - ca.DM([0.7, 0.7]))
    limits = [(-clearance, -0.25), (slide**2 + (reach * spin) ** 2, 1), (reach, 1.05)]
    start, goal = [0.9, 0, 0, 0, 0, 0], [0.9, np.pi / 2, 0, 0, 0, 0]
    weights = [10, 10, 0.5, 0.5, 0.1, 0.1]
    return Plant(x, u, ode, 0.05, start, goal, weights, (-12, 12), limits, [4, 4])


def aircraft():
    """Aerospace: a jet climbs 400 m, within its attack angle, pitch, climb rate and load."""
    x, u, attack, pitch, rate, height, elevator = symbols(4, 1)
    lift, climb = 1.28 * attack + 0.3 * elevator, 128 * ca.sin(pitch - attack)
    ode = [rate - lift, rate, -5.4 * attack - 1.84 * rate - 17 * elevator, climb]
    limits = [(attack, 0.1), (pitch, 0.3), (climb, 30), (-13 * lift, 0.8), (height, 402)]
    goal, weights = [0, 0, 0, 400, 0], [1, 1, 1, 1, 10]
    return Plant(x, u, ode, 0.25, [0] * 5, goal, weights, (-0.26, 0.26), limits, [0.05])


PLANTS = [fermenter, ship, elastic_drive, furnace, gantry_head, aircraft]
