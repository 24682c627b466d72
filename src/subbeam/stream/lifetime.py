"""When a process stops: on a signal, at its parent's word, or with its parent."""

import os
import shutil
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress

DRAIN = b"d"
_ECHO_S = 0.5


class StopRequest:
    """True after SIGTERM or Ctrl-C. A second signal ends the process at once, for those who will not wait."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.ends_stream = False
        self._signalled_s = 0.0

    def __bool__(self) -> bool:
        return self.signal is not None or self.ends_stream

    def set(self, number: int = signal.SIGTERM, _frame: object = None) -> None:
        if self.signal is None:
            self.signal, self._signalled_s = number, time.monotonic()
        # Wrappers such as `timeout` and `uv run` deliver one signal twice.
        elif time.monotonic() > self._signalled_s + _ECHO_S:
            os._exit(128 + number)

    def end_stream(self) -> None:
        self.ends_stream = True

    def catch_signals(self, at_once: bool = False) -> "StopRequest":
        """`at_once` is for a process that is still starting, and so has nothing to finish."""
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), (lambda *_: os._exit(0)) if at_once else self.set)
        return self


def show_life() -> None:
    """Writes an empty line to standard output every second, however long the main thread is busy."""

    def tick() -> None:
        with suppress(OSError):
            while os.write(1, b"\n"):
                time.sleep(1.0)

    threading.Thread(target=tick, daemon=True).start()


def end_with_parent(on_drain: Callable[[], None] = lambda: None, folder: str | None = None) -> None:
    """Exits when standard input closes, which every system does for a parent however it died.

    `folder` is the parent's temporary folder, which it can then no longer remove itself.
    """

    # On Windows, a read that waits on standard input itself would block the loading of libraries.
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        with suppress(OSError):
            while os.read(pipe, 1):
                on_drain()
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
