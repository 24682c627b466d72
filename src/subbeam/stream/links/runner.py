"""The one loop that gives any stage its input, its output, its heartbeat and its shutdown."""

import gc
import math
import os
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import zmq

from subbeam.core.errors import InputError, log
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job, stage_name
from subbeam.stream.lifetime import STOP_S, StopRequest, Watchdog
from subbeam.stream.links.sockets import MEGABYTE, wait_readable
from subbeam.stream.wire.messages import Progress

HEARTBEAT_S = 1.0
SILENT_STAGE_S = 5.0
LINGER_S = 1.0  # for the last messages of a socket that closes
DRAIN_S = STOP_S - 3 * LINGER_S
# Beyond the watchdog's usual patience. It is some hundred times what a megabyte of pulses takes.
_WORK_S_PER_MB = 2.0
_TICK_S = 0.1
# ZeroMQ cannot signal that a lossless publisher has room again, so a held-back stage tries this often.
_RETRY_S = 0.003


class Item(NamedTuple):
    """A block on its way. Without a block, it only tells how far the stream has come."""

    block: Any
    progress: Progress
    shard: int = 0


class Inlet(ABC):
    """Where a stage's blocks come from. A lane is a shard at the source, and 0 at every other stage."""

    beat_now = False  # set to have the next heartbeat sent at once

    @abstractmethod
    def start(self) -> None:
        """Called once the next stage is listening."""

    @abstractmethod
    def take(self, lane: int) -> Item | None: ...

    @abstractmethod
    def drain(self, ended: bool) -> None:
        """Takes on nothing new. `ended` says that no successor will go on with the stream."""

    @abstractmethod
    def drained(self) -> bool: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its part of the heartbeat. It may hold `stages`, `problems` and `queue_bytes`."""

    def finished(self) -> bool:
        """Whether it has handed over the last block that it will ever have."""
        return False

    def has_more(self) -> bool:
        """Whether `take` may have more that `wait_for` would not wake the stage for."""
        return True

    def pump(self) -> None:  # noqa: B027
        """Reads what must not be kept waiting, whether or not the outlet has room."""

    def tick(self) -> None:  # noqa: B027
        """Called about ten times a second."""

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        """The sockets that should wake the stage, and the most seconds to sleep."""
        return [], math.inf

    def close(self) -> None:  # noqa: B027
        pass


class Outlet(ABC):
    """Where a stage's blocks go."""

    socket: zmq.Socket
    endpoint: str
    lanes = 1
    beat_now = False

    @abstractmethod
    def tick(self) -> None:
        """Called about ten times a second, and when `socket` is readable."""

    @abstractmethod
    def absent(self) -> Sequence[int]:
        """The lanes that nobody is listening to."""

    @abstractmethod
    def flush(self) -> Sequence[int]:
        """Sends what it can, and returns the lanes that have room."""

    @abstractmethod
    def put(self, lane: int, item: Item) -> None: ...

    @abstractmethod
    def beat(self, status: dict[str, Any]) -> dict[str, Any]:
        """Sends the status with its own part added, and returns that."""

    def owes_heartbeat(self) -> bool:
        """Whether the last heartbeat is still waiting for room."""
        return False

    def is_awaited(self) -> bool:
        """Whether the next stage has yet to hear of the stream's end."""
        return False

    @abstractmethod
    def close(self) -> None: ...


class LinkWork:
    """The work between inlet and outlet. This one does none."""

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()

    def parts(self, item: Item) -> list[Item]:
        """The item, after whatever must be finished before it. One that is refused does not cost the others."""
        return [item]

    def __call__(self, item: Item) -> list[Item]:
        return [item]

    def beat(self) -> dict[str, Any]:
        """Its part of the heartbeat. This is also the time to save what should outlive the process."""
        return {}


def _settle_memory() -> None:
    # Once glibc has freed this much at once, it reuses smaller blocks instead of faulting fresh pages in for each.
    bytes(16 << 20)
    gc.freeze()  # a full collection of all that was imported would hold a block up for tens of milliseconds


class Runner:
    def __init__(self, job: Job, inlet: Inlet, step: LinkWork, outlet: Outlet, faults: Faults) -> None:
        _settle_memory()
        self._job, self._inlet, self._step, self.outlet, self._faults = job, inlet, step, outlet, faults
        self.started = False
        self.status: dict[str, Any] = {}  # the latest heartbeat
        self._next_tick_s = self._next_beat_s = 0.0
        self._busy_s, self._busy_since_s, self._busy = 0.0, time.monotonic(), 0.0
        self._refusal = ("", -math.inf)  # why the stage last refused a block, and when
        self._block: Any = None  # the latest
        self._beat_s, self._started_ns = time.monotonic(), time.time_ns()

    def run(self, stop: StopRequest, watchdog: Watchdog) -> None:
        """Until told to stop or out of blocks; then until what was on its way has been passed on."""
        watchdog.excuse_s = self._work_s
        try:
            # Under `run`, a source that has finished stays, to tell that to any stage that is restarted.
            while not (stop or (self._inlet.finished() and not self._job.supervised and self._delivered())):
                self.turn()
                watchdog.turns += 1
            self._inlet.drain(stop.ends_stream)
            deadline_s = time.monotonic() + DRAIN_S
            while self.started and not self._drained() and time.monotonic() < deadline_s:
                self.turn()
                watchdog.turns += 1
            self.beat()
            while self.outlet.owes_heartbeat() and time.monotonic() < deadline_s:
                time.sleep(_RETRY_S)
                self.outlet.flush()
            (log.debug if self._job.supervised else log.info)("Stopped.")
        finally:
            self.close()

    def close(self) -> None:
        self._inlet.close()
        self.outlet.close()

    def _work_s(self) -> float:
        """A stage's work grows with its block. A replay's source cannot know how long its next one takes to read."""
        if self._job.stage == "source" and not self._job.inputs:
            return 10 * STOP_S
        arrays = [each for each in getattr(self._block, "__dict__", {}).values() if isinstance(each, np.ndarray)]
        return _WORK_S_PER_MB * sum(each.nbytes for each in arrays) / MEGABYTE

    def _delivered(self) -> bool:
        """A socket that closes gives up on what is unsent, and the next stage may be held up for any time."""
        return self._drained() and not self.outlet.is_awaited()

    def _drained(self) -> bool:
        has_room = len(self.outlet.flush()) == self.outlet.lanes
        return (has_room and self._inlet.drained()) or len(self.outlet.absent()) == self.outlet.lanes

    def turn(self) -> None:
        """Passes on one block for each lane, or waits up to a tenth of a second for one."""
        inlet, outlet = self._inlet, self.outlet
        inlet.pump()
        lanes = outlet.flush()
        began_s, worked = time.monotonic(), False
        for lane in lanes if self.started else ():
            if (item := inlet.take(lane)) is not None:
                worked = True
                for part in self._step.parts(item):
                    for result in self._process(part):
                        outlet.put(lane, result)
        now_s = time.monotonic()
        self._busy_s += (now_s - began_s) * worked
        if now_s >= self._next_tick_s:
            self._tick(now_s)
        if now_s >= self._next_beat_s or inlet.beat_now or outlet.beat_now:
            self.beat()
        if not (worked and inlet.has_more()):
            self._wait(outlet.flush() if worked else lanes, now_s)

    def _process(self, item: Item) -> list[Item]:
        self._block = item.block
        try:
            return self._step(item)
        except InputError as error:
            if self._job.strict:
                raise
            self._faults.count("blocks_refused", f"Skipped a block: {error}")
            self._refusal = (str(error), time.monotonic())
            return [item._replace(block=None)]

    def _wait(self, lanes: Sequence[int], now_s: float) -> None:
        sockets, wait_s = self._inlet.wait_for(held_back=not lanes) if self.started else ([], math.inf)
        if len(lanes) + len(self.outlet.absent()) < self.outlet.lanes:
            wait_s = min(wait_s, _RETRY_S)
        if self.outlet.socket in wait_readable([self.outlet.socket, *sockets], min(wait_s, self._next_tick_s - now_s)):
            self._tick(time.monotonic())

    def _tick(self, now_s: float) -> None:
        self._next_tick_s = now_s + _TICK_S
        self.outlet.tick()
        # Starting from the far end means that a source which sees its subscriber has a whole pipeline behind it.
        # Only across hosts does it start without some shard, which may then be away for long.
        if not self.started and len(self.outlet.absent()) < (1 if self._job.supervised else self.outlet.lanes):
            self._inlet.start()
            self.started = True
        if self.started:
            self._inlet.tick()

    def beat(self) -> None:
        now_s = self._beat_s = time.monotonic()
        # A stage that passes on a heartbeat waits a little longer for the next, so that it sends one and not two.
        self._next_beat_s = now_s + HEARTBEAT_S * (1.2 if self._inlet.beat_now else 1.0)
        self._inlet.beat_now = self.outlet.beat_now = False
        if now_s - self._busy_since_s > HEARTBEAT_S / 2:
            self._busy, self._busy_s, self._busy_since_s = self._busy_s / (now_s - self._busy_since_s), 0.0, now_s
        status = {**self._inlet.describe(), **self._step.beat()}
        problems = status.pop("problems", []) if self.started else []
        problems += self._faults.problems()
        if self.outlet.absent():
            problems.append("The next stage is not listening.")
        if now_s - self._refusal[1] < SILENT_STAGE_S:
            problems.append(self._refusal[0])
        counters = {**self._step.counters, **self._faults.counters}
        entry = {
            "stage": self._job.stage,
            "shard": self._job.shard,
            "pid": os.getpid(),
            "started_ns": self._started_ns,
            "state": "running" if self.started and not self.outlet.absent() else "waiting",
            "age_s": 0.0,
            "busy": min(1.0, self._busy),
            "queue_bytes": status.pop("queue_bytes", 0),
            "problems": problems,
            "counters": counters,
        }
        stages = [*status.get("stages", []), entry]
        problems = [f"{self._name(stage)}: {problem}" for stage in stages for problem in stage["problems"]]
        self.status = self.outlet.beat(
            {**status, "time_ns": time.time_ns(), "healthy": not problems, "problems": problems, "stages": stages}
        )

    def present_status(self) -> dict[str, Any]:
        """For another thread: the latest status, or what is wrong if this one has stopped giving any."""
        status, age_s = self.status, time.monotonic() - self._beat_s
        if age_s < SILENT_STAGE_S:
            return status
        stages = [{**entry, "age_s": entry["age_s"] + age_s} for entry in status.get("stages", ())]
        rates = dict.fromkeys(status.get("rates", ()), 0.0)
        return {**status, "healthy": False, "stages": stages, "rates": rates, "delay_s": None}

    def _name(self, entry: dict[str, Any]) -> str:
        return stage_name(entry["stage"], entry["shard"], self._job.setup.shards)
