"""The variables of a function that is being interpreted."""

import ast
import inspect
import types
from dataclasses import dataclass, field
from typing import Any

from gym_newton_refine.tracing.branches import Locals, Maybe, current
from gym_newton_refine.tracing.graph import either

# How a block is being left. These are variables like any other, so they merge like any other.
RETURNED, BROKE, CONTINUED, RESULT = "<returned>", "<broke>", "<continued>", "<result>"
FLAGS = (RETURNED, BROKE, CONTINUED)
_P = inspect.Parameter


@dataclass(eq=False)
class Frame:
    """Attributes:
    function: The real one that the code lies in, which has the globals and the closure.
    outer: The frame of the function that this one was defined in, if that is interpreted.
    shared: The names that were declared global or nonlocal.
    is_captured: Whether an inner function may outlive the call.
    """

    function: types.FunctionType
    variables: Locals
    outer: "Frame | None" = None
    shared: set[str] = field(default_factory=set)
    is_captured: bool = False

    def _holder(self, name: str) -> Any:
        frame: Frame | None = self
        while frame is not None:
            if name in frame.variables:
                return frame.variables
            frame = frame.outer
        names, cells = self.function.__code__.co_freevars, self.function.__closure__ or ()
        return cells[names.index(name)] if name in names else self.function.__globals__

    def load(self, name: str) -> Any:
        if isinstance(holder := self._holder(name), types.CellType):
            return holder.cell_contents
        for scope in (holder, self.function.__globals__["__builtins__"]):
            if name in scope:
                return scope[name].value if isinstance(scope[name], Maybe) else scope[name]
        raise NameError(f"name {name!r} is not defined")

    def store(self, name: str, value: Any) -> None:
        holder = self._holder(name) if name in self.shared else self.variables
        current().touch(holder)
        if isinstance(holder, types.CellType):
            holder.cell_contents = value
        else:
            holder[name] = value

    def is_leaving(self, *flags: str) -> Any:
        leaving = False
        for flag in flags:
            if (value := self.variables.get(flag, False)) is not False:
                leaving = either(leaving, value)
        return leaving

    def mangled(self, name: str) -> str:
        """Python prefixes a private name with that of its class."""
        scopes = self.function.__qualname__.split(".")[:-1]
        is_private = name.startswith("__") and not name.endswith("__") and scopes
        return f"_{scopes[-1].lstrip('_')}{name}" if is_private else name


def bind(tree: ast.arguments, defaults: Any, named: Any, arguments: Any, options: Any) -> Locals:
    """A call's first variables. `named` has the defaults of the keyword-only arguments."""
    plain = [each.arg for each in (*tree.posonlyargs, *tree.args)]
    first = [_P.empty] * (len(plain) - len(defaults)) + list(defaults)
    pairs = zip(plain, first, strict=True)
    parameters = [_P(name, _P.POSITIONAL_OR_KEYWORD, default=value) for name, value in pairs]
    parameters += [_P(tree.vararg.arg, _P.VAR_POSITIONAL)] if tree.vararg else []
    for each in tree.kwonlyargs:
        parameters.append(_P(each.arg, _P.KEYWORD_ONLY, default=named.get(each.arg, _P.empty)))
    parameters += [_P(tree.kwarg.arg, _P.VAR_KEYWORD)] if tree.kwarg else []
    bound = inspect.Signature(parameters).bind(*arguments, **options)
    bound.apply_defaults()
    return Locals(bound.arguments | dict.fromkeys(FLAGS, False))
