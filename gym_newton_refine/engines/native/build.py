"""Compile the C with a model's headers, once for each content, compiler and CPU."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gym_newton_refine._messages import saying_if_slow, warn
from gym_newton_refine.engines.cache import CACHE_VARIABLE, cache_folder, digest, temporary_folder

FLAGS_VARIABLE = "GYM_NEWTON_REFINE_CFLAGS"
SOURCES = Path(__file__).parents[2] / "c"
COMPILING = "Compiling the model. A large one can take minutes, and is then kept in a cache."
_SUFFIX = ".dll" if os.name == "nt" else ".so"
# Never -ffast-math: the fallbacks rely on seeing NaN.
_FLAGS = (
    "-std=gnu11 -fPIC -Wno-psabi "
    "-O2 -ftree-vectorize -ffp-contract=fast -fno-math-errno -fno-trapping-math"
)


class NoNativeEngine(RuntimeError):
    """There is no working C compiler, or what it builds cannot be loaded."""

    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(f"{problem} {advice}")
        self.problem, self.advice = problem, advice


_unloadable: set[Path] = set()  # the caches that have been warned of


def build(
    headers: dict[str, str],
    unit: str = "host/host.c",
    options: Sequence[str] = (),
    folder: str = "native",
) -> ctypes.CDLL:
    """Load a translation unit for a model's generated headers, from the cache where possible."""
    command, target = compiler()
    command = (*command, *options)
    sources = [path.read_text(encoding="utf-8") for path in sorted(SOURCES.rglob("*.[ch]"))]
    key = digest(unit, *headers.values(), *sources, *command, target)
    library = cache_folder(folder) / f"{key}{_SUFFIX}"
    with contextlib.suppress(OSError):  # not built yet, damaged, or where nothing may run
        return ctypes.CDLL(str(library))
    with saying_if_slow(COMPILING):
        _compile(command, headers, unit, library)
    try:
        return ctypes.CDLL(str(library))
    except OSError as error:
        return _load_elsewhere(library, error)


def _compile(command: tuple[str, ...], headers: dict[str, str], unit: str, library: Path) -> None:
    """Racing processes each build their own copy, and a rename is atomic."""
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        for name, text in headers.items():
            Path(folder, name).write_text(text + "\n", encoding="utf-8")
        output = f"step{_SUFFIX}"
        # Zig caches by the arguments, and without this would give one model another's code.
        arguments = [f"-DBUILD_KEY_{library.stem}", "-I.", str(SOURCES / unit), "-shared"]
        arguments += ["-o", output, "-lm", "-pthread"]
        result = _run([*command, *arguments], folder)
        if result.returncode:
            raise RuntimeError(
                f"{command[0]} could not compile the model. Set CC to GCC or Clang, or use "
                f"engine='reference'. It said:\n{result.stderr[-2000:]}"
            )
        try:
            os.replace(Path(folder, output), library)
        except PermissionError:  # on Windows, the winner of a race has loaded its equal copy
            if not library.is_file():
                raise


def _load_elsewhere(library: Path, error: OSError) -> ctypes.CDLL:
    """A cache on a `noexec` file system can hold a library, but not run it."""
    problem = f"The compiled model cannot be loaded from {library.parent} ({error})."
    advice = f"Point {CACHE_VARIABLE} at a folder where programs may run."
    copy = temporary_folder("native") / library.name
    try:
        if not copy.exists():
            shutil.copyfile(library, copy)
        loaded = ctypes.CDLL(str(copy))
    except OSError:
        raise NoNativeEngine(problem, advice) from error
    _warn_once(library.parent, f"{problem} Running a temporary copy. {advice}")
    return loaded


def _warn_once(folder: Path, message: str) -> None:
    if folder not in _unloadable:
        _unloadable.add(folder)
        warn(message)


def compiler() -> tuple[tuple[str, ...], str]:
    """The compiler's command, and its predefined macros: they name its version and the CPU."""
    return _find(*(os.environ.get(name, "") for name in ("CC", FLAGS_VARIABLE, "PATH")))


@functools.cache
def _find(cc: str, flags: str, path: str) -> tuple[tuple[str, ...], str]:
    stated = cc.strip()
    if stated:  # a path with spaces needs no quotes
        candidates = [[stated] if os.path.isfile(stated) else split_command(stated)]
    else:
        candidates = _candidates()
    problem = f"CC={cc} was not found" if stated else "none of cc, gcc, clang and ziglang was found"
    for program, *options in candidates:
        if (found := shutil.which(program, path=path or None)) is None:
            continue
        tunings = [split_command(flags)] if flags else [["-march=native"], ["-mcpu=native"], []]
        for tuning in tunings:
            command = (os.path.abspath(found), *options, *_FLAGS.split(), *tuning)
            result = _run([*command, "-dM", "-E", "-x", "c", "-"], None, "#include <math.h>\n")
            if result.returncode == 0 and "__GNUC__" in result.stdout:
                return command, "\n".join(sorted(result.stdout.splitlines()))
            problem = f"{program} does not work: {result.stderr.strip()[-200:]}"
    raise NoNativeEngine(
        f"There is no C compiler ({problem}).",
        "Install GCC or Clang, or point CC at one; or unset CC and run `pip install ziglang`, "
        "which is the extra [compiler].",
    )


def _candidates(windows: bool = os.name == "nt") -> list[list[str]]:
    """MinGW's GCC comes last: it is reported to misalign vectors on the stack (GCC bug 54412)."""
    if windows:
        return [*_zig(), ["clang"], ["cc"], ["gcc"]]
    return [["cc"], ["gcc"], ["clang"], *_zig()]


def split_command(text: str, windows: bool = os.name == "nt") -> list[str]:
    """Split as a shell would. On Windows, a backslash separates folders and escapes nothing."""
    return shlex.split(text.replace("\\", "\\\\") if windows else text)


def _zig() -> list[list[str]]:
    """The compiler in the `ziglang` package, if that is installed."""
    found = importlib.util.find_spec("ziglang")
    name = "zig.exe" if os.name == "nt" else "zig"
    return [[str(Path(found.origin).with_name(name)), "cc"]] if found and found.origin else []


def _run(
    command: list[str], folder: str | None, text: str = ""
) -> subprocess.CompletedProcess[str]:
    """Zig keeps a cache of its own, which must be writable too."""
    variables = {"ZIG_GLOBAL_CACHE_DIR": str(cache_folder("zig"))} if command[1] == "cc" else {}
    piped: dict[str, Any] = {"capture_output": True, "text": True, "errors": "replace"}
    return subprocess.run(command, cwd=folder, env=variables | os.environ, input=text, **piped)
