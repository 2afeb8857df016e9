"""What a checkpoint says of the environment that its agent was trained in."""

from dataclasses import dataclass, field
from typing import Any

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored


@dataclass(frozen=True)
class NamedWrapper(Stored):
    """A wrapper as a run's configuration names it. `arguments` is `None` unless they are plain."""

    path: str
    arguments: dict[str, Any] | None

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]


@dataclass(frozen=True, eq=False)
class Traces(Stored):
    """The observations that a model kept, where they suggest a `VecNormalize` that is missing.

    Attributes:
        seen: Rows that the agent was given, if the model still has any.
        raw: Rows that the environment gave, at another time.
        certain: Whether they prove that the observations were normalized.
        presumed: Whether to take it that they were, failing evidence either way.
    """

    seen: Array | None
    raw: Array
    certain: bool
    presumed: bool


@dataclass(frozen=True, eq=False)
class Context(Stored):
    """Everything is empty for an agent that came with no RL Zoo run.

    Attributes:
        wrappers: Those round each environment, innermost first.
        batch_wrappers: Those round the whole batch.
        frames: How many normalized observations were stacked.
        trusted: Whether the user allowed the code that the run names to be run.
    """

    env_id: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    wrappers: tuple[NamedWrapper, ...] = ()
    batch_wrappers: tuple[NamedWrapper, ...] = ()
    frames: int = 1
    trusted: bool = False
    traces: Traces | None = None

    def __str__(self) -> str:
        """What its environment had beyond the plain one, or nothing."""
        parts = [wrapper.name for wrapper in self.wrappers + self.batch_wrappers]
        parts += [f"VecFrameStack of {self.frames} frames"] * (self.frames > 1)
        return ", ".join([f"{name}={value!r}" for name, value in self.env_kwargs.items()] + parts)
