"""Rebuild the policy in a Stable-Baselines3 `.zip`, of any age, without running its pickles."""

import base64
import functools
import importlib
import inspect
import io
import json
import pickle
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from gym_newton_refine._arrays import Layout, size_of
from gym_newton_refine.policies import inert
from gym_newton_refine.policies.context import Context
from gym_newton_refine.policies.policy import Policy
from gym_newton_refine.policies.sb3 import from_sb3
from gym_newton_refine.policies.traces import find_traces

# Arguments that only matter to training, or that SB3 has since dropped.
_UNUSED = ("optimizer_class", "optimizer_kwargs", "device", "sde_net_arch")
# Weights that play no part in `predict`. Their names have changed over the years.
_CRITIC = ("critic", "actor_target", "value_net", "mlp_extractor.value_net", "vf_features")


def read_archive(path: Path, allow_pickle: bool) -> Policy:
    """Snapshot the saved policy. Its class says which algorithm trained it."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
            weights = torch.load(io.BytesIO(archive.read("policy.pth")), "cpu", weights_only=True)
    except Exception as error:  # zlib, json and torch each have their own
        raise ValueError(f"{path} is damaged ({error}). Copy or save it again.") from error

    def field(name: str) -> Any:
        value = data.get(name)
        if not (isinstance(value, dict) and ":serialized:" in value):
            return value
        raw = base64.b64decode(value[":serialized:"])
        try:
            return _revive(inert.loads(raw))
        except (_CustomCode, pickle.UnpicklingError, TypeError) as error:
            if allow_pickle:
                return pickle.loads(raw)
            raise ValueError(
                f"The {name} in {path} can only be read by running pickled code ({error}). If "
                "you trust the file, pass load_policy(path, allow_pickle=True), or "
                "--allow-pickle on the command line."
            ) from error

    policy_class = field("policy_class")
    if not (isinstance(policy_class, type) and issubclass(policy_class, BasePolicy)):
        raise ValueError(f"{path} names no policy class. Was it written by model.save()?")
    kwargs = dict(field("policy_kwargs") or {})
    for name in _UNUSED:
        kwargs.pop(name, None)
    signature = inspect.signature(policy_class).parameters
    if data.get("use_sde"):
        kwargs["use_sde"] = True
    if "lr_schedule" in signature or "args" in signature:
        kwargs["lr_schedule"] = lambda _: 0.0
    _unshare_layers(kwargs, weights)
    if policy_class.__name__ == "ARSLinearPolicy":  # before sb3-contrib 1.7, in no Sequential
        weights = {re.sub(r"(?<=^action_net\.)(?=\D)", "0.", k): w for k, w in weights.items()}

    with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
        policy = policy_class(field("observation_space"), field("action_space"), **kwargs)
    _load_actor(policy, weights, path)
    saved = functools.partial(_plain_field, data)
    traces = find_traces(saved, policy.observation_space)
    snapshot = from_sb3(policy, saved, _goal_layout(saved, policy), _load_critic(policy, weights))
    return snapshot.within(Context(traces=traces))


def _plain_field(data: dict[str, Any], name: str) -> Any:
    """A field that holds only numbers and arrays. `None` if it is absent or unreadable."""
    value = data.get(name)
    if not (isinstance(value, dict) and ":serialized:" in value):
        return value
    try:
        return inert.loads(base64.b64decode(value[":serialized:"]))
    except Exception:  # the policy does not depend on it
        return None


def _goal_layout(saved: Callable[[str], Any], policy: BasePolicy) -> Layout | None:
    """Before SB3 1.1, HER gave a plain policy the observation and the desired goal, end to end."""
    last, space = saved("_last_obs"), policy.observation_space
    if not (isinstance(last, dict) and isinstance(space, spaces.Box) and "desired_goal" in last):
        return None
    layout = {key: np.shape(last.get(key, ()))[1:] for key in ("observation", "desired_goal")}
    return layout if (size_of(layout),) == space.shape else None


class _CustomCode(Exception):
    """The pickle names something outside torch and Stable-Baselines3."""


def _revive(value: Any) -> Any:
    """Replace stand-ins with the real spaces, activations and policy classes."""
    if isinstance(value, dict):
        return {key: _revive(item) for key, item in value.items() if key not in _UNUSED}
    if isinstance(value, inert.Inert):
        return _space(value)
    if not (isinstance(value, type) and issubclass(value, inert.Inert)):
        return value
    module, name = value.origin
    if module.startswith(("stable_baselines3.", "sb3_contrib.", "torch.nn.modules.activation")):
        try:
            found = getattr(importlib.import_module(module), name, None)
        except ImportError as error:
            raise ImportError(
                f"This agent needs {module}. Run `pip install sb3-contrib`."
            ) from error
        of_sb3 = BasePolicy, BaseFeaturesExtractor
        allowed = torch.nn.Module if module.startswith("torch") else of_sb3
        if isinstance(found, type) and issubclass(found, allowed):
            return found
    raise _CustomCode(f"it names {module}.{name}")


def _space(saved: Any) -> spaces.Space[Any]:
    """A Gymnasium space from a pickled `gym` or `gymnasium` one."""
    module, name = saved.origin
    if not module.startswith(("gym.spaces", "gymnasium.spaces")):
        raise _CustomCode("it holds a custom class or function")
    if name == "Box":
        return spaces.Box(saved.low, saved.high, dtype=np.dtype(saved.dtype).type)
    if name == "Dict":
        return spaces.Dict([(key, _space(part)) for key, part in saved.spaces.items()])
    raise ValueError(
        f"The agent has a {name} space. A Newton step needs continuous (Box) actions and "
        "observations, not discrete ones."
    )


def _unshare_layers(kwargs: dict[str, Any], weights: dict[str, torch.Tensor]) -> None:
    """Before SB3 1.8, the plain entries of `net_arch` were layers shared with the critic."""
    arch = kwargs.get("net_arch")
    if isinstance(arch, list) and arch and isinstance(arch[-1], dict):
        kwargs["net_arch"] = {part: arch[:-1] + arch[-1].get(part, []) for part in ("pi", "vf")}
    shared = [key for key in weights if key.startswith("mlp_extractor.shared_net.")]
    tensors = {key: weights.pop(key) for key in shared}
    for part in ("policy_net", "value_net") if shared else ():
        own = {k: weights.pop(k) for k in list(weights) if k.startswith(f"mlp_extractor.{part}.")}
        for i, (key, tensor) in enumerate((tensors | own).items()):
            # A weight and a bias for each Linear, and an activation between one and the next.
            weights[f"mlp_extractor.{part}.{i // 2 * 2}.{key.rpartition('.')[2]}"] = tensor


def _load_critic(policy: BasePolicy, weights: dict[str, torch.Tensor]) -> bool:
    """Returns whether all of it was there. The actor is of use without it."""
    parts = ("critic.", "value_net", "mlp_extractor.value_net")
    try:
        critic = {key: tensor for key, tensor in weights.items() if key.startswith(parts)}
        missing, _ = policy.load_state_dict(critic, strict=False)
    except RuntimeError:
        return False
    return not any(key.startswith(parts) for key in missing)


def _load_actor(policy: BasePolicy, weights: dict[str, torch.Tensor], path: Path) -> None:
    actor = {key: tensor for key, tensor in weights.items() if not key.startswith(_CRITIC)}
    try:
        missing, unexpected = policy.load_state_dict(actor, strict=False)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} do not fit its own settings: {error}") from error
    # Older files store the extractor once, and newer policies hold it under two names.
    shared = ("pi_features",) if getattr(policy, "share_features_extractor", False) else ()
    if wrong := [key for key in missing + unexpected if not key.startswith(_CRITIC + shared)]:
        raise ValueError(f"The weights in {path} do not fit its own settings: check {wrong}.")
