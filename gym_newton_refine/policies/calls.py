"""Ask a torch module for its deterministic action, by the customs of its own library."""

import contextlib
import copy
import io
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

from gym_newton_refine._arrays import Array

_CLEANRL = ("get_action", "get_action_and_value")


class NoAction(TypeError):
    """A module's result holds none."""


class ModuleFunction:
    """A private copy of a module, as a function from observations to actions."""

    _samples = True  # until a call has shown that it draws no noise

    def __init__(self, module: nn.Module) -> None:
        try:
            with torch.no_grad():  # or a copy of TorchScript would hang on the original's gradient
                module = copy.deepcopy(module)
        except RuntimeError:  # it holds tensors from a pass in training
            module = cloudpickle.loads(cloudpickle.dumps(module))
        self.module = module.cpu().eval()

    def __call__(self, observation: Any) -> Array:
        """For one observation."""
        with torch.no_grad():
            batch = tree_map(lambda part: self.tensor(np.asarray(part)[None]), observation)
            return self.act(batch).double().numpy()

    def tensor(self, values: Array) -> Tensor:
        weights = (p for p in self.module.parameters() if p.is_floating_point())
        return torch.as_tensor(values, dtype=next(weights, torch.zeros(0)).dtype)

    def act(self, observations: Any) -> Tensor:
        """For a batch of tensors."""
        if not self._samples:
            return _action_of(self.module, observations)
        with _Noiseless() as mode:  # type: ignore[no-untyped-call]
            action = _action_of(self.module, observations)
        self._samples = mode.has_drawn
        return action

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self.module, torch.jit.ScriptModule):
            return {"module": self.module}
        torch.jit.save(self.module, file := io.BytesIO())
        return {"script": file.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        script = state.get("script")
        self.module = torch.jit.load(io.BytesIO(script)) if script else state["module"]  # type: ignore[no-untyped-call]


def _action_of(module: Any, observations: Any) -> Tensor:
    """`forward`'s result if that is a tensor. Of several results, the action is the first."""
    result = None
    if hasattr(module, "compute") and hasattr(module, "act") and hasattr(module, "num_actions"):
        inputs = dict.fromkeys(("observations", "states"), observations)  # skrl 2's, and 1's
        result = module.act(inputs, role="policy")[0]
    else:
        with contextlib.suppress(NotImplementedError):
            result = module(observations)
    if not isinstance(result, Tensor) and (names := [n for n in _CLEANRL if hasattr(module, n)]):
        result = getattr(module, names[0])(observations)
    result = result[0] if isinstance(result, tuple | list) else result
    result = result.sample() if isinstance(result, torch.distributions.Distribution) else result
    if not isinstance(result, Tensor):
        raise NoAction(
            f"The module {type(module).__name__} gives no action: its forward must return a "
            "tensor, a distribution, or a tuple that begins with one of those. Wrap it in a module "
            "that does."
        )
    return result


class _Noiseless(TorchDispatchMode):
    """Within this, a normal draw gives its mean."""

    has_drawn = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags or "attention" in name:  # type: ignore[attr-defined]
            return func(*args, **kwargs)
        self.has_drawn = True
        if name == "normal_":
            return args[0].fill_(args[1] if len(args) > 1 else 0)
        if name == "normal" and isinstance(args[0], Tensor):
            return args[0].clone()
        if name in ("randn", "randn_like"):
            options = {key: value for key, value in kwargs.items() if key != "generator"}
            return getattr(torch.ops.aten, name.replace("randn", "zeros"))(args[0], **options)
        return func(*args, **kwargs)
