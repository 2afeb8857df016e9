"""Split a reward into squares, whose Newton step is quicker, and the rest."""

import collections
from typing import Any

from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, apply, is_op


def split_reward(reward: Any, varying: set[Node]) -> tuple[list[Any], Any]:
    """A residual and a cost, such that ``½‖residual‖² + cost`` is the negative reward.

    Args:
        varying: The state and the action.
    """

    def varies(value: Any) -> bool:
        return isinstance(value, Node) and not value.support.isdisjoint(varying)

    weights: dict[Node, Any] = collections.defaultdict(float)
    cost, waiting = 0.0, [(reward, -1.0)]
    while waiting:
        term, weight = waiting.pop()
        if varies(term) and is_op(term, "add", "subtract"):
            a, b = term.operands
            waiting += [(b, weight if term.op == "add" else -weight), (a, weight)]
            continue
        scale, factors = _factors(term, varies)
        if len(factors) == 1 and is_op(factors[0], "add", "subtract"):
            waiting.append((factors[0], weight * scale))
        elif len(factors) == 2 and factors[0] is factors[1] and graph.value_of(weight * scale) >= 0:
            weights[factors[0]] += weight * scale
        else:
            cost = cost + weight * term
    residual = []
    for root, weight in weights.items():
        # A weight that a parameter makes negative has no root, and so ends in a fallback.
        residual.append(apply("sqrt", 2 * weight) * root)
    return residual, cost


def _factors(term: Any, varies: Any) -> tuple[Any, list[Node]]:
    """A product's fixed part, and its other factors. A square is kept whole under its root."""
    if not varies(term):
        return term, []
    if is_op(term, "negative"):
        scale, factors = _factors(term.operands[0], varies)
        return -scale, factors
    if is_op(term, "divide") and not varies(term.operands[1]):
        scale, factors = _factors(term.operands[0], varies)
        return scale / term.operands[1], factors
    if is_op(term, "multiply") and term.operands[0] is term.operands[1]:
        return 1.0, list(term.operands)
    if is_op(term, "multiply"):
        (a, first), (b, second) = (_factors(each, varies) for each in term.operands)
        return a * b, first + second
    return 1.0, [term]
