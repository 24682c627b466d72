"""When a process stops: on a signal, at its parent's word, or with its parent."""

import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

DRAIN = b"d"


class StopRequest:
    """True after SIGTERM or Ctrl-C. A second signal ends the process at once, for those who will not wait."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.ends_stream = False

    def __bool__(self) -> bool:
        return self.signal is not None or self.ends_stream

    def set(self, number: int = signal.SIGTERM, _frame: object = None) -> None:
        if self.signal is not None:
            os._exit(128 + number)
        self.signal = number

    def end_stream(self) -> None:
        self.ends_stream = True

    def catch_signals(self) -> "StopRequest":
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self.set)
        return self


def end_with_parent(on_drain: Callable[[], None] = lambda: None, folder: str | None = None) -> None:
    """Exits when standard input closes, which every system does for a parent however it died.

    `folder` is the parent's temporary folder, which it can then no longer remove itself.
    """

    def watch() -> None:
        with suppress(OSError):
            while os.read(sys.stdin.fileno(), 1):
                on_drain()
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
