"""Reach the refining wrappers inside any kind of environment, in this process or in others."""

from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from gym_newton_refine.wrappers.base import Refining


def call_wrappers(env: Any, method: str, *arguments: Any) -> list[Any]:
    """Call a method of the batched wrapper, or else of each environment's own."""
    inner = env
    while isinstance(inner, gym.Env | gym.vector.VectorEnv | VecEnv):
        if isinstance(inner, Refining):
            return [getattr(inner, method)(*arguments)]
        innermost, inner = inner, vars(inner).get("venv", vars(inner).get("env"))
    if inner is not env:
        if isinstance(innermost, VecEnv) and innermost.has_attr(method):
            return innermost.env_method(method, *arguments)
        if isinstance(innermost, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv) and all(
            "NewtonRefine" in text for text in innermost.call("__str__")
        ):
            return list(innermost.call(method, *arguments))
    raise ValueError(f"{env} is not refined. Wrap it in NewtonRefine or VecNewtonRefine first.")
