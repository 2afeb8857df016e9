"""Whether an environment still moves as its copy does."""

import math
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.simulators.dynamics import ClosedLoop

# The guard acts while the running mean of the model's error is above this. One jolt is not enough.
# A simulator that is not exact is allowed twice as much.
USELESS, ERROR_MEMORY = 0.3, 10
NOISE_EXPLAINS = 2.0  # a miss of this many times the usual distance between two draws is none


def fields(nx: int) -> list[Any]:
    """What it keeps in a slot."""
    numbers = ("predicts", "usual_error", "usual_noise", "usual_change")
    return [("predicted", float, (nx,)), *((name, float) for name in numbers)]


def expect(slot: Any, dynamics: ClosedLoop, steps: Array) -> None:
    """Note the state that the first of these leads to, and how far noise may move that."""
    if not len(steps):
        return
    nx, noise = len(slot["predicted"]), 0.0
    slot["predicted"], slot["predicts"] = steps["next"][0, :nx], True
    if dynamics.is_noisy:
        with dynamics.other_draws():
            other = dynamics.predict(steps["action"][0])["next"]
        noise = math.dist(other[0, :nx], slot["predicted"]) if len(other) else 0.0
    slot["usual_noise"] = max(noise, (1 - 1 / ERROR_MEMORY) * slot["usual_noise"])


def compare(slot: Any, state: Array) -> None:
    """The environment's state with the one that was expected."""
    if not np.isfinite(state).all():
        return
    miss, change = (math.dist(state, slot[name]) for name in ("predicted", "state"))
    miss -= NOISE_EXPLAINS * slot["usual_noise"]
    is_rounding = miss <= 1e-6 * math.hypot(*state)
    slot["model_error"] = error = 0 if is_rounding else miss / max(change, miss / 10)
    # Near rest, even a large share of the change is of no account.
    slot["usual_change"] += (change - slot["usual_change"]) / (slot["clock"] - 1)
    share = error and miss / max(change, miss, slot["usual_change"])
    slot["usual_error"] += (share - slot["usual_error"]) / ERROR_MEMORY


def acts(slot: Any, is_exact: bool) -> bool:
    return bool(slot["usual_error"] > (USELESS if is_exact else 2 * USELESS))
