"""Fit a task, which describes the bare environment, to that environment with its wrappers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from gym_newton_refine._arrays import check_spaces
from gym_newton_refine.model.description import Description, describe
from gym_newton_refine.problem import Problem
from gym_newton_refine.stack import layers
from gym_newton_refine.stack.probe import Noisy, Unpredictable, WrongSize, examine, fence
from gym_newton_refine.stack.transforms import Recurrence
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import own_task


def fit_task(
    env: gym.Env[Any, Any], task: Task | Problem | None, ignored: Iterable[Any] = ()
) -> Description:
    """Return the task in the units of `env`'s outermost observations and actions."""
    return fit_spaces(fit_single(env, task, layers.wrapper_names(ignored)), env)


def fit_single(
    env: gym.Env[Any, Any], task: Task | Problem | None, ignored: set[str]
) -> Description:
    """As `fit_task`, but open to the wrappers of a batch round `env`."""
    check_spaces(env.observation_space, env.action_space)
    return fit_wrappers(describe(own_task(env) if task is None else task), env, ignored)


def fit_wrappers(task: Description, env: Any, ignored: set[str]) -> Description:
    """Take a task through the wrappers of an environment, or through those of a whole batch."""
    for depth, wrapper in reversed(list(enumerate(layers.layers_of(env)[:-1]))):
        if type(wrapper).__name__ in ignored:
            task = _unwatched(task)
            continue
        if layers.changes_rewards(wrapper):
            task = task.behind_reward_wrapper(type(wrapper).__name__)
        if layers.is_transparent(wrapper):
            continue
        observation_space, action_space = layers.spaces_of(layers.inside_of(wrapper))
        check_spaces(observation_space, action_space)
        try:
            observation, action = examine(wrapper, depth, task.seen_size)
            bounded = fence(wrapper, observation, task.seen_size, len(action.offset))
        except (Unpredictable, WrongSize) as error:
            if (
                isinstance(error, WrongSize)
                or layers.spaces_of(wrapper)[0] is not observation_space
            ):
                _check_sizes(task, observation_space, action_space)
            raise
        _check_sizes(task, None, action_space)
        clips = isinstance(wrapper, gym.ActionWrapper)  # as far as can be told
        task = task.through(observation, action, action_space, clips)
        if isinstance(observation, Noisy) or isinstance(action, Noisy):
            task = _unwatched(task)
        if bounded is not None:
            task = replace(task, transforms=(*task.transforms, bounded))  # type: ignore[type-var]
    return task


def _unwatched(task: Description) -> Description:
    """Behind noise, or a wrapper that is not known, a memory cannot be held to its prediction."""
    plain = (
        replace(t, is_watched=False) if isinstance(t, Recurrence) else t for t in task.transforms
    )
    return replace(task, transforms=tuple(plain))  # type: ignore[type-var]


def fit_spaces(task: Description, env: Any) -> Description:
    """Check a task against an environment's spaces, and keep its actions within them."""
    observation_space, action_space = layers.spaces_of(env)
    check_spaces(observation_space, action_space)
    _check_sizes(task, observation_space, action_space)
    return task.within(action_space)


def _check_sizes(task: Description, observation_space: Any, action_space: Any) -> None:
    for what, space, size, fix in (
        ("observation", observation_space, task.seen_size, "observation= and state="),
        ("action", action_space, task.nu, "problem"),
    ):
        if space is not None and spaces.flatdim(space) != size:
            raise ValueError(
                f"The task's {what} has {size} entries, but the environment's has "
                f"{spaces.flatdim(space)}. Check the task's {fix}."
            )
