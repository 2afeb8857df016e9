"""`RefineCallback`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, EvalCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from gym_newton_refine._arrays import flat_bounds, whole_number
from gym_newton_refine.engines.status import PLANNED
from gym_newton_refine.training.learner import Learner
from gym_newton_refine.training.reach import Reach
from gym_newton_refine.training.teacher import Teacher, outcomes_of
from gym_newton_refine.wrappers.training import Training


class RefineCallback(BaseCallback):
    """Makes `learn` teach the agent from the refinement, in place of its own algorithm's updates.

    The actor learns the refined actions, and the critic their value. The model only changes when a
    trial with no wrapper shows that it gains. See docs/training.md, also for what is logged.

    The algorithm makes its own updates instead if `relabel` or `correction_penalty` is passed here,
    or `proximity` or `correction_penalty` to the wrapper; and so do ARS and recurrent models. The
    callback then keeps the rollout's policy in step with the learner.

    An `EvalCallback` in the same list evaluates with the current policy, and without the penalty.

    Args:
        update_every: The least number of timesteps between two updates of the rollout's policy.
            They happen when a rollout starts, and when training ends.
        relabel: Store the applied action in the replay buffer, instead of the proposed one.
            Only for off-policy algorithms.
        other_envs: More wrapped environments to keep up to date, such as one for evaluation.
        correction_penalty: Set the training environment's, as on `NewtonRefine`. Given here, it
            stays out of every other environment that is built from the same configuration.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from gym_newton_refine import NewtonRefine
        >>> env = NewtonRefine(gym.make("Pendulum-v1"))
        >>> model = PPO("MlpPolicy", env, seed=0).learn(64, callback=RefineCallback())
    """

    def __init__(
        self,
        update_every: int = 100,
        relabel: bool | None = None,
        other_envs: Sequence[Any] = (),
        correction_penalty: float | None = None,
    ) -> None:
        super().__init__()
        self._update_every = whole_number("update_every", update_every, 1)
        self._relabel, self._other_envs, self._penalty = relabel, other_envs, correction_penalty
        self._updated_at = 0
        self._teacher: Teacher | None = None  # while it teaches

    def _on_training_start(self) -> None:
        if self._relabel and not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"relabel=True needs an off-policy algorithm. {type(self.model).__name__} is "
                "on-policy: its gradient is only valid for the actions that it sampled. Leave "
                "relabel out."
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
        self._logs = self.locals.get("log_interval") is not None
        self._end: int | None = None  # the timestep at which teaching ends, once it has begun
        self._teaches = self._may_teach() and not reach.call(lambda t: t.guides)[0]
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

    def _may_teach(self) -> bool:
        is_usual = isinstance(self.model, OnPolicyAlgorithm | OffPolicyAlgorithm)
        is_recurrent = hasattr(self.model.policy, "lstm_actor")
        return is_usual and not is_recurrent and self._relabel is None and self._penalty is None

    def _on_rollout_start(self) -> None:
        if self._teaches and self._end is None:
            self._teach()
        if self.model.num_timesteps - self._updated_at >= self._update_every:
            self._update()
        self._prepare_evaluations()

    def _teach(self) -> None:
        """Run the algorithm's own rollouts from here, and leave out its updates. So nothing of the
        model is patched, and the wrappers are put back however that ends.

        The last step is left to the rollout that has called this, and ends `learn`.
        """
        model = self.model
        self._end = end = self.locals["total_timesteps"] - model.n_envs
        self._rows = self._learner.rows(model._last_obs)  # noqa: SLF001
        self._teacher = Teacher(self._learner, end - model.num_timesteps, model.seed)
        try:
            with self._teacher.teaching():
                while model.num_timesteps < end and self._collect():
                    pass
        finally:
            self._teacher, self._end = None, model.num_timesteps  # another callback may stop it
        self._update()

    def _collect(self) -> bool:
        """One rollout, with all the callbacks. Returns whether to go on."""
        model: Any = self.model
        env, callbacks = model.env, self.locals["callback"]
        if isinstance(model, OnPolicyAlgorithm):
            goes_on = model.collect_rollouts(env, callbacks, model.rollout_buffer, model.n_steps)
        else:
            options = model.train_freq, model.replay_buffer, model.action_noise
            goes_on = model.collect_rollouts(env, callbacks, *options).continue_training
        return bool(goes_on)

    def _on_training_end(self) -> None:
        self._update()
        if self._end is not None and self._logs:
            self.model.dump_logs()

    def _on_step(self) -> bool:
        if self.locals.get("async_eval") is None:  # or ARS's steps are in processes of its own
            self._record(self.locals.get("infos"))
        if self._end is not None:
            self._pass_on(is_last=self.model.num_timesteps >= self._end)
        self._prepare_evaluations()
        return self._end is None or self.model.num_timesteps < self._end

    def _pass_on(self, is_last: bool) -> None:
        """Show the step to the teacher."""
        model, step, rows = self.model, self.locals, self._rows
        self._rows = self._learner.rows(step["new_obs"])
        if is_last:  # SB3 drops a step that ends a rollout early
            model._last_obs, model._last_episode_starts = step["new_obs"], step["dones"]  # noqa: SLF001
            if (normalize := model.get_vec_normalize_env()) and "replay_buffer" in step:
                model._last_original_obs = normalize.get_original_obs()  # noqa: SLF001
        if (teacher := self._teacher) is None:
            return
        if teacher.see(rows, *outcomes_of(step["rewards"], step["dones"], step["infos"])):
            for name, value in teacher.report.items():
                self.logger.record(name, value)
            if self._logs and not is_last:
                model.dump_logs()
            self._update()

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
        if self._relabel or (self._end is not None and "buffer_actions" in self.locals):
            scaled = self.model.policy.scale_action(applied).clip(-1, 1)
            self.locals["buffer_actions"][:] = scaled.reshape(self.locals["buffer_actions"].shape)
        if self._teacher is not None:  # so neither the agent's noise nor the teacher's counts
            applied = np.array([report["refined"] for report in reports])
            proposed = self._teacher.policy.act(self._rows)[0].reshape(applied.shape)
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
