"""Write a system of equations as CasADi's, in a `Problem` and a `Task`."""

import math
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array, flat_bounds
from gym_newton_refine.problem import Problem
from gym_newton_refine.reading.readout import Reading, Readout
from gym_newton_refine.symbolic.functions import trace
from gym_newton_refine.task import Parameters, Task, with_readout
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, Untraceable, is_op
from gym_newton_refine.tracing.inputs import Entry, Input
from gym_newton_refine.tracing.inversion import Inversion
from gym_newton_refine.tracing.reward import split_reward
from gym_newton_refine.tracing.system import System

MOST_OPERATIONS = 20_000  # in a step: the compiler takes about a minute over their derivatives

AFTER_THE_END = 1e-4  # the weight of a stage past the last, which keeps its curvature above zero

_RENAMED = {
    "absolute": "fabs",
    "negative": "neg",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "power": "pow",
    "minimum": "fmin",
    "maximum": "fmax",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
}


class Assembly:
    """Attributes:
    readout: Without what only an `Inversion` can tell.
    references: The nodes of the reference's columns.
    y: The inputs that stand for a real observation.
    """

    def __init__(self, system: System, env: Any, optional: Any, precision: float) -> None:
        self.system, self._bounds = system, flat_bounds(env.action_space)
        self.y = [Input(f"y[{i}]", 0.0) for i in range(len(system.observation))]
        moves = [system.following[state] for state in system.states]
        gaps = [condition for condition, _ in system.gaps]
        roots = [*moves, system.reward, *system.observation, *system.endings, system.timeout, *gaps]
        nodes = list(graph.in_order(roots, lambda node: isinstance(node, Entry)))
        if len(nodes) > MOST_OPERATIONS:
            raise Untraceable(
                f"a step takes {len(nodes):,} operations, and the limit is {MOST_OPERATIONS:,}"
            )
        self.references = [n for n in (*system.clocks, *system.entries) if n in set(nodes)]
        self._written: dict[Node, Any] = {}
        groups = system.states, system.action, self.references, system.parameters, self.y
        x, u, r, p, self._y = map(self._symbols, groups)
        self._stage = {"x": x, "u": u, "r": r, "p": p}
        self._symbols([n for n in system.clocks if n not in self._written])

        residual, cost = split_reward(system.reward, {*system.states, *system.action})
        weight = graph.select(system.timeout, AFTER_THE_END, 1.0)
        residual, cost = [graph.apply("sqrt", weight) * each for each in residual], weight * cost
        self.problem = Problem(
            x,
            u,
            next_state=self._write(moves),
            residual=self._write(residual) or None,
            cost=self._write([cost]) if isinstance(cost, Node) or cost or not residual else None,
            control_bounds=self._bounds,
            terminates=[self._comparisons(way) for way in system.endings] or None,
            reference=r,
            parameters=p,
        )
        last = {"x": x, "r": r, "p": p}
        self._observation = trace("observation", last, self._write(system.observation))
        later, following = ca.SX.sym("r", r.numel()), self.problem.dynamics(x, u, r, p)
        ended = trace("ended", last, self._write([system.timeout, *system.endings]))
        results = [following, self._observation(following, later, p)]
        results += [-self.problem.stage_cost(x, u, r, p), ca.sum1(ended(following, later, p)) > 0]
        named = {"x": system.states, "r": self.references, "p": system.parameters}
        self.readout = replace(
            self._readout(env, optional),
            unmodelled=trace("unmodelled", self._stage, self._write(gaps)),
            gaps=tuple(reason for _, reason in system.gaps),
            prediction=trace("prediction", self._stage | {"next": later}, results),
            precision=precision,
            names={key: tuple(node.name for node in nodes) for key, nodes in named.items()},
        )

    def _symbols(self, nodes: list[Any]) -> ca.SX:
        """A state that is whole stays so, whatever a disturbance or a long stage adds to it."""
        symbols = [ca.SX.sym(node.name) for node in nodes]
        for node, symbol in zip(nodes, symbols, strict=True):
            is_whole = (
                node.kind is int
                and graph.kind_of(self.system.following.get(node, 0.0)) is not float
            )
            is_state = any(node is state for state in self.system.states)
            self._written[node] = (
                symbol > 0.5
                if node.kind is bool
                else ca.floor(symbol + 0.5)
                if is_whole and is_state
                else symbol
            )
        return ca.vertcat(ca.SX(0, 1), *symbols)

    def _write(self, values: list[Any]) -> list[ca.SX]:
        def make(node: Node, operands: list[Any]) -> Any:
            self._written[node] = self._operation(node, operands)
            return self._written[node]

        return [
            ca.SX(1.0 * v if not isinstance(v, ca.SX) else v)
            for v in graph.mapped(values, self._written, make)
        ]

    def _operation(self, node: Node, operands: list[Any]) -> Any:
        if node.op == "interpolate":
            at, curve = operands
            table = ca.interpolant("table", "linear", [curve.grid], curve.values)
            return table(ca.fmin(ca.fmax(at, curve.grid[0]), curve.grid[-1]))
        values = [each if isinstance(each, ca.SX) else ca.SX(float(each)) for each in operands]
        if node.op == "select":
            return ca.if_else(*values)
        if node.op == "mod":
            return values[0] - values[1] * ca.floor(values[0] / values[1])
        if node.op in ("minimum", "maximum") and (at := self._inside_clip(node)) is not None:
            # `fmin` would halve the slope of an action that lies on its bound.
            own, limit = values[at], values[1 - at]
            is_beyond = own > limit if node.op == "minimum" else own < limit
            return (
                own
                if limit.is_constant() and not self._has_parameters(node)
                else ca.if_else(is_beyond, limit, own)
            )
        name = _RENAMED.get(node.op, node.op.removeprefix("logical_").replace("arc", "a"))
        code = getattr(ca, f"OP_{name.upper()}")
        if node.op == "multiply" and node.operands[0] is node.operands[1]:
            return values[0] ** 2
        if node.op == "power":
            return values[0] ** values[1]
        return ca.SX.unary(code, *values) if len(values) == 1 else ca.SX.binary(code, *values)

    def _has_parameters(self, node: Node) -> bool:
        return not node.support <= set(self.system.action)

    def _inside_clip(self, node: Node) -> int | None:
        """Which operand it is, if that follows one action, and never passes the other."""
        action = self.system.action
        driving = [i for i, each in enumerate(action) if each in node.support]
        if len(driving) != 1 or not node.support <= {*action, *self.system.parameters}:
            return None
        sides = [
            at for at, o in enumerate(node.operands) if action[driving[0]] in graph.support_of([o])
        ]
        low, high = (side[driving[0]] for side in self._bounds)
        monotone = (
            "add",
            "subtract",
            "negative",
            "multiply",
            "divide",
            "minimum",
            "maximum",
            "input",
        )
        under = [n for n in graph.in_order([node]) if action[driving[0]] in n.support]
        is_chain = all(
            n.op in monotone
            and sum(action[driving[0]] in graph.support_of([o]) for o in n.operands) <= 1
            for n in under
        )
        if len(sides) != 1 or not math.isfinite(high - low) or not is_chain:
            return None
        whole, own = graph.evaluate(
            [node, node.operands[sides[0]]], {action[driving[0]]: np.linspace(low, high, 9)}
        )
        return sides[0] if np.allclose(whole, own, 1e-6, 0) else None

    def _comparisons(self, truth: Any) -> ca.SX:
        """`terminates` takes no equality."""
        if is_op(truth, "logical_and", "logical_or", "logical_not"):
            return getattr(ca, truth.op.replace("logical", "logic"))(
                *map(self._comparisons, truth.operands)
            )
        if is_op(truth, "equal"):
            a, b = self._write(list(truth.operands))
            return ca.fabs(a - b) <= 0
        (written,) = self._write([truth])
        return written if written.op() in (ca.OP_LT, ca.OP_LE, ca.OP_CONST) else written > 0.5

    def _readout(self, env: Any, optional: Any) -> Readout:
        system = self.system
        entries = [*system.entries, *(node for node in system.states if isinstance(node, Entry))]
        places = {node: i for i, node in enumerate([*system.clocks, *entries])}
        schedule = None
        if places:
            clocks = ca.vertcat(
                ca.SX(0, 1), *(ca.symvar(self._written[n])[0] for n in system.clocks)
            )
            later, rows = (
                [system.following[n] for n in system.clocks],
                [n.operands[0] for n in entries],
            )
            outputs = [ca.vertcat(ca.SX(0, 1), *self._write(each)) for each in (later, rows)]
            schedule = ca.Function(
                "schedule", [clocks, self._stage["p"]], [*map(ca.densify, outputs)]
            )
        return Readout(
            type(env).__name__,
            tuple(
                places[n] - len(system.clocks) if isinstance(n, Entry) else n.quantity
                for n in system.states
            ),
            tuple(node.quantity for node in system.parameters),  # type: ignore[misc]
            np.array([node.value for node in system.parameters], float),
            tuple((node.quantity, float(node.value)) for node in system.fixed),  # type: ignore[misc]
            frozenset(optional),
            tuple(node.quantity for node in system.clocks),
            tuple(node.series.quantity.path for node in entries),
            schedule,
            tuple(places[node] for node in self.references),
        )

    def measure(self, inversion: Inversion) -> tuple[ca.Function, ca.Function]:
        """``(y, x, r, p) -> x`` and ``(y, p) -> p``."""
        (x, _, r, p), system = self._stage.values(), self.system
        states, parameters = (
            [
                self._write([inversion.solved[n]])[0] if n in inversion.solved else own[i]
                for i, n in enumerate(nodes)
            ]
            for nodes, own in ((system.states, x), (system.parameters, p))
        )
        state = trace("state", {"y": self._y, "x": x, "r": r, "p": p}, states)
        return state, trace("parameters", {"y": self._y, "p": p}, parameters)

    def task(
        self, inversion: Inversion, start: Reading, parameters: Array, unseen: list[str]
    ) -> Task:
        system, (measure, shown) = self.system, self.measure(inversion)
        hidden_states, hidden_parameters = (
            tuple(i for i, node in enumerate(nodes) if node in set(inversion.hidden))
            for nodes in (system.states, system.parameters)
        )
        readout = replace(
            self.readout,
            nominal=parameters,
            measure=measure,
            start=start.state,
            hidden_states=hidden_states,
            hidden_parameters=hidden_parameters,
            unseen=tuple(unseen),
        )
        reference = start.reference if self.references else None
        first = np.zeros(0) if reference is None else reference[0]
        task = Task(
            self.problem,
            observation=self._observation,
            state=lambda y: measure(y, start.state, first, shown(y, parameters)),
            reference=reference,
            parameters=Parameters(parameters, shown),  # type: ignore[arg-type]
            read_state=readout if readout.needs_state else None,
        )
        return with_readout(task, readout)
