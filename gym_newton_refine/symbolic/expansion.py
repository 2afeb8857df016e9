"""Expand an MX function into scalar operations, including the linear solves that CasADi cannot."""

import casadi as ca

from gym_newton_refine.symbolic.runge_kutta import unrolled


def expand(function: ca.Function) -> ca.Function:
    """The same function in `SX`. The `RuntimeError` says what has no such form."""
    try:
        return unrolled(function.expand())
    except RuntimeError:
        inputs = function.sx_in()
        return unrolled(ca.Function(function.name(), inputs, _evaluate(function, inputs)))


def _evaluate(function: ca.Function, inputs: list[ca.SX]) -> list[ca.SX]:
    """Run a function's instructions on `SX` values, one node at a time."""
    if not function.is_a("MXFunction"):
        try:
            return list(function.call(inputs))
        except RuntimeError as error:
            raise RuntimeError(f"it calls {function.name()}") from error
    outputs = [ca.SX.zeros(function.sparsity_out(i)) for i in range(function.n_out())]
    held: dict[int, ca.SX] = {}  # what each of CasADi's registers holds
    for k in range(function.n_instructions()):
        node, code = function.instruction_MX(k), function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_INPUT:
            place = node.info()
            held[targets[0]] = _part(inputs[place["ind"]], place["offset"], node.sparsity())
        elif code == ca.OP_OUTPUT:
            place, value = node.info(), held[sources[0]]
            start = place["offset"]
            outputs[place["ind"]].nz[start : start + value.nnz()] = value.nz[:]
        else:
            operands = [
                held[register] if register >= 0 else ca.SX(node.dep(i).sparsity())
                for i, register in enumerate(sources)
            ]
            results = _apply(node, code, operands)
            held |= {t: value for t, value in zip(targets, results, strict=True) if t >= 0}
    return outputs


def _apply(node: ca.MX, code: int, operands: list[ca.SX]) -> list[ca.SX]:
    if code == ca.OP_CALL:
        return _evaluate(node.which_function(), operands)
    if code == ca.OP_SOLVE:
        right, matrix = operands
        solution = ca.solve(matrix.T if node.info()["tr"] else matrix, right)
        return [ca.project(solution, node.sparsity())]
    if code == ca.OP_INVERSE:
        return [ca.project(ca.inv(operands[0]), node.sparsity())]
    symbols = [ca.MX.sym("operand", operand.sparsity()) for operand in operands]
    alone = node.eval_mx(symbols)
    try:
        return list(ca.Function("node", symbols, alone).expand().call(operands))
    except RuntimeError as error:
        raise RuntimeError(f"it has the operation {alone[0]}") from error


def _part(whole: ca.SX, offset: int, pattern: ca.Sparsity) -> ca.SX:
    """The matrix whose nonzeros are those of `whole` from `offset` on."""
    entries = whole.nonzeros()[offset : offset + pattern.nnz()]
    return ca.SX(pattern, ca.vertcat(ca.SX(0, 1), *entries))
