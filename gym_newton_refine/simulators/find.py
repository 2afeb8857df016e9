"""Find an environment's simulator, and hold that against the steps of another copy.

The user's own environment must not be stepped. So one copy plays its part, and is only ever reset
and stepped. The simulator follows that one, as it will follow the real one.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds, flatten, layout_of, random_action
from gym_newton_refine.reading.paths import Path
from gym_newton_refine.sandbox.confine import Refusal, call_naming_errors, confined
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.sandbox.stand_ins import contrary_answers
from gym_newton_refine.simulators.memory import Memory, floats_in, read_memory, write_memory
from gym_newton_refine.simulators.simulator import Simulator, simulator_type
from gym_newton_refine.simulators.task import Blueprint, SimulatorTask

TIME_LIMIT = 60.0  # seconds
TRIED, DETOUR = 24, 3  # steps: that are predicted, and that are undone before each of those
MOST_MEMORY = 64  # numbers in the attributes that count as states
MEMORY_STEPS = 8  # within which such a number must have an effect
# A simulator that is not exact must miss by less than this share of a step's change, in the median.
INEXACT_MISS = 0.3


class Result(NamedTuple):
    """Of one step."""

    observation: Array
    reward: float
    is_over: bool


def engine_of(env: Any) -> str:
    """The one that a bare environment or its code refers to, among those that can be copied."""
    packages = confined(lambda: Sandbox(env).packages, TIME_LIMIT)
    return next((name for name in ("mujoco", "Box2D") if name in packages), "")


def simulator_task(env: Any, engine: str, untraced: str = "") -> SimulatorTask:
    """That of a bare environment, which is only read. Raises `Refusal` with the reason."""

    def blueprint() -> Blueprint:
        trial = _Trial(env, engine)
        if trial.complaint(recopies=False) and (complaint := trial.complaint(recopies=True)):
            raise Refusal(complaint)
        return replace(trial.blueprint(), untraced=untraced)

    return SimulatorTask(confined(blueprint, TIME_LIMIT))


class _Trial:
    def __init__(self, env: Any, engine: str) -> None:
        self._env, self._engine, self._space = env, engine, env.action_space
        self._real = simulator_type(engine)()
        self._real.load(env, 0)
        self._layout, self._random = layout_of(env.observation_space), np.random.default_rng(0)
        self._seen = self._reset(0)

    def _reset(self, seed: int) -> Array:
        self._taken = 0
        with self._real.keeping_streams():
            self._real.seed((-1, seed))
            return self._flat(call_naming_errors("reset", self._real.env.reset, seed=seed)[0])

    def _flat(self, observation: Any) -> Array:
        return np.array(flatten(observation, self._layout), float).ravel()

    def _actions(self, count: int) -> list[Array]:
        space = self._space
        return [random_action(space, self._random).reshape(space.shape) for _ in range(count)]

    def _predict(self, action: Array) -> list[Result]:
        """The simulator's step from what it has loaded, after a detour; or none if that fails."""
        simulator, detour = self._simulator, self._actions(DETOUR)

        def work() -> list[Result]:
            simulator.restore()
            list(self._steps(detour))
            simulator.restore()
            return list(self._steps([action]))

        return simulator.repeating(work)[0]

    def _steps(self, actions: list[Array]) -> Iterator[Result]:
        for action in actions:
            observation = np.empty(self._seen.size)
            if (outcome := self._simulator.step(action.copy(), observation)) is None:
                return
            yield Result(observation, *outcome)
            if outcome[1]:
                return

    def _real_step(self, action: Array, key: int) -> Result | None:
        """`None` if it fails later in an episode."""
        real, self._taken = self._real, self._taken + 1
        try:
            with real.keeping_streams():
                real.seed((key, 1))
                seen, reward, *ends, _ = call_naming_errors("step", real.env.step, action)
        except Refusal:
            if self._taken == 1:
                raise
            return None
        return Result(self._flat(seen), np.asarray(reward, float).item(), bool(np.any(ends)))

    def complaint(self, recopies: bool) -> str | None:
        """Why the simulator does not predict the other copy's steps, if it does not."""
        real, misses, asked = self._real, [], list[str]()
        self._simulator = simulator = type(real)(recopies, noise=real.noise)
        self._recopies = recopies
        for key, action in enumerate(self._actions(TRIED)):
            simulator.load(real.env, key)
            with contrary_answers(asked):
                predicted = self._predict(action)
            found = self._real_step(action, key) if predicted or simulator.error else None
            if found is None:  # random actions have led where no agent goes
                self._seen = self._reset(key + 1)
                continue
            misses.append(_miss(predicted[0], found, self._seen) if predicted else math.inf)
            self._seen = self._reset(key + 1) if found.is_over else found.observation
        if not misses:
            return "no step of a private copy gives finite numbers"
        if max(misses) <= 1e-6 if simulator.is_exact else np.median(misses) <= INEXACT_MISS:
            return None
        if asked:
            return f"its step uses a result of a library for drawing or logging, at {asked[0]}"
        if simulator.error is not None:
            return f"its step raises {simulator.error!r} once it has been restored"
        return (
            "its state cannot be restored: from the same state, the same action gives other "
            "results. It may depend on the time of day, or on what another library keeps"
        )

    def blueprint(self) -> Blueprint:
        simulator, space = self._simulator, self._space
        simulator.load(self._real.env, 0)
        sizes = (0, 0, 0) if self._recopies else simulator.sizes
        found = Blueprint(
            self._engine,
            *sizes,
            self._seen.size,
            flat_bounds(space),
            space.dtype,
            recopies=self._recopies,
        )
        if not found.has_state_vector:
            return found
        found = replace(found, quaternions=simulator.quaternions, remembered=self._memory())
        simulator.restore()
        formula = simulator.formula_for(self._env, self._actions(TRIED))
        return replace(found, formula=None if found.remembered else formula)

    def _memory(self) -> Memory:
        """The floats that come out differently under other actions, and that a later step reads."""
        first, second = (self._floats_after(self._actions(DETOUR)) for _ in range(2))
        places = [
            (path, numbers.shape)
            for path, numbers in first.items()
            if numbers.shape == second.get(path, numbers).shape and numbers.size <= MOST_MEMORY
            if not np.array_equal(numbers, second.get(path, numbers), equal_nan=True)
        ]
        actions = self._actions(MEMORY_STEPS)
        usual = self._results_after_moving((), actions)
        memory = tuple(
            each for each in places if self._results_after_moving([each], actions) != usual
        )
        return memory if sum(math.prod(shape) for _, shape in memory) <= MOST_MEMORY else ()

    @contextlib.contextmanager
    def _from_the_start(self) -> Iterator[Simulator]:
        with self._simulator.keeping_streams():
            self._simulator.restore()
            yield self._simulator
            self._simulator.rewind()

    def _floats_after(self, actions: list[Array]) -> dict[Path, Array]:
        with self._from_the_start() as simulator:
            list(self._steps(actions))
            return floats_in(simulator.sandbox)

    def _results_after_moving(self, memory: Memory, actions: list[Array]) -> bytes:
        """After one step, as some values are only set by the first."""
        with self._from_the_start() as simulator:
            list(self._steps(actions[:1]))
            numbers = np.empty(sum(math.prod(shape) for _, shape in memory))
            read_memory(simulator.env, memory, numbers)
            write_memory(simulator.env, memory, numbers + 0.01 * (1 + np.abs(numbers)))
            return b"".join(np.hstack(each).tobytes() for each in self._steps(actions[1:]))


def _miss(predicted: Result, real: Result, before: Array) -> float:
    """As a share of the step's change."""
    change = np.abs(real.observation - before).max() + 1e-6 * np.abs(before).max() + 1e-300
    off = np.abs(predicted.observation - real.observation).max() / change
    off = max(off, abs(predicted.reward - real.reward) / (abs(real.reward) + 1e-9))
    return float(off) if predicted.is_over == real.is_over and not np.isnan(off) else math.inf
