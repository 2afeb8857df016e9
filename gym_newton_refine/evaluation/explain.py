"""Find what explains a task's errors on recorded steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gym_newton_refine.description import Description
from gym_newton_refine.engines.constants import FIRST_EVIDENCE, ROUNDING, SHORT_WINDOW, UNIT_GAIN
from gym_newton_refine.engines.estimate import describe_slip, read_estimate
from gym_newton_refine.engines.estimator.learn import learn
from gym_newton_refine.engines.estimator.window import Window, centred, dot, evidence
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.slot import fresh_slot
from gym_newton_refine.evaluation.transitions import TYPICAL, Transition, errors, typical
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
    if complaint := _integrators_complaint(task, transitions):
        yield complaint
        return
    slot = _replay(task, transitions)
    _prefer_gains(slot)
    estimate = read_estimate(slot, task.dt)
    if estimate.mismatch:
        yield f"No estimate can mend this model: {describe_slip(slot['estimate']['slip'])}."
    elif estimate:
        yield f"The errors show: {estimate}. The wrappers find that in flight, and plan with it."


def _integrators_complaint(task: Description, transitions: list[Transition]) -> str | None:
    """Only one that comes often enough to show in the typical error."""
    if task.integrator is None:
        return None
    complaints = [
        task.integrator.complaint(x, u, reference_rows(task.reference, task.periodic, clock), p)
        for clock, (*_, x, p), u, _ in transitions
    ]
    made = list(filter(None, complaints))
    return made[0] if len(made) >= (1 - TYPICAL) * len(transitions) else None


@np.errstate(all="ignore")
def _prefer_gains(slot: Any) -> None:
    """Under a policy's smooth actions, a wrong gain passes for a disturbance.

    In flight either will do. Here, name the gains if they alone explain the errors far better.
    """
    estimate, window = slot["estimate"], Window(slot)
    if window.n < SHORT_WINDOW or not estimate["disturbance"].any():
        return
    floor, effects = window.floor_of(window.n), window.B * window.delivered[:, None]
    by_offsets = dot(centred(window.error), centred(window.error)) + floor
    weighted = (effects / np.sqrt(by_offsets)[:, None]).reshape(window.error.size, -1)
    change = np.linalg.lstsq(weighted, (window.error / np.sqrt(by_offsets)).ravel(), None)[0]
    left = window.error - effects @ change
    if evidence(dot(left, left) + floor, by_offsets, window.n) > FIRST_EVIDENCE:
        gain = estimate["gain"] + change
        estimate["gain"], estimate["disturbance"] = np.where(abs(gain - 1) < UNIT_GAIN, 1, gain), 0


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
