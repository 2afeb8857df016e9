"""Hold a trace against real steps."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.symbolic.functions import trace
from gym_newton_refine.tracing.graph import Untraceable
from gym_newton_refine.tracing.trials import Moment, Trials

ROUNDING = 1e-6  # of an input, which float32 arithmetic may amount to
TOLERANCE = 1e-5  # of a result, beyond what that rounding explains
SHAKES = 8
OWN_SHARE = (
    0.1  # of an integrator's tolerance, which the error of RK4 may add to that of the real one
)


class Batch(NamedTuple):
    """Real steps, with a column for each."""

    x: Array
    u: Array
    r: Array
    p: Array
    next_r: Array
    results: Array  # the next state, the observation, the reward and the ending
    is_over: Array

    @classmethod
    def of(cls, readout: Readout, trials: Trials) -> "Batch":
        rows = []
        for before, after in trials.steps:
            (x, p, *_), (r, next_r) = before.reading, reference_of(before)
            results = np.r_[after.reading.state, after.observation, after.reward, after.terminated]
            p = np.where(np.isnan(p), readout.nominal, p)
            rows.append((x, after.action, r, p, next_r, results, after.is_over))
        return cls(*(np.array(column, float).T for column in zip(*rows, strict=True)))

    @property
    def usual(self) -> Array:
        """The median size of each result, as a column."""
        return np.asarray(np.median(np.nan_to_num(np.abs(self.results)), axis=1, keepdims=True))


class Verdict(NamedTuple):
    """How well a trace has reproduced some steps.

    Attributes:
        miss: The largest error, as a multiple of what rounding explains.
        complaint: What is wrong, unless the tolerance of the environment's integrator explains it.
    """

    miss: float
    complaint: str | None

    @classmethod
    def of(cls, readout: Readout, trials: Trials, usual: Array | float = 0.0) -> "Verdict":
        """`usual` is as for `misses`."""
        if not trials.steps:
            return cls(math.inf, "no step of a private copy gives finite numbers")
        for changed in filter(None, (before.reading.changed for before, _ in trials.steps)):
            return cls(math.inf, f"the equations need {changed} to stay as it is, but it changes")
        batch = Batch.of(readout, trials)
        if readout.gaps and (met := on_columns(readout.unmodelled, *batch[:4]).any(axis=1)).any():
            return cls(math.inf, readout.gaps[int(met.argmax())])
        strict = loose = misses(readout, batch, 0.0, usual)
        if strict.max() > 1 and readout.precision:
            loose = misses(readout, batch, readout.precision, usual)
        if loose.max() <= 1:
            return cls(float(strict.max()), None)
        step = int((loose > 1).any(axis=0).argmax())
        row = int((loose[:, step] > 1).argmax())
        names = [f"the next {name}" for name in readout.names["x"]]
        names += [f"observation[{i}]" for i in range(len(loose) - len(names) - 2)]
        return cls(
            float(strict.max()),
            f"at step {trials.steps[step][0].step} of an episode, the trace gives "
            f"{on_columns(readout.prediction, *batch[:5])[row, step]:.7g} for "
            f"{[*names, 'the reward', 'terminated'][row]}, but the real step gives "
            f"{batch.results[row, step]:.7g}, perhaps through noise or state inside a library",
        )


def watching_integration(readout: Readout, finer: Readout, trials: Trials) -> Readout:
    """With one more gap: the states in which twice as many steps of RK4 give another result.

    The real integrator shortens its steps where the plant is stiff, and a trace cannot.
    """
    if finer.names != readout.names:
        raise Untraceable("what its integrator reads depends on the number of its steps")
    if not trials.steps:
        return readout
    prediction, other, unmodelled = cast(
        Any, (readout.prediction, finer.prediction, readout.unmodelled)
    )
    x, u, r, p = unmodelled.sx_in()
    own, better = (each(x, u, r, p, r)[:-1] for each in (prediction, other))
    usual = Batch.of(readout, trials).usual[:-1]
    allowed = max(TOLERANCE, OWN_SHARE * readout.precision)
    is_close = ca.fabs(own - better) <= allowed * (ca.fabs(better) + usual) + 1e-12
    met = [unmodelled(x, u, r, p), ca.logic_not(ca.logic_all(is_close))]
    return replace(
        readout,
        unmodelled=trace("unmodelled", {"x": x, "u": u, "r": r, "p": p}, met),
        gaps=(*readout.gaps, "its integrator needs more steps in this state than the trace takes"),
    )


def reference_of(moment: Moment) -> Array:
    """The present row and the next."""
    rows: Array | None = moment.reading.reference
    return np.zeros((2, 0)) if rows is None else rows


def on_columns(function: ca.Function, *columns: Array) -> Array:
    count = columns[0].shape[1]
    return np.asarray(function.map(count)(*columns).full()).reshape(-1, count)


def misses(
    readout: Readout, batch: Batch, precision: float = 0.0, usual: Array | float = 0.0
) -> Array:
    """Each result's error in each step, as a multiple of what rounding could explain.

    That is found by shaking the inputs, so a step that lies on a threshold may go either way.

    Args:
        precision: The relative error that the environment's integrator may have.
        usual: The size of each result in other steps, for where these hardly leave a state of rest.
    """
    random, predicted = np.random.default_rng(0), on_columns(readout.prediction, *batch[:5])
    errors = np.nan_to_num(np.abs(predicted - batch.results), nan=np.inf)
    errors[np.flatnonzero([place is None for place in readout.states])] = 0
    errors[: len(readout.states), batch.is_over > 0] = 0  # no step starts from there
    sizes = np.nan_to_num(np.abs(batch.results)) + np.maximum(batch.usual, usual)
    allowed = (TOLERANCE + precision) * sizes + 1e-12
    for _ in range(SHAKES * bool((errors > allowed).any())):
        shaken = [
            values * (1 + (values != values.round()) * share * random.choice([-1, 1], values.shape))
            for values, share in zip(batch, (ROUNDING + precision, *[ROUNDING] * 4), strict=False)
        ]
        spread = np.abs(on_columns(readout.prediction, *shaken) - predicted)
        allowed = np.maximum(allowed, 2 * np.nan_to_num(spread, posinf=0))
    return np.asarray(errors / allowed)
