"""Format versions for everything a user can store."""

from typing import Any, ClassVar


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
        return {"format": self._FORMAT, "attributes": dict(self.__dict__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(f"pickled {type(self).__name__}", state.get("format"), self._FORMAT)
        self.__dict__.update(self._migrate(state["attributes"], state["format"]))

    def _migrate(self, attributes: dict[str, Any], version: int) -> dict[str, Any]:
        """Today's attributes, from those that were stored in format `version`."""
        return attributes
