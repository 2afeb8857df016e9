"""A policy that can only be called: the slow path."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_newton_refine._arrays import Array, layout_of, unflatten
from gym_newton_refine._stored import read_only
from gym_newton_refine.policies.policy import Policy, Spaces


class OpaquePolicy(Policy):
    """An object with SB3's `predict`, or a function from one observation to one action."""

    _FORMAT = 4  # earlier formats open with these defaults
    _dtypes: tuple[str, ...] = ()  # of the parts of an observation, if an environment has shown it
    _takes_rows: bool | None = None  # whether it only works on flat observations, once known

    def __init__(self, agent: Any, reason: str, spaces: Spaces | None = None) -> None:
        super().__init__(spaces or Spaces())
        self._agent = agent
        self._reason = reason

    reason: str = read_only("_reason", "Why it cannot be compiled.")

    def seeing(self, space: spaces.Space[Any]) -> Policy:
        if self._spaces.observation_shape is not None and not self._dtypes:
            return self  # its source has said what it takes
        layout = layout_of(space)
        shape = space.shape if layout is None else (spaces.flatdim(space),)
        dtypes = tuple(str(part.dtype) for part in _leaves(space))
        return self._with(_spaces=Spaces(shape, layout), _dtypes=dtypes, _takes_rows=None)

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[Array, Any]:
        if isinstance(observation, Mapping) and self._spaces.observation_shape is None:
            return self.seeing(space_like(observation)).predict(observation, *args, **kwargs)
        return super().predict(observation, *args, **kwargs)

    def _forward(self, rows: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        if self._takes_rows is not None or not self._dtypes:
            return self._call(rows, state, starts)
        try:
            found, self._takes_rows = self._call(rows, state, starts), False
        except Exception as error:
            try:
                found = self._with(_takes_rows=True)._call(rows, state, starts)  # noqa: SLF001
            except Exception:
                raise error from None
            self._takes_rows = True
        return found

    def _call(self, rows: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        if not hasattr(self._agent, "predict"):
            return np.array([_action_in(self._agent(self._shaped(r))) for r in rows], float), None
        memory = {} if state is None else {"state": state, "episode_start": starts}
        batch = self._shaped(rows[0] if len(rows) == 1 else rows)
        action, state = self._agent.predict(batch, deterministic=True, **memory)
        return np.reshape(action, (len(rows), -1)), state

    def _shaped(self, rows: Array) -> Any:
        """A private copy of flat observations, in the form that the agent was built for."""
        if self._takes_rows:
            return rows.astype(float)
        form = self._spaces.layout or self._spaces.observation_shape or (-1,)
        shaped = unflatten(rows.copy(), form)
        return _cast(shaped, iter(self._dtypes)) if self._dtypes else shaped

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # lambdas and local classes are the usual reason to be here

        state = super().__getstate__()
        state["attributes"]["_agent"] = cloudpickle.dumps(self._agent)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle

        super().__setstate__(state)
        self._agent = cloudpickle.loads(self._agent)


def space_like(observation: Any) -> spaces.Space[Any]:
    """One that has an observation's structure, shapes and floating types."""
    if isinstance(observation, Mapping):
        return spaces.Dict([(key, space_like(part)) for key, part in observation.items()])
    array = np.asarray(observation)
    dtype: Any = array.dtype if array.dtype.kind == "f" else float
    return spaces.Box(-np.inf, np.inf, array.shape, dtype)


def _leaves(space: spaces.Space[Any]) -> Iterator[spaces.Space[Any]]:
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        yield space
        return
    for part in space.values() if isinstance(space, spaces.Dict) else space:
        yield from _leaves(part)


def _cast(value: Any, dtypes: Iterator[str]) -> Any:
    if isinstance(value, dict):
        return {key: _cast(part, dtypes) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(_cast(part, dtypes) for part in value)
    dtype = np.dtype(next(dtypes))
    return (value if dtype.kind == "f" else value.round()).astype(dtype)


def _action_in(result: Any) -> Array:
    """A tuple of numbers is the action. Any other, such as SB3's with a state, begins with it."""
    if isinstance(result, tuple) and not all(_is_number(part) for part in result):
        result = result[0]
    return np.ravel(result.detach().cpu() if hasattr(result, "detach") else result)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0
