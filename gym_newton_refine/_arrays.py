"""Array types, and the checks that turn user input into them."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def vector(name: str, value: ArrayLike, size: int) -> Array:
    """Return `value` as `size` floats. NaN passes: mid-flight it earns a status, not an error."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {name} must be {size} numbers, not {value!r}.") from error
    if value is None or array.size != size or array.squeeze().ndim > 1:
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


# The keys and shapes of a Dict observation, in the order of its flattened vector.
Layout = dict[str, tuple[int, ...]]


def layout_of(space: spaces.Space[Any]) -> Layout | None:
    """The layout of a Dict of Boxes, or `None` for a Box. Other observation spaces are refused."""
    if isinstance(space, spaces.Box):
        return None
    if isinstance(space, spaces.Dict) and all(isinstance(s, spaces.Box) for s in space.values()):
        return {key: part.shape or () for key, part in space.items()}
    raise ValueError(f"The observation space must be a Box or a flat Dict of Boxes, not {space}.")


def flatten(observation: Any, layout: Layout | None) -> Array:
    """Turn an observation, or a batch of them, into rows. A plain array passes as it is."""
    if layout is None or not isinstance(observation, Mapping):
        return np.asarray(observation)
    if missing := layout.keys() - observation.keys():
        raise ValueError(f"The observation lacks the keys {sorted(missing)}.")
    first, shape = next(iter(layout.items()))
    batch = np.shape(observation[first])[: np.ndim(observation[first]) - len(shape)]
    return np.concatenate([np.reshape(observation[key], (*batch, -1)) for key in layout], axis=-1)


def unflatten(rows: Array, layout: Layout) -> dict[str, Array]:
    """Undo `flatten`. Works on tensors too."""
    parts, start = {}, 0
    for key, shape in layout.items():
        end = start + int(np.prod(shape))
        parts[key], start = rows[..., start:end].reshape((*rows.shape[:-1], *shape)), end
    return parts
