"""Where pulses enter a stage: from a replay, which waits, or from a live feed, which never has to."""

import ctypes
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from subbeam.core.blocks import PulseBlock, with_fields
from subbeam.core.errors import InputError, log
from subbeam.core.limits import USUAL_BLOCK_BYTES
from subbeam.feeds.feed import Feed, WrongFeed, check_dwell, check_fit
from subbeam.feeds.sequencer import Sequencer
from subbeam.stream.checkpoint import Checkpoint
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.links.backlog import Backlog, Numbered
from subbeam.stream.links.relay import QUIET_S
from subbeam.stream.links.runner import SILENT_STAGE_S, Inlet, Item
from subbeam.stream.links.sockets import MEGABYTE
from subbeam.stream.wire.messages import BadMessage, Progress

_MOST_PUMP_S = 0.02
_MOST_CATCH_UP_S = 1.0
# `run` gives up on a feed that has brought nothing that fits for this long.
_WRONG_FEED_S = 3.0
# Shown from the start, so that a monitor sees each one rise from zero.
_FEED_FAULTS = (
    *("gaps", "stream_restarts", "shape_changes", "feed_silences", "pulses_shed", "pulses_duplicate", "pulses_late"),
    *("messages_malformed", "messages_oversized", "messages_future_version", "messages_wrong_channels"),
    *("messages_wild", "retunes", "bad_heading_deg", "bad_site", "pulses_idle"),
)
_TOLD = ("stream", "look", "pulse_rate_hz", "frequency_hz", "heading_deg", "site")  # of the latest block, in the status

Resume = tuple[str, int] | None  # the stream and the pulse at which an earlier process stopped


def _return_freed_memory() -> None:
    """glibc would keep for good what the longest queue took."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _Intake(Inlet):
    def __init__(self, job: Job, faults: Faults) -> None:
        self._job, self._faults = job, faults
        self._checkpoint = Checkpoint(job.state)
        saved, dwell = self._checkpoint.saved, job.setup.dwell_pulses
        self._sequencer = Sequencer(dwell, faults, job.dwells, saved.get("sequencer"))
        if self._sequencer.progress.ended and not job.supervised:
            self._sequencer.begin_again(job.dwells)
            saved = {}
        lanes = job.setup.shards if job.stage == "source" else 1
        shed = saved["shed"] if len(saved.get("shed", ())) == lanes else [0] * lanes
        self._backlogs = [Backlog(dwell, pulses) for pulses in shed]
        # What each lane is still to be told once its backlog is empty: that the stream has ended.
        self._endings: list[Progress | None] = [None] * lanes
        self._draining = False
        self._latest: dict[str, Any] = {}
        faults.counters.update(pulses_received=0, pulses_missing=0)

    def _admit(self, block: PulseBlock) -> None:
        self._queue(self._sequencer.push(block))
        self._save()

    def _save(self) -> None:
        self._checkpoint.save({"sequencer": self._sequencer.to_save(), "shed": [each.shed for each in self._backlogs]})

    def _queue(self, blocks: list[Numbered]) -> None:
        for numbered in blocks:
            block = numbered[0]
            self._faults.counters["pulses_received"] += len(block.samples)
            if len(block.samples):
                cells = block.total_cells or block.samples.shape[1]
                self._latest = {key: getattr(block, key) for key in _TOLD} | {"cells": cells}
            for backlog in self._backlogs:
                backlog.put(numbered)
        if blocks:
            self._endings = [None] * len(self._backlogs)

    def _announce_end(self) -> None:
        progress = self._sequencer.progress
        if progress.ended:
            self._endings = [progress] * len(self._backlogs)

    def start(self) -> None:
        self._announce_end()

    def take(self, lane: int) -> Item | None:
        backlog = self._backlogs[lane]
        if (numbered := backlog.take()) is not None:
            return Item(*numbered, lane)
        ending, self._endings[lane] = self._endings[lane], None
        return ending and Item(None, ending._replace(shed=ending.shed + backlog.shed), lane)

    def _close_stream(self, ended: bool) -> None:
        self._queue(self._sequencer.close(ended))
        self._announce_end()

    def drained(self) -> bool:
        return not any(self._backlogs) and not any(self._endings)

    def finished(self) -> bool:
        return self._sequencer.finished and self.drained()

    def describe(self) -> dict[str, Any]:
        return {**self._latest, "queue_bytes": max(backlog.bytes for backlog in self._backlogs), "problems": []}


class ReplayIntake(_Intake):
    """Reads a block when every shard has taken the last, and not before its time.

    Args:
        blocks: Given where an earlier process stopped, the blocks from there on.
        pulses_per_s: The pace. None: flat out.
        truth: The paths of the true targets, for the status.
    """

    def __init__(
        self,
        job: Job,
        faults: Faults,
        blocks: Callable[[Resume], Iterator[PulseBlock]],
        pulses_per_s: float | None = None,
        truth: list[dict[str, Any]] | None = None,
    ) -> None:
        super().__init__(job, faults)
        self._sequencer.is_replay = True
        self._blocks = blocks(self._sequencer.next_pulse)
        self._pulses_per_s, self._truth = pulses_per_s, truth
        self._next: PulseBlock | None = None
        self._due_s = 0.0

    def take(self, lane: int) -> Item | None:
        if not (self._draining or self._sequencer.finished or any(self._backlogs)):
            self._read()
        return super().take(lane)

    def _read(self) -> None:
        if self._next is None:
            self._next = next(self._blocks, None)
            if self._next is None:
                self.drain(ended=True)
                return
            if self._pulses_per_s:
                earliest_s = time.monotonic() - (_MOST_CATCH_UP_S if self._due_s else 0.0)
                self._due_s = max(self._due_s, earliest_s) + len(self._next.samples) / self._pulses_per_s
        if time.monotonic() >= self._due_s:
            block, self._next = self._next, None
            self._admit(block)

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        idle = held_back or self._draining or self._sequencer.finished or any(self._backlogs)
        return [], math.inf if idle else self._due_s - time.monotonic()

    def drain(self, ended: bool) -> None:
        self._draining = True
        self._close_stream(ended)

    def finished(self) -> bool:
        return self._sequencer.progress.ended and self.drained()

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "truth": self._truth}


class FeedIntake(_Intake):
    """Reads an opened feed at once, whether or not the pipeline has room, and sheds what has waited too long."""

    def __init__(self, job: Job, faults: Faults, feed: Feed) -> None:
        super().__init__(job, faults)
        self._feed, self._most_queued_bytes = feed, 0
        self._lacks_state = job.state is not None and not job.supervised and not self._checkpoint.saved
        self._heard_s = self._message_s = time.monotonic()
        self._shed_s, self._counted_shed = -math.inf, max(backlog.shed for backlog in self._backlogs)
        self._is_behind = self._started = self._silent = self._closing = self._ends_stream = False
        self._misfit: tuple[str, float] | None = None  # why the feed does not fit, and since when
        faults.counters.update(dict.fromkeys((*_FEED_FAULTS, *feed.counters), 0))

    def start(self) -> None:
        super().start()
        self._feed.start()
        self._started, self._heard_s = True, time.monotonic()

    def pump(self) -> None:
        until_s, self._is_behind = time.monotonic() + _MOST_PUMP_S, True
        while self._started and self._message_s < until_s:
            try:
                if (block := self._feed.read()) is None:
                    self._is_behind = False
                    return
                self._read(block)
            except BadMessage as error:
                self._faults.skip(error)
            except WrongFeed as error:
                self._refuse(error)
            self._message_s = time.monotonic()
            self._shed()

    def _read(self, block: PulseBlock) -> None:
        try:
            check_fit(block, self._job.setup.array)
            check_dwell(self._job.setup.dwell_pulses(block.pulse_rate_hz), *block.samples.shape[1:])
        except WrongFeed as error:
            self._refuse(error, final=block.end)
            return
        if block.end and not len(block.samples):
            self._give_up_on_misfit(final=True)
        self._misfit, self._silent, self._heard_s = None, False, time.monotonic()
        if self._lacks_state and len(block.samples):
            self._lacks_state = False
            dwell_before = block.first_pulse - self._job.setup.dwell_pulses(block.pulse_rate_hz)
            if dwell_before >= (block.origin_pulse or 0):
                self._faults.lack_state(self._job.state, f"the feed is already at pulse {block.first_pulse:,}")
                if block.origin_pulse is None:  # a stream that starts after its origin is flagged as a gap
                    block = with_fields(block, origin_pulse=dwell_before)
        self._admit(block)
        if block.end:
            self._announce_end()

    def _refuse(self, error: WrongFeed, final: bool = False) -> None:
        self._misfit = (str(error), self._misfit[1] if self._misfit else time.monotonic())
        self._give_up_on_misfit(final)
        self._faults.skip(BadMessage(str(error).rstrip("."), error.counter))

    def _give_up_on_misfit(self, final: bool) -> None:
        if self._misfit is None or not self._job.supervised or self._sequencer.next_pulse is not None:
            return
        if final or time.monotonic() > self._misfit[1] + _WRONG_FEED_S:
            raise InputError(self._misfit[0])

    def _shed(self) -> None:
        limits = self._job.limits
        if sum(backlog.shed_to(int(limits.queue_mb * MEGABYTE), limits.max_delay_s) for backlog in self._backlogs):
            self._shed_s = time.monotonic()
            self._faults.count("pulses_shed", "The pipeline is behind its feed, so whole dwells are shed.", 0)
            self._save()
        shed = max(backlog.shed for backlog in self._backlogs)
        self._faults.counters["pulses_shed"] += shed - self._counted_shed
        self._counted_shed = shed

    def tick(self) -> None:
        self._feed.tick()
        while self._feed.notes:
            log.warning("%s", self._feed.notes.pop(0))
        if settled := self._sequencer.tick():
            self._queue(settled)
            self._save()
        self._give_up_on_misfit(final=False)
        queued_bytes = sum(backlog.bytes for backlog in self._backlogs)
        if queued_bytes < USUAL_BLOCK_BYTES and self._most_queued_bytes > 8 * USUAL_BLOCK_BYTES:
            self._most_queued_bytes = 0
            _return_freed_memory()
        self._most_queued_bytes = max(self._most_queued_bytes, queued_bytes)
        now_s = time.monotonic()
        if self._closing and now_s > self._message_s + QUIET_S:
            self._closing = False
            self._close_stream(self._ends_stream)
        expected = not (self._sequencer.progress.ended or self._draining)
        if expected and not self._silent and now_s > self._heard_s + self._job.limits.silence_s:
            self._silent = True
            self._faults.count("feed_silences", f"No pulses are coming from {self._feed.address}. Still listening.")

    def has_more(self) -> bool:
        return self._is_behind or not super().drained()

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        return self._feed.sockets(), math.inf

    def drain(self, ended: bool) -> None:
        self._draining = self._closing = True
        self._ends_stream, self._message_s = ended, time.monotonic()
        self._feed.stop()

    def drained(self) -> bool:
        return not self._closing and super().drained()

    def describe(self) -> dict[str, Any]:
        problems, now_s = list(self._feed.problems()), time.monotonic()
        if self._misfit is not None:
            problems.append(self._misfit[0])
        elif self._silent:
            problems.append(f"No pulses from {self._feed.address} for {now_s - self._heard_s:.0f} s.")
        if now_s < self._shed_s + SILENT_STAGE_S:
            problems.append("Behind its feed, and shedding dwells.")
        return {**super().describe(), "problems": problems}

    def close(self) -> None:
        self._feed.close()
