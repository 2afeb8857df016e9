"""All that differs between MuJoCo's versions and platforms."""

import ctypes
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import mujoco

OLDEST = (3, 1)
# Each lets a thread catch its own errors, as MuJoCo's Python bindings do. The first came in 3.10.
_SET_LOG_HANDLER = "_mjPRIVATE_setTlsLogHandler"
_SET_HANDLERS = ("_mjPRIVATE__set_tls_warning_fn", "_mjPRIVATE__set_tls_error_fn")


class Handlers(NamedTuple):
    """The functions that set a thread's handlers: the first, or else the other two."""

    log: Any = None
    warning: Any = None
    error: Any = None
    levels: tuple[int, int] = (0, 0)  # of a warning and of an error, for the first


def check_version() -> None:
    if tuple(map(int, re.findall(r"\d+", mujoco.__version__)[:2])) < OLDEST:
        needed = "{}.{}".format(*OLDEST)
        raise ValueError(
            f"MuJoCo {mujoco.__version__} is too old to refine on. Run "
            f"`pip install 'mujoco>={needed}'`."
        )


@functools.cache
def library() -> ctypes.CDLL | None:
    """The one that Python has loaded."""
    folder = Path(mujoco.__file__).parent
    found = [*sorted(folder.glob("libmujoco.*")), *folder.glob("mujoco.dll")]
    return ctypes.CDLL(str(found[0])) if found else None


def handlers() -> Handlers | None:
    if hasattr(library(), _SET_LOG_HANDLER) and (levels := getattr(mujoco, "mjtLogLevel", None)):
        known = int(levels.mjLOG_WARNING), int(levels.mjLOG_ERROR)
        return Handlers(getattr(library(), _SET_LOG_HANDLER), levels=known)
    if all(hasattr(library(), name) for name in _SET_HANDLERS):
        return Handlers(None, *(getattr(library(), name) for name in _SET_HANDLERS))
    return None


def data_copier() -> Callable[[Any, Any, Any], Any]:
    """`mj_copyData`, which only came to Python in 3.5."""
    if hasattr(mujoco, "mj_copyData"):
        return mujoco.mj_copyData  # type: ignore[no-any-return]
    if (found := library()) is None:
        raise ValueError(
            f"The library of MuJoCo {mujoco.__version__} is not in its package's folder, which "
            "this version needs. Run `pip install 'mujoco>=3.5'`."
        )
    return lambda *structures: found.mj_copyData(*(ctypes.c_void_p(address(s)) for s in structures))


def address(structure: Any) -> int:
    return int(structure._address)  # noqa: SLF001
