"""`RefineCallback`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from gym_newton_refine._arrays import flat_bounds, whole_number
from gym_newton_refine.engines.status import PLANNED
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.training.reach import Reach
from gym_newton_refine.wrappers.training import Training


class RefineCallback(BaseCallback):
    """Keeps the rollout policy in step with the learner, and the wrappers that it sees through.

    An `EvalCallback` in the same list evaluates with the current policy, and without the penalty.

    It logs the means of ``refine/correction`` (as a share of the action range),
    ``refine/violation`` and ``refine/fallbacks`` (failures other than a broken limit).

    Args:
        update_every: The least number of timesteps between two updates. They happen when a
            rollout starts, and when training ends.
        relabel: Store the applied action in the replay buffer, instead of the proposed one.
            Only for off-policy algorithms.
        other_envs: More wrapped environments to keep up to date, such as one for evaluation.
        correction_penalty: Set the training environment's, as on `NewtonRefine`. Given here, it
            stays out of every other environment that is built from the same configuration.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from gym_newton_refine import NewtonRefine
        >>> env = NewtonRefine(gym.make("Pendulum-v1"), proximity=1.0, correction_penalty=1.0)
        >>> model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback=RefineCallback())
    """

    def __init__(
        self,
        update_every: int = 100,
        relabel: bool = False,
        other_envs: Sequence[Any] = (),
        correction_penalty: float | None = None,
    ) -> None:
        super().__init__()
        self._update_every = whole_number("update_every", update_every, 1)
        self._relabel, self._other_envs, self._penalty = relabel, other_envs, correction_penalty
        self._updated_at = 0

    def _on_training_start(self) -> None:
        if self._relabel and not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"relabel=True needs an off-policy algorithm. {type(self.model).__name__} is "
                "on-policy: its gradient is only valid for the actions that it sampled. Use "
                "correction_penalty, or training.imitate."
            )
        model = self.model
        self._learner = Learner(model, self.training_env, model._last_obs)  # noqa: SLF001
        reach = self._learner.reach
        self._others = [Reach(env) for env in self._other_envs]
        self._evaluations = [
            (callback, found)
            for callback in _evaluations_in(self.locals.get("callback"))
            if (found := Reach(callback.eval_env)).is_refined
        ]
        penalty = reach.call(lambda t: t.penalty)[0] if self._penalty is None else self._penalty
        for _, evaluated in self._evaluations:
            evaluated.call(lambda t: t.set_penalty(0.0))
        if self._penalty is not None or reach.call(lambda t: t.penalty)[0] != penalty:
            reach.call(lambda t: t.set_penalty(penalty))  # last, as one wrapper may serve for both
        buffer = getattr(model, "replay_buffer", None)
        if isinstance(buffer, HerReplayBuffer) and penalty:
            buffer.copy_info_dict = True  # from which `compute_reward` takes the penalty
        self._update()
        self._prepare_evaluations()

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps - self._updated_at >= self._update_every:
            self._update()
        self._prepare_evaluations()

    def _on_training_end(self) -> None:
        self._update()

    def _on_step(self) -> bool:
        self._prepare_evaluations()
        if self.locals.get("async_eval") is None:  # or ARS's steps are in processes of its own
            self._record(self.locals.get("infos"))
        return True

    def _record(self, infos: Sequence[dict[str, Any]] | None) -> None:
        """ARS shows no infos, so there the wrappers are asked."""
        reach = self._learner.reach
        if infos is None:
            steps = reach.call(Training.last_steps)
            proposed, applied, failed = map(np.concatenate, zip(*steps, strict=True))
        else:
            reports = [info["refine"] for info in infos]
            proposed = np.array([report["proposed"] for report in reports])
            applied = np.array([report["applied"] for report in reports])
            failed = np.array([report["status"] not in PLANNED for report in reports])
        if self._relabel:
            scaled = self.model.policy.scale_action(applied).clip(-1, 1)
            self.locals["buffer_actions"][:] = scaled.reshape(self.locals["buffer_actions"].shape)
        if infos is not None and "violation" in infos[0]:
            violations = [info["violation"] for info in infos]
        else:
            violations = reach.call(Training.violations)
        low, high = flat_bounds(self.model.action_space)
        correction = abs(applied - proposed).reshape(len(failed), -1) / (high - low)
        self.logger.record_mean("refine/correction", float(np.mean(correction)))
        self.logger.record_mean("refine/violation", float(np.mean(violations)))
        self.logger.record_mean("refine/fallbacks", float(np.mean(failed)))

    def _update(self) -> None:
        policy = self._learner.snapshot()
        for other in (None, *self._others):
            self._learner.update(policy, other)
        self._updated_at = self.model.num_timesteps

    def _prepare_evaluations(self) -> None:
        """Update each environment whose callback will evaluate when it is next called."""
        for callback, reach in self._evaluations:
            if callback.eval_freq > 0 and (callback.n_calls + 1) % callback.eval_freq == 0:
                self._learner.update(self._learner.snapshot(), reach)


def _evaluations_in(callback: Any) -> list[EvalCallback]:
    if isinstance(callback, CallbackList):
        return [found for inner in callback.callbacks for found in _evaluations_in(inner)]
    return [callback] if isinstance(callback, EvalCallback) else []
