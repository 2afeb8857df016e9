"""Keep a copy like its original, and undo its steps, by touching only what changes.

A container is *active* if it has changed lately. Only those are saved and restored between steps.
The rest are checked once the work is over, and if one has changed after all, the work is repeated.
"""

import math
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from gym_newton_refine.sandbox import contents
from gym_newton_refine.sandbox.contents import Access, Watch
from gym_newton_refine.sandbox.copying import Sandbox, attributes_of, is_own, owner_of

ACTIVE_FOR = 16  # calls of `follow`, after a change
FEW = 64  # new containers, which are active at once. A reset may bring far more.
GARBAGE = 1024  # containers, beyond twice the first number, after which a fresh copy is due

Saved = list[tuple[Any, Access, Any]]
_SLOTS = Access(attributes_of, lambda *_: None, contents.CLASS.equal)
# A module's names are copied as they are first needed, so none may be taken away again.
_NAMESPACE = Access(dict, dict.update, contents.CLASS.equal)
_PLAIN = (float, int, bool, str, type(None), np.float64, np.float32)


class Mirror:
    """Of one sandbox.

    Args:
        access_to: As in contents.py, for an object of the copy.

    Attributes:
        start: What to `restore` for the state at the last `follow`.
    """

    def __init__(self, sandbox: Sandbox, access_to: Callable[[Any], Access | None]) -> None:
        self._sandbox, self._access_to = sandbox, access_to
        self._originals, self._copies = Watch(), Watch()
        self._namespaces, self._known = set[int](), set[int]()
        self._active_until, self._count = dict[int, float](), 0
        self._settle(self._adopt())
        self._most = 2 * len(self._copies.noted) + GARBAGE

    @property
    def is_cluttered(self) -> bool:
        """Whether most of what it holds is likely to be gone from the original."""
        return len(self._copies.noted) > self._most

    def follow(self) -> None:
        """Take over the original's changes. The copy must have been rewound."""
        self._count += 1
        stale = [*self._originals.changed(), *self._adopt()]
        for key in stale:
            self._refill(key)
        self._sandbox.stop_rendering()
        new = self._adopt()
        self._activate(stale, self._count + ACTIVE_FOR)
        self._activate(new if len(new) <= FEW else (), self._count)
        self._settle([*stale, *new])

    def rewind(self) -> bool:
        """Undo all since `follow`. Returns whether `restore` would have done so too."""
        changed = self._copies.changed()
        surprises = set(changed) - self._active_until.keys()
        is_complete = not surprises
        self.restore([self._copies.noted[key] for key in changed])
        self._activate(changed, self._count + ACTIVE_FOR)
        self._activate(surprises, math.inf)  # as two flips of a sign would hide each other
        for key in self._namespaces.intersection(changed):
            self._copies.note(key, *self._copies.noted[key][:2])
        if not is_complete or self._namespaces.intersection(changed):
            self._settle([])
        if self._sandbox.made:  # only now, as a step has needed it
            self.follow()
            return False
        return is_complete

    def save(self) -> Saved:
        """The active containers, and any that steps have put into them."""
        saved, seen = [], set[int]()
        waiting = [(container, access) for container, access, _ in self.start]
        while waiting:
            container, access = waiting.pop()
            saved.append((container, access, held := access.read(container)))
            if access is _NAMESPACE:  # which also leads to the real module, and to the builtins
                held = [value for name, value in held.items() if _is_followed(name)]
            if isinstance(held, dict | list):
                waiting += self._new_in(held.values() if isinstance(held, dict) else held, seen)
        return saved

    @staticmethod
    def restore(saved: Saved) -> None:
        for container, access, held in saved:
            access.write(container, held)

    def _activate(self, keys: Iterable[int], until: float) -> None:
        self._active_until |= {key: max(until, self._active_until.get(key, 0)) for key in keys}

    def _new_in(self, values: Any, seen: set[int]) -> Iterator[tuple[Any, Access]]:
        for value in values:
            if type(value) in _PLAIN or id(value) in self._known or id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, tuple):
                yield from self._new_in(value, seen)
            elif (access := self._access_to(value)) is not None:
                yield value, access
            elif is_own(type(value)):
                yield from self._new_in([vars(value)], seen)

    def _adopt(self) -> list[int]:
        """Start to watch the containers of what has been copied lately."""
        made, self._sandbox.made, new = self._sandbox.made, [], []
        for original, private in made:
            self._known.add(id(private))
            for theirs, ours in self._containers(original, private):
                if id(ours[0]) not in self._copies.noted:
                    self._originals.noted[id(ours[0])] = theirs[0], theirs[1], None
                    self._copies.noted[id(ours[0])] = ours[0], ours[1], None
                    new.append(id(ours[0]))
        return new

    def _containers(self, original: Any, private: Any) -> Iterator[tuple[Any, Any]]:
        """Each is a container and its access, of the original and then of the copy."""
        plain = contents.access_to({})
        if isinstance(private, types.ModuleType):
            if isinstance(original, dict):
                self._namespaces.add(id(vars(private)))
                yield (original, plain), (vars(private), _NAMESPACE)
        elif isinstance(private, type):
            if is_own(private):
                self._namespaces.add(id(private))
                yield (original, contents.CLASS), (private, contents.CLASS)
        elif type(private).__name__ == type(original).__name__:
            if hasattr(type(private), "requires_grad") and private.device.type == "cpu":
                yield tuple((t.detach().numpy(), contents.NUMBERS) for t in (original, private))  # type: ignore[misc]
            elif isinstance(original, np.ndarray) and owner_of(original) is not original:
                return
            elif (access := self._access_to(private)) is not None:
                yield (original, access), (private, access)
            if _has_attributes(private):
                is_plain = _has_attributes(original) and len(attributes_of(original)) == len(
                    vars(original)
                )
                theirs = (vars(original), plain) if is_plain else (original, _SLOTS)
                yield theirs, (vars(private), plain)

    def _refill(self, key: int) -> None:
        (original, theirs, _), (private, ours, _) = (
            self._originals.noted[key],
            self._copies.noted[key],
        )
        held, copy = theirs.read(original), self._sandbox.copy
        if key in self._namespaces:  # which only has the names that it needs, and some of its own
            own = ours.read(private)
            names = (name for name in own.keys() & held.keys() if _is_followed(name))
            held = own | {name: copy(held[name]) for name in names}
        elif isinstance(held, dict):
            held = {copy(name): copy(value) for name, value in held.items()}
        elif isinstance(held, list | set):
            held = type(held)(map(copy, held))
        ours.write(private, held)

    def _settle(self, keys: list[int]) -> None:
        active = {key: end for key, end in self._active_until.items() if end >= self._count}
        self._active_until = active
        for watch in (self._originals, self._copies):
            for key in keys:
                watch.note(key, *watch.noted[key][:2])
            watch.expect(active)
        self.start: Saved = [self._copies.noted[key] for key in active]


def _has_attributes(value: Any) -> bool:
    is_opaque = isinstance(value, types.FunctionType | types.MethodType) or hasattr(
        type(value), "iloc"
    )
    return bool(type(value).__dictoffset__) and not is_opaque


def _is_followed(name: str) -> bool:
    return not name.startswith("__") and name not in ("render", "np_random", "_abc_impl")
