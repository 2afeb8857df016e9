"""Check that a batch holds copies of one environment, since they share one model."""

import hashlib
import warnings
from typing import Any

import numpy as np

from gym_newton_refine.simulator.task import SimulatorTask
from gym_newton_refine.tasks.find import find_task, has_task
from gym_newton_refine.tasks.layers import layers_of
from gym_newton_refine.wrappers.members import Members

COMPARED = 128  # environments, spread over a larger batch


def check_copies(members: Members, compare_models: bool) -> None:
    chains = set(members.visit(lambda env: tuple(type(e).__name__ for e in layers_of(env))))
    if len(chains) > 1:
        raise ValueError(
            f"A batch must hold copies of one environment, but this one mixes {sorted(chains)}. "
            "Wrap each environment in its own NewtonRefine."
        )
    if not compare_models or members.count == 1:
        return
    # An odd stride meets both kinds of a batch that alternates.
    indices = [*range(0, members.count - 1, members.count // COMPARED | 1), members.count - 1]
    first, *others = members.visit(_fingerprint, indices)
    if differing := [i for i, other in zip(indices[1:], others, strict=True) if other != first]:
        warnings.warn(
            f"Environment {differing[0]} of the batch has another model than the first, but all "
            "are refined with one. Wrap each in its own NewtonRefine; or pass a task with "
            "parameters for what differs, and give set_parameters a row for each environment.",
            stacklevel=4,
        )


def _fingerprint(env: Any) -> str:
    """A digest of an environment's own task."""
    if not has_task(env):
        return ""
    task = find_task(env)
    if isinstance(task, SimulatorTask):  # each step reads its own environment's mjModel
        return task.plant.formula.outcome.serialize() if task.plant.formula else ""  # type: ignore[no-any-return]
    problem, random = task.problem, np.random.default_rng(0)
    stage = [random.uniform(0.1, 0.2, problem.dynamics.numel_in(i)) for i in range(4)]
    functions = (problem.dynamics, problem.stage_cost, problem.constraints)
    values = [function(*stage).full() for function in functions]
    values += [task.control(stage[1]).full(), task.reference, task.parameters]
    values += [*problem.state_bounds, *problem.control_bounds]
    return hashlib.sha256(b"".join(value.tobytes() for value in values)).hexdigest()
