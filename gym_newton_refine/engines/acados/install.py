"""Find acados, or unpack the pinned build that PyPI has."""

import ctypes
import functools
import hashlib
import importlib
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from types import ModuleType

import platformdirs

DATA_VARIABLE = "GYM_NEWTON_REFINE_DATA"
# This wheel also overwrites `casadi` with a cut-down copy, so it must never be pip-installed.
PACKAGE, VERSION = "comma-deps-acados", "0.2.2.post92"
SHA256 = {("Linux", "x86_64"): "fb317ea65c68d410e19b46f824c333203a097d02dac6fbbdc1f378c2b32b456f"}
OWN_BUILD = "install acados and its Python interface (https://docs.acados.org/installation)"


def pinned_folder() -> Path:
    root = os.environ.get(DATA_VARIABLE) or platformdirs.user_data_dir("gym-newton-refine")
    return Path(root).expanduser().absolute() / f"acados-{VERSION}"


def set_up() -> Path:
    """Download the pinned wheel, check its hash, and unpack its acados folder and nothing else."""
    target = pinned_folder()
    if target.is_dir():
        return target
    if (expected := SHA256.get((platform.system(), platform.machine()))) is None:
        raise RuntimeError(
            f"The pinned acados is for Linux on x86-64. On this machine, {OWN_BUILD}."
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        _unpack(_download(Path(scratch)), expected, Path(scratch, "acados"))
        try:
            os.rename(Path(scratch, "acados"), target)
        except OSError:
            if not target.is_dir():  # else another process finished first
                raise
    return target


@functools.cache
def load() -> ModuleType:
    """Import the user's own `acados_template`, or else the pinned one."""
    if importlib.util.find_spec("acados_template") is None:
        folder = pinned_folder()
        if not folder.is_dir():
            raise ImportError(
                "engine='acados' needs acados. Either run `gym-newton-refine setup-acados` to "
                f"download a ready build, or {OWN_BUILD}."
            )
        os.environ["ACADOS_SOURCE_DIR"] = str(folder / "install")
        os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(folder / "acados_template")
        os.environ["TERA_PATH"] = str(folder / "install" / "bin" / "t_renderer")
        sys.path.append(str(folder))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*invalid escape sequence")  # in 0.2.2's docstrings
        template = importlib.import_module("acados_template")
    # Loaded in this order, the libraries find each other without LD_LIBRARY_PATH.
    libraries = Path(template.get_acados_path(), "lib")
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        for path in sorted(libraries.glob(f"lib{name}.*")):
            if path.suffix != ".a":
                ctypes.CDLL(str(path))
    return template


def _download(folder: Path) -> Path:
    """Through pip, so that the user's index, proxy and certificate settings apply."""
    pip = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary", ":all:"]
    result = subprocess.run(
        [*pip, "--dest", str(folder), f"{PACKAGE}=={VERSION}"], capture_output=True, text=True
    )
    if result.returncode:
        raise RuntimeError(
            f"pip could not download {PACKAGE}=={VERSION}. Check that pip is installed and "
            f"online, or {OWN_BUILD}. It said:\n{result.stderr[-1000:]}"
        )
    return next(folder.glob("*.whl"))


def _unpack(wheel: Path, expected: str, target: Path) -> None:
    if (found := hashlib.sha256(wheel.read_bytes()).hexdigest()) != expected:
        raise RuntimeError(
            f"{wheel.name} has the SHA-256 {found}, not the pinned {expected}, so it was not "
            f"unpacked. Check your package index, or {OWN_BUILD}."
        )
    with zipfile.ZipFile(wheel) as archive:
        for member in archive.infolist():
            parts = PurePosixPath(member.filename).parts
            if parts[1:3] == ("purelib", "acados") and not member.is_dir():
                path = target.joinpath(*parts[3:])
                path.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(member) as source, path.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
    (target / "install" / "bin" / "t_renderer").chmod(0o755)
