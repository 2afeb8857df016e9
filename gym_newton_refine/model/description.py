"""The one interface behind which a task with equations and a simulator's task meet."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.stack.transforms import Affine, Transform


class Description(abc.ABC):
    """A task with nothing left out, which is never changed: the methods derive variants."""

    parameters: Array
    may_be_infinite: tuple[Array, Array]  # which entries of the reference, and of those
    settings: Mapping[str, Any]  # the defaults, with the horizon
    read_state: Callable[[Any], Any] | None
    transforms: tuple[Transform, ...]  # what wrappers do to the observation, innermost first
    readout: Readout | None = None  # what else it reads from the environment's attributes
    written: Any = None  # the task that it was read from
    state_travels: ClassVar[bool]  # whether `read_state` may be called in another process

    @property
    @abc.abstractmethod
    def nu(self) -> int: ...

    @property
    @abc.abstractmethod
    def ny(self) -> int:
        """The size of the task's own observation."""

    @property
    def seen_size(self) -> int:
        """The size of the observation that the agent sees."""
        return self.transforms[-1].size if self.transforms else self.ny

    @property
    def unseen(self) -> tuple[str, ...]:
        """The attributes that a plan knows of, and the agent does not."""
        return self.readout.unseen if self.readout else ()

    @abc.abstractmethod
    def through(
        self, observation: Affine | Transform, action: Affine, inner: Any, clips: bool
    ) -> "Description":
        """Behind one more wrapper, which has these maps and `clips` to the `inner` action space."""

    @abc.abstractmethod
    def within(self, space: Any) -> "Description":
        """With the outermost action space."""

    def readout_in(self, env: Any) -> Readout | None:
        """What is read from a bare environment. One of another class keeps the task's values."""
        readout = self.readout
        if readout is None or readout.suits(env):
            return readout
        if readout.hidden_states or readout.hidden_parameters:
            raise ValueError(
                f"This task was traced from {readout.kind}, and reads its attributes "
                f"{', '.join(readout.unseen)}. But the environment is a {type(env).__name__}. Put "
                "those values into the observation of both, and trace it again."
            )
        return None

    def behind_reward_wrapper(self, name: str) -> "Description":
        return self

    def observation_distance(self, seen: Array) -> float | None:
        """How far some rows are from being the observation of any state, if that can be told."""
        return None

    @abc.abstractmethod
    def fingerprint(self) -> bytes:
        """What is equal for environments that one controller can serve."""

    @abc.abstractmethod
    def for_logs(self) -> Any:
        """The `Equations` to fit to logs. The error says why there are none."""

    @abc.abstractmethod
    def for_export(self) -> Any:
        """The `Equations` to write as C. The error says why there are none."""


@functools.singledispatch
def describe(task: Any) -> Description:
    """Read a task. Each kind registers its reader."""
    raise TypeError(f"task must be a Task or a Problem, not {type(task).__name__}.")
