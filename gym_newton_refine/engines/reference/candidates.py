"""Trajectories other than the Newton step's: to linearize along, or to apply instead."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.constants import Duals
from gym_newton_refine.engines.reference.line_search import accept, simulate_trial
from gym_newton_refine.engines.reference.linearize import linearize
from gym_newton_refine.engines.reference.newton import DualVariables, NewtonStep
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Merit, Outcome, Step


def follow_previous_plan(step: Step) -> Array:
    """The previous plan, one stage on. Before there is one, rest."""
    if step.last is None:
        return _hold_control(step, step.model.tuning.rest)
    return follow_plan(step, step.last, 1)


def follow_plan(step: Step, outcome: Outcome, shift: int) -> Array:
    """Run a plan from its stage `shift` on, under its own gains, moved by any turn that wrapped."""
    model = step.model
    states, controls = np.hsplit(outcome.plan, [model.nx])
    states = states + step.turns(states[shift])

    def law(k: int, x: Array) -> Array:
        k = min(k + shift, model.horizon - 1)
        return np.asarray(controls[k] + outcome.gains[k] @ (x - states[k]))

    return step.simulate(law)


def start_from_previous_plan(step: Step, outcome: Outcome, limit: float) -> None:
    """Linearize along the previous plan if it is less far off than `limit`."""
    kept = follow_previous_plan(step)
    if step.distance(merit := step.merit(kept)) < limit:
        _accept_previous_plan(step, outcome, kept, merit)


def consider_previous_plan(step: Step, outcome: Outcome) -> bool:
    """Carry on with the previous plan if it beats the new one."""
    kept = follow_previous_plan(step)
    if better := step.beats(merit := step.merit(kept), outcome.merit):
        _accept_previous_plan(step, outcome, kept, merit)
    return better


def keep_near_proposal(step: Step, outcome: Outcome) -> None:
    """Without a policy, nothing but the proximity term speaks for the agent, and a steep cost
    outweighs it. So hold the first control within the cost's share of its range, unless a limit
    needs more."""
    tuning, (states, controls) = step.model.tuning, np.hsplit(outcome.plan, [step.model.nx])
    reach = 2 * tuning.cost_weight * tuning.control_scale
    first = controls[0].clip(step.anchor - reach, step.anchor + reach)
    if tuning.cost_weight in (0, 1) or (first == controls[0]).all():
        return
    near = step.simulate(
        lambda k, x: controls[k] + outcome.gains[k] @ (x - states[k]) if k else first
    )
    if not np.isnan((merit := step.merit(near)).cost) and merit.breach <= outcome.merit.breach:
        accept(outcome, near, merit, outcome.step_size)


def _accept_previous_plan(step: Step, outcome: Outcome, plan: Array, merit: Merit) -> None:
    assert step.last is not None
    accept(outcome, plan, merit, 0)
    outcome.gains = np.concatenate([step.last.gains[1:], step.last.gains[-1:]])


def reassess(step: Step, outcome: Outcome) -> None:
    """Judge the rollout and the plan again, after the size of a row has changed."""
    outcome.first_merit, outcome.merit = step.merit(outcome.rollout), step.merit(outcome.plan)


def return_to_rollout(outcome: Outcome) -> None:
    outcome.status, outcome.step_size = Status.NO_IMPROVEMENT, 0
    outcome.plan, outcome.merit = outcome.rollout, outcome.first_merit


def start_from_standstill(step: Step, outcome: Outcome) -> None:
    """An unstable plant falls over in a poor rollout, and no step from there stands it up again.

    So guess that it stands still, and improve the guess until its gains hold the model within the
    limits. The best of their trajectories takes the plan's place, if it is the better start.
    """
    model, nx = step.model, step.model.nx
    guess = np.tile(np.r_[step.x, model.tuning.rest], (model.horizon + 1, 1))
    level = abs(step.merit(guess).level)
    step.scales.tune(level, level)
    step.scales.barrier, outcome.duals = constants.GUESS_BARRIER * step.scales.cost, Duals.NONE
    for attempt in range(constants.GUESSES):
        if outcome.iterations >= constants.MOST_ITERATIONS // 2:
            return
        newton = _solve_along_guess(step, outcome, guess, first=attempt == 0)
        reassess(step, outcome)
        if newton is None:
            return
        held = simulate_trial(step, guess, newton, 1)
        if step.distance(merit := step.merit(held)) < step.distance(outcome.merit):
            accept(outcome, held, merit, 0)
        if merit.stray < constants.LOST:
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
    outcome.gains = np.zeros((step.model.horizon, step.model.nu, step.model.nx))
    return not np.isnan(outcome.merit.cost)


def _solve_along_guess(
    step: Step, outcome: Outcome, guess: Array, first: bool
) -> NewtonStep | None:
    """Solve the program along a guess that need not obey the model (multiple shooting)."""
    model, duals = step.model, DualVariables.blank(step.model)
    qp, _ = linearize(step, guess, duals, first)
    following = [model.dynamics.step(w, r, step.p) for w, r in zip(guess, step.r, strict=True)]
    qp.gaps = following[:-1] - guess[1:, : model.nx]
    newton = NewtonStep(model, step.scales, qp, duals)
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
    while step.probes < constants.PROBES:
        move = constants.SMALL_PROBE if step.probes < 2 else constants.LARGE_PROBE
        shares = (-1) ** step.probes * move / np.arange(1, step.model.nu + 1)
        step.probes += 1
        probed = _hold_control(step, tuning.rest + shares * tuning.control_scale)
        if step.distance(merit := step.merit(probed)) < limit:
            accept(outcome, probed, merit, 0)
            return True
    return False


def _hold_control(step: Step, control: Array) -> Array:
    return step.simulate(lambda k, x: control)
