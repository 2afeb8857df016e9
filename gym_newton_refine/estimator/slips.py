"""Name the mistakes that people make in a model: a sign, an order, the length of a step."""

import itertools
from collections.abc import Iterator

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine.estimator.history import SLIGHT
from gym_newton_refine.estimator.window import TINY
from gym_newton_refine.model.equations import Equations
from gym_newton_refine.model.transitions import Transition, typical

DECISIVE = 5.0  # the factor by which a mistake, or a shift of the reference, must cut some error


def likeliest_slip(task: Equations, transitions: list[Transition], rest: Array) -> str | None:
    """The one that best explains recorded steps, if it does so decisively."""
    _, before, u, after = zip(*transitions, strict=True)
    _, _, x, r, p = map(np.array, zip(*before, strict=True))
    real = np.array([each.state for each in after]) - x
    floor = SLIGHT * typical(list(real)) + TINY

    def change(controls: Array) -> Array:
        return np.asarray(task.dynamics.map(len(x))(x.T, controls.T, r.T, p.T).full().T - x)

    def left(predicted: Array) -> Array:
        return np.asarray(typical(list(real - predicted)) + floor)

    def slips() -> Iterator[tuple[str, Array]]:
        """Each with the changes that would be predicted without it."""
        controls = np.array(u)
        predicted, drift = change(controls), change(np.broadcast_to(rest, controls.shape))
        for factor in (2, 3, 4, 1 / 2, 1 / 3, 1 / 4):
            yield f"a step takes roughly {factor:.1g} times the model's dt", factor * predicted
        for j in range(task.nu):
            flipped = np.where(np.arange(task.nu) == j, 2 * rest - controls, controls)
            yield f"control {j} acts with the opposite sign", change(flipped)
        yield "the controls act with the opposite sign", change(2 * rest - controls)
        for j, k in itertools.combinations(range(task.nu), 2):
            yield (
                f"controls {j} and {k} each act as the other should",
                change(_swap(controls, j, k)),
            )
        for i, is_own in enumerate(np.eye(task.nx)):
            yield (
                f"x[{i}] changes by -1 times what the model predicts",
                predicted * (1 - 2 * is_own),
            )
            text = f"apart from the controls' effect, x[{i}] moves the opposite way"
            yield text, predicted - 2 * is_own * drift
        for i, j in itertools.combinations(range(task.nx), 2):
            yield f"x[{i}] and x[{j}] each change as the other should", _swap(predicted, i, j)

    current = left(change(np.array(u)))
    factors = {text: current / left(predicted) for text, predicted in slips()}
    best = max(factors, key=lambda text: np.log(factors[text]).sum().round(6))
    return best if factors[best].max() > DECISIVE and factors[best].prod() > DECISIVE else None


def _swap(rows: Array, a: int, b: int) -> Array:
    swapped = rows.copy()
    swapped[:, [a, b]] = rows[:, [b, a]]
    return swapped
