"""The feed of `pulse` messages, and what any feed over ZeroMQ needs."""

from typing import Any

from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import Feed
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.links.sockets import MEGABYTE, InputSocket, checked_endpoint
from subbeam.stream.wire import messages as wire

_QUEUED_MESSAGES = 256


class PulseFeed(Feed):
    topics: tuple[bytes, ...] | None = (wire.PULSE,)  # None: pull instead of subscribing
    receiver: InputSocket

    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(checked_endpoint(address), options, dwell)

    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        most_bytes = int(limits.max_message_mb * MEGABYTE)
        self.receiver = InputSocket(
            self.address, self.topics, access, faults, queued_messages=_QUEUED_MESSAGES, most_bytes=most_bytes
        )

    def start(self) -> None:
        self.receiver.connect()

    def read(self) -> PulseBlock | None:
        frames = self.receiver.receive()
        return None if frames is None else self.decode(frames)

    def decode(self, frames: wire.Frames) -> PulseBlock:
        if frames[0] != wire.PULSE:
            raise wire.BadMessage("its first frame is not the topic 'pulse'")
        return wire.decode_pulse(frames)[0]

    def sockets(self) -> list[Any]:
        return [self.receiver.socket]

    def tick(self) -> None:
        self.receiver.stay_connected()

    def stop(self) -> None:
        self.receiver.unsubscribe()

    def close(self) -> None:
        self.receiver.close()
