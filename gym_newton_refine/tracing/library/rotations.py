"""SciPy's `Rotation`, for one rotation at a time."""

import math
from typing import Any

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.tracing.branches import current
from gym_newton_refine.tracing.graph import apply, select
from gym_newton_refine.tracing.library.linear_algebra import cross, norm
from gym_newton_refine.tracing.library.registry import objects

_TINY = 1e-30  # under a root, so that its slope is finite at no rotation


class Rotation:
    """A unit quaternion, with its scalar last."""

    merges = True

    def __init__(self, quaternion: Any) -> None:
        self.quaternion = objects(quaternion).reshape(4)

    @classmethod
    def from_quat(cls, quat: Any, scalar_first: bool = False) -> "Rotation":
        return cls(np.roll(objects(quat), -scalar_first) / objects(norm(quat)))

    @classmethod
    def identity(cls) -> "Rotation":
        return cls([0.0, 0.0, 0.0, 1.0])

    @classmethod
    def from_rotvec(cls, rotvec: Any, degrees: bool = False) -> "Rotation":
        vector = objects(rotvec) * (math.pi / 180 if degrees else 1)
        angle = apply("sqrt", vector @ vector + _TINY)
        return cls([*vector * objects(apply("sin", angle / 2) / angle), apply("cos", angle / 2)])

    @classmethod
    def from_euler(cls, seq: str, angles: Any, degrees: bool = False) -> "Rotation":
        """Capital letters turn about the axes that move along, and small ones about fixed axes."""
        result, halves = (
            cls.identity(),
            objects(angles).ravel() * (math.pi / 360 if degrees else 0.5),
        )
        for axis, half in zip(seq.lower(), halves, strict=True):
            turn = cls([*(apply("sin", half) * (axis == a) for a in "xyz"), apply("cos", half)])
            result = result * turn if seq.isupper() else turn * result
        return result

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Rotation":
        """Each row of 4qqᵀ is a multiple of q. Take that with the largest diagonal entry."""
        m, products = objects(matrix), np.empty((4, 4), object)
        products[:3, :3] = m + m.T + objects(1 - m.trace()) * np.eye(3, dtype=object)
        products[3] = products[:, 3] = [*(m[i - 1, i - 2] - m[i - 2, i - 1] for i in range(3)), 0]
        products[3, 3] = 1 + m.trace()
        best, record = products[0], products[0, 0]
        for i in range(1, 4):
            wins = products[i, i] > record
            best, record = current().merge(wins, (products[i], products[i, i]), (best, record))
        return cls.from_quat(best)

    def as_quat(self, canonical: bool = False, scalar_first: bool = False) -> Array:
        sign = select(self.quaternion[3] < 0, -1, 1) if canonical else 1
        return np.roll(self.quaternion * objects(sign), scalar_first)

    def as_matrix(self) -> Array:
        return objects([self.apply(axis) for axis in np.eye(3, dtype=object)]).T

    def as_rotvec(self, degrees: bool = False) -> Array:
        *vector, scalar = self.as_quat(canonical=True)
        sine = apply("sqrt", sum(v * v for v in vector) + _TINY)
        scale = 2 * apply("arctan2", sine, scalar) / sine * (180 / math.pi if degrees else 1)
        return objects([scale * v for v in vector])

    def as_euler(self, seq: str, degrees: bool = False) -> Array:
        order = seq.lower() if seq.isupper() else seq[::-1]
        (i, j, last), m = ("xyz".index(axis) for axis in order), self.as_matrix()
        k, sign = 3 - i - j, 1 if (j - i) % 3 == 1 else -1
        if last == i:
            sides = (
                (m[j, i], -sign * m[k, i]),
                (norm(m[i, [j, k]]), m[i, i]),
                (m[i, j], sign * m[i, k]),
            )
        else:
            sides = (
                (-sign * m[j, k], m[k, k]),
                (sign * m[i, k], norm(m[i, [i, j]])),
                (-sign * m[i, j], m[i, i]),
            )
        angles = objects([apply("arctan2", *pair) for pair in sides])
        return (angles if seq.isupper() else angles[::-1]) * (180 / math.pi if degrees else 1)

    def magnitude(self) -> Any:
        return norm(self.as_rotvec())

    def inv(self) -> "Rotation":
        return Rotation(self.quaternion * objects([-1, -1, -1, 1]))

    def apply(self, vectors: Any, inverse: bool = False) -> Any:
        q, vectors = (self.inv() if inverse else self).quaternion, objects(vectors)
        if vectors.ndim > 1:
            return objects([self.apply(vector, inverse) for vector in vectors])
        twice = 2 * cross(q[:3], vectors)
        return vectors + q[3:] * twice + cross(q[:3], twice)

    def __mul__(self, other: "Rotation") -> "Rotation":
        p, q = self.quaternion, other.quaternion
        vector = p[3:] * q[:3] + q[3:] * p[:3] + cross(p[:3], q[:3])
        return Rotation([*vector, p[3] * q[3] - p[:3] @ q[:3]])


def is_rotation(value: Any) -> bool:
    """Whether it is SciPy's class, or one of its rotations."""
    kind = value if isinstance(value, type) else type(value)
    return kind.__name__ == "Rotation" and kind.__module__.startswith("scipy")


def stand_in(value: Any) -> Any:
    """Ours in place of SciPy's class, or of a rotation that is a constant."""
    if not is_rotation(value):
        return value
    return Rotation if isinstance(value, type) else Rotation(value.as_quat())
