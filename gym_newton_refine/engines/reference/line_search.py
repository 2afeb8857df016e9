"""The line search on the nonlinear model, and the previous plan as one more trial."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.constants import NEGLIGIBLE, TRIALS
from gym_newton_refine.engines.reference.newton import NewtonStep
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Merit, Outcome, Step


def line_search(step: Step, outcome: Outcome, newton: NewtonStep) -> None:
    """Halve the step, under its gains, until it lowers the merit or halves the violation."""
    nx, w, merit, length = step.model.nx, outcome.plan, outcome.merit, newton.length

    def law(k: int, x: Array) -> Array:
        return np.asarray(w[k, nx:] + length * newton.k[k] + newton.K[k] @ (x - w[k, :nx]))

    always = step.model.settings.line_search is False
    for _ in range(TRIALS):
        trial = step.simulate(law)
        found = step.merit(trial)
        # No fixed weight on the violation is enough for every limit.
        restores = merit.violation > NEGLIGIBLE and found.violation < merit.violation / 2
        if np.isfinite(found.value) and (found.value < merit.value or restores or always):
            return accept(outcome, trial, found, length)
        length /= 2


def accept(outcome: Outcome, plan: Array, merit: Merit, step_size: float) -> None:
    outcome.status, outcome.plan, outcome.merit = Status.REFINED, plan, merit
    outcome.step_size = step_size


def consider_previous_plan(step: Step, outcome: Outcome, margin: float) -> None:
    """If the plan is worse than the last step's by `margin`, try carrying on with that one."""
    assert step.last is not None
    if outcome.merit.value <= step.last.merit.value + margin:
        return
    kept = follow_previous_plan(step)
    merit = step.merit(kept)
    keeps_limits = merit.violation <= 2 * outcome.merit.violation + NEGLIGIBLE
    if merit.value < outcome.merit.value and keeps_limits:
        accept(outcome, kept, merit, 0)
        outcome.gains = np.concatenate([step.last.gains[1:], step.last.gains[-1:]])


def follow_previous_plan(step: Step) -> Array:
    """The previous plan, one stage on. Before there is one, rest."""
    if step.last is None:
        return step.simulate(lambda k, x: step.model.tuning.rest)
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
