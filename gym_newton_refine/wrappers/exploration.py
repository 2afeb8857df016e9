"""The noise that takes a learner off the best path, so that it is shown the way back."""

import math
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array

SPELL = 20  # steps for which a gusty noise keeps its strength
CORRELATION = 0.8  # of a gusty noise, from one step to the next


class Exploration(NamedTuple):
    """
    Attributes:
        deviation: In half action ranges.
        is_gusty: Whether that is only the most. Calm spells then show the best path precisely, and
            strong ones go far from it. Otherwise the noise is white.
    """

    deviation: float
    is_gusty: bool = False


class Noise:
    """It has a row for each environment."""

    def __init__(self, shape: tuple[int, ...], random: np.random.Generator) -> None:
        self.random, self._level, self._steps = random, np.zeros(shape), 0

    def draw(self, exploration: Exploration) -> Array:
        white = self.random.standard_normal(self._level.shape)
        if not exploration.is_gusty:
            return exploration.deviation * white
        if self._steps % SPELL == 0:
            self._strength = self.random.random((len(white), 1)) ** 2
        self._level = CORRELATION * self._level + math.sqrt(1 - CORRELATION**2) * white
        self._steps += 1
        return exploration.deviation * self._strength * self._level
