"""The headers that hold an export's numbers."""

from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native import solver_data
from gym_newton_refine.engines.native.packing import end_tables, packed_layers
from gym_newton_refine.engines.native.structs import link_table
from gym_newton_refine.exporting.inputs import input_places
from gym_newton_refine.exporting.literals import array, constant, initializer
from gym_newton_refine.model.model import Model
from gym_newton_refine.model.records import fresh_slot
from gym_newton_refine.policies.network import NetworkPolicy
from gym_newton_refine.stack.memory import WrapperMemory

FLOATS = 4  # in a vector: see template/src/target.h
TOLERANCE = 1e-3  # of the self-check, as a share of how far each action ranges in the episode
_KINDS = {"rows": "Row", "controls": "Control"}


def settings_header(model: Model) -> list[str]:
    """One model's share of its `Solver`."""
    tables = solver_data.solver_tables(model)
    fields = solver_data.solver_settings(model) | {name: name.upper() for name in tables}
    return [
        *(array(_KINDS[name], name.upper(), values) for name, values in tables.items()),
        f"#define SETTINGS {initializer(fields)[1:-1]}".replace(", ", ", \\\n    "),
    ]


def task_header(model: Model) -> list[str]:
    """The reference, the estimator's settings, and the start of a fresh slot. The rest of that is
    zeros, and then commands at rest."""
    task, slot, (known, costs) = model.task, fresh_slot(model), solver_data.estimator_data(model)
    states, parameters = input_places(task)
    slot["commands"] = 0
    return [
        array("StateCost", "STATE_COSTS", costs),
        f"#define ESTIMATOR_SETTINGS {initializer(known | {'state_costs': 'STATE_COSTS'})[1:-1]}",
        f"#define REFERENCE_LENGTH {len(task.reference)}",
        array("double", "REFERENCE", task.reference.ravel()),
        array("bool", "REFERENCE_MAY_BE_INFINITE", task.may_be_infinite[0]),
        array("bool", "PARAMETER_MAY_BE_INFINITE", task.may_be_infinite[1]),
        f"#define INPUT_STATES {len(states)}",
        array("int", "INPUT_PLACES", np.array(states + parameters, int)),
        array("double", "FRESH_SLOT", np.trim_zeros(slot.view(float), "b")),
    ]


def policy_header(policy: NetworkPolicy | None, memory: WrapperMemory | None) -> list[str]:
    lines = [f"#define HAS_POLICY {int(bool(policy))}", f"#define HAS_MEMORY {int(bool(memory))}"]
    return lines + (_network(policy) if policy else []) + (_memory(memory) if memory else [])


def _network(policy: NetworkPolicy) -> list[str]:
    ends = end_tables(policy)
    lines = [array("double", f"NETWORK_{name.upper()}", values) for name, values in ends.items()]
    layers = []
    for i, layer in enumerate(packed_layers(policy, FLOATS)):
        fields: dict[str, Any] = {k: v for k, v in vars(layer).items() if v is not None}
        for part in ("weight", "bias"):
            name = f"{part.upper()}_{i}"
            lines.append(array("floats", name, fields[part].reshape(-1, FLOATS)))
            fields[part] = name
        layers.append(fields)
    network = {name: f"NETWORK_{name.upper()}" for name in ends}
    fields = {**network, "depth": len(layers), "layers": layers}
    return [*lines, constant("Network NETWORK", fields)]


def _memory(memory: WrapperMemory) -> list[str]:
    return [
        f"#define MEMORY_COLUMNS {memory.tables.shape[-1]}",
        f"#define MEMORY_INPUTS {memory.inputs}",
        array("Link", "LINKS", link_table(memory)),
        array("Link", "FIRST_LINKS", link_table(memory, restarted=True)),
        array("double", "FRESH_MEMORY", memory.tables.ravel()),
    ]


def episode_header(steps: Array) -> list[str]:
    actions = np.concatenate([steps["action"], steps["applied"]])
    ranges = np.maximum(np.ptp(actions, axis=0), TOLERANCE * abs(actions).max(axis=0))
    return [array("double", "TOLERANCE", TOLERANCE * ranges), array("Recorded", "EPISODE", steps)]
