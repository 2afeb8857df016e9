"""Format versions for everything a user can store."""

from typing import Any, ClassVar, TypeVar

import casadi as ca
import numpy as np

_FUNCTION = "casadi.Function"
Kind = TypeVar("Kind", bound="Stored")


def check_format(what: str, found: Any, supported: int) -> None:
    """Refuse data that a later release wrote."""
    if not isinstance(found, int) or not 1 <= found <= supported:
        raise ValueError(
            f"This {what} has format version {found!r}, and this release reads versions up to "
            f"{supported}. Upgrade gym-newton-refine."
        )


class Stored:
    """Pickles with a format version.

    A subclass that changes its attributes raises `_FORMAT` and converts the old ones in
    `_migrate`. Pickles name the class's module, so that must keep importing.
    """

    _FORMAT: ClassVar[int] = 1

    def __getstate__(self) -> dict[str, Any]:
        return {"format": self._FORMAT, "attributes": _packed(dict(self.__dict__))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        what = f"pickled {type(self).__name__}"
        check_format(what, state.get("format"), self._FORMAT)
        self.__dict__.update(self._migrate(_unpacked(state["attributes"], what), state["format"]))

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        """Today's attributes, from those that were stored in format `version`."""
        return attributes

    def _with(self: Kind, **attributes: Any) -> Kind:
        """A copy with some attributes changed. `copy` would go through the pickle."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **attributes)
        return changed


def _packed(value: Any) -> Any:
    """CasADi's functions as text, so that they are only read once an error can be explained."""
    if type(value) is dict:
        return {key: _packed(item) for key, item in value.items()}
    is_function = isinstance(value, ca.Function)
    return {_FUNCTION: value.serialize(), "version": ca.__version__} if is_function else value


def _unpacked(value: Any, what: str) -> Any:
    if type(value) is not dict:
        return value
    if _FUNCTION not in value:
        return {key: _unpacked(item, what) for key, item in value.items()}
    try:
        return ca.Function.deserialize(value[_FUNCTION])
    except RuntimeError as error:
        raise ValueError(
            f"This {what} was stored with CasADi {value['version']}, and CasADi {ca.__version__} "
            f"cannot read it. Run `pip install 'casadi=={value['version']}'`, or build it again."
        ) from error


def read_only(attribute: str, doc: str | None = None) -> Any:
    """A property for a stored attribute. It gives a copy of an array or a dict."""

    def read(self: Stored) -> Any:
        value = getattr(self, attribute)
        return value.copy() if isinstance(value, np.ndarray | dict) else value

    return property(read, doc=doc)
