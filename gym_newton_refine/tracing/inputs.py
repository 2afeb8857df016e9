"""The nodes that stand for what a step reads."""

from typing import Any

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import VARIANT, Quantity
from gym_newton_refine.tracing.graph import Node


class Input(Node):
    """One number of the environment; or, with no quantity, of the action or the observation.

    Attributes:
        is_steady: Whether no step and no reset has been seen to change it.
        cases: The values that it can have, if those are few enough to try.
        is_structural: Whether it is a zero of a steady matrix, which is built in.
    """

    __slots__ = ("cases", "is_steady", "is_structural", "name", "quantity")

    def __init__(
        self,
        quantity: Quantity | str,
        value: Any,
        kind: type = float,
        is_steady: bool = False,
        cases: Array | None = None,
    ) -> None:
        super().__init__("input", (), value, kind)
        self.quantity = None if isinstance(quantity, str) else quantity
        self.name = quantity if isinstance(quantity, str) else quantity.name
        self.is_steady, self.cases, self.is_structural = is_steady, cases, False

    @property
    def is_option(self) -> bool:
        """Whether it selects what the code does, as a flag or a mode does."""
        is_variant = self.quantity is not None and self.quantity.aspect == VARIANT
        return self.is_steady and (self.kind is bool or is_variant)


class Series:
    """One column of numbers in the environment, which the step indexes with a varying row.

    Attributes:
        quantity: Its path has a ROW step.
        values: As they were when it was traced.
        inputs: Those of its entries, unless it is part of a table.
    """

    def __init__(self, quantity: Quantity, values: Array, inputs: list[Any] | None = None) -> None:
        self.quantity, self.values, self.inputs = quantity, values, inputs
        self._entries: dict[Any, Entry] = {}

    def at(self, row: Any) -> "Entry":
        if row not in self._entries:
            self._entries[row] = Entry(self, row)
        return self._entries[row]


class Entry(Node):
    """A series at some row."""

    __slots__ = ("series",)

    def __init__(self, series: Series, row: Any) -> None:
        at, count = getattr(row, "value", row), len(series.values)
        value = series.values[int(min(max(at, -count), count - 1)) if at == at else 0]
        super().__init__("series", (row,), float(value), float)
        self.series, self.support = series, self.support | {self}

    @property
    def name(self) -> str:
        return self.series.quantity.name

    def at(self, row: Any) -> "Entry":
        return self.series.at(row)
