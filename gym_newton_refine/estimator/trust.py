"""How far to trust the plan: by how smooth its corrections are, and by how well it predicts."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import (
    AVERAGED_STEPS,
    PERSISTENT,
    QUICK_STEPS,
    SHORT_WINDOW,
    SLIGHT,
    WINDOW,
    Records,
)
from gym_newton_refine.estimator.window import TINY, Window
from gym_newton_refine.model.model import Model

JUMPINESS = 1.0  # the trust falls by a factor of e for each 1 / this of squared jump per correction
GROSS_SHORTFALL = 0.9  # the shortfall at which it has fallen by that factor, in the newest steps
LASTING_SHORTFALL = 0.6  # the same, for the whole window
HARMLESS = 0.001  # a motion that costs this share of a large move of the controls has half a say
MOST_CHANCE = 3.0  # the most of a shortfall that is put down to noise, in harmless motions
SIGNIFICANT = 1e-3  # the p-value below which even a harmless motion tells against the model
STEADY_TRUST = 3.0  # how much further the steady correction, and what a limit needs, are trusted
WILD = 0.5  # chatter of this many half ranges itself breaks limits, so those lose that advantage
# An agent is poor help on a plant that answers late. So there, this many times the lasting
# shortfall is tolerated, and the trust falls by no more than this factor in a step.
LENIENCE = 2.0
LOW_TRUST = 0.1  # if it stays below this for a short window, the agent acts alone


def _average(mean: Any, value: Any, steps: float) -> Any:
    return mean + (value - mean) / min(steps, AVERAGED_STEPS)


def _chatter(record: Any) -> float:
    """The mean square of the correction's jumps that errors account for, in half ranges."""
    return float(min(record["jump"], record["reaction"]))


def trust_by_smoothness(records: Records, A: Array, update: Array) -> float:
    """Where the plan's gain is too high for the plant, its correction jumps from step to step in
    answer to errors. A jump that the model had foreseen does not count."""
    slot, record, steps = records.slot, records.history["record"], records.history["informed"]
    miss = np.linalg.matrix_power(A, int(records.estimate["delay"])) @ update
    moves = (
        slot["correction"],
        slot["correction"] - record["last_correction"],
        slot["feedback"] @ miss,
    )
    size, jump, reaction = np.mean((moves / records.model.tuning.control_scale) ** 2, axis=1)
    record["size"] = _average(record["size"], size, records.clock)
    record["jump"] = _average(record["jump"], jump, steps)
    # One error causes a jump and its return.
    record["reaction"] = _average(record["reaction"], np.fmin(4 * reaction, 4), steps)
    share = _chatter(record) / (record["size"] + SLIGHT**2)
    regrown = _average(record["smooth_trust"], 1, AVERAGED_STEPS) if steps > 1 else 1
    record["smooth_trust"] = min(np.exp(-JUMPINESS * share), regrown)
    return float(record["smooth_trust"])


def _moments(series: Array, kept: float) -> Array:
    """The summed products ee, ep and pp of the error e and the predicted change p.

    The rows begin with the oldest. They are first made leaky sums, which keeps noise out.
    """
    errors, changes = series
    lags = np.subtract.outer(*[np.arange(len(errors))] * 2)
    e, p = np.tril((1 - 1 / QUICK_STEPS) ** lags) @ np.array([errors, changes - errors])
    return np.asarray(kept ** np.arange(len(e))[::-1] @ np.array([e * e, e * p, p * p]))


def harmless_motion(model: Model) -> Array:
    """The square of each state's. If the cost shows no weights at all, none counts as harmless."""
    weights = model.tuning.state_weights[: model.task.nx]
    return np.asarray(weights.any() * HARMLESS * model.tuning.cost_scale / (weights + TINY))


def _channels(records: Records) -> Array:
    """Predictions are judged along each state, and along each control's feedback on the state.

    The latter shows an error that reverses the loop's gain, though no one state has much of it.
    """
    return np.vstack([np.eye(records.model.task.nx), records.slot["feedback"]])


def _shortfalls(records: Records, moments: Array, steps: float, fitted: int) -> Array:
    """The part of the error that goes with the predicted change, as a share of the mean square of
    that and of the real change. It is 2 for a wrong sign, and 0.8 for a factor of two either way.

    What is small enough for noise to cause does not count in full. And a channel has little say
    while it moves too little to do harm, unless its error follows the prediction beyond doubt.
    """
    (ee, ep, pp), weights = moments, _channels(records) ** 2
    harmless = weights @ (steps * harmless_motion(records.model))
    left = np.fmax(ee * pp - ep**2, 0)
    chance = np.fmin(np.sqrt(left / max(steps - 1, 1)), MOST_CHANCE * harmless)
    sure = np.fmax(abs(ep) - chance, 0)
    shortfall = sure * (1 + (ep > 0) * np.fmin(sure / (pp + TINY), 1))
    motion = pp + ep + ee / 2 + weights @ (WINDOW * records.history["least"]) ** 2 + TINY
    p_value = (left / (ee * pp + TINY)) ** (max(steps - fitted, 0) / 2)
    # To move little is no way to regain trust. But along a feedback, noise alone goes with the
    # prediction, since the controls answer it.
    excuse = np.fmin(p_value / SIGNIFICANT, 1) * records.estimate["steady_trust"]
    excuse[records.model.task.nx :] = 1
    return np.asarray(shortfall / (motion + excuse * harmless))


def trust_by_prediction(records: Records) -> float:
    """The newest steps show a gross error at once. A disturbance can hide one from those, so the
    window also counts about its means, and is remembered for when the state moves steadily: the
    longer, the longer the trust has been low. A timing that has just been found is spared that at
    first."""
    record, window = records.history["record"], Window(records)
    series = np.array([window.error - records.estimate["disturbance"], window.change])
    series = series[:, ::-1] @ _channels(records).T
    newest = _moments(series, 1 - 2 / AVERAGED_STEPS)
    centred = series - series.cumsum(axis=1) / np.arange(1, window.n + 1)[:, None]
    memory = min(records.history["settled"] + 1, max(AVERAGED_STEPS, record["low_steps"]))
    record["lasting"] += (_moments(centred, 1) - record["lasting"]) / memory
    ratios = _shortfalls(records, newest, min(window.n, AVERAGED_STEPS // 2), 1) / GROSS_SHORTFALL
    if window.n >= AVERAGED_STEPS or not records.is_on_probation:
        lasting = _shortfalls(records, record["lasting"], window.n, 2)
        ratios = np.fmax(ratios, lasting / (LASTING_SHORTFALL * LENIENCE**records.is_late))
    ratios = np.fmax(ratios, 0)
    record["worst"], record["worst_channel"] = ratios.max(), ratios.argmax()
    return float(np.exp(-(ratios.max() ** 4)))


def follow_correction(records: Records) -> None:
    """This runs at every step."""
    estimate, correction = records.estimate, records.slot["correction"]
    estimate["steady_correction"] = _average(
        estimate["steady_correction"], correction, records.clock
    )
    records.history["record"]["last_correction"] = correction


def set_trust(records: Records, trust: float) -> None:
    estimate, record = records.estimate, records.history["record"]
    if records.is_late and not estimate["mismatch"]:
        trust = np.fmax(trust, estimate["trust"] / LENIENCE)
    estimate["trust"] = 1 if trust > 1 - SLIGHT else np.fmax(trust, 0)
    estimate["steady_trust"] = min(STEADY_TRUST * estimate["trust"], 1)
    calm = np.exp(-((_chatter(record) / WILD**2) ** 2))
    estimate["limit_trust"] = max(estimate["trust"], calm * estimate["steady_trust"])
    is_low = estimate["trust"] < (1 / STEADY_TRUST if estimate["mismatch"] else LOW_TRUST)
    is_low &= records.clock > PERSISTENT  # as the first steps are too few to tell noise from error
    record["low_steps"] = is_low * (record["low_steps"] + 1)
    estimate["mismatch"] = record["low_steps"] >= SHORT_WINDOW
    if estimate["mismatch"]:  # so that the trust comes back by degrees
        record["smooth_trust"] = min(record["smooth_trust"], 1 / STEADY_TRUST)


def describe_doubt(records: Records) -> str:
    """What has been seen that keeps the trust low."""
    record = records.history["record"]
    channel, nx = int(record["worst_channel"]), records.model.task.nx
    if record["worst"] > 1:
        what = f"x[{channel}]" if channel < nx else f"the motion that u[{channel - nx}] answers"
        return f"{what} has not been changing as the model predicts"
    return "the corrections have mostly been jumps in answer to the model's errors"
