"""`RefineCallback`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from gym_newton_refine._arrays import whole_number
from gym_newton_refine.engines.status import PLANNED
from gym_newton_refine.policies.load import read_policy, warn_if_slow
from gym_newton_refine.training.reach import call_wrappers


class RefineCallback(BaseCallback):
    """Keeps the rollout policy, and its `VecNormalize` statistics, in step with the learner.

    It logs the means of ``refine/correction`` (as a share of the action range),
    ``refine/violation`` and ``refine/fallbacks`` (failures other than a broken limit).

    Args:
        update_every: The least number of timesteps between two updates. They happen when a
            rollout starts, and when training ends.
        relabel: Store the applied action in the replay buffer, instead of the proposed one.
            Only for off-policy algorithms.
        other_envs: More wrapped environments to keep up to date, such as one for evaluation.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from gym_newton_refine import NewtonRefine
        >>> env = NewtonRefine(gym.make("Pendulum-v1"), proximity=1.0, correction_penalty=1.0)
        >>> model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback=RefineCallback())
    """

    def __init__(
        self, update_every: int = 100, relabel: bool = False, other_envs: Sequence[Any] = ()
    ) -> None:
        super().__init__()
        self._update_every = whole_number("update_every", update_every, 1)
        self._relabel, self._other_envs = relabel, other_envs
        self._updated_at = 0
        self._warned_of_speed = False

    def _on_training_start(self) -> None:
        if self._relabel and not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"relabel=True needs an off-policy algorithm. {type(self.model).__name__} is "
                "on-policy: its gradient is only valid for the actions that it sampled. Use "
                "correction_penalty, or training.imitate."
            )
        self._update()

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps - self._updated_at >= self._update_every:
            self._update()

    def _on_training_end(self) -> None:
        self._update()

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        reports = [info["refine"] for info in infos]
        proposed, applied = (
            np.array([report[key] for report in reports]) for key in ("proposed", "applied")
        )
        if self._relabel:
            self.locals["buffer_actions"][:] = self.model.policy.scale_action(applied).clip(-1, 1)
        if "violation" in infos[0]:
            violations = [info["violation"] for info in infos]
        else:
            violations = call_wrappers(self.training_env, "_violations")
        space: Any = self.model.action_space
        self.logger.record_mean(
            "refine/correction", float(np.mean(abs(applied - proposed) / (space.high - space.low)))
        )
        self.logger.record_mean("refine/violation", float(np.mean(violations)))
        self.logger.record_mean(
            "refine/fallbacks",
            float(np.mean([report["status"] not in PLANNED for report in reports])),
        )
        return True

    def _update(self) -> None:
        policy = read_policy(self.model)
        self._warned_of_speed = self._warned_of_speed or warn_if_slow(policy, self.model)
        for env in (self.training_env, *self._other_envs):
            call_wrappers(env, "_follow_learner", policy)
        self._updated_at = self.model.num_timesteps
