"""What the estimator remembers: how the plant answered the last few commands."""

import enum
import itertools
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import SENT
from gym_newton_refine.model.start import levels, sent
from gym_newton_refine.settings import MAX_DELAY

WINDOW = SENT - MAX_DELAY  # steps whose errors are kept
PERSISTENT = 3  # fewer surprises in a row than this are an impact, and no evidence
AGES = np.arange(1, WINDOW + 1)
_SHOWN = ["delay", "lag", "actuator_gain", "disturbance"]


class ErrorKind(enum.IntEnum):
    """What the guard holds to be wrong with a model."""

    NONE = 0
    STATE_SCALE = 1
    STATE_ORDER = 2
    CONTROL_SIGN = 3
    CONTROL_ORDER = 4
    TIME_STEP = 5
    DRIFT_SIGN = 6
    LOAD = 7
    UNEXPLAINED = 8


class ModelError(NamedTuple):
    """A hypothesis, with the states or the controls that it concerns."""

    kind: int = ErrorKind.NONE
    first: int = 0
    second: int = 0
    factor: float = 0.0
    evidence: float = 0.0


def history_type(model: Model) -> np.dtype[Any]:
    """`History` in history.h. An episode's starts as zeros."""
    nx, nu = model.task.nx, model.nu
    sample = [
        ("valid", float),
        ("surprising", float),  # its error was far beyond the usual
        ("change", float, (nx,)),
        ("response", float, (nx,)),  # the error, plus B times the control that it was predicted for
        ("B", float, (nx, nu)),
    ]
    return np.dtype(
        [
            ("since", float),  # the first step that is still evidence
            ("settled", float),  # steps since the estimate last changed
            ("due", float),  # the step at which to examine the window again
            ("fresh_until", float),  # the last step whose window has all that showed the timing
            ("measured", float),  # whether the last step's state, and the next two, are known
            ("state", float, (nx,)),
            ("reference", float, (model.task.reference.shape[1],)),
            ("parameters", float, (model.task.parameters.size,)),
            ("motion", float, (nx,)),  # the running mean of the squared change
            ("peak", float, (nx,)),  # the largest `motion`
            ("least", float, (nx,)),  # the largest error that may be rounding
            ("floor", float, (nx,)),  # the largest error that is no evidence
            ("usual_error", float, (nx,)),  # the running mean square of what the estimate leaves
            ("error_sum", float, (nx,)),  # a leaky sum of that error, in which sensor noise cancels
            ("usual_error_sum", float, (nx,)),  # its running mean square
            ("offset_sign", float, (nx,)),  # of the last clear offset
            ("sign_since", float, (nx,)),  # the step since which the offset has had that sign
            ("steady_from", float, (nx,)),  # the step from which it may be planned with
            ("hypothesis", [(name, float) for name in ModelError._fields]),  # the guard's
            ("samples", sample, (WINDOW,)),  # step t's outcome is in row t % WINDOW
        ]
    )


class Records:
    """One environment's, for the plain model. Of the slot, only the estimate is written."""

    def __init__(self, model: Model, slot: Any, history: Array) -> None:
        self.model, self.slot, self.estimate = model, slot, slot["estimate"]
        self.history, self.clock = history.view(history_type(model))[0], slot["clock"]

    def row(self, age: Any) -> Any:
        """Where the samples have the step of `age` steps ago."""
        return (int(self.clock) - age) % WINDOW

    @property
    def is_mismatched(self) -> bool:
        return bool(self.history["hypothesis"]["kind"])

    def findings(self) -> tuple[Any, ...]:
        """The fields of the `Estimate` for users, without any disturbance that is slight."""
        delay, lag, gains, disturbance = self.estimate[_SHOWN].item()
        notable = np.where(abs(disturbance) > self.history["floor"], disturbance, 0)
        vectors = tuple(gains.tolist()), tuple(notable.tolist())
        return int(delay), lag, *vectors, self.is_mismatched, self.model.task.dt


def deliver(slot: Any, ages: Any) -> Array:
    """What the actuators delivered in the steps of those ages."""
    estimate = slot["estimate"]
    ages = ages + int(estimate["delay"])
    commands = sent(slot, ages)
    if not estimate["lag"]:
        return commands
    gaps = levels(slot, estimate["decay"])[ages] - commands
    return np.asarray(commands + estimate["share"] * gaps)


def surprises(records: Records) -> list[bool]:
    """Whether each step of the window was one, newest first."""
    return [bool(flag) for flag in records.history["samples"]["surprising"][records.row(AGES)]]


def impacts(records: Records) -> Array:
    """Whether each is one of fewer than PERSISTENT surprises in a row: an impact, or a glitch."""
    runs = ((flag, len(list(run))) for flag, run in itertools.groupby(surprises(records)))
    return np.concatenate([[flag and length < PERSISTENT] * length for flag, length in runs])


def latest_burst(records: Records) -> tuple[int, int]:
    """The count and the first age of the latest surprises, with no PERSISTENT calm steps since."""
    count = onset = 0
    for age, surprising in enumerate(surprises(records), 1):
        if surprising and age <= onset + PERSISTENT:
            count, onset = count + 1, age
    return count, onset
