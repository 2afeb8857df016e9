"""Python's object model on traced values: attributes, operators, iteration and calls.

Wherever that leads into the user's own code, it is interpreted in turn.
"""

import abc
import functools
import inspect
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gym_newton_refine.reading.paths import MISSING, NUMBERS
from gym_newton_refine.sandbox.copying import is_own
from gym_newton_refine.sandbox.stand_ins import SILENT
from gym_newton_refine.tracing import graph, indexing
from gym_newton_refine.tracing.branches import (
    SCALARS,
    Branches,
    Maybe,
    chosen,
    has_gaps,
    without_gaps,
)
from gym_newton_refine.tracing.graph import OPERATORS, Node, Unknown
from gym_newton_refine.tracing.integers import declare
from gym_newton_refine.tracing.interpreter.calls import attempt, call_library, holds_nodes
from gym_newton_refine.tracing.library import arrays
from gym_newton_refine.tracing.library.registry import elementwise, lifted, objects
from gym_newton_refine.tracing.library.rotations import stand_in
from gym_newton_refine.tracing.tables import Table

_READING = "private_open load loadtxt genfromtxt fromfile read_csv read_text read_bytes".split()
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


class Objects(abc.ABC):
    def __init__(self, branches: Branches) -> None:
        self.branches, branches.call = branches, self.call

    @abc.abstractmethod
    def run(self, function: types.FunctionType, arguments: list[Any], options: Any) -> Any:
        """Interpret one of the user's functions."""

    def attribute(self, owner: Any, name: str, *default: Any) -> Any:
        def work() -> Any:
            try:
                return self._attribute(chosen(owner), name)
            except AttributeError:
                if not default:
                    raise
                return default[0]

        return self.branches.both_ways(work)

    def _attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, SCALARS) and (isinstance(owner, Node) or not hasattr(owner, name)):
            is_vague = any(isinstance(each, Unknown) for each in getattr(owner, "support", ()))
            if isinstance(owner, Unknown) or (is_vague and not hasattr(np.float64, name)):
                return owner
            getattr(np.float64, name)
            owner = objects(owner)
        if isinstance(owner, Table) and not hasattr(owner, name):
            owner = owner.whole()
        if isinstance(owner, np.ndarray) and name in ("shape", "size"):
            self.branches.rely_on_length(owner)
            owner = without_gaps(owner)
        kind, instance, member = type(owner), owner, None
        if kind is super:
            kind, instance = owner.__self_class__, owner.__self__
            later = kind.__mro__[kind.__mro__.index(owner.__thisclass__) + 1 :]
            member = next((vars(base)[name] for base in later if name in vars(base)), None)
        elif is_own(kind):
            member = inspect.getattr_static(kind, name, None)
        if isinstance(member, property) and is_own(member.fget):
            return self.call(member.fget, [instance])
        if name in self.branches.class_writes and (isinstance(owner, type) or hasattr(kind, name)):
            return self.branches.unknown(f"it keeps {name} in a class, and not in an instance")
        found = getattr(owner, name)
        if isinstance(found, Maybe):
            found = found.value if found.present else getattr(kind, name)
        return found if id(found) in self.branches.originals else lifted(stand_in(found))

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        def work() -> None:
            target = chosen(owner)
            member = inspect.getattr_static(type(target), name, None)
            if isinstance(member, property) and is_own(member.fset):
                self.call(member.fset, [target, value])
            elif isinstance(target, type):
                self.branches.class_writes.add(name)
            elif not isinstance(target, Node):
                self.branches.touch(getattr(target, "__dict__", None))
                setattr(target, name, value)

        self.branches.both_ways(work)

    def _method(self, value: Any, name: str) -> Any:
        """A special method of the user's own, if there is one."""
        found = getattr(type(value), name, None) if is_own(type(value)) else None
        return found if is_own(found) else None

    def item(self, container: Any, key: Any) -> Any:
        def work() -> Any:
            if method := self._method(whole := chosen(container), "__getitem__"):
                return self.call(method, [whole, key])
            return key if isinstance(key, Unknown) else indexing.get_item(whole, key)

        return attempt(work, "the index", container, key)

    def set_item(self, container: Any, key: Any, value: Any) -> None:
        def work() -> None:
            if method := self._method(whole := chosen(container), "__setitem__"):
                self.call(method, [whole, key, value])
            else:
                indexing.set_item(
                    whole, key, chosen(value) if isinstance(whole, np.ndarray) else value
                )

        failure = attempt(work, "the assignment", container, key, value)
        if isinstance(failure, Node) and isinstance(container, np.ndarray):
            self.branches.touch(container)
            container[...] = failure
        elif isinstance(failure, Unknown):
            raise graph.Untraceable(failure.reason)

    def truth(self, value: Any) -> Any:
        if value is SILENT:
            return graph.truth(self.call(SILENT, []))
        return attempt(lambda: arrays.truth_of(value), "the condition", value)

    def operate(self, symbol: Callable[..., Any], *operands: Any, in_place: bool = False) -> Any:
        name = symbol.__name__.rstrip("_")

        def work() -> Any:
            first, *rest = values = [chosen(each) for each in operands]
            for form, given in (("i" * in_place, values), ("", values), ("r", values[::-1])):
                if method := self._method(given[0], f"__{form}{name}__"):
                    return self.call(method, given)
            if in_place and isinstance(first, list | dict | set):
                self.branches.touch(first)
                return getattr(operator, f"i{name}")(first, *rest)
            result = self._operate(symbol, values)
            if not in_place or not isinstance(first, np.ndarray) or has_gaps(first):
                return result
            self.branches.touch(first)
            first[...] = result
            return first

        return attempt(work, f"the operator {name}", *operands)

    def _operate(self, symbol: Callable[..., Any], values: list[Any]) -> Any:
        if symbol in (operator.is_, operator.is_not):
            if any(isinstance(each, Unknown) for each in values):
                raise TypeError("the value is unknown")
            if {graph.kind_of(each) for each in values} == {bool}:
                symbol = operator.eq if symbol is operator.is_ else operator.ne
        if any(each is SILENT for each in values) and symbol in OPERATORS:
            return self.call(SILENT, [])
        if symbol is operator.contains:
            return arrays.contains(*values)
        values = [each.whole() if isinstance(each, Table) else each for each in values]
        for each in values:
            self.branches.rely_on_length(each)
        has_array = any(isinstance(each, np.ndarray) for each in values)
        is_product = symbol is operator.mul and all(np.ndim(each) == 2 for each in values)
        if symbol is operator.matmul or (is_product and any(type(v) is np.matrix for v in values)):
            return lifted(np.matmul(*(np.asanyarray(each, object) for each in values)))
        if has_array and symbol in OPERATORS:
            result = elementwise(OPERATORS[symbol], *values)
            return declare(result) if symbol.__name__ in _COMPARISONS else result
        if symbol in OPERATORS and all(isinstance(each, SCALARS) for each in values):
            is_plain = all(isinstance(each, NUMBERS) for each in values)
            if not is_plain or symbol is operator.truediv or type(values[0]) is bool:
                return OPERATORS[symbol](*values)
        if symbol is operator.mod and isinstance(values[0], str) and holds_nodes(values):
            return self.branches.unknown("text is not traced")
        return values[0] if symbol is operator.pos else symbol(*values)

    def entries(self, iterable: Any) -> Iterable[Any]:
        """Those that a loop goes through. Each may be a `Maybe`."""

        def work() -> Any:
            whole = chosen(iterable)
            self.branches.rely_on_length(whole)
            if isinstance(whole, Node):
                return [Maybe(graph.truth(whole), whole)]
            if method := self._method(whole, "__iter__"):
                whole = self.call(method, [whole])
            whole = without_gaps(whole) if isinstance(whole, dict) else whole
            return list(lifted(whole)) if hasattr(whole, "__len__") else whole

        return self.branches.both_ways(work)  # type: ignore[no-any-return]

    def call(self, function: Any, arguments: list[Any], options: Any = None) -> Any:
        return self.branches.both_ways(
            lambda: self._call(chosen(function), arguments, options or {})
        )

    def _call(self, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        if isinstance(function, Node):
            return function
        if function is SILENT and (result := SILENT(*arguments)) is not SILENT:
            return result
        is_drawn = any(each is SILENT for each in arguments) and function in (float, int)
        if function is SILENT or is_drawn:
            return self.branches.unknown("it uses a result of a library for drawing or logging")
        if getattr(function, "__name__", None) in _READING and not is_own(
            getattr(function, "__func__", function)
        ):
            return self.branches.unknown("it uses what a file holds")
        if isinstance(function, types.MethodType) and is_own(function.__func__):
            return self.run(function.__func__, [function.__self__, *arguments], options)  # type: ignore[arg-type]
        if isinstance(function, functools.partial):
            given = [*function.args, *arguments]
            return self.call(function.func, given, function.keywords | options)
        if isinstance(function, type) and is_own(function):
            return self._construct(function, arguments, options)
        if is_own(function):
            return self.run(function, arguments, options)
        if method := self._method(function, "__call__"):
            return self.run(method, [function, *arguments], options)
        if any(function is each for each in (getattr, hasattr, setattr)):
            owner, name, *rest = arguments[0], chosen(arguments[1]), *arguments[2:]
            if function is hasattr:
                return self.operate(operator.is_not, self.attribute(owner, name, MISSING), MISSING)
            return (self.attribute if function is getattr else self.set_attribute)(
                owner, name, *rest
            )
        if getattr(function, "is_interpreted", False):
            return function(*arguments, **options)
        if getattr(function, "__module__", None) == "gym_newton_refine.sandbox.noise":
            return self._draw(function, arguments, options)
        named = {key: self._callback(value) for key, value in options.items()}
        return call_library(function, list(map(self._callback, arguments)), named)

    def _draw(self, function: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        """A draw's mean, or else unknown."""
        if not getattr(function, "has_mean", True):
            return self.branches.unknown(f"the mean of {function.__name__} is not known")
        return call_library(function, arguments, options)

    def _callback(self, value: Any) -> Any:
        """One of the user's functions, for a library to call."""
        is_bound = isinstance(value, types.MethodType | functools.partial)
        if is_bound or (
            isinstance(value, types.FunctionType | types.BuiltinFunctionType | np.ufunc)
        ):
            return lambda *arguments, **options: self.call(value, list(arguments), options)
        return value

    def _construct(self, kind: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        if issubclass(kind, tuple) or not is_own(kind.__init__):
            return kind(*arguments, **options)
        made = kind.__new__(kind)
        self.run(kind.__init__, [made, *arguments], options)
        return made
