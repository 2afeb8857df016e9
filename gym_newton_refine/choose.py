"""The one place that asks which kind a task is."""

from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.equations import EquationController
from gym_newton_refine.model.description import Description
from gym_newton_refine.model.equations import Equations


def controller_type(task: Description) -> type[Controller]:
    """Only a simulator's task loads MuJoCo."""
    if isinstance(task, Equations):
        return EquationController
    from gym_newton_refine.simulators.controller import SimulatorController

    return SimulatorController
