"""The interface that the engines share."""

import abc
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.model import Model
from gym_newton_refine.policies.policy import Policy

PHASES = ("rollout", "linearization", "newton", "line_search")
# The state of the duals: none yet, worth shifting, or too large to be a warm start.
COLD, WARM, WILD = range(3)


class Engine(abc.ABC):
    """Takes the step for `count` environments, each with its own slot and warm start.

    The caller writes a slot's inputs, calls `step`, and reads its outputs. Nothing is passed or
    returned, so that a native step is one foreign call with one pointer.
    """

    def __init__(self, model: Model, count: int) -> None:
        self.model = model
        self.slots = np.zeros(count, slot_type(model))
        self.slots["parameters"] = model.task._parameters
        self.slots["proposed"] = 1
        self.slots["fallback"] = model.rest
        self.sizes = (model.settings.horizon, model.nx, model.nu)
        self.seconds = np.zeros(len(PHASES))  # of the last step
        self.policy: Policy | None = None
        self.reference = model.task._reference
        # A recurrent policy's state in each environment, and the copy that its rollout uses.
        self._hidden: list[Any] = [None] * count
        self._rollout_hidden: list[Any] = [None] * count

        # Views for a single environment, made once because slicing is slow.
        first = self.slots[0]
        self.action: Array = first["action"]
        self.observation, self.proposal, self.state = (
            first["observation"],
            first["proposal"],
            first["state"],
        )
        self.report, self.expected = first["report"], first["expected"]
        self.proposed, self.state_given = self.slots["proposed"], self.slots["state_given"]
        self.planned = self.slots["planned"]

    def set_policy(self, policy: Policy | None) -> None:
        """Without a policy, the rollout follows the previous plan."""
        self.policy = policy

    def set_reference(self, table: Array) -> None:
        self.reference = table

    def reset(self, index: int) -> None:
        """Forget everything about one environment's episode."""
        slot = self.slots[index]
        slot["clock"], slot["duals"], slot["planned"] = 0, COLD, False
        slot["fallback"] = self.model.rest
        self._hidden[index] = None

    @abc.abstractmethod
    def step(self) -> None:
        """Refine the proposal of every slot that is not idle."""

    @abc.abstractmethod
    def prepare(self) -> None:
        """Do slot 0's next step ahead of time, from the state that the model predicts."""

    @abc.abstractmethod
    def feedback(self) -> None:
        """Correct the prepared control for the state that was measured."""

    @abc.abstractmethod
    def plan(self) -> Array:
        """A fresh record of slot 0's last step: see `unpack_plan`. Only valid when it planned."""

    def _ask_policy(self, index: int, stage: int, observation: Array) -> Array:
        """The policy's action along a rollout. Only stage 0 advances a recurrent policy."""
        assert self.policy is not None
        hidden = (self._rollout_hidden if stage else self._hidden)[index]
        action, hidden = self.policy._act(observation[None], hidden, np.zeros(1, bool))
        if action.size != self.model.nu:
            raise ValueError(
                f"The policy returned {action.size} values, but an action has {self.model.nu}."
            )
        self._rollout_hidden[index] = hidden
        if stage == 0:
            self._hidden[index], self.slots[index]["expected"] = hidden, action[0]
        return np.asarray(action[0], dtype=float)


def slot_type(model: Model) -> np.dtype[Any]:
    """The twin of `Slot` in solver.h. Every field is a double, so that the layouts agree."""
    nx, nu = model.nx, model.nu
    return np.dtype(
        [
            # Inputs
            ("observation", float, (model.task._ny,)),
            ("proposal", float, (nu,)),
            ("state", float, (nx,)),  # an output unless `state_given`
            ("parameters", float, (model.task._parameters.size,)),
            ("proposed", float),  # 0 asks the policy for the first action too
            ("state_given", float),
            ("idle", float),
            # Outputs
            ("action", float, (nu,)),
            ("control", float, (nu,)),
            ("expected", float, (nu,)),  # the policy's own action for the observation
            ("report", float, (4,)),  # status code, iterations, step size, predicted gain
            # Carried from step to step
            ("fallback", float, (nu,)),
            ("clock", float),
            ("duals", float),  # COLD, WARM or WILD
            ("planned", float),  # the last step left a plan
            ("merit", float),  # of that plan
            ("parity", float),  # which of its two buffers the native engine writes next
        ]
    )


def unpack_plan(record: Array, horizon: int, nx: int, nu: int) -> dict[str, Array]:
    """Views of a record: the rows (x, u) of the rollout and the plan, then the cost-to-go."""
    rollout, plan = record[: -nx * (nx + 1)].reshape(2, -1, nx + nu)[:, : horizon + 1]  # no tail
    value = record[-nx * (nx + 1) :].reshape(nx + 1, nx)
    return {
        "rollout_states": rollout[:, :nx],
        "rollout_controls": rollout[:-1, nx:],
        "states": plan[:, :nx],
        "controls": plan[:-1, nx:],
        "hessian": value[:nx],
        "gradient": value[nx],
    }


def plan_size(model: Model) -> int:
    return 2 * (model.horizon + 1) * (model.nx + model.nu) + model.nx * (model.nx + 1)
