"""The arguments that `gym.make(env.spec)` rebuilds a wrapper from. Plain ones go to JSON."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from gym_newton_refine.policies.policy import Policy


class Checkpoint(str):
    """A policy's path, and the snapshot that was read from it, in case the file changes or goes."""

    snapshot: Policy


def recorded_policy(source: Any, snapshot: Policy) -> Policy | Checkpoint:
    """A live model cannot be copied into a spec."""
    if not isinstance(source, str | os.PathLike):
        return snapshot
    checkpoint = Checkpoint(Path(source).expanduser().absolute())
    checkpoint.snapshot = snapshot
    return checkpoint


def plain(arguments: dict[str, Any]) -> dict[str, Any]:
    """NumPy's scalars as Python's."""
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in arguments.items()}
