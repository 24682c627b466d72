"""Messages of GNU Radio's ZeroMQ PUB and PUSH sinks, as pulse blocks."""

import math
import struct
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np

from subbeam.arrays.chosen_array import sign_is_stated
from subbeam.core.blocks import PulseBlock, StreamBlock, with_fields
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
# A retune by this share moves a bearing of 45 degrees by 0.06 degrees.
_SAME_FREQUENCY = 1e-3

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


def _hertz(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and 1 <= value < 1e12 else None


class GnuRadioDecoder:
    """Turns the messages of one sink into blocks. A restart, a retune or a change of rate begins a new stream.

    Attributes:
        later: The blocks of the latest message that start at one of the radio's tags.
        notes: What the user should be told.
    """

    def __init__(self, options: ReadOptions, channels: int) -> None:
        self._options, self._dtype = options, stated_type(options.dtype or "complex64")
        self._shape = (options.cells or 1, channels)
        check_pulse(*self._shape, "the feed")
        self._pulse_bytes = math.prod(self._shape) * self._dtype.itemsize
        self._item_bytes = (options.vector_length or math.prod(self._shape)) * self._dtype.itemsize
        self._pulse_rate_hz = options.pulse_rate_hz
        self._frequency_hz: float | None = None
        self._has_begun = False
        self.later: deque[StreamBlock] = deque()
        self.notes: list[str] = []
        self._starts, self._first_item, self._next_item = 1, 0, 0
        self._held = b""  # the start of a pulse that the last message did not finish
        self._stamp: tuple[int, int] | None = None  # the latest rx_time, after its pulse

    def decode(self, frames: Frames) -> StreamBlock:
        """The whole pulses that a message completes, which may be none, up to its first tag. The rest is in `later`."""
        if not 1 <= len(frames) <= 2:
            raise WrongFeed(f"The feed sends {len(frames)} frames a message, unlike GNU Radio; leave out --gnuradio.")
        first_item, tags, data = self._split(memoryview(frames[-1]).cast("B"))
        is_first = not self._next_item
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
        samples = to_complex(values, swap=self._options.iq_order == "qi", signed_bits=self._options.signed_bits)
        tags_at: dict[int, list[Tag]] = {0: []}
        for tag in sorted(tags, key=lambda tag: tag[0]):
            if tag[1] in (b"rx_time", b"rx_rate", b"rx_freq") and self._first_item <= tag[0] < self._next_item:
                tags_at.setdefault(max(self._pulse_of(tag[0]) - first_pulse, 0), []).append(tag)
        self.later.clear()
        for start, stop in pairwise([*tags_at, len(samples)]):
            self._take_tags(tags_at[start])
            self.later.append(self._block(samples[start:stop], first_pulse + start))
            self._has_begun |= stop > start
        if is_first and first_item and self._stamp is None:
            self.notes.append(
                "The flowgraph was already running, so its first tags were missed. The reports have no times until "
                "the next rx_time, and the array's frequency holds until the next rx_freq. Start subbeam first."
            )
        return self.later.popleft()

    def _pulse_of(self, item: int) -> int:
        return item * self._item_bytes // self._pulse_bytes

    def _block(self, samples: np.ndarray, first_pulse: int) -> StreamBlock:
        time_ns, stamps = None, None
        if self._stamp is not None and self._pulse_rate_hz:  # without a rate, a time cannot be carried forward
            elapsed_ns = round((first_pulse - self._stamp[0]) * 1e9 / self._pulse_rate_hz)
            time_ns, stamps = min(self._stamp[1] + elapsed_ns, LARGEST_NUMBER), np.array([self._stamp], np.int64)
        return StreamBlock(
            samples=samples,
            stream="gnuradio" if self._starts == 1 else f"gnuradio-{self._starts}",
            first_pulse=first_pulse,
            pulse_rate_hz=self._pulse_rate_hz,
            frequency_hz=self._frequency_hz,
            time_ns=time_ns,
            stamps=stamps,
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
            self._starts, self._stamp, self._has_begun = self._starts + 1, None, False
        self._first_item, self._next_item = first_item, first_item + items
        if overlaps:
            raise self._wrong_length("The item numbers of the GNU Radio messages do not fit vectors")

    def _take_tags(self, tags: list[Tag]) -> None:
        """Those of one pulse."""
        frequency_hz, rate_hz = self._frequency_hz, self._pulse_rate_hz
        stamp = None
        for index, key, value in tags:
            if key == b"rx_rate":
                self._pulse_rate_hz = self._options.pulse_rate_hz or _hertz(value) or self._pulse_rate_hz
            elif key == b"rx_freq" and not math.isclose(_hertz(value) or 0, frequency_hz or 0, rel_tol=1e-6):
                self._frequency_hz = _hertz(value) or self._frequency_hz
            elif key == b"rx_time" and (time_ns := _time_ns(value)) is not None:
                stamp = (self._pulse_of(index), time_ns)
        self._stamp = stamp or (self._stamp if rate_hz in (None, self._pulse_rate_hz) else None)
        if self._has_begun and (frequency_hz != self._frequency_hz or rate_hz not in (None, self._pulse_rate_hz)):
            self._starts, self._has_begun = self._starts + 1, False


class GnuRadioFeed(PulseFeed):
    def __init__(self, address: str, options: ReadOptions, dwell: int | None = None) -> None:
        super().__init__(address, options, dwell)
        if options.key and options.gnuradio == "push":
            raise InputError("A GNU Radio PUSH sink has no key. Leave out --key, or give --gnuradio pub.")
        self.topics = None if options.gnuradio == "push" else ((options.key or "").encode(errors="replace"),)
        self._first_hz: float | None = None  # of the first rx_freq
        self._offset_hz = 0.0

    def probe(self) -> None:
        super().probe()
        if not sign_is_stated(self.options):
            self.notes.append(
                "The sign of the phase was not stated, so -1 is assumed. Software radios have +1: a nearer antenna "
                "leads. To check, put a source to the array's right, where u must be above 0. Give --phase-sign +1 "
                "or -1, or phase_sign in the array file."
            )

    def open(self, access: Access, limits: Limits, faults: Faults) -> None:
        if not (channels := self.array.channels if self.array else self.options.channels):
            raise InputError("GNU Radio does not say how many channels it sends. Give --array.")
        self._decoder = GnuRadioDecoder(self.options, channels)
        super().open(access, limits, faults)

    def decode(self, frames: Frames) -> StreamBlock:
        return self._decoder.decode(frames)

    def read(self) -> PulseBlock | None:
        block = self._decoder.later.popleft() if self._decoder.later else super().read()
        while self._decoder.notes:
            self.notes.append(self._decoder.notes.pop(0))
        if block is None or block.frequency_hz is None:
            return block
        if self._first_hz is None:
            self._settle_frequency(block.frequency_hz, block.first_pulse == 0)
        is_retuned = not math.isclose(block.frequency_hz, self._first_hz or 0, rel_tol=_SAME_FREQUENCY)
        if is_retuned and self.array is not None and self.array.frequency_hz is None:
            raise WrongFeed(
                f"The radio was retuned from {self._first_hz:g} to {block.frequency_hz:g} Hz, and the array is given "
                "in wavelengths only, so it cannot follow. Give its positions in metres, or its frequency: "
                "--frequency-hz for a named array, frequency_hz in a file."
            )
        return with_fields(block, frequency_hz=block.frequency_hz + self._offset_hz)

    def _settle_frequency(self, tagged_hz: float, is_start: bool) -> None:
        """`--frequency-hz` overrules the flowgraph's first frequency, which may be that behind a converter."""
        self._first_hz, given_hz = tagged_hz, self.array and self.array.frequency_hz
        if is_start and self.options.frequency_hz:
            self._offset_hz = self.options.frequency_hz - tagged_hz
        if self.array is not None and not given_hz and not is_start:
            self.notes.append(f"The array is in wavelengths, and is taken to be given for rx_freq, {tagged_hz:g} Hz.")
        elif given_hz and not math.isclose(given_hz, tagged_hz, rel_tol=_SAME_FREQUENCY):
            self.notes.append(
                f"rx_freq is {tagged_hz:g} Hz, and --frequency-hz overrules it. A retune moves both alike."
                if self._offset_hz
                else f"The array is given for {given_hz:g} Hz, and is steered at rx_freq, {tagged_hz:g} Hz."
            )
