"""What adaptation has found, for users to read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._stored import Stored


@dataclass(frozen=True)
class Estimate(Stored):
    """How the plant differs from its model. Print it for a summary. It is false if in no way.

    Attributes:
        delay: The steps that pass before a command takes effect, found or declared.
        lag: The actuators' time constant in steps, found or declared.
        gains: The effect of each control, as a share of the modelled one.
        disturbance: What is added to each state in a step.
        mismatch: Whether the model is useless even so, and the agent is on its own.
        dt: The seconds in a step, if the problem states them.
    """

    delay: int
    lag: float
    gains: tuple[float, ...]
    disturbance: tuple[float, ...]
    mismatch: bool
    dt: float | None

    def __bool__(self) -> bool:
        return bool(self._findings())

    def __str__(self) -> str:
        return ", ".join(self._findings()) or "as modelled"

    def _findings(self) -> list[str]:
        found = ["model mismatch"] if self.mismatch else []
        if self.delay:
            found.append(f"delay {self.delay} step{'s' * (self.delay > 1)}")
        if self.lag:
            found.append(f"lag {self._duration(self.lag)}")
        found += [f"control {i} at {gain:.0%}" for i, gain in enumerate(self.gains) if gain != 1]
        if offsets := [f"x[{i}] {d:+.2g}" for i, d in enumerate(self.disturbance) if d]:
            found.append(f"offset {' '.join(offsets)} a step")
        return found

    def _duration(self, steps: float) -> str:
        if self.dt is None:
            return f"{steps:.1f} steps"
        seconds = steps * self.dt
        value, unit = (1e3 * seconds, "ms") if seconds < 1 else (seconds, "s")
        return f"{value:.{0 if value >= 10 else 2}f} {unit}"


def median_estimate(estimates: list[Estimate]) -> Estimate:
    """Each entry is one that some episode had."""

    def middle(name: str) -> Any:
        values = np.sort([getattr(each, name) for each in estimates], axis=0)
        return values[len(values) // 2].tolist()

    gains, disturbance = tuple(middle("gains")), tuple(middle("disturbance"))
    delay, lag, mismatch = map(middle, ("delay", "lag", "mismatch"))
    return Estimate(delay, lag, gains, disturbance, mismatch, estimates[0].dt)
