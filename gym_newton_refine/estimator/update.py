"""Compare each step with the model's prediction of it. docs/hardware.md explains the estimator."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator import trust
from gym_newton_refine.estimator.adapt import adapt
from gym_newton_refine.estimator.history import (
    AVERAGED_STEPS,
    ROUNDING,
    SLIGHT,
    Records,
    deliver,
    impacts,
)
from gym_newton_refine.estimator.kalman import filter_measured_state
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.rows import ABSENT
from gym_newton_refine.symbolic.functions import call

RESIDUE = 1e-4  # an error within this share of the episode's largest change is no evidence
LARGEST_ERROR = 100.0  # the most that one state adds to `model_error`
SATURATED = 0.1  # a sensor is taken to saturate if that leaves only this share of an error


def update_estimate(records: Records, reference: Array) -> None:
    """Take in the slot's new measurement. `reference` is the clock's row."""
    history, slot = records.history, records.slot
    slot["model_error"], is_compared = 0, False
    if records.clock > 0:
        sample = history["samples"][records.row(1)]
        sample["valid"] = sample["surprising"] = False
        if history["measured"] and slot["measured"]:
            is_compared = _compare_step(records, reference, sample)
    history["measured"], history["state"] = slot["measured"], slot["state"]
    history["reference"], history["parameters"] = reference, slot["parameters"]
    if records.model.settings.adapt:
        if not (is_compared and np.isfinite(history["filter"]["residual"]).all()):
            history["filter"] = 0
        slot["state"] -= history["filter"]["residual"]


def _compare_step(records: Records, reference: Array, sample: Any) -> bool:
    """Returns whether the sample is of use."""
    model, slot, history = records.model, records.slot, records.history
    nx, felt = model.task.nx, _last_inputs(records)
    w = np.r_[history["state"], np.zeros(model.nx - nx), felt]
    predicted = model.dynamics.step(w, history["reference"], _parameters(records))[:nx]
    pace = records.estimate["pace"]
    predicted += (pace - 1) * _difference(model, predicted, history["state"])
    F = model.dynamics.jacobian(w[None], history["reference"][None], _parameters(records))[0, :nx]
    F = np.where(np.isfinite(F), F, 0)
    history["informed"] += 1
    error = _prediction_error(records, reference, predicted)
    sample["B"] = pace[:, None] * F[:, model.nx :]
    sample["change"] = _difference(model, slot["state"], history["state"])
    if not (abs(np.r_[error, sample["change"]]) < ABSENT).all():
        return False
    sizes = abs(w) + np.pad(abs(model.tuning.neutral), (model.nx, 0))
    terms = abs(slot["state"]) + abs(F) @ sizes
    slot["model_error"] = _take_scales(records, sample["change"], terms, error)
    if model.settings.adapt:
        sample["valid"], sample["response"] = True, error + sample["B"] @ felt
        # An error so large says nothing of the noise or of the model, unless it lasts.
        is_wild = (abs(error) > LARGEST_ERROR * records.usual_bound()).any()
        adapt(records, F, error)
        if is_wild and impacts(records)[0]:
            history["informed"] = 0
            return False
        _filter_and_judge(records, F[:, :nx], sample)
    return True


def _filter_and_judge(records: Records, A: Array, sample: Any) -> None:
    """The filter and the trust rest while the estimate explains the errors."""
    history, found = records.history, 1.0
    history["informed"] = max(history["informed"], 1)
    if records.clock < history["alert_until"]:
        error = sample["response"] - sample["B"] @ _last_inputs(records)
        update = filter_measured_state(records, A, error - records.estimate["disturbance"])
        found = min(
            trust.trust_by_smoothness(records, A, update), trust.trust_by_prediction(records)
        )
    else:
        history["filter"], history["informed"] = 0, 0
    trust.follow_correction(records)
    trust.set_trust(records, found)


def _last_inputs(records: Records) -> Array:
    """As the plant is thought to have felt them."""
    return records.felt(deliver(records.slot, 1))


def _parameters(records: Records) -> Array:
    """The last step's, with a span of one step where the model has a span."""
    return np.append(records.history["parameters"], [1.0] * (records.model.stretched))


def _difference(model: Model, x: Array, origin: Array) -> Array:
    """The change of the plant's state from `origin` to `x`."""
    nx = model.task.nx
    padded = (np.r_[state[:nx], np.zeros(model.nx - nx)] for state in (x, origin))
    return model.dynamics.difference(*padded)[:nx]


def _prediction_error(records: Records, reference: Array, predicted: Array) -> Array:
    """How far the measured state is from a predicted one.

    Or from how that would be measured, if this is far nearer, as where a sensor saturates.
    """
    model, slot, task = records.model, records.slot, records.model.task
    error = _difference(model, slot["state"], predicted)
    if slot["state_given"]:
        return error
    data = predicted, reference, slot["parameters"]
    seen = call(task.state, task.observation(*data), *data)
    as_measured = _difference(model, slot["state"], seen)
    return np.where(abs(as_measured) < SATURATED * abs(error), as_measured, error)


def _take_scales(records: Records, change: Array, terms: Array, error: Array) -> float:
    """Update each state's usual change, and the error that is no evidence.

    `terms` is the size of the numbers that a prediction comes from. Returns the model's error.
    """
    history = records.history
    history["motion"] += (change**2 - history["motion"]) / min(records.clock, AVERAGED_STEPS)
    history["peak"] = np.fmax(history["peak"], history["motion"])
    usual, left = np.sqrt(history["motion"]), abs(error - records.estimate["disturbance"])
    least = RESIDUE * np.sqrt(history["peak"]) + ROUNDING * terms
    history["least"], history["floor"] = least, np.fmax(SLIGHT * usual, least)
    scale = np.fmax(usual, least / SLIGHT + left / LARGEST_ERROR)
    shares = (left / scale)[np.fmax(usual, left) > least]
    return float(np.sqrt(np.mean(shares**2))) if shares.size else 0.0
