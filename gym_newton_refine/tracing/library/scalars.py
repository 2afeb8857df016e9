"""Functions of scalars: Python's, `math`'s, NumPy's ufuncs and SciPy's special functions."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.branches import current, is_steady
from gym_newton_refine.tracing.graph import (
    OPERATORS,
    Node,
    apply,
    select,
    truncated,
    truth,
)
from gym_newton_refine.tracing.integers import declare
from gym_newton_refine.tracing.library.registry import elementwise, objects, version_of

_UFUNCS_OF_OPERATORS: dict[str, Any] = {
    "floor_divide": operator.floordiv,
    "power float_power pow": operator.pow,
    "remainder": operator.mod,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "not_equal": operator.ne,
    "invert": operator.invert,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor logical_xor": operator.xor,
}


def rounded(x: Any, digits: Any = None) -> Any:
    """A half goes to the even neighbour."""
    if digits:
        return rounded(x * 10.0 ** int(digits)) / 10.0 ** int(digits)
    up = apply("floor", x + 0.5)
    return select(graph.both(up - x == 0.5, up % 2 == 1), up - 1, up)


def _sigmoid(x: Any) -> Any:
    return (1 + apply("tanh", x / 2)) / 2


def _copysign(a: Any, b: Any) -> Any:
    return select(b < 0, -abs(a), abs(a))


def _if_infinite(x: Any) -> Any:
    """Only finite states are planned for. But a constant may be infinite, to lift a limit."""
    if not isinstance(x, Node):
        return x
    return current().pin(x) if is_steady(x) and not math.isfinite(x.value) else 0.0


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(apply, name) for name in graph.OPERATIONS},
    **{names: OPERATORS[symbol] for names, symbol in _UFUNCS_OF_OPERATORS.items()},
    **{
        f"a{name[3:]}": functools.partial(apply, name) for name in graph.OPERATIONS if "arc" in name
    },
    "logical_and": graph.both,
    "logical_or": graph.either,
    "logical_not": graph.negation,
    "fabs": abs,
    "fmin": functools.partial(apply, "minimum"),
    "fmax": functools.partial(apply, "maximum"),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: _copysign(apply("power", abs(x), 1 / 3), x),
    "exp2": lambda x: apply("power", 2.0, x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "logaddexp": lambda a, b: apply("maximum", a, b) + apply("log1p", apply("exp", -abs(a - b))),
    "hypot": lambda *sides: apply("sqrt", sum(side * side for side in sides)),
    "radians deg2rad": lambda x: x * (math.pi / 180),
    "degrees rad2deg": lambda x: x * (180 / math.pi),
    "fmod": lambda a, b: a - b * truncated(a / b),
    "trunc fix": truncated,
    "rint": rounded,
    "copysign": _copysign,
    "heaviside": lambda x, at_zero: select(x == 0, at_zero, 1.0 * (x > 0)),
    "expit": _sigmoid,
    "erfc": lambda x: 1 - apply("erf", x),
    "isnan": lambda x: math.isnan(_if_infinite(x)),
    "isinf": lambda x: math.isinf(_if_infinite(x)),
    "isfinite": lambda x: math.isfinite(_if_infinite(x)),
    "positive real conjugate": lambda x: x,
}
del _FUNCTIONS["select"], _FUNCTIONS["interpolate"]


def _ufunc(function: Callable[..., Any]) -> Callable[..., Any]:
    def ufunc(*operands: Any, out: Any = None, where: Any = True, dtype: Any = None) -> Any:
        result = elementwise(function, *operands)
        if out is None:
            return result
        current().touch(out)
        out[...] = elementwise(select, where, result, out)
        return out

    return ufunc


def scalar(value: Any) -> Any:
    """A number, or the one in an array."""
    return objects(value).item()


for _names, _function in _FUNCTIONS.items():
    version_of("numpy", _names, takes_gaps=True)(_ufunc(_function))
    version_of("scipy", _names)(_ufunc(_function))
    version_of("math", _names)(lambda *values, f=_function: f(*map(scalar, values)))

version_of("builtins", "abs", takes_gaps=True)(_ufunc(abs))
version_of("builtins", "float")(scalar)
version_of("builtins", "int")(lambda x: truncated(scalar(x)))
version_of("builtins", "pow")(OPERATORS[operator.pow])
version_of("builtins", "round")(lambda x, ndigits=None: rounded(scalar(x), ndigits))
version_of("builtins", "divmod")(lambda a, b: (a // b, a % b))
version_of("math", "remainder")(lambda a, b: a - b * apply("floor", a / b + 0.5))
version_of("math", "dist")(lambda a, b: _FUNCTIONS["hypot"](*(objects(a) - objects(b))))
version_of("math", "fsum")(sum)
version_of("numpy", "nan_to_num")(lambda x, *_, **__: objects(x).copy()[()])


@version_of("math", "log")
def _log(x: Any, base: Any = None) -> Any:
    return apply("log", scalar(x)) / (1 if base is None else apply("log", base))


@version_of("math", "isclose")
def _isclose(a: Any, b: Any, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    return abs(a - b) <= apply("maximum", rel_tol * apply("maximum", abs(a), abs(b)), abs_tol)


def cast(value: Any, dtype: Any) -> Any:
    """Rounding to fewer bits is left out."""
    kind = "f" if dtype is None else np.dtype(dtype).kind
    conversions: dict[str, Any] = {"i": truncated, "u": truncated, "b": truth}
    return declare(elementwise(conversions[kind], value)) if kind in conversions else value


for _name in "float16 float32 float64 int8 int16 int32 int64 uint8 bool bool_".split():
    version_of("numpy", _name)(lambda x, dtype=_name: cast(objects(x).copy()[()], dtype))
