"""`find_task`."""

import sys
from typing import Any, cast

import gymnasium as gym

from gym_newton_refine._arrays import check_spaces
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._messages import manual, warn
from gym_newton_refine.task import Task, as_task
from gym_newton_refine.tasks.classic_control import following, mountain_car_task, pendulum_task
from gym_newton_refine.tasks.safe_control_gym import is_safe_control_gym, safe_control_gym_task
from gym_newton_refine.tracing import NoTrace

_CLASSIC = "gymnasium.envs.classic_control"
# By exact class: a subclass may have other dynamics.
_KNOWN = {
    f"{_CLASSIC}.pendulum.PendulumEnv": pendulum_task,
    f"{_CLASSIC}.continuous_mountain_car.Continuous_MountainCarEnv": mountain_car_task,
}


@interruptible()
def find_task(env: gym.Env[Any, Any]) -> Task:
    """Return the task of an environment, as it is without its wrappers.

    Known are the built-in quadrotor, Pendulum-v1, MountainCarContinuous-v0, safe-control-gym's
    quadrotors and cartpole, and any environment with a method ``refine_task()``. Any other is
    traced into equations: see docs/tracing.md. Where that fails, or it runs on MuJoCo or Box2D,
    a private copy of it is the model: see docs/simulators.md.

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
    check_spaces(bare.observation_space, bare.action_space)
    if _is_mujoco_env(bare):
        return copy_task(env)
    from gym_newton_refine.tracing.tracer import trace_task

    try:
        return trace_task(env)
    except NoTrace as failure:
        untraced = failure.args[1]
    return copy_task(env, untraced)


def copy_task(env: gym.Env[Any, Any], untraced: str = "") -> Task:
    """The task whose model is a private copy. `untraced` is the reason why it has no equations."""
    from gym_newton_refine.sandbox.confine import Refusal
    from gym_newton_refine.simulators.find import engine_of, simulator_task

    name, engine = type(bare := env.unwrapped).__name__, ""
    try:
        engine = engine_of(bare)
        task = simulator_task(bare, engine, "" if engine else untraced)
    except Exception as error:
        reason = str(error) if isinstance(error, Refusal) else f"it stops with {error!r}"
        is_another = untraced not in ("", reason) and not engine
        first = f": {untraced}. Nor can it be" if is_another else ", nor"
        raise ValueError(
            f"{name} cannot be traced into equations{first} copied: {reason}. Rewrite that, or "
            "describe the plant with a Problem and pass it as task=. "
            f"See {manual('simulators.md')}."
        ) from error
    if not engine:
        warn(
            f"{name} cannot be traced into equations: {untraced}. So the step plans on a private "
            "copy of it, which takes milliseconds and reads all of its state. To get microseconds, "
            f"rewrite that or pass task=. See {manual('tracing.md')}."
        )
    return cast(Task, task)  # which it is registered as


def own_task(env: gym.Env[Any, Any]) -> Task:
    """That of a wrapper which was given none. It follows the environment's constants."""
    bare = env.unwrapped
    known = None if hasattr(bare, "refine_task") else _KNOWN.get(_class_of(bare))
    return find_task(env) if known is None else following(known, bare)


def has_task(env: Any) -> bool:
    bare = env.unwrapped
    is_known = is_safe_control_gym(bare) or _class_of(bare) in _KNOWN
    return hasattr(bare, "refine_task") or is_known


def _is_mujoco_env(bare: Any) -> bool:
    """Without importing MuJoCo to find out."""
    module = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
    return module is not None and isinstance(bare, module.MujocoEnv)


def _class_of(bare: Any) -> str:
    return f"{type(bare).__module__}.{type(bare).__name__}"
