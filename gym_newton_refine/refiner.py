"""The controller without Gymnasium, and the result of a step."""

from time import perf_counter
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_newton_refine._arrays import Array, flatten, vector
from gym_newton_refine._interrupts import interruptible
from gym_newton_refine._stored import Stored, check_format
from gym_newton_refine.choose import controller_type
from gym_newton_refine.engines.controller import check_sizes
from gym_newton_refine.engines.engine import Engine
from gym_newton_refine.engines.status import STATUSES, Status
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.model.description import describe
from gym_newton_refine.model.records import unpack_plan
from gym_newton_refine.policies.opaque import OpaquePolicy, space_like
from gym_newton_refine.problem import Problem
from gym_newton_refine.task import Task

FORMAT = 1  # of a pickled `Refiner`


def _part(name: str) -> Any:
    def read(self: "Refinement") -> Array | None:
        return None if self._record is None else unpack_plan(self._record, *self._sizes)[name]

    return property(read)


class Refinement(Stored):
    """The result of one step. It owns its arrays. Those of the plan are `None` if it has none.

    Attributes:
        action: What to apply, in the task's action units.
        status: How the step ended.
        iterations: The number of Riccati recursions.
        step_size: The accepted step length, or 0.
        predicted_gain: The rollout's cost and priced violation, minus the plan's.
        states, controls: The plan's N + 1 states, and its N controls in the problem's units.
        rollout_states, rollout_controls: The same, of what the step started from.
        terminal_hessian: Of the cost-to-go from stage `optimized_stages`. NaN on acados.
        terminal_gradient: Its gradient, at that stage's rollout state. NaN on acados.
    """

    def __init__(self, engine: Engine) -> None:
        code, iterations, step_size, decrease, _ = engine.report.tolist()
        self.action: Array = engine.action.copy()
        self.status: Status = STATUSES[int(code)]
        self.iterations: int = int(iterations)
        self.step_size: float = step_size
        self.predicted_gain: float = decrease
        self._record = engine.plan() if engine.planned[0] else None
        self._sizes = engine.sizes

    states: Array | None = _part("states")
    controls: Array | None = _part("controls")
    rollout_states: Array | None = _part("rollout_states")
    rollout_controls: Array | None = _part("rollout_controls")
    terminal_hessian: Array | None = _part("hessian")
    terminal_gradient: Array | None = _part("gradient")

    def __repr__(self) -> str:
        return (
            f"Refinement(action={self.action}, status={self.status}, iterations={self.iterations}, "
            f"step_size={self.step_size:g}, predicted_gain={self.predicted_gain:g})"
        )


class Refiner:
    """Refines a policy's actions in a loop of your own.

    Args:
        task: A `Task`, or a `Problem` whose state is the observation and whose control the action.
        policy: Anything that `load_policy` takes.
        horizon: The number of stages. The default is the task's.
        engine: ``"native"``, ``"reference"`` or ``"acados"``.
        vec_normalize: The policy's normalization statistics, as for `load_policy`.
        threads: How many threads share a simulator's steps. By default, the cores, up to eight.
        **settings: See docs/reference.md.

    Example:
        >>> import casadi as ca
        >>> x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
        >>> problem = Problem(x, u, ode=[x[1], u], dt=0.1, residual=[x, u], control_bounds=(-1, 1))
        >>> refiner = Refiner(problem, start="previous")
        >>> result = refiner.refine([0.5, 0.0])
        >>> print(result.status, result.action.round(2), result.states.shape)
        refined [-0.45] (41, 2)
    """

    @interruptible()
    def __init__(
        self,
        task: Task | Problem,
        policy: Any = None,
        *,
        horizon: int | None = None,
        engine: str = "native",
        vec_normalize: Any = None,
        threads: int | None = None,
        **settings: Any,
    ) -> None:
        self._options = {"horizon": horizon, "engine": engine, **settings, "threads": threads}
        settings, described = {"horizon": horizon, "engine": engine, **settings}, describe(task)
        self._controller = controller_type(described)(
            described, settings, vec_normalize, 1, threads
        )
        self._engine = self._controller.engine
        self._needs_state = getattr(task, "read_state", None) is not None
        self._seconds, self._awaits_example = 0.0, False
        if policy is not None:
            self.set_policy(policy)

    def reset(self) -> None:
        """Start a new episode: rewind the reference and forget the warm start."""
        self._engine.reset(0)

    def refine(
        self, observation: Any, action: ArrayLike | None = None, *, state: ArrayLike | None = None
    ) -> Refinement:
        """Take one step.

        Args:
            observation: What the policy sees now.
            action: The rollout's first action. By default, the policy's.
            state: The state, in place of the one that the task reads from the observation.
        """
        start, engine = perf_counter(), self._engine
        if action is not None:
            engine.proposal[:] = vector("action", action, engine.proposal.size)
        self._measure(observation, state)
        engine.proposed[0] = action is not None
        if self._controller.awaits_policy:
            self._controller.warn_of_missing_policy()
        engine.step()
        return self._result(start)

    def prepare(self, observation: Any = None, *, state: ArrayLike | None = None) -> None:
        """Do the next step's work now, from the state that the last action should lead to.

        Call it while waiting for the measurement. It changes nothing unless `feedback` follows:
        `refine`, `reset` and the setters drop what was prepared.

        Before an episode's first step, pass an `observation` of the start. It then finds a first
        plan with no `work_limit`, and the first step goes on from that, whichever way it is taken.
        """
        start = perf_counter()
        if observation is None:
            self._engine.prepare()
        else:
            self._measure(observation, state)
            self._engine.prepare_first()
        self._seconds = perf_counter() - start

    def feedback(self, observation: Any, *, state: ArrayLike | None = None) -> Refinement:
        """Finish a prepared step: correct its first control by the Riccati gain.

        It takes the whole step instead if nothing is prepared, or if the measurement is too far
        from the prediction for a linear correction.
        """
        if not self._engine.prepared:
            return self.refine(observation, state=state)
        start = perf_counter()
        self._measure(observation, state)
        self._engine.proposed[0] = False
        self._engine.feedback()
        return self._result(start)

    def set_applied(self, action: ArrayLike) -> None:
        """Say that the plant got this action, and not the one that the last step returned.

        The estimator, a delay's prediction and the rate limits then start from the truth.
        """
        applied = vector("action", action, self._engine.action.size)
        if not np.isfinite(applied).all():
            raise ValueError(f"The applied action must be finite, but it is {applied}.")
        self._engine.note_action(applied)

    def set_policy(self, policy: Any, *, vec_normalize: Any = None) -> None:
        """Attach a snapshot of a policy. Nothing is rebuilt."""
        controller = self._controller
        vectors = Box(-np.inf, np.inf, (controller.task.ny,), np.float64)
        snapshot = controller.read(policy, vec_normalize, (vectors, None))
        check_sizes(snapshot, controller.task.ny, controller.task.nu)
        controller.attach(snapshot, vec_normalize)
        self._awaits_example = isinstance(snapshot, OpaquePolicy)

    def set_reference(self, reference: ArrayLike, *, from_now: bool = False) -> None:
        """Replace the task's reference values. Row t belongs to step t since `reset`.

        With `from_now`, row 0 is instead the coming step's, until the next reset.
        """
        self._controller.set_reference(reference, from_now)

    def set_parameters(self, parameters: ArrayLike) -> None:
        """Replace the task's parameter values."""
        self._controller.set_parameters(parameters)

    @property
    def estimate(self) -> Estimate:
        """The delay, lag, gains and disturbance that `adapt=True` has found since `reset`."""
        return self._controller.estimate(0)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds of the last step's phases, and the `total` of the last call."""
        return self._controller.timings(self._seconds)

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own controller, from the cache, and flies on from here."""
        built = ("_controller", "_engine")
        attributes = {name: value for name, value in vars(self).items() if name not in built}
        return {"format": FORMAT, "attributes": attributes, "flight": self._controller.flight()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("pickled Refiner", state.get("format"), FORMAT)
        flight, attributes = state["flight"], state["attributes"]
        Refiner.__init__(self, flight.task, **attributes["_options"])
        if flight.policy is not None:
            self._controller.attach(flight.policy, None)
        self._controller.resume(flight)
        vars(self).update(attributes)
        if flight.parts["prepared"]:
            self._engine.prepare()

    def _result(self, start: float) -> Refinement:
        result = Refinement(self._engine)
        self._controller.review(self._engine.report.item(0))
        self._seconds = perf_counter() - start
        return result

    def _show_example(self, observation: Any) -> None:
        """A function gets the rollout's observations in the form of the first real one."""
        policy, self._awaits_example = self._controller.policy, False
        size = self._engine.observation.size
        if policy and isinstance(observation, np.ndarray) and observation.size == size:
            self._controller.attach(policy.seeing(space_like(observation)), None)

    def _measure(self, observation: Any, state: ArrayLike | None) -> None:
        engine = self._engine
        if self._awaits_example:
            self._show_example(observation)
        if getattr(observation, "shape", None) != engine.observation.shape:
            policy = self._controller.policy
            flat = flatten(observation, policy.spaces.layout if policy else None)
            observation = vector("observation", flat.ravel(), engine.observation.size)
        if state is not None:
            self._controller.measure(0, state)
        elif self._needs_state:
            raise ValueError("This task reads its state from the environment, so pass state=.")
        engine.observation[:] = observation
        engine.state_given[0] = state is not None
