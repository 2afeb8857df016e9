"""The line search, on the nonlinear model."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines import constants
from gym_newton_refine.engines.reference.newton import NewtonStep
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import Merit, Outcome, Step


def line_search(step: Step, outcome: Outcome, newton: NewtonStep) -> None:
    """Halve the step until it is acceptable."""
    usual = step.round < step.model.linearizations
    for halvings in range(constants.TRIALS if usual else constants.PATIENT_TRIALS):
        length = newton.length / 2**halvings
        trial = simulate_trial(step, outcome.plan, newton, length)
        if acceptable(step, merit := step.merit(trial), outcome.merit, newton):
            return accept(outcome, trial, merit, length)


def simulate_trial(step: Step, w: Array, newton: NewtonStep, length: float) -> Array:
    """Run a step from the trajectory w through the nonlinear model, under the Riccati gains."""
    states, controls = np.hsplit(w, [step.model.nx])
    return step.simulate(
        lambda k, x: controls[k] + length * newton.k[k] + newton.K[k] @ (x - states[k])
    )


def acceptable(step: Step, trial: Merit, plan: Merit, newton: NewtonStep) -> bool:
    model = step.model
    if np.isnan(trial.cost):
        return False
    if model.settings.line_search is False:
        return True
    if not model.settings.insists:  # no fixed price is enough for every limit, so halving will do
        restores = plan.violation > constants.NEGLIGIBLE and trial.violation < plan.violation / 2
        return restores or step.priced(trial) < step.priced(plan)
    # A good step along a curved limit leaves it a little. The next linearization comes back.
    bold = step.round < min(constants.BOLD_LINEARIZATIONS, model.most_linearizations - 1)
    pays = newton.breach_price() * (trial.breach - plan.breach) < plan.cost - trial.cost
    return step.beats(trial, plan) or (bold and pays and trial.stray < constants.LOST)


def accept(outcome: Outcome, plan: Array, merit: Merit, step_size: float) -> None:
    outcome.status, outcome.plan, outcome.merit = Status.REFINED, plan, merit
    outcome.step_size = step_size
