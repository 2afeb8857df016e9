"""The task of an environment that is simulated, and its description behind wrappers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, check_names, finite_vector, flat_bounds, whole_number
from gym_newton_refine._messages import warn
from gym_newton_refine._stored import Stored
from gym_newton_refine.model.description import Description, describe
from gym_newton_refine.reading.paths import ATTRIBUTE, name_of
from gym_newton_refine.settings import MAX_HORIZON
from gym_newton_refine.simulators.memory import Memory
from gym_newton_refine.simulators.snapshot import Snapshot
from gym_newton_refine.stack.transforms import Affine, Transform, extended
from gym_newton_refine.symbolic.functions import Expression, trace
from gym_newton_refine.symbolic.limits import read_rows
from gym_newton_refine.task import BaseTask, Task, check_settings

if TYPE_CHECKING:
    from gym_newton_refine.simulators.mujoco.formulas import Formula

HORIZON = 10  # which was chosen by trial, on RL Zoo's locomotion agents


@dataclass(frozen=True, eq=False)
class Blueprint(Stored):
    """What does not change about an environment. All else is read afresh at every step.

    Attributes:
        engine: For `simulator_type`.
        nq, nv, na: As `Simulator.sizes`.
        quaternions: As `Simulator`'s.
        remembered: `Simulator`'s memory.
        recopies: As `Simulator`'s.
        formula: What stands in for the environment's own code, if that is known.
        untraced: Why an environment in plain Python has no equations.
    """

    _FORMAT: ClassVar[int] = 2

    engine: str
    nq: int
    nv: int
    na: int
    ny: int
    control_bounds: tuple[Array, Array]
    control_dtype: Any
    quaternions: tuple[tuple[int, int], ...] = ()
    remembered: Memory = ()
    recopies: bool = False
    formula: "Formula | None" = None
    untraced: str = ""

    @property
    def has_state_vector(self) -> bool:
        return self.nq > 0

    @property
    def nx(self) -> int:
        """The size of the state that users see. With no state vector, that is the observation."""
        return self.nq + self.nv + self.na or self.ny

    @property
    def nu(self) -> int:
        return int(self.control_bounds[0].size)

    @property
    def memory(self) -> dict[str, tuple[int, ...]]:
        return {name_of(path): shape for path, shape in self.remembered}

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            del attributes["kind"]
            dtype, memory = (
                attributes.pop("constants")["action_space"].dtype,
                attributes.pop("memory"),
            )
            remembered = tuple((((ATTRIBUTE, name),), shape) for name, shape in memory.items())
            attributes |= {"engine": "mujoco", "control_dtype": dtype, "remembered": remembered}
        return attributes


@Task.register
class SimulatorTask(BaseTask):
    """What `find_task` gives where a copy is the model: to maximize its own discounted reward.

    Its state x is MuJoCo's ``(qpos, qvel, act)``, or else the unwrapped environment's flat
    observation. Its control u is that environment's action. It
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
    written: Any = None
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
        warn(
            f"{name} changes the rewards. The step maximizes the unwrapped environment's, and "
            "leaves out the critic, whose units may differ. If the agent was trained without it, "
            f"pass ignore_wrappers=[{name!r}]; if it was, pass that and critic=False."
        )
        return replace(self, settings={"critic": False, **self.settings})

    def within(self, space: Any) -> "SimulatorDescription":
        (low, high), (least, most) = self.action_bounds, flat_bounds(space)
        bounds = np.maximum(low, least), np.minimum(high, most)
        return replace(self, action_bounds=bounds, action_dtype=space.dtype)

    def fingerprint(self) -> bytes:
        """Each step reads all of its own environment."""
        return b""

    def for_logs(self) -> NoReturn:
        raise ValueError(
            "identify needs a task with equations, and this one's model is a copy of its "
            "environment. Write the equations, or make its step one that can be traced."
        )

    def for_export(self) -> NoReturn:
        raise ValueError(
            "A simulator's task cannot be exported, as its model is a copy of the environment. "
            "Write the plant's equations as a Task, or teach the agent with training.imitate."
            + (
                f" It has none because {self.blueprint.untraced}."
                if self.blueprint.untraced
                else ""
            )
        )


@describe.register
def _description_of(task: SimulatorTask) -> SimulatorDescription:
    blueprint, settings = task.blueprint, {"horizon": task.horizon}
    return SimulatorDescription(
        blueprint,
        task.constraints,
        task.parameters,
        (np.zeros(0, bool), np.zeros(task.parameters.size, bool)),
        settings | task.settings,
        control=Affine(np.eye(blueprint.nu), np.zeros(blueprint.nu)),
        action_bounds=blueprint.control_bounds,
        action_dtype=blueprint.control_dtype,
        written=task,
    )


def _symbols(blueprint: Blueprint, parameters: int) -> dict[str, ca.SX]:
    sizes = {"x": blueprint.nx, "u": blueprint.nu, "p": parameters}
    return {name: ca.SX.sym(name, size) for name, size in sizes.items()}
