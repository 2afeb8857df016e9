"""Solve the observation for the states, and for the parameters that change between episodes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, apply, is_op
from gym_newton_refine.tracing.inputs import Input
from gym_newton_refine.tracing.library.linear_algebra import solve
from gym_newton_refine.tracing.system import System

ROUNDING = 1e-4  # of a value's range: the most that solving a float32 observation may lose
LARGEST_SYSTEM = 6  # of linear equations
Equation = tuple[Any, Any]  # an expression of the inputs, and its value as one of the observation

# Given the result and the other operand, the first operand and the second.
_INVERSES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "add": (lambda y, b: y - b, lambda y, a: y - a),
    "subtract": (lambda y, b: y + b, lambda y, a: a - y),
    "multiply": (lambda y, b: y / b, lambda y, a: y / a),
    "divide": (lambda y, b: y * b, lambda y, a: a / y),
    "mod": (lambda y, period: y, None),
    "power": (lambda y, b: apply("power", y, 1 / b), None),
    "negative": (lambda y: -y,),
    "sqrt": (lambda y: y * y,),
    **{
        op: (lambda y, inverse=inverse: apply(inverse, y),)
        for pair in ("exp log", "expm1 log1p", "tanh arctanh", "tan arctan", "sinh arcsinh")
        for op, inverse in (pair.split(), pair.split()[::-1])
    },
}


class Inversion:
    """Each solution is tried on real steps before it is kept.

    Args:
        samples: The real values of each input, and of each entry of the observation `y`.
        turns: Whether an angle may come out as another by whole turns.

    Attributes:
        solved: Expressions of the observation, and of what is read from attributes.
        hidden: The states and the changing parameters that have to be read.
    """

    def __init__(
        self, system: System, y: list[Input], samples: dict[Any, Array], turns: bool
    ) -> None:
        self._system, self._samples, self._turns = system, samples, turns
        self.solved: dict[Node, Any] = {
            state: 1.0 if place is None else y[place] for state, place in system.extra.items()
        }
        self.hidden: list[Any] = []
        drawn = [node for node in system.parameters if not node.is_steady]
        self._open = dict.fromkeys(n for n in (*drawn, *system.states) if n not in self.solved)
        self._equations = list(zip(system.observation, y, strict=True))
        formulas = {
            state: system.in_next_state(system.following[state], state)
            for state in system.states
            if state in self._open
        }
        while self._open:
            derived = ((n, f) for n, f in formulas.items() if f is not None and not self._opens(f))
            if not any(self._keep(*found) for found in (*self._solutions(), *derived)):
                self.hidden.append(min(self._open, key=lambda n: self._rank(n, formulas.get(n))))
                del self._open[self.hidden[-1]]

    def _rank(self, node: Node, formula: Any) -> tuple[Any, ...]:
        """What to read first: a parameter before a state, and then what may open the most."""
        shown = sum(node in graph.support_of([entry]) for entry in self._system.observation)
        return not shown, formula is not None, node in self._system.following, -shown

    def _opens(self, value: Any) -> set[Node]:
        return graph.support_of([value]) & self._open.keys()

    def _keep(self, node: Any, value: Any) -> bool:
        system = self._system
        (value,) = graph.substitute([value], self.solved)
        moving = {*system.states, *system.clocks, *system.entries}
        if node not in self._open or (node not in moving and graph.support_of([value]) & moving):
            return False
        truth, (found,) = self._samples[node], graph.evaluate([value], self._samples)
        errors = np.abs(found - truth)
        for turn in (2 * math.pi, 360) * (self._turns and node in moving):
            errors = np.minimum(errors, np.abs((found - truth + turn / 2) % turn - turn / 2))
        if not (errors <= ROUNDING * np.ptp(truth) + 1e-6 * np.abs(truth)).all():
            return False
        self.solved[node] = apply("floor", value + 0.5) if node.kind is not float else value
        del self._open[node]
        return True

    def _solutions(self) -> Iterator[Equation]:
        equations = [self._peeled(*each) for each in self._equations if self._opens(each[0])]
        cosines = {core.operands[0]: value for core, value in equations if is_op(core, "cos")}
        for core, sine in list(equations):
            if is_op(core, "sin") and (angle := core.operands[0]) in cosines:
                equations.append(self._peeled(angle, apply("arctan2", sine, cosines[angle])))
        yield from (each for each in equations if each[0] in self._open)
        groups: dict[frozenset[Node], list[tuple[Any, Any]]] = {}
        for core, value in equations:
            if (form := self._linear_form(core)) is not None:
                groups.setdefault(frozenset(self._opens(core)), []).append((form, value))
        for nodes in groups:
            rows = [row for others, group in groups.items() if others <= nodes for row in group]
            if len(nodes) <= min(len(rows), LARGEST_SYSTEM):
                order, rows = [node for node in self._open if node in nodes], rows[: len(nodes)]
                matrix = [[form.get(node, 0.0) for node in order] for form, _ in rows]
                right = [value - form.get(None, 0.0) for form, value in rows]
                try:
                    yield from zip(order, solve(matrix, right), strict=True)
                except ZeroDivisionError:
                    continue

    def _peeled(self, core: Any, value: Any) -> Equation:
        """Undo the outer operations, for as long as only one operand is open."""
        while True:
            places = [i for i, operand in enumerate(core.operands) if self._opens(operand)]
            if is_op(core, "arctan2") and [getattr(o, "op", 0) for o in core.operands] == [
                "sin",
                "cos",
            ]:
                core = core.operands[0].operands[0]
                continue
            if len(places) != 1 or core.op not in _INVERSES:
                return core, value
            if (inverse := _INVERSES[core.op][places[0]]) is None:
                return core, value
            others = [operand for i, operand in enumerate(core.operands) if i != places[0]]
            core, value = core.operands[places[0]], inverse(value, *others)

    def _linear_form(self, value: Any) -> dict[Any, Any] | None:
        """The factor of each open input, and under `None` the rest."""
        if not self._opens(value) or value in self._open:
            return {value: 1.0} if self._opens(value) else {None: value}
        if not is_op(value, "add", "subtract", "negative", "multiply", "divide"):
            return None
        forms: list[Any] = [self._linear_form(operand) for operand in value.operands]
        if any(form is None for form in forms):
            return None
        if value.op in ("add", "subtract", "negative"):
            keys = dict.fromkeys(key for form in forms for key in form)
            return {key: apply(value.op, *(form.get(key, 0.0) for form in forms)) for key in keys}
        form, factor = (
            forms[::-1] if value.op == "multiply" and self._opens(value.operands[1]) else forms
        )
        if factor.keys() != {None}:
            return None
        return {key: apply(value.op, each, factor[None]) for key, each in form.items()}
