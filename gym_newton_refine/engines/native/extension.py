"""Build and import `c/host/port.c`."""

import contextlib
import functools
import importlib.util
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

from gym_newton_refine.engines import port
from gym_newton_refine.engines.native.build import build


@functools.cache
def fastest_port() -> port.Port:
    """The C needs Python's headers, and a linker that leaves Python's symbols open, as Linux's
    does. Without those, the Python gives the same results."""
    folders = sysconfig.get_path("include"), np.get_include()
    if sys.platform == "linux" and Path(folders[0], "Python.h").is_file():
        with contextlib.suppress(RuntimeError, ImportError):
            # Nothing reads this macro. It keeps the builds for other releases apart in the cache.
            release = f"-DRELEASES={sys.hexversion:x}_{np.__version__.encode().hex()}"
            options = [release, *(f"-I{path}" for path in folders)]
            library = build({}, "host/port.c", options, "extension")
            name, path = f"{__package__}.port", library._name  # noqa: SLF001
            spec: Any = importlib.util.spec_from_file_location(name, path)
            compiled: Any = importlib.util.module_from_spec(spec)
            return compiled  # type: ignore[no-any-return]
    return port
