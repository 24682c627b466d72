"""When a process stops: on a signal, at its parent's word, with its parent, or because it hangs."""

import os
import shutil
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from subbeam.core.errors import log

DRAIN = b"d"
STOP_S = 20.0  # from a signal to the end of the process, whatever holds it up
FROZEN_S = 20.0
_ECHO_S = 0.5
_LAST_WORDS_S = 0.25


def _abandon(reason: str) -> NoReturn:
    """Ends the process from a side thread, even if it is the log that blocks."""
    writer = threading.Thread(target=log.error, args=("%s", reason), daemon=True)
    writer.start()
    writer.join(_LAST_WORDS_S)
    os._exit(1)


class StopRequest:
    """True after SIGTERM or Ctrl-C. A second signal ends the process at once, for those who will not wait.

    A `punctual` one also ends it within STOP_S of the first.
    """

    def __init__(self, punctual: bool = False) -> None:
        self.signal: int | None = None
        self.ends_stream = False
        self.before_exit: list[Callable[[], None]] = []  # called when a second signal ends the process
        self._punctual, self._signalled_s = punctual, 0.0

    def __bool__(self) -> bool:
        return self.signal is not None or self.ends_stream

    def set(self, number: int = signal.SIGTERM, _frame: object = None) -> None:
        if self.signal is None:
            self.signal, self._signalled_s = number, time.monotonic()
            if self._punctual:
                reason = "Cannot finish in time, most likely because nobody reads the output. Exiting."
                timer = threading.Timer(STOP_S - 4 * _LAST_WORDS_S, _abandon, [reason])
                timer.daemon = True
                timer.start()
        # Wrappers such as `timeout` and `uv run` deliver one signal twice.
        elif time.monotonic() > self._signalled_s + _ECHO_S:
            try:
                for finish in self.before_exit:
                    finish()
            finally:
                os._exit(128 + number)

    def end_stream(self) -> None:
        self.ends_stream = True

    def catch_signals(self, at_once: bool = False) -> "StopRequest":
        """`at_once` is for a process that is still starting, and so has nothing to finish."""
        for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
            # Under nohup, a hang-up stays ignored.
            if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN):
                signal.signal(getattr(signal, name), (lambda *_: os._exit(0)) if at_once else self.set)
        return self


def _tell_systemd() -> None:
    """As sd_notify(3) does, for a unit with `WatchdogSec`."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def tell_parent() -> None:
    os.write(1, b"\n")


class Watchdog:
    """Gives a sign of life every second while the main thread keeps coming round, and ends the process once it hangs.

    Where this thread is stopped too, the sign fails, and whoever waits for it ends the process.

    Attributes:
        turns: The main loop counts it up. Before the first, work of any length is no hang, but an idle wait is.
        excuse_s: How much longer than FROZEN_S the present turn may work. It is asked only about a slow turn.
    """

    def __init__(self, show_life: Callable[[], None] = _tell_systemd, *, ends: bool = True) -> None:
        self.turns, self._is_on = 0, True
        self.excuse_s: Callable[[], float] = lambda: 0.0
        threading.Thread(target=self._watch, args=(show_life, ends), daemon=True).start()

    def stop(self) -> None:
        """For a main loop that has returned, in a process that goes on."""
        self._is_on = False

    def _watch(self, show_life: Callable[[], None], ends: bool) -> None:
        # Time is counted in our own steps, which leaves out any in which the whole process was paused.
        step_s, stalled_s, turns = FROZEN_S / 20, 0.0, 0
        while self._is_on:
            if stalled_s < FROZEN_S:
                with suppress(OSError):
                    show_life()
            elif ends:
                place = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])[-1]
                _abandon(f"Stuck for {FROZEN_S:g} s in {place.name}, at {place.filename}:{place.lineno}. Exiting.")
            used_s = time.process_time()
            time.sleep(step_s)
            if self.turns != turns or _compiler("is_waiting"):
                stalled_s, turns = 0.0, self.turns
            elif time.process_time() - used_s < step_s / 100:
                stalled_s += step_s
            elif turns and not _compiler("depth"):
                stalled_s += step_s * FROZEN_S / (FROZEN_S + self.excuse_s())


def _compiler(state: str) -> bool:
    """Whether that attribute of the kernel compiler's progress is set."""
    kernels = sys.modules.get("subbeam.simd.cache")  # a process without kernels should not wait for numba
    return bool(getattr(getattr(kernels, "PROGRESS", None), state, 0))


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
