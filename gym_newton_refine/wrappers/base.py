"""What the three wrappers have in common."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Layout, layout_of
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._stored import check_format
from gym_newton_refine.engines.controller import Controller, check_sizes
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.native.translate import TooManyOperations
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.statistics import read_statistics, reward_scale
from gym_newton_refine.reading.readout import Readout
from gym_newton_refine.stack.layers import is_sb3, layers_of, spaces_of
from gym_newton_refine.stack.transforms import Moments, Normalization, Reading
from gym_newton_refine.tasks.find import copy_task, has_task
from gym_newton_refine.tracing import NoTrace
from gym_newton_refine.wrappers.agreement import AgreementCheck
from gym_newton_refine.wrappers.checks import check_spaces, goal_selection, warn_of_differences
from gym_newton_refine.wrappers.tracker import MemoryTracker
from gym_newton_refine.wrappers.training import Training

Result = TypeVar("Result")

FORMAT = 1  # of a pickled wrapper
# What a copy takes over, although `_build` sets it.
_KEPT = {"_is_unconfirmed", "_normalized", "_outside", "_check_agreement"}


class Refining(abc.ABC):
    """Holds a wrapper's controller, and gives users their handles on it."""

    _controller: Controller
    _engine: Engine
    _layout: Layout | None  # of a Dict or Tuple observation
    _space: Any  # one environment's observation space
    _box: Any  # and its action space
    _read_state: Callable[[Any], Any] | None
    _readout: Readout | None
    _is_unconfirmed: bool = False  # the task was traced here, and no policy has been tried on it
    _agreement: AgreementCheck | None = None
    _check_agreement: bool = True
    _seconds: float = 0.0
    _running: bool = False  # whether it has been reset

    _outside: Sequence[Reading] = ()  # the wrappers between this one and a learner
    _normalized: bool = False  # whether a VecNormalize, inside or among those, is followed

    @interruptible()
    def _set_up(
        self,
        controller_for: Callable[[Any], Controller],
        task: Any,
        env: Any,
        policy: Any,
        penalty: float,
    ) -> None:
        """`env` is what this wraps, and `task` what the user has passed. A trace gives way to a
        copy if it is too large to compile, or if the policy's own steps contradict it."""

        def set_up(task: Any) -> None:
            self._take(controller_for(task), env, penalty, task is not None)
            if policy is not None:
                self.set_policy(policy)

        try:
            return set_up(task)
        except NoTrace as failure:
            reason = failure.args[1]
        except TooManyOperations:
            if task is not None or self._visit_first(has_task):
                raise
            reason = "their derivatives are too large to compile"
        set_up(self._visit_first(functools.partial(copy_task, untraced=reason)))

    @abc.abstractmethod
    def _build(self, task: Any, policy: Any, vec_normalize: Any, penalty: float) -> None:
        """Call `_set_up`, and make all else that depends on the controller."""

    def _build_noting(self, *arguments: Any) -> None:
        """`_build`; and note the attributes that this makes, which a copy must make anew."""
        before = set(vars(self))
        self._build(*arguments)
        self._built = vars(self).keys() - before | {"_built", "_agreement"}

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own controller, from the cache, and flies on from here."""
        names = vars(self).keys() - self._built | _KEPT & vars(self).keys()
        return {
            "format": FORMAT,
            "attributes": {name: vars(self)[name] for name in sorted(names)},
            "flight": self._controller.flight(),
            "memory": self._tracker.parts(),
            "penalty": self._training.penalty,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(f"pickled {type(self).__name__}", state.get("format"), FORMAT)
        attributes, flight = state["attributes"], state["flight"]
        vars(self).update({name: attributes[name] for name in attributes.keys() - _KEPT})
        self._build_noting(flight.task, None, None, state["penalty"])
        vars(self).update(attributes)
        if flight.policy is not None:
            self._attach(flight.policy, self._outside, None)
        self._controller.resume(flight)
        self._tracker.restore(state["memory"])
        self._training.teach(None)
        if self._running:
            self._measure()

    @abc.abstractmethod
    def _measure(self) -> None:
        """Give the controller what the task's `read_state` finds, if it has one."""

    def _take(self, controller: Controller, env: Any, penalty: float, is_given: bool) -> None:
        self._controller, self._engine, task = controller, controller.engine, controller.task
        self._space, self._box = spaces_of(env)
        self._layout = layout_of(self._space)
        self._read_state = task.read_state
        self._engine.state_given[:] = self._read_state is not None
        self._tracker = MemoryTracker(self._engine, task.transforms, self._moments)
        self._training = Training(controller, self._tracker, self._box, self._follow_learner)
        self._training.set_penalty(penalty)
        self._find_readout(is_given)
        self._normalized = any(isinstance(t, Normalization) and t.shared for t in task.transforms)

    @abc.abstractmethod
    def _moments(self, wrapper: Normalization) -> Moments:
        """The present statistics of a wrapper inside this one."""

    @abc.abstractmethod
    def _differences(self, context: Context) -> list[str]:
        """What the wrapped environment lacks of an RL Zoo run's."""

    @abc.abstractmethod
    def _visit_first(self, function: Callable[[Any], Result]) -> Result:
        """Call a function on the environment, or on the first of a batch."""

    def _find_readout(self, is_given: bool) -> None:
        """A task that the user has given is not held to any trace."""
        task = self._controller.task
        is_read = task.readout and self._visit_first(
            lambda env: bool(task.readout_in(env.unwrapped))
        )
        self._readout = task.readout if is_read else None
        self._is_unconfirmed = bool(
            self._readout and self._readout.prediction is not None and not is_given
        )

    @interruptible()
    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        """Attach or update the rollout policy, from anything that `load_policy` takes.

        This takes a snapshot, and rebuilds nothing. A `vec_normalize` that was given earlier
        stays in force, and is read again.
        """
        statistics = False if self._normalized else vec_normalize
        snapshot = self._controller.read(policy, statistics, (self._space, self._box))
        if snapshot.critic is not None and (inside := self._vec_normalize_inside()) is not None:
            given = self._controller.vec_normalize if vec_normalize is None else vec_normalize
            if given or not (snapshot.critic.scale > 0 and snapshot.critic.scale != 1):
                snapshot = snapshot.in_units(
                    reward_scale(read_statistics(given) or inside, snapshot)
                )
        self._attach(snapshot, self._outside, vec_normalize)
        if self._is_unconfirmed:
            from gym_newton_refine.tracing.confirm import confirm

            known: Any = self._controller.task, self._controller.policy, self._engine.memory
            self._visit_first(lambda env: confirm(env, *known))
            self._is_unconfirmed = False
        if str(snapshot.context):
            warn_of_differences(self._differences(snapshot.context))
        if self._check_agreement and self._engine.policy is not None:
            self._agreement = AgreementCheck(self._training.half_range)

    def _vec_normalize_inside(self) -> Any:
        """Its statistics tell the units of a critic, even where the wrapper follows it itself."""
        return next((layer for layer in layers_of(self) if is_sb3(layer, "VecNormalize")), None)

    def _attach(self, policy: Policy, outside: Sequence[Reading], vec_normalize: Any) -> None:
        task, transforms = self._controller.task, list(outside)
        if not outside and (selection := goal_selection(policy, self._layout, task.nu)):
            transforms.append(selection)
        check_sizes(policy, transforms[-1].size if transforms else task.seen_size, task.nu)
        check_spaces(policy, None if transforms else self._layout, self._box)
        self._tracker.set_outside(transforms)
        self._outside = outside
        self._controller.attach(policy, vec_normalize)

    def set_reference(self, reference: ArrayLike, *, from_now: bool = False) -> None:
        """Replace the task's reference values. Row t belongs to step t of an episode.

        With `from_now`, row 0 is instead the coming step's, until the next reset.
        """
        self._controller.set_reference(reference, from_now)

    def set_parameters(self, parameters: ArrayLike) -> None:
        """Replace the task's parameter values. A batch takes one vector, or a row for each."""
        self._controller.set_parameters(parameters)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that the last step took to refine, in `total` and (if single) by phase."""
        return self._controller.timings(self._seconds)

    def _follow_learner(self, policy: Policy, outside: Sequence[Reading], normalized: bool) -> None:
        """`set_policy` during training, where the snapshot is complete and the agent explores."""
        self._agreement, self._check_agreement = None, False
        self._attach(policy, outside, None)
        self._normalized |= normalized

    def _watch(self) -> None:
        """The checks of the first steps, on the first environment. Call it after a step."""
        engine = self._engine
        if self._controller.awaits_policy:
            self._controller.warn_of_missing_policy()
        elif self._agreement is not None and engine.planned[0]:
            self._check_agreement = self._agreement.watch(engine.proposal, engine.expected)
            self._agreement = self._agreement if self._check_agreement else None


def training_of(env: Any) -> Training | None:
    """That of the refining wrapper among an environment's layers."""
    found = (layer._training for layer in layers_of(env) if isinstance(layer, Refining))  # noqa: SLF001
    return next(found, None)
