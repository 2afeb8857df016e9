"""A policy that can only be called: the slow path."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array, unflatten
from gym_newton_refine._stored import read_only
from gym_newton_refine.policies.policy import Policy, Spaces


class OpaquePolicy(Policy):
    """An object with SB3's `predict`, or a function from one observation to one action."""

    def __init__(self, agent: Any, reason: str, spaces: Spaces | None = None) -> None:
        super().__init__(spaces or Spaces())
        self._agent = agent
        self._reason = reason

    reason: str = read_only("_reason", "Why it cannot be compiled.")

    def _forward(self, rows: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        if not hasattr(self._agent, "predict"):
            actions = [np.ravel(self._agent(self._shaped(row))) for row in rows]
            return np.array(actions, dtype=float), None
        memory = {} if state is None else {"state": state, "episode_start": starts}
        batch = self._shaped(rows[0] if len(rows) == 1 else rows)
        action, state = self._agent.predict(batch, deterministic=True, **memory)
        return np.reshape(action, (len(rows), -1)), state

    def _shaped(self, rows: Array) -> Any:
        """A private copy of flat observations, in the form that the agent was built for."""
        shape, layout = self._spaces.observation_shape, self._spaces.layout
        if layout is not None:
            return unflatten(rows.copy(), layout)
        return unflatten(rows.copy(), shape or (-1,))

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # lambdas and local classes are the usual reason to be here

        state = super().__getstate__()
        state["attributes"]["_agent"] = cloudpickle.dumps(self._agent)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        super().__setstate__(state)
        self._agent = cloudpickle.loads(self._agent)
