"""Walk the graph of a scalar expression."""

from typing import NamedTuple

import casadi as ca

_STEPPED = "LT LE EQ NE NOT SIGN FLOOR CEIL FMOD REMAINDER COPYSIGN IF_ELSE_ZERO".split()
_JUMPS = {getattr(ca, f"OP_{name}") for name in _STEPPED}
_KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, *_JUMPS}


class Node(NamedTuple):
    """An operation. One that reads a symbol, or a function that is called, has no operands."""

    value: ca.SX
    operands: list[int]  # their places in the list of nodes
    varies: bool


def nodes_of(roots: ca.SX, variables: ca.SX) -> list[Node]:
    """Each operation after its operands, with whether it depends on the variables."""
    symbols = {symbol.element_hash() for symbol in variables.nonzeros()}
    places: dict[int, int] = {}
    nodes: list[Node] = []
    waiting = roots.nonzeros()
    while waiting:
        value = waiting[-1]
        operands = [] if value.is_output() else [value.dep(i) for i in range(value.n_dep())]
        if unseen := [each for each in operands if each.element_hash() not in places]:
            waiting += unseen
        elif (key := waiting.pop().element_hash()) not in places:
            at = [places[operand.element_hash()] for operand in operands]
            called = value.is_output() and ca.depends_on(value, variables)
            places[key] = len(nodes)
            nodes.append(
                Node(value, at, called or key in symbols or any(nodes[i].varies for i in at))
            )
    return nodes


def has_kink(values: ca.SX, variables: ca.SX) -> bool:
    """Whether the slopes in those variables can change at once."""
    nodes = nodes_of(values, variables)
    return any(node.varies and node.value.op() in _KINKS for node in nodes)


def has_jump(function: ca.Function) -> bool:
    """Whether the last bit of some value can change the result by a lot."""
    return not _JUMPS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))
