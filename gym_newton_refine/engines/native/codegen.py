"""Write a model's sizes, sparsity patterns and CasADi functions as the C header `model.h`."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.engines.native.tables import literal
from gym_newton_refine.engines.native.translate import Translator
from gym_newton_refine.model.hidden import gain_pattern
from gym_newton_refine.model.model import Model
from gym_newton_refine.symbolic.graph import has_jump

_UNUSED = ("parameter", "variable", "function")  # as a model need not use all that it is given


def model_header(model: Model) -> str:
    task, written = model.augmented, model.task
    dynamics, objective = model.dynamics, model.objective
    H, G = map(objective.derivatives.sparsity_out, (1, 3))
    bounds, endings = objective.rows.bounded.size, objective.rows.endings
    jacobian, F_tables = _without_fixed("F", dynamics.jacobian_function, 0, model.nx)
    derivatives, G_tables = _without_fixed("G", objective.derivatives, 3, 0 if endings else bounds)
    sizes = {
        "NX": model.nx,
        "NU": model.nu,
        "NY": task.ny,
        "NR": task.reference.shape[1],
        "NP": task.parameters.size,
        "TASK_NX": written.nx,
        "TASK_NP": written.parameters.size,
        "HAS_RATES": int(written.has_rates),
        "CORRECTED": int(model.corrected),
        "COUPLED": int(gain_pattern(model.nu).all()),
        "NS": written.sensor_count,
        "NG": G.size1(),
        "NB": bounds,
        "NE": endings,
        "STRETCHED": int(model.stretched),
        "RESTARTS": int(model.restarts),
        "F_NONZEROS": dynamics.jacobian_function.nnz_out(0),
        "F_STORED": jacobian.nnz_out(0),
        "H_NONZEROS": H.nnz(),
        "G_STORED": derivatives.nnz_out(3),
        "CURVED_ROWS": int(objective.curved),
        "EXACT_HESSIAN": int(model.exact),
    }
    scalar = {
        "state": task.state,
        "sensors": model.sensors,
        "unmodelled": task.unmodelled,
        "parameters": task.shown_parameters,
        "observation": task.observation,
        "control": task.control,
        "action": task.action,
        "dynamics": dynamics.step_function,
        "difference": dynamics.difference_function,
        "terminal_value": objective.terminal_value,
        "terminal_derivatives": objective.terminal_derivatives,
        **({"verdict": model.verdict} if model.verdict else {}),
    }
    vector = {
        "dynamics": dynamics.step_function,
        "jacobian": jacobian,
        "values": objective.values,
        "endings": task.endings,
        "derivatives": derivatives,
    }
    predictions = (task.state, task.shown_parameters, task.observation, task.control, task.dynamics)
    values = (*predictions, objective.values, objective.terminal_value)
    # The corrected model is only a little larger, and must not be refused where the plain is not.
    translator = Translator(exact=any(map(has_jump, values)), limited=not model.corrected)
    functions = [
        *(translator.function(f"model_{name}", f, "double") for name, f in scalar.items()),
        *(translator.function(f"model_{name}_lanes", f, "lanes") for name, f in vector.items()),
    ]
    return "\n".join(
        [
            "#pragma once",
            *(f"#define {name} {value}" for name, value in sizes.items()),
            F_tables,
            _index_table("H", H, np.arange(H.nnz())),
            G_tables,
            *translator.tables.values(),
            "#pragma GCC diagnostic push",
            *(f'#pragma GCC diagnostic ignored "-Wunused-{kind}"' for kind in _UNUSED),
            *functions,
            "#pragma GCC diagnostic pop",
        ]
    )


def _without_fixed(
    name: str, function: ca.Function, output: int, rows: int
) -> tuple[ca.Function, str]:
    """Leave out the constant entries in the first rows of one output, and tabulate them."""
    inputs = function.sx_in()
    outputs = function.call(inputs)
    pattern, entries = outputs[output].sparsity(), outputs[output].nonzeros()
    fixed = [e.is_constant() and row < rows for e, row in zip(entries, pattern.row(), strict=True)]
    order, stored = np.argsort(fixed, kind="stable"), fixed.count(False)
    outputs[output] = ca.vertcat(ca.SX(0, 1), *(entries[i] for i in order[:stored]))
    numbers = ", ".join(literal(float(entries[i])) for i in order[stored:]) or "0"
    tables = _index_table(name, pattern, np.argsort(order))
    tables += f"\nstatic const double {name}_FIXED[] = {{{numbers}}};"
    return ca.Function(function.name(), inputs, outputs), tables


def _index_table(name: str, pattern: ca.Sparsity, places: Array) -> str:
    """Each nonzero's place, and -1 for a structural zero."""
    index = np.full((max(pattern.size1(), 1), pattern.size2()), -1)
    index[tuple(np.array(pattern.get_triplet(), dtype=int).reshape(2, -1))] = places
    rows = ",\n".join("  {" + ", ".join(map(str, row)) + "}" for row in index)
    return f"static const int {name}_INDEX[][{pattern.size2()}] = {{\n{rows}}};"
