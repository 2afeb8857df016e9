"""`find_task`."""

import sys
from typing import Any, cast

import gymnasium as gym

from gym_newton_refine._arrays import check_spaces
from gym_newton_refine.task import Task, as_task
from gym_newton_refine.tasks.classic_control import following, mountain_car_task, pendulum_task
from gym_newton_refine.tasks.safe_control_gym import is_safe_control_gym, safe_control_gym_task

_CLASSIC = "gymnasium.envs.classic_control"
# By exact class: a subclass may have other dynamics.
_KNOWN = {
    f"{_CLASSIC}.pendulum.PendulumEnv": pendulum_task,
    f"{_CLASSIC}.continuous_mountain_car.Continuous_MountainCarEnv": mountain_car_task,
}


def find_task(env: gym.Env[Any, Any]) -> Task:
    """Return the task of an environment, as it is without its wrappers.

    Known are the built-in quadrotor, Pendulum-v1, MountainCarContinuous-v0, safe-control-gym's
    quadrotors and cartpole, any subclass of Gymnasium's `MujocoEnv`, and any environment
    with a method ``refine_task()``. Any other is traced: see docs/tracing.md.

    Example:
        >>> find_task(gym.make("Pendulum-v1")).problem.control_bounds
        (array([-2.]), array([2.]))
    """
    bare: Any = env.unwrapped
    if hasattr(bare, "refine_task"):
        return as_task(bare.refine_task())
    if is_safe_control_gym(bare):
        return safe_control_gym_task(bare)
    if known := _KNOWN.get(_class_of(bare)):
        return known(bare)
    if is_mujoco(bare):
        from gym_newton_refine.simulators.mujoco.find import simulator_task

        return cast(Task, simulator_task(bare))  # which it is registered as
    from gym_newton_refine.tracing.tracer import trace_task

    check_spaces(bare.observation_space, bare.action_space)
    return trace_task(env)


def own_task(env: gym.Env[Any, Any]) -> Task:
    """That of a wrapper which was given none. It follows the environment's constants."""
    bare = env.unwrapped
    known = None if hasattr(bare, "refine_task") else _KNOWN.get(_class_of(bare))
    return find_task(env) if known is None else following(known, bare)


def has_task(env: Any) -> bool:
    bare = env.unwrapped
    is_known = is_safe_control_gym(bare) or _class_of(bare) in _KNOWN or is_mujoco(bare)
    return hasattr(bare, "refine_task") or is_known


def is_mujoco(bare: Any) -> bool:
    """Without importing MuJoCo to find out."""
    module = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
    return module is not None and isinstance(bare, module.MujocoEnv)


def _class_of(bare: Any) -> str:
    return f"{type(bare).__module__}.{type(bare).__name__}"
