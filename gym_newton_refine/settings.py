"""The settings of the step. docs/reference.md describes them for users."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, Literal

from gym_newton_refine._arrays import check_names, whole_number

MAX_HORIZON = 2000
MAX_DELAY = 64

_OPTIONAL = (
    *"tail max_iterations keep_plan shared_step line_search".split(),
    *"linearizations adapt delay critic work_limit".split(),
)
_CHOICES: dict[str, tuple[Any, ...]] = {
    "engine": ("native", "reference", "acados"),
    "start": ("policy", "previous"),
    "constraints": ("soft", "hard", "barrier"),
    "hessian": ("gauss-newton", "exact"),
    "keep_plan": (False, True),
    "shared_step": (False, True),
    "line_search": (False, True),
    "adapt": (False, True),
    "critic": (False, True),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """`None` leaves a value to be derived from the problem, or to the engine."""

    horizon: int
    tail: int | None = None
    keep_plan: bool | None = None
    engine: Literal["native", "reference", "acados"] = "native"
    start: Literal["policy", "previous"] = "policy"
    constraints: Literal["soft", "hard", "barrier"] = "soft"
    hessian: Literal["gauss-newton", "exact"] = "gauss-newton"
    max_iterations: int | None = None
    shared_step: bool | None = None
    line_search: bool | None = None
    optimized_stages: int = 0
    linearizations: int | None = None
    barrier: float | None = None
    penalty: float | None = None
    proximity: float = 0.0
    adapt: bool | None = None
    delay: int | None = None
    lag: float | None = None
    critic: bool | None = None
    work_limit: int | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> "Settings":
        """Take each setting from the call, or else from the task's `defaults`."""
        check_names("setting", [*given, *defaults], [f.name for f in dataclasses.fields(cls)])
        stated = {k: v for k, v in given.items() if v is not None or k not in defaults}
        settings = cls(**{**defaults, **stated})
        if settings.strict and given.get("keep_plan") is None:
            return dataclasses.replace(settings, keep_plan=False)
        return settings

    @property
    def strict(self) -> bool:
        """Whether this asks for the paper's step, without what this library adds to it."""
        return self.max_iterations == 1 or self.line_search is False or self.engine == "acados"

    @property
    def enforces_limits(self) -> bool:
        """Whether the step scales itself, and spends more where that is needed to keep a limit.

        A stated penalty or a fixed barrier says by how much a limit may give way instead.
        """
        return not self.strict and self.penalty is None and self.constraints != "barrier"

    @property
    def corrects(self) -> bool:
        """Whether the step may have to plan with a delay, a lag, a gain or a disturbance."""
        return bool(self.adapt or self.delay or self.lag)

    def __post_init__(self) -> None:
        for name, low, high in (
            ("horizon", 1, MAX_HORIZON),
            ("tail", 0, MAX_HORIZON),
            ("optimized_stages", 0, self.horizon),
            ("linearizations", 1, 1000),
            ("max_iterations", 1, 1000),
            ("delay", 0, MAX_DELAY),
            ("work_limit", 1, 1_000_000),
        ):
            if (value := getattr(self, name)) is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, whole_number(name, value, low, high))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) in choices:  # NumPy's True becomes Python's
                object.__setattr__(self, name, choices[choices.index(value)])
            elif value is not None or name not in _OPTIONAL:
                raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
        for name in ("barrier", "penalty"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            ):
                raise ValueError(f"{name} must be a positive number or None, not {value!r}.")
        if not (isinstance(self.proximity, numbers.Real) and self.proximity >= 0):
            raise ValueError(f"proximity must be from 0 to inf, not {self.proximity!r}.")
        if self.lag is not None and not (
            isinstance(self.lag, numbers.Real) and 0 <= float(self.lag) < math.inf
        ):
            raise ValueError(
                f"lag must be a time constant of zero or more steps, or None, not {self.lag!r}."
            )
        for name in ("barrier", "penalty", "proximity", "lag"):  # NumPy's would round as float32
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(value))
        if self.work_limit and self.optimized_stages:
            raise ValueError(
                "optimized_stages iterates until it converges, which work_limit does not allow. "
                "Leave one of them out."
            )
        if self.penalty is not None and self.constraints != "soft":
            raise ValueError("penalty only applies to constraints='soft'. Leave it out.")
