"""Where pulses enter a stage: from a replay, which waits, or from a live feed, which never has to."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import zmq

from subbeam.core.blocks import PulseBlock, piece, with_fields
from subbeam.core.errors import InputError
from subbeam.stream.checkpoint import Checkpoint
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.links.backlog import BLOCK_BYTES, Backlog
from subbeam.stream.links.relay import LINK_MESSAGES, QUIET_S, Upstream, topics
from subbeam.stream.links.runner import SILENT_STAGE_S, Inlet, Item
from subbeam.stream.links.sequencer import Numbered, Sequencer
from subbeam.stream.links.sockets import MEGABYTE, QUEUED_FEED_MESSAGES, InputSocket
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.messages import BadMessage, Progress

_MOST_PUMP_S = 0.02
_MOST_CATCH_UP_S = 1.0
# `run` gives up on a feed that has brought nothing but the wrong number of channels for this long.
_WRONG_FEED_S = 3.0
# Shown from the start, so that a monitor sees each one rise from zero.
_FEED_FAULTS = (
    *("gaps", "stream_restarts", "shape_changes", "feed_silences", "pulses_shed", "pulses_duplicate", "pulses_late"),
    *("messages_malformed", "messages_oversized", "messages_future_version", "messages_wrong_channels"),
)

Resume = tuple[str, int] | None  # the stream and the pulse at which an earlier process stopped


class _Intake(Inlet):
    def __init__(self, job: Job, faults: Faults) -> None:
        self._job, self._faults = job, faults
        self._checkpoint = Checkpoint(job.state)
        saved, dwell = self._checkpoint.saved, job.setup.settings.dwell
        self._sequencer = Sequencer(dwell, faults, job.dwells, saved.get("sequencer"))
        if self._sequencer.progress.ended and not job.supervised:
            self._sequencer, saved = Sequencer(dwell, faults, job.dwells), {}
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
                self._latest.update(
                    stream=block.stream, cells=cells, look=block.look, pulse_rate_hz=block.pulse_rate_hz
                )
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
        backlog, shard = self._backlogs[lane], lane or self._job.shard
        if (numbered := backlog.take()) is not None:
            return Item(*numbered, shard)
        ending, self._endings[lane] = self._endings[lane], None
        return ending and Item(None, ending._replace(shed=ending.shed + backlog.shed), shard)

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
        self._sequencer.expects_new_streams = True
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

    def wait_for(self, held_back: bool) -> tuple[list[zmq.Socket], float]:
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
    """Reads a socket. Another program's pulses are read at once and shed if need be; our own source is made to wait.

    Args:
        decode: Reads a feed that does not speak `pulse`. It raises BadMessage for a message to skip, and
            InputError where the user has described the feed wrongly.
        feed_topics: What to subscribe to for such a feed, or None to pull.
    """

    def __init__(
        self,
        job: Job,
        faults: Faults,
        decode: Callable[[wire.Frames], PulseBlock] | None = None,
        feed_topics: tuple[bytes, ...] | None = (wire.PULSE,),
    ) -> None:
        super().__init__(job, faults)
        self._decode, self._is_source = decode, job.stage == "source"
        self._topics = (wire.PULSE, None) if self._is_source else topics("source", job.shard, job.setup.shards)
        self._receiver = InputSocket(
            job.inputs[0],
            feed_topics if self._is_source else topics("source", job.shard, job.setup.shards),
            job.access,
            faults,
            queued_messages=QUEUED_FEED_MESSAGES if self._is_source else 2 * LINK_MESSAGES,
            most_bytes=int(job.limits.max_message_mb * MEGABYTE),
        )
        self._source = Upstream(job, "source", job.inputs[0], faults)
        self._relayed: Numbered | None = None  # the latest block, if our own source sent it
        self._heard_s = self._message_s = time.monotonic()
        self._shed_s = -math.inf
        self._silent = self._closing = self._ends_stream = False
        self._misfit: tuple[str, float] | None = None  # why the blocks do not fit the array, and since when
        faults.counters.update(dict.fromkeys(_FEED_FAULTS, 0))

    def start(self) -> None:
        super().start()
        self._receiver.connect()
        self._heard_s = time.monotonic()

    def _is_full(self) -> bool:
        return self._relayed is not None and self._backlogs[0].bytes >= BLOCK_BYTES

    def pump(self) -> None:
        until_s = time.monotonic() + _MOST_PUMP_S
        while not self._is_full() and (frames := self._receiver.receive()) is not None:
            self._message_s = time.monotonic()
            try:
                self._read(frames)
            except BadMessage as error:
                self._faults.skip(error)
            if self._relayed is None:
                self._shed()
            if self._message_s > until_s:
                return

    def _read(self, frames: wire.Frames) -> None:
        block: PulseBlock
        header: dict[str, Any]
        if self._decode is not None:
            try:
                block, header = self._decode(frames), {}
            except InputError as error:
                self._refuse(str(error), "messages_malformed", final=False)
        elif frames[0] == self._topics[0]:
            block, header = wire.decode_pulse(frames)
        elif frames[0] == self._topics[1]:
            self._hear_source(frames)
            return
        else:
            raise BadMessage("its first frame is not the topic 'pulse'")
        if "progress" in header and not self._is_source:
            self._relay(block, wire.checked_progress(header["progress"]), header.get("setup"))
            return
        array, channels = self._job.setup.array, block.samples.shape[2]
        if len(block.samples) and channels != array.channels:
            reason = f"The feed has {channels} channels, but the array {array.name!r} has {array.channels}."
            self._refuse(f"{reason} Give --array the array that it comes from.", "messages_wrong_channels", block.end)
        if block.end and not len(block.samples):
            self._give_up_on_misfit(final=True)
        self._relayed, self._misfit, self._silent, self._heard_s = None, None, False, self._message_s
        self._admit(block)
        if block.end:
            self._announce_end()

    def _hear_source(self, frames: wire.Frames) -> None:
        progress = self._source.hear(frames)
        self._endings = [progress if progress.ended else None]
        self.beat_now = True

    def _relay(self, block: Any, progress: Progress, fingerprint: Any) -> None:
        if self._source.agrees(fingerprint):
            self._relayed = (block, progress)
            self._queue([self._relayed])
        else:
            self._endings = [progress]

    def _refuse(self, reason: str, counter: str, final: bool) -> NoReturn:
        self._misfit = (reason, self._misfit[1] if self._misfit else time.monotonic())
        self._give_up_on_misfit(final)
        raise BadMessage(reason.rstrip("."), counter)

    def _give_up_on_misfit(self, final: bool) -> None:
        if self._misfit is None or not self._job.supervised or self._sequencer.next_pulse is not None:
            return
        if final or time.monotonic() > self._misfit[1] + _WRONG_FEED_S:
            raise InputError(self._misfit[0])

    def _shed(self) -> None:
        limits = self._job.limits
        for backlog in self._backlogs:
            if backlog.shed_to(int(limits.queue_mb * MEGABYTE), limits.max_delay_s):
                self._shed_s = time.monotonic()
                self._faults.count("pulses_shed", "The pipeline is behind its feed, so whole dwells are shed.", 0)
                self._save()
        self._faults.counters["pulses_shed"] = max(backlog.shed for backlog in self._backlogs)

    def tick(self) -> None:
        self._receiver.stay_connected()
        self._sequencer.count_doubted(when_overdue=True)
        self._give_up_on_misfit(final=False)
        now_s = time.monotonic()
        if self._closing and now_s > self._message_s + QUIET_S and not self._receiver.socket.poll(0):
            self._closing = False
            self._finish_dwell()
        expected = not (self._source.status or self._sequencer.progress.ended or self._draining)
        if expected and not self._silent and now_s > self._heard_s + self._job.limits.silence_s:
            self._silent = True
            self._faults.count(
                "feed_silences", f"No pulses are coming from {self._receiver.endpoint}. Still listening."
            )

    def wait_for(self, held_back: bool) -> tuple[list[zmq.Socket], float]:
        return [] if self._is_full() else [self._receiver.socket], math.inf

    def drain(self, ended: bool) -> None:
        self._draining = self._closing = True
        self._ends_stream, self._message_s = ended, time.monotonic()
        self._receiver.unsubscribe()

    def _finish_dwell(self) -> None:
        if self._relayed is None:
            self._close_stream(self._ends_stream)
        elif not self._relayed[0].end:
            block, progress = self._relayed
            self._queue([(with_fields(piece(block, len(block.samples), len(block.samples)), end=True), progress)])

    def drained(self) -> bool:
        return not self._closing and super().drained()

    def describe(self) -> dict[str, Any]:
        status, now_s = super().describe(), time.monotonic()
        if self._source.status:
            return {**status, **self._source.describe()}
        if self._misfit is not None:
            status["problems"].append(self._misfit[0])
        elif self._silent:
            status["problems"].append(f"No pulses from {self._receiver.endpoint} for {now_s - self._heard_s:.0f} s.")
        if now_s < self._shed_s + SILENT_STAGE_S:
            status["problems"].append("Behind its feed, and shedding dwells.")
        return status

    def close(self) -> None:
        self._receiver.close()
