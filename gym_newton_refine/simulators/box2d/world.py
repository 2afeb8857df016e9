"""A second world, with the same bodies, fixtures and joints as an environment's own.

Box2D does not show the impulses that it starts its solver from, nor how long a body has been at
rest. So the second world's steps are near those of the first, and not the same.
"""

import functools
from collections.abc import Callable
from typing import Any

import Box2D

_BODY = "type linearDamping angularDamping gravityScale fixedRotation bullet".split()
_FIXTURE = "friction restitution density".split()
_WORLD = "autoClearForces continuousPhysics subStepping warmStarting".split()
# A joint's names for the fields of its definition, where they differ.
_NAMES = {
    "enableLimit": ["limitEnabled"],
    "enableMotor": ["motorEnabled"],
    "frequencyHz": ["frequency", "springFrequencyHz"],
    "dampingRatio": ["springDampingRatio"],
    **{
        f"{side}{what}": [f"{side}Limit"]
        for side in ("lower", "upper")
        for what in ("Angle", "Translation")
    },
}
_DERIVED = "anchor anchorA anchorB axis bodyA bodyB type userData limits thisown".split()
_INSTANT = 1e-12  # seconds, which moves nothing in single precision
_USUAL_STEP, _ITERATIONS = 1 / 60, 1000  # Box2D scales the impulses to any other length of step


def address(thing: Any) -> int:
    """Several Python objects may stand for one of Box2D's."""
    return int(thing.this)


class SecondWorld:
    """Builds the parts of the `first` world in an empty one.

    Attributes:
        parts: Its own bodies, fixtures and joints, and the vectors in those bodies, by the
            addresses of the first world's.
    """

    def __init__(self, first: Any, world: Any) -> None:
        self._first, self.world, self._structure = first, world, structure_of(first)
        self.parts: dict[int, Any] = {}
        self._pairs: list[tuple[Any, Any]] = []
        for body in first.bodies:
            self._add_body(body)
        for joint in first.joints:
            definition = getattr(Box2D, f"{type(joint).__name__}Def")()
            definition.bodyA, definition.bodyB = (self._own(b) for b in (joint.bodyA, joint.bodyB))
            for name in writable(definition.__class__):
                setattr(definition, name, _read(joint, name))
            self._add(joint, world.CreateJoint(definition))
        self._own_structure, self._addresses = structure_of(world), self._list()
        self._moving = [
            pair for pair in self._pairs if isinstance(pair[0], Box2D.b2Body) and pair[0].type
        ]
        self._joints = [pair for pair in self._pairs if isinstance(pair[0], Box2D.b2Joint)]

    def _add(self, original: Any, own: Any) -> Any:
        self._pairs.append((original, own))
        return self.parts.setdefault(address(original), own)

    def _own(self, original: Any) -> Any:
        return self.parts[address(original)]

    def _add_body(self, body: Any) -> None:
        settings = {name: getattr(body, name) for name in (*_BODY, "position", "angle", "active")}
        own = self._add(body, self.world.CreateBody(allowSleep=body.sleepingAllowed, **settings))
        for fixture in body.fixtures:
            definition = Box2D.b2FixtureDef(**{name: getattr(fixture, name) for name in _FIXTURE})
            definition.shape, definition.filter = fixture.shape, fixture.filterData
            definition.isSensor = fixture.sensor
            self._add(fixture, own.CreateFixture(definition))
        if (own.mass, own.inertia) != (body.mass, body.inertia):
            own.massData = body.massData
        for name in ("position", "worldCenter", "linearVelocity"):
            if not (vector := getattr(body, name)).thisown:
                self.parts[address(vector)] = getattr(own, name)

    @property
    def is_like_the_first(self) -> bool:
        return structure_of(self._first) == self._structure

    @property
    def is_as_built(self) -> bool:
        return self.has_its_parts and structure_of(self.world) == self._own_structure

    @property
    def has_its_parts(self) -> bool:
        """A quicker test than `is_as_built`, which must pass before any part is touched."""
        return self._list() == self._addresses

    def _list(self) -> list[int]:
        return [address(each) for each in (*self.world.bodies, *self.world.joints)]

    def load(self, copy: Callable[[Any], Any]) -> None:
        """Note the first world's state. `copy` gives the private copy of a user's object."""
        first = self._first
        self._settings = [(self.world, name, getattr(first, name)) for name in _WORLD]
        self._settings.append((self.world, "gravity", tuple(first.gravity)))
        for joint, own in self._joints:
            self._settings += [
                (own, name, _read(joint, name)) for name in writable(joint.__class__)
            ]
        self._settings += [
            (own, "userData", copy(data))
            for each, own in self._pairs
            if (data := each.userData) is not None
        ]
        self._motions = [
            (
                own,
                (tuple(b.position), b.angle),
                tuple(b.linearVelocity),
                b.angularVelocity,
                b.awake,
                b.active,
            )
            for b, own in self._moving
        ]
        self._touching = {
            _key(contact, self._own): _Ended(
                self._own(contact.fixtureA), self._own(contact.fixtureB)
            )
            for contact in first.contacts
            if contact.touching
        }
        self._listener = copy(first.contactListener)
        if first.contactFilter is not None:  # as `None` would also take away the default
            self.world.contactFilter = copy(first.contactFilter)

    def restore(self) -> None:
        """Go to that state, with contacts and impulses that owe nothing to the last rollout."""
        world = self.world
        world.contactListener = None
        # The first step finds the contacts. The second finds the impulses that hold the bodies up,
        # which the first world's solver has gathered over many steps.
        second = (_USUAL_STEP, _ITERATIONS) if self._touching else (_INSTANT, 0)
        for seconds, iterations in ((_INSTANT, 0), second):
            self._place()
            world.warmStarting = world.continuousPhysics = False
            world.Step(seconds, iterations, 0)
        self._place()
        world.ClearForces()
        world.contactListener = self._listener
        if self._listener is not None:
            self._report_contacts()

    def _place(self) -> None:
        for body, transform, velocity, rate, is_awake, is_active in self._motions:
            body.transform, body.active, body.awake = transform, is_active, False  # not yet at rest
            body.awake, body.linearVelocity, body.angularVelocity = is_awake, velocity, rate
        for owner, name, value in self._settings:
            setattr(owner, name, value)

    def _report_contacts(self) -> None:
        """Those that the first world will report as its next step begins."""
        touching = {_key(c, lambda own: own): c for c in self.world.contacts if c.touching}
        for key, contact in self._touching.items():
            if key not in touching and type(self._listener).EndContact is not _SILENT_END:
                self._listener.EndContact(contact)
        for key, contact in touching.items():
            if key not in self._touching:
                self._listener.BeginContact(contact)


class _Ended:
    """A contact that the second world never had."""

    touching, enabled = False, True

    def __init__(self, *fixtures: Any) -> None:
        self.fixtureA, self.fixtureB = fixtures


_SILENT_END = Box2D.b2ContactListener.EndContact


def _key(contact: Any, own: Callable[[Any], Any]) -> frozenset[tuple[int, int]]:
    sides = (contact.fixtureA, contact.childIndexA), (contact.fixtureB, contact.childIndexB)
    return frozenset((address(own(fixture)), child) for fixture, child in sides)


def structure_of(world: Any) -> list[Any]:
    """All that is built into a second world."""
    found: list[Any] = [address(joint) for joint in world.joints]
    for body in world.bodies:
        found += [address(body), body.mass, body.inertia, *(getattr(body, n) for n in _BODY)]
        found += () if body.type else (*body.position, body.angle, body.active)
        for fixture in body.fixtures:
            shape, kept = fixture.shape, fixture.filterData
            found += [address(fixture), fixture.sensor, *(getattr(fixture, n) for n in _FIXTURE)]
            found += [kept.categoryBits, kept.maskBits, kept.groupIndex, shape.radius]
            found += tuple(shape.pos) if shape.type == shape.e_circle else shape.vertices
    return found


@functools.cache
def writable(kind: Any) -> list[str]:
    """The fields of one of Box2D's classes that can be set, each in its own right."""
    members = ((name, getattr(kind, name, None)) for name in dir(kind) if name not in _DERIVED)
    return [name for name, member in members if isinstance(member, property) and member.fset]


def _read(joint: Any, field: str) -> Any:
    for name in (field, *_NAMES.get(field, ())):
        getter = getattr(joint, f"Get{name[0].upper()}{name[1:]}", None)
        if (value := getter() if getter else getattr(joint, name, None)) is not None:
            return tuple(value) if isinstance(value, Box2D.b2Vec2) else value
    if field == "correctionFactor":  # of a motor joint, which is seldom set
        return Box2D.b2MotorJointDef().correctionFactor
    raise NotImplementedError(f"Box2D does not show the {field} of a {type(joint).__name__}")
