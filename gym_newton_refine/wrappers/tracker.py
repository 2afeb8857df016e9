"""Keep an engine's copy of the wrappers' memory in step with the real wrappers."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.stack.memory import WrapperMemory
from gym_newton_refine.stack.transforms import Reader, Reading, Recurrence, Transform, as_they_stand

FIRST_CHECKS, CHECK_EVERY = 200, 13  # steps that are all checked; and then, one of this many
SURPRISES = 3  # by which a wrapper's surprising steps must outnumber a tenth of its others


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
        self._steps, self._surprises = 0, collections.defaultdict[str, float](float)
        self._watches = any(getattr(transform, "is_watched", False) for transform in inside)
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

    def parts(self) -> dict[str, Any]:
        """For `restore` in a tracker of the same wrappers."""
        memory = self._engine.memory
        return {"seen": self._seen, "tables": memory and memory.tables.copy()}

    def restore(self, parts: dict[str, Any]) -> None:
        self._seen = parts["seen"]
        if self._engine.memory is not None:
            self._engine.memory.tables[:] = parts["tables"]

    def observe(self, seen: Array, restarted: Array) -> None:
        """Take in a row for each environment, and give the slots the task's observations."""
        memory, slots = self._engine.memory, self._engine.slots
        if memory is None:
            slots["observation"] = seen
            return
        self._seen = seen = np.array(seen, float)
        self._steps += 1
        is_due = self._steps <= FIRST_CHECKS or self._steps % CHECK_EVERY == 0
        before = memory.values() if is_due and self._watches else None
        slots["observation"] = memory.measure(as_they_stand(self._inside, self._moments), seen)
        if before is not None:
            self._review(memory.surprises(before, slots["action"]), restarted)
        memory.track(self._outside, slots["proposal"], restarted)

    def _review(self, surprises: dict[Recurrence, Array], restarted: Array) -> None:
        """A rare surprise, such as a new goal, does no harm: the next rollout starts from it."""
        for transform, is_wrong in surprises.items():
            name, step = transform.name, 1 if (is_wrong & ~restarted).any() else -0.1
            self._surprises[name] = max(self._surprises[name] + step, 0)
            if self._watches and self._surprises[name] >= SURPRISES:
                self._watches = False
                cause = "are not those that its trial led to expect"
                if transform.bounds is not None:
                    cause = "have reached values where it is not affine"
                warn(
                    f"The observations of the wrapper {name} {cause}. So the plans rest on wrong "
                    "predictions. Write what it does into the task, and pass "
                    f"ignore_wrappers=[{name!r}]; or compare with the agent alone, by evaluate."
                )
