"""What the three wrappers have in common."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, Layout, layout_of
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.wrappers.agreement import AgreementCheck


class Refining:
    """Holds a wrapper's controller, and gives users their handles on it."""

    _controller: Controller
    _engine: Engine
    _layout: Layout | None  # of a Dict observation
    _box: Any  # one environment's action space
    _half_range: Array
    _correction_penalty: float
    _read_state: Callable[[Any], ArrayLike] | None
    _agreement: AgreementCheck | None = None
    _check_agreement: bool = True
    _exploration: float = 0.0
    _noise: np.random.Generator | None = None
    _seconds: float = 0.0

    def _set_up(
        self,
        controller: Controller,
        observation_space: Any,
        action_space: Any,
        policy: Any,
        correction_penalty: float,
    ) -> None:
        if not (
            isinstance(correction_penalty, numbers.Real) and 0 <= correction_penalty < math.inf
        ):
            raise ValueError(
                f"correction_penalty must be zero or more, not {correction_penalty!r}."
            )
        self._controller, self._engine = controller, controller.engine
        self._layout, self._box = layout_of(observation_space), action_space
        span = action_space.high.astype(float) - action_space.low
        self._half_range = np.where(np.isfinite(span) & (span > 0), span / 2, 1.0)
        self._correction_penalty = correction_penalty
        self._read_state = controller.task.read_state
        self._engine.state_given[:] = self._read_state is not None
        self._engine.slots["scored"] = True  # for `model_error`
        if policy is not None:
            self.set_policy(policy)

    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        """Attach or update the rollout policy, from anything that `load_policy` takes.

        This takes a snapshot, and rebuilds nothing. A `vec_normalize` that was given earlier
        stays in force, and is read again.
        """
        snapshot = self._controller.read(policy, vec_normalize, self._box)
        self._check_spaces(snapshot)
        self._controller.attach(snapshot)
        if self._check_agreement and self._engine.policy is not None:
            self._agreement = AgreementCheck(self._half_range)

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

    def _follow_learner(self, policy: Policy) -> None:
        """`set_policy` during training, where the snapshot is complete and the agent explores."""
        statistics, self._controller.vec_normalize = self._statistics(), None
        self._agreement, self._check_agreement = None, False
        try:
            self.set_policy(policy)
        finally:
            self._controller.vec_normalize = statistics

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
        noisy = refined + self._exploration * self._half_range * self._noise.standard_normal(
            refined.shape
        )
        low, high = np.minimum(self._box.low, refined), np.maximum(self._box.high, refined)
        applied = np.asarray(noisy.clip(low, high), refined.dtype)
        self._engine.slots["action"] = applied  # which the estimator holds the plant to
        return applied

    def _penalty(self, proposed: Array, applied: Array) -> Array:
        """The mean squared correction, in half ranges. A NaN counts as a whole range."""
        correction = np.nan_to_num(
            (applied - proposed.astype(float)) / self._half_range, nan=2
        ).clip(-1e3, 1e3)
        return np.asarray(self._correction_penalty * np.mean(correction**2, axis=-1))

    def _watch(self) -> None:
        """The checks of the first steps, on the first environment. Call it after a step."""
        engine = self._engine
        if self._controller.awaits_policy:
            self._controller.warn_of_missing_policy()
        elif self._agreement is not None and engine.planned[0]:
            self._check_agreement = self._agreement.watch(engine.proposal, engine.expected)
            self._agreement = self._agreement if self._check_agreement else None

    def _check_spaces(self, policy: Policy) -> None:
        bounds, layout = policy.spaces.action_bounds, policy.spaces.layout
        if bounds is not None and not np.allclose(bounds, (self._box.low, self._box.high)):
            raise ValueError(
                f"The policy was built for the action space from {bounds[0]} to {bounds[1]}, but "
                f"this environment's is {self._box}. Wrap the environment as it was in training, "
                "for example with RescaleAction."
            )
        if layout and self._layout and list(layout.items()) != list(self._layout.items()):
            raise ValueError(
                f"The policy was built for the observation space {layout}, but this environment's "
                f"is {self._layout}. Was it trained on another environment?"
            )
