"""Tell from a saved SB3 model whether its observations went through a `VecNormalize`.

A model keeps the last observation that its agent saw, and one that the environment gave. An
on-policy model only keeps the second under a `VecNormalize`, which may have scaled the rewards
alone. An off-policy model always does. The two are seldom of the same moment.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.context import Traces

MISSING = (
    "The agent seems to have been trained on observations that VecNormalize had normalized, but it "
    "comes with no statistics. Without them it acts on the wrong inputs, alone and refined. Pass "
    "the saved VecNormalize as vec_normalize=. If it only normalized rewards, pass "
    "vec_normalize=False, or --no-vec-normalize on the command line."
)
UNLIKELY = 0.05

_normal = np.vectorize(lambda z: math.erfc(-z / math.sqrt(2)) / 2, otypes=[float])


def find_traces(read: Callable[[str], Any], space: spaces.Space[Any]) -> Traces | None:
    """`read` gives a model's attributes by name, or `None`."""
    raw, seen = _parts(read("_last_original_obs")), _parts(read("_last_obs"))
    off_policy = read("buffer_size") is not None
    if not raw:
        return None
    if [part.shape for part in seen] != [part.shape for part in raw]:
        return None if off_policy else Traces(None, _rows(raw), certain=False, presumed=True)
    if all(map(np.array_equal, seen, raw)):
        return None
    if any(part.dtype != np.float32 for part in seen):  # which is all that VecNormalize gives
        return None

    certain = read("n_delta") is not None  # ARS keeps both from its first reset
    certain |= any(part.dtype != np.float32 for part in raw)
    chance = 1.0  # that normalized observations would lie within the bounds
    box: Any = spaces.flatten_space(space)
    if box.shape == _rows(raw).shape[1:]:
        slack = 1e-3 * (abs(box.low) + abs(box.high) + 1).clip(None, 1e3)
        seen_inside, raw_inside = (
            ((box.low - slack <= rows) & (rows <= box.high + slack)).all(axis=0)
            for rows in (_rows(seen), _rows(raw))
        )
        certain |= bool((raw_inside & ~seen_inside).any())
        if seen_inside.all():
            chance = float(np.prod(_normal(box.high) - _normal(box.low)) ** len(raw[0]))
    return Traces(_rows(seen), _rows(raw), certain, presumed=not off_policy and chance > UNLIKELY)


def _parts(observations: Any) -> list[Array]:
    parts = observations.values() if isinstance(observations, Mapping) else [observations]
    return [part for part in parts if isinstance(part, np.ndarray) and part.ndim]


def _rows(parts: list[Array]) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)


def looks_normalized(traces: Traces, distance: Callable[[Array], float | None]) -> bool:
    """Settle the matter where a task can tell the `distance` of rows from its observations."""
    seen = traces.seen
    if traces.certain or seen is None or (found := distance(seen)) is None:
        return traces.certain or traces.presumed
    tolerance = 1e-3 + 10 * (distance(traces.raw) or 0)  # which is the sensors' noise
    could_tell = distance(np.random.default_rng(0).normal(size=(4, seen.shape[1]))) or 0
    return found > tolerance or (traces.presumed and not could_tell > tolerance)
