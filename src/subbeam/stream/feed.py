"""Receives another program's pulses."""

import math
import time
from collections import Counter

from subbeam.blocks import PulseBlock
from subbeam.stream import wire
from subbeam.stream.access import Access
from subbeam.stream.faults import Faults
from subbeam.stream.sockets import Receiver

QUEUED_FEED_MESSAGES = 256


class Feed:
    """Checked blocks from a publisher of `pulse` messages, as they come. Bad messages are counted and skipped."""

    def __init__(self, endpoint: str, access: Access | None = None, counters: Counter[str] | None = None) -> None:
        self._faults = Faults()
        if counters is not None:
            self._faults.counters = counters
        self._receiver = Receiver(
            endpoint, [wire.PULSE], access or Access(), self._faults, queued_messages=QUEUED_FEED_MESSAGES
        )
        self._receiver.connect()

    def receive(self, timeout_s: float) -> PulseBlock | None:
        deadline = time.monotonic() + timeout_s
        while True:
            if (frames := self._receiver.receive()) is None:
                self._receiver.stay_connected()
                if not self._receiver.socket.poll(math.ceil(1000 * max(0, deadline - time.monotonic()))):
                    return None
                continue
            try:
                return wire.decode_pulse(frames)[0]
            except wire.BadMessage as error:
                self._faults.skip(error)
            if time.monotonic() > deadline:
                return None

    def close(self) -> None:
        self._receiver.close()
