"""The limits that a user has added to a simulator's task, along a rollout."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.simulators.dynamics import Differences

MARGIN = 0.02  # of a row's size, inside its limit, that the step aims for
TOLERANCE = 0.01  # of its size, by which it may be broken without a word
WEIGHT = 100.0  # of a squared excess in sizes, against a squared correction in half ranges
FADING = 0.8  # of a stage's weight from one to the next: a later step can still mend a late excess
_NO_EXCESS = np.zeros((0, 0))


class Rows:
    """The constraints for many stages at once.

    One that involves the control holds where that is applied. Any other holds in the next state.
    """

    def __init__(self, constraints: ca.Function) -> None:
        x, u, p = constraints.sx_in()
        after, self._nx = ca.SX.sym("after", x.numel()), x.numel()
        now, then = constraints(x, u, p).nonzeros(), constraints(after, u, p).nonzeros()
        rows = [a if ca.depends_on(a, u) else b for a, b in zip(now, then, strict=True)]
        self.count = len(rows)
        self._function = ca.Function("rows", [ca.vertcat(x, u, after, p)], [ca.vertcat(*rows)])
        self._buffers: dict[int, tuple[ca.FunctionBuffer, Callable[[], None]]] = {}

    def __call__(self, states: Array, controls: Array, after: Array, parameters: Array) -> Array:
        shape, count = states.shape[:-1], int(np.prod(states.shape[:-1]))
        values = np.zeros((*shape, self.count))
        if not values.size:
            return values
        repeated = np.broadcast_to(parameters, (*shape, parameters.size))
        parts = (states[..., : self._nx], controls, after[..., : self._nx], repeated)
        inputs = np.concatenate(parts, axis=-1)
        if count not in self._buffers:  # converting to CasADi's matrices would take far longer
            self._buffers[count] = self._function.map(count).buffer()
        buffer, evaluate = self._buffers[count]
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, values.data)
        evaluate()
        return values


class Limits:
    """The rows in one environment.

    Args:
        sizes: How much each row has varied along a rollout in this episode. Updated in place.
        controls: The unwrapped environment's, from actions.
    """

    def __init__(
        self, rows: Rows, parameters: Array, sizes: Array, controls: Callable[[Array], Array]
    ) -> None:
        self._rows, self._parameters, self._sizes, self.count = rows, parameters, sizes, rows.count
        self._controls = controls

    @property
    def sizes(self) -> Array:
        return np.where(self._sizes > 0, self._sizes, 1)

    def _values(self, steps: Array) -> Array:
        controls = self._controls(steps["action"])
        return self._rows(steps["state"], controls, steps["next"], self._parameters)

    def take_sizes(self, steps: Array) -> None:
        if len(steps):
            self._sizes[:] = np.fmax(self._sizes, np.ptp(self._values(steps), axis=0) / 2)

    def excess(self, steps: Array) -> Array:
        """A row that is NaN counts as far off."""
        return np.nan_to_num(self._values(steps), nan=1e9).clip(0) if self.count else _NO_EXCESS

    def weighted_excess(self, excess: Array) -> float:
        if not excess.size:
            return 0.0
        return float(FADING ** np.arange(len(excess)) @ (excess / self.sizes).sum(axis=1))

    def is_broken(self, excess: Array) -> bool:
        return bool(excess.size and (excess > TOLERANCE * self.sizes).any())

    def linearize(self, found: Differences) -> tuple[Array, Array, Array]:
        """The rows, their slopes and their weights, for `Linearization`."""
        if not self.count:
            none = np.zeros((*found.moves.shape, 0))
            return none[:, 0], none, none[:, 0]
        values = self._values(found.steps) / self.sizes
        weights = WEIGHT * FADING ** np.arange(len(values))[:, None] * np.ones(self.count)
        return values[:, 0] + MARGIN, found.slopes(values), weights
