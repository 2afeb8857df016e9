"""Notice a rollout policy that is not the agent being flown."""

import warnings

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.policies.policy import Policy

WINDOW, WINDOWS = 40, 5


class AgreementCheck:
    """Compares the first actions with the policy's, a window at a time.

    An exploring agent disagrees too, but by white noise. A deterministic one that disagrees does
    so by a function of the state, so one step's difference resembles the next.
    """

    def __init__(self, policy: Policy, half_range: Array) -> None:
        self._policy, self._half_range = policy, half_range
        self._observations: list[Array] = []
        self._actions: list[Array] = []
        self._windows = 0

    def watch(self, observation: Array, action: Array) -> bool:
        """Record one step. Returns whether to keep watching."""
        self._observations.append(observation.copy())
        self._actions.append(action.copy())
        if len(self._actions) < WINDOW:
            return True
        observations, actions = np.array(self._observations), np.array(self._actions)
        self._observations, self._actions, self._windows = [], [], self._windows + 1
        if np.isfinite(observations).all() and np.abs(actions).max() < 1e9:
            expected, memory = self._policy._act(observations)
            if memory is not None:  # a recurrent policy cannot be replayed out of context
                return False
            if self._disagrees((actions - expected) / self._half_range):
                return False
        return self._windows < WINDOWS

    def _disagrees(self, gaps: Array) -> bool:
        often = np.mean(np.abs(gaps).max(axis=1) > 0.01) > 0.5
        # By sign, so that a few large gaps cannot pass for a pattern.
        signs = np.sign(gaps) * (np.abs(gaps) > 0.01)
        systematic = abs(np.sum(signs[1:] * signs[:-1])) > 0.7 * np.sum(signs[1:] ** 2)
        if often and systematic:
            warnings.warn(
                "The actions passed to step keep disagreeing with the rollout policy's, by "
                f"{np.abs(gaps).mean() / 2:.0%} of the action range. The usual cause is missing "
                "VecNormalize statistics: pass vec_normalize=. While training, use RefineCallback.",
                stacklevel=5,
            )
        return bool(often and systematic)
