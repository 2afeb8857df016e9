"""`export`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import layout_of
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine.engines.controller import check_sizes
from gym_newton_refine.engines.equations import EquationController
from gym_newton_refine.evaluation.rebuild import make
from gym_newton_refine.exporting.episode import record
from gym_newton_refine.exporting.folder import write
from gym_newton_refine.exporting.names import chosen_name
from gym_newton_refine.exporting.project import project
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.policies.load import read_policy
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import moments_of
from gym_newton_refine.problem import Problem
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.stack.transforms import Moments, Reading, Recurrence, as_they_stand
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import find_task
from gym_newton_refine.tasks.fit import fit_task
from gym_newton_refine.wrappers.checks import check_spaces, goal_selection


@interruptible()
def export(
    task: Task | Problem | gym.Env[Any, Any] | str,
    policy: Any,
    folder: str | os.PathLike[str],
    *,
    env: gym.Env[Any, Any] | str | None = None,
    name: str | None = None,
    overwrite: bool = False,
    vec_normalize: Any = None,
    **settings: Any,
) -> Path:
    """Write the policy and its refinement as a CMake project of plain C. Returns the folder.

    Args:
        task: A `Task` or a `Problem`; or an environment or its id, to pass to `find_task`.
        policy: Anything that `load_policy` takes and can compile. It may be `None` with
            ``start="previous"``.
        folder: Where to write. It is made if need be.
        env: The environment that the agent acts in, to go with a `Task` or a `Problem`. The
            controller then works in the units of its wrappers, as `NewtonRefine` does.
        name: The prefix of the controller's C names. By default, the folder's name if that can be
            one, and otherwise ``controller``.
        overwrite: Replace files that differ from the export's. No other file is ever touched.
        vec_normalize: The policy's normalization statistics, as for `load_policy`.
        **settings: See docs/reference.md. As on the wrappers, `adapt` is on by default.
    """
    folder = Path(folder)
    name = chosen_name(name, folder)
    if settings.get("engine", "native") != "native":
        raise ValueError(
            f"engine={settings['engine']!r} cannot be exported, as an export is the native "
            "engine's C. Leave engine out."
        )
    given: Any = task
    if isinstance(task, gym.Env | str):
        given, env = None, task
    space = getattr(env, "action_space", None)
    snapshot = None if policy is None else read_policy(policy, vec_normalize, action_space=space)
    if env is None:
        described = describe(given).for_export()
        snapshot = snapshot and snapshot.seeing(gym.spaces.Box(-np.inf, np.inf, (described.ny,)))
        controller = _controller(described, snapshot, [], settings)
    else:
        wrapped = make(env, snapshot)
        try:
            controller = _controller_in(wrapped, given, snapshot, settings)
        finally:
            if isinstance(env, str):
                wrapped.close()
    write(project(controller.engine, record(controller.engine), name), folder, overwrite)
    return folder


def _controller_in(
    env: gym.Env[Any, Any], given: Any, policy: Policy | None, settings: dict[str, Any]
) -> EquationController:
    """The wrappers that have a memory join the controller, with their statistics fixed."""
    written = find_task(env) if given is None else given
    task = fit_task(env, written, settings.pop("ignore_wrappers", ())).for_export()
    transforms = [
        replace(reading, count=np.inf) if isinstance(reading, Moments) else reading
        for reading in as_they_stand(task.transforms, lambda t: moments_of(env, t.depth))
    ]
    if drawn := [t.name for t in transforms if isinstance(t, Recurrence) and t.is_drawn]:
        raise ValueError(
            f"The wrapper {drawn[0]} draws something at each reset, which an export cannot know. "
            "Make that a parameter or a reference of the task, and pass "
            f"ignore_wrappers=[{drawn[0]!r}]."
        )
    if policy is not None:
        policy = policy.seeing(env.observation_space)
        layout = layout_of(env.observation_space)
        selection = goal_selection(policy, layout, task.nu)
        transforms += [selection] if selection else []
        check_spaces(policy, None if selection else layout, env.action_space)
    controller = _controller(task, policy, transforms, settings)
    if given is None and task.is_traced and policy is not None:
        from gym_newton_refine.tracing.confirm import confirm

        confirm(env, task, policy, controller.engine.memory)
    return controller


def _controller(
    task: Equations, policy: Policy | None, transforms: list[Reading], settings: dict[str, Any]
) -> EquationController:
    if not isinstance(policy, NetworkPolicy | None):
        raise ValueError(
            f"The policy cannot be exported, because {getattr(policy, 'reason', 'it is no MLP')}, "
            "so it runs on the slow path, in Python. Teach an MLP with training.imitate."
        )
    if policy is not None:
        check_sizes(policy, transforms[-1].size if transforms else task.ny, task.nu)
    controller = EquationController(task, settings, None, monitored=True)
    controller.engine.may_round = False  # as few targets can
    if policy is not None:
        controller.attach(policy, None)
    if controller.awaits_policy:
        raise ValueError(
            "There is no policy to export. Pass one, or start='previous' for MPC alone."
        )
    if transforms and controller.engine.policy is not None:
        controller.engine.set_memory(WrapperMemory(transforms, 0, task.ny, task.nu, 1))
    return controller
