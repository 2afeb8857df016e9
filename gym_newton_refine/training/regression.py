"""Fit a network so that the units of its inputs and outputs do not matter.

It is fitted in standard units, which are then folded back into its first and last layer. So it
stays the ordinary network that it was, and needs no statistics beside it.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from gym_newton_refine.policies.modules import leaves

BATCH = 256
# Adam's rate for an error as large as the targets' spread, at SB3's usual width. It falls in
# proportion to the error, and to the width as in maximal update parametrization (Yang et al. 2021).
RATE, WIDTH = 1e-2, 64
WARM_UP = 20  # steps, in which Adam measures the gradient's size
RIDGE = 1e-2  # added to the correlations' eigenvalues, so no direction is stretched over tenfold
CHECK_EVERY, PATIENCE = 50, 4  # steps between two checks; checks in vain before it stops


@dataclass
class Network:
    """
    Attributes:
        layers: Its linear layers, if it is known to be a chain of those.
        first, last: The linear layers that its inputs go into, and its outputs come out of.
    """

    forward: Callable[[Tensor], Tensor]
    parameters: list[nn.Parameter]
    layers: list[nn.Linear] = field(default_factory=list)
    first: nn.Linear | None = None
    last: nn.Linear | None = None

    @classmethod
    def chain(cls, modules: Iterable[nn.Module]) -> "Network":
        chain = nn.Sequential(*leaves(modules))
        layers = [module for module in chain if isinstance(module, nn.Linear)]
        first, last = (
            end if isinstance(end, nn.Linear) and end.bias is not None else None
            for end in (chain[0], chain[-1])
        )
        trained = [parameter for parameter in chain.parameters() if parameter.requires_grad]
        is_partly_frozen = len(trained) < len(list(chain.parameters()))
        return cls(chain, trained) if is_partly_frozen else cls(chain, trained, layers, first, last)

    def rate(self, relative_error: float) -> float:
        width = max((layer.in_features for layer in self.layers[1:]), default=WIDTH)
        return RATE * min(relative_error, 1) * min(WIDTH / width, 1)

    @torch.no_grad()
    def draw_anew(self, random: np.random.Generator) -> None:
        """Weights for standard units, which give an output near zero."""
        for layer in self.layers:
            deviation = (0.01 if layer is self.layers[-1] else 1) / math.sqrt(layer.in_features)
            layer.weight.copy_(torch.as_tensor(random.normal(0, deviation, layer.weight.shape)))
            if layer.bias is not None:
                layer.bias.zero_()


class Standard:
    """A network in standard units: its inputs are whitened, and its outputs are measured from a
    `centre`, in a `scale`."""

    def __init__(self, network: Network, inputs: Tensor, centre: Tensor, scale: Tensor) -> None:
        self._network, self._centre, self._scale = network, centre, scale
        if network.first is not None:
            self._mean = inputs.double().mean(0)
            self._whitening, self._colouring = _whitening(inputs.double())

    def inputs(self, raw: Tensor) -> Tensor:
        if self._network.first is None:
            return raw
        return ((raw - self._mean) @ self._whitening).to(raw.dtype)

    def __call__(self, inputs: Tensor) -> Tensor:
        outputs = self._network.forward(inputs)
        return outputs if self._network.last else (outputs - self._centre) / self._scale

    @contextlib.contextmanager
    def entered(self, anew: np.random.Generator | None = None) -> Iterator[None]:
        """Within this, the weights are in standard units. They may be drawn `anew`."""
        first, last = self._network.first, self._network.last
        unseen: Tensor | int = 0  # the weights of inputs that have not varied
        if anew is not None:
            self._network.draw_anew(anew)
        if anew is None and first is not None:
            weight = first.weight.double()
            standard = weight @ self._colouring.T
            unseen = weight * ~self._whitening.any(1)
            assign(first.parameters(), [standard, first.bias + weight @ self._mean])
        centre, scale = self._centre, self._scale
        if anew is None and last is not None:
            assign(last.parameters(), [last.weight / scale[:, None], (last.bias - centre) / scale])
        yield
        if last is not None:
            assign(last.parameters(), [last.weight * scale[:, None], last.bias * scale + centre])
        if first is not None:
            weight = first.weight.double() @ self._whitening.T + unseen
            assign(first.parameters(), [weight, first.bias - weight @ self._mean])


def descend(
    parameters: list[nn.Parameter],
    loss: Callable[[Tensor], Tensor],
    batches: Iterator[Tensor],
    steps: int,
    rate: float,
    held_out: Tensor | None = None,
) -> None:
    """Take steps of Adam, at a rate that falls to zero.

    Args:
        loss: That of a batch of indices.
        held_out: Indices that no batch has. It then ends on the weights that were best for those.
    """
    optimizer = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99), fused=True)
    warm_up, least, best, best_at = min(WARM_UP, steps / 4), math.inf, parameters, 0
    for step, batch in zip(range(1, steps + 1), batches, strict=False):
        optimizer.param_groups[0]["lr"] = rate * min(step / warm_up, 1) * (1 - (step - 1) / steps)
        loss(batch).backward(inputs=parameters)
        optimizer.step()
        optimizer.zero_grad()
        if held_out is not None and (steps - step) % CHECK_EVERY == 0:
            if (found := loss(held_out).item()) < least:
                least, best, best_at = found, copy.deepcopy(parameters), step
            elif step - best_at >= PATIENCE * CHECK_EVERY:
                break
    assign(parameters, best)


@torch.no_grad()
def assign(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)


def draws(random: np.random.Generator, count: int, recency: float = 1) -> Iterator[Tensor]:
    """Batches of indices. Their density grows with the index to the power of `recency` − 1."""
    while True:
        yield torch.as_tensor((count * random.random(BATCH) ** (1 / recency)).astype(int) % count)


def _whitening(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that leaves the centred rows uncorrelated, and the one that undoes that. Both drop
    the entries that do not vary."""
    varies, centred = rows.amax(0) > rows.amin(0), rows - rows.mean(0)
    deviation = centred.square().mean(0).sqrt() * varies
    inverse = torch.where(varies, 1 / deviation, 0)
    values, vectors = torch.linalg.eigh((centred * inverse).T @ (centred * inverse) / len(rows))
    there, back = (vectors * (values + RIDGE) ** power @ vectors.T for power in (-0.5, 0.5))
    return inverse[:, None] * there * varies, back * deviation
