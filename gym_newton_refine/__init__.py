"""One Newton step of MPC from a learned policy's rollout, as a Gymnasium wrapper.

The public interface is `__all__` here, in `training` and in `wrappers.vector`. Importing this
package loads neither torch, matplotlib, PyBullet nor acados.
"""

from typing import TYPE_CHECKING, Any

import gymnasium

from gym_newton_refine.engines.status import Status
from gym_newton_refine.envs.safe_control_gym import SafeControlGymEnv
from gym_newton_refine.evaluation.check import TaskCheck, check_task
from gym_newton_refine.evaluation.evaluate import evaluate
from gym_newton_refine.evaluation.report import Evaluation
from gym_newton_refine.evaluation.tune import tune
from gym_newton_refine.exporting.export import export
from gym_newton_refine.identification.identify import identify
from gym_newton_refine.policies.load import load_policy
from gym_newton_refine.problem import Problem
from gym_newton_refine.refiner import Refinement, Refiner
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import find_task
from gym_newton_refine.wrappers import vector as _vector  # noqa: F401  (as `wrappers.vector`)
from gym_newton_refine.wrappers.single import NewtonRefine

if TYPE_CHECKING:
    from gym_newton_refine.wrappers.vec_env import VecNewtonRefine

__version__ = "0.1.0"
__all__ = [
    "Evaluation",
    "NewtonRefine",
    "Problem",
    "Refinement",
    "Refiner",
    "SafeControlGymEnv",
    "Status",
    "Task",
    "TaskCheck",
    "VecNewtonRefine",
    "check_task",
    "evaluate",
    "export",
    "find_task",
    "identify",
    "load_policy",
    "tune",
]

gymnasium.register(
    "gym_newton_refine/Quadrotor-v0",
    "gym_newton_refine.envs.quadrotor:QuadrotorEnv",
    max_episode_steps=250,
)


def __getattr__(name: str) -> Any:
    """Import the parts that need torch when they are first used."""
    if name == "VecNewtonRefine":
        from gym_newton_refine.wrappers.vec_env import VecNewtonRefine

        return VecNewtonRefine
    if name == "training":
        import importlib

        return importlib.import_module(f"{__name__}.training")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
