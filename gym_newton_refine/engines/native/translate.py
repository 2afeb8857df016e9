"""Translate CasADi functions into C, for one stage or for a vector of them.

CasADi's own generator only writes scalar code, and this step evaluates several stages at once.
Only numbers and operation codes reach the source: no name that a user chose does.
"""

import itertools
from collections.abc import Sequence

import casadi as ca

from gym_newton_refine.engines.native.schedule import Schedule
from gym_newton_refine.engines.native.tables import literal, read_table

MAX_OPERATIONS = 300_000  # in one function: the compiler takes minutes over that many
LARGE = 5000  # operations. GCC's time and memory grow with their number times that of the branches.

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
    "SQRT EXP LOG LOG1P EXPM1 SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH FABS "
    "FLOOR CEIL ERF"
)
_BINARY_LIBM = "POW ATAN2 FMOD REMAINDER HYPOT COPYSIGN"
# Operations that are applied one lane at a time.
_SCALAR = {
    **{name: name.lower() + "({0})" for name in _LIBM.split()},
    **{name: name.lower() + "({0}, {1})" for name in _BINARY_LIBM.split()},
    "FMIN": "{0} < {1} || {1} != {1} ? {0} : {1}",  # which libm's would call for
    "FMAX": "{0} > {1} || {1} != {1} ? {0} : {1}",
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
# Those that branch, as a large function has them.
_BRANCHLESS = {
    "FMIN": "pick(({0} < {1}) | ({1} != {1}), {0}, {1})",
    "FMAX": "pick(({0} > {1}) | ({1} != {1}), {0}, {1})",
    "AND": "({0} != 0) & ({1} != 0)",
    "OR": "({0} != 0) | ({1} != 0)",
    "IF_ELSE_ZERO": "pick({0} != 0, {1}, 0)",
}
_TESTS = {"LT": "<", "LE": "<=", "EQ": "==", "NE": "!="}
# Those that choose, for all lanes at once. A loop for each is slow to compile and to run.
_VECTOR = {
    **{name: f"where({{0}} {test} {{1}}, splat(1), splat(0))" for name, test in _TESTS.items()},
    "NOT": "where({0} == 0, splat(1), splat(0))",
    "AND": "where(({0} != 0) & ({1} != 0), splat(1), splat(0))",
    "OR": "where(({0} != 0) | ({1} != 0), splat(1), splat(0))",
    "IF_ELSE_ZERO": "where({0} != 0, {1}, splat(0))",
    "FMIN": "where(({0} < {1}) | ({1} != {1}), {0}, {1})",
    "FMAX": "where(({0} > {1}) | ({1} != {1}), {0}, {1})",
    "FABS": "where({0} <= 0, 0 - {0}, {0})",
}
_TRIGONOMETRY = {"SIN": "{0}", "COS": "{1}", "TAN": "{0} / {1}"}
_NAMES = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}
_PRODUCTS = ("MUL", "SQ")  # which a compiler would fuse with a sum, and so round differently


class TooManyOperations(ValueError):
    """A function is too large to compile."""


class Translator:
    """Writes one constant for each instruction.

    Args:
        exact: Round every operation as CasADi does. Otherwise, take shortcuts that can change the
            last bit: fused products, reciprocals and a quicker sine.
        limited: Refuse a function that would take minutes to compile.

    Attributes:
        tables: The definitions of the lookup tables that the functions use.
    """

    def __init__(self, exact: bool, limited: bool = True) -> None:
        self.exact, self._limited = exact, limited
        self.tables: dict[str, str] = {}

    def function(self, name: str, function: ca.Function, real: str) -> str:
        """A C function on `real`, which is ``double`` or ``lanes``."""
        if self._limited and function.n_instructions() > MAX_OPERATIONS:
            raise TooManyOperations(
                f"The model's {function.name()} has {function.n_instructions():,} operations, and "
                f"the native engine compiles up to {MAX_OPERATIONS:,}. Simplify the dynamics (the "
                "RK4 integrator evaluates ode= four times for each of its substeps=, and an Euler "
                "step in next_state= once), or use engine='reference'."
            )
        self._real, self._lanes, self._numbers = real, real == "lanes", itertools.count()
        self._schedule = Schedule()
        self._scalar = _SCALAR | (_BRANCHLESS if function.n_instructions() > LARGE else {})
        self._constants: dict[str, float] = {}
        self._angles: set[str] = set()
        self._inverses: dict[str, str] = {}
        inputs = [
            [f"in{i}[{j}]" for j in range(function.nnz_in(i))] for i in range(function.n_in())
        ]
        for i, values in enumerate(self._inline(function, inputs)):
            for j, value in enumerate(values):
                self._schedule.add(f"out{i}[{j}] = {value};", None, [value])
        arguments = [f"const {real} *restrict in{i}" for i in range(function.n_in())]
        arguments += [f"{real} *restrict out{i}" for i in range(function.n_out())]
        body = "".join(f"  {line}\n" for line in self._schedule.lines())
        return f"static void {name}({', '.join(arguments)}) {{\n{body}}}"

    def _inline(self, function: ca.Function, inputs: list[list[str]]) -> list[list[str]]:
        """Write a function's instructions. Returns the variables that hold its outputs."""
        outputs = [[""] * function.nnz_out(i) for i in range(function.n_out())]
        held: dict[int, str] = {}  # the variable that each of CasADi's registers holds
        nodes = None
        for k in range(function.n_instructions()):
            operation = _NAMES[function.instruction_id(k)]
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == "INPUT":
                held[targets[0]] = self._define(inputs[sources[0]][sources[1]])
            elif operation == "OUTPUT":
                outputs[targets[0]][targets[1]] = held[sources[0]]
            elif operation == "CONST":
                held[targets[0]] = self._constant(function.instruction_constant(k))
            elif operation == "CALL":
                nodes = nodes or function.instructions_sx().nonzeros()
                results = self._call(nodes[k].which_function(), [held[r] for r in sources])
                held |= dict(zip(targets, results, strict=True))
            else:
                held[targets[0]] = self._operate(operation, [held[r] for r in sources])
        return outputs

    def _operate(self, operation: str, operands: list[str]) -> str:
        if not self.exact:
            if operation == "DIV" and abs(self._constants.get(operands[1], 0)) > 1e-300:
                factor = literal(1 / self._constants[operands[1]])
                return self._define(f"{operands[0]} * {factor}", operands[:1])
            if operation == "DIV" and self._lanes:  # a Jacobian divides by the same few values
                return self._define(f"{operands[0]} * {self._inverse(operands[1])}", operands)
            if operation in _TRIGONOMETRY:
                sine, cosine = self._sine_and_cosine(operands[0])
                return self._define(_TRIGONOMETRY[operation].format(sine, cosine), [sine])
        if operation in _ARITHMETIC:
            value = _ARITHMETIC[operation].format(*operands)
            return self._define(value, operands, rounded=self.exact and operation in _PRODUCTS)
        if self._lanes and operation in _VECTOR:
            return self._define(_VECTOR[operation].format(*operands), operands)
        if operation in _SCALAR:
            return self._each_lane(self._scalar[operation], operands)
        raise _refusal(f"CasADi's {operation} operation", "Write it with elementary functions")

    def _call(self, callee: ca.Function, operands: list[str]) -> list[str]:
        """The variables that hold all the nonzeros of a function that the model calls."""
        if callee.is_a("SXFunction") or callee.is_a("MXFunction"):
            rest = iter(operands)
            inputs = [list(itertools.islice(rest, callee.nnz_in(i))) for i in range(callee.n_in())]
            return list(itertools.chain(*self._inline(callee.expand(), inputs)))
        if (table := read_table(callee)) is None:
            what = f"{callee.name()}, a CasADi {callee.class_name()}"
            if callee.name_in()[:2] == ["x0", "z0"]:  # an implicit or adaptive integrator
                raise _refusal(what, "Give the derivative as ode=, with substeps= if it is stiff")
            raise _refusal(what, "Use elementary functions or a 'linear' interpolant")
        self.tables[table.name] = table.definition
        point = ", ".join(f"{{{i}}}" for i in range(table.dimensions))
        return [
            self._each_lane(
                f"interpolate(&{table.name}, (double[]){{{{{point}}}}}, {output}, {along})",
                operands[: table.dimensions],
            )
            for output, along in table.entries
        ]

    def _each_lane(self, form: str, operands: list[str]) -> str:
        if not self._lanes:
            return self._define(form.format(*operands), operands)
        name, value = f"t{next(self._numbers)}", form.format(*(f"{a}[l]" for a in operands))
        self._schedule.add(
            f"lanes {name} = {{0}}; EACH_LANE(l) {name}[l] = {value};", name, operands
        )
        return name

    def _inverse(self, value: str) -> str:
        if value not in self._inverses:
            self._inverses[value] = self._define(f"1.0 / {value}", [value])
        return self._inverses[value]

    def _sine_and_cosine(self, angle: str) -> tuple[str, str]:
        """Define both, once. A single stage has lanes to spare, so its angles share a vector."""
        sine, cosine = f"{angle}_sin", f"{angle}_cos"
        if angle not in self._angles and self._lanes:
            line = f"lanes {sine}, {cosine}; sine_cosine_lanes({angle}, &{sine}, &{cosine});"
            self._schedule.add(line, sine, [angle])
        elif angle not in self._angles:
            self._schedule.add_angle(angle, sine, cosine)
        self._angles.add(angle)
        return sine, cosine

    def _constant(self, value: float) -> str:
        name = self._define(f"splat({literal(value)})" if self._lanes else literal(value))
        self._constants[name] = value
        return name

    def _define(self, value: str, operands: Sequence[str] = (), rounded: bool = False) -> str:
        name = f"t{next(self._numbers)}"
        line = f"{'volatile' if rounded else 'const'} {self._real} {name} = {value};"
        self._schedule.add(line, name, operands)
        return name


def _refusal(what: str, fix: str) -> ValueError:
    return ValueError(
        f"The model uses {what}, which the native engine cannot compile. {fix}, or use "
        "engine='reference'."
    )
