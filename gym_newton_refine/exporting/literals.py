"""Numbers as C."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native.tables import literal


def initializer(value: Any) -> str:
    """For a number, an array, a record or a mapping of fields. A string is an expression."""
    if isinstance(value, str):
        return value
    if isinstance(value, np.void):
        value = {name: value[name] for name in value.dtype.names or ()}
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'.{name} = {initializer(part)}' for name, part in value.items())}}}"
    if isinstance(value, np.ndarray | list):
        return f"{{{', '.join(map(initializer, value))}}}"
    if isinstance(value, np.float32):
        return f"{np.format_float_scientific(value)}f"
    return literal(float(value)) if isinstance(value, float | np.floating) else str(int(value))


def constant(declaration: str, value: Any) -> str:
    text = f"static const {declaration} = {initializer(value)};"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)


def array(kind: str, name: str, values: Array) -> str:
    """C has no empty array, so that gets one entry."""
    return constant(f"{kind} {name}[]", values if len(values) else np.zeros(1, values.dtype))
