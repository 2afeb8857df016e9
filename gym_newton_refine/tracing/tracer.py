"""From an environment to its task: survey it, trace a step, and hold that against real steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.sandbox.confine import Refusal, confined, line_at
from gym_newton_refine.sandbox.copying import Sandbox
from gym_newton_refine.stack.layers import layers_of
from gym_newton_refine.task import Task
from gym_newton_refine.tracing import NoTrace
from gym_newton_refine.tracing.assembly import Assembly
from gym_newton_refine.tracing.branches import Branches
from gym_newton_refine.tracing.graph import TooLarge, Untraceable
from gym_newton_refine.tracing.inversion import ROUNDING, Inversion
from gym_newton_refine.tracing.step import Retrace, TracedStep
from gym_newton_refine.tracing.system import System
from gym_newton_refine.tracing.trials import Runner, Trials
from gym_newton_refine.tracing.verification import (
    Batch,
    Verdict,
    misses,
    on_columns,
    reference_of,
    watching_integration,
)

TIME_LIMIT = 30.0  # seconds
MOST_EFFORT = 64
MOST_RETRACES = 24
MOST_OPERATIONS = 20_000  # in a step, beyond which its derivatives are too large to compile
REFERENCE_ROWS = 1000  # of the task's own table, if episodes have no stated length
Result = TypeVar("Result")


def trace_task(env: Any) -> Task:
    """The task of an environment, as it is without its wrappers."""
    tracer = _Tracer(env)
    return in_private(env, tracer.task, tracer.line)


def in_private(env: Any, work: Callable[[Runner], Result], line: Any = lambda: None) -> Result:
    """Do some work on a private copy, or say why the environment has no equations."""

    def run() -> Result:
        try:
            return work(Runner(Sandbox(env.unwrapped), episode_length(env)))
        except (Exception, TooLarge) as error:
            is_explained = isinstance(error, Untraceable | TooLarge | Refusal)
            place = getattr(error, "place", None)
            reason = str(error) if is_explained else f"it stops with {error!r}"
            raise Refusal(reason + (f", at {line_at(*place)}" if place else "")) from error

    try:
        return confined(run, TIME_LIMIT, line)
    except Refusal as refusal:
        raise NoTrace(type(env.unwrapped).__name__, str(refusal)) from refusal.__cause__


def episode_length(env: Any) -> int | None:
    limits = (vars(layer).get("_max_episode_steps") for layer in layers_of(env))
    return min((limit for limit in limits if isinstance(limit, int)), default=None)


class _Attempt(NamedTuple):
    assembly: Assembly
    trials: Trials
    miss: float
    complaint: str | None


class _Tracer:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._branches: Branches | None = None
        self._trace = functools.cache(self._trace_anew)

    def line(self) -> str | None:
        return line_at(*self._branches.line) if self._branches and self._branches.line[1] else None

    def task(self, runner: Runner) -> Task:
        """More effort is spent for as long as it halves the error."""
        self._runner, self._survey = runner, runner.survey()
        effort, best = 1, self._attempt(1)
        while best.miss > 1 and self._uses_effort and effort < MOST_EFFORT:
            try:
                attempt = self._attempt(effort := 2 * effort)
            except (Untraceable, TooLarge):
                break
            if best.complaint is None and attempt.miss > best.miss / 2:
                break
            best = attempt
        if best.complaint:
            raise Untraceable(best.complaint)
        return self._finish(best)

    def _attempt(self, effort: int) -> _Attempt:
        assembly = self._trace(effort)
        if assembly.operations > MOST_OPERATIONS:
            raise Untraceable(f"a step takes over {MOST_OPERATIONS:,} operations")
        trials = self._runner.trials(assembly.readout)
        if self._integrates:
            assembly.readout = watching_integration(
                assembly.readout, self._trace(2 * effort).readout, trials
            )
        return _Attempt(assembly, trials, *Verdict.of(assembly.readout, trials))

    def _trace_anew(self, effort: int) -> Assembly:
        sandbox = self._runner.sandbox
        for _ in range(MOST_RETRACES):
            self._runner.go_to_middle()
            self._branches = branches = Branches(effort)
            try:
                step = TracedStep(sandbox, self._survey, branches)
                self._uses_effort, self._integrates = branches.uses_effort, branches.precision > 0
                system = System(step)
            except Retrace:
                continue
            finally:
                branches.undo_all()
                self._branches = None
            return Assembly(system, sandbox.env, step.symbols.optional, branches.precision)
        raise Untraceable("what it holds keeps changing its form")

    def _finish(self, attempt: _Attempt) -> Task:
        assembly, readout = attempt.assembly, attempt.assembly.readout
        system, samples = assembly.system, _samples(assembly, attempt.trials)
        for node in system.parameters:
            node.is_steady &= not np.ptp(samples[node])
        inversion = Inversion(system, assembly.y, samples, turns=True)
        if not self._predicts_as_measured(attempt, inversion):
            inversion = Inversion(system, assembly.y, samples, turns=False)
        next(self._runner.episode(0, 0))
        sandbox, rows = self._runner.sandbox, (episode_length(self._env) or REFERENCE_ROWS) + 1
        start = readout.read(sandbox.env, min(rows, 10 * REFERENCE_ROWS), sandbox.namespaces)
        own = readout.read(self._env.unwrapped).parameters
        parameters = np.where(np.isfinite(own), own, np.nan_to_num(start.parameters))
        return assembly.task(inversion, start, parameters)

    def _predicts_as_measured(self, attempt: _Attempt, inversion: Inversion) -> bool:
        """Whether an angle that has lost its whole turns still gives the same results."""
        assembly, readout = attempt.assembly, attempt.assembly.readout
        batch = Batch.of(readout, attempt.trials)
        y = np.array([before.observation for before, _ in attempt.trials.steps]).T
        x = on_columns(assembly.measure(inversion)[0], y, batch.x, batch.r, batch.p)
        turned = np.where(abs(x - batch.x) > 1, x, batch.x)
        found = misses(readout, batch._replace(x=turned), readout.precision + ROUNDING)
        return bool(found[len(x) :].max() <= 1)


def _samples(assembly: Assembly, trials: Trials) -> dict[Any, Array]:
    """The real values of each input, and of each entry of the observation."""
    nodes = [
        *assembly.system.states,
        *assembly.system.parameters,
        *assembly.references,
        *assembly.y,
    ]
    rows = [
        np.r_[
            moment.reading.state,
            moment.reading.parameters,
            reference_of(moment)[0],
            moment.observation,
        ]
        for moment in trials.moments
    ]
    return dict(zip(nodes, np.array(rows, float).T, strict=True))
