"""Starts the stages of one host as processes, restarts those that die, and leaves none behind."""

import json
import logging
import math
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgpack

from subbeam.arrays.array import Array
from subbeam.core.errors import BAD_INPUT_STATUS, InputError, log
from subbeam.core.settings import Settings
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.job import STAGES, Job, Setup
from subbeam.stream.lifetime import DRAIN, FROZEN_S
from subbeam.stream.supervision.folder import Folder, GaveUp, private_endpoint
from subbeam.stream.supervision.standby import Standby
from subbeam.stream.wire import codec

# The waits before each restart. A stage that dies once more, within the window, is given up on.
BACK_OFF_S = (0.0, 0.1, 0.25, 0.5, 2.0)
CRASH_WINDOW_S = 60.0
_EXIT_S = 2.0


def wire_up(whole: Job, folder: Path) -> tuple[list[Job], Job]:
    """The jobs of the stages and of their collector, which together read `whole`'s input and serve its output."""

    def job(stage: str, shard: int, inputs: tuple[str, ...], access: Access) -> Job:
        name = f"{stage}-{shard}"
        output, state = private_endpoint(folder, name), str(folder / f"{name}.state")
        return replace(whole, stage=stage, shard=shard, inputs=inputs, output=output, state=state, access=access)

    as_client = Access(secret_key=whole.access.secret_key, server_key=whole.access.server_key)
    source = job(
        "source", 0, whole.inputs, replace(as_client if as_client.server_key else Access(), open=whole.access.open)
    )
    jobs, results = [source], []
    for shard in range(whole.setup.shards):
        before = source
        for stage in STAGES[1:]:
            jobs.append(before := job(stage, shard, (before.output,), Access()))
        results.append(before.output)
    return jobs, replace(whole, inputs=tuple(results), access=replace(whole.access, server_key=None))


def start_stage(job: Job, standby: Standby, folder: Folder) -> Any:
    """The job goes through a pipe. The stage reads no settings or array file again, so a restart changes nothing."""
    folder.prepare(job.own_state)
    process, packed = standby.start(job.stage), msgpack.packb(codec.Writer().encode(job, str(folder.path)))
    with suppress(OSError):
        process.stdin.write(len(packed).to_bytes(8) + packed)
        process.stdin.flush()
    return process


def read_job() -> tuple[Job, str]:
    """In the stage: its job, and `run`'s folder."""

    def read(size: int) -> bytearray:
        content = bytearray()
        while len(content) < size:  # with no buffer, which would swallow what `run` says next
            content += os.read(0, min(size - len(content), 1 << 20)) or sys.exit(0)
        return content

    frames = msgpack.unpackb(read(int.from_bytes(read(8))))
    return codec.Reader((Job, Setup, Array, Settings, Access, Limits)).decode(frames)


def _cause(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"was killed by signal {-status}"


class Child:
    """One process, and its successors. Its log lines become ours, and what else it prints explains a death."""

    def __init__(self, name: str, start: Callable[[], Any], *, shows_all: bool = False) -> None:
        self.name, self._start_process, self._shows_all = name, start, shows_all
        self.restarts = 0
        self._deaths_s: deque[float] = deque()
        self._restart_s = math.inf
        self._start()

    def _start(self) -> None:
        self._process = self._start_process()
        self._last_words: deque[str] = deque(maxlen=30)
        self._silent_s, self._looked_s = 0.0, time.monotonic()
        self._listener = threading.Thread(target=self._listen, args=(self._process, self._last_words), daemon=True)
        self._listener.start()
        log.debug("Started the %s as process %d.", self.name, self._process.pid)

    def _listen(self, process: Any, last_words: deque[str]) -> None:
        with process.stdout:
            for line in process.stdout:
                self._silent_s = 0.0
                if not (text := line.decode(errors="replace").rstrip()):
                    continue
                try:
                    entry = json.loads(text)
                    level, text = logging.getLevelNamesMapping()[entry["level"].upper()], entry["message"]
                except (ValueError, LookupError, TypeError):
                    last_words.append(text)
                    level = logging.INFO if self._shows_all else logging.DEBUG
                if self._shows_all or log.isEnabledFor(level):
                    log.handle(log.makeRecord(log.name, level, "", 0, text, (), None, extra={"stage": self.name}))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def keep_alive(self) -> None:
        """Raises InputError if the process refused its input, and GaveUp if it keeps dying."""
        now_s = time.monotonic()
        if self._restart_s == math.inf and not self.is_alive:
            self._restart_s = now_s + self._mourn(now_s)
        if now_s >= self._restart_s:
            self._restart_s, self.restarts = math.inf, self.restarts + 1
            self._start()

    def kill_if_frozen(self) -> None:
        """For a process that has a `Watchdog`. Time in which we were frozen ourselves is left out."""
        now_s = time.monotonic()
        self._silent_s, self._looked_s = self._silent_s + min(now_s - self._looked_s, 1.0), now_s
        if self._silent_s > FROZEN_S and self.is_alive:
            log.warning("The %s has shown no sign of life for %g s.", self.name, FROZEN_S)
            self._silent_s = 0.0
            self._process.kill()

    def _mourn(self, now_s: float) -> float:
        """Says why the process died, and returns how long to wait before the next."""
        self._listener.join(_EXIT_S)
        self.hang_up()
        status, last_line = self._process.returncode, next(reversed(self._last_words), "")
        if status == BAD_INPUT_STATUS and last_line.startswith("Error: "):
            raise InputError(last_line.removeprefix("Error: "))
        death = f"The {self.name} {_cause(status)}" + (f" ({last_line})" if last_line and status > 0 else "")
        while self._deaths_s and self._deaths_s[0] < now_s - CRASH_WINDOW_S:
            self._deaths_s.popleft()
        self._deaths_s.append(now_s)
        if len(self._deaths_s) > len(BACK_OFF_S):
            raise GaveUp(
                f"{death}. It has died {len(self._deaths_s)} times within {CRASH_WINDOW_S:g} s, so subbeam gives up. "
                "--verbose shows all that it printed."
            )
        log.warning("%s. Starting it again.", death)
        return BACK_OFF_S[len(self._deaths_s) - 1]

    def drain(self) -> None:
        with suppress(OSError, ValueError):
            os.write(self._process.stdin.fileno(), DRAIN)

    def hang_up(self) -> None:
        """A child ends when its standard input closes."""
        with suppress(OSError):
            self._process.stdin.close()

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        self.hang_up()
        self._listener.join(_EXIT_S)
