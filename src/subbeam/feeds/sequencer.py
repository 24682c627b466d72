"""Puts a feed's blocks in order where they enter the pipeline, and counts each kind of fault in the stream."""

import math
import time
import zlib
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from subbeam.core.blocks import PulseBlock, StreamBlock, piece, pose_pulse, with_fields
from subbeam.core.flags import Flag
from subbeam.core.pulse_keys import PULSE_KEYS
from subbeam.core.rests import Rests
from subbeam.stream.faults import Faults
from subbeam.stream.links.backlog import DwellPulses, Numbered, weight
from subbeam.stream.wire.messages import LARGEST_NUMBER, Progress

# Old pulse numbers that keep coming in order for this long are no duplicates: the source started again.
_RESTART_S, _RESTART_BLOCKS, _RESTART_BYTES = 1.0, 3, 32 << 20
_REMEMBERED = 64
_REMEMBERED_NAMES = 1024
# A gap longer than this many pulses, and than _TRUSTED_BLOCKS blocks, may be one wild number. It is believed when the
# next block does not go back, or when none has come for _RESTART_S.
_TRUSTED_GAP, _TRUSTED_BLOCKS = 10_000, 8
# Half an hour of a radio at 2.4 MHz. A longer gap is never believed of one block alone.
_LONGEST_LONE_GAP = 1 << 32
# Five days of that radio. Beyond it, the source has merely begun to count from elsewhere.
_LONGEST_GAP = 1 << 40


def _mark(name: str) -> bytes:
    return zlib.crc32(name.encode(errors="surrogatepass")).to_bytes(4)


@dataclass(slots=True)
class _Stream:
    name: str  # as the feed calls it
    alias: str  # as the reports call it
    origin_pulse: int
    next_pulse: int
    ended: bool = False
    rests: Rests = field(default_factory=Rests)


class Sequencer:
    """Passes on each pulse once, in rising order, with the origin of its stream's dwells and its `Progress`.

    With `dwells`, it ends the stream after that many.
    """

    def __init__(self, dwell_pulses: DwellPulses, faults: Faults, dwells: int | None = None, saved: Any = None) -> None:
        self._dwell_pulses, self._faults = dwell_pulses, faults
        self._dwells_left = dwells
        self._stream: _Stream | None = None
        self._earlier: dict[str, _Stream] = {}
        self._gaps: deque[range] = deque(maxlen=_REMEMBERED)
        self._behind: list[PulseBlock] = []
        self._doubted: list[PulseBlock] = []  # those of them that are not yet counted as skipped
        self._behind_since_s, self._behind_bytes = 0.0, 0
        self._latest: StreamBlock | None = None
        self._leap: tuple[PulseBlock, float] | None = None  # a block after a gap that is not yet believed, and when
        self._used_names, self._renamed = b"", 1  # the marks of the reports' stream names, and the last N of NAME~N
        self.progress = Progress()
        self.is_replay = False  # a recording's names and numbers are taken as they are
        if saved:
            self._stream, self.progress = _Stream(*saved["stream"]), Progress(*saved["progress"])
            self._dwells_left = saved["dwells_left"] if dwells else None
            self._used_names = saved.get("used_names", _mark(self._stream.name) + _mark(self._stream.alias))
            self._renamed = saved.get("renamed", 1)

    def to_save(self) -> dict[str, Any] | None:
        if (stream := self._stream) is None:
            return None
        return {
            "stream": (stream.name, stream.alias, stream.origin_pulse, stream.next_pulse, stream.ended),
            "progress": self.progress,
            "dwells_left": self._dwells_left,
            "used_names": self._used_names,
            "renamed": self._renamed,
        }

    def begin_again(self, dwells: int | None) -> None:
        """Forgets a saved stream that has ended, but for its name."""
        self._stream, self.progress, self._dwells_left = None, Progress(), dwells

    @property
    def next_pulse(self) -> tuple[str, int] | None:
        """The current stream's name, and the pulse that should come next."""
        return None if self._stream is None else (self._stream.name, self._stream.next_pulse)

    @property
    def finished(self) -> bool:
        return self._dwells_left == 0 and self.progress.ended

    def push(self, block: PulseBlock) -> list[Numbered]:
        if self.finished or not (len(block.samples) or block.end):
            return []
        settled = self._settle_leap(block) if self._leap else []
        return settled if self.finished else settled + self._place(block)

    def tick(self) -> list[Numbered]:
        """Stops waiting for a next block to settle its doubts."""
        self.count_doubted(when_overdue=True)
        if self._leap is None or time.monotonic() < self._leap[1] + _RESTART_S:
            return []
        return self._settle_leap(None) if self._gap(self._leap[0]) < _LONGEST_LONE_GAP else []

    def _gap(self, block: PulseBlock) -> int:
        return 0 if self._stream is None else block.first_pulse - self._stream.next_pulse

    def _settle_leap(self, following: PulseBlock | None) -> list[Numbered]:
        assert self._leap is not None
        assert self._stream is not None
        block, stream = self._leap[0], self._stream
        believed = self._gap(block) < _LONGEST_LONE_GAP
        if following is not None and following.stream == block.stream and following.first_pulse != block.first_pulse:
            if following.first_pulse + len(following.samples) <= stream.next_pulse and not following.end:
                return []  # old pulses say nothing of it
            believed = following.first_pulse > block.first_pulse
        self._leap = None
        if not believed:
            self._faults.count("messages_wild", f"Skipped a block at {block.first_pulse}: {stream.next_pulse} was due.")
            return self._admit(with_fields(piece(block, 0, 0), first_pulse=0, end=True), stream) if block.end else []
        if self._gap(block) >= _LONGEST_GAP:
            stream = self._start(with_fields(block, origin_pulse=None))
        return self._admit(block, stream)

    def _place(self, block: PulseBlock) -> list[Numbered]:
        stream, stop = self._stream, block.first_pulse + len(block.samples)
        if stream is None or block.stream != stream.name:
            if stream is not None and not len(block.samples):
                return self.close(ended=True)
            stream = self._earlier.get(block.stream)
            if stream is None or stream.ended:
                return self._admit(block, self._start(block, stream))
        elif stream.ended:
            if block.end and stop <= stream.next_pulse and (block.first_pulse > stream.origin_pulse or stop == 0):
                self._faults.counters["pulses_duplicate"] += len(block.samples)
                return []
            return self._admit(block, self._start(block, stream))
        if len(block.samples) and stop <= stream.next_pulse:
            return self._doubt(block, stream)
        if stream is not self._stream:
            self._switch(stream)
        if (
            self.is_replay
            or stream.rests.is_expected(self._gap(block))
            or self._gap(block) <= max(_TRUSTED_GAP, _TRUSTED_BLOCKS * len(block.samples))
        ):
            return self._admit(block, stream)
        self._leap = (block, time.monotonic())
        return self._settle_leap(None) if block.end else []

    def close(self, ended: bool) -> list[Numbered]:
        """Makes the stages finish their last dwell. A later process may still go on with the stream."""
        settled = self._settle_leap(None) if self._leap else []
        self.count_doubted()
        self.progress = self.progress._replace(ended=ended or self.progress.ended)
        if self._latest is None or self._latest.end:
            return settled
        pulses = len(self._latest.samples)
        self._latest = with_fields(piece(self._latest, pulses, pulses), end=True)
        return [*settled, (self._latest, self.progress)]

    def _alias(self, name: str) -> str:
        """A name that no report has had, so that a stream and a pulse number always tell reports apart."""
        alias, used = name, {self._used_names[at : at + 4] for at in range(0, len(self._used_names), 4)}
        while _mark(alias) in used:
            self._renamed += 1
            alias = f"{name[:1000]}~{self._renamed}"
        self._used_names = (self._used_names + _mark(alias))[-4 * _REMEMBERED_NAMES :]
        return alias

    def _start(self, block: PulseBlock, ended: _Stream | None = None) -> _Stream:
        """`ended` is the last stream of that name. Pulses that go on from its end can keep its alias."""
        goes_on = ended is not None and 0 <= block.first_pulse - ended.next_pulse < _LONGEST_GAP
        alias = block.stream if self.is_replay else ended.alias if ended and goes_on else self._alias(block.stream)
        origin_pulse = block.first_pulse if block.origin_pulse is None else block.origin_pulse
        tuning = (block.frequency_hz, block.pulse_rate_hz)
        retuned = self._latest is not None and (self._latest.frequency_hz, self._latest.pulse_rate_hz) != tuning
        return self._switch(
            _Stream(block.stream, alias, origin_pulse, block.first_pulse), retuned and bool(block.frequency_hz)
        )

    def _switch(self, stream: _Stream, retuned: bool = False) -> _Stream:
        self.count_doubted()
        if self._stream is not None:
            self._earlier[self._stream.name] = self._stream
            if len(self._earlier) > _REMEMBERED:
                del self._earlier[next(iter(self._earlier))]
            if retuned and not self.is_replay:
                self._faults.count("retunes", f"The radio was retuned. It goes on as stream {stream.alias!r}.")
            elif not (self._stream.ended or self.is_replay):
                self._faults.count("stream_restarts", f"The source started again, as stream {stream.alias!r}.")
        if not self.progress.epoch_ns or self.progress.position > LARGEST_NUMBER // 2:
            self.progress = Progress(epoch_ns=time.time_ns())
        self.progress = self.progress._replace(offset=self.progress.position - stream.next_pulse)
        self._stream = stream
        self._gaps.clear()
        return stream

    def _count_old(self, block: PulseBlock, pulses: int) -> None:
        old = range(block.first_pulse, block.first_pulse + pulses)
        late = sum(max(0, min(gap.stop, old.stop) - max(gap.start, old.start)) for gap in self._gaps)
        if late:
            self._faults.count("pulses_late", f"Pulse {old.start} came after later ones, too late to use.", late)
        if pulses > late:
            self._faults.count("pulses_duplicate", f"Pulse {old.start} came again, and is skipped.", pulses - late)

    def count_doubted(self, when_overdue: bool = False) -> None:
        """Counts the blocks of old pulses that have not turned out to be a restart."""
        while self._doubted and not (when_overdue and time.monotonic() < self._behind_since_s + 2 * _RESTART_S):
            block = self._doubted.pop(0)
            self._count_old(block, len(block.samples))

    def _doubt(self, block: PulseBlock, stream: _Stream) -> list[Numbered]:
        """Skips a block of old pulses, unless it shows that the source restarted under its old name."""
        last = self._behind[-1] if self._behind else None
        if last is None or last.stream != block.stream or block.first_pulse < last.first_pulse + len(last.samples):
            self.count_doubted()
            self._behind, self._behind_since_s, self._behind_bytes = [], time.monotonic(), 0
        self._behind.append(block)
        self._doubted.append(block)
        self._behind_bytes += weight(block)
        lasting = time.monotonic() - self._behind_since_s > _RESTART_S or self._behind_bytes > _RESTART_BYTES
        if block.end and stream is self._stream and block.first_pulse + len(block.samples) == stream.next_pulse:
            return self._admit(piece(block, len(block.samples), len(block.samples)), stream)
        if not (block.end and stream is self._stream) and not (lasting and len(self._behind) >= _RESTART_BLOCKS):
            return []
        if self._leap is not None:
            self._faults.count("messages_wild", f"Skipped a block numbered {self._leap[0].first_pulse}.")
            self._leap = None
        behind, first_pulse, self._doubted = self._behind, self._behind[0].first_pulse, []
        self._used_names += _mark(stream.name)  # however long ago it was first used
        alias = self._alias(stream.name)
        restarted = self._switch(_Stream(stream.name, alias, min(first_pulse, stream.origin_pulse), first_pulse))
        return [numbered for held in behind if not self.finished for numbered in self._admit(held, restarted)]

    def _admit(self, block: PulseBlock, stream: _Stream) -> list[Numbered]:
        self._behind = []
        self.count_doubted()
        missing = block.first_pulse - stream.next_pulse
        if missing < 0 and len(block.samples):
            self._count_old(block, -missing)
            block = piece(block, -missing, len(block.samples))
        elif missing < 0:
            block = with_fields(block, first_pulse=stream.next_pulse, time_ns=None, stamps=None)
        skipped = max(missing, 0)
        missing = stream.rests.lost_before(block, skipped, self._dwell_pulses(block.pulse_rate_hz))
        if missing < skipped:  # a rest: the count of pulses leaves it out, and the dwells start anew
            self._faults.counters["pulses_idle"] += skipped - missing
            self.progress = self.progress._replace(offset=self.progress.offset - skipped + missing)
            stream.origin_pulse = stream.next_pulse = block.first_pulse
            block = with_fields(block, flags=block.flags | (Flag.GAP.value if missing else 0))
        if missing:
            self._gaps.append(range(stream.next_pulse, block.first_pulse))
            self._faults.counters["gaps"] += 1
            self._faults.count("pulses_missing", f"{missing:,} pulses are missing before {block.first_pulse}.", missing)
        self._note_shape(block)
        block = self._with_pose(block, stream)
        if self._dwells_left is not None and len(block.samples):
            block = self._within_limit(block, stream, self._dwells_left)
        stream.next_pulse, stream.ended = block.first_pulse + len(block.samples), block.end
        epoch_ns, offset, _, missed, *_ = self.progress
        self.progress = Progress(
            epoch_ns, offset, offset + stream.next_pulse, missed + missing, 0, time.time_ns(), block.end
        )
        self._latest = with_fields(block, stream=stream.alias, origin_pulse=stream.origin_pulse)
        return [(self._latest, self.progress)]

    def _with_pose(self, block: PulseBlock, stream: _Stream) -> PulseBlock:
        """A heading or site that is left out, or unusable, is the last good one."""
        latest = self._latest
        taken_at = pose_pulse(block)
        if latest is not None and taken_at is None and latest.stream == stream.alias:
            taken_at = pose_pulse(latest)
        if taken_at is None:
            return block
        pose: dict[str, Any] = {"heading_deg": block.heading_deg, "site": block.site}
        for key, value in pose.items():
            is_bad = value is not None and math.isnan(value[0] if isinstance(value, tuple) else value)
            if is_bad:
                self._faults.count(f"bad_{key}", f"{key} must be {PULSE_KEYS[key].expects}. The last good one is kept.")
            if is_bad or value is None:
                pose[key] = latest and getattr(latest, key)
        return with_fields(block, pose_pulse=taken_at, **pose)

    def _note_shape(self, block: PulseBlock) -> None:
        latest, cells = self._latest, block.samples.shape[1]
        if latest and len(block.samples) and not latest.end and cells != latest.samples.shape[1]:
            self._faults.count("shape_changes", f"The feed changed from {latest.samples.shape[1]} to {cells} cells.")

    def _within_limit(self, block: PulseBlock, stream: _Stream, dwells_left: int) -> PulseBlock:
        """`dwells_left` counts the dwells not yet begun."""
        start, dwell = block.first_pulse - stream.origin_pulse, self._dwell_pulses(block.pulse_rate_hz)
        first_slot = start // dwell
        begun = stream.next_pulse - stream.origin_pulse > first_slot * dwell
        room = (first_slot + begun + dwells_left) * dwell - start
        if room <= len(block.samples):
            self._dwells_left = 0
            return with_fields(piece(block, 0, max(room, 0)), end=True)
        self._dwells_left = dwells_left - ((start + len(block.samples) - 1) // dwell - first_slot + 1 - begun)
        return block
