"""Find what explains a task's errors on recorded steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.estimate import Estimate
from gym_newton_refine.estimator.gains import MOST_GAIN
from gym_newton_refine.estimator.history import (
    ROUNDING,
    SHORT_WINDOW,
    SLIGHT,
    Records,
    history_type,
)
from gym_newton_refine.estimator.slips import DECISIVE, likeliest_slip
from gym_newton_refine.estimator.trust import describe_doubt
from gym_newton_refine.estimator.update import update_estimate
from gym_newton_refine.estimator.window import FIRST_EVIDENCE, Window, centred, dot, evidence
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import fresh_slot
from gym_newton_refine.model.start import take_measurement
from gym_newton_refine.model.transitions import TYPICAL, Transition, errors, record, typical
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.settings import Settings
from gym_newton_refine.symbolic.functions import call

SHIFTS = (1, -1, 2, -2)


def explained_errors(
    env: Any, task: Equations, policy: Policy | None, steps: int, seed: int
) -> tuple[Array, Array, Array, int, Iterator[str]]:
    """`Controller.prediction_errors`, for equations."""
    task.check_whole_state("check_task")
    transitions = record(env, task, policy, steps, seed)
    error, mismatch = errors(task, transitions)
    change = typical([step.after.state - step.before.state for step in transitions])
    size = typical([step.after.observation for step in transitions]) + 1e-6
    shift = reference_shift(task, transitions)
    return error, change, mismatch / size, shift, hints(task, transitions)


def reference_shift(task: Equations, transitions: list[Transition]) -> int:
    """By how many steps the environment's reference is ahead of the task's."""
    _, _, _, after = zip(*transitions, strict=True)
    sizes = np.r_[typical([m.state for m in after]), typical([m.observation for m in after])]

    def left(shift: int) -> Any:
        return np.concatenate(errors(task, transitions, shift)) + ROUNDING * sizes + 1e-100

    current = left(0)
    for shift in SHIFTS if len(task.reference) > 1 and task.readout is None else ():
        factors = current / left(shift)
        if factors.max() > DECISIVE and factors.min() > 1 / DECISIVE:
            return shift
    return 0


def hints(task: Equations, transitions: list[Transition]) -> Iterator[str]:
    """What the integrator and the estimator have to say of a task that predicts badly."""
    if complaint := _integrators_complaint(task, transitions):
        yield complaint
        return
    records = _replay(task, transitions)
    _prefer_gains(records)
    if slip := likeliest_slip(task, transitions, records.model.tuning.rest):
        yield f"The model seems to have a mistake: {slip}."
    elif records.estimate["mismatch"]:
        yield f"No estimate mends this model: {describe_doubt(records)}."
    elif estimate := replace(Estimate(*records.findings()), trust=1.0):
        yield f"The errors show: {estimate}. The wrappers find that in flight, and plan with it."


def _integrators_complaint(task: Equations, transitions: list[Transition]) -> str | None:
    """Only one that comes often enough to show in the typical error."""
    if task.integrator is None:
        return None
    complaints = [task.integrator.complaint(x, u, r, p) for _, (*_, x, r, p), u, _ in transitions]
    made = list(filter(None, complaints))
    return made[0] if len(made) >= (1 - TYPICAL) * len(transitions) else None


@np.errstate(all="ignore")
def _prefer_gains(records: Records) -> None:
    """Under a policy's smooth actions, a wrong gain passes for a disturbance.

    In flight either will do. Here, name the gains if they alone explain the errors far better.
    """
    estimate, window = records.estimate, Window(records)
    if window.n < SHORT_WINDOW or not (estimate["disturbance"].any() or estimate["mismatch"]):
        return
    floor, effects = window.floor_of(window.n), window.B * window.inputs[:, None]
    by_offsets = dot(centred(window.error), centred(window.error)) + floor
    weighted = (effects / np.sqrt(by_offsets)[:, None]).reshape(window.error.size, -1)
    change = np.linalg.lstsq(weighted, (window.error / np.sqrt(by_offsets)).ravel(), None)[0]
    left = window.error - effects @ change
    gain = estimate["actuator_gain"].diagonal() + change
    is_plausible = ((gain > 1 / MOST_GAIN) & (gain < MOST_GAIN)).all()
    if is_plausible and evidence(dot(left, left) + floor, by_offsets, window.n) > FIRST_EVIDENCE:
        np.fill_diagonal(estimate["actuator_gain"], np.where(abs(gain - 1) < SLIGHT, 1, gain))
        estimate["disturbance"] = estimate["mismatch"] = 0


@np.errstate(all="ignore")
def _replay(task: Equations, transitions: list[Transition]) -> Records:
    """The estimator's after the longest episode. Each starts from the last one's findings."""
    x, _, r, p = task.symbols()
    no_sensors = ca.Function("none", [x, r, p], [ca.SX(0, 1)])  # as the states are known
    task = replace(task, sensed=no_sensors)
    model, episodes = Model(task, Settings(horizon=1, tail=0, adapt=True)), list[Records]()
    for clock, before, u, _ in transitions:
        if clock == 0:
            slot, history = fresh_slot(model)[0], np.zeros(1, history_type(model))
            slot["state_given"] = task.read_state is not None
            for last in episodes[-1:]:
                slot["estimate"] = last.estimate
        slot["clock"], slot["observation"], slot["state"] = clock, before.observation, before.state
        slot["parameters"] = before.parameters
        take_measurement(model, slot, before.reference)
        episodes[len(episodes) - (clock > 0) :] = [Records(model, slot, history)]
        update_estimate(episodes[-1], before.reference)
        slot["action"] = call(task.action, u)
    return max(reversed(episodes), key=lambda records: float(records.clock))
