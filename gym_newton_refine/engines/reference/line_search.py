"""The line search, on the nonlinear model."""

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.reference.newton import NewtonStep
from gym_newton_refine.engines.reference.work import may_try_again
from gym_newton_refine.engines.status import Status
from gym_newton_refine.engines.step import NEGLIGIBLE, Merit, Outcome, Step

TRIALS = 6  # step lengths in a line search
RECOVERY_TRIALS = 12  # step lengths after a spare linearization
RELAXED_LINEARIZATIONS = 20  # after these, no trial may break a limit to lower the cost
TRIAL_EXCESS = 0.5  # the most `excess_l2` that a trial may trade for a lower cost


def line_search(step: Step, outcome: Outcome, newton: NewtonStep) -> None:
    """Halve the step until it is acceptable."""
    usual = step.round < step.model.linearizations
    for halvings in range(TRIALS if usual else RECOVERY_TRIALS):
        length = newton.length / 2**halvings
        trial = simulate_trial(step, outcome.plan, newton, length)
        if acceptable(step, merit := step.merit(trial), outcome.merit, newton):
            return accept(outcome, trial, merit, length)
        if not may_try_again(step.slot):
            return


def simulate_trial(step: Step, w: Array, newton: NewtonStep, length: float) -> Array:
    """Run a step from the trajectory w through the nonlinear model, under the Riccati gains."""
    states, controls = np.hsplit(w, [step.model.nx])
    offsets = controls[:-1] + length * newton.k
    return step.simulate(lambda k, x: offsets[k] + newton.K[k] @ (x - states[k]))


def acceptable(step: Step, trial: Merit, plan: Merit, newton: NewtonStep) -> bool:
    model = step.model
    if np.isnan(trial.cost):
        return False
    if model.settings.line_search is False:
        return True
    if (
        not model.settings.enforces_limits
    ):  # no fixed price is enough for every limit, so halving will do
        restores = plan.excess_l1 > NEGLIGIBLE and trial.excess_l1 < plan.excess_l1 / 2
        return restores or step.l1_merit(trial) < step.l1_merit(plan)
    # A good step along a curved limit leaves it a little. The next linearization comes back.
    relaxed = step.round < min(RELAXED_LINEARIZATIONS, model.most_linearizations - 1)
    charged = newton.excess_price() * (trial.weighted_excess - plan.weighted_excess)
    pays = charged < plan.cost - trial.cost
    return step.beats(trial, plan) or (relaxed and pays and trial.excess_l2 < TRIAL_EXCESS)


def accept(outcome: Outcome, plan: Array, merit: Merit, step_size: float) -> None:
    outcome.status, outcome.plan, outcome.merit = Status.REFINED, plan, merit
    outcome.step_size = step_size
