"""A Jacobian by vertex elimination, which needs fewer operations than a forward or a reverse sweep.

Each edge of an expression's graph has a partial derivative. Removing a vertex joins each edge into
it with each edge out of it, by the chain rule. In the end, only edges from inputs to outputs are
left. Markowitz's rule always removes the vertex with the fewest such pairs. See Griewank and
Walther, *Evaluating Derivatives* (2008), chapters 9 and 10.
"""

import functools
import heapq
from collections import defaultdict

import casadi as ca

from gym_newton_refine.symbolic.graph import nodes_of

MOST_OPERATIONS = 2000  # of a function: Python takes about half a second over that many

# A choice must pass on none of the other branch's NaN, so its derivative is no product.
_SMOOTH = "ADD SUB MUL DIV NEG SQ TWICE INV SQRT EXP LOG SIN COS TAN TANH ATAN CONSTPOW".split()
_KNOWN = {getattr(ca, f"OP_{name}") for name in (*_SMOOTH, "INPUT", "OUTPUT", "CONST")}


def can_eliminate(function: ca.Function) -> bool:
    count = function.n_instructions()
    return count <= MOST_OPERATIONS and set(map(function.instruction_id, range(count))) <= _KNOWN


def eliminated_jacobian(values: ca.SX, variables: ca.SX) -> ca.SX:
    """Of a dense vector, from a function that `can_eliminate`."""
    outputs, nodes = values.nonzeros(), nodes_of(values, variables)
    place = {node.value.element_hash(): i for i, node in enumerate(nodes)}
    into: defaultdict[int, dict[int, ca.SX]] = defaultdict(dict)
    out_of: defaultdict[int, set[int]] = defaultdict(set)

    def join(source: int, target: int, slope: ca.SX) -> None:
        into[target][source] = into[target].get(source, 0) + slope
        out_of[source].add(target)

    inner = {i for i, node in enumerate(nodes) if node.varies and node.operands}
    for i in sorted(inner):
        operands = [nodes[j].value for j in nodes[i].operands]
        slopes = _partials(nodes[i].value.op(), len(operands)).call(operands)
        for j, slope in zip(nodes[i].operands, slopes, strict=True):
            if nodes[j].varies:
                join(j, i, slope)
    for row, value in enumerate(outputs):  # each output has a vertex of its own
        join(place[value.element_hash()], len(nodes) + row, ca.SX(1))

    def rank(vertex: int) -> tuple[int, int]:
        return len(into[vertex]) * len(out_of[vertex]), vertex

    waiting = sorted(map(rank, inner))
    while waiting:
        vertex = (best := heapq.heappop(waiting))[1]
        if vertex not in inner or best != rank(vertex):
            continue
        inner.remove(vertex)
        for target in sorted(out_of[vertex]):
            outer = into[target].pop(vertex)
            for source, slope in into[vertex].items():
                join(source, target, outer * slope)
        for source in into[vertex]:
            out_of[source].remove(vertex)
        for neighbour in inner & {*into[vertex], *out_of[vertex]}:
            heapq.heappush(waiting, rank(neighbour))

    jacobian = ca.SX(len(outputs), variables.numel())
    for column, variable in enumerate(variables.nonzeros()):
        source = place.get(variable.element_hash(), -1)
        for target in out_of[source]:
            jacobian[target - len(nodes), column] = into[target][source]
    return jacobian


@functools.cache
def _partials(operation: int, count: int) -> ca.Function:
    operands = [ca.SX.sym("operand") for _ in range(count)]
    value = (ca.SX.unary if count == 1 else ca.SX.binary)(operation, *operands)
    return ca.Function("partials", operands, [ca.gradient(value, each) for each in operands])
