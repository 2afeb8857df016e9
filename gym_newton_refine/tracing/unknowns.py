"""Take what could not be traced out of a result, and say under which conditions it was needed."""

from typing import Any

from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, Unknown, Untraceable, both, either, select


def without_unknowns(values: list[Any]) -> tuple[list[Any], list[tuple[Any, str]]]:
    """Where one way of a branch is unknown, the other stands in for it."""
    unknowns = [each for each in graph.support_of(values) if isinstance(each, Unknown)]
    if not unknowns:
        return values, []

    def make(node: Node, operands: list[Any]) -> Any:
        """A node's stand-in, and when each unknown has a say in it."""
        if isinstance(node, Unknown):
            return node, {node: True}
        parts, needs = zip(*map(_pair, operands), strict=True) if operands else ((), ())
        lost = [part for part in parts if isinstance(part, Unknown)]
        if node.op in ("logical_and", "logical_or") and len(lost) == 1:
            known = next(part for part in parts if not isinstance(part, Unknown))
            is_open = known if node.op == "logical_and" else graph.negation(known)
            weights = [is_open if isinstance(part, Unknown) else True for part in parts]
            return known, _joined(needs, weights)
        if node.op == "select" and not isinstance(parts[0], Unknown):
            condition, a, b = parts
            a, b = (
                (b, b) if isinstance(a, Unknown) else (a, a) if isinstance(b, Unknown) else (a, b)
            )
            return select(condition, a, b), _joined(
                needs, [True, condition, graph.negation(condition)]
            )
        found = lost[0] if lost else graph.rebuilt(node, list(parts))
        return found, _joined(needs, [True] * len(parts))

    results, needs = zip(*map(_pair, graph.mapped(values, {}, make)), strict=True)
    for result in results:
        if isinstance(result, Unknown):
            raise Untraceable(result.reason)
    conditions = _joined(needs, [True] * len(needs))
    return list(results), [(condition, node.reason) for node, condition in conditions.items()]


def _pair(result: Any) -> Any:
    return result if isinstance(result, tuple) else (result, {})


def _joined(needs: Any, weights: list[Any]) -> dict[Unknown, Any]:
    joined: dict[Unknown, Any] = {}
    for need, weight in zip(needs, weights, strict=True):
        for node, condition in need.items():
            joined[node] = either(joined.get(node, False), both(weight, condition))
    return joined
