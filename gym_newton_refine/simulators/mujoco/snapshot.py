"""All that a MuJoCo environment's next step depends on: its model, its data and its attributes."""

import io
import pickle
import re
from typing import Any

import cloudpickle
import numpy as np

# No step changes these, so a copy takes them once.
CONSTANT = ("observation_space", "action_space", "metadata", "observation_structure", "spec")
_LEFT_OUT = {"model", "data", "render_mode", "mujoco_renderer", "viewer", *CONSTANT}
_LEFT_OUT |= {"_ezpickle_args", "_ezpickle_kwargs", "newton_refine_visitor"}
_NAMED_VIEW = re.compile(r"_Mj(Model|Data)(\w+)Views")


class Snapshot:
    """Reads an environment, and never changes it. Use it before that steps again, or pickle it."""

    def __init__(self, env: Any) -> None:
        self.model, self.data, self.frames = env.model, env.data, env.frame_skip
        self._env, self._attributes = env, b""

    @property
    def attributes(self) -> bytes:
        self._attributes = self._attributes or dump_attributes(self._env)
        return self._attributes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_attributes": self.attributes, "_env": None}


def dump_attributes(env: Any) -> bytes:
    """The environment's own attributes. What refers to it or its simulator is kept as that."""
    attributes = {name: value for name, value in vars(env).items() if name not in _LEFT_OUT}
    try:
        return _dump(attributes, env)
    except Exception as error:
        culprit = next((name for name in attributes if not _can_dump(attributes[name], env)), "")
        raise ValueError(
            f"The state of {type(env).__name__} cannot be restored, as its attribute {culprit} "
            f"cannot be copied ({error}). Move that into a wrapper, outside the environment."
        ) from error


def load_attributes(attributes: bytes, env: Any) -> None:
    """Replace a copy's attributes. What referred to the original now refers to the copy."""
    own, loaded = vars(env), _Unpickler(attributes, env).load()
    for name in own.keys() - _LEFT_OUT - loaded.keys():
        del own[name]
    own.update(loaded)


def _dump(value: Any, env: Any) -> bytes:
    _Pickler(file := io.BytesIO(), env).dump(value)
    return file.getvalue()


def _can_dump(value: Any, env: Any) -> bool:
    try:
        return bool(_dump(value, env))
    except Exception:
        return False


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, env: Any) -> None:
        super().__init__(file)
        self._env = env
        self._own = {id(env): ("",), id(env.model): ("model",), id(env.data): ("data",)}

    def persistent_id(self, value: Any) -> tuple[Any, ...] | None:
        kind = type(value)
        if kind is np.ndarray:
            return _place_in_simulator(value, self._env)
        if kind.__module__ == "mujoco._structs" and (named := _NAMED_VIEW.match(kind.__name__)):
            return named[1].lower(), named[2].lower(), value.id
        return self._own.get(id(value))


def _place_in_simulator(array: Any, env: Any) -> tuple[Any, ...] | None:
    """Where an array lies, if it is a view such as ``data.qpos[:3]``."""
    root = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if root.base is None or isinstance(root.base, bytes | bytearray | memoryview):
        return None
    for owner in ("data", "model"):
        for name in dir(structure := getattr(env, owner)):
            field = None if name.startswith("_") else getattr(structure, name, None)
            if isinstance(field, np.ndarray) and np.may_share_memory(field, array):
                offset = array.ctypes.data - field.ctypes.data
                return owner, name, array.shape, array.dtype.str, offset, array.strides
    return None


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, env: Any) -> None:
        super().__init__(io.BytesIO(data))
        self._env = env

    def persistent_load(self, place: Any) -> Any:
        owner = getattr(self._env, place[0]) if place[0] else self._env
        if len(place) == 1:
            return owner
        if len(place) == 3:
            return getattr(owner, place[1])(place[2])
        _, name, shape, dtype, offset, strides = place
        return np.ndarray(shape, dtype, getattr(owner, name), offset, strides)
