"""`check_task`."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, whole_number
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._stored import Stored
from gym_newton_refine.choose import controller_type
from gym_newton_refine.engines.controller import check_sizes
from gym_newton_refine.envs.safe_control_gym import adapted
from gym_newton_refine.policies.load import read_policy
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task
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
        hints: What explains the error, where that could be found: the integrator, a delay, a lag,
            a gain, an offset, or a slip such as a sign.
        reference_shift: By how many steps the environment's reference is ahead of the task's.
        unseen: What a traced task reads from the environment, and the agent does not observe.
    """

    _FORMAT: ClassVar[int] = 3  # earlier formats open with the defaults

    error: Array
    change: Array
    observation_error: Array
    hints: tuple[str, ...] = ()
    reference_shift: int = 0
    unseen: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the reference is in step, and every error within 5% of the change or entry."""
        observes = (self.observation_error <= TOLERANCE).all()
        return bool(self._good_states.all() and observes and not self.reference_shift)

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
        if shift := self.reference_shift:
            lines.append(
                f"The reference is {abs(shift)} step{'s' * (abs(shift) > 1)} off: at step t, the "
                f"environment uses row t{shift:+d}  <- shift reference= so that this is row t"
            )
        return "\n".join([*lines, *self.hints, *unseen_lines(self.unseen)])


def unseen_lines(names: tuple[str, ...]) -> list[str]:
    text = f"The refinement sees what the agent does not: {', '.join(names)}."
    return textwrap.wrap(text, 100) if names else []


@interruptible()
def check_task(
    env: gym.Env[Any, Any],
    task: Task | Problem | None = None,
    *,
    policy: Any = None,
    vec_normalize: Any = None,
    steps: int = 200,
    seed: int = 0,
    ignore_wrappers: Iterable[type | str] = (),
) -> TaskCheck:
    """Step an environment, and compare each step with the task's equations as they are written.

    The actions are random, which shows the most. A `policy`, which is anything that `load_policy`
    takes, keeps to the states that matter instead. This resets and moves the environment, so on a
    real machine use a policy. Observation noise counts as error.

    Example:
        >>> check_task(gym.make("Pendulum-v1")).ok
        True
    """
    whole_number("steps", steps, 1)
    env = adapted(env)
    fitted = fit_task(env, task, ignore_wrappers)
    if policy is not None:
        policy = read_policy(policy, vec_normalize, action_space=env.action_space)
        policy = policy.seeing(env.observation_space)
        check_sizes(policy, fitted.seen_size, fitted.nu)
    found = controller_type(fitted).prediction_errors(env, fitted, policy, steps, seed)
    error, change, observation_error, shift, hints = found
    check = TaskCheck(error, change, observation_error, (), shift, fitted.unseen)
    return check if check.ok or shift else replace(check, hints=tuple(hints))
