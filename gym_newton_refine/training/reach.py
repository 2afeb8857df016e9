"""Reach the refining wrappers inside any kind of environment, in this process or in others."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from gym_newton_refine.wrappers.base import training_of
from gym_newton_refine.wrappers.members import Members
from gym_newton_refine.wrappers.training import Training

Result = TypeVar("Result")


class Reach:
    """An environment's own refining wrapper, or else those of a batch's members.

    Attributes:
        members: The batch's environments, if it is they that are refined.
        is_refined: Whether there is any such wrapper.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.is_refined = env, training_of(env) is not None
        self.members: Members | None = None
        if not self.is_refined and isinstance(env, VecEnv | gym.vector.VectorEnv):
            self.members = Members(env)
            refined = self.members.reachable and self.members.visit(lambda e: bool(training_of(e)))
            self.is_refined = bool(refined and all(refined))

    def visit(
        self, function: Callable[[Any], Result], indices: Iterable[int] | None = None
    ) -> list[Result]:
        """Call a function on each environment that has the wrapper among its layers."""
        if not self.is_refined:
            raise ValueError(
                f"{self.env} is not refined. Wrap it in NewtonRefine or VecNewtonRefine first."
            )
        return self.members.visit(function, indices) if self.members else [function(self.env)]

    def call(self, function: Callable[[Training], Result]) -> list[Result]:
        """Call a function on each wrapper's `Training`."""
        return self.visit(lambda env: function(cast(Training, training_of(env))))
