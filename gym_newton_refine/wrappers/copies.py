"""Check that a batch holds copies of one environment, since they share one model."""

import functools
import hashlib

from gym_newton_refine._messages import warn
from gym_newton_refine.model.description import describe
from gym_newton_refine.stack.layers import layers_of
from gym_newton_refine.task import Task
from gym_newton_refine.tasks.find import find_task, has_task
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
    first, *others = members.visit(lambda e: has_task(e) and _fingerprint(find_task(e)), indices)
    if differing := [i for i, other in zip(indices[1:], others, strict=True) if other != first]:
        warn(
            f"Environment {differing[0]} of the batch has another model than the first, but all "
            "are refined with one. Wrap each in its own NewtonRefine; or pass a task with "
            "parameters for what differs, and give set_parameters a row for each environment."
        )


@functools.lru_cache(maxsize=1)  # as environments may share one task
def _fingerprint(task: Task) -> str:
    return hashlib.sha256(describe(task).fingerprint()).hexdigest()
