"""Write out CasADi's fixed-step integrator, "rk", as the arithmetic that it is."""

import itertools
import struct

import casadi as ca
import numpy as np


def unrolled(function: ca.Function) -> ca.Function:
    """The same `SX` function, with no calls to that integrator."""
    codes = list(map(function.instruction_id, range(function.n_instructions())))
    nodes = function.instructions_sx().nonzeros() if ca.OP_CALL in codes else []
    callees = {k: node.which_function() for k, node in enumerate(nodes) if codes[k] == ca.OP_CALL}
    if not any(map(_is_plain_rk, callees.values())):
        return function
    inputs = function.sx_in()
    outputs = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    held: dict[int, ca.SX] = {}  # what each of CasADi's registers holds
    for k, code in enumerate(codes):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_INPUT:
            held[targets[0]] = inputs[sources[0]].nz[sources[1]]
        elif code == ca.OP_OUTPUT:
            outputs[targets[0]].nz[targets[1]] = held[sources[0]]
        elif code == ca.OP_CONST:
            held[targets[0]] = ca.SX(function.instruction_constant(k))
        elif code == ca.OP_CALL:
            held |= zip(targets, _call(callees[k], [held[i] for i in sources]), strict=True)
        else:
            operate = ca.SX.unary if len(sources) == 1 else ca.SX.binary
            held[targets[0]] = operate(code, *(held[i] for i in sources))
    return ca.Function(function.name(), inputs, outputs)


def _is_plain_rk(function: ca.Function) -> bool:
    """One that CasADi has made for derivatives has more states than its equations."""
    return bool(
        function.class_name() == "RungeKutta"
        and function.numel_in("x0") == function.oracle().numel_in("x")
        and not function.nnz_in("adj_xf")
    )


def _call(callee: ca.Function, operands: list[ca.SX]) -> list[ca.SX]:
    """From all the nonzeros of the inputs, those of the outputs."""
    rest, patterns = iter(operands), map(callee.sparsity_in, range(callee.n_in()))
    inputs = [ca.SX(s, ca.vertcat(ca.SX(0, 1), *itertools.islice(rest, s.nnz()))) for s in patterns]
    results = _integrate(callee, *inputs[:4]) if _is_plain_rk(callee) else callee.call(inputs)
    return [entry for result in results for entry in result.nonzeros()]


def _integrate(rk: ca.Function, x: ca.SX, _: ca.SX, p: ca.SX, u: ca.SX) -> list[ca.SX]:
    """The states and the quadratures, at each time of the integrator's grid."""
    step, (times, counts) = rk.get_function("step").expand(), _grid(rk)
    states, sums = list[ca.SX](), [ca.SX.zeros(rk.size1_out("qf"))]
    for k, count in enumerate(b - a for a, b in itertools.pairwise(counts)):
        length, total = (times[k + 1] - times[k]) / max(count, 1), sums[-1]
        for j in range(count):
            result = step(t=times[k] + j * length, h=length, x0=x, p=p, u=u[:, k])
            x, total = result["xf"], total + result["qf"]
        states, sums = [*states, x], [*sums, total]
    return [ca.densify(ca.horzcat(*columns)) for columns in (states, sums[1:])]


def _grid(rk: ca.Function) -> tuple[list[float], list[int]]:
    """Its times, and the steps up to each. CasADi only shows those in its serialized form."""
    letters = np.frombuffer(rk.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    data, size = (letters[::2] + 16 * letters[1::2]).tobytes(), rk.size2_out("xf")

    def read(label: bytes, layout: str) -> list[float]:
        """Each number follows a byte for its type. A list begins with ten, for its length."""
        return list(struct.unpack_from(f"={layout}", data, data.rindex(label) + len(label)))

    times = read(b"Integrator::t0", "xd") + read(b"Integrator::tout", "10x" + "xd" * size)
    return times, list(map(int, read(b"FixedStepIntegrator::disc", "10x" + "xq" * (size + 1))))
