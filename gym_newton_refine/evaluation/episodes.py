"""Fly the same seed with and without refinement."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, layout_of
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.status import PLANNED, Status
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.evaluation.rebuild import make
from gym_newton_refine.policies.load import load_if_of_a_run
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.wrappers.single import NewtonRefine

_COUNTED_APART = (*PLANNED, Status.MODEL_MISMATCH)


@dataclass
class Episode:
    measures: dict[str, float]
    latencies: list[float]
    estimate: Estimate  # at its end


class _Evaluated(NewtonRefine):
    """The wrapper, with its policy and its task's limits put to use for the bare episodes too."""

    @property
    def controller(self) -> Controller:
        return self._controller

    def watch(self, observation: Any, actions: list[Array]) -> None:
        """Take in a step of a bare episode, whose reset it has not seen."""
        self._engine.action[:], self._engine.slots["clock"] = actions[-1], len(actions)
        self._observe(observation, restarted=len(actions) == 1)

    def violation(self, actions: list[Array]) -> float:
        """The excess over the task's limits, of the last action and the observation it led to."""
        self._follow()
        return float(self._controller.violations(np.array(actions[-2:][:1], float))[0])


class Pairs:
    """Builds the environment once, and flies one pair of episodes for each seed."""

    @interruptible()
    def __init__(self, source: Any, policy: Any, options: dict[str, Any], max_steps: int) -> None:
        """`source` is an environment, its id or spec, or a function that makes one."""
        if hasattr(source, "set_policy"):
            raise ValueError(
                "evaluate wraps the environment itself, and so does tune. Pass the one inside "
                "NewtonRefine, env.env."
            )
        policy = load_if_of_a_run(policy, options.get("vec_normalize"))
        self._source = source
        self._changes: dict[str, Any] = {}
        self._options: dict[str, Any] = options | {"correction_penalty": 0}
        self.wrapper = _Evaluated(make(source, policy), policy, **self._options)
        snapshot = self.wrapper.controller.policy
        if snapshot is None:
            raise ValueError("evaluate needs a policy, to compare the refinement with.")
        self.policy: Policy = snapshot
        self._layout = snapshot.spaces.layout or layout_of(self.wrapper.observation_space)
        self._max_steps = max_steps

    def rebuilder(self) -> Callable[[], "Pairs"]:
        """What gives another process the same, with one thread."""
        source = self._source
        if isinstance(source, str):  # that process has not seen this one's registrations
            source = gym.spec(getattr(self.wrapper.unwrapped.spec, "id", source))
        options = {"threads": 1, **self._snapshot_options()}
        return functools.partial(_quietly, source, self.policy, options, self._max_steps)

    @interruptible()
    def change(self, settings: dict[str, Any]) -> None:
        """Fly with these settings in place of the first ones."""
        if settings != self._changes:
            self._changes, options = settings, self._snapshot_options() | settings
            with warnings.catch_warnings():  # the first wrapper has given them
                warnings.simplefilter("ignore", UserWarning)
                self.wrapper = _Evaluated(self.wrapper.env, self.policy, **options)

    def _snapshot_options(self) -> dict[str, Any]:
        return self._options | {"vec_normalize": None}  # the snapshot has the statistics

    def check_copy(self, seed: int, copied: Episode) -> None:
        """Compare a bare episode in a copy of the environment with one in the original."""
        here = self._episode(self.wrapper.env, seed).measures["return"]
        there = copied.measures["return"]
        if not np.isclose(here, there, equal_nan=True):
            warn(
                f"With seed {seed}, the agent returns {there:g} in the environment's copy on Ray, "
                f"and {here:g} in the original. Some environments are pickled as they were built, "
                "without later changes. Pass a function that makes it, in place of an instance."
            )

    def fly(self, seed: int) -> tuple[Episode, Episode]:
        """The bare episode, then the refined one."""
        return self._episode(self.wrapper.env, seed), self.refined(seed)

    def refined(self, seed: int) -> Episode:
        return self._episode(self.wrapper, seed)

    @interruptible()
    def _episode(self, env: gym.Env[Any, Any], seed: int) -> Episode:
        observation, _ = env.reset(seed=seed)
        rewards: list[float] = []
        violations, costs, latencies = [], [], []
        statuses: list[Status] = []
        applied: list[Array] = []
        success = {}
        memory, terminated, truncated = None, False, False
        while not (terminated or truncated or len(rewards) == self._max_steps):
            flat = flatten(observation, self._layout).reshape(1, -1)
            actions, memory = self.policy.act(flat, memory, np.zeros(1, bool))
            action = actions[0].astype(env.action_space.dtype).reshape(env.action_space.shape or ())
            observation, reward, terminated, truncated, info = env.step(action)
            rewards.append(float(reward))
            if env is self.wrapper:
                action = info["refine"]["applied"]
                statuses.append(info["refine"]["status"])
                latencies.append(self.wrapper.timings["total"])
            applied.append(np.ravel(action))
            if "is_success" in info:
                success = {"is_success": info["is_success"]}
            if "tracking_cost" in info:
                costs.append(info["tracking_cost"])
            if "violation" in info:
                violations.append(info["violation"])
            else:
                if env is not self.wrapper:
                    self.wrapper.watch(observation, applied)
                violations.append(self.wrapper.violation(applied))
        measures = {
            "return": sum(rewards),
            **({"tracking_cost": np.mean(costs)} if costs else {}),
            "violation": np.mean(violations),
            **success,
            "terminated": terminated,
            "length": len(rewards),
            "fallbacks": sum(status not in _COUNTED_APART for status in statuses),
            "limit_broken": statuses.count(Status.LIMIT_BROKEN),
            "model_mismatch": statuses.count(Status.MODEL_MISMATCH),
        }
        numbers = {name: float(value) for name, value in measures.items()}
        return Episode(numbers, latencies, self.wrapper.estimate)


def _quietly(*arguments: Any) -> Pairs:
    with warnings.catch_warnings():  # the caller has had them
        warnings.simplefilter("ignore", UserWarning)
        return Pairs(*arguments)
