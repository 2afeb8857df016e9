"""Run users' code in a thread that has a deadline, and may not reach outside the process.

The copy's own references to the outside are cut when it is made. This is the second line: Python's
audit hook, which sees what libraries do on its behalf. It guards against accidents, not attacks.
"""

import ctypes
import functools
import linecache
import os
import stat
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn, TypeVar

import numpy as np

Result = TypeVar("Result")

_WRITES = os.O_WRONLY | os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_TRUNC
_EVENTS = {
    "a socket": "socket.__new__ socket.connect socket.sendto socket.sendmsg socket.getaddrinfo",
    "a subprocess": "subprocess.Popen os.system os.exec os.fork os.posix_spawn os.spawn os.kill",
    "a file": "os.remove os.rename os.mkdir os.rmdir os.truncate os.chdir sqlite3.connect",
    "a device": "fcntl.ioctl",
}
_REACHED = {event: what for what, events in _EVENTS.items() for event in events.split()}
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARIES = (_PACKAGE, os.path.dirname(os.__file__), os.path.dirname(np.__path__[0]), "<frozen")


class Halt(BaseException):
    """Ends the confined thread. An ``except Exception`` in the user's code lets it pass."""


class Refusal(ValueError):
    """The code cannot be run in private."""


class _Watch(threading.local):
    """Confines any thread while it is on, with no deadline. A use of the outside then raises
    `Refusal` where it happens."""

    is_on = False


WATCH = _Watch()


class _Worker(threading.Thread):
    refusal: str | None = None
    is_unwanted = False


def confined(
    work: Callable[[], Result], seconds: float, doing: Callable[[], str | None] = lambda: None
) -> Result:
    """Return the result of some work, or raise its error.

    Args:
        doing: Names the user's line that the work is at, if no frame of the thread shows that.
    """
    outcome: list[Any] = []

    def run() -> None:
        try:
            with np.errstate(all="ignore"):
                outcome[:] = work(), None
        except BaseException as error:
            outcome[:] = None, error

    listen()
    worker, deadline = _Worker(target=run, daemon=True), time.monotonic() + seconds
    draws, is_alone = np.random.get_state(), threading.active_count() == 1
    try:
        worker.start()
        while worker.is_alive() and not worker.refusal and time.monotonic() < deadline:
            worker.join(0.05)
        if worker.is_alive() and not worker.refusal:
            place = doing() or users_line(sys._current_frames().get(worker.ident or 0))  # noqa: SLF001
            worker.refusal = f"it had not finished after {seconds:g} s, at {place}"
    finally:
        _stop(worker)
        if is_alone:  # so any draw was a library's for the copy, such as a frame's `sample`
            np.random.set_state(draws)
    if worker.refusal:
        raise Refusal(worker.refusal)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]  # type: ignore[no-any-return]


def _stop(worker: _Worker) -> None:
    """Interrupt one that does not stop by itself; and again, as a bare ``except`` may go on."""
    worker.is_unwanted = True
    if worker.is_alive():
        worker.join(0.5)
    for _ in range(100):
        if not worker.is_alive():
            return
        identity = ctypes.c_ulong(worker.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(Halt))
        worker.join(0.01)


def call_naming_errors(
    name: str, method: Callable[..., Any], *arguments: Any, **options: Any
) -> Any:
    """Call a copy's `reset` or `step`."""
    try:
        return method(*arguments, **options)
    except Exception as error:
        trace = error.__traceback__
        while trace is not None and trace.tb_next is not None:
            trace = trace.tb_next
        place = users_line(trace.tb_frame if trace else None)
        raise Refusal(f"its {name} raises {error!r} in a private copy, at {place}") from error


def halt_if_unwanted() -> None:
    """Long work calls this, as it is tidier than an interrupt."""
    if getattr(threading.current_thread(), "is_unwanted", False):
        raise Halt


def refuse(what: str) -> NoReturn:
    """End the work for good, whatever catches the exception."""
    worker, place = threading.current_thread(), users_line(sys._getframe())  # noqa: SLF001
    message = f"it uses {what}, which no trial step may reach, at {place}"
    if not isinstance(worker, _Worker):
        raise Refusal(message)
    worker.refusal = worker.refusal or message
    raise Halt


def is_device(file: Any) -> bool:
    """Whether a path or a descriptor leads to something other than stored data."""
    try:
        mode = os.stat(file).st_mode
    except (OSError, TypeError, ValueError):
        mode = stat.S_IFREG
    name = "" if isinstance(file, int) else os.fsdecode(file)
    is_port = name.startswith(("/dev/tty", "/sys/", "\\\\.\\")) or name.upper()[:-1] == "COM"
    return name != os.devnull and (is_port or not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)))


def users_line(frame: FrameType | None) -> str:
    """The innermost line that is not a library's."""
    while frame is not None:
        is_copied = "__sandbox__" in frame.f_globals
        if is_copied or not frame.f_code.co_filename.startswith(_LIBRARIES):
            return line_at(frame.f_code.co_filename, frame.f_lineno)
        if place := frame.f_locals.get("interpreted_line"):
            return line_at(*place)
        frame = frame.f_back
    return "an unknown line"


def line_at(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    return f"{file}:{line}" + (f" (`{text[:100]}`)" if text else "")


@functools.cache
def listen() -> None:
    """A hook cannot be removed, so there is one, which lets all other threads be."""

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" and event not in _REACHED:
            return
        if not (WATCH.is_on or isinstance(threading.current_thread(), _Worker)):
            return
        if arguments and "__pycache__" in str(arguments[0]):  # an import's own
            return
        if event != "open":
            refuse(_REACHED[event])
        if not isinstance(arguments[0], int) and is_device(arguments[0]):
            refuse(f"the device or serial port {arguments[0]}")
        if not isinstance(arguments[0], int) and arguments[2] & _WRITES:
            refuse(f"a library that writes the file {arguments[0]}")

    sys.addaudithook(audit)
