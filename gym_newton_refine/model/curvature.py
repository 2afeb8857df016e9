"""A convex quadratic model of a cost, whatever the cost is.

A Hessian is a sum with one term for each operation: its own second derivative, weighted by its
adjoint, which is how much the cost depends on it. The convex terms are kept, as in the generalized
Gauss-Newton method. A kink has no second derivative, so it gets that of the parabola which touches
it from above, as in iteratively reweighted least squares.

Kinks and roots are also rounded off, each by as much as changes the cost by `smoothing`. So no
units of a state or a control enter.
"""

import functools

import casadi as ca

from gym_newton_refine.symbolic.graph import nodes_of

_KINKS = {ca.OP_FABS: 1, ca.OP_FMAX: 0.5, ca.OP_FMIN: -0.5}  # the share of |a - b| in each
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_LARGE = 1e100  # stands for infinity, where that would make a NaN


def quadratic_model(cost: ca.SX, w: ca.SX, smoothing: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The gradient of the rounded cost, and a positive semidefinite Hessian."""
    nodes, terms = nodes_of(cost, w), _Terms(smoothing)
    adjoints = {len(nodes) - 1: ca.SX(1)}
    gradient, called = ca.SX(w.numel(), 1), ca.SX(w.numel(), w.numel())
    for place in reversed(range(len(nodes))):
        (value, operands, varies), adjoint = nodes[place], adjoints.get(place, ca.SX(0))
        if not varies or adjoint.is_zero():
            continue
        if not operands:
            gradient += adjoint * ca.gradient(value, w)
            called += adjoint * ca.hessian(value, w)[0]
            continue
        values, varying = zip(*((nodes[i].value, nodes[i].varies) for i in operands), strict=True)
        shares = terms.add(value.op(), values, varying, adjoint)
        for i, share in zip(operands, shares, strict=False):
            adjoints[i] = adjoints.get(i, 0) + share
    convex, rest = _outer_products(terms.convex, w), _outer_products(terms.rest, w) + called
    return gradient, _if_convex(convex + rest, convex + _positive_diagonal(rest))


def where_convex(hessian: ca.SX) -> ca.SX:
    """A Hessian where it passes for convex, and elsewhere the positive part of its diagonal."""
    return _if_convex(hessian, _positive_diagonal(hessian))


class _Terms:
    """A Hessian, as terms (weight, a, b) that each stand for weight · ∇a ∇bᵀ.

    Attributes:
        rest: Those of products, quotients and negated squares, whose sum may or may not be convex.
    """

    def __init__(self, smoothing: ca.SX) -> None:
        self._smoothing = smoothing
        self.convex: list[tuple[ca.SX, ca.SX, ca.SX]] = []
        self.rest: list[tuple[ca.SX, ca.SX, ca.SX]] = []

    def add(
        self, code: int, values: tuple[ca.SX, ...], varying: tuple[bool, ...], adjoint: ca.SX
    ) -> list[ca.SX]:
        """Take in one operation. Returns what it adds to the adjoint of each operand."""
        a, b = (*values, ca.SX(0))[:2]
        if code in _KINKS:
            slope = self._cone([a - b], _KINKS[code] * adjoint)[0]
            return [slope] if code == ca.OP_FABS else [adjoint / 2 + slope, adjoint / 2 - slope]
        if code == ca.OP_HYPOT:
            return self._cone([a, b], adjoint)
        power = (
            0.5 if code == ca.OP_SQRT else float(b) if code in _POWERS and b.is_constant() else 0
        )
        rounding = (
            (self._smoothing / (ca.fabs(adjoint) + 1 / _LARGE)) ** (1 / power)
            if 0 < power < 2
            else 0
        )
        of_a, of_b, aa, ab, bb = _derivatives(code, len(values))(a + rounding, b, adjoint)
        if len(values) == 2 and all(varying):
            self.rest += [(aa, a, a), (ab, a, b), (ab, b, a), (bb, b, b)]
        else:
            weight, operand = (aa, a) if varying[0] else (bb, b)
            self.convex.append((ca.fmax(weight, 0), operand, operand))
            self.rest += [(ca.fmin(weight, 0), a, a)] if code == ca.OP_SQ else []
        return [of_a, of_b]

    def _cone(self, entries: list[ca.SX], weight: ca.SX) -> list[ca.SX]:
        """For weight · ‖entries‖, which is only rounded where it is convex."""
        sizes = [ca.fmin(ca.fmax(entry, -_LARGE), _LARGE) for entry in entries]
        squares, rising = sum(size**2 for size in sizes), ca.fmax(weight, 0) ** 2
        curvature = rising / ca.sqrt(rising * squares + self._smoothing**2)
        self.convex += [(curvature, entry, entry) for entry in entries]
        falling = ca.fmin(weight, 0) / ca.sqrt(squares + _LARGE**-2)
        return [(curvature + falling) * size for size in sizes]


@functools.cache
def _derivatives(code: int, operands: int) -> ca.Function:
    """(a, b, adjoint) -> an operation's first and second derivatives, times the adjoint."""
    a, b, adjoint = (ca.SX.sym(name) for name in ("a", "b", "adjoint"))
    value = ca.SX.unary(code, a) if operands == 1 else ca.SX.binary(code, a, b)
    of_a, of_b = (ca.jtimes(value, operand, adjoint, True) for operand in (a, b))
    second = [ca.jacobian(*pair) for pair in ((of_a, a), (of_a, b), (of_b, b))]
    return ca.Function("derivatives", [a, b, adjoint], [*map(ca.densify, [of_a, of_b, *second])])


def _outer_products(terms: list[tuple[ca.SX, ca.SX, ca.SX]], w: ca.SX) -> ca.SX:
    """A root has no slope at zero, and then adds no curvature to what follows it."""
    if not (terms := [term for term in terms if not term[0].is_zero()]):
        return ca.SX(w.numel(), w.numel())
    weights, left, right = (ca.vertcat(*column) for column in zip(*terms, strict=True))
    slopes = ca.jacobian(ca.vertcat(left, right), w)
    entries = ca.vec(slopes.nz[:])
    finite = ca.SX(slopes.sparsity(), ca.if_else(ca.fabs(entries) < _LARGE, entries, 0))
    left, right = ca.vertsplit(finite, len(terms))
    return left.T @ ca.diag(weights) @ right


def _positive_diagonal(hessian: ca.SX) -> ca.SX:
    return ca.diag(ca.fmax(ca.diag(hessian), 0))


def _if_convex(hessian: ca.SX, otherwise: ca.SX) -> ca.SX:
    """It passes for convex if neither its diagonal nor its 2 by 2 minors are negative."""
    convex, pattern = ca.SX(1), hessian.sparsity() + otherwise.sparsity()
    for i, j in zip(*ca.tril(hessian).sparsity().get_triplet(), strict=True):
        minor = hessian[i, i] * hessian[j, j] - (1 - 1e-9) * hessian[i, j] ** 2
        convex = ca.logic_and(convex, (hessian[i, i] if i == j else minor) >= 0)
    pairs = zip(*(ca.project(m, pattern).nonzeros() for m in (hessian, otherwise)), strict=True)
    chosen = [a if ca.is_equal(a, b) else ca.if_else(convex, a, b) for a, b in pairs]
    return ca.sparsify(ca.SX(pattern, ca.vertcat(ca.SX(0, 1), *chosen)))
