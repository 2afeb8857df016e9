"""Where pickles of earlier releases look for `Estimate`."""

from gym_newton_refine.estimator.estimate import Estimate

__all__ = ["Estimate"]
