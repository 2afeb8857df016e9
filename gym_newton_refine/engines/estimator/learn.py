"""Compare each step with the model's prediction of it. docs/hardware.md explains the estimator."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import SLIGHT
from gym_newton_refine.engines.estimator.adapt import adapt
from gym_newton_refine.engines.estimator.history import deliver, remember_command, row_of
from gym_newton_refine.engines.model import Model
from gym_newton_refine.symbolic import call


def measure(model: Model, slot: Any) -> bool:
    """Read the state, and any parameters, from the observation."""
    task, observation = model.task, slot["observation"]
    if not np.isfinite(observation).all():
        return False
    if not slot["state_given"]:
        slot["state"] = call(task.state, observation)
    slot["parameters"] = call(task.shown_parameters, observation, slot["parameters"])
    return bool(np.isfinite(slot["state"]).all())


def learn(model: Model, slot: Any, reference: Array) -> None:
    """Take in the last action and the measurement that followed it.

    `model` is the plain one, and `reference` the clock's row.
    """
    history, measured = slot["history"], measure(model, slot)
    slot["model_error"] = 0
    if slot["clock"] > 0:
        remember_command(model, slot)
        sample = history["samples"][row_of(slot, 1)]
        sample["valid"] = sample["surprising"] = False
        if slot["scored"] and measured and history["measured"]:
            _learn_from_step(model, slot, reference, sample)
    history["measured"], history["state"] = measured, slot["state"]
    history["reference"], history["parameters"] = reference, slot["parameters"]


def _learn_from_step(model: Model, slot: Any, reference: Array, sample: Any) -> None:
    estimate, history, nx = slot["estimate"], slot["history"], model.plant.nx
    felt = estimate["gain"] * deliver(slot, 1) + estimate["bias"]
    w = np.r_[history["state"], np.zeros(model.nx - nx), felt]
    error = _prediction_error(model, slot, reference, w)
    sample["change"] = _difference(model, slot["state"], history["state"])
    if not (abs(np.r_[error, sample["change"]]) < constants.ABSENT).all():
        return
    F = model.dynamics.jacobian(w[None], history["reference"][None], history["parameters"])[0, :nx]
    F = np.where(np.isfinite(F), F, 0)
    terms = abs(slot["state"]) + abs(F) @ (
        abs(w) + np.pad(abs(model.tuning.neutral), (model.nx, 0))
    )
    slot["model_error"] = _take_scales(slot, sample["change"], terms, error)
    if model.settings.adapt:
        sample["valid"], sample["B"] = True, F[:, model.nx :]
        sample["response"] = error + sample["B"] @ felt
        adapt(model, slot, F, error)


def _difference(model: Model, x: Array, origin: Array) -> Array:
    """The change of the plant's state from `origin` to `x`."""
    nx = model.plant.nx
    padded = (np.r_[state[:nx], np.zeros(model.nx - nx)] for state in (x, origin))
    return model.dynamics.difference(*padded)[:nx]


def _prediction_error(model: Model, slot: Any, reference: Array, w: Array) -> Array:
    """How far the measured state is from where the model says that w leads.

    Or from how that would be measured, if this is far nearer, as where a sensor saturates.
    """
    task, history = model.task, slot["history"]
    predicted = model.dynamics.step(w, history["reference"], history["parameters"])
    error = _difference(model, slot["state"], predicted)
    if slot["state_given"]:
        return error
    seen = call(task.state, task.observation(predicted, reference, slot["parameters"]))
    as_measured = _difference(model, slot["state"], seen)
    return np.where(abs(as_measured) < constants.SIZEABLE * abs(error), as_measured, error)


def _take_scales(slot: Any, change: Array, terms: Array, error: Array) -> float:
    """Update each state's usual change, and the error that is no evidence.

    `terms` is the size of the numbers that a prediction comes from. Returns the model's error.
    """
    history = slot["history"]
    history["motion"] += (change**2 - history["motion"]) / min(slot["clock"], constants.MEMORY)
    history["peak"] = np.fmax(history["peak"], history["motion"])
    usual, left = np.sqrt(history["motion"]), abs(error - slot["estimate"]["disturbance"])
    least = constants.RESIDUE * np.sqrt(history["peak"]) + constants.ROUNDING * terms
    history["least"], history["floor"] = least, np.fmax(SLIGHT * usual, least)
    scale = np.fmax(usual, least / SLIGHT + left / constants.LARGEST_ERROR)
    shares = (left / scale)[np.fmax(usual, left) > least]
    return float(np.sqrt(np.mean(shares**2))) if shares.size else 0.0
