"""Keep Ctrl-C a `KeyboardInterrupt`. CasADi turns it into other errors, and ctypes drops it."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """If the handler of Ctrl-C has raised within this, it ends with a `KeyboardInterrupt`."""
    previous, raised = signal.getsignal(signal.SIGINT), []
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*arguments: Any) -> None:
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            raised.append(True)
            raise

    try:
        signal.signal(signal.SIGINT, handle)
        yield
    except Exception:
        if not raised:
            raise
    finally:
        if signal.getsignal(signal.SIGINT) is handle:
            signal.signal(signal.SIGINT, previous)
    if raised:
        raise KeyboardInterrupt


def interrupt_with(result: Any) -> KeyboardInterrupt:
    """One that shows what was finished, and holds that as its `result`."""
    interrupt = KeyboardInterrupt(f"This much was finished, and is the error's result.\n{result}")
    interrupt.result = result  # type: ignore[attr-defined]
    return interrupt
