"""Keep the C in step with the Python: write out its constants, and check its structures."""

import ctypes
import enum
import inspect
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_newton_refine.engines import critic, endings, engine, scales, step
from gym_newton_refine.engines.native import packing, structs
from gym_newton_refine.engines.native.solver_data import estimator_data, solver_tables
from gym_newton_refine.engines.reference import (
    candidates,
    feedback,
    first_control,
    line_search,
    newton,
    recovery,
    restarts,
    tail,
    work,
)
from gym_newton_refine.engines.reference import engine as reference
from gym_newton_refine.engines.status import Status
from gym_newton_refine.estimator import (
    adapt,
    disturbance,
    gains,
    history,
    kalman,
    paces,
    timing,
    trust,
    update,
    window,
)
from gym_newton_refine.model import records, rows
from gym_newton_refine.model.model import KeepPlan, Model
from gym_newton_refine.model.records import slot_type
from gym_newton_refine.policies import network
from gym_newton_refine.stack.memory import MemoryRow

# The modules whose constants and enumerations the C uses, under the same names.
_STEP: tuple[Any, ...] = (rows, records, scales, step, engine, packing, structs, network, Status)
_STEP += (newton, line_search, candidates, recovery, feedback, reference, KeepPlan, MemoryRow)
_STEP += (endings, restarts, tail, first_control, work, critic)
_ESTIMATOR = (history, window, update, adapt, timing, gains, paces, disturbance, kalman, trust)


def constants_header(*owners: Any, **stated: int) -> str:
    """`constants.h`: the numbers and enumerations of the step, and of some more modules."""
    lines, found = [_enum("Activation", network.ACTIVATIONS)], dict[str, Any]()
    for owner in (*_STEP, *owners):
        members = vars(owner) if inspect.ismodule(owner) else {owner.__name__: owner}
        for name, value in members.items():
            if isinstance(value, enum.EnumMeta) or (name.isupper() and type(value) in (int, float)):
                assert found.setdefault(name, value) == value, f"{name} has two values"
    for name, value in (found | stated).items():
        if isinstance(value, enum.EnumMeta):
            lines.append(_enum(name, value.__members__))
        else:
            lines.append(f"#define {name} {value!r}")
    return "\n".join(["#pragma once", *lines])


def step_headers(model: Model) -> dict[str, str]:
    """What host.c includes, besides `model.h`."""
    slot, tables = slot_type(model), solver_tables(model)
    layouts = {"Slot": slot, "Estimate": slot["estimate"], "Commands": slot["commands"]}
    layouts |= {"Row": tables["rows"].dtype, "Control": tables["controls"].dtype}
    named = ("Layer", "Network", "Critic", "WrapperMemory", "Solver", "Controller")
    layouts |= {"Link": structs.LINK} | {name: getattr(structs, name) for name in named}
    return {"constants.h": constants_header(), "layout.h": layout_checks(layouts)}


def estimator_headers(model: Model, **stated: int) -> dict[str, str]:
    """The same for estimator.c."""
    kept, costs = history.history_type(model), estimator_data(model)[1]
    layouts = {"History": kept, "Sample": kept["samples"].base, "Filter": kept["filter"]}
    layouts |= {"Record": kept["record"], "Observer": kept["observer"]}
    checks = layout_checks(layouts | {"StateCost": costs.dtype, "Estimator": structs.Estimator})
    constants = constants_header(*_ESTIMATOR, ADAPTS=int(bool(model.settings.adapt)), **stated)
    return {"constants.h": constants, "layout.h": checks}


def layout_checks(layouts: dict[str, Any]) -> str:
    """`layout.h`: fails to compile where a structure differs from Python's of the same name."""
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


def _enum(name: str, members: Iterable[str]) -> str:
    prefix = re.sub(r"\B(?=[A-Z])", "_", name).upper()
    listed = ", ".join(f"{prefix}_{member.upper()}" for member in (*members, "count"))
    return f"typedef enum {{ {listed} }} {name};"
