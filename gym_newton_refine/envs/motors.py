"""The quadrotor's motors, as imperfect as real ones."""

import collections
import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, finite_vector, whole_number
from gym_newton_refine.tasks import quadrotor


class Motors:
    """Turns commanded thrusts into real ones: late, gradually, and each with its own gain."""

    def __init__(self, delay: int, lag: float, gains: ArrayLike) -> None:
        self._delay = whole_number("delay, in steps,", delay, 0)
        if not (isinstance(lag, numbers.Real) and 0 <= float(lag) < math.inf):
            raise ValueError(f"motor_lag must be zero or more seconds, not {lag!r}.")
        each = gains if np.ndim(gains) else [gains] * 4
        self._gains: Array = finite_vector("rotor_gains", each, 4)
        if (self._gains < 0).any():
            raise ValueError(f"rotor_gains must be zero or more, with 1 as modelled, not {gains}.")
        self._decay: float = math.exp(-quadrotor.DT / lag) if lag else 0.0
        self._mean_gap: float = (1 - self._decay) * lag / quadrotor.DT
        self.reset()

    def reset(self) -> None:
        """They have been told to hover so far."""
        self._level = np.full(4, quadrotor.HOVER)
        self._queue = collections.deque([self._level] * self._delay)

    def drive(self, command: Array) -> Array:
        """The mean thrusts of the next step."""
        self._queue.append(command)
        command = self._queue.popleft()
        gap = self._level - command
        self._level = command + self._decay * gap
        return np.asarray(self._gains * (command + self._mean_gap * gap))
