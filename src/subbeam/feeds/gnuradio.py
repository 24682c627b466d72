"""Messages of GNU Radio's ZeroMQ PUB and PUSH sinks, as pulse blocks."""

import math
import struct
from typing import Any

import numpy as np

from subbeam.core.blocks import StreamBlock
from subbeam.core.errors import InputError
from subbeam.core.limits import LARGEST_NUMBER, check_pulse
from subbeam.core.read_options import ReadOptions
from subbeam.feeds.feed import WrongFeed
from subbeam.feeds.pulse import PulseFeed
from subbeam.storage.samples import stated_type, to_complex
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.faults import Faults
from subbeam.stream.wire.messages import BadMessage, Frames

_HEADER = struct.Struct("<HBQQ")
_MAGIC = b"\xf0\x5f\x01"
_MOST_VALUES = 100_000
_MOST_DEPTH = 64
_CONSTANTS = {0x00: True, 0x01: False, 0x06: None}
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x05: ">2d", 0x0B: ">Q", 0x0D: ">q"}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 0x02, (0x07, 0x09), (0x08, 0x0C), 0x0A
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)

Tag = tuple[int, Any, Any]  # item index, key and value


class _TagReader:
    """Tags carry no length, so every value must be walked to find the samples behind them."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._values = data, 0
        self.offset = _HEADER.size

    def _take(self, size: int) -> memoryview:
        self.offset += size
        if self.offset > len(self._data):
            raise BadMessage("a GNU Radio message ends inside its tags")
        return self._data[self.offset - size : self.offset]

    def _number(self, form: str) -> Any:
        return struct.unpack(form, self._take(struct.calcsize(form)))[0]

    def _value(self, depth: int = 0) -> Any:
        self._values += 1
        if self._values > _MOST_VALUES or depth > _MOST_DEPTH:
            raise BadMessage("the tags of a GNU Radio message are too many or too deeply nested")
        # A list or a dict is a chain of pairs, which is followed without going deeper.
        while (kind := self._number("B")) in _PAIRS:
            self._value(depth + 1)
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self._number(_NUMBERS[kind])
        if kind == _SYMBOL:
            return bytes(self._take(self._number(">H")))
        if kind in _SEQUENCES:
            return [self._value(depth + 1) for _ in range(self._number(">I"))]
        if kind == _UNIFORM_VECTOR and (subtype := self._number("B") & 0x7F) < len(_UNIFORM_ITEM_BYTES):
            self._take(self._number(">I") * _UNIFORM_ITEM_BYTES[subtype] + self._number("B"))
            return None
        raise BadMessage(f"a tag of a GNU Radio message has the unknown type {kind}")

    def tag(self) -> Tag:
        index, key, value, _ = self._number("<Q"), self._value(), self._value(), self._value()
        return index, key, value


def _time_ns(value: Any) -> int | None:
    """From the whole seconds and the fraction of an `rx_time` tag."""
    if isinstance(value, list) and [type(part) for part in value] == [int, float] and 0 <= value[1] <= 1:
        return value[0] * 10**9 + round(value[1] * 1e9) if 0 <= value[0] < LARGEST_NUMBER // 10**9 else None
    return None


class GnuRadioDecoder:
    """Turns the messages of one sink into blocks."""

    def __init__(self, options: ReadOptions, channels: int) -> None:
        self._options, self._dtype = options, stated_type(options.dtype or "complex64")
        self._shape = (options.cells or 1, channels)
        check_pulse(*self._shape, "the feed")
        self._pulse_bytes = math.prod(self._shape) * self._dtype.itemsize
        self._item_bytes = (options.vector_length or math.prod(self._shape)) * self._dtype.itemsize
        self._pulse_rate_hz = options.pulse_rate_hz
        self._starts, self._first_item, self._next_item = 1, 0, 0
        self._held = b""  # the start of a pulse that the last message did not finish
        self._stamps: list[tuple[int, int]] = []  # pulse and time

    def decode(self, frames: Frames) -> StreamBlock:
        """The whole pulses that a message completes, which may be none."""
        if not 1 <= len(frames) <= 2:
            raise WrongFeed(f"The feed sends {len(frames)} frames a message, unlike GNU Radio; leave out --gnuradio.")
        first_item, tags, data = self._split(memoryview(frames[-1]).cast("B"))
        self._follow(first_item, len(data) // self._item_bytes)
        start = first_item * self._item_bytes - len(self._held)
        data = (
            memoryview(self._held + data)[-start % self._pulse_bytes :]
            if self._held or start % self._pulse_bytes
            else data
        )
        whole_bytes = len(data) - len(data) % self._pulse_bytes
        self._held = bytes(data[whole_bytes:])
        # Behind a tag header the samples are not aligned, so they are copied.
        values = np.frombuffer(bytearray(data[:whole_bytes]), self._dtype).reshape(-1, *self._shape)
        first_pulse = -(-start // self._pulse_bytes)
        stamps = self._stamps_for(first_pulse, tags)
        return StreamBlock(
            samples=to_complex(values, swap=self._options.iq_order == "qi", signed_bits=self._options.signed_bits),
            stream="gnuradio" if self._starts == 1 else f"gnuradio-{self._starts}",
            first_pulse=first_pulse,
            pulse_rate_hz=self._pulse_rate_hz,
            time_ns=self._time_at(first_pulse, stamps),
            stamps=np.array(stamps, np.int64) if stamps else None,
        )

    def _split(self, data: memoryview) -> tuple[int, list[Tag], memoryview]:
        """The index of the first item, the tags and the samples."""
        has_header = len(data) >= _HEADER.size and data[: len(_MAGIC)] == _MAGIC
        first_item, tags = self._next_item, []
        if self._options.tags:
            if not has_header:
                raise WrongFeed("The GNU Radio sink sends no tags; leave out --tags, or set its Pass Tags to Yes.")
            _, _, first_item, count = _HEADER.unpack_from(data)
            reader = _TagReader(data)
            tags = [reader.tag() for _ in range(count)]
            data = data[reader.offset :]
            if first_item * self._item_bytes > LARGEST_NUMBER:
                raise BadMessage("a GNU Radio message has an impossible item number")
        elif has_header and (len(data) % self._item_bytes or _HEADER.unpack_from(data)[3] < len(data)):
            raise WrongFeed("The GNU Radio sink has Pass Tags on; give --tags.")
        if len(data) % self._item_bytes:
            raise self._wrong_length(f"A GNU Radio message of {len(data):,} bytes does not hold whole vectors")
        return first_item, tags, data

    def _wrong_length(self, cause: str) -> WrongFeed:
        return WrongFeed(
            f"{cause} of {self._item_bytes // self._dtype.itemsize} samples; check the channels of --array, --dtype "
            "and the sink's Vec Length (--vector-length)."
        )

    def _follow(self, first_item: int, items: int) -> None:
        overlaps = self._first_item < first_item < self._next_item
        if first_item != self._next_item:
            self._held = b""
        if first_item < self._next_item and not overlaps:
            self._starts, self._stamps = self._starts + 1, []
        self._first_item, self._next_item = first_item, first_item + items
        if overlaps:
            raise self._wrong_length("The item numbers of the GNU Radio messages do not fit vectors")

    def _stamps_for(self, first_pulse: int, tags: list[Tag]) -> list[tuple[int, int]]:
        """The times that bear on a block. Without a pulse rate they cannot be carried forward, so there are none."""
        for index, key, value in tags:
            if key == b"rx_rate" and isinstance(value, float) and 1 <= value < 1e12:
                self._pulse_rate_hz = self._options.pulse_rate_hz or value
            pulse, time_ns = index * self._item_bytes // self._pulse_bytes, _time_ns(value)
            if key == b"rx_time" and time_ns is not None and self._first_item <= index < self._next_item:
                self._stamps = [stamp for stamp in self._stamps if stamp[0] < pulse] + [(pulse, time_ns)]
        earlier = sum(pulse <= first_pulse for pulse, _ in self._stamps)
        self._stamps = self._stamps[max(0, earlier - 1) :]
        return self._stamps if earlier and self._pulse_rate_hz else []

    def _time_at(self, pulse: int, stamps: list[tuple[int, int]]) -> int | None:
        if not stamps or not self._pulse_rate_hz:
            return None
        return min(stamps[0][1] + round((pulse - stamps[0][0]) * 1e9 / self._pulse_rate_hz), LARGEST_NUMBER)


class GnuRadioFeed(PulseFeed):
    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(address, options, dwell)
        if options.key and options.gnuradio == "push":
            raise InputError("A GNU Radio PUSH sink has no key. Leave out --key, or give --gnuradio pub.")
        self.topics = None if options.gnuradio == "push" else ((options.key or "").encode(errors="replace"),)

    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        if not (channels := self.array.channels if self.array else self.options.channels):
            raise InputError("GNU Radio does not say how many channels it sends. Give --array.")
        self._decoder = GnuRadioDecoder(self.options, channels)
        super().open(access, limits, faults)

    def decode(self, frames: Frames) -> StreamBlock:
        return self._decoder.decode(frames)
