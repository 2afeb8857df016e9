"""Keep an engine's copy of the wrappers' memory in step with the real wrappers."""

from collections.abc import Sequence

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.stack.transforms import Reader, Reading, Transform, as_they_stand


class MemoryTracker:
    """The wrappers inside the refining one show their memory in each observation. Those outside it
    cannot, so theirs is tracked here.

    Args:
        inside: The task's transforms.
        moments: Reads the present statistics of one of them that normalizes.
    """

    def __init__(self, engine: Engine, inside: Sequence[Transform], moments: Reader) -> None:
        self._engine, self._inside, self._moments = engine, inside, moments
        self._outside: Sequence[Reading] = ()
        self._seen: Array | None = None
        self.set_outside(())

    @property
    def seen(self) -> Array:
        """The refining wrapper's last observations."""
        return self._engine.slots["observation"] if self._seen is None else self._seen

    def set_outside(self, outside: Sequence[Reading]) -> None:
        """New statistics for the same wrappers keep the memory. Other wrappers start theirs."""
        engine, old, self._outside = self._engine, self._engine.memory, outside
        transforms = [*as_they_stand(self._inside, self._moments), *outside]
        if not transforms:
            self._seen = None
            return engine.set_memory(None)
        slots, sizes = engine.slots, (engine.observation.size, engine.action.size)
        memory = WrapperMemory(transforms, len(self._inside), *sizes, len(slots))
        engine.set_memory(memory)
        if old is not None and old.tables.shape == memory.tables.shape:
            memory.tables[:] = old.tables
        elif self._seen is not None or not self._inside:
            self.observe(self.seen, np.ones(len(slots), bool))

    def observe(self, seen: Array, restarted: Array) -> None:
        """Take in a row for each environment, and give the slots the task's observations."""
        memory, slots = self._engine.memory, self._engine.slots
        if memory is None:
            slots["observation"] = seen
            return
        self._seen = seen = np.array(seen, float)
        slots["observation"] = memory.measure(as_they_stand(self._inside, self._moments), seen)
        memory.track(self._outside, slots["proposal"], restarted)
