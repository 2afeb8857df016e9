"""Array types, and the checks that turn user input into them."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def vector(name: str, value: ArrayLike, size: int, shape: Any = None) -> Array:
    """Return a vector, or an array of that `shape`, as `size` floats.

    NaN passes: mid-flight it earns a status, not an error.
    """
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {name} must be {size} numbers, not {value!r}.") from error
    if value is None or array.size != size or (array.squeeze().ndim > 1 and array.shape != shape):
        found = "None" if value is None else f"shape {array.shape}"
        raise ValueError(f"The {name} must have shape ({size},), but it has {found}.")
    return array.reshape(size)


def finite_vector(name: str, value: ArrayLike, size: int) -> Array:
    """Return a copy of `value` as `size` finite floats."""
    array = vector(name, value, size).copy()
    if not np.isfinite(array).all():
        raise ValueError(f"The {name} must be finite, not {array}.")
    return array


def whole_number(name: str, value: Any, low: int, high: float = np.inf) -> int:
    """Return `value` if it is an integer from `low` to `high`."""
    integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not integer or not low <= value <= high:
        span = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def check_names(what: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that is not `known`, and suggest the nearest one."""
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"The {what}s are {', '.join(known)}."
            raise TypeError(f"There is no {what} named {name}. {hint}")


# The parts of a Dict or Tuple observation, in the order of its flattened vector. Each is a shape,
# or a layout again. A Tuple's keys are its indices.
Layout = dict[Any, Any]


def layout_of(space: spaces.Space[Any]) -> Layout | None:
    """The layout of a Dict or Tuple of Boxes, or `None` for a Box. Other spaces are refused."""
    if isinstance(space, spaces.Box):
        return None
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        raise ValueError(
            f"The observation space must be a Box, or a Dict or Tuple of Boxes, not {space}."
        )
    parts = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
    return {key: layout_of(part) or part.shape or () for key, part in parts}


def size_of(part: Layout | tuple[int, ...]) -> int:
    return sum(map(size_of, part.values())) if isinstance(part, dict) else int(np.prod(part))


def flatten(observation: Any, layout: Layout | None) -> Array:
    """Turn an observation, or a batch of them, into rows. A plain array passes as it is."""
    if layout is not None and 0 in layout and isinstance(observation, tuple | list):
        observation = dict(enumerate(observation))
    if layout is None or not isinstance(observation, Mapping):
        return np.asarray(observation)
    if missing := layout.keys() - observation.keys():
        raise ValueError(f"The observation lacks the keys {sorted(missing)}.")
    return np.concatenate([_rows(observation[key], part) for key, part in layout.items()], axis=-1)


def _write_box(row: Array, value: Any) -> None:
    row[:] = value if getattr(value, "ndim", 0) == 1 else np.ravel(value)


def _rows(value: Any, part: Layout | tuple[int, ...]) -> Array:
    if isinstance(part, dict):
        return flatten(value, part)
    return np.reshape(value, (*np.shape(value)[: np.ndim(value) - len(part)], -1))


def flat_writer(space: spaces.Space[Any]) -> Callable[[Array, Any], None]:
    """A quick `flatten` of one observation, into a given vector."""
    layout = layout_of(space)
    if layout is None:
        return _write_box
    parts: Any = space
    ends = np.cumsum([0, *map(size_of, layout.values())]).tolist()
    writers = [(k, slice(*ends[i : i + 2]), flat_writer(parts[k])) for i, k in enumerate(layout)]

    def write(row: Array, observation: Any) -> None:
        for key, place, write_part in writers:
            write_part(row[place], observation[key])

    return write


def unflatten(rows: Any, layout: Layout | tuple[int, ...]) -> Any:
    """Undo `flatten`, or give each row a shape. Works on tensors too."""
    if not isinstance(layout, dict):
        return rows.reshape((*rows.shape[:-1], *layout))
    parts, start = {}, 0
    for key, part in layout.items():
        end = start + size_of(part)
        parts[key], start = unflatten(rows[..., start:end], part), end
    return tuple(parts.values()) if 0 in layout else parts


def random_action(space: Any, random: np.random.Generator) -> Array:
    """A flat one, from a Box. An open side counts as ±1."""
    low, high = np.nan_to_num(flat_bounds(space), posinf=1, neginf=-1)
    return np.asarray(random.uniform(low, high), space.dtype)


def flat_bounds(space: Any) -> tuple[Array, Array]:
    """A Box's lower and upper bounds, as vectors."""
    return np.ravel(space.low).astype(float), np.ravel(space.high).astype(float)


def check_spaces(observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    if not (
        isinstance(action_space, spaces.Box) and np.issubdtype(action_space.dtype, np.floating)
    ):
        raise ValueError(
            f"The action space is {action_space}, which is discrete or composite. A Newton step "
            "needs continuous actions: use an environment with a Box of floats."
        )
    layout_of(observation_space)
