"""Read CasADi's linear interpolants, and write their numbers as C."""

import math
import struct
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.cache import digest


@dataclass
class Table:
    """A call of an interpolant, or of its Jacobian."""

    name: str
    definition: str  # of a `Table` in table.h
    dimensions: int
    entries: list[tuple[int, int]]  # each result's output, and the axis of its slope or -1


def read_table(function: ca.Function) -> Table | None:
    """`None` for any other function, and for a table whose numbers are inputs."""
    slopes = function.class_name() == "LinearInterpolantJac"
    if not slopes and function.class_name() != "LinearInterpolant":
        return None
    grid, starts, values = _fields(function, grid="d", offset="q", values="d")
    if not (grid.size and values.size and function.nnz_in(0) == len(starts) - 1):
        return None
    dimensions, outputs = len(starts) - 1, values.size // int(np.diff(starts).prod())
    axes = range(dimensions) if slopes else [-1]
    entries = [(output, axis) for axis in axes for output in range(outputs)]
    members = (
        f"{dimensions}, {outputs}, (const int[]){{{', '.join(map(str, starts))}}},\n"
        f"  (const double[]){{{', '.join(map(literal, grid))}}},\n"
        f"  (const double[]){{{', '.join(map(literal, values))}}}"
    )
    name = f"table_{digest(members)}"
    return Table(name, f"static const Table {name} = {{{members}}};", dimensions, entries)


def literal(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "(double)NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def _fields(function: ca.Function, **kinds: str) -> list[Array]:
    """An interpolant's vectors, which CasADi only shows in its labelled serialization.

    That has two letters for each byte. After its label, a vector has two tags, its length, and a
    tag before each entry. One that is not found comes back empty.
    """
    halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    data, vectors = (halves[::2] | halves[1::2] << 4).tobytes(), []
    for name, kind in kinds.items():
        _, found, rest = data.partition(f"Interpolant::{name}VJ".encode())
        count = struct.unpack_from("<q", rest)[0] if found else 0
        vectors.append(np.array(struct.unpack("<" + f"x{kind}" * count, rest[8 : 8 + 9 * count])))
    return vectors
