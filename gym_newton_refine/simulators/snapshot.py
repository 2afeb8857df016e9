"""What a simulator's task reads as its state: all of an environment."""

import io
import pickle
import sys
from typing import Any

import cloudpickle

# No step depends on these, and they may not travel.
_LEFT_OUT = {"mujoco_renderer", "viewer", "screen", "clock", "newton_refine_visitor"}
_LEFT_OUT |= {"_ezpickle_args", "_ezpickle_kwargs"}


class Snapshot:
    """Reads an environment, and never changes it. Use it before that steps again, or pickle it."""

    def __init__(self, env: Any) -> None:
        self.env = env

    def __reduce__(self) -> tuple[Any, ...]:
        """By its attributes, as pickling an environment may call its constructor instead."""
        env = self.env
        attributes = {
            name: None if name in _LEFT_OUT and not isinstance(value, int | float) else value
            for name, value in vars(env).items()
        }
        try:
            return _rebuilt, (cloudpickle.dumps(type(env)), _dump(attributes, env))
        except Exception as error:
            culprit = next((k for k, value in attributes.items() if not _can_dump(value, env)), "")
            raise ValueError(
                f"The state of {type(env).__name__} cannot be sent to another process, as its "
                f"attribute {culprit} cannot be pickled ({error}). Use DummyVecEnv or "
                "SyncVectorEnv, or wrap each environment in NewtonRefine."
            ) from error


def _rebuilt(kind: bytes, attributes: bytes) -> Snapshot:
    env = object.__new__(pickle.loads(kind))
    vars(env).update(_Unpickler(attributes, env).load())
    return Snapshot(env)


def _dump(value: Any, env: Any) -> bytes:
    _Pickler(file := io.BytesIO(), env).dump(value)
    return file.getvalue()


def _can_dump(value: Any, env: Any) -> bool:
    try:
        return bool(_dump(value, env))
    except Exception:
        return False


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """What refers to the environment, or to a part of MuJoCo's structures, stays that."""

    def __init__(self, file: io.BytesIO, env: Any) -> None:
        super().__init__(file)
        self._env, self._parts = env, None
        if "mujoco" in sys.modules:
            from gym_newton_refine.simulators.mujoco.parts import Parts

            self._parts = Parts(env)

    def persistent_id(self, value: Any) -> str | None:
        return "env" if value is self._env else None

    def reducer_override(self, value: Any) -> Any:
        return (self._parts and self._parts.recipe(value)) or super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, env: Any) -> None:
        super().__init__(io.BytesIO(data))
        self._env = env

    def persistent_load(self, name: Any) -> Any:
        return self._env
