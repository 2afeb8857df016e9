"""Training with the refinement in the loop."""

from gym_newton_refine.training.callback import RefineCallback
from gym_newton_refine.training.imitation import imitate

__all__ = ["RefineCallback", "imitate"]
