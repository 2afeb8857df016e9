"""Notice a model that no estimate can mend, and notice when it fits again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_newton_refine.estimator.gains import LEAST_GAIN, MOST_GAIN
from gym_newton_refine.estimator.history import ErrorKind, ModelError, Records
from gym_newton_refine.estimator.hypotheses import URGENCY, HypothesisTest
from gym_newton_refine.estimator.window import CORRELATED, LEAST_FITTED, Window, centred, dot
from gym_newton_refine.model.tuning import Tuning

MISMATCH = 28.0  # the evidence for the guard to act
CLEARING_EVIDENCE = 20.0  # the evidence against its hypothesis for the guard to stand down
LEAST_EXPLAINED = 0.1  # the least error that a fitted scale must explain, as a share of the change
USELESS_STEPS = 8  # the fewest errors beyond a state's change that prove an unexplained mismatch
USELESS_SHARE = 0.6  # the least share of the window that such errors must be
IMPOSSIBLE_LOAD = 4.0  # a load's square, in squared changes, beyond which the plant cannot have it


def best_hypothesis(tuning: Tuning, window: Window) -> ModelError:
    """The model error with the most evidence.

    Once the model has served for a while, a drifting disturbance is a rival explanation.
    """
    test = HypothesisTest(tuning, window, may_drift=window.ages[-1] < window.clock)
    best = test.likeliest_error()
    for hypothesis in _wrong_scales(test) if window.n >= LEAST_FITTED else ():
        if best.evidence <= MISMATCH and hypothesis.evidence > best.evidence:
            best = hypothesis
    return best


def _wrong_scales(test: HypothesisTest) -> Iterator[ModelError]:
    """Whatever the cause: states whose large errors follow their own predicted changes.

    They must do so by more than a gain may mend, and far better than any disturbance would.
    """
    window, predicted = test.window, test.predicted
    size = np.fmax(dot(window.change, window.change), dot(predicted, predicted))
    errors, predicted = centred(window.error), centred(predicted)
    floor, drift, along = window.floor_of(window.n), window.left_by_drift(), dot(errors, predicted)
    factor = 1 + along / (dot(predicted, predicted) + floor)
    left = np.fmax(dot(errors, errors) - (factor - 1) * along, 0)
    found = URGENCY * (window.n - 2) * np.log((drift + floor) / (left + floor))
    suspect = test.harmful & (window.autocorrelation() >= CORRELATED / 2)
    suspect &= drift >= LEAST_EXPLAINED**2 * size
    suspect &= (factor <= LEAST_GAIN) | (factor >= MOST_GAIN)
    for i in np.flatnonzero(suspect).tolist():
        yield ModelError(ErrorKind.STATE_SCALE, i, i, factor[i], found[i])


def unexplained(tuning: Tuning, window: Window) -> ModelError:
    """The last resort: a state whose errors are mostly larger than its changes.

    They must keep their sign as no noise does, and vary by more than the controls could undo.
    """
    error, n = window.error, window.n
    useless = ((abs(error) > abs(window.change))[:-1] & (error[:-1] * error[1:] > 0)).sum(axis=0)
    large = tuning.state_weights[: len(useless)] * window.left_by_step() > n * tuning.cost_scale
    often = useless >= max(USELESS_STEPS, USELESS_SHARE * n)
    i = int((large & often).argmax())
    return ModelError(ErrorKind.UNEXPLAINED, i, i) if large[i] and often[i] else ModelError()


def fits_again(tuning: Tuning, window: Window, hypothesis: ModelError) -> bool:
    """Whether the window clearly favours the model over the guard's hypothesis.

    No state may be against, and the window must support no other.
    """
    test = HypothesisTest(tuning, window, may_drift=False)
    if (test.log_likelihood_ratio(hypothesis) > 0).any() or not test.evidence_for(
        hypothesis
    ) < -CLEARING_EVIDENCE:
        return False
    return test.likeliest_error().evidence < MISMATCH / 2


def impossible_load(records: Records) -> ModelError:
    """A disturbance that no control could hold off, and that the plant does not even move by."""
    load = records.estimate["disturbance"]
    phantom = load**2 > IMPOSSIBLE_LOAD * records.history["motion"]
    i = int(phantom.argmax())
    return ModelError(ErrorKind.LOAD, i, i, load[i]) if phantom[i] else ModelError()


def describe_error(hypothesis: Any) -> str:
    """What the guard has seen, from the history's field of that name."""
    kind, first, second, factor, _ = hypothesis.item()
    a, b = int(first), int(second)
    controls = f"control {a} acts" if a == b else "the controls act"
    return {
        ErrorKind.STATE_SCALE: f"x[{a}] changes by {factor:.2g} times what the model predicts",
        ErrorKind.STATE_ORDER: f"x[{a}] and x[{b}] each change as the other should",
        ErrorKind.CONTROL_SIGN: f"{controls} with the opposite sign",
        ErrorKind.CONTROL_ORDER: f"controls {a} and {b} each act as the other should",
        ErrorKind.TIME_STEP: f"a step seems to take roughly {factor:.1g} times the model's dt",
        ErrorKind.DRIFT_SIGN: f"apart from the controls' effect, x[{a}] moves the opposite way",
        ErrorKind.UNEXPLAINED: f"its errors in x[{a}] are larger than that state's changes",
        ErrorKind.LOAD: f"x[{a}] is off by {factor:+.2g} a step, more than any control could hold",
    }[ErrorKind(int(kind))]
