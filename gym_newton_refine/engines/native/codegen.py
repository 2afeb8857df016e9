"""Write a model's sizes, sparsity patterns and CasADi functions as the C header `model.h`."""

import casadi as ca
import numpy as np

from gym_newton_refine.engines.model import Model
from gym_newton_refine.engines.native.translate import Translator, has_jump


def model_header(model: Model) -> str:
    task, plant, dynamics, objective = model.task, model.plant, model.dynamics, model.objective
    F = dynamics.jacobian_function.sparsity_out(0)
    H, G = map(objective.derivatives.sparsity_out, (1, 3))
    sizes = {
        "NX": model.nx,
        "NU": model.nu,
        "NY": task.ny,
        "NR": task.reference.shape[1],
        "NP": task.parameters.size,
        "PLANT_NX": plant.nx,
        "PLANT_NP": plant.parameters.size,
        "HAS_RATES": int(plant.has_rates),
        "CORRECTED": int(model.corrected),
        "NG": G.size1(),
        "NB": objective.rows.bounded.size,
        "F_NONZEROS": F.nnz(),
        "H_NONZEROS": H.nnz(),
        "G_NONZEROS": G.nnz(),
        "CURVED_ROWS": int(objective.curved),
        "EXACT_HESSIAN": int(model.exact),
    }
    scalar = {
        "state": task.state,
        "parameters": task.shown_parameters,
        "observation": task.observation,
        "control": task.control,
        "action": task.action,
        "dynamics": dynamics.step_function,
        "difference": dynamics.difference_function,
        "terminal_value": objective.terminal_value,
        "terminal_derivatives": objective.terminal_derivatives,
    }
    vector = {
        "dynamics": dynamics.step_function,
        "jacobian": dynamics.jacobian_function,
        "values": objective.values,
        "derivatives": objective.derivatives,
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
            _index_table("F", F),
            _index_table("H", H),
            _index_table("G", G),
            *translator.tables.values(),
            *functions,
        ]
    )


def _index_table(name: str, pattern: ca.Sparsity) -> str:
    """Where each entry is among the nonzeros, or -1 for a structural zero."""
    index = np.full((max(pattern.size1(), 1), pattern.size2()), -1)
    index[tuple(np.array(pattern.get_triplet(), dtype=int).reshape(2, -1))] = np.arange(
        pattern.nnz()
    )
    rows = ",\n".join("  {" + ", ".join(map(str, row)) + "}" for row in index)
    return f"static const int {name}_INDEX[][{pattern.size2()}] = {{\n{rows}}};"
