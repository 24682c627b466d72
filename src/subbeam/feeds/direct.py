"""The inlet of a beamformer that was started by itself, and may be pointed straight at a radar."""

from contextlib import suppress
from typing import Any

from subbeam.core.read_options import ReadOptions
from subbeam.feeds.intake import FeedIntake
from subbeam.feeds.pulse import PulseFeed
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.links.relay import PulseInlet
from subbeam.stream.links.runner import Inlet, Item
from subbeam.stream.wire import messages as wire


class SourceOrFeed(Inlet):
    """Relays our own source's pulses, and takes any other publisher's as a feed. The two share one socket."""

    def __init__(self, job: Job, faults: Faults) -> None:
        self._link = PulseInlet(job, faults)
        feed = PulseFeed(job.inputs[0], ReadOptions())
        feed.receiver = self._link.receiver
        self._intake = FeedIntake(job, faults, feed)
        self._active: Inlet = self._intake

    def start(self) -> None:
        self._intake.start()

    def pump(self) -> None:
        if (frames := self._link.receiver.peek()) is not None:
            with suppress(wire.BadMessage):
                relayed = wire.decode_status(frames) if frames[0] == wire.STATUS else wire.decode_pulse(frames)[1]
                self._active = self._link if "progress" in relayed else self._intake
            self._active.pump()
        self.beat_now, self._active.beat_now = self.beat_now or self._active.beat_now, False

    def take(self, lane: int) -> Item | None:
        return self._intake.take(lane) or self._link.take(lane)

    def drain(self, ended: bool) -> None:
        self._active.drain(ended)

    def drained(self) -> bool:
        return self._active.drained()

    def describe(self) -> dict[str, Any]:
        return self._active.describe()

    def tick(self) -> None:
        self._active.tick()

    def wait_for(self, held_back: bool) -> tuple[list[Any], float]:
        return self._active.wait_for(held_back)

    def close(self) -> None:
        self._link.close()
