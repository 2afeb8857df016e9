"""The folder that compiled models are kept in. Anything in it can be deleted at any time."""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import platformdirs

CACHE_VARIABLE = "GYM_NEWTON_REFINE_CACHE"


def cache_folder(engine: str) -> Path:
    """The user's cache, or a temporary folder where that is read-only."""
    root = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("gym-newton-refine")
    folder = Path(root).expanduser().absolute() / engine
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return temporary_folder(engine)
    return folder


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


@functools.cache
def temporary_folder(engine: str) -> Path:
    folder = tempfile.mkdtemp(prefix=f"gym-newton-refine-{engine}-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
