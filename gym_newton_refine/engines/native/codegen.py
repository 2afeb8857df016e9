"""Write a model's sizes, sparsity patterns and CasADi functions as the C header `model.h`.

CasADi's own generator only writes scalar code, and this step evaluates several stages at once.
Only numbers and operation codes reach the source: no name that a user chose does.
"""

import math

import casadi as ca
import numpy as np

from gym_newton_refine.engines.model import Model

MAX_OPERATIONS = 300_000  # in one function: the compiler takes minutes over that many

# Operations that mean the same on a double and on a vector of them.
_ARITHMETIC = {
    "ASSIGN": "{0}",
    "ADD": "{0} + {1}",
    "SUB": "{0} - {1}",
    "MUL": "{0} * {1}",
    "DIV": "{0} / {1}",
    "NEG": "-{0}",
    "SQ": "{0} * {0}",
    "TWICE": "{0} + {0}",
    "INV": "1.0 / {0}",
}
_LIBM = (
    "SQRT EXP LOG LOG1P EXPM1 ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH FABS FLOOR CEIL ERF"
)
_BINARY_LIBM = "POW ATAN2 FMOD REMAINDER HYPOT COPYSIGN FMIN FMAX"
# Operations that are applied one lane at a time.
_SCALAR = {
    **{name: name.lower() + "({0})" for name in _LIBM.split()},
    **{name: name.lower() + "({0}, {1})" for name in _BINARY_LIBM.split()},
    "CONSTPOW": "pow({0}, {1})",
    "LT": "{0} < {1}",
    "LE": "{0} <= {1}",
    "EQ": "{0} == {1}",
    "NE": "{0} != {1}",
    "NOT": "!{0}",
    "AND": "{0} && {1}",
    "OR": "{0} || {1}",
    "SIGN": "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    "IF_ELSE_ZERO": "{0} ? {1} : 0",
}
_TRIGONOMETRY = {"SIN": "{0}_sin", "COS": "{0}_cos", "TAN": "{0}_sin / {0}_cos"}
_NAMES = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}


def model_header(model: Model) -> str:
    task, dynamics, objective = model.task, model.dynamics, model.objective
    F = dynamics.jacobian_function.sparsity_out(0)
    H, G = map(objective.derivatives.sparsity_out, (1, 3))
    sizes = {
        "NX": model.nx,
        "NU": model.nu,
        "NY": task.ny,
        "NR": task.reference.shape[1],
        "NP": task.parameters.size,
        "NG": G.size1(),
        "F_NONZEROS": F.nnz(),
        "H_NONZEROS": H.nnz(),
        "G_NONZEROS": G.nnz(),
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
    return "\n".join(
        [
            *(f"#define {name} {value}" for name, value in sizes.items()),
            _index_table("F", F),
            _index_table("H", H),
            _index_table("G", G),
            *(_function(f"model_{name}", f, "double") for name, f in scalar.items()),
            *(_function(f"model_{name}_lanes", f, "lanes") for name, f in vector.items()),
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


def _function(name: str, function: ca.Function, real: str) -> str:
    """Translate a function's instruction list, one constant for each instruction."""
    if function.n_instructions() > MAX_OPERATIONS:
        raise ValueError(
            f"The model's {function.name()} has {function.n_instructions():,} operations, and the "
            f"native engine compiles up to {MAX_OPERATIONS:,}. Simplify the dynamics (an Euler "
            "step in next_state= is far smaller than RK4), or use engine='reference'."
        )
    lanes = real == "lanes"
    arguments = [f"const {real} *restrict in{i}" for i in range(function.n_in())]
    arguments += [f"{real} *restrict out{i}" for i in range(function.n_out())]
    lines = [f"static void {name}({', '.join(arguments)}) {{"]
    held: dict[int, str] = {}  # the variable that each of CasADi's registers holds
    constants: dict[str, float] = {}
    angles: set[str] = set()

    for k in range(function.n_instructions()):
        operation = _NAMES[function.instruction_id(k)]
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if operation == "OUTPUT":
            lines.append(f"  out{outputs[0]}[{outputs[1]}] = {held[inputs[0]]};")
            continue
        t = f"t{k}"
        operands = [] if operation == "INPUT" else [held[register] for register in inputs]
        if operation == "INPUT":
            value = f"in{inputs[0]}[{inputs[1]}]"
        elif operation == "CONST":
            constants[t] = function.instruction_constant(k)
            value = f"splat({_literal(constants[t])})" if lanes else _literal(constants[t])
        elif operation == "DIV" and abs(constants.get(operands[1], 0)) > 1e-300:
            value = f"{operands[0]} * {_literal(1 / constants[operands[1]])}"
        elif operation in _ARITHMETIC:
            value = _ARITHMETIC[operation].format(*operands)
        elif operation in _TRIGONOMETRY:
            if (a := operands[0]) not in angles:
                angles.add(a)
                pair = "sine_cosine_lanes" if lanes else "sine_cosine"
                lines.append(f"  {real} {a}_sin, {a}_cos; {pair}({a}, &{a}_sin, &{a}_cos);")
            value = _TRIGONOMETRY[operation].format(a)
        elif operation in _SCALAR:
            value = _SCALAR[operation].format(*(f"{a}[l]" if lanes else a for a in operands))
            if lanes:
                lines.append(f"  lanes {t}_each = {{0}}; EACH_LANE(l) {t}_each[l] = {value};")
                value = f"{t}_each"
        else:
            raise ValueError(
                f"The model uses CasADi's {operation} operation, which the native engine cannot "
                "compile. Write it with elementary functions, or use engine='reference'."
            )
        lines.append(f"  const {real} {t} = {value};")
        held[outputs[0]] = t
    return "\n".join([*lines, "}"])


def _literal(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "(double)NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"
