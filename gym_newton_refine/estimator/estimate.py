"""What adaptation has found, for users to read."""

from dataclasses import dataclass
from typing import Any, ClassVar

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
        mismatch: Whether the trust has stayed so low that the agent is on its own.
        dt: The seconds in a step, if the problem states them.
        trust: The share of the correction that is applied, from 0 to 1.
        paces: How fast each state changes, as a share of the modelled rate.
    """

    _FORMAT: ClassVar[int] = 2  # the first opens with full trust, and no paces

    delay: int
    lag: float
    gains: tuple[float, ...]
    disturbance: tuple[float, ...]
    mismatch: bool
    dt: float | None
    trust: float = 1.0
    paces: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return bool(self._findings())

    def __str__(self) -> str:
        trust = f", trust {self.trust:.0%}" if self.trust < 1 else ""
        return (", ".join(self._findings()) or "as modelled") + trust

    def _findings(self) -> list[str]:
        found = ["model mismatch"] if self.mismatch else []
        if self.delay:
            found.append(f"delay {self.delay} step{'s' * (self.delay > 1)}")
        if self.lag:
            found.append(f"lag {self._duration(self.lag)}")
        found += [f"control {i} at {gain:.0%}" for i, gain in enumerate(self.gains) if gain != 1]
        found += [f"x[{i}] at {pace:.0%} pace" for i, pace in enumerate(self.paces) if pace != 1]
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
    trust, paces = middle("trust"), tuple(middle("paces"))
    return Estimate(delay, lag, gains, disturbance, mismatch, estimates[0].dt, trust, paces)
