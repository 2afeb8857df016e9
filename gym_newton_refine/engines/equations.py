"""`Controller`, for a task with equations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, vector
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine.engines.controller import Controller, Ladders, warn_of_slow_engine
from gym_newton_refine.engines.critic import TerminalCritic
from gym_newton_refine.engines.diagnosis import Diagnosis
from gym_newton_refine.engines.engine import ModelEngine
from gym_newton_refine.engines.imagination import Imagination
from gym_newton_refine.engines.native.build import NoNativeEngine
from gym_newton_refine.engines.native.engine import NativeEngine
from gym_newton_refine.engines.reference.engine import ReferenceEngine
from gym_newton_refine.engines.reference.tail import FORESIGHT
from gym_newton_refine.engines.rehearsal import Moment, rehearse
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.estimator.explain import explained_errors
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.model import Model, models_of
from gym_newton_refine.model.start import reference_at
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.reading.readout import Reading
from gym_newton_refine.settings import MAX_DELAY, MAX_HORIZON
from gym_newton_refine.task_data import check_values, reference_table

LONGEST_REACH = 2048  # rows of a series that are read before each step


class EquationController(Controller):
    task: Equations
    engine: ModelEngine
    prediction_errors = staticmethod(explained_errors)
    _KEPT = (*Controller._KEPT, "_last_read", "_has_own_reference")  # noqa: SLF001
    _WITHOUT_POLICY = (
        "so each step starts from the previous plan. Attach one with set_policy or RefineCallback, "
        "or pass start='previous' if that is what you want."
    )

    def _make_engine(self, count: int, threads: int | None) -> ModelEngine:
        if self.settings.critic:
            raise ValueError(
                "critic=True needs a simulator's task, whose objective is the reward that the "
                "critic estimates. Leave critic out, and use terminal_cost= or tail."
            )
        # Starting a thread costs about as much as one environment's step.
        threads = min(threads or min(self.cores(), max(count // 8, 1)), count)
        engine = _engine_for(models_of(self.task, self.settings), count, threads, self._monitored)
        self.model = engine.model
        self._diagnosis = Diagnosis(engine)
        self.review = self._diagnosis.see
        model = self.model
        steps = model.first_long + (model.horizon - model.first_long) * model.spans.most
        steps *= 1 + FORESIGHT * model.foresees
        self.reach = min(steps + MAX_DELAY + 1, LONGEST_REACH)
        self._last_read = [self.task.readout.nominal] * count if self.task.readout else []
        self._has_own_reference, self._value_scale = False, 0.0
        return engine

    def attach(self, policy: Policy, vec_normalize: Any) -> None:
        super().attach(policy, vec_normalize)
        self.use_critic(self._value_scale)

    def ladders(self) -> Ladders:
        settings, horizon = self.settings, self.settings.horizon
        ladders: Ladders = {
            "horizon": self._horizons(0.25, 0.5, 2, 4),
            "tail": (self.model.horizon - horizon, [0, horizon, min(3 * horizon, MAX_HORIZON)]),
        }
        if settings.engine != "acados":
            ladders["proximity"] = (settings.proximity, [0.0, 1.0, 10.0, 100.0])
            ladders["keep_plan"] = (bool(settings.keep_plan), [True])
        return ladders

    def measure(self, index: int, state: Any, name: str = "state") -> None:
        self.engine.slots["state"][index] = vector(name, state, self.task.nx)

    def follow(self, index: int, reading: Reading) -> None:
        engine, readout, slot = self.engine, self.task.readout, self.engine.slots[index]
        assert readout is not None
        if readout.hidden_states:
            slot["state"] = reading.state
        if reading.parameters.tobytes() != (last := self._last_read[index]).tobytes():
            readout.update(slot["parameters"], reading.parameters, last)
            self._last_read[index] = reading.parameters
        if reading.reference is not None and not self._has_own_reference:
            if engine.reference.ndim < 3:
                engine.set_reference(np.zeros((len(engine.slots), *reading.reference.shape)))
                engine.slots["reference_table"] = range(len(engine.slots))
            engine.reference[index], slot["reference_start"] = reading.reference, slot["clock"]
        slot["stale"] = reading.changed is not None
        self._diagnosis.changed = reading.changed or self._diagnosis.changed

    def set_reference(self, reference: ArrayLike, from_now: bool) -> None:
        table = reference_table(reference, self.task.reference.shape[1])
        check_values("reference", table, self.task.may_be_infinite[0])
        self.engine.set_reference(table)
        self.engine.slots["reference_table"], self._has_own_reference = 0, True
        self.engine.slots["reference_start"] = self.engine.slots["clock"] if from_now else 0
        self._diagnosis.see_reference()

    @interruptible()
    def violations(self, earlier_actions: Array | None = None) -> Array:
        rows, slots = self.model.rows, self.engine.slots
        if not (rows.at_each_step & ~rows.bounds_control).any():
            return np.zeros(len(slots))
        g = self._values(slots, 0, earlier_actions)[1]
        return np.asarray(g[rows.at_each_step].clip(0).sum(axis=0))

    @interruptible()
    def stage_cost(self) -> float:
        return float(self._values(self.engine.slots[:1], -1, None)[0].item())

    def _values(self, slots: Array, ahead: int, earlier_actions: Array | None) -> list[Array]:
        """The stage cost and the rows, for each slot's measurement and last action."""
        task, observations = self.task, slots["observation"].T
        references = reference_at(self.model, slots, self.engine.reference, ahead)
        parameters = task.shown_parameters(observations, slots["parameters"].T)
        x = slots["state"].T
        if not task.read_state:
            read = task.state(observations, x, references.T, parameters).full()
            x = np.where(task.is_estimated[:, None], x, read) if task.sensor_count else read
        earlier = slots["action"] if earlier_actions is None else earlier_actions
        controls = (task.control(actions.T).full().T for actions in (slots["action"], earlier))
        u, before = (each.clip(self.model.low, self.model.high) for each in controls)
        x = np.vstack([x, before.T]) if task.has_rates else x
        if self.model.stretched:
            parameters = np.vstack([parameters.full(), np.ones(len(slots))])
        values = self.model.objective.values(np.vstack([x, u.T]), references.T, parameters)
        return [each.full() for each in values]

    def use_critic(self, scale: float) -> None:
        """A terminal cost of the user's own, or the paper's step, is left as it is."""
        engine, policy, critic = self.engine, self.engine.policy, None
        self._value_scale = scale
        is_open = self.task.open_ended and not self.settings.strict and engine.memory is None
        is_wanted = scale > 0 and self.settings.critic is not False
        if is_open and is_wanted and isinstance(policy, NetworkPolicy) and policy.critic:
            critic = TerminalCritic(policy, scale)
        engine.set_critic(critic)

    def rehearse(self, policy: Policy, moments: Iterable[Moment]) -> Array:
        return rehearse(self.engine, policy, moments)

    def imagination(self) -> Imagination | None:
        return Imagination(self.engine) if isinstance(self.engine, NativeEngine) else None

    def cost_scales(self) -> Array:
        scales, settings = self.engine.slots["cost_scale"], self.settings
        return scales[(scales > 0) & (settings.enforces_limits and settings.barrier is None)]

    def estimate(self, index: int) -> Estimate:
        return Estimate(*self.engine.records(index).findings())


def _engine_for(models: list[Model], count: int, threads: int, monitored: bool) -> ModelEngine:
    kind = models[0].settings.engine
    has_sensors = models[0].task.sensor_count > 0
    if has_sensors and kind != "native":
        raise ValueError(
            f"The {kind} engine cannot honour sensors=. Use the native one, or a task without them."
        )
    if kind == "acados":
        from gym_newton_refine.engines.acados.engine import AcadosEngine

        return AcadosEngine(models, count, monitored)
    if kind == "native":
        try:
            return NativeEngine(models, count, monitored, threads)
        except NoNativeEngine as error:
            if has_sensors:
                raise
            warn_of_slow_engine(error)
    return ReferenceEngine(models, count, monitored)
