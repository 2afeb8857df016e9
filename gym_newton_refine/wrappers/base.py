"""What the three wrappers have in common."""

import abc
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, Layout, flat_bounds, layout_of
from gym_newton_refine.engines.controller import Controller, check_sizes
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.status import CODES, PLANNED
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.tasks.layers import spaces_of
from gym_newton_refine.transforms import Moments, Normalization, Reading
from gym_newton_refine.wrappers.agreement import AgreementCheck
from gym_newton_refine.wrappers.checks import check_spaces, goal_selection, warn_of_differences
from gym_newton_refine.wrappers.sight import Sight


class Refining(abc.ABC):
    """Holds a wrapper's controller, and gives users their handles on it."""

    _controller: Controller[Any, Any]
    _engine: Engine
    _layout: Layout | None  # of a Dict or Tuple observation
    _box: Any  # one environment's action space
    _half_range: Array
    _correction_penalty: float
    _read_state: Callable[[Any], Any] | None
    _agreement: AgreementCheck | None = None
    _check_agreement: bool = True
    _exploration: float = 0.0
    _noise: np.random.Generator | None = None
    _seconds: float = 0.0

    _outside: Sequence[Reading] = ()  # the wrappers between this one and a learner
    _normalized: bool = False  # whether a VecNormalize, inside or among those, is followed
    _warned_of_goals: bool = False

    def _set_up(
        self, controller: Controller[Any, Any], env: Any, policy: Any, correction_penalty: float
    ) -> None:
        """`env` is what this wraps."""
        self._set_penalty(correction_penalty)
        self._controller, self._engine = controller, controller.engine
        observation_space, self._box = spaces_of(env)
        self._layout = layout_of(observation_space)
        low, high = flat_bounds(self._box)
        self._half_range = np.where(np.isfinite(high - low) & (high > low), (high - low) / 2, 1.0)
        task = controller.task
        self._read_state = task.read_state
        self._engine.state_given[:] = self._read_state is not None
        self._engine.slots["scored"] = True  # for `model_error`
        self._sight = Sight(self._engine, task.transforms, self._moments)
        self._normalized = any(isinstance(t, Normalization) and t.shared for t in task.transforms)
        if policy is not None:
            self.set_policy(policy)

    @abc.abstractmethod
    def _moments(self, wrapper: Normalization) -> Moments:
        """The present statistics of a wrapper inside this one."""

    @abc.abstractmethod
    def _differences(self, context: Context) -> list[str]:
        """What the wrapped environment lacks of an RL Zoo run's."""

    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        """Attach or update the rollout policy, from anything that `load_policy` takes.

        This takes a snapshot, and rebuilds nothing. A `vec_normalize` that was given earlier
        stays in force, and is read again.
        """
        statistics = False if self._normalized else vec_normalize
        snapshot = self._controller.read(policy, statistics, self._box)
        self._attach(snapshot, self._outside, vec_normalize)
        if str(snapshot.context):
            warn_of_differences(self._differences(snapshot.context))
        if self._check_agreement and self._engine.policy is not None:
            self._agreement = AgreementCheck(self._half_range)

    def _attach(self, policy: Policy, outside: Sequence[Reading], vec_normalize: Any) -> None:
        task, transforms = self._controller.task, list(outside)
        if not outside and (selection := goal_selection(policy, self._layout, task.nu)):
            transforms.append(selection)
        check_sizes(policy, transforms[-1].size if transforms else task.seen_size, task.nu)
        check_spaces(policy, None if transforms else self._layout, self._box)
        self._sight.set_outside(transforms)
        self._outside = outside
        self._controller.attach(policy, vec_normalize)

    def set_reference(self, reference: ArrayLike) -> None:
        """Replace the task's reference values. Row t still belongs to step t of an episode."""
        self._controller.set_reference(reference)

    def set_parameters(self, parameters: ArrayLike) -> None:
        """Replace the task's parameter values. A batch takes one vector, or a row for each."""
        self._controller.set_parameters(parameters)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that the last step took to refine, in `total` and (if single) by phase."""
        return self._controller.timings(self._seconds)

    def _follow_learner(self, policy: Policy, outside: Sequence[Reading], normalized: bool) -> None:
        """`set_policy` during training, where the snapshot is complete and the agent explores."""
        self._agreement, self._check_agreement = None, False
        self._attach(policy, outside, None)
        self._normalized |= normalized

    def _set_penalty(self, penalty: float) -> None:
        if not (isinstance(penalty, numbers.Real) and 0 <= penalty < math.inf):
            raise ValueError(f"correction_penalty must be zero or more, not {penalty!r}.")
        self._correction_penalty = penalty

    def _get_penalty(self) -> float:
        return self._correction_penalty

    def _seen(self) -> Array:
        """The first environment's last observation."""
        return np.array(self._sight.seen[0])

    def _last_steps(self) -> tuple[Array, Array, Array]:
        """Each environment's proposed and applied action, and whether its step failed."""
        slots = self._engine.slots
        failed = ~np.isin(slots["status"], [CODES[status] for status in PLANNED])
        return slots["proposal"].copy(), slots["action"].copy(), failed

    def _statistics(self) -> Any:
        return self._controller.vec_normalize

    def _violations(self) -> Array:
        return self._controller.violations()

    def _explore(self, noise: float) -> None:
        """Perturb the applied action, and report the unperturbed one as `refined`."""
        self._exploration, self._noise = noise, None

    def _perturb(self, refined: Array) -> Array:
        if self._noise is None:  # seeded by the first state: repeatable, yet each worker's own
            self._noise = np.random.default_rng(
                np.frombuffer(self._engine.observation.tobytes(), np.uint32)
            )
        rows, (low, high) = refined.reshape(-1, self._half_range.size), flat_bounds(self._box)
        noise = self._noise.standard_normal(rows.shape)
        noisy = rows + self._exploration * self._half_range * noise
        applied = np.asarray(noisy.clip(np.minimum(low, rows), np.maximum(high, rows)), rows.dtype)
        self._engine.note_action(applied)
        return applied.reshape(refined.shape)

    def _penalty(self, proposed: Array, applied: Array) -> Array:
        """The mean squared correction, in half ranges. A NaN counts as a whole range."""
        gaps = np.reshape(applied - proposed.astype(float), (-1, self._half_range.size))
        correction = np.nan_to_num(gaps / self._half_range, nan=2).clip(-1e3, 1e3)
        return np.asarray(self._correction_penalty * np.mean(correction**2, axis=-1))

    def _relabelled(self, rewards: Any, infos: Any) -> Any:
        """Take the penalty off the rewards that `compute_reward` gave for other goals."""
        if not self._correction_penalty:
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
            self._penalty(r["proposed"], r.get("refined", r["applied"]))[0] if r else 0.0
            for r in reports
        ]
        return rewards - np.reshape(penalties, np.shape(rewards))

    def _watch(self) -> None:
        """The checks of the first steps, on the first environment. Call it after a step."""
        engine = self._engine
        if self._controller.awaits_policy:
            self._controller.warn_of_missing_policy()
        elif self._agreement is not None and engine.planned[0]:
            self._check_agreement = self._agreement.watch(engine.proposal, engine.expected)
            self._agreement = self._agreement if self._check_agreement else None
