"""What the estimator remembers: how the plant answered the last few commands."""

import itertools
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import SENT
from gym_newton_refine.model.start import levels, sent
from gym_newton_refine.settings import MAX_DELAY

WINDOW = SENT - MAX_DELAY  # steps whose errors are kept
PERSISTENT = 3  # fewer surprises in a row than this are an impact, and no evidence
SHORT_WINDOW = 6  # the newest steps of the window, which are also examined alone
AVERAGED_STEPS = 16  # the memory of a running mean
QUICK_STEPS = 4  # that of a leaky sum in which a sensor's noise cancels, but little else does
OUTLIER = 5.0  # an error of this many times the usual one is a surprise
SLIGHT = 0.02  # the share of a state's usual change, a gain or a pace that is too small to count
ROUNDING = 1e-6  # of the numbers that a prediction comes from: float32's, with room to spare
FILTER_TAPS = 4  # the steps over which a control shows in the updates of the observer on `sensors`
AGES = np.arange(1, WINDOW + 1)


def history_type(model: Model) -> np.dtype[Any]:
    """`History` in history.h. An episode's starts as zeros."""
    nx, nu, sensed = model.task.nx, model.nu, model.task.sensor_count or model.task.nx
    inputs = nu * (FILTER_TAPS if model.task.sensor_count else 1)
    sample = [
        ("valid", float),
        ("surprising", float),  # its error was far beyond the usual
        ("change", float, (nx,)),
        ("response", float, (nx,)),  # the error, plus B times the control that it was predicted for
        ("B", float, (nx, inputs)),  # how it grows with the last controls, newest first
    ]
    kalman = [
        ("residual", float, (sensed,)),  # the measurement, less its estimate
        ("last_error", float, (sensed,)),
        ("echo", float, (sensed,)),  # the mean product of an error and of the one before, negated
        ("quick_sum", float, (sensed,)),  # two leaky sums of the errors
        ("slow_sum", float, (sensed,)),
        ("unsummed", float, (sensed,)),  # the variance of the first that the second does not share
        ("update_sum", float, (nx,)),  # a leaky sum of the state's updates
        ("process_noise", float, (nx,)),  # its variance
        ("covariance", float, (nx, nx)),
    ]
    observed = nx * bool(model.task.sensor_count)
    observer = [  # only with `sensors`: see sensors.h
        ("offset", float, (observed,)),  # its state, less the filter's
        ("variance", float, (model.task.sensor_count,)),  # the largest noise of each sensor so far
        ("covariance", float, (observed, observed)),
        ("sensitivity", float, (inputs, observed)),  # of its error to the last controls
    ]
    record = [
        ("last_correction", float, (nu,)),
        ("size", float),  # running mean squares, in half ranges: of the correction,
        ("jump", float),  # of its change in a step,
        ("reaction", float),  # and of the change that errors account for
        ("smooth_trust", float),  # the trust that those allow
        ("lasting", float, (3, nx + nu)),  # running means of the moments: see trust.py
        ("worst", float),  # the largest shortfall, in units of what is tolerated
        ("worst_channel", float),
        ("low_steps", float),  # for how long the trust has been low
    ]
    return np.dtype(
        [
            ("since", float),  # the first step that is still evidence
            ("settled", float),  # steps since the estimate last changed
            ("starting", float),  # steps for which `sensors` have not yet shown the whole state
            ("informed", float),  # steps that the filter's and the trust's running means rest on
            ("due", float),  # the step at which to examine the window again
            ("alert_until", float),  # a window after the last error that was evidence
            ("fresh_until", float),  # the last step of the timing's probation
            ("old_delay", float),  # the timing before that began
            ("old_lag", float),
            ("patience", float),  # the fewest steps that a finding must rest on
            ("first_delay", float),  # that an examination tries: see `choose_delays`
            ("last_delay", float),
            ("measured", float),  # whether the last step's state, and the next two, are known
            ("state", float, (nx,)),
            ("reference", float, (model.task.reference.shape[1],)),
            ("parameters", float, (model.task.parameters.size,)),
            ("motion", float, (nx,)),  # the running mean of the squared change
            ("peak", float, (nx,)),  # the largest `motion`
            ("least", float, (nx,)),  # the largest error that may be rounding
            ("floor", float, (nx,)),  # the largest error that is no evidence
            ("usual_error", float, (nx,)),  # the running mean square of what the estimate leaves
            ("filter", kalman),
            ("observer", observer),
            ("record", record),
            ("samples", sample, (WINDOW,)),  # step t's outcome is in row t % WINDOW
        ]
    )


class Records:
    """One environment's, for the plain model. It changes the slot's estimate, state and work."""

    def __init__(self, model: Model, slot: Any, history: Array) -> None:
        self.model, self.slot, self.estimate = model, slot, slot["estimate"]
        self.history, self.clock = history.view(history_type(model))[0], slot["clock"]

    @property
    def is_late(self) -> bool:
        return bool(self.estimate["delay"] or self.estimate["lag"])

    @property
    def is_on_probation(self) -> bool:
        """A timing is, for as long as the window has the steps that showed it."""
        return bool(self.clock <= self.history["fresh_until"])

    def row(self, age: Any) -> Any:
        """Where the samples have the step of `age` steps ago."""
        return (int(self.clock) - age) % WINDOW

    def usual_bound(self) -> Array:
        """The largest errors that are no surprise."""
        return np.asarray(
            OUTLIER * np.sqrt(self.history["usual_error"] + self.history["floor"] ** 2)
        )

    def felt(self, delivered: Array) -> Array:
        """What the plant feels of some delivered controls, after the gains and the bias."""
        return np.asarray(delivered @ self.estimate["actuator_gain"].T + self.estimate["bias"])

    def findings(self) -> tuple[Any, ...]:
        """The fields of the `Estimate` for users, without any disturbance that is slight."""
        found = self.estimate
        delay, lag, mismatch, trust = found[["delay", "lag", "mismatch", "trust"]].item()
        notable = np.where(
            abs(found["disturbance"]) > self.history["floor"], found["disturbance"], 0
        )
        vectors = tuple(found["actuator_gain"].diagonal().tolist()), tuple(notable.tolist())
        paces = tuple(found["pace"].tolist())
        return int(delay), lag, *vectors, bool(mismatch), self.model.task.dt, trust, paces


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
