"""Predict short pieces of a log from their first states."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.timing import LONGEST_DELAY
from gym_newton_refine.identification.logs import Episode
from gym_newton_refine.model.dynamics import periods_of
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.records import lag_shares
from gym_newton_refine.symbolic.functions import call
from gym_newton_refine.task_data import reference_rows


class Candidate(NamedTuple):
    """Values for all of a task's parameters, and its timing in steps."""

    parameters: Array
    delay: int
    lag: float


class Log:
    """Episodes end to end, in the problem's units.

    Attributes:
        ends: The row after each episode's last.
        controls: The commands. One that is missing repeats the last.
        is_commanded: Whether each was logged.
        is_shown: Whether the observation has each parameter.
        is_measured: Whether the observation determines each state. The others are simulated.
    """

    def __init__(self, task: Equations, episodes: list[Episode]) -> None:
        self.task, self.ends = task, np.cumsum([len(each.actions) for each in episodes])
        self._observations, actions = (np.vstack(each) for each in zip(*episodes, strict=True))
        self._clocks = np.concatenate([np.arange(len(each.actions)) for each in episodes])
        self.references = reference_rows(task.reference, task.periodic, self._clocks)
        self.is_commanded = np.isfinite(actions).all(axis=1)
        last = np.maximum.accumulate(np.where(self.is_commanded, np.arange(len(actions)), 0))
        controls = task.control(np.nan_to_num(actions[last]).T).full().T
        self.controls: Array = controls.clip(*task.control_bounds)
        hidden = task.readout.hidden_states if task.readout else ()
        self.is_measured = ~np.isin(np.arange(task.nx), hidden)
        self._periods = np.array(periods_of(task))
        self._shown = task.shown_parameters(self._observations.T, task.parameters).full().T
        self.is_shown = np.isnan(call(task.shown_parameters, np.nan, np.ones(task.parameters.size)))
        self._is_fixed = not (hidden or task.state.jac_sparsity(0, 3).nnz())
        self._states: Array | None = None

    def difference(self, x: Array, origin: Array) -> Array:
        """Of the measured states, the short way round."""
        turns = np.rint((x - origin) / np.where(self._periods > 0, self._periods, np.inf))
        return np.asarray(x - origin - turns * self._periods)[..., self.is_measured]

    def parameters(self, candidate: Candidate) -> Array:
        """At each step, as the observation may show some."""
        return np.where(self.is_shown, self._shown, candidate.parameters)

    def felt(self, candidate: Candidate) -> Array:
        """The controls that reach the plant, as in the model that plans with a delay and a lag."""
        from scipy.signal import lfilter

        (decay, share), found = lag_shares(candidate.lag), []
        for sent in np.split(self.controls, self.ends[:-1]):
            late = sent[np.maximum(np.arange(len(sent)) - candidate.delay, 0)]
            level = late[:1] + lfilter([0, 1 - decay], [1, -decay], late - late[:1], axis=0)
            found.append(late + share * (level - late))
        return np.vstack(found)

    def states(self, candidate: Candidate) -> Array:
        """At each step."""
        if self._states is None or not self._is_fixed:
            self._states = self._read_states(candidate)
        return self._states

    def _read_states(self, candidate: Candidate) -> Array:
        data = self.references, self.parameters(candidate)
        if self.is_measured.all():
            states = self.task.state(self._observations.T, 0, *(each.T for each in data))
        else:
            columns = (self._clocks == 0, self._observations, self.felt(candidate), *data)
            states = self._carrying_on(0, *(np.atleast_2d(each.T) for each in columns))[1]
        return np.asarray(states.full().T)

    @functools.cached_property
    def _carrying_on(self) -> ca.Function:
        """What is hidden is carried on by the model, from where a reset leaves it."""
        task = self.task
        assert task.readout is not None
        (x, u, r, p), y, first = task.symbols(), ca.SX.sym("y", task.ny), ca.SX.sym("first")
        given = ca.if_else(first, task.readout.start, x)
        seen = task.state(y, given, r, p)
        after = task.dynamics(ca.if_else(seen == seen, seen, given), u, r, p)
        results = [ca.if_else(after == after, after, given), seen]
        return ca.Function("step", [x, first, y, u, r, p], results).mapaccum(self.ends[-1])

    def starts(self, steps: int) -> Array:
        """The rows from which so many steps can be predicted, whatever the delay."""
        rows = np.flatnonzero(self._clocks >= LONGEST_DELAY)
        rows = rows[rows + steps < self.ends[np.searchsorted(self.ends, rows, "right")]]
        is_seen = np.isfinite(self._observations).all(axis=1)
        is_driven = self.is_commanded[rows[:, None] + np.arange(-LONGEST_DELAY, steps)].all(axis=1)
        return np.asarray(rows[is_driven & is_seen[rows] & is_seen[rows + steps]])


class Segments:
    """Some pieces of a log. A result has an entry for each piece, step and measured state."""

    def __init__(self, log: Log, starts: Array, steps: int) -> None:
        self.log, self.rows = log, starts[:, None] + np.arange(steps + 1)
        self._simulate = log.task.dynamics.mapaccum(steps).map(len(starts))

    def logged(self, candidate: Candidate) -> Array:
        """With all the states."""
        return np.asarray(self.log.states(candidate)[self.rows])

    def errors(self, candidate: Candidate, shifts: Array | float = 0.0) -> Array:
        """The predictions less the log, from first states that have been moved by `shifts`."""
        log, logged, rows = self.log, self.logged(candidate), self.rows[:, :-1]
        first = logged[:, 0].copy()
        first[:, log.is_measured] += shifts
        parameters = log.parameters(candidate)[rows[:, :1].repeat(rows.shape[1])]
        data = log.felt(candidate)[rows.ravel()], log.references[rows.ravel()], parameters
        later = self._simulate(first.T, *(each.T for each in data)).full().T
        predicted = np.hstack([first[:, None], later.reshape(*rows.shape, -1)])
        with np.errstate(invalid="ignore"):
            return log.difference(predicted, logged)

    def coasting_errors(self, candidate: Candidate) -> Array:
        """Each state stays as it is or keeps its last change, whichever does better."""
        logged, before = self.logged(candidate), self.log.states(candidate)[self.rows[:, :1] - 1]
        staying = self.log.difference(logged[:, :1], logged)
        change = np.nan_to_num(self.log.difference(logged[:, :1], before))
        moving = staying + change * np.arange(self.rows.shape[1])[:, None]
        return np.where(root_mean_square(moving) < root_mean_square(staying), moving, staying)


def root_mean_square(errors: Array) -> Array:
    """Over the pieces, without what is missing."""
    is_known = ~np.isnan(errors)
    with np.errstate(over="ignore"):
        squares = np.where(is_known, errors, 0) ** 2
    return np.asarray(np.sqrt(squares.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)))
