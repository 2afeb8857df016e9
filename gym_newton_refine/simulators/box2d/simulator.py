"""A private copy of an environment that runs on Box2D. It has no state vector."""

import contextlib
from typing import Any

import Box2D

from gym_newton_refine.sandbox import contents
from gym_newton_refine.sandbox.copying import NOT_KNOWN, Sandbox
from gym_newton_refine.sandbox.stand_ins import SILENT, Tripwire, package_of
from gym_newton_refine.simulators.box2d.world import SecondWorld, address, writable
from gym_newton_refine.simulators.simulator import Simulator

_IN_A_WORLD = (Box2D.b2Body, Box2D.b2Fixture, Box2D.b2Joint)
_VECTOR = contents.by_attributes("x", "y")


class Box2DSimulator(Simulator):
    """While steps add, remove or alter parts of the world, it is built again for each rollout."""

    engine = "Box2D"
    is_exact = False
    _is_altered = _has_missed = _recopied_for_that = False

    def load(self, env: Any, key: int) -> None:
        self.rewind()
        if self._recopied_for_that and not self._is_altered:
            self.recopies = self._recopied_for_that = False
            self._original = None
        self._is_altered = False
        super().load(env, key)
        self._load_worlds()

    def restore(self, saved: Any = None) -> None:
        if self._taken:
            self._look_for_alterations(thoroughly=self._recopied_for_that)
        super().restore(saved)
        if not self._is_loaded:
            self._load_worlds()
        for world in self._worlds:
            world.restore()

    def rewind(self) -> bool:
        if not self._is_rewound:
            self._look_for_alterations(thoroughly=True)
        has_missed, self._has_missed = self._has_missed, False
        return super().rewind() and not has_missed

    def _look_for_alterations(self, thoroughly: bool) -> None:
        if not all(w.is_as_built if thoroughly else w.has_its_parts for w in self._worlds):
            self._is_altered = True
            if not self.recopies:
                self.recopies = self._recopied_for_that = self._has_missed = True

    def _load_worlds(self) -> None:
        for world in self._worlds:
            world.load(self.sandbox.copy)
        if self.sandbox.made:  # which only the worlds hold
            self._mirror.follow()
        self._is_loaded = True

    def _copy(self, env: Any) -> None:
        self._worlds: list[SecondWorld] = []
        self._held, self._is_loaded = env, False
        super()._copy(env)

    def _follow(self, env: Any) -> None:
        count = len(self._worlds)
        if not all(world.is_like_the_first for world in self._worlds):
            return self._copy(env)
        super()._follow(env)
        if len(self._worlds) > count:
            self._copy(env)

    def _copy_of(self, sandbox: Sandbox, value: Any) -> Any:
        kind = type(value)
        bases: list[Any] = [
            base for base in kind.__mro__ if package_of(getattr(base, "__module__", "")) == "Box2D"
        ]
        if not bases or "this" not in getattr(value, "__dict__", ()):
            return NOT_KNOWN
        private = object.__new__(sandbox.copy(kind))
        if isinstance(value, Box2D.b2Draw):
            return SILENT
        if isinstance(value, Box2D.b2World):
            return self._copy_world(sandbox, value, private)
        if isinstance(value, _IN_A_WORLD) or (
            isinstance(value, Box2D.b2Vec2) and not value.thisown
        ):
            if (part := self._part(sandbox, value)) is not None:
                vars(private)["this"] = part.this
                return _with_attributes(sandbox, value, private, is_view=kind is Box2D.b2Vec2)
            if not isinstance(value, Box2D.b2Vec2):
                return Tripwire("a part of a Box2D world that has been destroyed")
        try:
            bases[0].__init__(private)
        except (AttributeError, TypeError):  # such as a contact, which only lives within a step
            return Tripwire.of(kind.__module__, kind.__name__)
        _with_attributes(sandbox, value, private)
        for name in _fields_of(value):
            with contextlib.suppress(AttributeError, TypeError, ValueError):
                if (field := getattr(value, name)) is not None:
                    setattr(private, name, sandbox.copy(field))
        return private

    def _copy_world(self, sandbox: Sandbox, first: Any, world: Any) -> Any:
        Box2D.b2World.__init__(world, doSleep=first.GetAllowSleeping())
        sandbox.keep(vars(first)["_b2World__data"], vars(world)["_b2World__data"], is_view=True)
        self._worlds.append(SecondWorld(first, world))
        return _with_attributes(sandbox, first, world)

    def _part(self, sandbox: Sandbox, value: Any) -> Any:
        """The second world's. A part that has been destroyed must not be asked for its world."""
        for held in vars(self._held).values():
            for each in (held, *getattr(held, "__dict__", {}).values()):
                if isinstance(each, Box2D.b2World):
                    sandbox.copy(each)
        return next(
            (w.parts[address(value)] for w in self._worlds if address(value) in w.parts), None
        )

    def _access_to(self, value: Any) -> contents.Access | None:
        return _VECTOR if type(value) is Box2D.b2Vec2 else contents.access_to(value)


def _with_attributes(sandbox: Sandbox, original: Any, private: Any, is_view: bool = False) -> Any:
    """Those that Python code has given it."""
    sandbox.keep(original, private, is_view)
    vars(private)["this"] = sandbox.keep(original.this, private.this, is_view=True)
    vars(private).update({name: sandbox.copy(each) for name, each in vars(original).items()})
    return private


def _fields_of(value: Any) -> list[str]:
    """Those of a vector, a shape or a definition."""
    if isinstance(value, Box2D.b2Vec2):
        return ["x", "y"]
    if isinstance(value, Box2D.b2Shape):
        return ["radius", "pos" if isinstance(value, Box2D.b2CircleShape) else "vertices"]
    held = ("type", "userData", "bodyA", "bodyB")
    return (
        [*writable(value.__class__), *held]
        if type(value).__name__.endswith(("Def", "Filter"))
        else []
    )
