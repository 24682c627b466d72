"""The public messages: topics `pulse`, `report` and `status`. docs/wire.md describes them."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from subbeam.core.blocks import PulseBlock, StreamBlock, with_fields
from subbeam.core.checks import Check, checked_value
from subbeam.core.errors import InputError
from subbeam.core.flags import flag_bits, flag_words
from subbeam.core.limits import LARGEST_NUMBER, MOST_CELLS, SLOWEST_PULSE_RATE_HZ
from subbeam.core.pulse_keys import HEADING, PULSE_TIMES, SITE, mean_rate_hz
from subbeam.core.sweep import Sweep

WIRE_VERSION = 1
PULSE, REPORT, TRACK, STATUS = b"pulse", b"report", b"track", b"status"
MOST_HEADER_BYTES = 32 << 20
MOST_STREAM_CHARACTERS = 1024
COPIED_BYTES = 32 << 10  # below this, to copy an array costs less than to share it
# The last four are for our own stages, from a source that has found the echoes already.
CELL_LABELS = ("range_m", "velocity_mps", "doppler_hz", "cell_m", "blind_speed_mps", "doppler_bin", "cell_flags")
_SHARD_LABELS = (*CELL_LABELS, "cell_size_m")
SAMPLE = np.dtype("<c8")
_SMALL_BYTES = 16 << 10  # holds the longest name, or a list of every channel
_MOST_KEYS = 1 << 14
_BINARY_STARTS, _TEXT_STARTS = (0xC4, 0xC5, 0xC6), {0xD9: 2, 0xDA: 3, 0xDB: 5}

Frames = Sequence[Any]  # of objects with the buffer protocol


class BadMessage(ValueError):
    """A message to count and skip. `counter` names the cause."""

    def __init__(self, reason: str, counter: str = "messages_malformed") -> None:
        super().__init__(reason)
        self.counter = counter


class Progress(NamedTuple):
    """How far a link has come, on a count of pulses that runs on across gaps and streams.

    Whatever lies before `position` and has not arrived never will, so the last stage can count every loss exactly.
    """

    epoch_ns: int = 0  # Unix time at which the count started; 0 before any pulse
    offset: int = 0  # the count minus the current stream's pulse number
    position: int = 0
    missing: int = 0  # pulses so far that the feed skipped
    shed: int = 0
    arrived_ns: int = 0  # Unix time at which the data entered the pipeline
    ended: bool = False


def checked_progress(values: Any) -> Progress:
    if not isinstance(values, list | tuple) or list(map(type, values)) != [int] * 6 + [bool]:
        raise BadMessage("its progress is not six whole numbers and a switch")
    return Progress(*values)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, int):  # a counter that wild pulse numbers drove past 64 bits
        return float(value)
    raise TypeError(f"{type(value).__name__} cannot be sent")


class _Packers(threading.local):
    """Kept, because making one takes longer than packing a header. A file name may hold bytes that are not text."""

    def __init__(self) -> None:
        self.for_others = msgpack.Packer(default=_plain, unicode_errors="replace")
        self.for_us = msgpack.Packer(default=_plain, unicode_errors="surrogatepass")


PACKERS = _Packers()


def unpack(frame: Any, **options: Any) -> Any:
    try:
        return msgpack.unpackb(frame, strict_map_key=False, **options)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise BadMessage(f"it is not msgpack ({type(error).__name__})") from None


def check_version(values: Any) -> dict[str, Any]:
    """`values`, if it is a map of the version that we read."""
    if not isinstance(values, dict):
        raise BadMessage("a msgpack map is missing")
    version = _whole(values.get("version"), "version", 1, 1 << 64)
    if version > WIRE_VERSION:
        raise BadMessage(
            f"it has version {version}, and this subbeam reads version {WIRE_VERSION}; upgrade subbeam",
            "messages_future_version",
        )
    return values


def _known_values(frame: Any, keys: frozenset[bytes]) -> dict[str, Any]:
    """Steps over what it does not know without building it, for a list can take eighty times its bytes in memory."""
    values, frame = {}, memoryview(frame)
    reader = msgpack.Unpacker(max_buffer_size=len(frame) + 1)
    reader.feed(frame)

    def next_value() -> memoryview:
        start = reader.tell()
        reader.skip()
        return frame[start : reader.tell()]

    try:
        pairs = reader.read_map_header()
        spans = [(next_value(), next_value()) for _ in range(pairs if pairs <= _MOST_KEYS else 0)]
    except (ValueError, msgpack.UnpackException) as error:
        raise BadMessage(f"its header is not a msgpack map ({type(error).__name__})") from None
    if pairs > _MOST_KEYS:
        raise BadMessage(f"its header has over {_MOST_KEYS:,} keys", "messages_oversized")
    if reader.tell() != len(frame):
        raise BadMessage("its header goes on after the map")
    for key, value in spans:
        # Text starts with its length, in one byte or more.
        if len(key) < 64 and (name := bytes(key[_TEXT_STARTS.get(key[0], 1) :])) in keys:
            if len(value) > _SMALL_BYTES and value[0] not in _BINARY_STARTS:
                raise BadMessage(f"{name.decode()} is far too long")
            values[name.decode()] = unpack(value)
    return values


def unpack_header(frame: Any, keys: frozenset[bytes] | None = None) -> dict[str, Any]:
    """With `keys`, any other may hold anything, and may be left out."""
    if len(frame) > MOST_HEADER_BYTES:
        raise BadMessage(f"its header is over {MOST_HEADER_BYTES >> 20} MB", "messages_oversized")
    try:
        values = unpack(frame) if keys is None or len(frame) <= _SMALL_BYTES else None
    except BadMessage:
        if keys is None:
            raise
        values = None
    return check_version(_known_values(frame, keys) if keys and values is None else values)


def _whole(value: Any, key: str, low: int, high: int) -> int:
    if type(value) is not int or not low <= value <= high:
        raise BadMessage(f"{key} must be a whole number from {low} to {high}")
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _look(value: Any) -> tuple[float, float]:
    if isinstance(value, list) and len(value) == 2:
        u, v = value[0], 0.0 if value[1] is None else value[1]
        if _is_number(u) and _is_number(v) and math.hypot(u, v) <= 1 + 1e-6:
            return float(u), float(v)
    raise BadMessage("look must be [u, v], direction cosines with u^2 + v^2 <= 1")


def _number_from(low: float, value: Any, key: str) -> float:
    if not (_is_number(value) and value >= low):
        raise BadMessage(f"{key} must be a number from {low} up")
    return float(value)


def _flags(words: Any) -> int:
    """Words that we do not know are left out, as keys are."""
    if not words:
        return 0
    if not isinstance(words, list):
        raise BadMessage("flags must be a list of words")
    return flag_bits(words)


def _overdriven(value: Any, channels: int) -> tuple[int, ...]:
    if not isinstance(value, list):
        raise BadMessage("overdriven must be a list of channels")
    return tuple(_whole(channel, "an overdriven channel", 0, channels - 1) for channel in value[:channels])


def _by_cell(header: dict[str, Any], key: str, dtype: str, cells: int) -> np.ndarray:
    value = header[key]
    if not isinstance(value, bytes) or len(value) != 8 * cells:
        raise BadMessage(f"{key} must be binary, with one little-endian 8-byte number for each cell")
    return np.frombuffer(value, dtype).copy()


def _samples(shape: Any, frame: Any, end: bool) -> np.ndarray:
    if not isinstance(shape, list) or len(shape) != 3:
        raise BadMessage("shape must be [pulses, cells, channels]")
    pulses = _whole(shape[0], "the number of pulses", 0, 1 << 32)
    fewest = 0 if end and not pulses else 1
    cells = _whole(shape[1], "the number of cells", fewest, MOST_CELLS)
    channels = _whole(shape[2], "the number of channels", fewest, MOST_CELLS)
    expected, received = pulses * cells * channels * SAMPLE.itemsize, memoryview(frame).nbytes
    if received != expected:
        raise BadMessage(f"shape {shape} needs {expected} bytes of complex64 samples, but {received} came")
    return np.ndarray((pulses, cells, channels), SAMPLE, frame)


def _shard(header: dict[str, Any], cells: int) -> tuple[np.ndarray | None, int | None]:
    if header.get("shard_cells") is None:
        return None, None
    numbers = _by_cell(header, "shard_cells", "<i8", cells)
    total = _whole(header.get("total_cells"), "total_cells", 1, MOST_CELLS)
    if ((numbers < 0) | (numbers >= total)).any() or (np.diff(numbers) <= 0).any():
        raise BadMessage("shard_cells must rise, and lie below total_cells")
    return numbers, total


def _stamps(value: Any, first_pulse: int) -> np.ndarray:
    if isinstance(value, bytes) and value and len(value) % 16 == 0:
        stamps = np.frombuffer(value, "<i8").reshape(-1, 2)
        pulses = stamps[:, 0]
        in_range = stamps.min() >= -LARGEST_NUMBER and stamps.max() <= LARGEST_NUMBER
        if in_range and 0 <= pulses[0] <= first_pulse and (pulses[1:] > pulses[:-1]).all():
            return stamps
    raise BadMessage("time_stamps must hold rising pulse numbers, each with its time")


def _pose(rule: Check, value: Any, unusable: Any) -> Any:
    """A heading or a site. A bad one must not cost the samples, so it becomes NaN, which the sequencer replaces."""
    try:
        return unusable if isinstance(value, str | bytes) else rule.check(value)
    except (ValueError, TypeError, OverflowError):
        return unusable


def _pulse_times(value: Any, block: PulseBlock) -> np.ndarray:
    if not isinstance(value, bytes) or len(value) != 8 * len(block.samples):
        raise BadMessage("pulse_times_s must be binary, with one little-endian float64 for each pulse")
    try:
        return checked_value("pulse_times_s", PULSE_TIMES, np.frombuffer(value, "<f8"))
    except InputError:
        raise BadMessage(f"pulse_times_s must be {PULSE_TIMES.expects}") from None


def _sweep(value: Any, block: PulseBlock) -> Sweep | None:
    try:
        return Sweep.from_wire(value, block.samples.shape[1]) if len(block.samples) else None
    except InputError as error:
        raise BadMessage(str(error).rstrip(".")) from None


# How each optional key of a `pulse` message is read, given the block so far.
_OPTIONAL: dict[str, Callable[[Any, PulseBlock], Any]] = {
    "origin_pulse": lambda value, block: _whole(value, "origin_pulse", 0, block.first_pulse),
    "time_ns": lambda value, _: _whole(value, "time_ns", -LARGEST_NUMBER, LARGEST_NUMBER),
    "pulse_rate_hz": lambda value, _: _number_from(SLOWEST_PULSE_RATE_HZ, value, "pulse_rate_hz"),
    "frequency_hz": lambda value, _: _number_from(1, value, "frequency_hz"),
    "look": lambda value, _: _look(value),
    "flags": lambda value, _: _flags(value),
    "after_shedding": lambda value, _: value is True,
    "time_stamps": lambda value, block: _stamps(value, block.first_pulse),
    "overdriven": lambda value, block: _overdriven(value, block.samples.shape[2]),
    "timeless": lambda value, _: value is True,
    "heading_deg": lambda value, _: _pose(HEADING, value, math.nan),
    "site": lambda value, _: _pose(SITE, value, (math.nan,) * 3),
    "pose_pulse": lambda value, block: _whole(value, "pose_pulse", 0, block.first_pulse),
    "pulse_times_s": _pulse_times,
    "sweep": _sweep,
}
_OTHER_KEYS = ("version", "stream", "first_pulse", "shape", "end", "shard_cells", "total_cells", "progress", "setup")
_PULSE_KEYS = frozenset(key.encode() for key in (*_OPTIONAL, *_SHARD_LABELS, *_OTHER_KEYS))
_PLAIN_BLOCK = StreamBlock(samples=np.empty((0, 0, 0), SAMPLE))


def decode_pulse(frames: Frames) -> tuple[StreamBlock, dict[str, Any]]:
    """The block in a `pulse` message, which shares the last frame's memory, and the whole header."""
    if len(frames) != 3:
        raise BadMessage(f"it has {len(frames)} frames, not topic, header and samples")
    header = unpack_header(frames[1], _PULSE_KEYS)
    stream, end = header.get("stream"), header.get("end")
    if not isinstance(stream, str) or len(stream) > MOST_STREAM_CHARACTERS:
        raise BadMessage(f"stream must be text of at most {MOST_STREAM_CHARACTERS} characters")
    if end not in (None, False, True):
        raise BadMessage("end must be true or false")
    samples = _samples(header.get("shape"), frames[2], bool(end))
    first_pulse = _whole(header.get("first_pulse"), "first_pulse", 0, LARGEST_NUMBER - len(samples))
    block = with_fields(_PLAIN_BLOCK, samples=samples, stream=stream, first_pulse=first_pulse, end=bool(end))
    members, labels = vars(block), {}
    for key, value in header.items():
        if value is not None and key in _OPTIONAL:
            members["stamps" if key == "time_stamps" else key] = _OPTIONAL[key](value, block)
        elif value is not None and key in _SHARD_LABELS:
            labels[key] = _by_cell(header, key, "<f8", samples.shape[1])
            if np.isinf(labels[key]).any():
                raise BadMessage("a range or velocity is infinite")
    if block.pulse_times_s is not None and block.pulse_rate_hz is None:
        members["pulse_rate_hz"] = mean_rate_hz(block.pulse_times_s, len(samples))
    members["cell_labels"], (members["cells"], members["total_cells"]) = labels, _shard(header, samples.shape[1])
    return block, header


def encode_pulse(block: PulseBlock, topic: bytes = PULSE, **extra: Any) -> list[Any]:
    """The frames of a `pulse` message. Samples of any size to speak of are not copied."""
    block = block if isinstance(block, StreamBlock) else with_fields(block)
    optional = {
        "time_ns": None if block.time_ns is None else int(block.time_ns),
        "look": block.look and [float(cosine) for cosine in block.look],
        "flags": flag_words(block.flags) or None,
        "end": bool(block.end) or None,
        "pulse_rate_hz": block.pulse_rate_hz and float(block.pulse_rate_hz),
        "frequency_hz": block.frequency_hz and float(block.frequency_hz),
        "origin_pulse": None if block.origin_pulse is None else int(block.origin_pulse),
        "shard_cells": None if block.cells is None else block.cells.astype("<i8").tobytes(),
        "total_cells": block.total_cells,
        "overdriven": block.overdriven or None,
        "timeless": block.timeless or None,
        "after_shedding": block.after_shedding or None,
        "time_stamps": None if block.stamps is None else block.stamps.astype("<i8").tobytes(),
        "heading_deg": block.heading_deg,
        "site": block.site,
        "sweep": block.sweep and block.sweep.to_wire(),
        "pose_pulse": block.pose_pulse,
        "pulse_times_s": None if block.pulse_times_s is None else block.pulse_times_s.astype("<f8").tobytes(),
    }
    header = {
        "version": WIRE_VERSION,
        "stream": block.stream,
        "first_pulse": int(block.first_pulse),
        "shape": block.samples.shape,
        **{key: value for key, value in optional.items() if value is not None},
        **{key: np.asarray(values, "<f8").tobytes() for key, values in block.cell_labels.items()},
        **extra,
    }
    samples = np.ascontiguousarray(block.samples, SAMPLE)
    content = samples.tobytes() if samples.nbytes < COPIED_BYTES else samples.reshape(-1).view(np.uint8).data
    return [topic, PACKERS.for_others.pack(header), content]


def encode_status(status: dict[str, Any], topic: bytes = STATUS) -> list[Any]:
    return [topic, PACKERS.for_others.pack({"version": WIRE_VERSION, **status})]


def decode_status(frames: Frames) -> dict[str, Any]:
    if len(frames) != 2:
        raise BadMessage(f"it has {len(frames)} frames, not topic and status")
    status = unpack_header(frames[1])
    stages = status.get("stages", [])
    if not isinstance(stages, list) or not all(isinstance(stage, dict) for stage in stages):
        raise BadMessage("stages must be a list of maps")
    return status


def decode_reports(frames: Frames) -> list[dict[str, Any]]:
    """Or the entries of tracks."""
    if len(frames) != 2:
        raise BadMessage(f"it has {len(frames)} frames, not topic and reports")
    reports = unpack(frames[1])
    if not isinstance(reports, list):
        raise BadMessage("it holds no list of reports")
    return [check_version(report) for report in reports]
