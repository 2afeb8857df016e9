"""The interface that the engines share, and the life cycle of a step."""

import abc
import contextlib
import enum
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine.engines import port
from gym_newton_refine.engines.critic import TerminalCritic
from gym_newton_refine.engines.flight import copy_fields
from gym_newton_refine.estimator.history import Records, history_type
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import REPORT, Duals, fresh_slot
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.stack.memory import WrapperMemory


class Phase(enum.IntEnum):
    """The parts of a step that are timed."""

    ROLLOUT = 0
    LINEARIZATION = 1
    NEWTON = 2
    LINE_SEARCH = 3


class Engine(abc.ABC):
    """Takes the step for `count` environments, each with its own slot.

    The caller writes a slot's inputs, calls `step`, and reads its outputs. Nothing is passed or
    returned, so that a native step is one foreign call with one pointer.

    Each environment has two warm starts. A step only reads the one that its slot names, writes
    the other, and commits that by naming it in the slot. `look` and `prepare` step a copy of the
    slot, the `draft`, so they commit nothing.

    Args:
        fresh: One slot, as it is at the start of an episode.
        sizes: The horizon, and the numbers of states and of controls.
        history: How many numbers an estimator keeps for each slot, and last for the draft.
    """

    port: port.Port = port

    def __init__(
        self, fresh: Array, sizes: tuple[int, int, int], count: int, history: int = 0
    ) -> None:
        self.histories = np.zeros((count + 1, history))
        self.slots, self.draft = np.repeat(fresh, count), fresh.copy()
        # All from the fallback on belongs to an episode. As plain numbers, it is quick to copy.
        carried = fresh.dtype.fields["fallback"][1] // 8  # type: ignore[index]
        self._fresh = fresh.view(float)[carried:]
        self._numbers = self.slots.view(float).reshape(count, -1)
        self._carried, self._draft_numbers = self._numbers[:, carried:], self.draft.view(float)
        self.sizes = sizes
        self.seconds = np.zeros(len(Phase))  # of the last step
        self.policy: Policy | None = None
        self.memory: WrapperMemory | None = None
        self.prepared = False  # the draft is a step that `feedback` can finish
        # A recurrent policy's state in each environment: now, after this step, and in its rollout.
        self._hidden: list[Any] = [None] * count
        self._next_hidden: list[Any] = [None] * count
        self._rollout_hidden: list[Any] = [None] * count

        # Views for a single environment, made once because slicing is slow.
        first = self.slots[0]
        self.action: Array = first["action"]
        self.observation: Array = first["observation"]
        self.proposal: Array = first["proposal"]
        self.state: Array = first["state"]
        self.expected: Array = first["expected"]
        start = self.slots.dtype.fields[REPORT[0]][1]  # type: ignore[index]
        self.report: Array = np.ndarray(len(REPORT), float, self.slots, start)
        self.proposed, self.state_given = self.slots["proposed"], self.slots["state_given"]
        self.planned = self.slots["planned"]

    def set_policy(self, policy: Policy | None) -> None:
        """Without a policy, the rollout follows the previous plan."""
        self.policy, self.prepared = policy, False

    def set_memory(self, memory: WrapperMemory | None) -> None:
        """Without one, the policy sees the task's observation. The caller keeps it measured."""
        self.memory = memory

    def note_action(self, applied: Array) -> None:
        """Say that other actions than the last step's were applied."""
        self.slots["action"], self.prepared = applied, False

    def set_parameters(self, rows: Array) -> None:
        self.slots["parameters"], self.prepared = rows, False

    def reset(self, index: int) -> None:
        """Forget everything about one environment's episode."""
        self._carried[index], self.histories[index] = self._fresh, 0
        self._hidden[index], self.prepared = None, False

    def step(self) -> None:
        """Refine the proposal of every slot that is not idle."""
        self._next_hidden = list(self._hidden)
        self._commit(self._step)

    @interruptible()
    def look(self, proposal: Array) -> Array:
        """The action that `step` would give slot 0 for this proposal."""
        self._start_draft()
        self.draft["proposal"], self.histories[-1] = proposal, self.histories[0]
        self._look()
        return np.array(self.draft["action"][0])

    def prepare(self) -> None:
        """Draft slot 0's next step from the state that its last plan leads to, if it has one."""
        if self.planned[0] and self.slots[0]["clock"] and not self.prepared:
            self._start_draft()
            self.draft["proposed"] = False
            with interruptible():
                self._prepare()
            self.prepared = True

    def prepare_first(self) -> None:
        """Plan slot 0's first step with no work limit. That step then goes on from this plan."""
        slot, hidden = self.slots[0], self._hidden
        if slot["clock"]:
            raise ValueError(
                "A first plan can only be prepared before an episode's first step. Reset first; "
                "or, between two steps of a Refiner, call prepare() with no observation."
            )
        inputs = {name: float(slot[name]) for name in ("work_limit", "proposed")}
        try:
            slot["work_limit"] = slot["proposed"] = 0
            self.step()
        finally:
            slot["work_limit"], slot["proposed"] = inputs.values()
            slot["clock"], self._hidden = 0, hidden

    def feedback(self) -> None:
        """As `step` with no proposal, but only correct the prepared step if that will do."""
        if self.prepared:
            self._commit(self._feedback)
        else:
            self.step()

    def parts(self) -> dict[str, Any]:
        """What it keeps from step to step, for `restore` in an engine like it."""
        return {"slots": self.slots.copy(), "hidden": self._hidden, "prepared": self.prepared}

    def restore(self, parts: dict[str, Any]) -> None:
        """Call it once the policy is set."""
        copy_fields(parts["slots"], self.slots)
        self._hidden = list(parts["hidden"])

    @abc.abstractmethod
    def plan(self) -> Array:
        """A fresh record of slot 0's last step: see `unpack_plan`. Only valid when it planned."""

    @abc.abstractmethod
    def _step(self) -> None:
        """Step the slots."""

    @abc.abstractmethod
    def _look(self) -> None:
        """Step the draft, and leave `plan` and `seconds` alone."""

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Put the predicted state into the draft, and step it, short of committing that."""

    @abc.abstractmethod
    def _feedback(self) -> None:
        """Step slot 0, with the draft's work if the prediction was good enough."""

    @contextlib.contextmanager
    def _timing(self, phase: Phase) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - start

    def _start_draft(self) -> None:
        self._draft_numbers[:] = self._numbers[0]
        self._next_hidden, self.prepared = list(self._hidden), False

    def _commit(self, step: Callable[[], None]) -> None:
        """Take a step for good. If the policy raises, it is as if none was taken."""
        before, self.prepared = (self._numbers.copy(), self.histories.copy()), False
        try:
            with interruptible():
                step()
        except BaseException:
            self._numbers[:], self.histories[:] = before
            raise
        self._hidden = self._next_hidden

    def _seen(self, index: int, slot: Any) -> Any:
        """The policy's input for a slot's measurement."""
        memory = self.memory
        return memory.input_of(memory.tables[index]) if memory else slot["observation"]

    def _ask_policy(self, index: int, stage: int, observation: Array) -> Array:
        """The policy's action along a rollout. Only stage 0 advances a recurrent policy."""
        assert self.policy is not None
        hidden = (self._rollout_hidden if stage else self._hidden)[index]
        action, hidden = self.policy.act(observation[None], hidden, np.zeros(1, bool))
        if action.size != self.action.size:
            raise ValueError(
                f"The policy returned {action.size} values, but an action has {self.action.size}."
            )
        self._rollout_hidden[index] = hidden
        if stage == 0:
            self._next_hidden[index] = hidden
        return np.asarray(action[0], dtype=float)


class ModelEngine(Engine):
    """An engine for a task with equations.

    If it is `monitored`, a step begins with the estimator. The slot then says which model plans.

    Attributes:
        may_round: Whether the next policy's weights may be rounded, for the rollout's later stages.
        critic: The policy's, while it is taught.
    """

    critic: TerminalCritic | None = None

    def __init__(self, models: list[Model], count: int, monitored: bool) -> None:
        self.models, self.model = models, (model := models[0])
        self.monitored = bool(monitored or model.settings.adapt or model.task.sensor_count)
        self.reference, self.may_round = model.task.reference, not model.settings.strict
        sizes = (model.settings.horizon, model.task.nx, model.nu)
        super().__init__(fresh_slot(model), sizes, count, history_type(model).itemsize // 8)

    def records(self, index: int) -> Records:
        """The estimator's, for a slot; or for the draft, at -1."""
        slot = self.slots[index] if index >= 0 else self.draft[0]
        return Records(self.model, slot, self.histories[index])

    def set_policy(self, policy: Policy | None) -> None:
        super().set_policy(policy)
        self.set_critic(None)

    def set_critic(self, critic: TerminalCritic | None) -> None:
        """It holds until the next policy is set."""
        self.critic = critic

    def set_reference(self, table: Array) -> None:
        self.reference, self.prepared = table, False

    def parts(self) -> dict[str, Any]:
        histories = self.histories.view(history_type(self.model)).copy()
        return super().parts() | {"reference": self.reference.copy(), "histories": histories}

    def restore(self, parts: dict[str, Any]) -> None:
        super().restore(parts)
        self.set_reference(np.array(parts["reference"], order="C"))
        copy_fields(parts["histories"], self.histories.view(history_type(self.model)))
        if not self._restore_warm_starts(parts):
            self.slots["planned"], self.slots["duals"] = False, Duals.NONE

    def _restore_warm_starts(self, parts: dict[str, Any]) -> bool:
        """Returns whether they are there, in a form that this engine reads."""
        return False
