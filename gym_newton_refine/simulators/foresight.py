"""What lies beyond the tail, as one long rollout of the policy shows it.

That tells whether the critic can stand for it. An agent may have been trained behind a wrapper that
scaled its rewards, and nothing records that. It also tells whether the policy is on its way to the
episode's end: to a fall that the critic does not foresee, or to a bonus, which a step with no
critic could forfeit without ever seeing it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.simulators.dynamics import ClosedLoop, Rollout, Weights
from gym_newton_refine.simulators.search import LONGEST_TAIL, Objective

LONGEST = 300  # stages of that rollout, which is otherwise three of the discount's time constants
COMPARED = 24  # states, in its first half
PLAUSIBLE = 2.5  # the factor by which a sound critic may be off, as it knows a noisier policy
# To rescale a critic is to scale its errors too. So those must be below this share of the usual
# return, and below this share of the returns' deviation, unless they are next to nothing.
ERROR_OF_SIZE, ERROR_OF_DEVIATION, NEGLIGIBLE = 0.25, 0.5, 0.03
BONUS = 10.0  # a last reward of this many times the usual size is one
_KEPT = "is_critic_checked value_scale foresight_due ending_at ends_with_bonus"
FIELDS = [(name, float) for name in _KEPT.split()]  # in a slot


def adjusted(
    objective: Objective, slot: Any, dynamics: ClosedLoop, proposal: Array, has_limits: bool
) -> Objective:
    """With a critic, the tail is long while an ending is in sight. Without one, the policy acts
    alone while a bonus lies beyond the tail, unless a limit needs more."""
    if dynamics.may_end and slot["clock"] >= slot["foresight_due"]:
        if objective.has_critic:
            _look(slot, dynamics, proposal, LONGEST_TAIL, objective.horizon)
        else:
            _look(slot, dynamics, proposal, _long(objective.discount), LONGEST_TAIL)
    if objective.has_critic:
        return replace(objective, tail=LONGEST_TAIL) if slot["ending_at"] else objective
    is_beyond = slot["ending_at"] > slot["clock"] + objective.horizon + LONGEST_TAIL
    if slot["ends_with_bonus"] and is_beyond:
        return replace(objective, radius=0.0, tail=objective.tail * has_limits)
    return objective


def check_critic(slot: Any, dynamics: ClosedLoop, proposal: Array, stated: Objective) -> float:
    rollout = _look(slot, dynamics, proposal, _long(stated.discount), 0)
    return _checked_scale(dynamics, rollout, stated.discount, stated.value_scale)


def _long(discount: float) -> int:
    return round(3 / max(1 - discount, 3 / LONGEST))


def _look(slot: Any, dynamics: ClosedLoop, proposal: Array, stages: int, again: int) -> Rollout:
    """Roll the policy out, and note how that ends. The next look is due `again` steps later."""
    nothing = Weights(np.zeros(stages), np.zeros(stages))
    (rollout,) = dynamics.roll_out(proposal, np.zeros((1, 1, dynamics.nu)), nothing)
    rewards = rollout.steps["reward"]
    has_ended = len(rewards) > 1 and bool(rollout.steps["ending"][-1])
    slot["ending_at"] = has_ended * (slot["clock"] + len(rewards))
    slot["ends_with_bonus"] = has_ended and rewards[-1] > BONUS * _size(rewards[:-1])
    slot["foresight_due"] = slot["clock"] + again
    return rollout


def _checked_scale(dynamics: ClosedLoop, rollout: Rollout, discount: float, stated: float) -> float:
    """The reward's units in one of the critic's: as stated, or as measured, or else 0."""
    rewards = rollout.steps["reward"][1:]
    if len(rewards) < 2:
        return stated
    at = np.unique(np.linspace(0, (len(rewards) - 1) // 2, COMPARED).astype(int))
    seen = np.array([discount ** np.arange(len(rewards) - k) @ rewards[k:] for k in at])
    rest = np.zeros(len(at))  # if the rewards go on as they have lately
    if not rollout.steps["ending"][-1]:
        rest = discount ** (len(rewards) - at) * rewards[at[-1] :].mean() / max(1 - discount, 1e-6)
    values, returns = dynamics.values(rollout.inputs[at]), seen + rest
    least, most = sorted(map(_size, (seen, returns)))
    if least / PLAUSIBLE <= stated * _size(values) <= most * PLAUSIBLE:
        return stated
    scale, size = float(values @ returns / (values @ values)), _size(returns)
    allowed = np.clip(ERROR_OF_DEVIATION * returns.std(), NEGLIGIBLE * size, ERROR_OF_SIZE * size)
    fits = scale > 0 and np.sqrt(np.mean((scale * values - returns) ** 2)) <= allowed
    return scale if fits and _size(rest) <= _size(seen) else 0.0


def _size(values: Array) -> float:
    """The median, since the first steps of an episode may dwarf all the rest."""
    return float(np.median(np.abs(values)))
