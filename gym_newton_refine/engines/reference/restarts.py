"""Searches from other starts, where the first may have ended at a poor local optimum.

restarts.h is the same in C.
"""

import copy
import enum
from collections.abc import Callable

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference import candidates, recovery
from gym_newton_refine.engines.reference.iteration import Iteration, reassess
from gym_newton_refine.engines.reference.line_search import RELAXED_LINEARIZATIONS, accept
from gym_newton_refine.engines.reference.work import has_work
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Merit, Outcome, Step
from gym_newton_refine.model.records import Duals

# These were chosen by trial, on plants/costs.py's development plants and on obstacle fields.
SAMPLES = 8  # the corrections that one restart tries
SMALLEST_SAMPLE = 0.03  # the least size of one, as a share of each control's range
PARTS, FIRST_PARTS = 16, 4  # a continuation lets these parts of the stages count, and then one more
DISCOUNT = 0.01  # the weight of the other stages' costs
RESTART_ROUNDS = 8  # the linearizations after a restart that may trade a little excess for cost
UNSETTLED = 0.03  # the horizon cost ranges that more linearizations may gain from any start
NEAR_LIMIT = 0.2  # a plan with less slack than this, in sizes, leans on the limit
LONGEST_WAIT = 16  # the most steps between two restarts, while they keep failing
RESTART_WORK = 24  # the recursions that must be left for one; with fewer, it could not finish

PushedRollout = Callable[[Array], Array]  # the policy's, with a push added to each control


class Restart(enum.Enum):
    """Where another search may start."""

    STANDSTILL = 0
    CONTINUATION = 1
    SAMPLES = 2


def restart_if_stuck(search: Iteration, roll_out: PushedRollout) -> None:
    """A plan that breaks a limit tries a stop at once. Other restarts get rarer while they fail.

    They look for another strategy than the agent's, which a proximity term asks the step not to do.
    """
    step, outcome, slot = search.step, search.outcome, search.step.slot
    breaks = outcome.merit.weighted_excess > 0
    stuck = breaks or step.model.converges or outcome.status is Status.NO_IMPROVEMENT
    stuck |= step.has_policy and not search.from_rollout
    due = step.model.tuning.cost_weight == 1 and slot["clock"] >= slot["restart_due"]
    due = due and slot["work"] >= RESTART_WORK and (stuck or _is_blocked(step, outcome.plan))
    may_guess = (breaks or due) and slot["work"] >= 2
    gained = may_guess and _restart(search, Restart.STANDSTILL, roll_out)
    if due:
        for kind in (Restart.CONTINUATION, Restart.SAMPLES):
            if outcome.iterations < recovery.MOST_ITERATIONS and slot["work"] >= RESTART_WORK:
                gained |= _restart(search, kind, roll_out)
        slot["restart_wait"] = 1 if gained else np.clip(2 * slot["restart_wait"], 1, LONGEST_WAIT)
        slot["restart_due"] = slot["clock"] + slot["restart_wait"]


def concede_ending(search: Iteration) -> None:
    """Make the best of a bad ending for some steps: where no plan avoids it, or where the plan
    only does by another ending that costs more in all."""
    step, outcome, rows = search.step, search.outcome, search.model.rows
    arrival = outcome.merit.arrival
    concedes = (
        outcome.merit.weighted_excess > 0 and not arrival.stage and rows.is_ending[arrival.row]
    )
    if arrival.stage and step.slot["clock"] >= step.slot["conceded_until"]:
        others = [outcome.rollout]
        others += (
            [candidates.follow_previous_plan(step)] if candidates.has_previous_plan(step) else []
        )
        concedes = any(_ends_for_less(step, other, outcome.merit) for other in others)
    if not concedes:
        return
    step.slot["conceded_until"], step.slot["avoided"] = step.slot["clock"] + LONGEST_WAIT, False
    reassess(step, outcome)
    if step.beats(outcome.first_merit, outcome.merit):
        outcome.status, outcome.step_size = Status.NO_IMPROVEMENT, 0
        outcome.plan, outcome.merit = outcome.rollout, outcome.first_merit
    candidates.consider_previous_plan(step, outcome)
    search.earlier_merit, outcome.duals = outcome.merit, Duals.NONE
    step.round = step.model.linearizations
    recovery.iterate_further(search, thorough=True)


def _ends_for_less(step: Step, trajectory: Array, plan: Merit) -> bool:
    """Whether a trajectory ends the episode, in any way, for less in all than a plan's arrival."""
    ended, margin = step.conceding().merit(trajectory), UNSETTLED * step.scales.horizon_cost_range
    return bool(ended.arrival.stage) and step.beats(ended._replace(cost=ended.cost + margin), plan)


def _is_blocked(step: Step, plan: Array) -> bool:
    """Whether the plan leans on a limit that there may be another way round."""
    rows, near = step.model.rows, step.evaluate(plan)[1] > -NEAR_LIMIT * step.scales.size
    return bool((near & rows.active & rows.concave).any())


def _restart(search: Iteration, kind: Restart, roll_out: PushedRollout) -> bool:
    """Search from another start. Returns whether that beats the plan, which otherwise stays."""
    step, kept = search.step, search.outcome
    short_steps, other = float(step.slot["short_steps"]), copy.copy(search)
    other.step = copy.copy(step)
    other.step.scales = copy.copy(step.scales)
    other.outcome = found = copy.copy(kept)
    found.status, found.plan, found.merit = Status.NO_IMPROVEMENT, kept.rollout, Merit(np.nan)
    if kind is Restart.STANDSTILL:
        candidates.start_from_standstill(other.step, found)
    elif kind is Restart.CONTINUATION:
        _start_by_continuation(other, kept.plan)
    else:
        _start_from_samples(step, kept, found, roll_out)
    if found.status is Status.REFINED and not np.isnan(found.merit.cost):
        other.step.round = (
            RELAXED_LINEARIZATIONS - (kind is not Restart.STANDSTILL) * RESTART_ROUNDS
        )
        other.earlier_merit, found.duals = found.merit, Duals.NONE
        recovery.iterate_further(other, thorough=True)

    step.scales.tune_rows()
    reassess(step, kept)
    kept.iterations = found.iterations
    margin = recovery.SETTLED if step.model.converges else UNSETTLED
    margin *= step.scales.horizon_cost_range
    if not step.beats(found.merit._replace(cost=found.merit.cost + margin), kept.merit):
        step.slot["short_steps"] = short_steps
        return False
    accept(kept, found.plan, found.merit, found.step_size or 1)
    kept.duals, kept.newton, kept.feedback = found.duals, found.newton, found.feedback
    step.scales = other.step.scales
    return True


def _start_by_continuation(search: Iteration, plan: Array) -> None:
    """A long plan keeps the detours of the rollout that it came from. A short one would not.

    So let the costs of the first stages count alone, and then more of them at each linearization.
    """
    step, found, N = search.step, search.outcome, search.model.horizon
    found.status, found.plan, found.duals = Status.REFINED, plan, Duals.NONE
    for part in range(FIRST_PARTS, PARTS):
        step.weights = np.r_[np.where(np.arange(N) < N * part // PARTS, 1, DISCOUNT), 1]
        step.round = search.model.linearizations
        search.earlier_merit = found.merit = step.merit(found.plan)
        if not (has_work(step.slot) and search.find_direction()):
            break
        search.search_line()
    step.weights = np.ones(N + 1)
    found.merit = step.merit(found.plan)


def _start_from_samples(step: Step, kept: Outcome, found: Outcome, roll_out: PushedRollout) -> None:
    """Every other sample corrects the plan rather than the policy."""
    for number in range(SAMPLES):
        pushes = _pushes(step, number)
        if number % 2 or not step.has_policy:
            trial = _push_plan(step, kept, pushes)
        else:
            trial = roll_out(pushes)
        if step.start_merit(merit := step.merit(trial)) < step.start_merit(found.merit):
            accept(found, trial, merit, 1)


def _push_plan(step: Step, kept: Outcome, pushes: Array) -> Array:
    model, (states, controls) = step.model, np.hsplit(kept.plan, [step.model.nx])

    def law(k: int, x: Array) -> Array:
        u = controls[k] + kept.feedback[k] @ (x - states[k])
        return np.asarray(u.clip(model.low, model.high) + pushes[k])

    return step.simulate(law)


def _pushes(step: Step, number: int) -> Array:
    """A push on each control for up to a quarter of the stages, and then another for as long."""
    model, key = step.model, (int(step.slot["clock"]) * SAMPLES + number) << 8
    length, size, *shares = (_random_number(key + i) for i in range(1, 3 + 2 * model.nu))
    stages = 1 + int(model.horizon * (1 + length) / 8)
    moves = 2 * SMALLEST_SAMPLE ** (size**2) * model.tuning.control_scale
    pushes = np.repeat(moves * np.reshape(shares, (-1, 2)).T, stages, axis=0)
    return np.pad(pushes, ((0, model.horizon), (0, 0)))


def _random_number(key: int) -> float:
    """A number in [-1, 1) that only depends on its key, by SplitMix64's finalizer.

    So an episode repeats, and no stream has to be kept.
    """
    key = key * 0x9E3779B97F4A7C15 % 2**64
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
    return ((key ^ key >> 31) >> 11) / 2**52 - 1
