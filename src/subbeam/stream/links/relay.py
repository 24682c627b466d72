"""The lossless links between stages. Blocks and heartbeats share one connection, so they stay in order."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any

from subbeam.core import beams, blocks, echoes
from subbeam.core.limits import USUAL_BLOCK_BYTES
from subbeam.reports.table import ReportTable
from subbeam.stream.faults import Faults
from subbeam.stream.job import STAGES, Job
from subbeam.stream.links.backlog import Backlog, Numbered
from subbeam.stream.links.ledger import TestedDwells
from subbeam.stream.links.runner import LINGER_S, SILENT_STAGE_S, Inlet, Item, Outlet
from subbeam.stream.links.sockets import MEGABYTE, InputSocket, Publisher
from subbeam.stream.wire import codec
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.messages import BadMessage, Progress

# Each end of a link queues this many blocks. A block is at most USUAL_BLOCK_BYTES, or one dwell.
LINK_MESSAGES = 4
QUIET_S = 0.5  # after unsubscribing, this long without a message means that all have come
_MOST_BLOCK_BYTES = 4096 * MEGABYTE
_TOPICS = {"source": wire.PULSE, "beamformer": b"beams", "tracker": b"fits", "tester": b"results"}
_CARRIES = {"beamformer": beams.BeamBlock, "tracker": beams.FitBlock, "tester": TestedDwells}
_CLASSES: tuple[Any, ...] = (
    *(
        each
        for home in (blocks, echoes, beams)
        for each in vars(home).values()
        if is_dataclass(each) or hasattr(each, "_fields")
    ),
    *(ReportTable, TestedDwells),
)
_SENT_ONCE = [each for each in _CLASSES if each.__name__ in ("Response", "ReceiverModel")]
# No stage can die and come back in this time, so a sender that looks this often knows who has been sent what.
_LOOK_S = 0.01
_PASSED_ON = (
    *("stream", "cells", "look", "pulse_rate_hz", "frequency_hz", "heading_deg", "site"),
    *("truth", "receiver", "ended"),
)
_ENTRY_TYPES = {"stage": str, "shard": int, "age_s": float, "problems": list, "counters": dict}


def topics(sender: str, shard: int, shards: int) -> tuple[bytes, bytes]:
    """The topics of a link's blocks and heartbeats. Only the source has a pair for each shard."""
    if sender != "source" or shards == 1:
        return _TOPICS[sender], wire.STATUS
    return b"shard %d." % shard, b"status %d." % shard


def _awaiting(shard: int) -> bytes:
    """Nothing is sent on this topic. A beamformer subscribes to it until it has heard of the stream's end."""
    return b"awaiting %d." % shard


class Upstream:
    """What the heartbeats of one sender say."""

    def __init__(self, job: Job, sender: str, endpoint: str, faults: Faults) -> None:
        self._job, self._sender, self._endpoint, self._faults = job, sender, endpoint, faults
        self.fingerprint = job.setup.fingerprint(sender)
        self.status: dict[str, Any] = {}
        # The collector may hold a block back, and every other stage is done with one before it takes the next.
        self.reader = codec.Reader(_CLASSES, _TOPICS[sender], _SENT_ONCE)
        self._heard_s = time.monotonic()
        self._differences = ""

    def hear(self, frames: wire.Frames) -> Progress:
        status = wire.decode_status(frames)
        progress = wire.checked_progress(status.get("progress"))
        stages = status.get("stages")
        if not stages or any(
            type(entry.get(key)) is not kind for entry in stages for key, kind in _ENTRY_TYPES.items()
        ):
            raise BadMessage("it is not a stage's heartbeat")
        self.status, self._heard_s = status, time.monotonic()
        if stages[-1]["stage"] != self._sender:
            self._differences = f"it is a {stages[-1]['stage']}, not a {self._sender}"
        else:
            self._differences = self._job.setup.differences(self._sender, status.get("setup"))
        if self._differences:
            self._faults.count("messages_mismatched", self._disagreement())
        return progress

    @property
    def disagrees(self) -> bool:
        return bool(self._differences)

    def agrees(self, fingerprint: Any) -> bool:
        if fingerprint != self.fingerprint:
            self._faults.count("messages_mismatched", self._disagreement())
        return fingerprint == self.fingerprint

    def _disagreement(self) -> str:
        return (
            f"The {self._sender} at {self._endpoint} disagrees ({self._differences or 'array or settings'}), "
            "so nothing is reported. Give every stage the same array and settings."
        )

    def describe(self) -> dict[str, Any]:
        age_s = time.monotonic() - self._heard_s
        problems = [self._disagreement()] if self._differences else []
        if age_s > SILENT_STAGE_S or not self.status:
            problems.append(f"No word from the {self._sender} at {self._endpoint} for {age_s:.0f} s.")
        return {
            **{key: self.status[key] for key in _PASSED_ON if key in self.status},
            "stages": [{**entry, "age_s": entry["age_s"] + age_s} for entry in self.status.get("stages", [])],
            "problems": problems,
        }


class LinkInlet(Inlet):
    """Blocks from the stage before. The collector has one sender for each shard."""

    def __init__(self, job: Job, faults: Faults) -> None:
        self._job, self._faults = job, faults
        sender = STAGES[-1] if job.stage == "collector" else STAGES[STAGES.index(job.stage) - 1]
        self._topics, self._carries = topics(sender, job.shard, job.setup.shards), _CARRIES.get(sender)
        # Anyone may publish to a beamformer, so it keeps to the feed's limit. But the source joins what it has let in.
        from_source = max(int(job.limits.max_message_mb * MEGABYTE), 2 * USUAL_BLOCK_BYTES)
        most_bytes = from_source if sender == "source" else _MOST_BLOCK_BYTES
        self._links = deque(
            (
                InputSocket(
                    endpoint,
                    self._topics,
                    job.access,
                    faults,
                    queued_messages=LINK_MESSAGES,
                    most_bytes=most_bytes,
                ),
                Upstream(job, sender, endpoint, faults),
            )
            for endpoint in job.inputs
        )
        self._sockets = [receiver.socket for receiver, _ in self._links]
        self._upstreams = [upstream for _, upstream in self._links]
        self._quiet_since_s = math.inf

    def start(self) -> None:
        for receiver, _ in self._links:
            receiver.connect()

    def take(self, lane: int) -> Item | None:
        for _ in range(len(self._links)):
            self._links.rotate()
            receiver, upstream = self._links[0]
            if (frames := receiver.receive()) is None:
                continue
            if self._quiet_since_s < math.inf:
                self._quiet_since_s = time.monotonic()
            try:
                return self._item(frames, upstream)
            except BadMessage as error:
                self._faults.skip(error)
        return None

    def has_more(self) -> bool:
        return False

    def _item(self, frames: wire.Frames, upstream: Upstream) -> Item:
        if frames[0] == self._topics[1]:
            progress = upstream.hear(frames)
            self.beat_now = self._job.stage != "collector"
            sender = upstream.status["stages"][-1]
            shard = self._job.shard if sender["stage"] == "source" else self._checked_shard(sender["shard"])
            return Item(None, progress, shard)
        block, (progress, shard, fingerprint) = self._decode(frames, upstream)
        block = block if upstream.agrees(fingerprint) else None
        return Item(block, wire.checked_progress(progress), self._checked_shard(shard))

    def _decode(self, frames: wire.Frames, upstream: Upstream) -> tuple[Any, tuple[Any, ...]]:
        """The block; and its progress, shard and fingerprint."""
        block, envelope = upstream.reader.decode(frames)
        if type(block) is not self._carries or type(envelope) is not tuple or len(envelope) != 3:
            raise BadMessage("it does not hold the block that this stage takes")
        return block, envelope

    def _checked_shard(self, shard: Any) -> int:
        job = self._job
        if shard not in (range(job.setup.shards) if job.stage == "collector" else [job.shard]):
            raise BadMessage(f"it is from shard {shard}; check --input, --shard and --shards", "messages_mismatched")
        return int(shard)

    def tick(self) -> None:
        for receiver, _ in self._links:
            receiver.stay_connected()

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        return [] if held_back else self._sockets, math.inf

    def drain(self, ended: bool) -> None:
        self._quiet_since_s = time.monotonic()
        for receiver, _ in self._links:
            receiver.unsubscribe()

    def drained(self) -> bool:
        return time.monotonic() > self._quiet_since_s + QUIET_S and not any(each.poll(0) for each in self._sockets)

    def describe(self) -> dict[str, Any]:
        parts = [upstream.describe() for upstream in self._upstreams]
        by_age = sorted((entry for part in parts for entry in part["stages"]), key=lambda entry: -entry["age_s"])
        freshest = {(entry["stage"], entry["shard"]): entry for entry in by_age}
        in_order = dict.fromkeys((entry["stage"], entry["shard"]) for part in parts for entry in part["stages"])
        return {
            **{key: value for part in reversed(parts) for key, value in part.items()},
            "stages": [freshest[key] for key in in_order],
            "problems": [problem for part in parts for problem in part["problems"]],
        }

    def close(self) -> None:
        for receiver, _ in self._links:
            receiver.close()


class PulseInlet(LinkInlet):
    """The source's pulses. Those that wait are joined, since one large block costs far less than many small ones."""

    def __init__(self, job: Job, faults: Faults) -> None:
        super().__init__(job, faults)
        self.receiver = self._links[0][0]
        self._backlog = Backlog(job.setup.dwell_pulses)
        self._open: Numbered | None = None  # the latest block, unless it ended its stream
        self._reached: Item | None = None  # what to say once the backlog is empty

    def _decode(self, frames: wire.Frames, upstream: Upstream) -> tuple[Any, tuple[Any, ...]]:
        block, header = wire.decode_pulse(frames)
        return blocks.with_fields(block, is_sequenced=True), (
            header.get("progress"),
            self._job.shard,
            header.get("setup"),
        )

    def pump(self) -> None:
        while self._backlog.bytes < USUAL_BLOCK_BYTES and (item := super().take(0)) is not None:
            if item.block is None or not item.progress.ended:
                self.receiver.want(_awaiting(self._job.shard), not item.progress.ended)
            self._reached = (
                item if item.block is None and (item.progress.ended or self._links[0][1].disagrees) else None
            )
            if item.block is not None:
                self._backlog.put(numbered := (item.block, item.progress))
                self._open = None if item.block.end else numbered

    def take(self, lane: int) -> Item | None:
        if (numbered := self._backlog.take()) is not None:
            return Item(*numbered, self._job.shard)
        reached, self._reached = self._reached, None
        return reached

    def tick(self) -> None:
        super().tick()
        if self._open is not None and super().drained():  # so that the dwell that has begun is reported
            (block, progress), self._open = self._open, None
            pulses = len(block.samples)
            self._backlog.put((blocks.with_fields(blocks.piece(block, pulses, pulses), end=True), progress))

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        return super().wait_for(held_back=self._backlog.bytes >= USUAL_BLOCK_BYTES)

    def has_more(self) -> bool:
        return bool(self._backlog or self._reached)

    def drained(self) -> bool:
        return not (self._open or self._backlog or self._reached) and super().drained()

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "queue_bytes": self._backlog.bytes}


class LinkOutlet(Outlet):
    """Blocks for the next stage. It holds them while that stage is behind or away, and so holds back its own stage."""

    def __init__(self, job: Job, faults: Faults) -> None:
        self._job, self._faults = job, faults
        self._publisher = Publisher(job.output, job.access, lossless=True, queued_messages=LINK_MESSAGES)
        self.socket, self.endpoint = self._publisher.socket, self._publisher.endpoint
        self.lanes = job.setup.shards if job.stage == "source" else 1
        self._topics = [topics(job.stage, lane, job.setup.shards) for lane in range(self.lanes)]
        self._fingerprint, self._described = job.setup.fingerprint(job.stage), job.setup.described(job.stage)
        self._encode: Callable[[bytes, Item], wire.Frames] = self._pulses if job.stage == "source" else self._block
        self._waiting: list[deque[Item]] = [deque() for _ in self._topics]
        self._encoded: list[wire.Frames | None] = [None] * self.lanes  # the first that waits, once it has been refused
        self._writer = codec.Writer(self._topics[0][0], _SENT_ONCE)
        self._looked_s = 0.0
        self._beats: list[dict[str, Any] | None] = [None] * self.lanes
        self._sent = [Progress()] * self.lanes
        self._absent = list(range(self.lanes))

    def _pulses(self, topic: bytes, item: Item) -> wire.Frames:
        return wire.encode_pulse(item.block, topic, progress=item.progress, setup=self._fingerprint)

    def _block(self, topic: bytes, item: Item) -> wire.Frames:
        return self._writer.encode(item.block, (item.progress, item.shard, self._fingerprint))

    def _look_for_subscribers(self) -> None:
        self._looked_s = time.monotonic()
        if self._publisher.read_subscriptions():
            self.beat_now, self._encoded = True, [None] * self.lanes
            self._writer = codec.Writer(self._topics[0][0], _SENT_ONCE)
        self._absent = [lane for lane, pair in enumerate(self._topics) if not self._publisher.has_subscriber(pair[0])]

    def tick(self) -> None:
        self._publisher.stay_reachable()
        self._look_for_subscribers()
        if self._publisher.clients_refused:
            self._faults.counters["clients_refused"] = self._publisher.clients_refused

    def absent(self) -> Sequence[int]:
        return self._absent

    def put(self, lane: int, item: Item) -> None:
        self._waiting[lane].append(item)
        self._flush_lane(lane)

    def flush(self) -> Sequence[int]:
        if not (self._absent or any(self._waiting) or any(self._beats)):
            return range(self.lanes)
        return [lane for lane in range(self.lanes) if self._flush_lane(lane)]

    def _flush_lane(self, lane: int) -> bool:
        waiting = self._waiting[lane]
        while True:
            if (status := self._beats[lane]) is not None:
                progress = self._sent[lane]._replace(ended=self._sent[lane].ended and status["ended"])
                status = {**status, "progress": progress, "setup": self._described}
                # A heartbeat that finds no room holds nothing up: the one behind may only be a health check.
                if self._publisher.send(wire.encode_status(status, self._topics[lane][1])):
                    self._beats[lane] = None
            if waiting and time.monotonic() > self._looked_s + _LOOK_S:
                self._look_for_subscribers()
            if not waiting or lane in self._absent:
                return lane not in self._absent
            if waiting[0].block is not None:
                self._encoded[lane] = frames = self._encoded[lane] or self._encode(self._topics[lane][0], waiting[0])
                if not self._publisher.send(frames):
                    return False
            self._encoded[lane], progress = None, waiting.popleft().progress
            self.beat_now |= progress.ended and not self._sent[lane].ended
            self._sent[lane] = progress

    def beat(self, status: dict[str, Any]) -> dict[str, Any]:
        # A heartbeat tells of the end only once it holds the last counters of this stage and of all before it.
        self._beats = [{**status, "ended": sent.ended and status.get("ended", True)} for sent in self._sent]
        self.flush()
        return status

    def owes_heartbeat(self) -> bool:
        return any(self._beats)

    def is_awaited(self) -> bool:
        return any(self._publisher.has_subscriber(_awaiting(lane), exactly=True) for lane in range(self.lanes))

    def close(self) -> None:
        self._publisher.close(LINGER_S)
