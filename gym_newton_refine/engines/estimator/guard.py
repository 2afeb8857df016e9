"""Notice a model that no estimate can mend, and notice when it fits again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import MISMATCH, SlipKind
from gym_newton_refine.engines.estimator.slips import Inquiry, Slip
from gym_newton_refine.engines.estimator.window import Window, centred, dot
from gym_newton_refine.engines.tuning import Tuning


def accuse(tuning: Tuning, window: Window) -> Slip:
    """The best case against the model that the window makes.

    One that has served for a while gets the benefit of the doubt that a disturbance drifts.
    """
    inquiry = Inquiry(tuning, window, may_drift=window.ages[-1] < window.clock)
    best = inquiry.likeliest_slip()
    for slip in _wrong_scales(inquiry) if window.n >= constants.LEAST_FITTED else ():
        if best.evidence <= MISMATCH and slip.evidence > best.evidence:
            best = slip
    return best


def _wrong_scales(inquiry: Inquiry) -> Iterator[Slip]:
    """Whatever the cause: states whose large errors follow their own predicted changes.

    They must do so by more than a gain may mend, and far better than any disturbance would.
    """
    window, predicted = inquiry.window, inquiry.predicted
    size = np.fmax(dot(window.change, window.change), dot(predicted, predicted))
    errors, predicted = centred(window.error), centred(predicted)
    floor, drift, along = window.floor_of(window.n), window.left_by_drift(), dot(errors, predicted)
    factor = 1 + along / (dot(predicted, predicted) + floor)
    left = np.fmax(dot(errors, errors) - (factor - 1) * along, 0)
    found = constants.URGENCY * (window.n - 2) * np.log((drift + floor) / (left + floor))
    suspect = inquiry.harmful & (window.colour() >= constants.COLOUR / 2)
    suspect &= drift >= constants.SIZEABLE**2 * size
    suspect &= (factor <= constants.LEAST_GAIN) | (factor >= constants.MOST_GAIN)
    for i in np.flatnonzero(suspect).tolist():
        yield Slip(SlipKind.STATE_SCALE, i, i, factor[i], found[i])


def unexplained(tuning: Tuning, window: Window) -> Slip:
    """The last resort: a state whose errors are mostly larger than its changes.

    They must keep their sign as no noise does, and vary by more than the controls could undo.
    """
    error, n = window.error, window.n
    useless = ((abs(error) > abs(window.change))[:-1] & (error[:-1] * error[1:] > 0)).sum(axis=0)
    large = tuning.state_weights[: len(useless)] * window.left_by_step() > n * tuning.cost_scale
    often = useless >= max(constants.USELESS_STEPS, constants.USELESS_SHARE * n)
    i = int((large & often).argmax())
    return Slip(SlipKind.UNEXPLAINED, i, i) if large[i] and often[i] else Slip()


def fits_again(tuning: Tuning, window: Window, slip: Slip) -> bool:
    """Whether the window clearly favours the model over the slip that it stands accused of.

    No state may be against, and the window must make no other case.
    """
    inquiry = Inquiry(tuning, window, may_drift=False)
    if (inquiry.testimony(slip) > 0).any() or not inquiry.weigh(slip) < -constants.ACQUITTAL:
        return False
    return inquiry.likeliest_slip().evidence < MISMATCH / 2


def impossible_load(slot: Any) -> Slip:
    """A disturbance that no control could hold off, and that the plant does not even move by."""
    load = slot["estimate"]["disturbance"]
    phantom = load**2 > constants.PHANTOM * slot["history"]["motion"]
    i = int(phantom.argmax())
    return Slip(SlipKind.LOAD, i, i, load[i]) if phantom[i] else Slip()
