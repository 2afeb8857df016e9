"""All that a copy of a controller needs to fly on as the original would."""

from dataclasses import dataclass
from typing import Any

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored
from gym_newton_refine.policies.policy import Policy


@dataclass(eq=False)
class Flight(Stored):
    """
    Attributes:
        task: As the user wrote it, or as it was found.
        statistics: The `vec_normalize` that is in force.
        parts: What the engine and the controller keep, by name. A record is read field by field,
            so a later release takes what it knows. Only the same build reads a warm start.
    """

    task: Any
    policy: Policy | None
    statistics: Any
    parts: dict[str, Any]


def copy_fields(source: Array, target: Array) -> None:
    """Copy those that both records have, in the same shape."""
    if not target.dtype.names:
        target[...] = source if source.shape == target.shape else target
    for name in set(target.dtype.names or ()) & set(source.dtype.names or ()):
        copy_fields(source[name], target[name])
