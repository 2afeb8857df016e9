"""A simulator: a private copy of an environment that can be saved, restored and stepped."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np

from gym_newton_refine._arrays import Array, flat_writer
from gym_newton_refine.sandbox import contents
from gym_newton_refine.sandbox.confine import WATCH, listen
from gym_newton_refine.sandbox.copying import NOT_KNOWN, Sandbox
from gym_newton_refine.sandbox.mirror import Mirror
from gym_newton_refine.sandbox.noise import Noise
from gym_newton_refine.simulators.memory import Memory

# Libraries that a trace cannot follow, but that only compute.
COMPUTING = (
    *("torch", "stable_baselines3", "lxml", "tree", "pygame.math", "pygame.rect", "pygame.sprite"),
    *("matplotlib.path", "matplotlib.transforms", "matplotlib.patches"),
)
ATTEMPTS = 3  # at some work, until `rewind` says that it was sound
Result = TypeVar("Result")


class Simulator:
    """Of an environment that is all Python. A subclass adds what an engine holds.

    Args:
        recopies: Go back to the start by copying anew, which is slow but misses nothing.
        memory: Where the numbers lie that a state vector has after the engine's, with their shapes.

    Attributes:
        error: The last that a step has raised.
        is_new: Whether the last `load` has copied anew, and so does not know what a step changes.
        engine: The package whose objects this knows how to copy.
        is_exact: Whether its steps are the environment's to the last bit.
    """

    engine: ClassVar[str] = ""
    is_exact: ClassVar[bool] = True

    def __init__(
        self,
        recopies: bool = False,
        memory: Memory = (),
        noise: Noise | None = None,
    ) -> None:
        self.recopies, self.memory, self.noise = recopies, memory, noise or Noise()
        self.error: Exception | None = None
        self.key, self._taken, self._is_rewound = 0, 0, True
        self._original: Any = None
        listen()

    def load(self, env: Any, key: int) -> None:
        """Become a bare environment as it is now. That is only read, and must wait until `rewind`.

        Args:
            key: With the number of steps from here, it decides what the copy draws.
        """
        self.rewind()
        original, self._original = self._original, None  # until the copy is whole
        self.is_new = env is not original or self.recopies or self._mirror.is_cluttered
        if self.is_new:
            self._copy(env)
        else:
            self._follow(env)
        self._original, self.key, self._taken = env, key, 0

    def save(self) -> Any:
        """It holds until the next `save` or `load`. Only one with a state vector needs this."""
        return self._taken, self._mirror.save()

    def restore(self, saved: Any = None) -> None:
        """Go back to what was saved, or else to what was loaded."""
        if saved is None and self.recopies and self._taken:
            self._copy(self._original)
        self._taken, held = (0, self._mirror.start) if saved is None else saved[:2]
        self._mirror.restore(held)

    def step(self, control: Array, observation: Array) -> tuple[float, bool] | None:
        """Fill in the flat observation. Returns the reward, and whether the episode is over; or
        `None` if the simulation diverged, or the environment's code could not follow it."""
        self._taken, self._is_rewound = self._taken + 1, False
        self.seed((self.key, self._taken))
        try:
            WATCH.is_on = True
            seen, reward, terminated, truncated, _ = self.env.step(control)
            self._write(observation, seen)
            reward = reward.item() if type(reward) is np.ndarray else float(reward)
            is_over = bool(terminated or truncated)  # as no reward follows either
        except Exception as error:  # in a state that the real one may never meet
            self.error = error
            return None
        finally:
            WATCH.is_on = False
        is_sound = math.isfinite(reward + observation.dot(observation)) and self._is_sound()
        return (reward, is_over) if is_sound else None

    @property
    def has_drawn(self) -> bool:
        """Whether any step has used noise."""
        return self.noise.has_drawn or self._torch is not None

    def seed(self, key: tuple[int, int]) -> None:
        self.noise.restart(key)
        if self._torch:
            self._torch.default_generator.manual_seed(hash(key))

    def rewind(self) -> bool:
        """End the work on what was loaded. Returns whether each `restore` was complete.

        If not, the next ones will be.
        """
        is_complete = self._is_rewound or self.recopies or self._mirror.rewind()
        self._is_rewound = True
        return is_complete

    def repeating(self, work: Callable[[], Result]) -> tuple[Result, bool]:
        """Do some work until each `restore` in it was complete. Also returns whether it was."""
        with self.keeping_streams():
            for _ in range(ATTEMPTS):
                result = work()
                if is_complete := self.rewind():
                    break
        return result, is_complete

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of positions, velocities and other states that begin the state vector. All
        are zero where there is none."""
        return 0, 0, 0

    @property
    def quaternions(self) -> tuple[tuple[int, int], ...]:
        """For each, where it starts among the positions, and its rate among the velocities."""
        return ()

    def read_state(self, state: Array) -> None:
        raise NotImplementedError

    def place(self, state: Array) -> None:
        """Move to a state vector that is near the present one."""
        raise NotImplementedError

    def formula_for(self, original: Any, actions: list[Array]) -> Any:
        """What stands in for the environment's code, if that is known and gives these steps."""
        return None

    def keeping_streams(self) -> contextlib.AbstractContextManager[Any]:
        """Step it within this. Torch has one stream for the process, so that is put back."""
        return self._torch.random.fork_rng([]) if self._torch else contextlib.nullcontext()

    def _copy(self, env: Any) -> None:
        shared = (*COMPUTING, self.engine) if self.engine else COMPUTING
        self.sandbox = Sandbox(env, shared, self._copy_of, self.noise)
        self.env, self._mirror = self.sandbox.env, Mirror(self.sandbox, self._access_to)
        self._write, self._taken = flat_writer(env.observation_space), 0
        self._torch = sys.modules["torch"] if "torch" in self.sandbox.packages else None

    def _follow(self, env: Any) -> None:
        self._mirror.follow()

    def _copy_of(self, sandbox: Sandbox, value: Any) -> Any:
        """That of one of the engine's objects."""
        return NOT_KNOWN

    def _access_to(self, value: Any) -> contents.Access | None:
        return contents.access_to(value)

    def _is_sound(self) -> bool:
        """Whether the engine has taken the last step without complaint."""
        return True


def simulator_type(engine: str) -> type[Simulator]:
    """An engine is only imported for an environment that uses it."""
    if engine == "mujoco":
        from gym_newton_refine.simulators.mujoco.simulator import MujocoSimulator

        return MujocoSimulator
    if engine == "Box2D":
        from gym_newton_refine.simulators.box2d.simulator import Box2DSimulator

        return Box2DSimulator
    return Simulator
