"""Scalar expressions. Equal ones are one object, so that a value can be recognized again."""

import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gym_newton_refine.reading.paths import NUMBERS

MOST_NODES = 200_000  # in one trace, used or not

_NUMPY_NAMES = (
    "sqrt exp log log1p expm1 sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh "
    "arctanh floor ceil sign absolute negative add subtract multiply divide power mod arctan2 "
    "minimum maximum less less_equal equal logical_not logical_and logical_or"
)
# Each operation, on numbers or on arrays of them.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    "erf": np.vectorize(math.erf, otypes=[float]),
    "select": np.where,
    "interpolate": lambda x, table: np.interp(x, table.grid, table.values),
}
_TRUTHS = {"less", "less_equal", "equal", "logical_not", "logical_and", "logical_or"}
_KEEP_WHOLE = {"add", "subtract", "multiply", "mod", "minimum", "maximum", "absolute", "negative"}
_COMMUTING = {"add", "multiply", "minimum", "maximum", "equal", "logical_and", "logical_or"}


class Untraceable(ValueError):
    """Why a step cannot be turned into equations."""


class TooLarge(BaseException):
    """A limit on the trace's size, which no branch may absorb."""


class Curve:
    """The fixed points of a piecewise linear function, which is flat beyond its ends."""

    def __init__(self, grid: Any, values: Any) -> None:
        self.grid, self.values = np.asarray(grid, float), np.asarray(values, float)


class Node:
    """An input, or an operation on nodes and numbers.

    Attributes:
        value: What it is in the state that is traced.
        kind: `bool`, `int` or `float`.
        support: The inputs that it depends on.
    """

    __slots__ = ("kind", "number", "op", "operands", "support", "value")

    def __init__(self, op: str, operands: tuple[Any, ...], value: Any, kind: type) -> None:
        self.op, self.operands, self.value, self.kind = op, operands, value, kind
        _shared.count = self.number = _shared.count + 1
        if self.number > MOST_NODES:
            raise TooLarge(f"it takes over {MOST_NODES:,} operations")
        self.support: frozenset[Any] = frozenset(() if operands else [self])
        for operand in operands:
            if isinstance(operand, Node) and not operand.support <= self.support:
                inputs = operand.support
                self.support = inputs if self.support <= inputs else self.support | inputs

    __hash__ = object.__hash__
    if TYPE_CHECKING:  # `_define_operators` adds them all
        __add__ = __sub__ = __eq__ = __ne__ = __gt__ = __ge__ = cast(Any, None)

    def __bool__(self) -> bool:
        return _shared.decide(truth(self))

    def __index__(self) -> int:
        if not float(self.value).is_integer():
            raise TypeError("it needs a whole number")
        return int(_shared.pin(self))

    def __float__(self) -> float:
        raise TypeError("it needs a plain number, and this one depends on the step")

    def __format__(self, form: str) -> str:
        return "?"

    def __copy__(self, *memo: Any) -> "Node":
        return self

    __deepcopy__ = __pos__ = conjugate = __copy__


class Unknown(Node):
    """What could not be traced. That only matters if the result depends on it."""

    __slots__ = ("reason",)

    def __init__(self, reason: str) -> None:
        super().__init__("unknown", (), math.nan, float)
        self.reason = reason


class _Shared(threading.local):
    """What the nodes of one thread's trace have in common. `Branches` sets the two functions."""

    count = 0
    nodes: dict[tuple[Any, ...], Node]
    decide: Callable[[Any], bool]
    pin: Callable[[Node], Any]


_shared = _Shared()


def start_graph(decide: Callable[[Any], bool], pin: Callable[[Node], Any]) -> None:
    _shared.count, _shared.nodes, _shared.decide, _shared.pin = 0, {}, decide, pin


def kind_of(value: Any) -> type:
    if isinstance(value, Node):
        return value.kind
    return (
        bool
        if isinstance(value, bool | np.bool_)
        else int
        if hasattr(value, "__index__")
        else float
    )


def value_of(value: Any) -> Any:
    return value.value if isinstance(value, Node) else value


def support_of(values: Iterable[Any]) -> set[Any]:
    return set().union(*(value.support for value in values if isinstance(value, Node)))


def is_same(a: Any, b: Any) -> bool:
    return a is b or (isinstance(a, NUMBERS) and isinstance(b, NUMBERS) and bool(a == b))


def is_op(value: Any, *names: str) -> bool:
    return isinstance(value, Node) and value.op in names


def apply(op: str, *operands: Any) -> Any:
    """An operation's node; or something simpler that is equal to it."""
    for operand in operands:
        if not isinstance(operand, (Node, Curve, *NUMBERS)):
            raise TypeError(f"{op} cannot take a {type(operand).__name__}")
    kind = _result_kind(op, operands)
    if op in _COMMUTING:
        operands = tuple(sorted(operands, key=lambda each: getattr(each, "number", math.inf)))
    is_symbolic = any(isinstance(operand, Node) for operand in operands)
    if is_symbolic and (simpler := _simplified(op, *operands)) is not None:
        return simpler
    key = (op, *((id(each),) if isinstance(each, Node) else each for each in operands))
    if is_symbolic and key in _shared.nodes:
        return _shared.nodes[key]
    numbers = (each if isinstance(each, Curve) else float(value_of(each)) for each in operands)
    value = float(OPERATIONS[op](*numbers))
    value = kind(value) if math.isfinite(value) else value
    return _shared.nodes.setdefault(key, Node(op, operands, value, kind)) if is_symbolic else value


def _result_kind(op: str, operands: tuple[Any, ...]) -> type:
    if op in _TRUTHS:
        return bool
    kinds = set(map(kind_of, operands[op == "select" :]))
    if op in ("floor", "ceil") or (float not in kinds and (op in _KEEP_WHOLE or op == "select")):
        return bool if op == "select" and kinds == {bool} else int
    return float


def _simplified(op: str, a: Any, b: Any = None, c: Any = None) -> Any:
    """A commuting operation has any number as `b`."""
    if op == "select":
        return _simpler_choice(a, b, c)
    if op in ("logical_and", "logical_or") and (a is b or not isinstance(b, Node)):
        return a if a is b or bool(b) == (op == "logical_and") else bool(b)
    if op in ("logical_and", "logical_or") and any(_negates(*pair) for pair in ((a, b), (b, a))):
        return op == "logical_or"
    if op in ("logical_not", "negative") and is_op(a, op):
        return a.operands[0]
    if op == "power" and (is_same(b, 2) or is_same(b, 0.5)):
        return apply("multiply", a, a) if b == 2 else apply("sqrt", a)
    if op == "multiply" and a is b and is_op(a, "sqrt", "absolute"):
        return a.operands[0] if a.op == "sqrt" else apply(op, *a.operands, *a.operands)
    if (op in ("add", "subtract") and is_same(b, 0)) or (op in ("minimum", "maximum") and a is b):
        return a
    if op in ("multiply", "divide", "power") and is_same(b, 1):
        return a
    if (op == "multiply" and is_same(b, 0)) or (op == "divide" and is_same(a, 0)):
        return 0.0
    if op in ("floor", "ceil") and a.kind is int and a.operands:
        return a
    return _simpler_count(op, a, b) if kind_of(a) is kind_of(b) is int else None


def _negates(a: Node, b: Node) -> bool:
    return a.op == "logical_not" and a.operands[0] is b


def _simpler_count(op: str, a: Any, b: Any) -> Any:
    """Whole numbers keep one offset, so that ``t + 1 - 1`` is the index ``t``."""
    (first, shift), (second, other) = _offset(a), _offset(b)
    if op == "subtract" and second is None:
        return apply("add", a, -b)
    if op == "add" and second is None and shift:
        return apply("add", first, shift + b)
    if op in ("equal", "subtract", "less", "less_equal") and first is second:
        return apply(op, shift, other)
    return None


def _offset(value: Any) -> tuple[Any, int]:
    if not isinstance(value, Node):
        return None, value
    has_one = value.op == "add" and not isinstance(value.operands[1], Node)
    return value.operands if has_one else (value, 0)  # type: ignore[return-value]


def _simpler_choice(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Node):
        return a if condition else b
    if condition.op == "logical_not":
        return select(condition.operands[0], b, a)
    if is_same(a, b):
        return a
    if is_op(a, "select") and a.operands[0] is condition:
        return select(condition, a.operands[1], b)
    if is_op(b, "select") and b.operands[0] is condition:
        return select(condition, a, b.operands[2])
    if kind_of(a) is kind_of(b) is bool:
        a, b = a is condition or a, False if b is condition else b
        if not isinstance(b, Node):
            return either(negation(condition), a) if b else both(condition, a)
        if not isinstance(a, Node) and a:
            return either(condition, b)
        return either(both(condition, a), both(negation(condition), b))
    return _pushed_down(condition, a, b) if isinstance(a, Node) and is_op(b, a.op) else None


def _pushed_down(condition: Node, a: Node, b: Node) -> Any:
    """Choose between the only operands that differ, so that what follows is not done twice."""
    for operands in (b.operands, b.operands[::-1])[: 1 + (a.op in _COMMUTING)]:
        pairs = list(zip(a.operands, operands, strict=True))
        differing = [pair for pair in pairs if not is_same(*pair)]
        if len(differing) == 1 and a.op not in ("interpolate", "select", "series", "power"):
            return apply(a.op, *(select(condition, *pair) for pair in pairs))
    return None


def truth(value: Any) -> Any:
    return value if kind_of(value) is bool else negation(apply("equal", value, 0))


def truncated(x: Any) -> Any:
    return select(x < 0, apply("ceil", x), apply("floor", x)) if kind_of(x) is float else x


def negation(value: Any) -> Any:
    return apply("logical_not", truth(value))


def both(a: Any, b: Any) -> Any:
    return apply("logical_and", truth(a), truth(b))


def either(a: Any, b: Any) -> Any:
    return apply("logical_or", truth(a), truth(b))


def select(condition: Any, a: Any, b: Any) -> Any:
    if not isinstance(condition, Node):
        return a if condition else b
    return apply("select", truth(condition), a, b)


def _power(a: Any, b: Any) -> Any:
    """A whole exponent is held fixed, since a varying one would need a positive base."""
    is_whole = isinstance(b, Node) and b.op == "input" and float(b.value).is_integer()
    return apply("power", a, _shared.pin(b) if is_whole and b.is_steady else b)  # type: ignore[attr-defined]


def _logical(join: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def bitwise(a: Any, b: Any) -> Any:
        if not all(kind_of(each) is bool or value_of(each) in (0, 1) for each in (a, b)):
            raise TypeError("a bitwise operation only applies to truths here")
        return join(a, b)

    return bitwise


def _operation(op: str) -> Callable[..., Any]:
    return lambda *operands: apply(op, *operands)


# Python's operators on scalars.
OPERATORS: dict[Callable[..., Any], Callable[..., Any]] = {
    operator.add: _operation("add"),
    operator.sub: _operation("subtract"),
    operator.mul: _operation("multiply"),
    operator.truediv: _operation("divide"),
    operator.mod: _operation("mod"),
    operator.floordiv: lambda a, b: apply("floor", apply("divide", a, b)),
    operator.pow: _power,
    operator.and_: _logical(both),
    operator.or_: _logical(either),
    operator.xor: _logical(lambda a, b: negation(apply("equal", a, b))),
    operator.lt: _operation("less"),
    operator.le: _operation("less_equal"),
    operator.gt: lambda a, b: apply("less", b, a),
    operator.ge: lambda a, b: apply("less_equal", b, a),
    operator.eq: _operation("equal"),
    operator.ne: lambda a, b: negation(apply("equal", a, b)),
    operator.neg: _operation("negative"),
    operator.abs: _operation("absolute"),
    operator.invert: negation,
}


def _define_operators() -> None:
    def method(function: Callable[..., Any], order: int) -> Callable[..., Any]:
        def run(*operands: Any) -> Any:
            is_scalar = all(isinstance(each, (Node, *NUMBERS)) for each in operands)
            return function(*operands[::order]) if is_scalar else NotImplemented

        return run

    for symbol, function in OPERATORS.items():
        name = symbol.__name__.rstrip("_")
        setattr(Node, f"__{name}__", method(function, 1))
        setattr(Node, f"__r{name}__", method(function, -1))
    for name in _NUMPY_NAMES.split():  # which NumPy calls on the entries of an array of objects
        setattr(Node, name, _operation(name))


_define_operators()


def in_order(roots: Iterable[Any], stop: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """The nodes under some roots, each after its operands. What is under a `stop` is left out."""
    found, waiting = set[Node](), [root for root in roots if isinstance(root, Node)]
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            if stop is None or not stop(node):
                waiting += [each for each in node.operands if isinstance(each, Node)]
    return iter(sorted(found, key=lambda node: node.number))


def mapped(
    roots: Iterable[Any], given: Mapping[Node, Any], make: Callable[[Node, list[Any]], Any]
) -> list[Any]:
    """Work out each root from the `given` results, by making each node's from its operands'."""
    roots, results = list(roots), dict[Node, Any]()

    def result(value: Any) -> Any:
        return results[value] if isinstance(value, Node) else value

    for node in in_order(roots, given.__contains__):
        results[node] = given[node] if node in given else make(node, [*map(result, node.operands)])
    return [result(root) for root in roots]


def rebuilt(node: Node, operands: list[Any]) -> Any:
    if all(map(operator.is_, node.operands, operands)):
        return node
    return node.at(*operands) if node.op == "series" else apply(node.op, *operands)  # type: ignore[attr-defined]


def substitute(roots: Iterable[Any], given: Mapping[Node, Any]) -> list[Any]:
    return mapped(roots, given, rebuilt)


def evaluate(roots: Iterable[Any], given: Mapping[Node, Any]) -> list[Any]:
    """On arrays of values for the inputs. An input that is not given keeps its own."""

    def make(node: Node, operands: list[Any]) -> Any:
        if node.op not in OPERATIONS:
            return node.value
        return 1.0 * OPERATIONS[node.op](*operands)

    return mapped(roots, given, make)
