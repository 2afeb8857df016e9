"""A multilayer perceptron as arrays: the policy that the compiled rollout runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gym_newton_refine._arrays import Array
from gym_newton_refine._stored import Stored
from gym_newton_refine.policies.policy import Policy, Spaces

MAX_LAYERS = 16
MAX_WIDTH = 4096
ALIGNMENT = 16  # the floats in the widest vector

_erf = np.vectorize(math.erf, otypes=[np.float32])

# Each takes the input and the layer's two constants.
ACTIVATIONS: dict[str, Callable[[Array, float, float], Array]] = {
    "identity": lambda z, a, b: z,
    "tanh": lambda z, a, b: np.tanh(z),
    "clip": lambda z, a, b: np.clip(z, a, b),  # ReLU, ReLU6 and Hardtanh
    "leaky_relu": lambda z, a, b: np.where(z > 0, z, a * z),
    "elu": lambda z, a, b: b * np.where(z > 0, z, a * np.expm1(z)),  # SELU too
    "sigmoid": lambda z, a, b: 1 / (1 + np.exp(-z)),
    "silu": lambda z, a, b: z / (1 + np.exp(-z)),
    "mish": lambda z, a, b: z * np.tanh(np.logaddexp(z, 0)),
    "softplus": lambda z, a, b: np.logaddexp(a * z, 0) / a,
    "gelu": lambda z, a, b: z / 2 * (1 + _erf(z / math.sqrt(2))),
    "gelu_tanh": lambda z, a, b: z / 2 * (1 + np.tanh(0.7978845608 * (z + 0.044715 * z**3))),
}


@dataclass(eq=False)
class Layer(Stored):
    """``activation(weight @ input + bias)``, in float32.

    Attributes:
        carried: How many of the last units skip the activation, on their way to a later layer.
            The number of the others is then a multiple of `ALIGNMENT`.
    """

    _FORMAT: ClassVar[int] = 2  # format 1 opens with the default

    weight: Array
    bias: Array
    activation: str = "identity"
    constants: tuple[float, float] = (0.0, 0.0)
    carried: int = 0


class NetworkPolicy(Policy):
    """The layers, then ``clip(offset + scale * output, low, high)``."""

    def __init__(
        self,
        layers: list[Layer],
        spaces: Spaces | None = None,
        *,
        squashed: bool = False,
    ) -> None:
        """A `squashed` output in [-1, 1] is stretched onto the action bounds; any is clipped."""
        widths = [layers[0].weight.shape[1], *(layer.bias.size for layer in layers)]
        if len(layers) > MAX_LAYERS or max(widths) > MAX_WIDTH:
            raise ValueError(
                f"A network may have {MAX_LAYERS} layers of {MAX_WIDTH} units, but this one has "
                f"{len(layers)} layers and the widest has {max(widths)}. Use a smaller network."
            )
        if not all(np.isfinite(k.weight).all() and np.isfinite(k.bias).all() for k in layers):
            raise ValueError("The network has NaN or infinite weights: its training diverged.")
        super().__init__(spaces or Spaces((widths[0],), action_size=widths[-1]))
        ones = np.ones(widths[-1])
        self._layers = layers
        bounds: tuple[Array, Array] = self._spaces.action_bounds or (-np.inf * ones, np.inf * ones)
        self._low, self._high = bounds
        self._offset = (self._high + self._low) / 2 if squashed else 0 * ones
        self._scale = (self._high - self._low) / 2 if squashed else ones

    @property
    def layers(self) -> list[Layer]:
        return self._layers

    @property
    def output_map(self) -> tuple[Array, Array, Array, Array]:
        """The offset, scale, low and high."""
        return self._offset, self._scale, self._low, self._high

    def _forward(self, rows: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        z = rows.astype(np.float32)
        for layer in self._layers:
            sums = z @ layer.weight.T + layer.bias
            z = ACTIVATIONS[layer.activation](sums, *layer.constants)
            if layer.carried:
                z[:, -layer.carried :] = sums[:, -layer.carried :]
        actions = np.clip(self._offset + self._scale * z, self._low, self._high)
        return actions.astype(np.float32), None
