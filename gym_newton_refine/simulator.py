"""Where pickles of a simulator's task in format 1 look for their classes."""

import sys

from gym_newton_refine.simulators.mujoco.formulas import Formula
from gym_newton_refine.simulators.snapshot import Snapshot
from gym_newton_refine.simulators.task import Blueprint as Plant
from gym_newton_refine.simulators.task import SimulatorTask

__all__ = ["Formula", "Plant", "SimulatorTask", "Snapshot"]

for _module in ("formulas", "snapshot", "task"):
    sys.modules[f"{__name__}.{_module}"] = sys.modules[__name__]
