"""Sort a traced step's inputs into states, parameters and a reference.

| An input that | Becomes |
| --- | --- |
| The trace has relied on | A number, which is checked before each step |
| No step changes | A parameter |
| Moves on whatever the action is, and indexes a series or repeats in each episode | A clock |
| Any other | A state |
"""

import collections
import functools
import math
from collections.abc import Iterable
from typing import Any

from gym_newton_refine.problem import MAX_STATES
from gym_newton_refine.reading.paths import INDEX
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Curve, Node, Unknown, Untraceable, apply, is_op, is_same
from gym_newton_refine.tracing.indexing import chain
from gym_newton_refine.tracing.inputs import Entry, Input
from gym_newton_refine.tracing.step import Retrace, TracedStep
from gym_newton_refine.tracing.unknowns import without_unknowns

MOST_FOLLOWED = 64  # entries of one steady array that are parameters; more are built in


class System:
    """The equations of a step. The observation and the endings are functions of the next state.

    Attributes:
        following: The next value of each state and each clock.
        entries: The series that the clocks index, apart from those that are states.
        endings: The conditions on the state that end an episode.
        timeout: The condition on the clocks alone that does. No plan can avoid or seek that.
        gaps: The conditions under which these equations do not hold, each with its reason.
        fixed: The inputs that are built in.
        extra: The states that only carry a value into the observation or an ending, each with
            its place in the observation, if it has one.
    """

    def __init__(self, step: TracedStep) -> None:
        self._step, self.action = step, step.action
        self._ongoing = _assumptions(graph.either(step.terminated, step.truncated), False)
        self._replaced: dict[Node, Any] = {}
        self.gaps: list[tuple[Any, str]] = []
        self.fixed: list[Any] = []
        self.extra: dict[Input, int | None] = {}
        while self._sort_inputs():
            pass
        self._express_outputs()
        self._choose_roles()

    @property
    def results(self) -> list[Any]:
        """All that a step has to compute."""
        moves, gaps = (self.following[state] for state in self.states), (c for c, _ in self.gaps)
        return [*moves, self.reward, *self.observation, *self.endings, self.timeout, *gaps]

    def _sort_inputs(self) -> bool:
        """Find what the results depend on. Returns whether some inputs had to be replaced."""
        step, self.gaps, self.following = self._step, [], dict[Any, Any]()
        results = self._cleaned([*step.observation, step.reward, step.terminated])
        *self.observation, self.reward, self._terminated = results
        for condition, reason in step.branches.gaps:
            (condition,) = graph.substitute([condition], self._replaced)
            if not any(isinstance(each, Unknown) for each in graph.support_of([condition])):
                self.gaps.append((condition, reason))
        seen, waiting = set(self.action), self._inputs_of(results, self.gaps)
        for node in waiting:
            if node not in seen and self._is_written(node):
                count = len(self.gaps)
                (self.following[node],) = self._cleaned([step.following(node)])
                waiting += self._inputs_of([self.following[node]], self.gaps[count:])
            seen.add(node)
        count = len(self._replaced)

        self._expand_series(_sorted(seen))
        self._build_in(_sorted(seen))
        return len(self._replaced) > count

    @staticmethod
    def _inputs_of(values: list[Any], gaps: list[tuple[Any, str]]) -> list[Any]:
        return _sorted(graph.support_of([*values, *(condition for condition, _ in gaps)]))

    def _cleaned(self, values: list[Any]) -> list[Any]:
        values, gaps = without_unknowns(graph.substitute(values, self._replaced))
        self.gaps += gaps
        return values

    def _is_written(self, node: Any) -> bool:
        """What only changes as the episode ends does not count."""
        if (value := self._step.following(node)) is None:
            return False
        if isinstance(node, Entry):
            return True
        pinned = self._step.branches.pinned
        (value,) = graph.substitute([value], self._ongoing | {n: n.value for n in pinned - {node}})
        if node.is_steady and (node.kind is not float or node in pinned):
            (value,) = graph.substitute([value], {node: node.value})
        return not (value is node or (node.is_steady and is_same(value, node.value)))

    def _build_in(self, inputs: list[Any]) -> None:
        """Besides what was pinned, that is the zeros of matrices, infinities and large arrays."""
        step, arrays = self._step, collections.defaultdict[Any, list[Input]](list)
        built_in = set(step.branches.pinned)
        for node in inputs:
            if getattr(node, "is_steady", False) and node not in self.following:
                arrays[tuple(s for s in node.quantity.path if s[0] != INDEX)].append(node)
                if node.is_structural or not math.isfinite(node.value):
                    built_in.add(node)
        built_in.update(*(group for group in arrays.values() if len(group) > MOST_FOLLOWED))
        for node in _sorted(built_in - self._replaced.keys()):
            if self._is_written(node):
                step.note_change(node.quantity)
                raise Retrace
            self._replace(node, node.value)
            if not math.isnan(node.value):
                self.fixed.append(node)

    def _replace(self, node: Node, value: Any) -> None:
        earlier = graph.substitute(self._replaced.values(), {node: value})
        self._replaced = dict(zip(self._replaced, earlier, strict=True))
        (self._replaced[node],) = graph.substitute([value], self._replaced)

    def _expand_series(self, inputs: list[Any]) -> None:
        """A series is no reference if the action has a say in its row, or if a step writes it."""
        driven = self._driven()
        for entry in (each for each in inputs if isinstance(each, Entry)):
            (row,), series = entry.operands, entry.series
            parts = series.inputs or []
            if not _is_among(row, driven) and not any(map(self._is_written, parts)):
                continue
            if parts and (len(parts) <= MOST_FOLLOWED or not all(n.is_steady for n in parts)):
                value = chain(parts, row)
            else:
                storages = (s for s in self._step.symbols.storages if series in s.series.values())
                relied_on = parts or [storage.checksum for storage in storages]
                if entry in self.following or not all(each.is_steady for each in relied_on):
                    raise Untraceable(
                        f"the state picks the row of {entry.name}, which is large and changes"
                    )
                self._step.branches.pinned.update(relied_on)
                value = apply("interpolate", row, Curve(range(len(series.values)), series.values))
            self._replace(entry, value)

    def _driven(self) -> set[Node]:
        """The action, and the inputs that it or a series has a say in."""
        driven: set[Node] = set(self.action)
        open_ones = self.following
        while more := {
            n for n, v in open_ones.items() if isinstance(n, Entry) or _is_among(v, driven)
        }:
            driven |= more
            open_ones = {node: later for node, later in open_ones.items() if node not in more}
        return driven

    def in_next_state(self, value: Any, but: Node | None = None) -> Any:
        """The same as a function of the inputs after the step, or `None` if it is none."""
        given = {
            later: node
            for node, later in reversed(self.following.items())
            if isinstance(later, Node) and node is not but and node not in self.extra
            if later.support & {*self.following, *self.action}
            and (later.kind is not bool or not later.operands)
        }

        for node, later in self.following.items():  # a counter's offsets are summed up
            if node.kind is int and isinstance(step := later - node, int) and step:
                given.setdefault(node, node - step)

        def make(node: Node, operands: list[Any]) -> Any:
            is_old = node in self.following or any(node is each for each in self.action)
            return (
                None
                if is_old or any(o is None for o in operands)
                else graph.rebuilt(node, operands)
            )

        return graph.mapped([value], given, make)[0]

    def _express_outputs(self) -> None:
        for i, value in enumerate(self.observation):
            found = self.in_next_state(value)
            self.observation[i] = (
                self._carried(value, f"observation[{i}]", i) if found is None else found
            )
        ways = _alternatives(self._terminated)
        self.endings = [self._ending(way) for way in ways]

    def _carried(self, value: Any, name: str, place: int | None) -> Input:
        state = Input(name, graph.value_of(value))
        self.following[state], self.extra[state] = value, place
        return state

    def _ending(self, truth: Any) -> Any:
        """Only the comparisons that need it get a state, so that each keeps its slope."""
        if is_op(truth, "logical_and", "logical_or", "logical_not"):
            return apply(truth.op, *map(self._ending, truth.operands))
        if (found := self.in_next_state(truth)) is not None:
            return found
        if is_op(truth, "less", "less_equal"):
            a, b = truth.operands
            return apply(truth.op, self._carried(a - b, f"ending[{len(self.extra)}]", None), 0)
        return self._carried(truth, f"ending[{len(self.extra)}]", None) > 0.5

    def _choose_roles(self) -> None:
        self.gaps = [
            (condition, reason) for condition, reason in self.gaps if condition is not False
        ]
        used = self._closure(
            [self.reward, *self.observation, *self.endings, *(c for c, _ in self.gaps)]
        )
        for entry in used:  # an expression of the next state may have named a new row
            if isinstance(entry, Entry) and entry not in self.following and self._is_written(entry):
                raise Untraceable(f"the step reads a row of {entry.name} that it never writes")
        driven, repeating = self._driven(), self._step.symbols.repeating
        rows = self._closure(n.operands[0] for n in used if isinstance(n, Entry))
        self.clocks = [
            node
            for node in used
            if node in self.following and node not in driven and node not in self.extra
            if node in rows
            or all(n in repeating or getattr(n, "is_steady", False) for n in self._closure([node]))
        ]
        moving = {*self.clocks, *self.action}
        self.states = [node for node in used if node in self.following and node not in moving]
        self.entries = [n for n in used if isinstance(n, Entry) and n not in self.following]
        self.parameters: list[Any] = [
            n for n in used if isinstance(n, Input) and n not in self.following and n not in moving
        ]
        timeouts = [way for way in self.endings if not graph.support_of([way]) & set(self.states)]
        self.timeout = functools.reduce(graph.either, timeouts, False)
        self.endings = [way for way in self.endings if graph.support_of([way]) & set(self.states)]
        if not self.states:
            self.states = [self._carried(0.0, "none", None)]
        if len(self.states) > MAX_STATES:
            names = ", ".join(dict.fromkeys(n.name.partition("[")[0] for n in self.states))
            raise Untraceable(
                f"its state has {len(self.states)} numbers ({names}), and the limit is {MAX_STATES}"
            )

    def _closure(self, values: Iterable[Any]) -> dict[Any, None]:
        """The inputs that some values depend on, now or in any later step, in a fixed order."""
        found, waiting = set[Node](), list(graph.support_of(values))
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += graph.support_of([self.following.get(node)])
        return dict.fromkeys(_sorted(found))


def _is_among(value: Any, driven: set[Node]) -> bool:
    """Whether a value depends on one of those, or on a series."""
    return any(isinstance(node, Entry) or node in driven for node in graph.support_of([value]))


def _sorted(nodes: Iterable[Any]) -> list[Any]:
    return sorted(nodes, key=lambda node: node.number)


def _assumptions(truth: Any, answer: bool) -> dict[Node, Any]:
    """All that follows from one answer."""
    if not isinstance(truth, Node):
        return {}
    found: dict[Node, Any] = {truth: answer}
    if is_op(truth, "logical_not", "logical_and" if answer else "logical_or"):
        for operand in truth.operands:
            found |= _assumptions(operand, answer != (truth.op == "logical_not"))
    return found


def _alternatives(truth: Any, negated: bool = False) -> list[Any]:
    """The conditions of which any makes this one hold."""
    if is_op(truth, "logical_not"):
        return _alternatives(truth.operands[0], not negated)
    if is_op(truth, "logical_and" if negated else "logical_or"):
        ways = (way for operand in truth.operands for way in _alternatives(operand, negated))
        return list(dict.fromkeys(ways))
    return [graph.negation(truth) if negated else truth]
