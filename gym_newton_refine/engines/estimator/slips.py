"""The slips that people make in a model: a sign, an order, the length of a step.

Each predicts the errors with nothing left to fit, so a step or two can convict it.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import SlipKind
from gym_newton_refine.engines.estimator.window import Window, centred, dot
from gym_newton_refine.engines.tuning import Tuning

_OF_ALL_STATES = (SlipKind.CONTROL_SIGN, SlipKind.CONTROL_ORDER, SlipKind.TIME_STEP)


class Slip(NamedTuple):
    kind: int = SlipKind.NONE
    first: int = 0
    second: int = 0
    factor: float = 0.0
    evidence: float = 0.0


class Inquiry:
    """How a window's errors fare under the estimate, and under the best rival that is no slip.

    One rival is that the state coasts, which noise in the prediction would favour. Another may be
    a disturbance that drifts.

    Attributes:
        harmful: Whether a state's errors, each or in sum, cost as much as a large move of the
            controls does.
    """

    def __init__(self, tuning: Tuning, window: Window, may_drift: bool) -> None:
        self.window, self._rest, error = window, tuning.rest, window.error
        self.predicted = window.change - error
        # What would have been predicted with the controls' gains at 1.
        self._plainly = window.change - window.response + window.effect(window.delivered)
        self._held, self._rival = window.fit(error), window.fit(window.change).misfit
        if may_drift and window.n >= constants.LEAST_FITTED:
            self._rival = np.fmin(self._rival, window.left_by_drift() + window.floor_of(window.n))
        squares = np.fmax(error.sum(axis=0) ** 2, dot(error, error) / window.n)
        costs = tuning.state_weights[: len(squares)] * squares
        self.harmful = costs > constants.HARMFUL * tuning.cost_scale

    def likeliest_slip(self) -> Slip:
        best = Slip()
        for slip in _slips(*self.window.B.shape[1:]):
            if (found := self.weigh(slip)) > best.evidence + constants.TIE:
                best = slip._replace(evidence=found)
        return best

    def weigh(self, slip: Slip) -> float:
        """The evidence for a slip. It weighs more where waiting for more would be harmful."""
        testimony = self.testimony(slip)
        total, harmful = float(testimony.sum()), (self.harmful & (testimony > 0)).any()
        return constants.URGENCY * total if harmful and total > 0 else total

    def testimony(self, slip: Slip) -> Array:
        """Each state's evidence for a slip; or against it, if negative."""
        window, held = self.window, self._held
        heard = np.isin(np.arange(len(self._rival)), slip[1:3]) | (slip.kind in _OF_ALL_STATES)
        credited = heard
        if slip.kind == SlipKind.TIME_STEP:
            held = window.fit(window.change - self._plainly)  # the gains may have taken up a part
            credited = ~self._is_driven()  # a gain would do that too
        found = window.fit(window.change - self._predicted_without(slip))
        against = held.steps * np.log(held.misfit / found.misfit)
        gained = np.fmax(np.log(np.fmin(held.misfit, self._rival) / found.misfit), 0)
        return np.where(
            found.misfit > held.misfit, heard * against, credited * found.steps * gained
        )

    def _predicted_without(self, slip: Slip) -> Array:
        """What would have been predicted without the slip, for the states that it concerns."""
        window, predicted, a, b = self.window, self.predicted, int(slip.first), int(slip.second)
        B, u = window.B, window.felt[:, None]
        match slip.kind:
            case SlipKind.STATE_SCALE | SlipKind.UNEXPLAINED:
                result = slip.factor * predicted
            case SlipKind.DRIFT_SIGN:
                result = 2 * window.effect(window.felt) - predicted
            case SlipKind.STATE_ORDER:
                result = predicted.copy()
                result[:, [a, b]] = predicted[:, [b, a]]
            case SlipKind.CONTROL_SIGN:
                result = predicted - 2 * (B * (u - self._rest))[..., a : b + 1].sum(axis=2)
            case SlipKind.CONTROL_ORDER:
                result = predicted + (B[..., a] - B[..., b]) * (u[..., b] - u[..., a])
            case _:
                result = slip.factor * self._plainly
        return np.asarray(result)

    def _is_driven(self) -> Array:
        """Whether the controls account for much of how a state's predicted change varies."""
        driven, whole = centred(self.window.effect(self.window.delivered)), centred(self._plainly)
        return dot(driven, driven) >= constants.DRIVEN * dot(whole, whole)


def _slips(nx: int, nu: int) -> Iterator[Slip]:
    yield Slip(SlipKind.CONTROL_SIGN, 0, nu - 1)
    for a, b in combinations_with_replacement(range(nu), 2):
        yield Slip(SlipKind.CONTROL_SIGN if a == b else SlipKind.CONTROL_ORDER, a, b)
    for a, b in combinations_with_replacement(range(nx), 2):
        yield Slip(SlipKind.STATE_SCALE if a == b else SlipKind.STATE_ORDER, a, b, -1)
    for a in range(nx):
        yield Slip(SlipKind.DRIFT_SIGN, a, a)
    for factor in range(2, int(constants.MOST_GAIN) + 1):
        yield Slip(SlipKind.TIME_STEP, factor=factor)
        yield Slip(SlipKind.TIME_STEP, factor=1 / factor)
