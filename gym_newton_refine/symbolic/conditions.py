"""Read the conditions that end an episode, and measure how far a state is from each."""

import casadi as ca

from gym_newton_refine.symbolic.functions import Expression, trace

_TINY = 1e-300


def read_conditions(last: dict[str, Expression], terminates: Expression) -> ca.Function:
    """One truth for each way in which the episode can end."""
    given = trace("terminates", last, terminates)
    inputs = given.sx_in()
    truths = [way for entry in given(*inputs).nonzeros() for way in _alternatives(entry)]
    if any(truth.is_one() for truth in truths):
        raise ValueError("terminates= holds in every state, so no episode could take a step.")
    for truth in truths:
        margin(truth)  # which refuses what is no condition
    return trace("terminates", dict(zip(last, inputs, strict=True)), truths)


def margin(truth: ca.SX, negated: bool = False) -> ca.SX:
    """An expression that is above zero where the condition holds, and has a slope towards that."""
    code = truth.op()
    if code == ca.OP_NOT:
        return margin(truth.dep(0), not negated)
    if code in (ca.OP_AND, ca.OP_OR):
        join = ca.fmin if (code == ca.OP_AND) != negated else ca.fmax
        return join(margin(truth.dep(0), negated), margin(truth.dep(1), negated))
    if code not in (ca.OP_LT, ca.OP_LE):
        raise ValueError(
            f"terminates= has {truth}, which is no comparison by <, <=, > or >=. Write a condition "
            "such as x[0] > 2, and join several by a list, casadi.logic_or or casadi.logic_and."
        )
    gap = (truth.dep(1) - truth.dep(0)) * (-1 if negated else 1)
    return gap + _TINY if (code == ca.OP_LE) != negated else gap


def _alternatives(truth: ca.SX, negated: bool = False) -> list[ca.SX]:
    """The conditions of which any makes this one hold."""
    code = truth.op()
    if code == ca.OP_NOT:
        return _alternatives(truth.dep(0), not negated)
    if code == (ca.OP_AND if negated else ca.OP_OR):
        return [way for i in range(2) for way in _alternatives(truth.dep(i), negated)]
    way = ca.logic_not(truth) if negated else truth
    return [] if way.is_zero() else [way]
