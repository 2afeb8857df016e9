"""Which arrays of objects stand for arrays of integers, as NumPy truncates what goes into those.

A node's kind only says that its value is whole: `np.floor` gives such a one, as a float. So an
array that is made of computed whole numbers is in doubt, and a fraction that goes into it is a gap.
"""

from typing import Any

import numpy as np

from gym_newton_refine.tracing.branches import NO, PERHAPS, SCALARS, YES, current, root_of
from gym_newton_refine.tracing.graph import Node, apply, kind_of, negation, truncated, truth
from gym_newton_refine.tracing.tables import Table


def declare(array: Any, certainty: int = YES) -> Any:
    """Note that it stands for integers or booleans. Returns it."""
    if isinstance(array, np.ndarray) and certainty:
        root = root_of(array)
        current().integers.setdefault(id(root), (root, certainty))
    return array


def inherit(result: Any, operands: tuple[Any, ...]) -> Any:
    """Declare a result by NumPy's rule, that integers come of integers."""
    is_possible = isinstance(result, np.ndarray) and (certainty := _certainty(operands))
    if is_possible and float not in map(kind_of, root_of(result).flat):
        declare(result, certainty)
    return result


def stored(value: Any, array: Any) -> Any:
    """A number or an array, as it is once it has been written into an array."""
    if not (certainty := _certainty(array)) or not array.size:
        return value
    may_be_mask = isinstance(array, np.ndarray) and set(map(kind_of, array.flat)) == {bool}

    def convert(entry: Any) -> Any:
        if not isinstance(entry, SCALARS):
            return entry
        kept = truth(entry) if may_be_mask else truncated(entry)
        if certainty == YES and not may_be_mask:
            return kept
        if kept is not entry and (fits := apply("equal", kept, entry)) is not True:
            current().leave_out(negation(fits), "the array may not hold such a number")
        return entry

    return np.frompyfunc(convert, 1, 1)(np.asarray(value, object))


def _certainty(value: Any) -> int:
    """That it brings no floats into a result."""
    if isinstance(value, Table):
        return YES * (value.storage.data.dtype.kind != "f")
    if isinstance(value, np.ndarray):
        return current().integers.get(id(root_of(value)), (None, NO))[1]
    if isinstance(value, list | tuple):
        return min(map(_certainty, value), default=YES)
    if isinstance(value, SCALARS):
        is_computed = isinstance(value, Node) and bool(value.operands)
        return NO if kind_of(value) is float else PERHAPS if is_computed else YES
    if isinstance(value, np.dtype | type):
        return YES * (np.dtype(value).kind in "biu")
    return YES * (value is None or isinstance(value, slice))
