"""Reach the refining wrappers inside any kind of environment, in this process or in others."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from gym_newton_refine.tasks.layers import layers_of
from gym_newton_refine.wrappers.base import Refining
from gym_newton_refine.wrappers.members import Members

Result = TypeVar("Result")


class Reach:
    """An environment's own refining wrapper, or else those of a batch's members.

    Attributes:
        members: The batch's environments, if it is they that are refined.
        is_refined: Whether there is any such wrapper.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.is_refined = env, refining_in(env) is not None
        self.members: Members | None = None
        if not self.is_refined and isinstance(env, VecEnv | gym.vector.VectorEnv):
            self.members = Members(env)
            self.is_refined = self.members.reachable and all(self.members.visit(_is_refined))

    def visit(
        self, function: Callable[[Any], Result], indices: Iterable[int] | None = None
    ) -> list[Result]:
        """Call a function on each environment that has the wrapper among its layers."""
        if not self.is_refined:
            raise ValueError(
                f"{self.env} is not refined. Wrap it in NewtonRefine or VecNewtonRefine first."
            )
        return self.members.visit(function, indices) if self.members else [function(self.env)]

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of each wrapper."""
        return self.visit(functools.partial(call_wrapper, method, arguments))


def refining_in(env: Any) -> Refining | None:
    return next((layer for layer in layers_of(env) if isinstance(layer, Refining)), None)


def call_wrapper(method: str, arguments: tuple[Any, ...], env: Any) -> Any:
    return getattr(refining_in(env), method)(*arguments)


def _is_refined(env: Any) -> bool:
    return refining_in(env) is not None
