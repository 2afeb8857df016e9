"""What training sets on a wrapper, and reads from it."""

import collections
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.imagination import TOGETHER, Imagination, Labels
from gym_newton_refine.engines.rehearsal import Moment, moment_of
from gym_newton_refine.engines.status import CODES, PLANNED
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.transforms import Reading
from gym_newton_refine.wrappers.exploration import Exploration, Noise
from gym_newton_refine.wrappers.tracker import MemoryTracker

REMEMBERED, REMEMBERED_EVERY = 48, 16  # states to rehearse from; the steps between two of them
COSTED_EVERY = 13  # steps: a prime, so that it does not keep pace with the episodes


class Training:
    """One wrapper's.

    Attributes:
        follow: Takes a learner's snapshot, the wrappers in between, and whether a `VecNormalize`
            is among those.
        penalty: The wrapper's `correction_penalty`.
        is_local: As on `Controller`.
        exploration: The noise on the applied action while it teaches, and otherwise `None`.
        costs: The stage cost of the first environment's steps since `teach`. Most are left as NaN.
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
        self.penalty, self._warned_of_goals, self.is_local = 0.0, False, controller.is_local
        self.exploration: Exploration | None = None
        self._caution, self._log_scales = 0.0, np.zeros(2)  # the sum of those, and their number
        self.costs: list[float] = []
        self._noise: Noise | None = None
        self._imagination: Imagination | None = None
        self._moments = collections.deque[Moment](maxlen=REMEMBERED)

    def set_penalty(self, penalty: float) -> None:
        if not (isinstance(penalty, numbers.Real) and 0 <= penalty < math.inf):
            raise ValueError(f"correction_penalty must be zero or more, not {penalty!r}.")
        self.penalty = penalty

    @property
    def guides(self) -> bool:
        """Whether the user has set it up for the agent's own algorithm to learn from."""
        return bool(self.penalty) or "proximity" in self._controller.given

    def teach(
        self, exploration: Exploration | None, caution: float = 0.0, value_scale: float = 0.0
    ) -> None:
        """Refine the policy's own action, whatever is proposed, and add noise. `None` ends that.

        Args:
            caution: The barrier's least weight, as a share of the usual cost scale. That is the
                geometric mean over all steps, so that a label does not depend on its episode.
            value_scale: The cost's units in one of the critic's, or 0 to leave that out.
        """
        slots, self.exploration = self._controller.engine.slots, exploration
        slots["proposed"], slots["noise"], slots["caution"] = exploration is None, 0, 0
        self._caution, self.costs = caution, []
        self._controller.use_critic(value_scale)
        if exploration is None:
            self._noise, self._imagination, self._log_scales[:] = None, None, 0
            self._moments.clear()

    def explore(self) -> None:
        """Take the step while it teaches."""
        assert self.exploration is not None
        engine = self._controller.engine
        slots, first = engine.slots, engine.slots[0]
        if self._noise is None:  # seeded by the first state: repeatable, yet each worker's own
            seed = np.frombuffer(engine.observation.tobytes(), np.uint32)
            self._noise = Noise(slots["noise"].shape, np.random.default_rng(seed))
            self._imagination = self._controller.imagination()
        slots["noise"], slots["added"] = self.half_range * self._noise.draw(self.exploration), 0
        engine.step()
        if self._caution and (scales := self._controller.cost_scales()).size:
            self._log_scales += np.log(scales).sum(), scales.size
            slots["caution"] = self._caution * math.exp(np.divide(*self._log_scales))
        if self._imagination is not None:
            self._imagination.see()
        if first["planned"] and first["clock"] % REMEMBERED_EVERY == 1:
            self._moments.append(moment_of(engine))
        if not first["idle"]:
            is_due = first["planned"] and len(self.costs) % COSTED_EVERY == 0
            self.costs.append(self._controller.stage_cost() if is_due else math.nan)

    def refined(self) -> Array:
        """Each environment's last action, without the noise."""
        slots, box = self._controller.engine.slots, self._box
        return np.array(slots["action"] - slots["added"], box.dtype).reshape(-1, *box.shape)

    def imagine(self) -> list[Labels]:
        """Steps on the equations, in proportion to the real ones since the last call."""
        if self._imagination is None or self._noise is None or self.exploration is None:
            return []
        random, exploration = self._noise.random, self.exploration
        noise = Noise((TOGETHER, self.half_range.size), random)
        return self._imagination.labels(lambda: self.half_range * noise.draw(exploration), random)

    def rehearse(self, policy: Policy) -> Array:
        """How well a policy does in the model, from each of some states that were taught in."""
        return self._controller.rehearse(policy, self._moments)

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
            warn(
                "compute_reward was not given the steps' infos, so relabelled rewards lose the "
                "correction_penalty. Use RefineCallback, or give HerReplayBuffer "
                "copy_info_dict=True."
            )
        if len(reports) != np.size(rewards):
            return rewards
        penalties = [
            self.penalty_of(r["proposed"], r.get("refined", r["applied"]))[0] if r else 0.0
            for r in reports
        ]
        return rewards - np.reshape(penalties, np.shape(rewards))
