"""An engine with its task, settings and policy: what the refiner and the wrappers are built on."""

import abc
import copy
import os
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, vector, whole_number
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.engine import Engine, Phase
from gym_newton_refine.engines.flight import Flight
from gym_newton_refine.engines.imagination import Imagination
from gym_newton_refine.engines.native.build import NoNativeEngine
from gym_newton_refine.engines.native.structs import MAX_THREADS
from gym_newton_refine.engines.rehearsal import Moment
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.model.description import Description
from gym_newton_refine.policies.load import read_policy, warn_if_slow, warn_of_traces
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import detached
from gym_newton_refine.reading.readout import Reading
from gym_newton_refine.settings import MAX_HORIZON, Settings
from gym_newton_refine.task_data import check_values

Ladders = dict[str, tuple[Any, list[Any]]]  # each setting's value by default, and others to try
Errors = tuple[Array, Array, Array, int, Iterable[str]]

_warned_of_compiler = False


class Controller(abc.ABC):
    """Checks what users pass in, and hands it to the engine.

    Args:
        monitored: Compare each step with its prediction, and adapt unless a setting says not to.

    Attributes:
        given: The names of the settings that the user or the task has stated.
        review: Warns of what keeps going wrong. Call it after each step, with the highest status
            code. `_make_engine` sets it.
    """

    review: Callable[[float], None]
    reach = 1  # the rows of a reference that a plan may need
    is_local: ClassVar[bool] = False  # whether a step stays near the policy, and is partly random
    _WITHOUT_POLICY: ClassVar[str]
    _KEPT: ClassVar[tuple[str, ...]] = ("awaits_policy",)  # the attributes that a copy takes over

    def __init__(
        self,
        task: Description,
        settings: dict[str, Any],
        vec_normalize: Any,
        count: int = 1,
        threads: int | None = None,
        monitored: bool = False,
    ) -> None:
        self.task, self._monitored = task, monitored
        adapt = monitored and settings.get("engine") != "acados"
        self.settings = Settings.parse(settings, {"adapt": adapt, **task.settings})
        self.given = {name for name, value in settings.items() if value is not None} | {
            *task.settings
        }
        threads = threads if threads is None else whole_number("threads", threads, 1, MAX_THREADS)
        self.engine = self._make_engine(count, threads)
        self.policy: Policy | None = None
        self.awaits_policy = self.settings.start == "policy"
        self.vec_normalize = vec_normalize
        self._warned_of_speed = False

    @abc.abstractmethod
    def _make_engine(self, count: int, threads: int | None) -> Engine: ...

    @staticmethod
    @abc.abstractmethod
    def prediction_errors(
        env: Any, task: Any, policy: Policy | None, steps: int, seed: int
    ) -> Errors:
        """Step an environment for `TaskCheck`'s fields. The hints are found as they are read."""

    @abc.abstractmethod
    def ladders(self) -> Ladders:
        """The settings for `tune` to search, most promising first."""

    def _horizons(self, *factors: float) -> tuple[int, list[int]]:
        horizon, shortest = self.settings.horizon, max(self.settings.optimized_stages, 1)
        return horizon, [min(max(round(horizon * f), shortest), MAX_HORIZON) for f in factors]

    @staticmethod
    def cores() -> int:
        usable = getattr(os, "sched_getaffinity", None)
        return min(len(usable(0)) if usable else os.cpu_count() or 1, MAX_THREADS)

    @abc.abstractmethod
    def measure(self, index: int, state: Any, name: str = "state") -> None:
        """Take one environment's state, as the task's `read_state` gives it."""

    def follow(self, index: int, reading: Reading) -> None:
        """Take what the task's `readout` has found in one environment."""
        raise NotImplementedError

    def read(self, source: Any, vec_normalize: Any, spaces: tuple[Any, Any]) -> Policy:
        """Snapshot a policy, with these statistics or else those that were given before.

        Args:
            spaces: Those of the observation and the action, or `None` for either.
        """
        statistics = self.vec_normalize if vec_normalize is None else vec_normalize
        policy = read_policy(
            source, statistics, action_space=spaces[1], observation_space=spaces[0]
        )
        self._warned_of_speed = self._warned_of_speed or warn_if_slow(policy, source)
        return policy

    def attach(self, policy: Policy, vec_normalize: Any) -> None:
        """Roll out a policy that has been checked. Statistics stay in force until replaced."""
        self.policy = policy = warn_of_traces(policy, self.task.observation_distance)
        self.awaits_policy = False
        if vec_normalize is not None:
            self.vec_normalize = vec_normalize
        if self.settings.start == "policy":
            self.engine.set_policy(policy)

    def warn_of_missing_policy(self) -> None:
        self.awaits_policy = False
        warn(f"No policy is attached, {self._WITHOUT_POLICY}")

    @abc.abstractmethod
    def set_reference(self, reference: ArrayLike, from_now: bool) -> None: ...

    def set_parameters(self, parameters: ArrayLike) -> None:
        """One vector for all slots, or a row for each."""
        stored = self.engine.slots["parameters"]
        rows: Any = parameters if np.shape(parameters) == stored.shape else [parameters]
        table = np.array([vector("parameters", row, stored.shape[1]) for row in rows])
        check_values("parameters", table, self.task.may_be_infinite[1])
        self.engine.set_parameters(table)

    @abc.abstractmethod
    def violations(self, earlier_actions: Array | None = None) -> Array:
        """The summed excess over all rows, for each slot's measurement and last action.

        The rate bounds count if the actions before those are given.
        """

    def rehearse(self, policy: Policy, moments: Iterable[Moment]) -> Array:
        """A score for the policy's rollout from each moment, if there are equations to judge by."""
        return np.zeros(0)

    def stage_cost(self) -> float:
        """That of the first slot's step, just after it is planned. NaN without equations."""
        return np.nan

    def use_critic(self, scale: float) -> None:  # noqa: B027
        """End each plan on equations in the value of the policy's critic, where that can be.

        Args:
            scale: The cost's units in one of the critic's, or 0 to leave that out.
        """

    def imagination(self) -> Imagination | None:
        """A new one, if there are compiled equations to step."""
        return None

    def cost_scales(self) -> Array:
        """Those of the episodes that have one, if the step's barrier is free to follow them."""
        return np.zeros(0)

    @abc.abstractmethod
    def estimate(self, index: int) -> Estimate: ...

    def timings(self, total: float) -> dict[str, float]:
        seconds = self.engine.seconds.tolist()
        return {**{phase.name.lower(): seconds[phase] for phase in Phase}, "total": total}

    def flight(self) -> Flight:
        parts = self.engine.parts() | {"kept": {name: vars(self)[name] for name in self._KEPT}}
        return Flight(self.task.written, self.policy, detached(self.vec_normalize), parts)

    def resume(self, flight: Flight) -> None:
        """Go on from there. Its policy must be attached first."""
        self.engine.restore(flight.parts)
        vars(self).update(copy.deepcopy(flight.parts["kept"]), vec_normalize=flight.statistics)


def check_sizes(policy: Policy, observations: int, actions: int) -> None:
    spaces, normalizer = policy.spaces, policy.normalizer
    inputs = spaces.observation_size if normalizer is None else normalizer.mean.size
    for what, found, needed in (
        ("observation", inputs, observations),
        ("action", spaces.action_size, actions),
    ):
        if found not in (None, needed):
            run = f" Its RL Zoo run had {policy.context}." if str(policy.context) else ""
            raise ValueError(
                f"The policy was built for an {what} space of size {found}, but this one has "
                f"size {needed}.{run} Give the environment the wrappers that it had in training, "
                "and put NewtonRefine or VecNewtonRefine outside them all."
            )


def warn_of_slow_engine(error: NoNativeEngine) -> None:
    global _warned_of_compiler
    if not _warned_of_compiler:
        _warned_of_compiler = True
        message = f"{error.problem} Running on engine='reference', which is far slower."
        warn(f"{message} {error.advice}")
