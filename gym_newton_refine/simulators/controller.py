"""`Controller`, for a simulator's task."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn
from gym_newton_refine.engines.controller import Controller, Ladders, warn_of_slow_engine
from gym_newton_refine.engines.native.build import NoNativeEngine
from gym_newton_refine.engines.status import CODES, Status
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.settings import Settings
from gym_newton_refine.simulators.check import simulator_errors
from gym_newton_refine.simulators.dynamics import ClosedLoop
from gym_newton_refine.simulators.engine import SimulatorEngine
from gym_newton_refine.simulators.snapshot import Snapshot
from gym_newton_refine.simulators.task import SimulatorDescription

MOST_THREADS = 8  # by default: a line search's rollouts cannot keep more than half as many busy

# The settings that only make sense with equations, and the values of them that change nothing.
_UNSUPPORTED: dict[str, tuple[Any, ...]] = {
    "engine": ("native", "reference"),
    "start": ("policy",),
    "hessian": ("gauss-newton",),
    "constraints": ("soft",),
    "line_search": (None, True),
    "optimized_stages": (0,),
    **dict.fromkeys(("delay", "lag"), (None, 0)),
    **dict.fromkeys(("max_iterations", "shared_step", "barrier", "penalty", "work_limit"), (None,)),
}
_WARNINGS = {
    "mismatch": "The environment does not move as its copy does, so the agent's own actions go "
    "through, with the status model_mismatch, until it does again. The usual causes are a wrapper "
    "in ignore_wrappers, and state that is kept outside the environment.",
    "error": "The environment's copy has raised {}. While it does, the agent's own actions go "
    "through, with the status rollout_diverged.",
    "slow": "This {} is not the one that the compiled step was built for, or an option of it has "
    "changed. Its own code runs instead, which is slower. Wrap it again to compile that.",
}


class SimulatorController(Controller):
    task: SimulatorDescription
    engine: SimulatorEngine
    prediction_errors = staticmethod(simulator_errors)
    is_local = True
    _WITHOUT_POLICY = (
        "and a simulator's step needs one, so the actions go through unrefined. Attach one with "
        "set_policy or RefineCallback."
    )

    def _make_engine(self, count: int, threads: int | None) -> SimulatorEngine:
        task, settings = self.task, self.settings
        _refuse_unsupported(settings)
        self.review, self._warned_of = self._review, set[str]()
        can_compile = settings.engine == "native" and task.blueprint.formula
        compiled = (
            self._compiled(threads or min(self.cores(), MOST_THREADS)) if can_compile else None
        )
        return SimulatorEngine(task, settings, count, compiled, "proximity" in self.given)

    def _compiled(self, threads: int) -> ClosedLoop | None:
        from gym_newton_refine.simulators.mujoco.compiled import CompiledDynamics

        try:
            return CompiledDynamics(self.task, threads)
        except NoNativeEngine as error:
            warn_of_slow_engine(error)
            return None

    def ladders(self) -> Ladders:
        return {
            "proximity": (
                self.engine.proximity(self.engine.objective.has_critic),
                [0.0, 1.0, 3.0, 7.0, 15.0, 31.0],
            ),
            "tail": (self.engine.objective.tail, [0, 20, 50, 100]),
            "horizon": self._horizons(0.5, 2),
            "linearizations": (self.settings.linearizations or 1, [1, 2]),
        }

    def attach(self, policy: Policy, vec_normalize: Any) -> None:
        if getattr(policy, "reason", "") == "it is recurrent":
            raise ValueError(
                "A simulator's step cannot differentiate a recurrent policy. Use an MLP."
            )
        usable = policy.critic is not None and policy.critic.scale > 0
        if self.settings.critic and not usable:
            raise ValueError(
                "critic=True, but the policy has no critic that can be read in the reward's units. "
                "Pass its saved VecNormalize as vec_normalize=, or leave critic out to use a tail."
            )
        super().attach(policy, vec_normalize)

    def measure(self, index: int, state: Any, name: str = "state") -> None:
        if not isinstance(state, Snapshot):
            raise ValueError(
                "A simulator's state is all of its own environment. Pass "
                "state=task.read_state(env.unwrapped)."
            )
        self.engine.snapshots[index] = state

    def _review(self, code: float) -> None:
        found = self.engine.trouble | (
            {"mismatch": ""} if code == CODES[Status.MODEL_MISMATCH] else {}
        )
        for kind in found.keys() - self._warned_of:
            self._warned_of.add(kind)
            warn(_WARNINGS[kind].format(found[kind]))

    def set_reference(self, reference: ArrayLike, from_now: bool) -> None:
        raise ValueError(
            "A simulator's task has no reference: it follows the environment's reward."
        )

    def violations(self, earlier_actions: Array | None = None) -> Array:
        """A limit on the control is checked in the state that followed it."""
        engine, totals = self.engine, []
        if not engine.rows.count:
            return np.zeros(len(engine.slots))
        for index, slot in enumerate(engine.slots):
            x = engine.state_of(index)[None]
            u = engine.dynamics.controls(slot["action"][None])
            totals.append(engine.rows(x, u, x, slot["parameters"]).clip(0).sum())
        return np.array(totals)

    def estimate(self, index: int) -> Estimate:
        mismatch = self.engine.is_mismatched(self.engine.slots[index])
        gains, disturbance = (1.0,) * self.task.nu, (0.0,) * self.task.blueprint.nx
        return Estimate(0, 0.0, gains, disturbance, mismatch, None, float(not mismatch))


def _refuse_unsupported(settings: Settings) -> None:
    for name, harmless in _UNSUPPORTED.items():
        if (value := getattr(settings, name)) not in harmless:
            raise ValueError(
                f"{name}={value!r} needs a task with equations, and this one's model is a "
                f"simulator. Leave {name} out."
            )
