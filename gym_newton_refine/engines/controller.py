"""An engine with its task, settings and policy: what the refiner and the wrappers are built on."""

import warnings
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, vector
from gym_newton_refine.description import Description
from gym_newton_refine.engines.constants import Phase
from gym_newton_refine.engines.diagnosis import Diagnosis
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.estimate import Estimate, read_estimate
from gym_newton_refine.engines.model import Model, models_of
from gym_newton_refine.engines.native.build import NoNativeEngine
from gym_newton_refine.engines.native.engine import NativeEngine
from gym_newton_refine.engines.reference.engine import ReferenceEngine
from gym_newton_refine.policies.load import read_policy, warn_if_slow, warn_of_traces
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.settings import Settings
from gym_newton_refine.task_data import check_values, reference_rows, reference_table

_warned_of_compiler = False


class Controller:
    """Checks what users pass in, and hands it to the engine."""

    def __init__(
        self,
        task: Description,
        settings: dict[str, Any],
        vec_normalize: Any,
        count: int = 1,
        threads: int = 1,
        adapt: bool = False,
    ) -> None:
        """`adapt` is that setting's default."""
        self.task = task
        adapt = adapt and settings.get("engine") != "acados"
        self.settings = Settings.parse(settings, {"adapt": adapt, **task.settings})
        self.engine = _make_engine(models_of(task, self.settings), count, threads)
        self.model = self.engine.model
        self.diagnosis = Diagnosis(self.engine)
        self.policy: Policy | None = None
        self.awaits_policy = self.settings.start == "policy"
        self.vec_normalize = vec_normalize
        self._warned_of_speed = False

    def read(self, source: Any, vec_normalize: Any, action_space: Any = None) -> Policy:
        """Snapshot a policy, with these statistics or else those that were given before."""
        statistics = self.vec_normalize if vec_normalize is None else vec_normalize
        policy = read_policy(source, statistics, action_space=action_space)
        self._warned_of_speed = self._warned_of_speed or warn_if_slow(policy, source)
        return policy

    def attach(self, policy: Policy, vec_normalize: Any) -> None:
        """Roll out a policy that has been checked. Statistics stay in force until replaced."""
        self.policy = policy = warn_of_traces(policy, self.task)
        self.awaits_policy = False
        if vec_normalize is not None:
            self.vec_normalize = vec_normalize
        if self.settings.start == "policy":
            self.engine.set_policy(policy)

    def warn_of_missing_policy(self) -> None:
        self.awaits_policy = False
        warnings.warn(
            "No policy is attached, so each step starts from the previous plan. Attach one with "
            "set_policy or RefineCallback, or pass start='previous' if that is what you want.",
            stacklevel=4,
        )

    def set_reference(self, reference: ArrayLike) -> None:
        table = reference_table(reference, self.task.reference.shape[1])
        check_values("reference", table, self.task.may_be_infinite[0])
        self.engine.set_reference(table)

    def set_parameters(self, parameters: ArrayLike) -> None:
        """One vector for all slots, or a row for each."""
        stored = self.engine.slots["parameters"]
        rows: Any = parameters if np.shape(parameters) == stored.shape else [parameters]
        table = np.array([vector("parameters", row, stored.shape[1]) for row in rows])
        check_values("parameters", table, self.task.may_be_infinite[1])
        self.engine.set_parameters(table)

    def violations(self, earlier_actions: Array | None = None) -> Array:
        """The summed excess over all rows, for each slot's observation and last action.

        The rate bounds count if the actions before those are given.
        """
        task, slots = self.task, self.engine.slots
        observations = slots["observation"].T
        x = slots["state"].T if task.read_state else task.state(observations).full()
        earlier = slots["action"] if earlier_actions is None else earlier_actions
        u, before = (
            task.control(actions.T).full().T.clip(self.model.low, self.model.high)
            for actions in (slots["action"], earlier)
        )
        x = np.vstack([x, before.T]) if task.has_rates else x
        references = reference_rows(
            self.engine.reference, task.periodic, slots["clock"].astype(int)
        )
        parameters = task.shown_parameters(observations, slots["parameters"].T)
        rows = self.model.objective.values(np.vstack([x, u.T]), references.T, parameters)[1].full()
        return np.asarray(rows.clip(0).sum(axis=0))

    def estimate(self, index: int) -> Estimate:
        return read_estimate(self.engine.slots[index], self.task.dt)

    def timings(self, total: float) -> dict[str, float]:
        seconds = self.engine.seconds.tolist()
        return {**{phase.name.lower(): seconds[phase] for phase in Phase}, "total": total}

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A refiner holds compiled code, and cannot be pickled or copied. Send its task and "
            "load_policy(model) instead, and build it where it runs."
        )


def check_sizes(policy: Policy, observations: int, actions: int) -> None:
    spaces, normalizer = policy.spaces, policy.normalizer
    inputs = spaces.observation_size if normalizer is None else normalizer.mean.size
    for what, found, needed in (
        ("observation", inputs, observations),
        ("action", spaces.action_size, actions),
    ):
        if found not in (None, needed):
            run = f" Its RL Zoo run had {policy.context}." if str(policy.context) else ""
            raise ValueError(
                f"The policy was built for an {what} space of size {found}, but this one has "
                f"size {needed}.{run} Give the environment the wrappers that it had in training, "
                "and put NewtonRefine or VecNewtonRefine outside them all."
            )


def _make_engine(models: list[Model], count: int, threads: int) -> Engine:
    global _warned_of_compiler
    model = models[0]
    if model.settings.engine == "acados":
        from gym_newton_refine.engines.acados.engine import AcadosEngine

        return AcadosEngine(models, count)
    if model.settings.engine == "native":
        try:
            return NativeEngine(models, count, threads)
        except NoNativeEngine as error:
            if not _warned_of_compiler:
                _warned_of_compiler = True
                warnings.warn(
                    f"{error.problem} Running on engine='reference', which is hundreds of times "
                    f"slower. {error.advice}",
                    stacklevel=4,
                )
    return ReferenceEngine(models, count)
