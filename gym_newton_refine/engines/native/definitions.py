"""Keep the C in step with the Python: write out its constants, and check its structures."""

import ctypes
from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_newton_refine.engines import constants
from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native import structs
from gym_newton_refine.engines.slot import slot_type
from gym_newton_refine.engines.status import Status
from gym_newton_refine.policies import network


def constants_header(layers: int = network.MAX_LAYERS, width: int = network.MAX_WIDTH) -> str:
    """`constants.h`: the numbers and enumerations that both languages use.

    A network may have that many `layers`, of that `width`.
    """
    numbers = {name: value for name, value in vars(constants).items() if name.isupper()}
    numbers |= {"MAX_LAYERS": layers, "MAX_WIDTH": width}
    numbers |= {"MAX_THREADS": structs.MAX_THREADS}
    numbers |= {"PHASE_COUNT": len(constants.Phase), "VIEW_ROWS": len(constants.ViewRow)}
    return "\n".join(
        [
            "#pragma once",
            *(f"#define {name} {value!r}" for name, value in numbers.items()),
            _enum("Status", "STATUS", Status.__members__),
            _enum("Duals", "DUALS", constants.Duals.__members__),
            _enum("KeepPlan", "KEEP_PLAN", constants.KeepPlan.__members__),
            _enum("SlipKind", "SLIP", constants.SlipKind.__members__),
            _enum("Ending", "ENDING", constants.Ending.__members__),
            _enum("ViewRow", "VIEW", constants.ViewRow.__members__),
            _enum("Phase", "PHASE", constants.Phase.__members__),
            _enum("Activation", "ACTIVATION", network.ACTIVATIONS),
        ]
    )


def layout_header(model: Model) -> str:
    """`layout.h`: fails to compile where a structure differs from what Python fills in."""
    slot = slot_type(model)
    layouts: dict[str, Any] = {
        "Slot": slot,
        "Estimate": slot["estimate"],
        "History": slot["history"],
        "Sample": slot["history"]["samples"].base,
        "Slip": slot["estimate"]["slip"],
        "StateCost": structs.state_cost_type(),
        "Row": structs.row_type(),
        "Control": structs.control_type(model.nu),
        "Link": structs.link_type(),
        **{name: getattr(structs, name) for name in ("Layer", "Network", "View", "Solver")},
    }
    return layout_checks(layouts)


def layout_checks(layouts: dict[str, Any]) -> str:
    """Assertions for C structures, from NumPy's or ctypes's of the same names."""
    checks = []
    for name, layout in layouts.items():
        if isinstance(layout, np.dtype):
            size = layout.itemsize
            fields = {key: (f[1], f[0].itemsize) for key, f in (layout.fields or {}).items()}
        else:
            size = ctypes.sizeof(layout)
            members = {k: v for k, v in vars(layout).items() if hasattr(v, "offset")}
            fields = {key: (member.offset, member.size) for key, member in members.items()}
        checks.append(f"sizeof({name}) == {size}")
        for field, (offset, width) in fields.items():
            checks.append(f"offsetof({name}, {field}) == {offset}")
            checks.append(f"sizeof((({name} *)0)->{field}) == {width}")
    return "\n".join(f'_Static_assert({check}, "Python has {check}");' for check in checks)


def _enum(name: str, prefix: str, members: Iterable[str]) -> str:
    return f"typedef enum {{ {', '.join(f'{prefix}_{m.upper()}' for m in members)} }} {name};"
