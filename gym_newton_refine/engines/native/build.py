"""Compile the C with a model's headers, once for each content, compiler and CPU."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from gym_newton_refine.engines.cache import cache_folder, digest

FLAGS_VARIABLE = "GYM_NEWTON_REFINE_CFLAGS"
_SOURCES = Path(__file__).parent / "c"
# Never -ffast-math: the fallbacks rely on seeing NaN.
_FLAGS = (
    "-std=gnu11 -fPIC -Wno-psabi "
    "-O2 -ftree-vectorize -ffp-contract=fast -fno-math-errno -fno-trapping-math"
)


class NoCompiler(RuntimeError):
    """There is no working C compiler."""


def build(headers: dict[str, str], unit: str = "host.c") -> ctypes.CDLL:
    """Load a translation unit for a model's generated headers, from the cache where possible."""
    command, target = compiler()
    sources = [path.read_text(encoding="utf-8") for path in sorted(_SOURCES.glob("*.[ch]"))]
    key = digest(unit, *headers.values(), *sources, *command, target)
    library = cache_folder("native") / f"{key}.so"
    try:
        return ctypes.CDLL(str(library))
    except OSError:  # not built yet, or damaged
        pass
    # Racing processes each build their own copy, and a rename is atomic.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        for name, text in headers.items():
            Path(folder, name).write_text(text + "\n")
        arguments = ["-I.", str(_SOURCES / unit), "-shared", "-o", "step.so", "-lm", "-pthread"]
        result = subprocess.run([*command, *arguments], cwd=folder, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(
                f"{command[0]} could not compile the model. Set CC to GCC or Clang, or use "
                f"engine='reference'. It said:\n{result.stderr[-2000:]}"
            )
        os.replace(Path(folder, "step.so"), library)
    return ctypes.CDLL(str(library))


def compiler() -> tuple[tuple[str, ...], str]:
    """The compiler's command, and its predefined macros: they name its version and the CPU."""
    return _find(*(os.environ.get(name, "") for name in ("CC", FLAGS_VARIABLE, "PATH")))


@functools.cache
def _find(cc: str, flags: str, path: str) -> tuple[tuple[str, ...], str]:
    candidates = [shlex.split(cc)] if cc.strip() else [["cc"], ["gcc"], ["clang"]]
    problem = f"CC={cc} was not found" if cc.strip() else "none of cc, gcc and clang was found"
    for program, *options in candidates:
        if (found := shutil.which(program, path=path or None)) is None:
            continue
        for tuning in [shlex.split(flags)] if flags else [["-march=native"], ["-mcpu=native"], []]:
            command = (os.path.abspath(found), *options, *_FLAGS.split(), *tuning)
            probe = [*command, "-dM", "-E", "-x", "c", "-"]
            result = subprocess.run(
                probe, input="#include <math.h>\n", capture_output=True, text=True
            )
            if result.returncode == 0 and "__GNUC__" in result.stdout:
                return command, "\n".join(sorted(result.stdout.splitlines()))
            problem = f"{program} does not work: {result.stderr.strip()[-200:]}"
    raise NoCompiler(f"There is no C compiler ({problem}).")
