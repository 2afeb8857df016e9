"""RK4, and how many steps of it a sampling period needs."""

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._messages import warn
from gym_newton_refine.symbolic.functions import symbols_of

MAX_SUBSTEPS = 1000
ACCURACY = 1e-3  # of every mode's decay or turn over one period, where the steps are chosen
TOLERABLE = 0.03  # the same error, above which a user is told
AFFORDABLE = 30_000  # operations in a period, where the steps are chosen


class Integrator:
    """`substeps` equal steps of RK4 on ``ode(x, u, reference, parameters)``, over `dt` seconds."""

    def __init__(self, ode: ca.Function, dt: float, substeps: int = 1) -> None:
        self.ode, self.dt, self.substeps = ode, dt, substeps
        x, u, r, p = symbols_of(ode)
        self._slopes = ca.Function("slopes", [x, u, r, p], [ca.jacobian(ode(x, u, r, p), x)])

    def function(self) -> ca.Function:
        """``(x, u, reference, parameters) -> next state``."""
        start, u, r, p = symbols_of(self.ode)
        x, h = start, self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = self.ode(x, u, r, p)
            k2 = self.ode(x + h / 2 * k1, u, r, p)
            k3 = self.ode(x + h / 2 * k2, u, r, p)
            k4 = self.ode(x + h * k3, u, r, p)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return ca.Function("next_state", [start, u, r, p], [x])

    def fitted(
        self, states: tuple[Array, Array], controls: tuple[Array, Array], r: Array, p: Array
    ) -> "Integrator":
        """The same with enough steps for the origin, and for three points across the bounds.

        NaN in `r` or `p` stands for a value that is not known yet.
        """
        low, high = np.hstack([states, controls])
        origin, boxed = np.clip(0.0, low, high), np.isfinite(high - low)
        with np.errstate(invalid="ignore"):
            across = [np.where(boxed, low + t * (high - low), origin) for t in (0.25, 0.5, 0.75)]
        points = [np.split(w, [len(states[0])]) for w in (origin, *across)]
        needs = [n for x, u in points if (n := _steps_for(self._modes(x, u, r, p), ACCURACY))]
        most = min(max(AFFORDABLE // (4 * self.ode.n_instructions()), 1), MAX_SUBSTEPS)
        if needs and min(needs) > most:
            x, u = points[0]
            warn(self.complaint(x, u, r, p) or _TOO_STIFF)
        return Integrator(self.ode, self.dt, max((n for n in needs if n <= most), default=1))

    def complaint(self, x: Array, u: Array, r: Array, p: Array) -> str | None:
        """What is wrong with the integration at a point, if anything."""
        modes = self._modes(x, u, r, p)
        if not modes.size or _error(modes, self.substeps) <= TOLERABLE:
            return None
        needed = _steps_for(modes, ACCURACY)
        fix = f"Pass substeps={needed} to the Problem." if needed <= MAX_SUBSTEPS else _TOO_STIFF
        fastest = self.dt / abs(modes).max()
        return (
            f"The integrator, RK4 with substeps={self.substeps}, cannot follow the model's fastest "
            f"mode, whose time constant is {fastest:.3g} s at dt={self.dt:g}. {fix}"
        )

    def _modes(self, x: Array, u: Array, r: Array, p: Array) -> Array:
        """The eigenvalues of ∂ode/∂x, times dt. There are none where that is not finite."""
        slopes = self._slopes(x, u, r, p).full()
        return np.linalg.eigvals(slopes * self.dt) if np.isfinite(slopes).all() else np.zeros(0)


_TOO_STIFF = (
    "The ode= is too stiff for the RK4 integrator with any affordable substeps=. Replace its "
    "fastest states by their steady values, or give a discrete map as next_state=."
)


def _error(modes: Array, substeps: int) -> float:
    """How far RK4 is from the exponential, on the worst of these modes."""
    z = modes / substeps
    with np.errstate(all="ignore"):
        exact, found = np.exp(modes), (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** substeps
        errors = abs(found - exact) / np.maximum(abs(exact), 1)
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _steps_for(modes: Array, accuracy: float) -> int:
    """The fewest steps that are accurate, or one more than are allowed. No modes give 0."""
    if not modes.size:
        return 0
    stable = int(min(max(abs(modes).max() / 3, 1), MAX_SUBSTEPS + 1))  # fewer cannot be
    counts = range(stable, MAX_SUBSTEPS + 1)
    return next((n for n in counts if _error(modes, n) <= accuracy), MAX_SUBSTEPS + 1)
