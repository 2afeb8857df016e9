"""`check_task`."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of, whole_number
from gym_newton_refine._stored import Stored
from gym_newton_refine.envs.safe_control_gym import adapted
from gym_newton_refine.problem import Problem
from gym_newton_refine.symbolic import call
from gym_newton_refine.task import Task
from gym_newton_refine.task_data import reference_rows
from gym_newton_refine.tasks.fit import fit_task

TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class TaskCheck(Stored):
    """How well a task predicts its environment. Print it for a table.

    The figures are 90th percentiles over the steps, so that a rare event such as a collision or a
    wrapping angle does not hide the rest.

    Attributes:
        error: The size of the one-step prediction's error, for each state.
        change: The size of a step's real change, for each state.
        observation_error: How far the task's observation of the real state is from the real
            observation, for each entry, relative to that entry's size.
        hints: What explains the error, where that could be found.
    """

    _FORMAT: ClassVar[int] = 2  # format 1 had no hints, and opens with none

    error: Array
    change: Array
    observation_error: Array
    hints: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every error is within 5%: of the change, or of the observation."""
        return bool(self._good_states.all() and (self.observation_error <= TOLERANCE).all())

    @property
    def _good_states(self) -> Array:
        return self.error <= TOLERANCE * self.change + 1e-6  # observations are often float32

    def __str__(self) -> str:
        lines = [f"{'state':<7}{'error':>10}{'change':>10}"]
        for i, (error, change, good) in enumerate(
            zip(self.error, self.change, self._good_states, strict=True)
        ):
            note = "" if good else "  <- check this equation's signs, units and dt"
            lines.append(f"{f'x[{i}]':<7}{error:>10.2e}{change:>10.2e}{note}")
        for i in np.flatnonzero(~(self.observation_error <= TOLERANCE)).tolist():
            lines.append(
                f"observation[{i}] is off by {self.observation_error[i]:.0%}  <- check the task's "
                "observation=, state= and reference="
            )
        return "\n".join([*lines, *self.hints])


def check_task(
    env: gym.Env[Any, Any],
    task: Task | Problem | None = None,
    *,
    steps: int = 200,
    seed: int = 0,
    ignore_wrappers: Iterable[type | str] = (),
) -> TaskCheck:
    """Step an environment with random actions, and compare each step with the task's model.

    This resets and moves the environment, so use a simulation. Observation noise counts as error.

    Example:
        >>> check_task(gym.make("Pendulum-v1")).ok
        True
    """
    whole_number("steps", steps, 1)
    env, random = adapted(env), np.random.default_rng(seed)
    fitted, layout = fit_task(env, task, ignore_wrappers), layout_of(env.observation_space)
    space: Any = env.action_space
    low, high = (np.nan_to_num(side, posinf=1, neginf=-1) for side in (space.low, space.high))

    def measure(observation: Any) -> tuple[Array, Array]:
        y = flatten(observation, layout).ravel().astype(float)
        return y, np.ravel(fitted.read_state(env.unwrapped)) if fitted.read_state else call(
            fitted.state, y
        )

    records, points, clock = [], [], 0
    y, x = measure(env.reset(seed=seed)[0])
    for _ in range(steps):
        action = random.uniform(low, high).astype(space.dtype)
        u = call(fitted.control, action.astype(float)).clip(*fitted.control_bounds)
        now, then = reference_rows(fitted.reference, fitted.periodic, clock + np.arange(2))
        p = fitted.shown_parameters(y, fitted.parameters)
        predicted = call(fitted.dynamics, x, u, now, p)
        points.append((x, u, now, p))
        if fitted.read_state is None:  # as it would be measured
            predicted = call(fitted.state, fitted.observation(predicted, then, p))
        observation, _, terminated, truncated, _ = env.step(
            call(fitted.action, u).astype(space.dtype)
        )
        before, (y, x), clock = x, measure(observation), clock + 1
        seen = call(fitted.observation, x, then, fitted.shown_parameters(y, fitted.parameters))
        records.append((predicted - x, x - before, seen - y, y))
        if terminated or truncated:
            (y, x), clock = measure(env.reset()[0]), 0

    error, change, mismatch, size = (
        np.quantile(np.abs(c), 0.9, axis=0) for c in zip(*records, strict=True)
    )
    check, integrator = TaskCheck(error, change, mismatch / (size + 1e-6)), fitted.integrator
    complaints = (integrator.complaint(*point) for point in points) if integrator else iter(())
    if not check.ok and (complaint := next(filter(None, complaints), None)):
        return replace(check, hints=(complaint,))
    return check
