"""What adaptation has found, for users to read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._stored import Stored
from gym_newton_refine.engines.constants import SlipKind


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
        return np.sort([getattr(each, name) for each in estimates], axis=0)[
            len(estimates) // 2
        ].tolist()

    gains, disturbance = tuple(middle("gains")), tuple(middle("disturbance"))
    return Estimate(
        middle("delay"), middle("lag"), gains, disturbance, middle("mismatch"), estimates[0].dt
    )


def describe_slip(slip: Any) -> str:
    """What the guard has seen, from an estimate's field of that name."""
    a, b, factor = int(slip["first"]), int(slip["second"]), float(slip["factor"])
    controls = f"control {a} acts" if a == b else "the controls act"
    return {
        SlipKind.STATE_SCALE: f"x[{a}] changes by {factor:.2g} times what the model predicts",
        SlipKind.STATE_ORDER: f"x[{a}] and x[{b}] each change as the other should",
        SlipKind.CONTROL_SIGN: f"{controls} with the opposite sign",
        SlipKind.CONTROL_ORDER: f"controls {a} and {b} each act as the other should",
        SlipKind.TIME_STEP: f"a step seems to take roughly {factor:.1g} times the model's dt",
        SlipKind.DRIFT_SIGN: f"apart from the controls' effect, x[{a}] moves the opposite way",
        SlipKind.UNEXPLAINED: f"its errors in x[{a}] are larger than that state's changes",
        SlipKind.LOAD: f"x[{a}] is off by {factor:+.2g} a step, more than any control could hold",
    }[SlipKind(int(slip["kind"]))]


def read_estimate(slot: Any, dt: float | None) -> Estimate:
    """A disturbance that is slight beside its state's own changes is left out."""
    estimate = slot["estimate"]
    notable = abs(estimate["disturbance"]) > slot["history"]["floor"]
    return Estimate(
        int(estimate["delay"]),
        float(estimate["lag"]),
        tuple(estimate["gain"].tolist()),
        tuple(np.where(notable, estimate["disturbance"], 0).tolist()),
        bool(estimate["slip"]["kind"]),
        dt,
    )
