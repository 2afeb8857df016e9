"""Judge a policy by its rollouts on the equations, from states that real steps were taken in."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.engine import Engine, ModelEngine
from gym_newton_refine.engines.reference.engine import ReferenceEngine
from gym_newton_refine.engines.step import Step
from gym_newton_refine.policies.policy import Policy


class Moment(NamedTuple):
    """The first environment's slot in a step, and the memory of its wrappers."""

    slot: Array
    memory: Array | None


def moment_of(engine: Engine) -> Moment:
    """That of the step which has just been taken."""
    slots = engine.slots[:1].copy()
    slots["clock"], slots["caution"] = slots["clock"] - 1, 0  # only the task's own cost judges
    return Moment(slots, None if engine.memory is None else engine.memory.tables[0].copy())


@np.errstate(all="ignore")
def rehearse(engine: ModelEngine, policy: Policy, moments: Iterable[Moment]) -> Array:
    """The negative cost of each rollout, with any excess over the limits at its fixed price.

    It is NaN where the rollout overflows.
    """
    stand_in, scores = ReferenceEngine(engine.models, 1, monitored=False), []
    stand_in.set_policy(policy)
    stand_in.set_memory(copy.deepcopy(engine.memory))
    for slots, table in moments:
        slot = slots.copy()[0]
        if stand_in.memory is not None:
            stand_in.memory.tables[0] = table
        model = engine.models[int(slot["estimate"]["corrected"])]
        step = Step(model, 0, slot, engine.reference, None)
        rollout = stand_in.rollout(step, None)
        step.anchor = rollout[0, model.nx :]
        scores.append(-step.l1_merit(step.merit(rollout)))
    return np.array(scores)
