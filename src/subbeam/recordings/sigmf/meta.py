"""One SigMF recording: its metadata, checked, and where each capture's samples lie."""

import hashlib
import json
import math
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.limits import (
    LARGEST_NUMBER,
    MOST_CELLS,
    MOST_CHANNELS,
    MOST_HEADER_BYTES,
    MOST_VERIFIED_BYTES,
    check_limit,
    check_version,
)
from subbeam.storage.files import damaged
from subbeam.storage.samples import sample_type
from subbeam.storage.stored import Extent
from subbeam.storage.text import decode

EXTENSION_VERSION = 1
# Our writer keeps the captures last, one on a line, so that it can add to them in place.
CAPTURES_START, CAPTURES_END = '"captures": [\n', "\n]}\n"
_KNOWN_EXTENSIONS = ("core", "spatial", "subbeam", "antenna", "capture_details", "signal", "krakensdr")
_MENDED = "subbeam:cut_off"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Fields:
    """A JSON object whose values are checked as they are taken. Null counts as absent."""

    values: dict[str, Any]
    where: str

    @classmethod
    def of(cls, value: Any, name: str, where: str) -> "Fields":
        if not isinstance(value, dict):
            raise InputError(f"{where}: {name} is missing, or is not a JSON object. Mend the file.")
        return cls(value, where)

    def wrong(self, key: str, expects: str) -> InputError:
        return InputError(f"{self.where}: {key} must be {expects}, not {repr(self.get(key))[:60]}. Mend the file.")

    def get(self, key: str) -> Any:
        return self.values.get(key)

    def number(self, key: str) -> float | None:
        if (value := self.get(key)) is not None and (type(value) not in (int, float) or not abs(value) < 1e300):
            raise self.wrong(key, "a number")
        return value

    def whole(self, key: str, default: int = 0, low: int = 0, high: int = LARGEST_NUMBER) -> int:
        if (value := self.number(key)) is None:
            return default
        if value % 1 or not low <= value <= high:
            raise self.wrong(key, f"a whole number from {low} to {high:,}")
        return int(value)

    def items(self, key: str) -> list[Any]:
        if not isinstance(self.get(key), list | None):
            raise self.wrong(key, "a list")
        return self.get(key) or []


@dataclass(frozen=True)
class Capture:
    """Samples with no header or gap among them. `index` is the first one's number, the lost ones counted."""

    index: int
    samples: int
    offset_bytes: int
    fields: Fields
    time_ns: int | None


@dataclass(frozen=True)
class Dataset:
    header: Fields  # the `global` object
    data: Extent
    dtype: np.dtype
    channels: int
    captures: list[Capture]


def parse_time_ns(value: Any) -> int | None:
    """Unix time from ISO 8601 text with any number of decimals; None for anything else."""
    parts = re.fullmatch(r"([^.]+)(?:\.([0-9]+))?(.*)", value.strip()) if isinstance(value, str) else None
    if parts is None:
        return None
    try:
        moment = datetime.fromisoformat(parts[1] + parts[3].upper())
        seconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(seconds=1)
    except (ValueError, OverflowError):
        return None
    time_ns = seconds * 10**9 + int((parts[2] or "")[:9].ljust(9, "0"))
    return time_ns if abs(time_ns) <= LARGEST_NUMBER else None


def format_time(time_ns: int) -> str:
    seconds, rest_ns = divmod(time_ns, 10**9)
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{rest_ns:09d}Z"


def read_json(extent: Extent) -> Fields:
    check_limit(f"The size in bytes of {extent.name}", extent.size, MOST_HEADER_BYTES, "Split the recording.")
    text = decode(extent.bytes(0, extent.size), extent.name)
    readings = [text]
    if '"subbeam:version"' in text and CAPTURES_START in text:  # our writer may have stopped inside the last line
        readings.append(text.rpartition(",\n")[0] + CAPTURES_END)
    errors = []
    for reading in readings:
        try:
            content = json.loads(reading)
        except (ValueError, RecursionError) as error:
            errors.append(error)
        else:
            return Fields({**Fields.of(content, "the content", extent.name).values, _MENDED: bool(errors)}, extent.name)
    raise damaged(extent.name, "SigMF metadata", errors[0])


def check_extensions(header: Fields) -> None:
    check_version(header.whole("subbeam:version", EXTENSION_VERSION), EXTENSION_VERSION, header.where)
    for extension in header.get("core:extensions") if isinstance(header.get("core:extensions"), list) else ():
        name = extension.get("name") if isinstance(extension, dict) else None
        if name and name not in _KNOWN_EXTENSIONS and extension.get("optional") is False:
            raise InputError(
                f"{header.where} requires the SigMF extension {str(name)[:40]!r}, which subbeam does not know. "
                'If the samples can be read without it, set its "optional" to true.'
            )


def _sample_type(header: Fields, channels: int) -> np.dtype:
    name = str(header.get("core:datatype")).strip().lower()
    if re.fullmatch(r"r[fiu]\d+(_[lb]e)?", name):
        raise InputError(
            f"{header.where} describes {channels} channel(s) of real-valued samples ({name}), which is not array data: "
            "a direction needs phase. Record complex samples, I and Q, from each antenna."
        )
    if not re.fullmatch(r"c[fiu]\d+(_[lb]e)?", name) or (dtype := sample_type(name)) is None:
        raise header.wrong("core:datatype", "a complex type such as cf32_le or ci16_le")
    return dtype


def _starts(captures: list[Fields], header: Fields) -> list[int]:
    """Where each capture starts among the file's samples. A split recording may count from its `core:offset`."""
    starts, offset = [capture.whole("core:sample_start") for capture in captures], header.whole("core:offset")
    if starts != sorted(starts):
        raise InputError(f"{header.where}: the captures are not in the order of their core:sample_start. Sort them.")
    return [start - offset for start in starts] if starts[0] >= offset else starts


def _captures(listed: list[Fields], header: Fields, data: Extent, sample_bytes: int, notes: list[str]) -> list[Capture]:
    starts = _starts(listed, header)
    end_bytes = data.size - header.whole("core:trailing_bytes")
    captures: list[Capture] = []
    header_bytes, shift = 0, header.whole("core:offset")
    for fields, start, stop in zip(listed, starts, [*starts[1:], math.inf], strict=True):
        header_bytes += fields.whole("core:header_bytes")
        offset_bytes = header_bytes + start * sample_bytes
        held, spare_bytes = divmod(end_bytes - offset_bytes, sample_bytes)
        if held <= 0 and not captures:
            raise InputError(
                f"{data.name} has {data.size:,} bytes, which end before its first capture, at sample {start:,}. "
                "The data is cut off or belongs to other metadata."
            )
        shift = fields.whole("core:global_index", start + shift) - start
        time_ns = parse_time_ns(fields.get("core:datetime"))
        if (samples := int(min(held, stop - start))) > 0:
            captures.append(Capture(start + shift, samples, offset_bytes, fields, time_ns))
        if held < stop - start:
            if spare_bytes or held < 0 or stop != math.inf:
                notes.append(f"{data.name} is cut off. It was read up to its last whole pulse.")
            break
    if captures and starts[0] > 0:
        notes.append(f"The {starts[0]:,} samples before the first capture of {data.name} were left out.")
    return captures


def _check_hash(header: Fields, data: Extent, notes: list[str]) -> None:
    stated = header.get("core:sha512")
    if not stated or data.size > MOST_VERIFIED_BYTES:
        return
    if hashlib.sha512(data.bytes(0, data.size)).hexdigest() != str(stated).lower():
        notes.append(f"{data.name} does not match its core:sha512, so it was changed or cut off after recording.")


def dataset(meta: Fields, data: Extent, notes: list[str]) -> Dataset:
    header = Fields.of(meta.get("global"), "global", meta.where)
    check_extensions(header)
    channels = header.whole("core:num_channels", 1, 1, MOST_CELLS * MOST_CHANNELS)
    dtype = _sample_type(header, channels)
    listed = [Fields.of(capture, "a capture", meta.where) for capture in meta.items("captures") or [{}]]
    captures = _captures(listed, header, data, channels * dtype.itemsize, notes)
    if any(capture.time_ns is None and capture.fields.get("core:datetime") is not None for capture in captures):
        notes.append(f"A core:datetime in {meta.where} is not an ISO 8601 time, and was ignored.")
    if meta.get(_MENDED):
        notes.append(f"{meta.where} is cut off, so any gap or new time after its last whole capture is not known.")
    _check_hash(header, data, notes)
    return Dataset(header, data, dtype, channels, captures)


def renumbered(captures: list[Capture]) -> list[Capture]:
    """With indices that rise. Where a recorder's count fell back, the samples follow on after a gap of one."""
    rising: list[Capture] = []
    shift = 0
    for capture in captures:
        if rising and capture.index + shift < (end := rising[-1].index + rising[-1].samples):
            shift = end + 1 - capture.index
        rising.append(replace(capture, index=capture.index + shift) if shift else capture)
    return rising
