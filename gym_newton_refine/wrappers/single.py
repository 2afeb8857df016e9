"""`NewtonRefine`."""

from collections.abc import Iterable
from time import perf_counter
from typing import Any, SupportsFloat

import gymnasium as gym

from gym_newton_refine._arrays import Array, flatten, vector
from gym_newton_refine.engines.controller import Controller
from gym_newton_refine.engines.estimate import Estimate
from gym_newton_refine.engines.status import STATUSES
from gym_newton_refine.envs.safe_control_gym import adapted
from gym_newton_refine.problem import Problem
from gym_newton_refine.refiner import Refinement
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.fit import fit_task
from gym_newton_refine.wrappers.base import Refining


class NewtonRefine(Refining, gym.ActionWrapper[Any, Array, Array], gym.utils.RecordConstructorArgs):
    """Replaces each action with one Newton step of MPC from the policy's rollout.

    The action passed to `step` is the rollout's first control, and the policy supplies the rest.
    ``info["refine"]`` has the `proposed` and `applied` actions, the `status`, and the step's
    `iterations`, `step_size`, `predicted_gain` and `model_error`.

    Args:
        env: A Gymnasium environment with Box actions, or a raw safe-control-gym one.
        policy: Anything that `load_policy` takes. It may be attached later with `set_policy`.
        task: The model of the unwrapped environment. By default, `find_task` looks for one.
        horizon: The number of stages. The default is the task's.
        engine: ``"native"``, ``"reference"`` or ``"acados"``.
        vec_normalize: The policy's normalization statistics, as for `load_policy`.
        correction_penalty: Subtract this times the mean squared correction, in half action
            ranges, from the reward.
        ignore_wrappers: Classes or names of wrappers inside this one that the task accounts for.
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
        **settings: Any,
    ) -> None:
        env = adapted(env)
        gym.ActionWrapper.__init__(self, env)
        settings = {"horizon": horizon, "engine": engine, **settings}
        controller = Controller(
            fit_task(env, task, ignore_wrappers), settings, vec_normalize, adapt=True
        )
        # A live model cannot be copied into a spec, so `set_policy` records its snapshot.
        gym.utils.RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            policy=None,
            task=task,
            correction_penalty=correction_penalty,
            ignore_wrappers=ignore_wrappers,
            **settings,
        )
        self._set_up(
            controller, env.observation_space, env.action_space, policy, correction_penalty
        )
        self._dtype, self._shape = env.action_space.dtype, env.action_space.shape
        self._running = self._stepped = False

    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        super().set_policy(policy, vec_normalize=vec_normalize)
        self._saved_kwargs = {**self._saved_kwargs, "policy": self._controller.policy}
        self._cached_spec = None

    @property
    def plan(self) -> Refinement | None:
        """The last step's result, with its rollout and plan. `None` just after a reset."""
        return Refinement(self._engine) if self._stepped else None

    @property
    def estimate(self) -> Estimate:
        """The delay, lag, gains and disturbance that have been found in this episode."""
        return self._controller.estimate(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._engine.reset(0)
        self._observe(observation)
        self._running, self._stepped = True, False
        return observation, info

    def step(self, action: Array) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        start, engine = perf_counter(), self._engine
        engine.proposal[:] = self._checked(action)
        engine.step()
        if self._agreement is not None or self._controller.awaits_policy:
            self._watch()
        self._stepped = True
        refined = engine.action.astype(self._dtype)
        code, iterations, step_size, gain, model_error = engine.report.tolist()
        self._controller.diagnosis.see(code)
        applied = self._perturb(refined) if self._exploration else refined
        report = {
            "proposed": engine.proposal.astype(self._dtype),
            "applied": applied.copy(),
            "status": STATUSES[int(code)],
            "iterations": int(iterations),
            "step_size": step_size,
            "predicted_gain": gain,
            "model_error": model_error,
        }
        paused = perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(applied)
        start += perf_counter() - paused

        self._observe(observation)
        if self._exploration:
            report["refined"] = refined
        if self._correction_penalty:
            reward = float(reward) - float(self._penalty(report["proposed"], refined))
        info = {**info, "refine": report}
        self._seconds = perf_counter() - start
        return observation, reward, terminated, truncated, info

    def action(self, action: Array) -> Array:
        """Return what `step` would apply for this action now. This changes nothing."""
        return self._engine.look(self._checked(action)).astype(self._dtype)

    def _checked(self, action: Array) -> Array:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset() before step(): there is no observation yet.")
        if getattr(action, "shape", None) == self._shape:
            return action
        return vector("action", action, self._engine.proposal.size)

    def _observe(self, observation: Any) -> None:
        engine = self._engine
        if getattr(observation, "shape", None) != engine.observation.shape:
            flat = flatten(observation, self._layout).ravel()
            observation = vector("observation", flat, engine.observation.size)
        engine.observation[:] = observation
        if self._read_state is not None:
            engine.state[:] = vector(
                "state from read_state", self._read_state(self.unwrapped), engine.state.size
            )
