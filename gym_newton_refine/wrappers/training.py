"""What training sets on a wrapper, and reads from it."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.status import CODES, PLANNED
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.transforms import Reading
from gym_newton_refine.wrappers.tracker import MemoryTracker


class Training:
    """One wrapper's.

    Attributes:
        follow: Takes a learner's snapshot, the wrappers in between, and whether a `VecNormalize`
            is among those.
        penalty: The wrapper's `correction_penalty`.
        exploration: The noise on the applied action, in half ranges.
    """

    def __init__(
        self,
        controller: Controller,
        tracker: MemoryTracker,
        box: Any,
        follow: Callable[[Policy, Sequence[Reading], bool], None],
    ) -> None:
        self._controller, self._tracker, self._box, self.follow = controller, tracker, box, follow
        low, high = flat_bounds(box)
        self.half_range = np.where(np.isfinite(high - low) & (high > low), (high - low) / 2, 1.0)
        self.penalty, self._warned_of_goals = 0.0, False
        self.explore(0.0)

    def set_penalty(self, penalty: float) -> None:
        if not (isinstance(penalty, numbers.Real) and 0 <= penalty < math.inf):
            raise ValueError(f"correction_penalty must be zero or more, not {penalty!r}.")
        self.penalty = penalty

    def explore(self, noise: float) -> None:
        """Perturb the applied action, and report the unperturbed one as `refined`."""
        self.exploration = noise
        self._noise: np.random.Generator | None = None

    def seen(self) -> Array:
        """The first environment's last observation."""
        return np.array(self._tracker.seen[0])

    def last_steps(self) -> tuple[Array, Array, Array]:
        """Each environment's proposed and applied action, and whether its step failed."""
        slots = self._controller.engine.slots
        failed = ~np.isin(slots["status"], [CODES[status] for status in PLANNED])
        return slots["proposal"].copy(), slots["action"].copy(), failed

    def statistics(self) -> Any:
        return self._controller.vec_normalize

    def violations(self) -> Array:
        return self._controller.violations()

    def perturb(self, refined: Array) -> Array:
        if self._noise is None:  # seeded by the first state: repeatable, yet each worker's own
            observation = self._controller.engine.observation.tobytes()
            self._noise = np.random.default_rng(np.frombuffer(observation, np.uint32))
        rows, (low, high) = refined.reshape(-1, self.half_range.size), flat_bounds(self._box)
        noise = self._noise.standard_normal(rows.shape)
        noisy = rows + self.exploration * self.half_range * noise
        applied = np.asarray(noisy.clip(np.minimum(low, rows), np.maximum(high, rows)), rows.dtype)
        self._controller.engine.note_action(applied)
        return applied.reshape(refined.shape)

    def penalty_of(self, proposed: Array, applied: Array) -> Array:
        """The mean squared correction, in half ranges. A NaN counts as a whole range."""
        gaps = np.reshape(applied - proposed.astype(float), (-1, self.half_range.size))
        correction = np.nan_to_num(gaps / self.half_range, nan=2).clip(-1e3, 1e3)
        return np.asarray(self.penalty * np.mean(correction**2, axis=-1))

    def relabelled(self, rewards: Any, infos: Any) -> Any:
        """Take the penalty off the rewards that `compute_reward` gave for other goals."""
        if not self.penalty:
            return rewards
        steps = [infos] if isinstance(infos, dict) else list(() if infos is None else infos)
        reports = [info.get("refine") for info in steps]
        if (infos is None or not all(reports)) and not self._warned_of_goals:
            self._warned_of_goals = True
            warnings.warn(
                "compute_reward was not given the steps' infos, so relabelled rewards lose the "
                "correction_penalty. Use RefineCallback, or give HerReplayBuffer "
                "copy_info_dict=True.",
                stacklevel=3,
            )
        if len(reports) != np.size(rewards):
            return rewards
        penalties = [
            self.penalty_of(r["proposed"], r.get("refined", r["applied"]))[0] if r else 0.0
            for r in reports
        ]
        return rewards - np.reshape(penalties, np.shape(rewards))
