"""Evaluate Python's expressions on traced values."""

import abc
import ast
import operator
from collections.abc import Callable
from typing import Any

from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.branches import Locals, Maybe, chosen, maybe, without_gaps
from gym_newton_refine.tracing.graph import Node, Unknown, Untraceable
from gym_newton_refine.tracing.interpreter.frames import RESULT, Frame
from gym_newton_refine.tracing.interpreter.objects import Objects
from gym_newton_refine.tracing.interpreter.unread import Routed
from gym_newton_refine.tracing.library.rotations import stand_in

_NAMES = (
    "Add:add Sub:sub Mult:mul Div:truediv FloorDiv:floordiv Mod:mod Pow:pow MatMult:matmul "
    "BitAnd:and_ BitOr:or_ BitXor:xor LShift:lshift RShift:rshift USub:neg UAdd:pos Invert:invert "
    "Eq:eq NotEq:ne Lt:lt LtE:le Gt:gt GtE:ge Is:is_ IsNot:is_not"
)
SYMBOLS: dict[type, Callable[..., Any]] = {
    getattr(ast, pair.split(":")[0]): getattr(operator, pair.split(":")[1])
    for pair in _NAMES.split()
}


class Expressions(Objects):
    """Each kind of expression has a method, which is named after its class in `ast`."""

    @abc.abstractmethod
    def define(self, tree: ast.FunctionDef | ast.Lambda, frame: Frame) -> Callable[..., Any]: ...

    def visit(self, tree: ast.AST, frame: Frame) -> Any:
        if (method := getattr(self, f"_{type(tree).__name__}", None)) is None:
            raise Untraceable(f"Python's {type(tree).__name__} construct is not traced")
        return method(tree, frame)

    def assign(self, target: ast.expr, value: Any, frame: Frame) -> None:
        if isinstance(target, ast.Name):
            frame.store(target.id, value)
        elif isinstance(target, ast.Attribute):
            self.set_attribute(self.visit(target.value, frame), frame.mangled(target.attr), value)
        elif isinstance(target, ast.Subscript):
            self.set_item(self.visit(target.value, frame), self.visit(target.slice, frame), value)
        elif isinstance(target, ast.Tuple | ast.List):
            self.branches.both_ways(lambda: self._unpack(target.elts, chosen(value), frame))

    def _unpack(self, targets: list[ast.expr], value: Any, frame: Frame) -> None:
        is_vague = isinstance(value, Node)
        values = [value] * len(targets) if is_vague else without_gaps(list(self.entries(value)))
        for i, target in enumerate(targets):
            if isinstance(target, ast.Starred):
                end = len(values) - (len(targets) - i - 1)
                values[i:end] = [values[i:end]]
        for target, each in zip(targets, values, strict=True):
            self.assign(target.value if isinstance(target, ast.Starred) else target, each, frame)

    def _Constant(self, tree: ast.Constant, frame: Frame) -> Any:
        return tree.value

    def _Name(self, tree: ast.Name, frame: Frame) -> Any:
        value = frame.load(tree.id)
        return stand_in(value.original if isinstance(value, Routed) else value)

    def _NamedExpr(self, tree: ast.NamedExpr, frame: Frame) -> Any:
        frame.store(tree.target.id, value := self.visit(tree.value, frame))
        return value

    def _Attribute(self, tree: ast.Attribute, frame: Frame) -> Any:
        return self.attribute(self.visit(tree.value, frame), frame.mangled(tree.attr))

    def _Subscript(self, tree: ast.Subscript, frame: Frame) -> Any:
        return self.item(self.visit(tree.value, frame), self.visit(tree.slice, frame))

    def _Slice(self, tree: ast.Slice, frame: Frame) -> Any:
        return slice(
            *(part and self.visit(part, frame) for part in (tree.lower, tree.upper, tree.step))
        )

    def _List(self, tree: ast.List | ast.Tuple | ast.Set, frame: Frame) -> list[Any]:
        return self._spread(tree.elts, frame)

    def _Tuple(self, tree: ast.Tuple, frame: Frame) -> Any:
        return tuple(self._List(tree, frame))

    def _Set(self, tree: ast.Set, frame: Frame) -> Any:
        return set(self._List(tree, frame))

    def _spread(self, trees: list[ast.expr], frame: Frame) -> list[Any]:
        values: list[Any] = []
        for tree in trees:
            if isinstance(tree, ast.Starred):
                values += self.entries(self.visit(tree.value, frame))
            else:
                values.append(self.visit(tree, frame))
        return values

    def _Dict(self, tree: ast.Dict, frame: Frame) -> Any:
        parts = [(key and self.visit(key, frame), self.visit(value, frame), key is None)
                 for key, value in zip(tree.keys, tree.values, strict=True)]  # fmt: skip

        def build() -> Any:
            found: dict[Any, Any] = {}
            for key, value, is_spread in parts:
                if is_spread and isinstance(chosen(value), Node):
                    return value
                found |= dict(chosen(value)) if is_spread else {chosen(key): value}
            return found

        return self.branches.both_ways(build)

    def _JoinedStr(self, tree: ast.JoinedStr, frame: Frame) -> Any:
        """Text with a node in it only ever goes into a log or an `info`."""
        parts = [self.visit(part, frame) for part in tree.values]
        is_text = all(isinstance(part, str) for part in parts)
        return "".join(parts) if is_text else self.branches.unknown("text is not traced")

    def _FormattedValue(self, tree: ast.FormattedValue, frame: Frame) -> Any:
        value, form = self.visit(tree.value, frame), tree.format_spec
        value = self.branches.both_ways(lambda: chosen(value))
        is_plain = isinstance(value, str | int) and form is None and tree.conversion < 0
        return format(value) if is_plain else None

    def _UnaryOp(self, tree: ast.UnaryOp, frame: Frame) -> Any:
        value = self.visit(tree.operand, frame)
        if isinstance(tree.op, ast.Not):
            return graph.negation(self.truth(value))
        return self.operate(SYMBOLS[type(tree.op)], value)

    def _BinOp(self, tree: ast.BinOp, frame: Frame) -> Any:
        operands = self.visit(tree.left, frame), self.visit(tree.right, frame)
        return self.operate(SYMBOLS[type(tree.op)], *operands)

    def _BoolOp(self, tree: ast.BoolOp, frame: Frame) -> Any:
        value, stops_at = self.visit(tree.values[0], frame), isinstance(tree.op, ast.Or)
        for operand in tree.values[1:]:
            value = self._go_on(value, stops_at, lambda: self.visit(operand, frame))  # noqa: B023
        return value

    def _go_on(self, value: Any, stops_at: bool, rest: Callable[[], Any]) -> Any:
        condition = self.truth(value)
        return self.branches.both_ways(lambda: value if bool(condition) == stops_at else rest())

    def _Compare(self, tree: ast.Compare, frame: Frame) -> Any:
        def compare(left: Any, i: int) -> Any:
            right, op = self.visit(tree.comparators[i], frame), tree.ops[i]
            if isinstance(op, ast.In | ast.NotIn):
                found = self.operate(operator.contains, right, left)
                found = found if isinstance(op, ast.In) else graph.negation(found)
            else:
                found = self.operate(SYMBOLS[type(op)], left, right)
            is_last = i + 1 == len(tree.ops)
            return found if is_last else self._go_on(found, False, lambda: compare(right, i + 1))

        return compare(self.visit(tree.left, frame), 0)

    def _IfExp(self, tree: ast.IfExp, frame: Frame) -> Any:
        test = self.truth(self.visit(tree.test, frame))
        return self.branches.both_ways(
            lambda: self.visit(tree.body if test else tree.orelse, frame)
        )

    def _Lambda(self, tree: ast.Lambda, frame: Frame) -> Any:
        return self.define(tree, frame)

    def _Call(self, tree: ast.Call, frame: Frame) -> Any:
        function, arguments = self.visit(tree.func, frame), self._spread(tree.args, frame)
        if function is super and not arguments:
            return super(
                frame.load("__class__"), frame.load(frame.function.__code__.co_varnames[0])
            )
        options: dict[str, Any] = {}
        for keyword in tree.keywords:
            if isinstance(value := self.visit(keyword.value, frame), Unknown) and not keyword.arg:
                return value
            options |= {keyword.arg: value} if keyword.arg else value
        self.branches.line = interpreted_line = frame.function.__code__.co_filename, tree.lineno
        result = self.branches.both_ways(
            lambda: self.call(function, without_gaps(arguments), options)
        )
        self.branches.line = interpreted_line
        return result

    def _ListComp(self, tree: Any, frame: Frame) -> Any:
        """An entry that a filter may drop becomes a `Maybe`."""
        inner, found = Frame(frame.function, Locals(), frame), list[Any]()
        element = ast.Tuple([tree.key, tree.value]) if hasattr(tree, "key") else tree.elt

        def loop(depth: int, present: Any) -> None:
            if depth == len(tree.generators):
                value = self.branches.both_ways(
                    lambda: maybe(bool(present), present and self.visit(element, inner))
                )
                found.extend([value] * (getattr(value, "present", True) is not False))
                return
            clause = tree.generators[depth]
            for entry in self.entries(self.visit(clause.iter, inner)):
                kept = graph.both(present, entry.present) if isinstance(entry, Maybe) else present
                self.assign(
                    clause.target, entry.value if isinstance(entry, Maybe) else entry, inner
                )
                for test in clause.ifs:
                    kept = self._go_on(kept, False, lambda: self.truth(self.visit(test, inner)))  # noqa: B023
                if kept is not False:
                    loop(depth + 1, kept)

        loop(0, True)
        return found

    _GeneratorExp = _ListComp

    def _SetComp(self, tree: ast.SetComp, frame: Frame) -> Any:
        return self.call(set, [self._ListComp(tree, frame)])

    def _DictComp(self, tree: ast.DictComp, frame: Frame) -> Any:
        return self.call(dict, [self._ListComp(tree, frame)])

    def _Yield(self, tree: ast.Yield, frame: Frame) -> None:
        """A generator is run to its end at once, and gives a list."""
        self.branches.touch(entries := frame.variables[RESULT])
        entries.append(tree.value and self.visit(tree.value, frame))
