"""Saves a feed as SigMF, put in order as the pipeline would."""

import math
import time
from collections.abc import Iterator
from contextlib import closing

from subbeam.core.blocks import PulseBlock, piece, with_fields
from subbeam.core.errors import InputError, log
from subbeam.feeds.feed import Feed, WrongFeed, check_fit
from subbeam.feeds.sequencer import Sequencer
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.sockets import wait_readable
from subbeam.stream.wire.messages import BadMessage

_TICK_S = 0.1


class Recorder:
    def __init__(self, feed: Feed, access: Access, path: str, overwrite: bool) -> None:
        self._feed, self.faults = feed, Faults()
        feed.probe()
        self.writer = feed.writer(path, overwrite)
        self._sequencer = Sequencer(lambda _: 1, self.faults)
        feed.open(access, Limits(), self.faults)

    def record(self, stop: StopRequest, most_pulses: float, most_s: float) -> Iterator[int]:
        """Yields the number of pulses that each block added. `most_s` counts from the first."""
        feed, writer, deadline_s, tick_s = self._feed, self.writer, math.inf, 0.0
        with closing(feed), closing(writer):
            feed.start()
            while not stop and (now_s := time.monotonic()) < deadline_s and writer.pulses < most_pulses:
                if now_s > tick_s:
                    tick_s = now_s + _TICK_S
                    feed.tick()
                    while feed.notes:
                        log.warning("%s", feed.notes.pop(0))
                if (block := self._read()) is None:
                    continue
                before = writer.pulses
                for ordered, _ in self._sequencer.push(block):
                    writer.write(piece(ordered, 0, int(min(len(ordered.samples), most_pulses - writer.pulses))))
                if block.end:
                    return
                if writer.pulses:
                    deadline_s = min(deadline_s, now_s + most_s)
                yield writer.pulses - before

    def _read(self) -> PulseBlock | None:
        feed = self._feed
        try:
            if (block := feed.read()) is not None:
                check_fit(block, feed.array)
                return with_fields(block, pulse_rate_hz=feed.options.pulse_rate_hz or block.pulse_rate_hz)
            wait_readable(feed.sockets(), _TICK_S)
        except BadMessage as error:
            self.faults.skip(error)
        except WrongFeed as error:
            if not self.writer.pulses:
                raise InputError(f"Cannot record this feed. {error}") from None
            self.faults.skip(BadMessage(str(error).rstrip("."), error.counter))
        return None
