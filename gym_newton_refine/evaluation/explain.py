"""Find what explains a task's errors on recorded steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_newton_refine.description import Description
from gym_newton_refine.engines.constants import ROUNDING
from gym_newton_refine.engines.estimate import describe_slip, read_estimate
from gym_newton_refine.engines.estimator.learn import learn
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.slot import fresh_slot
from gym_newton_refine.evaluation.transitions import Transition, errors, typical
from gym_newton_refine.settings import Settings
from gym_newton_refine.symbolic import call
from gym_newton_refine.task_data import reference_rows

SHIFTS = (1, -1, 2, -2)
DECISIVE = 10.0  # the factor by which a shift of the reference must cut some error


def reference_shift(task: Description, transitions: list[Transition]) -> int:
    """By how many steps the environment's reference is ahead of the task's."""
    _, _, _, after = zip(*transitions, strict=True)
    sizes = np.r_[typical([m.state for m in after]), typical([m.observation for m in after])]

    def left(shift: int) -> Any:
        return np.concatenate(errors(task, transitions, shift)) + ROUNDING * sizes + 1e-100

    held = left(0)
    for shift in SHIFTS if len(task.reference) > 1 else ():
        factors = held / left(shift)
        if factors.max() > DECISIVE and factors.min() > 1 / DECISIVE:
            return shift
    return 0


def hints(task: Description, transitions: list[Transition]) -> Iterator[str]:
    """What the integrator and the estimator have to say of a task that predicts badly."""
    integrator = task.integrator
    for clock, (_, x, p), u, _ in transitions:
        r = reference_rows(task.reference, task.periodic, clock)
        if integrator and (complaint := integrator.complaint(x, u, r, p)):
            yield complaint
            return
    slot = _replay(task, transitions)
    estimate = read_estimate(slot, task.dt)
    if estimate.mismatch:
        yield f"No estimate can mend this model: {describe_slip(slot['estimate']['slip'])}."
    elif estimate:
        yield f"The errors show: {estimate}. The wrappers find that in flight, and plan with it."


@np.errstate(all="ignore")
def _replay(task: Description, transitions: list[Transition]) -> Any:
    """The estimator's slot after the longest episode. Each starts from the last one's estimate."""
    model = Model(task, Settings(horizon=1, adapt=True))
    slot, episodes = fresh_slot(model)[0], []
    for clock, before, u, _ in transitions:
        if clock == 0:
            estimate, slot = slot["estimate"], fresh_slot(model)[0]
            slot["estimate"], slot["state_given"] = estimate, task.read_state is not None
            episodes.append(slot)
        slot["clock"], slot["observation"], slot["state"] = clock, before.observation, before.state
        learn(model, slot, reference_rows(task.reference, task.periodic, clock))
        slot["action"] = call(task.action, u)
    return max(reversed(episodes), key=lambda slot: float(slot["clock"]))
