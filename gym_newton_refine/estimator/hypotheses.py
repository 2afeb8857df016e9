"""The errors that people make in a model: a sign, an order, the length of a step.

Each predicts the errors with nothing left to fit, so a step or two can prove it.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.gains import MOST_GAIN
from gym_newton_refine.estimator.history import ErrorKind, ModelError
from gym_newton_refine.estimator.window import LEAST_FITTED, TIE, Window, centred, dot
from gym_newton_refine.model.tuning import Tuning

HARMFUL = 0.1  # errors that add this many cost scales to the cost-to-go are harmful
URGENCY = 2.0  # the factor by which the evidence of harmful errors counts more
DRIVEN = 0.25  # the controls drive a state if they account for this share of its variance

_OF_ALL_STATES = (ErrorKind.CONTROL_SIGN, ErrorKind.CONTROL_ORDER, ErrorKind.TIME_STEP)


class HypothesisTest:
    """How a window's errors fare under the estimate, and under the best rival of a model error.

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
        self._current, self._rival = window.fit(error), window.fit(window.change).misfit
        if may_drift and window.n >= LEAST_FITTED:
            self._rival = np.fmin(self._rival, window.left_by_drift() + window.floor_of(window.n))
        squares = np.fmax(error.sum(axis=0) ** 2, dot(error, error) / window.n)
        costs = tuning.state_weights[: len(squares)] * squares
        self.harmful = costs > HARMFUL * tuning.cost_scale

    def likeliest_error(self) -> ModelError:
        best = ModelError()
        for hypothesis in _hypotheses(*self.window.B.shape[1:]):
            if (found := self.evidence_for(hypothesis)) > best.evidence + TIE:
                best = hypothesis._replace(evidence=found)
        return best

    def evidence_for(self, hypothesis: ModelError) -> float:
        """The evidence for a hypothesis. It weighs more where waiting for more would be harmful."""
        ratios = self.log_likelihood_ratio(hypothesis)
        total, harmful = float(ratios.sum()), (self.harmful & (ratios > 0)).any()
        return URGENCY * total if harmful and total > 0 else total

    def log_likelihood_ratio(self, hypothesis: ModelError) -> Array:
        """Each state's evidence for a hypothesis; or against it, if negative."""
        window, current = self.window, self._current
        named = np.isin(np.arange(len(self._rival)), hypothesis[1:3])
        concerned = named | (hypothesis.kind in _OF_ALL_STATES)
        credited = concerned
        if hypothesis.kind == ErrorKind.TIME_STEP:
            current = window.fit(window.change - self._plainly)  # the gains may have taken a part
            credited = ~self._is_driven()  # a gain would do that too
        found = window.fit(window.change - self._predicted_without(hypothesis))
        against = current.steps * np.log(current.misfit / found.misfit)
        gained = np.fmax(np.log(np.fmin(current.misfit, self._rival) / found.misfit), 0)
        worse = found.misfit > current.misfit
        return np.where(worse, concerned * against, credited * found.steps * gained)

    def _predicted_without(self, hypothesis: ModelError) -> Array:
        """What would have been predicted without the error, for the states that it concerns."""
        window, predicted = self.window, self.predicted
        a, b = int(hypothesis.first), int(hypothesis.second)
        B, u = window.B, window.effective[:, None]
        match hypothesis.kind:
            case ErrorKind.STATE_SCALE | ErrorKind.UNEXPLAINED:
                result = hypothesis.factor * predicted
            case ErrorKind.DRIFT_SIGN:
                result = 2 * window.effect(window.effective) - predicted
            case ErrorKind.STATE_ORDER:
                result = predicted.copy()
                result[:, [a, b]] = predicted[:, [b, a]]
            case ErrorKind.CONTROL_SIGN:
                result = predicted - 2 * (B * (u - self._rest))[..., a : b + 1].sum(axis=2)
            case ErrorKind.CONTROL_ORDER:
                result = predicted + (B[..., a] - B[..., b]) * (u[..., b] - u[..., a])
            case _:
                result = hypothesis.factor * self._plainly
        return np.asarray(result)

    def _is_driven(self) -> Array:
        """Whether the controls account for much of how a state's predicted change varies."""
        driven, whole = centred(self.window.effect(self.window.delivered)), centred(self._plainly)
        return dot(driven, driven) >= DRIVEN * dot(whole, whole)


def _hypotheses(nx: int, nu: int) -> Iterator[ModelError]:
    yield ModelError(ErrorKind.CONTROL_SIGN, 0, nu - 1)
    for a, b in combinations_with_replacement(range(nu), 2):
        yield ModelError(ErrorKind.CONTROL_SIGN if a == b else ErrorKind.CONTROL_ORDER, a, b)
    for a, b in combinations_with_replacement(range(nx), 2):
        yield ModelError(ErrorKind.STATE_SCALE if a == b else ErrorKind.STATE_ORDER, a, b, -1)
    for a in range(nx):
        yield ModelError(ErrorKind.DRIFT_SIGN, a, a)
    for factor in range(2, int(MOST_GAIN) + 1):
        yield ModelError(ErrorKind.TIME_STEP, factor=factor)
        yield ModelError(ErrorKind.TIME_STEP, factor=1 / factor)
