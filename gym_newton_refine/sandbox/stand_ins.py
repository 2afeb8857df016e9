"""What a copy gets in place of each thing that is not the user's own code or data."""

import builtins
import contextlib
import enum
import functools
import io
import os
import sys
import threading
from collections.abc import Collection, Iterator
from typing import Any, NoReturn

from gym_newton_refine.sandbox.confine import is_device, refuse, users_line


class Kind(enum.Enum):
    OWN = "The user's code, or any other Python that is not known: it is copied."
    PURE = "A library that only computes: it is shared."
    OUTPUT = "Printing, logging and drawing: it is silenced."
    OUTSIDE = "The rest of the standard library: any use of it ends the trial."


_PURE = set(
    """abc array bisect builtins casadi cmath collections collections_abc contextlib copy copyreg
    csv dataclasses datetime decimal enum errno fractions functools genericpath glob gym gymnasium
    hashlib heapq inspect io itertools json math ntpath numbers numpy operator pandas pathlib pickle
    posixpath random re scipy shapely sklearn statistics string struct sympy textwrap time types
    typing typing_extensions uuid weakref yaml""".split()
)
_OUTPUT = set(
    """IPython PIL cv2 imageio logging loguru matplotlib mlflow mpl_toolkits plotly pprint pygame
    pyglet rich seaborn tensorboard tensorboardX termcolor tkinter tqdm traceback turtle vpython
    wandb warnings gc pdb ipdb pytest gymnasium.logger stable_baselines3.common.logger
    torch.utils.tensorboard absl.logging icecream glfw OpenGL mujoco_viewer mujoco.viewer
    mujoco.renderer mujoco.rendering dm_control._render dm_control.viewer
    gymnasium.envs.mujoco.mujoco_rendering""".split()
)
_COPIED = ("gym.envs", "gymnasium.envs", "pymunk.vec2d")
_DESCRIBED = {
    "a socket": "socket ssl http urllib xmlrpc asyncio zmq requests rospy rclpy grpc",
    "a serial port": "serial termios",
    "a subprocess": "subprocess multiprocessing",
    "the world of PyBullet, which cannot be copied": "pybullet",
    "the world of pymunk, which cannot be copied": "pymunk",
    "the world of mujoco-py, which cannot be copied": "mujoco_py",
}
_REACHES = {name: what for what, names in _DESCRIBED.items() for name in names.split()}

# By module: functions that only write or wait, and functions of `os` and `sys` that only look.
SILENCED = {
    "builtins": {"print"},
    "time": {"sleep"},
    "numpy": {"save", "savez", "savez_compressed", "savetxt", "set_printoptions", "seterr"},
    "os": {"makedirs", "mkdir", "remove", "unlink", "rename", "replace", "fsync"},
    "scipy": {"savemat"},
    "torch": {"save", "manual_seed"},
}
LOOKING = {"getcwd", "getenv", "getpid", "listdir", "fspath", "stat", "cpu_count", "exc_info"}
_WRITING_METHODS = {
    "Path": "write_text write_bytes mkdir touch unlink rename replace",
    "DataFrame": "to_csv to_excel to_json to_parquet to_pickle plot",
}


def package_of(module: str | None) -> str:
    top = (module or "").partition(".")[0]
    return {"posix": "os", "nt": "os"}.get(top, top if top == "__main__" else top.lstrip("_"))


def is_within(module: str, packages: Collection[str]) -> bool:
    parts = module.split(".")
    return any(".".join(parts[: count + 1]) in packages for count in range(len(parts)))


def kind_of(module: str | None, shared: Collection[str] = ()) -> Kind:
    """`shared` are more modules that only compute, unless a part of them is known to draw."""
    name, package = module or "", package_of(module)
    parts = name.split(".")
    if is_within(name, shared) and (package in _OUTPUT or not is_within(name, _OUTPUT)):
        return Kind.PURE
    if is_within(name, _OUTPUT) or package in _OUTPUT:
        return Kind.OUTPUT
    if name.startswith("gym_newton_refine.sandbox"):
        return Kind.PURE
    if name.startswith("gym_newton_refine.wrappers"):  # what a batch has left in its members
        return Kind.OUTSIDE
    if name.startswith(_COPIED) and "registration" not in name:
        return Kind.OWN
    if package in _PURE:
        return Kind.PURE
    is_standard = package in sys.stdlib_module_names or parts[0] in sys.stdlib_module_names
    shadow = getattr(sys.modules.get(parts[0]), "__file__", None) or os.__file__
    is_standard &= shadow.startswith(os.path.dirname(os.__file__)) or not shadow.endswith(".py")
    return Kind.OUTSIDE if is_standard or package in _REACHES else Kind.OWN


class Silent:
    """Accepts anything, and does nothing. As a number it is zero, and as a condition true."""

    def __getattr__(self, name: str) -> "Silent":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """A progress bar hands on what it counts."""
        return arguments[0] if arguments and isinstance(arguments[0], range) else self

    def __iter__(self) -> Iterator["Silent"]:
        return iter(())

    def __enter__(self) -> "Silent":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def __setitem__(self, *anything: Any) -> None:
        pass

    __setattr__ = __setitem__
    __getitem__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __call__
    __truediv__ = __rtruediv__ = __floordiv__ = __neg__ = __lt__ = __gt__ = __call__

    __le__ = __ge__ = __call__

    def __bool__(self) -> bool:
        return not self.__index__()

    def __float__(self) -> float:
        return float(self.__index__())

    def __index__(self) -> int:
        if (asked := getattr(_contrary, "asked", None)) is None:
            return 0
        asked.append(users_line(sys._getframe()))  # noqa: SLF001
        return 1


SILENT, _contrary = Silent(), threading.local()


@contextlib.contextmanager
def contrary_answers(asked: list[str]) -> Iterator[None]:
    """Within this, `SILENT` is one and false, and notes each line that asks. If that changes a
    result, the result depends on what was silenced."""
    _contrary.asked = asked
    try:
        yield
    finally:
        _contrary.asked = None


class SilentBase:
    """Takes the place of a silenced base class, such as a sprite's."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Silent:
        return getattr(SILENT, name)  # type: ignore[no-any-return]


class Tripwire:
    """Stands for something that no copy may touch. Holding it is harmless."""

    def __init__(self, what: str) -> None:
        vars(self)["_what"] = what

    @classmethod
    def of(cls, module: str | None, name: str) -> "Tripwire":
        what = _REACHES.get(package_of(module), "something that cannot be copied")
        return cls(f"{what} ({module}.{name})")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse(self._what)

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse(self._what)

    __setattr__ = __getitem__ = __setitem__ = __enter__ = __exit__ = __iter__ = __call__


class _Sink(io.TextIOBase):
    """A file that forgets what it is given."""

    name = os.devnull

    def write(self, data: Any) -> int:
        return len(data) if isinstance(data, str | bytes) else 0

    def close(self) -> None:
        pass

    seek = truncate = tell = SILENT


def private_exit(*status: Any) -> NoReturn:
    error = RuntimeError("it exits the program")
    vars(error)["ends_the_step"] = True
    raise error


def private_open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    if isinstance(file, int) or is_device(file):
        refuse(f"the device or serial port {file}")
    return _Sink() if set(mode) & set("wax+") else builtins.open(file, mode, *arguments, **options)


def into_memory_only(save: Any) -> Any:
    """For a function that saves to a file, but may also be used to make text."""

    def private_save(*arguments: Any, **options: Any) -> None:
        if any(isinstance(each, io.BytesIO | io.StringIO) for each in arguments):
            save(*arguments, **options)

    return private_save


def private_file(file: Any) -> Any:
    """For one that the user's code already holds."""
    if file.closed or file in (sys.stdout, sys.stderr) or isinstance(file, _Sink):
        return _Sink()
    try:
        is_log = file.writable() and (file.fileno() <= 2 or not is_device(file.fileno()))
    except (OSError, ValueError, AttributeError):
        is_log = False
    if is_log or type(file) in (io.StringIO, io.BytesIO):
        return _Sink()
    return Tripwire("an open file, pipe, socket or serial port")


@functools.cache
def without_writing(kind: type) -> type:
    """A library's class, or a subclass that writes no files."""
    name = "Path" if kind.__name__.endswith(("PosixPath", "WindowsPath")) else kind.__name__
    is_known = name in _WRITING_METHODS and package_of(kind.__module__) in ("pathlib", "pandas")
    if not is_known or kind.__name__.startswith("Pure"):
        return kind
    methods: dict[str, Any] = dict.fromkeys(_WRITING_METHODS[name].split(), SILENT)
    if name == "Path":
        methods["open"], kind = private_open, type(kind())
    else:  # so that what is derived from a frame writes nothing either
        methods["_constructor"] = property(type)
    # So that the library's own objects still pass `isinstance`.
    checks = {"__instancecheck__": lambda _, value: isinstance(value, kind)}
    meta: Any = type("Alike", (type(kind),), checks)
    return meta(kind.__name__, (kind,), {**methods, "__module__": __name__})  # type: ignore[no-any-return]
