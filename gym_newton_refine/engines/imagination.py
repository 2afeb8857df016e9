"""Take refined steps on the equations, from starts that are like the real ones.

Ten thousand real steps may show only a few dozen starts, and a student does poorly from the others.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native.engine import NativeEngine
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.model.start import reference_at
from gym_newton_refine.policies.network import NetworkPolicy

IMAGINED = 4  # steps for each real one
REMEMBERED = 256  # real starts
TOGETHER = 16  # imagined episodes
AUDITIONS = 4  # half of those start from the hardest of this many times as many starts
_WITHIN_LIMITS = [CODES[Status.REFINED], CODES[Status.NO_IMPROVEMENT]]


class Labels(NamedTuple):
    """Observations, and the refined action for each."""

    observations: Array
    actions: Array


class Imagination:
    """It watches an engine's episodes, and steps in an engine of its own."""

    def __init__(self, engine: NativeEngine) -> None:
        self._real, self._starts = engine, collections.deque[Array](maxlen=REMEMBERED)
        self._steps = self._doubted = 0  # since the last labels

    def see(self) -> None:
        """Call it after each real step."""
        slots, estimate = self._real.slots, self._real.slots["estimate"]
        self._steps += len(slots)
        self._doubted += int(((estimate["corrected"] > 0) | (estimate["trust"] < 1)).sum())
        self._starts.extend(slots[(slots["clock"] == 1) & (slots["planned"] > 0)])

    def labels(self, noise: Callable[[], Array], random: np.random.Generator) -> list[Labels]:
        """Those that are due for the real steps since the last call.

        Args:
            noise: Draws that on the action, for `TOGETHER` episodes.
        """
        count = math.ceil(IMAGINED * self._steps / TOGETHER / self._real.model.horizon)
        is_sound, self._steps, self._doubted = 2 * self._doubted < self._steps, 0, 0
        if not (is_sound and self._is_possible()):
            return []
        self._engine.set_policy(self._real.policy)
        self._engine.set_critic(self._real.critic)
        self._engine.set_reference(self._real.reference)
        return [found for _ in range(count) for found in self._episodes(noise, random)]

    def _is_possible(self) -> bool:
        """The equations must give all that the policy sees, and a step must be cheap."""
        real = self._real
        reads_series = real.reference.ndim == 3
        is_closed = real.memory is None and not real.model.task.sensor_count and not reads_series
        return is_closed and isinstance(real.policy, NetworkPolicy) and len(self._starts) > 1

    @functools.cached_property
    def _engine(self) -> NativeEngine:
        return NativeEngine([self._real.model], TOGETHER, monitored=False)

    def _episodes(
        self, noise: Callable[[], Array], random: np.random.Generator
    ) -> Iterator[Labels]:
        """They last for a horizon. One ends sooner if it has no plan within the limits."""
        slots, task = self._engine.slots, self._engine.model.task
        starts = self._draw(random)
        starts[: TOGETHER // 2] = self._hardest(random)[: TOGETHER // 2]
        self._restart(starts)
        for _ in range(self._engine.model.horizon):
            slots["noise"], slots["added"] = noise(), 0
            x, r, p = self._step()
            going = slots[slots["idle"] == 0]
            yield Labels(going["observation"].copy(), going["action"] - going["added"])
            slots["state"] = task.dynamics(x, task.control(slots["action"].T), r, p).full().T

    def _draw(self, random: np.random.Generator) -> Array:
        """Real starts' slots, with states that are normal and have those starts' moments."""
        starts = np.array(self._starts)
        mean, drawn = starts["state"].mean(axis=0), random.choice(starts, TOGETHER)
        weights = random.standard_normal((TOGETHER, len(starts))) / math.sqrt(len(starts) - 1)
        drawn["state"] = mean + weights @ (starts["state"] - mean)
        return drawn

    def _hardest(self, random: np.random.Generator) -> Array:
        """Some starts, in the order of how much their first plan gains on the policy."""
        slots, tried = self._engine.slots, [self._draw(random) for _ in range(AUDITIONS)]
        gains = []
        for starts in tried:
            self._restart(starts)
            self._step()
            gains.append(slots["predicted_decrease"] * (slots["idle"] == 0))
        return np.asarray(np.concatenate(tried)[np.argsort(-np.concatenate(gains))])

    def _restart(self, starts: Array) -> None:
        slots = self._engine.slots
        for index in range(TOGETHER):
            self._engine.reset(index)
        for name in ("state", "state_given", "parameters"):
            slots[name] = starts[name]
        slots["caution"], slots["proposed"], slots["idle"] = self._real.slots["caution"][0], 0, 0

    def _step(self) -> tuple[Array, Array, Array]:
        """Refine at the slots' states. Returns those, the references and the parameters."""
        engine, slots = self._engine, self._engine.slots
        x, p = slots["state"].T.copy(), slots["parameters"].T.copy()
        r = reference_at(engine.model, slots, engine.reference).T
        slots["observation"] = engine.model.task.observation(x, r, p).full().T
        engine.step()
        slots["idle"] += ~np.isin(slots["status"], _WITHIN_LIMITS)
        return x, r, p
