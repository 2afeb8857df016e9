"""The task of a MuJoCo environment, and its description behind wrappers."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, check_names, finite_vector, flat_bounds, whole_number
from gym_newton_refine._stored import Stored
from gym_newton_refine.model.description import Description, describe
from gym_newton_refine.settings import MAX_HORIZON
from gym_newton_refine.simulators.mujoco.formulas import Formula
from gym_newton_refine.simulators.mujoco.snapshot import Snapshot
from gym_newton_refine.stack.transforms import Affine, Transform, extended
from gym_newton_refine.symbolic.functions import Expression, trace
from gym_newton_refine.symbolic.limits import read_rows
from gym_newton_refine.task import BaseTask, Task, check_settings

# Both were chosen by trial, on RL Zoo's locomotion agents.
HORIZON = 10
PROXIMITY = 3.0  # which leaves a correction a tenth of half the action range


@dataclass(frozen=True, eq=False)
class Blueprint(Stored):
    """What does not change about a MuJoCo environment. Its model is read afresh at every step.

    Attributes:
        kind: Its class.
        constants: Its spaces, and the like.
        quaternions: For each, where it starts in qpos and where its angular velocity does in qvel.
        memory: The shapes of its attributes that are part of its state: see `PrivateCopy`.
        formula: What stands in for its own code, if that is known.
    """

    kind: type
    constants: Mapping[str, Any]
    nq: int
    nv: int
    na: int
    ny: int
    control_bounds: tuple[Array, Array]
    quaternions: tuple[tuple[int, int], ...]
    memory: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    formula: Formula | None = None

    @property
    def nx(self) -> int:
        """The size of the state that users see."""
        return self.nq + self.nv + self.na

    @property
    def nu(self) -> int:
        return int(self.control_bounds[0].size)


@Task.register
class SimulatorTask(BaseTask):
    """What `find_task` gives for a MuJoCo environment: to maximize its own discounted reward.

    Its state x is ``(qpos, qvel, act)``, and its control u the unwrapped environment's action. It
    has no equations, so it has no `problem`, maps or reference. It has `constrain`, and `replace`
    for its `horizon`, `settings` and `parameters`.
    """

    _FORMAT = 2

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(HORIZON, None, Snapshot, np.zeros((1, 0)), np.zeros(0))
        self.blueprint = blueprint
        self.constraints = trace("constraints", _symbols(blueprint, 0), None)

    def replace(self, **changes: Any) -> "SimulatorTask":
        check_names("argument", changes, ("horizon", "settings", "parameters"))
        horizon = whole_number("horizon", changes.get("horizon", self.horizon), 1, MAX_HORIZON)
        parameters = changes.get("parameters", self._parameters)
        return self._with(
            horizon=horizon,
            _settings=check_settings(changes.get("settings", self._settings), horizon),
            _parameters=finite_vector("parameters", parameters, self._parameters.size),
        )

    def constrain(
        self,
        constraints: Callable[[Expression, Expression, Expression], Expression],
        parameters: ArrayLike = (),
    ) -> "SimulatorTask":
        values = finite_vector("parameters", parameters, np.size(parameters))
        count = self._parameters.size
        symbols = _symbols(self.blueprint, count + values.size)
        x, u, p = symbols.values()
        old, new = ca.vertsplit(p, [0, count, p.numel()])
        rows, equal = (f(x, u, p) for f in read_rows(symbols, constraints(x, u, new), None))
        return self._with(
            constraints=trace(
                "constraints", symbols, [self.constraints(x, u, old), rows, equal, -equal]
            ),
            _parameters=np.r_[self._parameters, values],
        )

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            attributes["blueprint"] = attributes.pop("plant")
        return attributes

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A simulator's task has no {name.lstrip('_')}, as it has no equations. It has "
            "constrain, and replace for its horizon, settings and parameters."
        )


@dataclass(frozen=True, eq=False)
class SimulatorDescription(Description):
    """The description of a simulator's task.

    Attributes:
        control: The environment's action, from the outermost wrapper's.
        action_bounds: In the outermost wrapper's units.
        transforms: All that the wrappers do to the observation.
    """

    blueprint: Blueprint
    constraints: ca.Function  # (x, u, p) -> values to keep at or below zero
    parameters: Array
    may_be_infinite: tuple[Array, Array]
    settings: Mapping[str, Any]
    control: Affine
    action_bounds: tuple[Array, Array]
    action_dtype: Any
    transforms: tuple[Transform, ...] = ()
    read_state: Callable[[Any], Snapshot] = Snapshot
    state_travels = True

    @property
    def nu(self) -> int:
        return self.blueprint.nu

    @property
    def ny(self) -> int:
        return self.blueprint.ny

    def through(
        self, observation: Affine | Transform, action: Affine, inner: Any, clips: bool
    ) -> "SimulatorDescription":
        """Behind a mixer, only the action space bounds the action."""
        low, high = np.full((2, self.nu), [[-np.inf], [np.inf]])
        if np.count_nonzero(slopes := np.diag(action.matrix)) == np.count_nonzero(action.matrix):
            low, high = np.sort((np.array(self.action_bounds) - action.offset) / slopes, axis=0)
        return replace(
            self,
            control=Affine(self.control.matrix @ action.matrix, self.control(action.offset)),
            action_bounds=(low, high),
            transforms=extended(self.transforms, observation, action),
        )

    def behind_reward_wrapper(self, name: str) -> "SimulatorDescription":
        """A critic that was trained on other rewards cannot be added to the environment's own."""
        warnings.warn(
            f"{name} changes the rewards. The step maximizes the unwrapped environment's, and "
            "leaves out the critic, whose units may differ. If the agent was trained without it, "
            f"pass ignore_wrappers=[{name!r}]; if it was, pass that and critic=False.",
            stacklevel=2,
        )
        return replace(self, settings={"critic": False, **self.settings})

    def within(self, space: Any) -> "SimulatorDescription":
        (low, high), (least, most) = self.action_bounds, flat_bounds(space)
        bounds = np.maximum(low, least), np.minimum(high, most)
        return replace(self, action_bounds=bounds, action_dtype=space.dtype)

    def fingerprint(self) -> bytes:
        """Each step reads its own environment's mjModel, so only the formula must be the same."""
        formula = self.blueprint.formula
        return bytes(formula.outcome.serialize(), "ascii") if formula else b""

    def for_export(self) -> NoReturn:
        raise ValueError(
            "A simulator's task cannot be exported, as its model is MuJoCo itself. Write the "
            "plant's equations as a Task, or teach the agent with training.imitate."
        )


@describe.register
def _description_of(task: SimulatorTask) -> SimulatorDescription:
    blueprint, settings = task.blueprint, {"horizon": task.horizon, "proximity": PROXIMITY}
    return SimulatorDescription(
        blueprint,
        task.constraints,
        task.parameters,
        (np.zeros(0, bool), np.zeros(task.parameters.size, bool)),
        settings | task.settings,
        control=Affine(np.eye(blueprint.nu), np.zeros(blueprint.nu)),
        action_bounds=blueprint.control_bounds,
        action_dtype=blueprint.constants["action_space"].dtype,
    )


def _symbols(blueprint: Blueprint, parameters: int) -> dict[str, ca.SX]:
    sizes = {"x": blueprint.nx, "u": blueprint.nu, "p": parameters}
    return {name: ca.SX.sym(name, size) for name, size in sizes.items()}
