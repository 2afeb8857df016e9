"""Trajectories other than the Newton step's: to linearize along, or to apply instead."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.iteration import reassess
from gym_newton_refine.engines.reference.line_search import accept, simulate_trial
from gym_newton_refine.engines.reference.linearize import linearize
from gym_newton_refine.engines.reference.newton import DualVariables, NewtonStep
from gym_newton_refine.engines.reference.work import has_work
from gym_newton_refine.engines.step import Merit, Outcome, Step
from gym_newton_refine.model.model import KeepPlan
from gym_newton_refine.model.records import Duals
from gym_newton_refine.model.start import shifted_stages

FAR_EXCESS = 0.5  # a trajectory with this `excess_l2` is far outside the limits
GUESSES = 6  # the most linearizations from a standstill
GUESS_ITERATIONS = 150  # after these, no further guess is started: half of a step's most
GUESS_BARRIER = 0.1  # a guess's barrier, as a share of the cost of standing still
PROBES = 4  # steady controls to try: a small and a large one, each way
SMALL_PROBE, LARGE_PROBE = 0.01, 0.5  # in half control ranges


def follow_previous_plan(step: Step) -> Array:
    """The previous plan, one stage on. Before there is one, rest."""
    if step.last is None:
        return _hold_control(step, step.model.tuning.rest)
    return follow_plan(step, step.last, int(step.slot["clock"] > 0))


def follow_plan(step: Step, outcome: Outcome, shift: int) -> Array:
    """Run a plan from its stage `shift` on, under its own gains, moved by any turn that wrapped."""
    model = step.model
    states, controls = np.hsplit(outcome.plan, [model.nx])
    states = states + step.turns(states[shift])
    stages = shifted_stages(model, step.slot) if shift else range(model.horizon)

    def law(k: int, x: Array) -> Array:
        k = stages[k]
        return np.asarray(controls[k] + outcome.feedback[k] @ (x - states[k]))

    return step.simulate(law)


def has_previous_plan(step: Step) -> bool:
    """Without a policy, the rollout already is the previous plan."""
    return step.model.keep_plan != KeepPlan.NEVER and step.has_policy and step.last is not None


def start_from_previous_plan(step: Step, outcome: Outcome, limit: float) -> None:
    """Linearize along the previous plan if it is less far off than `limit`."""
    kept = follow_previous_plan(step)
    if step.start_merit(merit := step.merit(kept)) < limit:
        _accept_previous_plan(step, outcome, kept, merit)


def consider_previous_plan(step: Step, outcome: Outcome) -> bool:
    """Carry on with the previous plan if it beats the new one."""
    if not has_previous_plan(step):
        return False
    kept = follow_previous_plan(step)
    if better := step.beats(merit := step.merit(kept), outcome.merit):
        _accept_previous_plan(step, outcome, kept, merit)
    return better


def _accept_previous_plan(step: Step, outcome: Outcome, plan: Array, merit: Merit) -> None:
    assert step.last is not None
    accept(outcome, plan, merit, 0)
    outcome.feedback = step.last.feedback[shifted_stages(step.model, step.slot)[:-1]]


def start_from_standstill(step: Step, outcome: Outcome) -> None:
    """An unstable plant falls over in a poor rollout, and no step from there stands it up again.

    So guess that it stands still, and improve the guess until its gains hold the model within the
    limits. The best of their trajectories takes the plan's place, if it is the better start.

    That may take half of the work that is left.
    """
    reserved = np.ceil(step.slot["work"] / 2) if step.slot["work_limit"] else 0
    step.slot["work"] -= reserved
    if has_work(step.slot):
        _guess_standstill(step, outcome)
    step.slot["work"] += reserved


def _guess_standstill(step: Step, outcome: Outcome) -> None:
    model, nx = step.model, step.model.nx
    guess = np.tile(np.r_[step.x, model.tuning.rest], (model.horizon + 1, 1))
    level = abs(step.merit(guess).level)
    step.scales.tune(level, level)
    step.scales.barrier, outcome.duals = GUESS_BARRIER * step.scales.cost, Duals.NONE
    most = outcome.iterations + GUESS_ITERATIONS
    for attempt in range(GUESSES):
        if outcome.iterations >= most or not has_work(step.slot):
            return
        newton = _solve_along_guess(step, outcome, guess, first=attempt == 0)
        reassess(step, outcome)
        if newton is None:
            return
        held = simulate_trial(step, guess, newton, 1)
        if step.start_merit(merit := step.merit(held)) < step.start_merit(outcome.merit):
            accept(outcome, held, merit, 0)
        if merit.excess_l2 < FAR_EXCESS:
            return
        guess = guess + newton.dw
        guess[:, nx:] = guess[:, nx:].clip(model.low, model.high)
        if attempt == 0 and np.isnan(outcome.merit.cost):
            outcome.guess = guess


def settle_for_guess(step: Step, outcome: Outcome) -> bool:
    """Every trajectory overflows. Returns whether the first guess is the plan instead.

    If the agent's action breaks a limit at once, that guess is still the lesser evil, although it
    does not obey the model.
    """
    if outcome.guess is None or not step.breaks_limit(outcome.rollout, anywhere=False):
        return False
    outcome.plan, outcome.merit = outcome.guess, step.merit(outcome.guess)
    outcome.feedback = np.zeros((step.model.horizon, step.model.nu, step.model.nx))
    return not np.isnan(outcome.merit.cost)


def _solve_along_guess(
    step: Step, outcome: Outcome, guess: Array, first: bool
) -> NewtonStep | None:
    """Solve the program along a guess that need not obey the model (multiple shooting)."""
    model, duals = step.model, DualVariables.blank(step.model)
    qp, _ = linearize(step, guess, Merit(), duals, first)
    following = list(map(model.dynamics.step, guess, step.r, step.p))
    qp.gaps = following[:-1] - guess[1:, : model.nx]
    newton = NewtonStep(step, qp, duals)
    try:
        newton.converge(model.horizon + 1, step.scales.barrier)
    except np.linalg.LinAlgError:
        return None
    finally:
        outcome.iterations += newton.iterations
    return newton


def start_from_probe(step: Step, outcome: Outcome, limit: float) -> bool:
    """Take the next of a few steady controls as the plan, if it is less far off than `limit`.

    They are a small and then a large move from rest, each way, and different for each control.
    """
    tuning = step.model.tuning
    while step.probes < PROBES:
        move = SMALL_PROBE if step.probes < 2 else LARGE_PROBE
        shares = (-1) ** step.probes * move / np.arange(1, step.model.nu + 1)
        step.probes += 1
        probed = _hold_control(step, tuning.rest + shares * tuning.control_scale)
        if step.start_merit(merit := step.merit(probed)) < limit:
            accept(outcome, probed, merit, 0)
            return True
    return False


def _hold_control(step: Step, control: Array) -> Array:
    return step.simulate(lambda k, x: control)
