"""Write nodes as CasADi's expressions."""

import math
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, is_op
from gym_newton_refine.tracing.system import System

_RENAMED = {
    "absolute": "fabs",
    "negative": "neg",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "minimum": "fmin",
    "maximum": "fmax",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
}
_MONOTONE = "input add subtract negative multiply divide minimum maximum".split()


class Writer:
    """Each input has one symbol, which is named after it."""

    def __init__(self, system: System, action_bounds: tuple[Array, Array]) -> None:
        self._system, self._states = system, set(system.states)
        self._bounds = dict(zip(system.action, zip(*action_bounds, strict=True), strict=True))
        self._symbols, self._written = dict[Node, ca.SX](), dict[Node, ca.SX]()

    def symbols(self, nodes: list[Any]) -> ca.SX:
        """A state that is whole stays so, whatever a disturbance or a long stage adds to it."""
        for node in (node for node in nodes if node not in self._symbols):
            self._symbols[node] = self._written[node] = symbol = ca.SX.sym(node.name)
            later = self._system.following.get(node)
            if node.kind is bool:
                self._written[node] = symbol > 0.5
            elif node in self._states and node.kind is int and graph.kind_of(later) is not float:
                self._written[node] = ca.floor(symbol + 0.5)
        return ca.vertcat(ca.SX(0, 1), *(self._symbols[node] for node in nodes))

    def column(self, values: list[Any]) -> ca.SX:
        def make(node: Node, operands: list[Any]) -> ca.SX:
            return self._written.setdefault(node, self._operation(node, operands))

        entries = map(_expression, graph.mapped(values, self._written, make))
        return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))

    def condition(self, truth: Any) -> ca.SX:
        """In inequalities alone, as `terminates` takes it."""
        if is_op(truth, "logical_and", "logical_or", "logical_not"):
            join = getattr(ca, truth.op.replace("logical", "logic"))
            return join(*map(self.condition, truth.operands))
        if is_op(truth, "equal"):
            a, b = self.column(list(truth.operands)).nonzeros()
            return ca.fabs(a - b) <= 0
        written = self.column([truth])
        return written if written.op() in (ca.OP_LT, ca.OP_LE, ca.OP_CONST) else written > 0.5

    def _operation(self, node: Node, operands: list[Any]) -> ca.SX:
        if node.op == "interpolate":
            at, curve = operands
            table = ca.interpolant("table", "linear", [curve.grid], curve.values)
            return table(ca.fmin(ca.fmax(at, curve.grid[0]), curve.grid[-1]))
        values = list(map(_expression, operands))
        if node.op == "select":
            return ca.if_else(*values)
        if node.op == "mod":
            return values[0] - values[1] * ca.floor(values[0] / values[1])
        if node.op == "power":
            return values[0] ** values[1]
        if node.op == "multiply" and node.operands[0] is node.operands[1]:
            return values[0] ** 2
        if node.op in ("minimum", "maximum") and (at := self._idle_clip(node)) is not None:
            own, limit = values[at], values[1 - at]
            is_beyond = own > limit if node.op == "minimum" else own < limit
            may_change = len(node.support) > 1
            return ca.if_else(is_beyond, limit, own) if may_change else own
        name = _RENAMED.get(node.op, node.op.removeprefix("logical_").replace("arc", "a"))
        code = getattr(ca, f"OP_{name.upper()}")
        return ca.SX.unary(code, *values) if len(values) == 1 else ca.SX.binary(code, *values)

    def _idle_clip(self, clip: Node) -> int | None:
        """The operand that is an action, or follows one, if the action space never lets it be
        clipped. CasADi's `fmin` would halve its slope on the bound."""
        action, *others = clip.support - set(self._system.parameters) or [None]
        if others or action not in self._bounds:
            return None

        def carriers(node: Node) -> list[int]:
            return [i for i, o in enumerate(node.operands) if action in graph.support_of([o])]

        low, high = self._bounds[action]
        chain = [node for node in graph.in_order([clip]) if action in node.support]
        if math.isinf(high - low) or any(n.op not in _MONOTONE or carriers(n)[1:] for n in chain):
            return None
        (at,) = carriers(clip)
        clipped, own = graph.evaluate(
            [clip, clip.operands[at]], {action: np.linspace(low, high, 9)}
        )
        return at if np.allclose(clipped, own, 1e-6, 0) else None


def _expression(value: Any) -> ca.SX:
    return value if isinstance(value, ca.SX) else ca.SX(float(value))
