"""The controller for either kind of task."""

from typing import Any

from gym_newton_refine.description import Description
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.equations import EquationController
from gym_newton_refine.simulator.task import AnyDescription


def controller_for(task: AnyDescription, *arguments: Any, **options: Any) -> Controller[Any, Any]:
    """The arguments are `Controller`'s. Only a simulator's task loads MuJoCo."""
    if isinstance(task, Description):
        return EquationController(task, *arguments, **options)
    from gym_newton_refine.engines.simulator.controller import SimulatorController

    return SimulatorController(task, *arguments, **options)
