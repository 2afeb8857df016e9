"""Make a `Problem`, a `Readout` and a `Task` of a system of equations."""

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
from gym_newton_refine.tracing.graph import Node
from gym_newton_refine.tracing.inputs import Entry, Input
from gym_newton_refine.tracing.inversion import Inversion
from gym_newton_refine.tracing.reward import split_reward
from gym_newton_refine.tracing.system import System
from gym_newton_refine.tracing.writer import Writer

ARC_PRECISION = 3e-4  # near ±1, an arc cosine only keeps the root of float32's precision
AFTER_THE_END = 1e-4  # the weight of a stage past the last, which keeps its curvature above zero


class Assembly:
    """A system in CasADi's symbols.

    Attributes:
        operations: Their number in a step.
        readout: Without what only an `Inversion` can tell.
        references: The nodes of the reference's columns.
        y: The inputs that stand for a real observation.
    """

    def __init__(self, system: System, env: Any, optional: Any, precision: float) -> None:
        nodes = set(graph.in_order(system.results, lambda node: isinstance(node, Entry)))
        self.operations = len(nodes)
        if any(node.op in ("arccos", "arcsin") for node in nodes):
            precision = max(precision, ARC_PRECISION)
        self.system, bounds = system, flat_bounds(env.action_space)
        self.references = [node for node in (*system.clocks, *system.entries) if node in nodes]
        self.y = [Input(f"y[{i}]", 0.0) for i in range(len(system.observation))]
        self._writer = Writer(system, bounds)
        self._groups: dict[str, list[Any]] = {
            "x": system.states,
            "u": system.action,
            "r": self.references,
            "p": system.parameters,
            "y": self.y,
        }
        self._symbols = {key: self._writer.symbols(nodes) for key, nodes in self._groups.items()}
        self.problem = self._problem(bounds)
        self._observation = self._function("observation", "xrp", system.observation)
        self.readout = self._readout(type(env).__name__, optional, precision)

    def _function(self, name: str, inputs: str, values: list[Any]) -> ca.Function:
        symbols = {key: self._symbols[key] for key in inputs}
        return trace(name, symbols, self._writer.column(values))

    def _problem(self, bounds: tuple[Array, Array]) -> Problem:
        system, write = self.system, self._writer.column
        residual, cost = split_reward(system.reward, {*system.states, *system.action})
        weight = graph.select(system.timeout, AFTER_THE_END, 1.0)
        residual = [graph.apply("sqrt", weight) * each for each in residual]
        has_cost = isinstance(cost, Node) or cost or not residual
        return Problem(
            self._symbols["x"],
            self._symbols["u"],
            next_state=write([system.following[state] for state in system.states]),
            residual=write(residual) if residual else None,
            cost=write([weight * cost]) if has_cost else None,
            control_bounds=bounds,
            terminates=list(map(self._writer.condition, system.endings)) or None,
            reference=self._symbols["r"],
            parameters=self._symbols["p"],
        )

    def _prediction(self) -> ca.Function:
        stage = {key: self._symbols[key] for key in "xurp"}
        next_r = ca.SX.sym("next_r", len(self.references))
        later = self.problem.dynamics(*stage.values()), next_r, stage["p"]
        ends = self._function("ends", "xrp", [self.system.timeout, *self.system.endings])
        reward = -self.problem.stage_cost(*stage.values())
        results = [later[0], self._observation(*later), reward, ca.sum1(ends(*later)) > 0]
        return trace("prediction", stage | {"next_r": next_r}, results)

    def _readout(self, kind: str, optional: Any, precision: float) -> Readout:
        system, writer = self.system, self._writer
        entries = [*system.entries, *(node for node in system.states if isinstance(node, Entry))]
        places = {node: i for i, node in enumerate([*system.clocks, *entries])}
        inputs = [writer.symbols(system.clocks), self._symbols["p"]]
        moves = writer.column([system.following[clock] for clock in system.clocks])
        rows = writer.column([entry.operands[0] for entry in entries])
        sources = (
            places[node] - len(system.clocks) if isinstance(node, Entry) else node.quantity
            for node in system.states
        )
        return Readout(
            kind,
            states=tuple(sources),
            parameters=tuple(node.quantity for node in system.parameters),
            nominal=np.array([node.value for node in system.parameters], float),
            fixed=tuple((node.quantity, float(node.value)) for node in system.fixed),
            optional=frozenset(optional),
            clocks=tuple(node.quantity for node in system.clocks),
            series=tuple(entry.series.quantity.path for entry in entries),
            schedule=ca.Function("schedule", inputs, [moves, rows]) if places else None,
            columns=tuple(places[node] for node in self.references),
            unmodelled=self._function("unmodelled", "xurp", [where for where, _ in system.gaps]),
            gaps=tuple(reason for _, reason in system.gaps),
            prediction=self._prediction(),
            precision=precision,
            names={key: tuple(node.name for node in self._groups[key]) for key in "xrp"},
        )

    def measure(self, inversion: Inversion) -> tuple[ca.Function, ca.Function]:
        """``(y, x, r, p) -> x`` and ``(y, p) -> p``."""

        def solved(name: str, key: str, inputs: str) -> ca.Function:
            values = ca.SX(self._symbols[key])
            for i, node in enumerate(self._groups[key]):
                if node in inversion.solved:
                    values[i] = self._writer.column([inversion.solved[node]])
            return trace(name, {each: self._symbols[each] for each in inputs}, values)

        return solved("state", "x", "yxrp"), solved("parameters", "p", "yp")

    def task(self, inversion: Inversion, start: Reading, parameters: Array) -> Task:
        """`start` is read just after a reset, with the rows of a whole episode."""
        system, hidden = self.system, set(inversion.hidden)
        unshown = set(self.references) - graph.support_of(system.observation)
        unseen = [node.name for node in inversion.hidden]
        unseen += [clock.name for clock in system.clocks if clock in unshown]
        unseen += [f"the future of {entry.name}" for entry in system.entries]
        measure, shown = self.measure(inversion)
        readout = replace(
            self.readout,
            nominal=parameters,
            measure=measure,
            start=start.state,
            hidden_states=tuple(i for i, n in enumerate(system.states) if n in hidden),
            hidden_parameters=tuple(i for i, n in enumerate(system.parameters) if n in hidden),
            unseen=tuple(dict.fromkeys(unseen)),
        )
        first = np.zeros(0) if start.reference is None else start.reference[0]
        task = Task(
            self.problem,
            observation=self._observation,
            state=lambda y: measure(y, start.state, first, shown(y, parameters)),
            reference=start.reference,
            parameters=Parameters(parameters, shown),  # type: ignore[arg-type]
            read_state=readout if readout.needs_state else None,
        )
        return with_readout(task, readout)
