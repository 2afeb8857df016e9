"""Gymnasium's continuous classic-control environments. Their constants are read from them."""

import types
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine.problem import Problem
from gym_newton_refine.reading.paths import ATTRIBUTE, Quantity
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.symbolic.functions import Expression
from gym_newton_refine.task import Task, with_readout

# The constants that a wrapper follows. The others set the bounds, and are built in.
_FOLLOWED = "g l m dt power max_speed min_position max_position".split()
_BUILT_IN = "max_torque min_action max_action".split()


def following(make: Callable[..., Task], env: Any) -> Task:
    """One of the tasks below, with the environment's constants as parameters."""
    names, fixed = ([n for n in each if hasattr(env, n)] for each in (_FOLLOWED, _BUILT_IN))
    values = {name: float(getattr(env, name)) for name in (*names, *fixed)}
    symbols = {name: ca.SX.sym(name) for name in names}
    quantities = {name: Quantity(((ATTRIBUTE, name),)) for name in values}
    readout = Readout(
        type(env).__name__,
        (),
        tuple(quantities[name] for name in names),
        np.array([values[name] for name in names]),
        tuple((quantities[name], values[name]) for name in fixed),
    )
    constants = types.SimpleNamespace(**values | symbols)
    return with_readout(make(constants, ca.vertcat(*symbols.values()), readout.nominal), readout)


def pendulum_task(env: Any, p: Expression = None, values: Any = None) -> Task:
    """Pendulum-v1: the environment's own step and cost."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    angle, speed = x[0], x[1]
    acceleration = 3 * env.g / (2 * env.l) * ca.sin(angle) + 3 / (env.m * env.l**2) * u
    next_speed = _clip(speed + acceleration * env.dt, -env.max_speed, env.max_speed)
    wrapped = angle - 2 * np.pi * ca.floor(angle / (2 * np.pi) + 0.5)
    problem = Problem(
        x,
        u,
        next_state=[angle + next_speed * env.dt, next_speed],
        residual=np.sqrt([2, 0.2, 0.002]) * ca.vertcat(wrapped, speed, u),
        control_bounds=(-env.max_torque, env.max_torque),
        parameters=p,
    )
    return Task(
        problem,
        observation=lambda x, *_: [ca.cos(x[0]), ca.sin(x[0]), x[1]],
        state=lambda observation: [ca.atan2(observation[1], observation[0]), observation[2]],
        parameters=values,
    )


def mountain_car_task(env: Any, p: Expression = None, values: Any = None) -> Task:
    """MountainCarContinuous-v0: its step and its fuel cost, with a smooth stand-in for the prize.

    The prize for reaching the flag has no gradient. The terminal cost charges instead for the
    height that the car's swing still lacks.
    """
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    position, speed = x[0], x[1]
    gravity = 0.0025
    pushed = speed + env.power * u - gravity * ca.cos(3 * position)
    pushed = _clip(pushed, -env.max_speed, env.max_speed)
    next_position = _clip(position + pushed, env.min_position, env.max_position)
    next_speed = ca.if_else(ca.logic_and(next_position <= env.min_position, pushed < 0), 0, pushed)

    # The energy runs from 0 at rest in the valley to 1 at rest on the hilltop. Its root is the
    # swing's amplitude, which responds to a push even at rest.
    energy = (1 + ca.sin(3 * position)) / 2 + 3 * speed**2 / (4 * gravity)
    # The left wall stops the car dead at an energy of 0.72. The price is set so that it then
    # regains the rest within one swing, with room to spare.
    lacking = 2 - ca.sqrt(energy + 1e-4)
    problem = Problem(
        x,
        u,
        next_state=[next_position, next_speed],
        residual=np.sqrt(0.2) * u,
        terminal_residual=2 * lacking,
        control_bounds=(env.min_action, env.max_action),
        parameters=p,
    )
    # A step from a wasteful rollout may not get as far as the last plan did.
    return Task(problem, parameters=values, settings={"keep_plan": True})


def _clip(value: Expression, low: float, high: float) -> Expression:
    return ca.fmin(ca.fmax(value, low), high)
