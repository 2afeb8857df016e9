"""Fit a task, which describes the bare environment, to that environment with its wrappers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array, flat_bounds, layout_of
from gym_newton_refine.description import Description
from gym_newton_refine.problem import Problem
from gym_newton_refine.simulator.task import AnyDescription, SimulatorDescription, describe_any
from gym_newton_refine.symbolic import trace
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import find_task
from gym_newton_refine.tasks.layers import (
    changes_rewards,
    inside_of,
    is_transparent,
    layers_of,
    spaces_of,
    wrapper_names,
)
from gym_newton_refine.tasks.probe import Unpredictable, WrongSize, examine
from gym_newton_refine.transforms import Affine, Transform, extended

ROUNDINGS = 4  # that an action may go through on its way to being a control


def fit_task(
    env: gym.Env[Any, Any], task: Task | Problem | None, ignored: Iterable[Any] = ()
) -> AnyDescription:
    """Return the task in the units of `env`'s outermost observations and actions."""
    return fit_spaces(fit_single(env, task, wrapper_names(ignored)), env)


def fit_single(
    env: gym.Env[Any, Any], task: Task | Problem | None, ignored: set[str]
) -> AnyDescription:
    """As `fit_task`, but open to the wrappers of a batch round `env`."""
    check_spaces(env.observation_space, env.action_space)
    return fit_wrappers(describe_any(find_task(env) if task is None else task), env, ignored)


def fit_wrappers(task: AnyDescription, env: Any, ignored: set[str]) -> AnyDescription:
    """Take a task through the wrappers of an environment, or through those of a whole batch."""
    for depth, wrapper in reversed(list(enumerate(layers_of(env)[:-1]))):
        if type(wrapper).__name__ in ignored:
            continue
        if isinstance(task, SimulatorDescription) and changes_rewards(wrapper):
            task = task.behind_reward_wrapper(type(wrapper).__name__)
        if is_transparent(wrapper):
            continue
        observation_space, action_space = spaces_of(inside_of(wrapper))
        check_spaces(observation_space, action_space)
        try:
            observation, action = examine(wrapper, depth, task.seen_size)
        except (Unpredictable, WrongSize) as error:
            if isinstance(error, WrongSize) or spaces_of(wrapper)[0] is not observation_space:
                _check_sizes(task, observation_space, action_space)
            raise
        _check_sizes(task, None, action_space)
        if isinstance(task, SimulatorDescription):
            task = task.through(observation, action)
            continue
        if not action.identity:
            task = _rounded_inward(task, action_space)
        if task.clip_actions or isinstance(wrapper, gym.ActionWrapper):  # which may clip
            task = _bounded(task, action_space)
        task = _through(task, observation, action)
    return task


def fit_spaces(task: AnyDescription, env: Any) -> AnyDescription:
    """Check a task against an environment's spaces, and keep its actions within them."""
    observation_space, action_space = spaces_of(env)
    check_spaces(observation_space, action_space)
    _check_sizes(task, observation_space, action_space)
    if isinstance(task, SimulatorDescription):
        return task.within(action_space)
    task = _rounded_inward(task, action_space)
    return _bounded(task, action_space) if task.clip_actions else task


def check_spaces(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    if not (
        isinstance(action_space, spaces.Box) and np.issubdtype(action_space.dtype, np.floating)
    ):
        raise ValueError(
            f"The action space is {action_space}, which is discrete or composite. A Newton step "
            "needs continuous actions: use an environment with a Box of floats."
        )
    layout_of(observation_space)


def _check_sizes(task: AnyDescription, observation_space: Any, action_space: Any) -> None:
    for what, space, size, fix in (
        ("observation", observation_space, task.seen_size, "observation= and state="),
        ("action", action_space, task.nu, "problem"),
    ):
        if space is not None and spaces.flatdim(space) != size:
            raise ValueError(
                f"The task's {what} has {size} entries, but the environment's has "
                f"{spaces.flatdim(space)}. Check the task's {fix}."
            )


def _rounded_inward(task: Description, space: Any) -> Description:
    """Keep so far inside the control bounds that no rounding of the action crosses one.

    That covers the cast to the space's dtype, and the environment's own arithmetic in it. A bound
    that the space itself enforces, or that fixes a control, needs no margin.
    """
    (low, high), u, a = task.control_bounds, task.action.sx_in(0), task.control.sx_in(0)
    size = ca.fabs(ca.jacobian(task.control(a), a)) @ ca.fabs(a) + ca.fabs(task.control(0 * a))
    sizes = ca.Function("size", [a], [size])(task.action(u))
    margin = ca.fmax(ROUNDINGS * float(np.finfo(space.dtype).eps) * sizes, 0)  # which drops a NaN
    reach = _reach(task, space) if task.clip_actions else None
    inner = ca.SX(u)
    for i in np.flatnonzero(low < high).tolist():
        if low[i] > (-np.inf if reach is None else reach[0][i]):
            inner[i] = ca.fmax(inner[i], low[i] + margin[i])
        if high[i] < (np.inf if reach is None else reach[1][i]):
            inner[i] = ca.fmin(inner[i], high[i] - margin[i])
    return replace(task, action=trace("action", {"u": u}, task.action(inner)))


def _reach(task: Description, space: Any) -> tuple[Array, Array] | None:
    """The box of controls that the actions in `space` give, unless a mixer makes it no box."""
    if not task.control.jac_sparsity(0, 0).is_diag():
        return None
    ends = np.hstack([task.control(side).full() for side in flat_bounds(space)])
    lower, upper = np.sort(np.where(np.isnan(ends), [-np.inf, np.inf], ends), axis=1).T
    return lower, upper


def _bounded(task: Description, space: Any) -> Description:
    """Narrow the controls to those whose action lies in `space`."""
    low, high = flat_bounds(space)
    x, u, r, p = task.symbols()
    if (reach := _reach(task, space)) is not None:
        lower = np.maximum(task.control_bounds[0], reach[0])
        upper = np.minimum(task.control_bounds[1], reach[1])
        if not (lower <= upper).all():
            raise ValueError(
                f"The problem's control_bounds {task.control_bounds} do not overlap the "
                f"action space {space}. Check the units, and the task's control=."
            )
        task = replace(task, control_bounds=(lower, upper))
    else:  # a mixer: the box of actions is no box of controls
        finite = np.flatnonzero(np.isfinite(np.r_[low, high])).tolist()
        rows = ca.vertcat(low - task.action(u), task.action(u) - high)[finite]
        stage = {"x": x, "u": u, "r": r, "p": p}
        task = replace(
            task, constraints=trace("constraints", stage, [task.constraints(x, u, r, p), rows])
        )
    largest = float(np.finfo(space.dtype).max)
    clipped = ca.fmin(ca.fmax(task.action(u), low.clip(-largest)), high.clip(None, largest))
    return replace(task, action=trace("action", {"u": u}, clipped))


def _through(task: Description, observation: Affine | Transform, action: Affine) -> Description:
    """Compose a task's maps with those of one wrapper. From the first memory on, that is data."""
    x, u, r, p = task.symbols()
    if task.transforms or not isinstance(observation, Affine):
        task = replace(task, transforms=extended(task.transforms, observation, action))
    elif not observation.identity:
        y = ca.SX.sym("y", len(observation.offset))
        inner, outer = _undo(observation, y), _do(observation, task.observation(x, r, p))
        task = replace(
            task,
            observation=trace("observation", {"x": x, "r": r, "p": p}, outer),
            state=trace("state", {"y": y}, task.state(inner)),
            shown_parameters=trace("parameters", {"y": y, "p": p}, task.shown_parameters(inner, p)),
        )
    if not action.identity:
        a = ca.SX.sym("a", task.nu)
        task = replace(
            task,
            control=trace("control", {"a": a}, task.control(_do(action, a))),
            action=trace("action", {"u": u}, _undo(action, task.action(u))),
        )
    return task


def _do(affine: Affine, value: ca.SX) -> ca.SX:
    return ca.sparsify(ca.DM(affine.matrix)) @ value + affine.offset


def _undo(affine: Affine, value: ca.SX) -> ca.SX:
    return ca.sparsify(ca.DM(affine.inverse)) @ (value - affine.offset)
