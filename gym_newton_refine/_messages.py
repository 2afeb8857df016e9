"""Tell the user of something: at their own line, and with a way to the manual."""

import contextlib
import importlib.metadata
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parent
PATIENCE = 5.0  # seconds of work, after which it says what it is doing

_said_at = -1.0


def warn(message: str) -> None:
    """It points at the first caller outside this package."""
    level, frame, own = 1, sys._getframe(), (f"{_PACKAGE}{os.sep}", contextlib.__file__)  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(own):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def manual(page: str = "") -> str:
    """The path of a page, or of all: in a checkout, or else where a wheel has installed them."""
    folders = [_PACKAGE.parent / "docs"]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        installed = importlib.metadata.files("gym-newton-refine") or []
        folders += [Path(str(f.locate())).parent for f in installed if f.name == "wrapping.md"]
    folders.append(_PACKAGE.parent / "share" / "doc" / "gym-newton-refine" / "docs")  # --target
    found = next((f.resolve() for f in folders if (f / "wrapping.md").is_file()), Path("docs"))
    return str(found / page)


@contextlib.contextmanager
def saying_if_slow(message: str) -> Iterator[None]:
    """Work that runs side by side only says it once."""
    start = time.monotonic()

    def say() -> None:
        global _said_at
        if _said_at < start:
            _said_at = time.monotonic()
            print(f"gym-newton-refine: {message}", file=sys.stderr, flush=True)

    timer = threading.Timer(PATIENCE, say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
