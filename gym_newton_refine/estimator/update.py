"""Compare each step with the model's prediction of it. docs/hardware.md explains the estimator."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.adapt import adapt
from gym_newton_refine.estimator.history import Records, deliver
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.rows import ABSENT
from gym_newton_refine.symbolic.functions import call

AVERAGED_STEPS = 16  # over which a state's usual change is averaged
SLIGHT = 0.02  # an error within this share of a state's usual change is no evidence
RESIDUE = 1e-4  # an error within this share of the episode's largest change is no evidence
ROUNDING = 1e-6  # of the numbers that a prediction comes from: float32's, with room to spare
LARGEST_ERROR = 100.0  # the most that one state adds to `model_error`
SATURATED = 0.1  # a sensor is taken to saturate if that leaves only this share of an error


def update_estimate(records: Records, reference: Array) -> None:
    """Take in the slot's new measurement. `reference` is the clock's row."""
    history, slot = records.history, records.slot
    slot["model_error"] = 0
    if records.clock > 0:
        sample = history["samples"][records.row(1)]
        sample["valid"] = sample["surprising"] = False
        if slot["measured"] and history["measured"]:
            _compare_step(records, reference, sample)
    history["measured"], history["state"] = slot["measured"], slot["state"]
    history["reference"], history["parameters"] = reference, slot["parameters"]


def _compare_step(records: Records, reference: Array, sample: Any) -> None:
    model, slot, estimate, history = records.model, records.slot, records.estimate, records.history
    nx = model.task.nx
    effective = estimate["actuator_gain"] * deliver(slot, 1) + estimate["bias"]
    w = np.r_[history["state"], np.zeros(model.nx - nx), effective]
    error = _prediction_error(records, reference, w)
    sample["change"] = _difference(model, slot["state"], history["state"])
    if not (abs(np.r_[error, sample["change"]]) < ABSENT).all():
        return
    F = model.dynamics.jacobian(w[None], history["reference"][None], _parameters(records))[0, :nx]
    F = np.where(np.isfinite(F), F, 0)
    sizes = abs(w) + np.pad(abs(model.tuning.neutral), (model.nx, 0))
    terms = abs(slot["state"]) + abs(F) @ sizes
    slot["model_error"] = _take_scales(records, sample["change"], terms, error)
    if model.settings.adapt:
        sample["valid"], sample["B"] = True, F[:, model.nx :]
        sample["response"] = error + sample["B"] @ effective
        adapt(records, F, error)


def _parameters(records: Records) -> Array:
    """The last step's, with a span of one step where the model has a span."""
    return np.append(records.history["parameters"], [1.0] * (records.model.stretched))


def _difference(model: Model, x: Array, origin: Array) -> Array:
    """The change of the plant's state from `origin` to `x`."""
    nx = model.task.nx
    padded = (np.r_[state[:nx], np.zeros(model.nx - nx)] for state in (x, origin))
    return model.dynamics.difference(*padded)[:nx]


def _prediction_error(records: Records, reference: Array, w: Array) -> Array:
    """How far the measured state is from where the model says that w leads.

    Or from how that would be measured, if this is far nearer, as where a sensor saturates.
    """
    model, slot, history = records.model, records.slot, records.history
    task = model.task
    predicted = model.dynamics.step(w, history["reference"], _parameters(records))
    error = _difference(model, slot["state"], predicted)
    if slot["state_given"]:
        return error
    data = predicted[: task.nx], reference, slot["parameters"]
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
