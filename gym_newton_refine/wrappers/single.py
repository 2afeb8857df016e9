"""`NewtonRefine`."""

import os
from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from gym_newton_refine._arrays import Array, flatten, vector
from gym_newton_refine.choose import controller_type
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.envs.safe_control_gym import adapted
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import detached, moments_of, read_statistics
from gym_newton_refine.problem import Problem
from gym_newton_refine.refiner import Refinement
from gym_newton_refine.stack.layers import wrapper_names
from gym_newton_refine.stack.transforms import Moments, Normalization, Reading
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.fit import fit_task
from gym_newton_refine.wrappers.base import Refining, Result
from gym_newton_refine.wrappers.checks import differences
from gym_newton_refine.wrappers.spec import Checkpoint, plain, recorded_policy


class NewtonRefine(Refining, gym.ActionWrapper[Any, Array, Array], gym.utils.RecordConstructorArgs):
    """Replaces each action with one Newton step of MPC from the policy's rollout.

    The action passed to `step` is the rollout's first control, and the policy supplies the rest.
    ``info["refine"]`` has the `proposed` and `applied` actions, the `status`, and the step's
    `iterations`, `step_size`, `predicted_gain` and `model_error`.

    Args:
        env: A Gymnasium environment with Box actions, or a raw safe-control-gym one.
        policy: Anything that `load_policy` takes. It may be attached later with `set_policy`.
        task: The model of the unwrapped environment. By default, `find_task` finds or traces one.
        horizon: The number of stages. The default is the task's.
        engine: ``"native"``, ``"reference"`` or ``"acados"``.
        vec_normalize: The policy's normalization statistics, as for `load_policy`.
        correction_penalty: Subtract this times the mean squared correction, in half action
            ranges, from the reward.
        ignore_wrappers: Classes or names of wrappers inside this one that the task accounts for.
        threads: How many threads share a simulator's steps. By default, the cores, up to eight.
        **settings: See docs/reference.md.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", "Pendulum-v1", seed=0)
        >>> env = NewtonRefine(gym.make("Pendulum-v1"), model)
        >>> obs, info = env.reset(seed=0)
        >>> action, _ = model.predict(obs, deterministic=True)
        >>> obs, reward, terminated, truncated, info = env.step(action)
        >>> print(info["refine"]["status"])
        refined
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        policy: Any = None,
        task: Task | Problem | None = None,
        *,
        horizon: int | None = None,
        engine: str = "native",
        vec_normalize: Any = None,
        correction_penalty: float = 0.0,
        ignore_wrappers: Iterable[type | str] = (),
        threads: int | None = None,
        **settings: Any,
    ) -> None:
        env = adapted(env)
        gym.ActionWrapper.__init__(self, env)
        settings = {"horizon": horizon, "engine": engine, **settings}
        ignored = sorted(wrapper_names(ignore_wrappers))
        arguments = {"correction_penalty": correction_penalty, "threads": threads, **settings}
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            policy=None,
            task=task,
            vec_normalize=detached(vec_normalize),
            ignore_wrappers=ignored,
            **plain(arguments),
        )
        self._recipe = settings, ignored, threads
        self._last_plan: Refinement | None = None  # of the wrapper that this is a copy of
        self._build_noting(task, policy, vec_normalize, correction_penalty)

    def _build(self, task: Any, policy: Any, vec_normalize: Any, penalty: float) -> None:
        env, (settings, ignored, threads) = self.env, self._recipe

        def controller_for(task: Any) -> Controller:
            fitted = fit_task(env, task, ignored)
            return controller_type(fitted)(
                fitted, settings, vec_normalize, 1, threads, monitored=True
            )

        self._set_up(controller_for, task, env, policy, penalty)
        self._bare = env.unwrapped
        self._dtype, self._shape = env.action_space.dtype, self._box.shape
        self._proposal = self._engine.proposal.reshape(self._shape)
        self._views = self._proposal, self._engine.action.reshape(self._shape), self._engine.report
        self._stepped = False
        if env.has_wrapper_attr("compute_reward"):  # which marks a goal environment
            self.compute_reward = self._compute_reward

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["attributes"]["_last_plan"] = self.plan
        return state

    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        if isinstance(policy, Checkpoint) and vec_normalize is None:  # its statistics are in it
            statistics, self._controller.vec_normalize = self._controller.vec_normalize, None
            try:
                super().set_policy(policy.snapshot)
            finally:
                self._controller.vec_normalize = statistics
        else:
            super().set_policy(policy, vec_normalize=vec_normalize)
        self._record(policy)

    def _follow_learner(self, policy: Policy, outside: Sequence[Reading], normalized: bool) -> None:
        super()._follow_learner(policy, outside, normalized)
        self._record(policy, vec_normalize=None)  # the snapshot has the learner's own

    def _record(self, source: Any, **changes: Any) -> None:
        """Keep the spec true to the attached policy."""
        snapshot, statistics = self._controller.policy, self._controller.vec_normalize
        assert snapshot is not None
        if not isinstance(source, str | os.PathLike):  # no JSON can come of it, so rely on no file
            statistics = read_statistics(statistics)
        recorded = {
            "policy": recorded_policy(source, snapshot),
            "vec_normalize": detached(statistics),
        }
        self._saved_kwargs = self._saved_kwargs | recorded | changes
        self._cached_spec = None

    def _moments(self, wrapper: Normalization) -> Moments:
        return moments_of(self.env, wrapper.depth)

    def _visit_first(self, function: Callable[[Any], Result]) -> Result:
        return function(self.env)

    def _differences(self, context: Context) -> list[str]:
        return differences(context, self.env)

    def _compute_reward(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        inner = self.env.get_wrapper_attr("compute_reward")
        return self._training.relabelled(inner(achieved_goal, desired_goal, info), info)

    @property
    def plan(self) -> Refinement | None:
        """The last step's result, with its rollout and plan. `None` just after a reset."""
        return Refinement(self._engine) if self._stepped else self._last_plan

    @property
    def estimate(self) -> Estimate:
        """The delay, lag, gains and disturbance that have been found in this episode."""
        return self._controller.estimate(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._engine.reset(0)
        self._observe(observation, restarted=True)
        self._running, self._stepped, self._last_plan = True, False, None
        return observation, info

    def step(self, action: Array) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        # A step begins with cold caches, in which each call of a method costs a microsecond. So
        # this one only makes those that it must.
        start, engine, controller = perf_counter(), self._engine, self._controller
        training, port = self._training, engine.port
        if not (self._running and port.fill(self._proposal, action)):
            self._proposal[...] = self._checked(action)
        if self._readout is not None:
            self._follow()
        if training.exploration is None:
            engine.step()
        else:
            training.explore()
        if self._agreement is not None or controller.awaits_policy:
            self._watch()
        self._stepped = True
        applied, report, code = port.outcome(self._views, self._dtype, STATUSES)
        controller.review(code)
        paused = perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(applied)
        start += perf_counter() - paused

        self._observe(observation)
        if training.exploration is not None:
            report["refined"] = training.refined()[0]
        if training.penalty:
            refined = report.get("refined", report["applied"])
            reward = float(reward) - float(training.penalty_of(report["proposed"], refined)[0])
        info = {**info, "refine": report}
        self._seconds = perf_counter() - start
        return observation, reward, terminated, truncated, info

    def action(self, action: Array) -> Array:
        """Return what `step` would apply for this action now. This changes nothing."""
        proposal = np.ravel(self._checked(action))
        self._follow()
        applied = self._engine.look(proposal)
        return applied.astype(self._dtype).reshape(self._shape)

    def prepare(self) -> None:
        """After `reset`, find a first plan with no `work_limit`. The first step goes on from it."""
        self._checked(self._proposal)
        self._follow()
        self._engine.prepare_first()

    def _follow(self) -> None:
        """This comes just before a step, as the user may change an attribute until then."""
        if self._readout is not None:
            self._controller.follow(0, self._readout.read(self._bare, self._controller.reach))

    def _checked(self, action: Array) -> Array:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset() before step(): there is no observation yet.")
        if getattr(action, "shape", None) == self._shape:
            return action
        return vector("action", action, self._proposal.size, self._shape).reshape(self._shape)

    def _observe(self, observation: Any, restarted: bool = False) -> None:
        engine = self._engine
        if engine.memory is not None or not engine.port.fill(engine.observation, observation):
            flat = flatten(observation, self._layout).ravel()
            seen = vector("observation", flat, self._controller.task.seen_size)
            self._tracker.observe(seen[None], np.array([restarted]))
        if self._read_state is not None:
            self._measure()

    def _measure(self) -> None:
        if self._read_state is not None:
            self._controller.measure(0, self._read_state(self.unwrapped), "state from read_state")
