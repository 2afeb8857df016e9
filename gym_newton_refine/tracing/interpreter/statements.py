"""Run Python's statements on traced values."""

import ast
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

from gym_newton_refine.sandbox.confine import halt_if_unwanted
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.branches import ABSENT, Maybe, chosen, has_gaps, is_steady
from gym_newton_refine.tracing.graph import Node, TooLarge, Untraceable
from gym_newton_refine.tracing.indexing import close_gaps
from gym_newton_refine.tracing.interpreter.expressions import SYMBOLS, Expressions
from gym_newton_refine.tracing.interpreter.frames import (
    BROKE,
    CONTINUED,
    FLAGS,
    RESULT,
    RETURNED,
    Frame,
    bind,
)
from gym_newton_refine.tracing.interpreter.source import definition_of
from gym_newton_refine.tracing.interpreter.unread import run_unread

MOST_TURNS = 10_000  # of one `while` loop


class Interpreter(Expressions):
    _handlers = 0  # the `try` blocks that are open

    @functools.cached_property
    def _definitions(self) -> dict[types.CodeType, Any]:
        return {}

    def run(self, function: types.FunctionType, arguments: list[Any], options: Any) -> Any:
        code = function.__code__
        if code not in self._definitions:
            self._definitions[code] = definition_of(function)
        if (tree := self._definitions[code]) is None:
            return run_unread(function, arguments, options, self)
        defaults = function.__defaults__ or (), function.__kwdefaults__ or {}
        frame = Frame(function, bind(tree.args, *defaults, arguments, options))
        return self._body(tree, frame, bool(code.co_flags & inspect.CO_GENERATOR))

    def define(self, tree: ast.FunctionDef | ast.Lambda, frame: Frame) -> Callable[..., Any]:
        given, frame.is_captured = tree.args, True
        defaults = [self.visit(each, frame) for each in given.defaults]
        pairs = zip(given.kwonlyargs, given.kw_defaults, strict=True)
        named = {name.arg: self.visit(value, frame) for name, value in pairs if value}
        yields = any(isinstance(each, ast.Yield) for each in ast.walk(tree))

        def function(*arguments: Any, **options: Any) -> Any:
            variables = bind(given, defaults, named, arguments, options)
            return self._body(tree, Frame(frame.function, variables, frame), yields)

        function.is_interpreted = True  # type: ignore[attr-defined]
        return function

    def _body(self, tree: ast.FunctionDef | ast.Lambda, frame: Frame, yields: bool) -> Any:
        if isinstance(tree, ast.Lambda):
            return self.visit(tree.body, frame)
        entries = frame.variables.setdefault(RESULT, []) if yields else None
        self.block([*tree.body, ast.Return(lineno=tree.end_lineno or 0)], frame)
        if not frame.is_captured:
            self.branches.forget(frame.variables)
        return entries if yields else frame.variables[RESULT]

    def block(self, statements: list[ast.stmt], frame: Frame) -> None:
        halt_if_unwanted()
        for i, statement in enumerate(statements, 1):
            self.branches.line = place = frame.function.__code__.co_filename, statement.lineno
            try:
                self.visit(statement, frame)
            except (Exception, TooLarge) as error:
                vars(error).setdefault("place", place)
                raise
            if (leaving := frame.is_leaving(*FLAGS)) is not False:
                if statements[i:]:
                    self._unless(leaving, frame, lambda: self.block(statements[i:], frame))  # noqa: B023
                return

    def _unless(self, leaving: Any, frame: Frame, work: Callable[[], None]) -> None:
        def go_on() -> None:
            if not leaving:
                for flag in FLAGS:
                    frame.store(flag, False)
                work()

        self.branches.both_ways(go_on)

    def _Expr(self, tree: ast.Expr, frame: Frame) -> None:
        self.visit(tree.value, frame)

    def _Pass(self, tree: ast.stmt, frame: Frame) -> None:
        pass

    _Assert = _Pass  # a real step that fails one has no outcome to predict

    def _Global(self, tree: ast.Global | ast.Nonlocal, frame: Frame) -> None:
        frame.shared.update(tree.names)

    _Nonlocal = _Global

    def _Assign(self, tree: ast.Assign, frame: Frame) -> None:
        value = self.visit(tree.value, frame)
        for target in tree.targets:
            self.assign(target, value, frame)

    def _AnnAssign(self, tree: ast.AnnAssign, frame: Frame) -> None:
        if tree.value is not None:
            self.assign(tree.target, self.visit(tree.value, frame), frame)

    def _AugAssign(self, tree: ast.AugAssign, frame: Frame) -> None:
        operands = self.visit(tree.target, frame), self.visit(tree.value, frame)
        self.assign(
            tree.target, self.operate(SYMBOLS[type(tree.op)], *operands, in_place=True), frame
        )

    def _Delete(self, tree: ast.Delete, frame: Frame) -> None:
        def delete(container: Any, key: Any) -> None:
            if has_gaps(container := chosen(container)):
                close_gaps(container)
            self.branches.touch(container)
            del container[key]

        for target in tree.targets:
            if isinstance(target, ast.Attribute):
                self.assign(target, ABSENT, frame)
            elif isinstance(target, ast.Subscript):
                parts = self.visit(target.value, frame), self.visit(target.slice, frame)
                self.branches.both_ways(functools.partial(delete, *parts))

    def _Return(self, tree: ast.Return, frame: Frame) -> None:
        frame.store(RESULT, tree.value and self.visit(tree.value, frame))
        frame.store(RETURNED, True)

    def _Break(self, tree: ast.Break, frame: Frame) -> None:
        frame.store(BROKE, True)

    def _Continue(self, tree: ast.Continue, frame: Frame) -> None:
        frame.store(CONTINUED, True)

    def _If(self, tree: ast.If, frame: Frame) -> None:
        test = self.truth(self.visit(tree.test, frame))
        self.branches.both_ways(lambda: self.block(tree.body if test else tree.orelse, frame))

    def _Match(self, tree: ast.Match, frame: Frame) -> None:
        def test(pattern: ast.pattern) -> ast.expr:
            if isinstance(pattern, ast.MatchOr):
                return ast.BoolOp(ast.Or(), list(map(test, pattern.patterns)))
            if isinstance(pattern, ast.MatchValue):
                return ast.Compare(tree.subject, [ast.Eq()], [pattern.value])
            if isinstance(pattern, ast.MatchAs) and pattern.name is None:
                return ast.Constant(True)
            raise Untraceable("only a `match` on plain values is traced")

        rest: list[ast.stmt] = []
        for case in reversed(tree.cases):
            whole = ast.BoolOp(ast.And(), [test(case.pattern), case.guard or ast.Constant(True)])
            rest = [ast.If(whole, case.body, rest, lineno=case.pattern.lineno)]
        self.block(rest, frame)

    def _For(self, tree: ast.For, frame: Frame) -> None:
        def turn(entry: Any) -> None:
            if not isinstance(entry, Maybe) or entry.present:
                self.assign(tree.target, entry.value if isinstance(entry, Maybe) else entry, frame)
                self.block(tree.body, frame)
                frame.store(CONTINUED, False)

        for entry in self.entries(self.visit(tree.iter, frame)):
            if (stopped := frame.is_leaving(RETURNED, BROKE)) is True:
                break
            self._unless(stopped, frame, functools.partial(turn, entry))
        self._end_loop(tree, frame)

    def _While(self, tree: ast.While, frame: Frame) -> None:
        """A loop that depends on the state is followed for a few more turns than it takes now."""
        branches, spare, over = self.branches, self.branches.effort, False

        def test() -> Any:
            return False if over else self.truth(self.visit(tree.test, frame))

        def turn() -> None:
            self.block(tree.body, frame)
            frame.store(CONTINUED, False)

        for _ in range(MOST_TURNS):
            over = graph.either(over, frame.is_leaving(RETURNED, BROKE))
            goes_on = branches.both_ways(test)
            if isinstance(goes_on, Node) and is_steady(goes_on):
                goes_on = branches.pin(goes_on)
            if isinstance(goes_on, Node) and not goes_on.value and (spare := spare - 1) < 0:
                branches.line, branches.uses_effort = (branches.line[0], tree.lineno), True
                branches.leave_out(goes_on, "a loop takes more turns than were traced")
                goes_on = False
            if (over := graph.negation(goes_on)) is True:
                return self._end_loop(tree, frame)
            self._unless(over, frame, turn)
        raise TooLarge(f"a loop has not ended after {MOST_TURNS:,} turns")

    def _end_loop(self, tree: ast.For | ast.While, frame: Frame) -> None:
        if tree.orelse:
            stopped = frame.is_leaving(RETURNED, BROKE)
            self._unless(stopped, frame, lambda: self.block(tree.orelse, frame))
        frame.store(BROKE, False)

    def _FunctionDef(self, tree: ast.FunctionDef, frame: Frame) -> None:
        function = self.define(tree, frame)
        for decorator in reversed(tree.decorator_list):
            function = self.call(self.visit(decorator, frame), [function])
        frame.store(tree.name, function)

    def _Import(self, tree: ast.Import | ast.ImportFrom, frame: Frame) -> None:
        names: dict[str, Any] = {}
        statement = compile(ast.Module([tree], []), frame.function.__code__.co_filename, "exec")
        exec(statement, frame.function.__globals__, names)  # with the sandbox's own `import`
        for name, value in names.items():
            frame.store(name, value)

    _ImportFrom = _Import

    def _With(self, tree: ast.With, frame: Frame) -> None:
        """Files, locks and error states have no bearing on the result, so none is entered."""
        for item in tree.items:
            value = self.visit(item.context_expr, frame)
            if item.optional_vars is not None:
                self.assign(item.optional_vars, value, frame)
        self.block(tree.body, frame)

    def _Raise(self, tree: ast.Raise, frame: Frame) -> None:
        error = tree.exc and self.visit(tree.exc, frame)
        error = error() if isinstance(error, type) else error
        error = error if isinstance(error, Exception) else RuntimeError("it raises an error")
        error.ends_the_step = not self._handlers  # type: ignore[attr-defined]
        raise error

    def _Try(self, tree: ast.Try, frame: Frame) -> None:
        self._handlers += 1
        try:
            self.block(tree.body, frame)
            rest = tree.orelse
        except Exception as error:
            for handler in () if isinstance(error, Untraceable) else tree.handlers:
                if handler.type is None or isinstance(error, self.visit(handler.type, frame)):
                    frame.store(handler.name or "<error>", error)
                    rest = handler.body
                    break
            else:
                raise
        finally:
            self._handlers -= 1
        self._unless(frame.is_leaving(*FLAGS), frame, lambda: self.block(rest, frame))
        for statement in tree.finalbody:
            self.visit(statement, frame)
