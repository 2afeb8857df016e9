"""Follow both ways of a branch, and join them again as soon as it is over.

Asking for the truth of a node that nothing has decided raises `Fork`. The nearest `both_ways` then
undoes what it had done, does it once under each answer, and merges the results and the memory. So
ten branches in a row cost twenty runs of one branch each, not a thousand runs of the step.
"""

import collections
import functools
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.reading.paths import NUMBERS, SEQUENCES
from gym_newton_refine.sandbox.confine import line_at
from gym_newton_refine.sandbox.copying import is_own
from gym_newton_refine.tracing import graph
from gym_newton_refine.tracing.graph import Node, TooLarge, Unknown, both, negation, select
from gym_newton_refine.tracing.inputs import Input, Series

MOST_FORKS = 20_000
NO, PERHAPS, YES = range(3)  # whether an array stands for one of integers: see integers.py
SCALARS = (Node, *NUMBERS)
_Journal = dict[int, tuple[Any, Any]]  # each container that was written, and what it held


_current = threading.local()


class Fork(BaseException):
    """Its argument is the condition to decide."""


@dataclass(eq=False)
class Choice:
    """One of two things that do not merge, such as `None` and a number."""

    condition: Node
    then: Any
    otherwise: Any


@dataclass(eq=False)
class Maybe:
    """An entry of a list, a dict or a masked array that need not be there.

    Attributes:
        more: How many further entries it stands for.
    """

    present: Any
    value: Any
    more: Any = 0


ABSENT = Maybe(False, None)


class Locals(dict[str, Any]):
    """A function's variables. One that only one way sets is only read on that way."""


class Branches:
    """The state of one trace.

    Attributes:
        line: The user's file and line that is being traced.
        pinned: The inputs whose values the trace relies on.
        gaps: The conditions under which the step could not be followed, each with its reason.
        class_writes: The names of the attributes of classes that the step may write.
        originals: The objects that the environment held before the step, by id.
        lengths: The inputs for the lengths of those that have one, likewise.
        integers: The arrays that stand for integers, by id, each with how certain that is.
        effort: How many steps an integrator takes, and how far a loop is followed to spare.
        uses_effort: Whether that had any effect.
        precision: The relative error that the environment's own arithmetic may have.
        call: Calls one of the user's functions on a list of arguments.
    """

    call: Callable[[Any, list[Any]], Any]

    def __init__(self, effort: int) -> None:
        self.line, self.pinned = ("", 0), set[Input]()
        self.originals, self.lengths = dict[int, Any](), dict[int, Input]()
        self.integers: dict[int, tuple[Array, int]] = {}
        self.effort, self.uses_effort, self.precision = effort, False, 0.0
        _current.branches = self
        self.series: dict[Any, Series] = {}
        self.gaps: list[tuple[Any, str]] = []
        self.class_writes: set[str] = set()
        self._assumed: dict[Node, bool] = {}
        self._way: list[Any] = []
        self._journals: list[_Journal] = [{}]
        self._cases: dict[Node, Any] = {}
        self._forks = 0
        graph.start_graph(self._decide, self.pin)

    def unknown(self, reason: str) -> Unknown:
        return Unknown(f"{reason}, at {line_at(*self.line)}")

    def leave_out(self, condition: Any, reason: str) -> None:
        """Say that the trace does not hold under some condition, on the present way."""
        where = functools.reduce(both, self._way, condition)
        self.gaps.append((where, f"{reason}, at {line_at(*self.line)}"))

    def pin(self, node: Node) -> Any:
        """A node's plain value, where the code needs one, as for the length of a loop."""
        if is_steady(node):
            self.pinned |= node.support
            return node.value
        (leaf, *others) = node.support
        if not others and getattr(leaf, "cases", None) is not None:
            for value in np.unique(self._over_cases(node, leaf))[:16].tolist():
                if node == value:
                    return value
        raise TypeError("it needs a fixed number, and this one depends on the step")

    def _decide(self, condition: Any) -> bool:
        if (known := self._known(condition)) is not None:
            return known
        if condition.op == "logical_not":
            return not self._decide(condition.operands[0])
        if is_steady(condition) and _selects_option(condition):
            return bool(self.pin(condition))
        raise Fork(condition)

    def _known(self, condition: Any) -> bool | None:
        if not isinstance(condition, Node):
            return bool(condition)
        if condition in self._assumed:
            return self._assumed[condition]
        (leaf, *others) = condition.support
        if others or getattr(leaf, "cases", None) is None or leaf.is_steady:
            return None
        answers = self._over_cases(condition, leaf)
        possible = np.ones(len(answers), bool)
        for node, answer in self._assumed.items():
            if node.support == condition.support:
                possible &= self._over_cases(node, leaf) == answer
        return None if len(left := set(answers[possible].tolist())) != 1 else bool(left.pop())

    def _over_cases(self, node: Node, leaf: Input) -> Array:
        """What a function of one input is, for each value that this can have."""
        if node not in self._cases:
            self._cases[leaf] = leaf.cases
            (self._cases[node],) = graph.evaluate([node], self._cases)
        return np.asarray(self._cases[node])

    def _assume(self, condition: Node, answer: bool) -> None:
        self._assumed[condition] = answer
        if condition.op in ("logical_not", "logical_and" if answer else "logical_or"):
            for operand in condition.operands:
                self._assume(operand, answer != (condition.op == "logical_not"))

    def touch(self, container: Any) -> None:
        """Call this before writing to something."""
        container = root_of(container)
        if id(container) not in self._journals[-1] and isinstance(container, _CONTAINERS):
            self._journals[-1][id(container)] = container, _contents(container)

    def forget(self, container: Any) -> None:
        """Nothing will read it again."""
        self._journals[-1].pop(id(container), None)

    def rely_on_length(self, container: Any) -> None:
        if (length := self.lengths.get(id(container))) is not None and length.is_steady:
            self.pinned.add(length)

    def undo_all(self) -> None:
        while self._journals:
            _undo(self._journals.pop())

    def both_ways(self, work: Callable[[], Any]) -> Any:
        self._journals.append(journal := _Journal())
        try:
            return work()
        except Fork as fork:
            _undo(journal)
            condition = fork.args[0]
        finally:
            self._journals.pop()
            for key, entry in journal.items():
                self._journals[-1].setdefault(key, entry)
        self._forks += 1
        if self._forks > MOST_FORKS:
            raise TooLarge(f"it branches over {MOST_FORKS:,} times")
        then, otherwise = (self._one_way(work, condition, answer) for answer in (True, False))
        if isinstance(then, Exception) and isinstance(otherwise, Exception):
            raise then if condition.value else otherwise
        for failed, other, where in ((then, otherwise, condition), (otherwise, then, ~condition)):
            if isinstance(failed, Exception) and not isinstance(other, Exception):
                if not getattr(failed, "ends_the_step", False):
                    self.leave_out(where, f"one way raises {failed!r}")
                return _Merger(self, True, other[1], {}).finish(other[0], None)
        return _Merger(self, condition, then[1], otherwise[1]).finish(then[0], otherwise[0])  # type: ignore[index]

    def _one_way(
        self, work: Callable[[], Any], condition: Node, answer: bool
    ) -> tuple[Any, _Journal] | Exception:
        """The result, and what each container that was written held at the end."""
        assumed, self._assumed = self._assumed, dict(self._assumed)
        self._assume(condition, answer)
        self._way.append(condition if answer else negation(condition))
        self._journals.append(journal := _Journal())
        try:
            result = self.both_ways(work)
            return result, {key: (each, _contents(each)) for key, (each, _) in journal.items()}
        except RecursionError:
            raise TooLarge("it branches or calls itself without end") from None
        except Exception as error:
            return error
        finally:
            _undo(self._journals.pop())
            self._assumed = assumed
            self._way.pop()

    def merge(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return _Merger(self, condition, {}, {}).merge(then, otherwise)


def current() -> Branches:
    """Those of this thread's trace."""
    return _current.branches  # type: ignore[no-any-return]


def is_steady(node: Node) -> bool:
    return all(isinstance(each, Input) and each.is_steady for each in node.support)


def _selects_option(condition: Node) -> bool:
    is_mode = condition.op == "equal" and float not in map(graph.kind_of, condition.operands)
    return is_mode or all(each.is_option for each in condition.support)


def chosen(value: Any) -> Any:
    """A value that is no `Choice`. This may fork."""
    while isinstance(value, Choice):
        value = value.then if value.condition else value.otherwise
    return value


def has_gaps(container: Any) -> bool:
    if isinstance(container, np.ndarray):
        container = container.tolist() if container.ndim == 1 and container.dtype == object else ()
    entries = container.values() if isinstance(container, dict) else container
    return isinstance(container, _LISTS) and any(isinstance(each, Maybe) for each in entries)


def without_gaps(container: Any) -> Any:
    """A container with only the entries that are there: itself, or else a copy. This may fork."""
    if not has_gaps(container):
        return container
    if isinstance(container, dict):
        return {key: value for key, each in container.items() for value in without_gaps([each])}
    kept = [
        each.value if isinstance(each, Maybe) else each
        for each in reversed(container)
        if not isinstance(each, Maybe) or each.present
    ][::-1]
    return _like(container, kept)


def maybe(present: Any, value: Any, more: Any = 0) -> Any:
    return Maybe(present, value, more) if isinstance(present, Node) or not present else value


_LISTS = (*SEQUENCES, dict)
_CONTAINERS = (list, collections.deque, dict, set, np.ndarray, types.CellType)


def _like(container: Any, entries: list[Any]) -> Any:
    if isinstance(container, np.ndarray):
        return np.fromiter(entries, object, len(entries))
    if isinstance(container, collections.deque):
        return collections.deque(entries, container.maxlen)
    return tuple.__new__(type(container), entries) if isinstance(container, tuple) else entries


def root_of(container: Any) -> Any:
    if isinstance(container, np.ndarray):
        base: Any = container
        while (base := getattr(base, "base", None)) is not None:
            container = base if isinstance(base, np.ndarray) else container
    return container


def _contents(container: Any) -> Any:
    if isinstance(container, types.CellType):
        return container.cell_contents
    if isinstance(container, dict):
        return Locals(container) if isinstance(container, Locals) else dict(container)
    return container.copy()


def _fill(container: Any, contents: Any) -> None:
    if isinstance(container, types.CellType):
        container.cell_contents = contents
    elif isinstance(container, np.ndarray):
        if container.flags.writeable:
            container[...] = contents
    elif isinstance(container, dict | set):
        container.clear()
        container.update(contents if isinstance(contents, dict | set) else {contents})
    else:
        container.clear()
        container.extend(contents)


def _undo(journal: _Journal) -> None:
    for container, contents in journal.values():
        _fill(container, contents)


class _Merger:
    """Joins the values, and the containers that were written, of two ways."""

    def __init__(self, branches: Branches, condition: Any, then: _Journal, otherwise: _Journal):
        self._branches, self._condition, self._ways = branches, condition, (then, otherwise)
        self._waiting = {key: container for key, (container, _) in (then | otherwise).items()}
        self._merged: dict[tuple[int, int], Any] = {}

    def finish(self, then: Any, otherwise: Any) -> Any:
        while self._waiting:
            self._settle(next(iter(self._waiting.values())))
        return self.merge(then, otherwise)

    def _settle(self, value: Any) -> None:
        if (container := self._waiting.pop(id(root_of(value)), None)) is not None:
            key, before = id(container), _contents(container)
            a, b = (way[key][1] if key in way else before for way in self._ways)
            self._branches.touch(container)
            _fill(container, self.merge(a, b))

    def merge(self, a: Any, b: Any) -> Any:
        condition = self._condition
        if not isinstance(condition, Node):
            return a if condition else b
        a = a.then if isinstance(a, Choice) and a.condition is condition else a
        b = b.otherwise if isinstance(b, Choice) and b.condition is condition else b
        if a is b or (type(a) is type(b) and isinstance(a, str | set | range) and a == b):
            return a
        if isinstance(a, SCALARS) and isinstance(b, SCALARS):
            return select(condition, a, b)
        if isinstance(a, Maybe) or isinstance(b, Maybe):
            a, b = (each if isinstance(each, Maybe) else Maybe(True, each) for each in (a, b))
            value = b.value if a.present is False else a.value
            if a.present is not False and b.present is not False:
                value = self.merge(a.value, b.value)
            return maybe(self.merge(a.present, b.present), value, self.merge(a.more, b.more))
        if (key := (id(a), id(b))) not in self._merged:
            self._merged[key] = Choice(condition, a, b), a, b  # for a cycle; and to keep the ids
            self._settle(a)
            self._settle(b)
            if (merged := self._merge_containers(a, b)) is not None:
                self._merged[key] = merged, a, b
        return self._merged[key][0]

    def _merge_containers(self, a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
            return self._merge_arrays(a, b)
        if type(a) is not type(b):
            return None
        if isinstance(a, Locals):
            return Locals({k: self.merge(a.get(k, v), b.get(k, v)) for k, v in (a | b).items()})
        if type(a) is dict:
            return {key: self.merge(a.get(key, ABSENT), b.get(key, ABSENT)) for key in a | b}
        if type(a) in (list, collections.deque) or (isinstance(a, tuple) and len(a) == len(b)):
            pads = ([ABSENT] * (len(other) - len(own)) for own, other in ((a, b), (b, a)))
            ends = isinstance(a, collections.deque)  # which drops its first entry when it is full
            sides = ([*p, *s] if ends else [*s, *p] for s, p in zip((a, b), pads, strict=True))
            entries = [self.merge(*pair) for pair in zip(*sides, strict=True)]
            return _like(a, [each for each in entries if getattr(each, "present", 1) is not False])
        is_new = not {id(a), id(b)} <= self._branches.originals.keys()
        if is_new and (is_own(type(a)) or hasattr(a, "merges")) and not isinstance(a, _LISTS):
            merged = object.__new__(type(a))
            vars(merged).update(self.merge(vars(a), vars(b)))
            return merged
        return None

    def _merge_arrays(self, a: Any, b: Any) -> Any:
        """A number may take the place of an array of one, and a list that of any."""
        if not all(isinstance(each, (np.ndarray, list, tuple, *SCALARS)) for each in (a, b)):
            return None
        x, y = (np.array(each, object) for each in (a, b))
        is_unknown = isinstance(a, Unknown) or isinstance(b, Unknown)
        if x.shape != y.shape and not (x.size == y.size == 1 or is_unknown):
            return None
        merged = np.asarray(np.frompyfunc(self.merge, 2, 1)(x, y), object)
        integers = self._branches.integers
        if any(known := [integers.get(id(root_of(each)), (None, NO))[1] for each in (a, b)]):
            integers[id(merged)] = merged, min(known) or PERHAPS
        return merged
