"""MuJoCo as a simulator, wherever an environment holds its model and its data."""

import sys

from gym_newton_refine.simulators import snapshot, task

# Where pickles of a simulator's task in format 2 look for their classes.
sys.modules[f"{__name__}.snapshot"], sys.modules[f"{__name__}.task"] = snapshot, task
