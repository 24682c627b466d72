"""The feed of a DCA1000 capture card that TI's own tools have set up. It only listens."""

import math
import re
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from subbeam.core.blocks import PulseBlock, with_fields
from subbeam.core.errors import InputError
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.feeds.datagrams import Datagrams
from subbeam.feeds.dca1000_frames import Assembler, RawFrame
from subbeam.feeds.feed import Feed
from subbeam.frontend.fmcw.mending import MOST_LOST_SHARE
from subbeam.recordings.ti.antennas import radar_array
from subbeam.recordings.ti.capture import config_of, refuse_lvds_extras
from subbeam.recordings.ti.layouts import WordOrder, decode, frame_words, possible_layouts
from subbeam.recordings.ti.packets import PAYLOAD_BYTES, lost_loops
from subbeam.recordings.ti.saved import FrameWriter
from subbeam.recordings.ti.start import FRAMES_TO_FIND_START, Start, find_start
from subbeam.recordings.ti.word_order import word_order
from subbeam.stream.access import Access, check_host
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults

_CARD_PORT = 4098
# The ring holds a second of frames, within these bounds: 6 to 100 MB.
_FEWEST_SLOTS, _MOST_SLOTS = 1 << 12, 1 << 16
_PACKETS_AT_ONCE = 1024
# After such a silence, and three frame periods, a packet out of its turn is given up; and then a frame's end.
_AWAITED_S, _TAIL_AWAITED_S = 0.3, 2.0
# The ring holds about a second, so a frame that is later than this comes from a radar that paused.
_PAUSED_NS = 5 * 10**9


class Dca1000Feed(Feed):
    counters = (*Assembler.counters, "packets_overrun", "frames_mended")

    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(address, options, dwell)
        parts = re.fullmatch(r"(?:([\w.-]*):)?([0-9]{1,5})?/?", address.partition("://")[2])
        if parts is None or int(parts[2] or 0) > 0xFFFF:
            raise InputError(f"{address} is not dca1000://[HOST:]PORT. The card sends to port {_CARD_PORT} by default.")
        if options.cfg is None:
            raise InputError("A DCA1000 does not say how its radar is set up. Give the .cfg with --cfg.")
        self._host, self._port = parts[1], int(parts[2] or _CARD_PORT)
        self._config = config = config_of(options)
        refuse_lvds_extras(config)
        layouts = possible_layouts(config, options, is_from_card=True)
        self._frame_words = frame_words(config, layouts[0])
        self._layouts = [layout for layout in layouts if frame_words(config, layout) == self._frame_words]
        self.array = self._array = radar_array(config, options, None, self.notes)
        self.sweep = self._sweep = config.sweep(options, dwell or Settings.dwell)
        self._sweep.range_limits()
        self._order: WordOrder | None = None
        self._writer: FrameWriter | None = None
        self._held, self._due = list[RawFrame](), deque[RawFrame]()
        self._is_idle = False
        self._previous: RawFrame | None = None
        self._settled_restarts, self._start = -1, Start(0, "assumed", "")
        self._start_ns: dict[int, int] = {}  # of frame 0, for the present count of restarts

    def writer(self, path: str, overwrite: bool) -> FrameWriter:
        """The words are saved as they came, so that they can be resolved with any settings."""
        self._writer = FrameWriter(path, self._sweep, self._array, overwrite)
        return self._writer

    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        host = self._host or ("0.0.0.0" if access.open else "127.0.0.1")
        try:
            check_host(host, access.open)
        except InputError:
            raise InputError(f"Anyone who can reach {host!r} could send to it. Add --open to listen there.") from None
        if not (self._host or access.open):
            self.notes.append("Listening on this host only. For a card on the network, add --open.")
        slots = np.clip(2 * self._frame_words / PAYLOAD_BYTES / self._config.frame_period_s, _FEWEST_SLOTS, _MOST_SLOTS)
        try:
            self._datagrams = Datagrams(host, self._port, int(slots))
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host}:{self._port}: {error.strerror or error}. The address must be this "
                "computer's, and TI's own recorder must not hold the port."
            ) from None
        self.address = f"dca1000://{host}:{self._datagrams.port}"
        self._faults, self._assembler = faults, Assembler(2 * self._frame_words, faults)
        self._name, self._heard_s, self._overrun = f"dca1000-{time.time_ns() // 10**6}", time.monotonic(), 0
        decode(np.zeros(self._frame_words, np.int16), self._config, self._layouts[0], False)  # compiles it

    def start(self) -> None:
        """What came while the pipeline was starting is used if it is all there. Otherwise the stream starts now."""
        if self._datagrams.dropped:
            self._datagrams.skip()
            self._overrun = self._datagrams.dropped
        self._heard_s = time.monotonic()

    def _frames(self) -> Iterator[RawFrame]:
        while True:
            while self._assembler.ready:
                yield self._assembler.ready.popleft()
            packets, sizes = self._datagrams.take(_PACKETS_AT_ONCE)
            if not len(sizes):
                return
            self._heard_s, self._is_idle = time.monotonic(), False
            self._assembler.push(packets, sizes)

    def _settle(self) -> None:
        """The word order, and where the frames begin, since the card may have been started on a running radar."""
        held, options, self._settled_restarts = self._held, self.options, self._held[0].restarts
        if self._order is None:
            runs = np.stack([raw.words for raw in held])
            self._order, _ = word_order(lambda _: runs, self._config, self._layouts, options, "the feed", self.notes)
        self._start = Start((options.header_bytes or 0) // 2 % self._frame_words, "given", "")
        if options.header_bytes is None:
            words = np.concatenate([raw.words for raw in held])
            self._start = find_start(lambda at, count: words[at : at + count], 0, self._order, self._sweep, self._array)
            self.notes += self._start.notes("The feed")
        self._due.extend(held)
        self._held = []

    def _whole_frames(self) -> Iterator[RawFrame]:
        """The first few of a stream wait until they have shown how to read it."""
        arriving = self._frames()
        while True:
            while self._due:
                earlier, raw = self._previous, self._due.popleft()
                self._previous = raw
                if not self._start.words:
                    yield raw
                elif earlier is not None and raw.follows(earlier):
                    yield earlier.shifted(raw, self._start.words)
            if (new := next(arriving, None)) is None:
                if not (self._held and self._is_idle):
                    return
                self._settle()
                continue
            if self._held and not new.follows(self._held[-1]):
                self._settle()
            if new.restarts == self._settled_restarts:
                self._due.append(new)
            elif np.diff(new.holes).sum() < self._frame_words / 2:
                self._held.append(new)
            if len(self._held) == FRAMES_TO_FIND_START:
                self._settle()

    def read(self) -> PulseBlock | None:
        for raw in self._whole_frames():
            if (block := self._block(raw)) is not None:
                self._datagrams.keep_awake()
                stream = self._name + f"-{raw.restarts + 1}" * (raw.restarts > 0)
                return with_fields(block, stream=stream, time_ns=self._time_ns(raw))
        return None

    def _time_ns(self, raw: RawFrame) -> int:
        """Counted in frame periods from the first frame's arrival, since the radar keeps better time than a queue."""
        elapsed_ns = round(1e9 * raw.number * self._sweep.frame_period_s)
        start_ns = time.time_ns() - round(1e9 * self._sweep.loops * self._sweep.loop_period_s) - elapsed_ns
        if start_ns > self._start_ns.get(raw.restarts, -math.inf) + _PAUSED_NS:
            self._start_ns = {raw.restarts: start_ns}
        return self._start_ns[raw.restarts] + elapsed_ns

    def _block(self, raw: RawFrame) -> PulseBlock | None:
        """A frame that has lost too much to be mended is left out, and shows as missing pulses."""
        assert self._order is not None
        if self._writer is not None:
            return self._writer.offer(raw.words, raw.number, self._order)
        sweep, lost = self._sweep, lost_loops(raw.words, raw.holes, self._config.loops)
        if lost is not None and lost.mean() > MOST_LOST_SHARE:
            return None
        samples = sweep.empty_frames(1, self._config.channels)
        chirps = self._order.decode(raw.words, sweep.chirps(samples)[0])
        if lost is not None:
            chirps[lost] = np.nan
            self._faults.counters["frames_mended"] += 1
        group = sweep.frames_per_dwell or 1
        return PulseBlock(
            samples=samples,
            first_pulse=raw.number * sweep.pulses,
            origin_pulse=raw.number // group * group * sweep.pulses,
            pulse_rate_hz=sweep.pulse_rate_hz,
            sweep=sweep,
            flags=self._start.flags,
        )

    def sockets(self) -> list[Any]:
        return [self._datagrams.bell]

    def _give_up(self, awaited_s: float, tail_awaited_s: float) -> None:
        silent_s = time.monotonic() - self._heard_s - 3 * self._config.frame_period_s
        if silent_s > awaited_s:
            if not self._datagrams.has_more():
                self._assembler.flush(with_tail=silent_s > tail_awaited_s)
                self._is_idle = True
            self._datagrams.keep_awake()

    def tick(self) -> None:
        if overrun := self._datagrams.dropped - self._overrun:
            self._overrun += overrun
            self._faults.count("packets_overrun", "The frames come faster than they can be worked on.", overrun)
        self._give_up(_AWAITED_S, _TAIL_AWAITED_S)

    def stop(self) -> None:
        self._datagrams.stop()
        self._give_up(-math.inf, 0)

    def close(self) -> None:
        self._datagrams.close()
