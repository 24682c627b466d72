"""A few numbers that outlive a process, so that its successor neither repeats nor miscounts."""

import mmap
import os
import struct
import zlib
from pathlib import Path
from typing import Any

import msgpack

from subbeam.core.errors import InputError
from subbeam.stream.wire.messages import PACKERS

_MARK = b"subbeam state "
_VERSION = 1
_SLOT_BYTES = 32 << 10
LARGE_SLOT_BYTES = 512 << 10  # holds a few numbers for each channel, or the counters of every shard
_FIRST_LINE_BYTES = 32
_SLOT_HEADER = struct.Struct("<QII")  # serial number, length, checksum


class StateTooLarge(ValueError):
    pass


class Checkpoint:
    """Two slots of a mapped file, written in turn: saving costs microseconds, and a kill can spoil only one.

    Without a path it keeps nothing.
    """

    def __init__(self, path: str | None = None, slot_bytes: int = _SLOT_BYTES) -> None:
        self.saved: dict[str, Any] = {}
        self._serial, self._slot_bytes = 0, slot_bytes
        self._memory = None if path is None else _mapped(Path(path), _FIRST_LINE_BYTES + 2 * slot_bytes)
        if self._memory is None:
            return
        for slot in (0, 1):
            start = self._start(slot)
            serial, length, checksum = _SLOT_HEADER.unpack_from(self._memory, start)
            packed = self._memory[start + _SLOT_HEADER.size : start + _SLOT_HEADER.size + length]
            if length and serial > self._serial and zlib.crc32(packed, serial & 0xFFFFFFFF) == checksum:
                self._serial, self.saved = serial, msgpack.unpackb(packed, unicode_errors="surrogatepass")

    def _start(self, serial: int) -> int:
        return _FIRST_LINE_BYTES + (1 - serial % 2) * self._slot_bytes

    def save(self, values: dict[str, Any]) -> None:
        if self._memory is not None:
            packed = PACKERS.for_us.pack(values)
            if len(packed) > self._slot_bytes - _SLOT_HEADER.size:
                raise StateTooLarge("the state does not fit its file")
            self._serial += 1
            header = _SLOT_HEADER.pack(self._serial, len(packed), zlib.crc32(packed, self._serial & 0xFFFFFFFF))
            start = self._start(self._serial)
            self._memory[start : start + len(header) + len(packed)] = header + packed


def _mapped(path: Path, size: int) -> mmap.mmap:
    first_line = b"%s%d\n" % (_MARK, _VERSION)
    try:
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+b") as file:
            found = file.readline(_FIRST_LINE_BYTES)
            if found and found != first_line:
                cause = "is from a later subbeam" if found.startswith(_MARK) else "is not a subbeam state file"
                raise InputError(f"{path} {cause}. Give --state another path.")
            if os.fstat(file.fileno()).st_size != size:
                file.seek(0)
                file.write(first_line.ljust(size, b"\0"))
                file.flush()
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise InputError(f"Cannot keep state in {path}: {error.strerror}. Give --state another path.") from None
