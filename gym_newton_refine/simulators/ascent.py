"""The corrections' direction: gradient ascent, or a Riccati recursion where a limit is active.

A stage's action is the policy's plus a correction v, so the loop's state is z = (the change of x,
the change of the policy's action). The reward has no useful curvature across contacts. Its place
is taken by ½‖v‖², whose weight is set so that the step has the trust region's length.
"""

from dataclasses import dataclass

import numpy as np

from gym_newton_refine._arrays import Array

ACTIVE_SETS = 5  # tried, at most


@dataclass
class Linearization:
    """Each has a row for each stage. With w = (change of x, change of action), and actions in half
    ranges:

    Attributes:
        F: The next z is ``w @ F``.
        gradient: The discounted return grows by ``w @ gradient``.
        rows: The limits are ``rows + w @ G <= 0``, in their sizes.
        weights: Of each row's squared excess.
        room: How far each action may move down, and up.
    """

    F: Array
    gradient: Array
    rows: Array
    G: Array
    weights: Array
    room: tuple[Array, Array]

    @property
    def nu(self) -> int:
        return int(self.room[0].shape[1])


def ascent(model: Linearization) -> Array:
    """The return's gradient in the corrections, without what would push an action past a bound.

    This is the Riccati recursion while no limit is active, as the cost-to-go is then linear.
    """
    nu, found, costate = model.nu, np.empty_like(model.gradient), np.zeros(model.F.shape[2])
    for k in reversed(range(len(model.F))):
        found[k] = costate = model.gradient[k] + model.F[k] @ costate
    slopes, (down, up) = found[:, -nu:], model.room
    return np.where(np.where(slopes > 0, up, -down) > 1e-6, slopes, 0)


def limited_step(model: Linearization, wanted: Array) -> tuple[Array, int]:
    """The step nearest to the `wanted` one that keeps the limits, and the recursions it took."""
    nu, stages, size = model.nu, len(model.F), model.F.shape[1]
    bounds = np.broadcast_to(np.eye(size)[:, -nu:], (stages, size, nu))
    rows = np.hstack([model.rows, model.room[0], -model.room[1]])
    G = np.concatenate([model.G, -bounds, bounds], axis=2)
    weights = np.hstack([model.weights, np.full((stages, 2 * nu), model.weights.max())])

    step, w = _solve(model.F, np.zeros((stages, size)), None, wanted)
    active = np.zeros(rows.shape, bool)
    for count in range(ACTIVE_SETS):
        broken = rows + np.einsum("ki,kij->kj", w, G) > 0
        if not (broken & ~active).any() or not (count or broken[:, : -2 * nu].any()):
            return step, count
        active |= broken
        weighted = G * (weights * active)[:, None]
        h = np.einsum("kij,kj->ki", weighted, rows)
        step, w = _solve(model.F, h, weighted @ G.transpose(0, 2, 1), wanted)
    return step, ACTIVE_SETS


def _solve(F: Array, h: Array, H: Array | None, wanted: Array) -> tuple[Array, Array]:
    """Minimize the sum of ``½‖v - wanted‖² + h'w + ½ w'Hw``. Returns v and w."""
    (stages, nu), size = wanted.shape, F.shape[1]
    K, offsets = np.zeros((stages, nu, size)), wanted.copy()
    if H is not None:
        P, p = np.zeros((size, size)), np.zeros(size)
        for k in reversed(range(stages)):  # w is z, with v added to its last entries
            M, m = H[k] + F[k] @ P @ F[k].T, h[k] + F[k] @ p
            right = np.column_stack([M[-nu:], m[-nu:] - wanted[k]])
            solution = -np.linalg.solve(M[-nu:, -nu:] + np.eye(nu), right)
            K[k], offsets[k] = solution[:, :-1], solution[:, -1]
            P, p = M + M[:, -nu:] @ K[k], m + M[:, -nu:] @ offsets[k]
    v, w, z = np.empty_like(wanted), np.empty((stages, size)), np.zeros(size)
    for k in range(stages):
        v[k], w[k] = offsets[k] + K[k] @ z, z
        w[k, -nu:] += v[k]
        z = w[k] @ F[k]
    return v, w
