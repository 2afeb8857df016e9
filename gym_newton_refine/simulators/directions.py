"""The directions in which a simulator's state can change: three for each quaternion."""

from collections.abc import Sequence

import numpy as np

from gym_newton_refine._arrays import Array


class Directions:
    """Args:
        quaternions: Where each starts, in the state and in a change of it.

    Attributes:
        places: Each direction's entry in the state, or the start of its quaternion.
        axes: The axis of that quaternion's body that it turns about, or -1.
    """

    def __init__(self, nx: int, quaternions: Sequence[tuple[int, int]]) -> None:
        starts = np.array(quaternions, int).reshape(-1, 2)
        self._nx, self._nd = nx, nx - len(starts)
        self._quaternions, self._turns = starts[:, :1] + np.arange(4), starts[:, 1:] + np.arange(3)
        self._plain_states = np.setdiff1d(np.arange(nx), self._quaternions)
        self._plain_changes = np.setdiff1d(np.arange(self._nd), self._turns)
        self.places, self.axes = np.full((2, self._nd), -1)
        self.places[self._plain_changes] = self._plain_states
        self.places[self._turns], self.axes[self._turns] = starts[:, :1], np.arange(3)

    def difference(self, x: Array, origin: Array) -> Array:
        """The change of state that leads from `origin` to `x`."""
        if self._nd == self._nx:
            return np.asarray(x - origin)
        change = np.empty((*x.shape[:-1], self._nd))
        change[..., self._plain_changes] = (x - origin)[..., self._plain_states]
        turn = _product(origin[..., self._quaternions] * [1, -1, -1, -1], x[..., self._quaternions])
        change[..., self._turns] = np.copysign(2, turn[..., :1]) * turn[..., 1:]
        return change

    def moved(self, origin: Array, change: Array) -> Array:
        """Undo `difference`, for small changes."""
        if self._nd == self._nx:
            return np.asarray(origin + change)
        x = np.empty((*change.shape[:-1], self._nx))
        plain = origin[..., self._plain_states] + change[..., self._plain_changes]
        x[..., self._plain_states] = plain
        half = change[..., self._turns] / 2
        turn = np.concatenate([np.sqrt(1 - (half**2).sum(-1, keepdims=True)), half], axis=-1)
        x[..., self._quaternions] = _product(origin[..., self._quaternions], turn)
        return x


def _product(a: Array, b: Array) -> Array:
    """Of quaternions, with the real part first."""
    real = a[..., :1] * b[..., :1] - (a[..., 1:] * b[..., 1:]).sum(-1, keepdims=True)
    vector = a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:] + np.cross(a[..., 1:], b[..., 1:])
    return np.concatenate([real, vector], axis=-1)
