"""An extended Kalman filter, which finds the sizes of its noises as it goes."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import (
    AVERAGED_STEPS,
    OUTLIER,
    QUICK_STEPS,
    WINDOW,
    Records,
)
from gym_newton_refine.estimator.window import TINY

NOISE_MARGIN = 3.0  # a sensor's variance counts this many times, for a calmer plan
PUSH_MARGIN = 2.0  # updates must add up to this many times the expected variance to show a push


def _terms_in(history: Any, memory: float) -> float:
    """What a leaky sum with this memory multiplies the variance of white noise by, so far."""
    kept = (1 - 1 / memory) ** 2
    return float((1 - kept ** history["informed"]) / (1 - kept))


def _leaky_sum(history: Any, name: str, memory: float, values: Array) -> Array:
    total: Array = history["filter"][name]
    total[:] = values + ((1 - 1 / memory) * total if history["informed"] > 1 else 0)
    return total


def _sensor_noise(records: Records, error: Array) -> Array:
    """The diagonal of R, with zeros for what is no more than rounding.

    A sensor's noise is the part of its errors that does not add up. White noise is taken back in
    the next step, and a resonance or a late command within a few.
    """
    history = records.history
    ratio = _terms_in(history, QUICK_STEPS) / _terms_in(history, AVERAGED_STEPS)
    quick = _leaky_sum(history, "quick_sum", QUICK_STEPS, error)
    slow = _leaky_sum(history, "slow_sum", AVERAGED_STEPS, error)
    kalman, steps = history["filter"], history["informed"]
    echo = -error * kalman["last_error"] * (steps > 1)
    kalman["unsummed"] += (quick**2 - ratio * slow**2 - kalman["unsummed"]) / min(steps, WINDOW)
    kalman["echo"] += (echo - kalman["echo"]) / min(steps, 2 * WINDOW)
    kalman["last_error"] = error
    variance = np.fmax(kalman["unsummed"], kalman["echo"])
    return np.where(variance > history["least"] ** 2, NOISE_MARGIN * variance, 0)


def _predict_covariance(records: Records, A: Array) -> None:
    history, kalman = records.history, records.history["filter"]
    Q = kalman["process_noise"] + history["floor"] ** 2 + TINY
    P = np.triu(A @ kalman["covariance"] @ A.T)  # or an unstable plant amplifies rounding
    kalman["covariance"] = P + np.triu(P, 1).T + np.diag(Q)


def _correct(P: Array, innovation: Array, R: Array) -> Array:
    """Take in the sensors one at a time. Returns the state's update."""
    update = np.zeros(len(P))
    for k, variance in enumerate(R):
        gain = P[k] / (P[k, k] + variance + TINY)
        update += gain * (innovation[k] - update[k])
        P -= np.outer(gain, P[k])
    return update


def _weigh_measurement(records: Records, innovation: Array, R: Array) -> Array:
    """Correct a predicted covariance, and return the state's update. Then raise the process noise
    where the updates add up to more than the filter expects, and lower it elsewhere."""
    history, kalman = records.history, records.history["filter"]
    P, noise = kalman["covariance"], kalman["process_noise"]
    prior = P.diagonal().copy()
    # After an impact, the filter must give way to that sensor at once.
    P += np.diag(innovation**2 * (innovation**2 > OUTLIER**2 * (prior + R)))
    update = _correct(P, innovation, R)
    total = _leaky_sum(history, "update_sum", AVERAGED_STEPS, update)
    expected = PUSH_MARGIN * np.fmax(prior - P.diagonal(), 0)
    change = total**2 / _terms_in(history, AVERAGED_STEPS) - expected
    noise[:] = np.fmax(noise + change / min(history["informed"], AVERAGED_STEPS), 0)
    return update


def filter_measured_state(records: Records, A: Array, error: Array) -> Array:
    """Where the whole state is measured. `error` is that of a prediction from the last measurement,
    so the prediction from the last estimate is off by A times its residual more."""
    history, bound = records.history, records.usual_bound()
    innovation = error + A @ history["filter"]["residual"]
    R = _sensor_noise(records, error.clip(-bound, bound))
    _predict_covariance(records, A)
    update = _weigh_measurement(records, innovation, R)
    history["filter"]["residual"] = np.where(R > 0, innovation - update, 0)
    return update
