"""The files of one capture: its numbered parts, and the setup that lies beside them."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, count, takewhile
from pathlib import Path

import numpy as np

from subbeam.core.errors import InputError
from subbeam.storage.files import sibling
from subbeam.storage.stored import Extent

SETUP_ENDINGS = (".cfg", ".mmwave.json", "_LogFile.txt", ".lua")
SAVED_KEY = "subbeam:ti"
# The DCA1000's software starts a new file after each gigabyte, in the middle of a frame.
_PART = re.compile(r"(.*)(_raw_)([0-9]{1,6})", re.IGNORECASE)
_CASCADE_FILE = re.compile(r"(master|slave[123])_([0-9]{4})_(data|idx)\.bin", re.IGNORECASE)
# Each frame that a demonstration sends to its serial port starts with these bytes, and is at most so long.
_UART_MARK, _LONGEST_UART_FRAME = bytes([2, 1, 4, 3, 6, 5, 8, 7]), 1 << 17


def refuse_points(path: Path) -> None:
    whole = Extent.of_file(path)
    if _UART_MARK in whole.bytes(0, min(whole.size, _LONGEST_UART_FRAME)):
        raise InputError(
            f"{path} came from a TI demonstration's serial port (UART). It holds the points that the radar detected, "
            "and no samples. To get samples, add lvdsStreamCfg -1 0 1 0 to the .cfg, and capture with a DCA1000."
        )


def cascade_files(path: Path) -> dict[tuple[str, int, str], Path]:
    """By chip, part and kind: the files of a cascade capture in this folder, or beside this file if it is one."""
    if not (path.is_dir() or (_CASCADE_FILE.fullmatch(path.name) and path.is_file())):
        return {}
    try:
        found = [
            (file, _CASCADE_FILE.fullmatch(file.name)) for file in (path if path.is_dir() else path.parent).iterdir()
        ]
    except OSError:
        return {}
    return {(name[1].lower(), int(name[2]), name[3].lower()): file for file, name in found if name}


def is_cascade(path: Path) -> bool:
    return bool(cascade_files(path))


def is_setup(name: str) -> bool:
    return name.lower().endswith(tuple(ending.lower() for ending in SETUP_ENDINGS))


def setup_beside(path: Path) -> Path | None:
    stems = [path.stem, *([part[1]] if (part := _PART.fullmatch(path.stem)) else [])]
    return next(filter(None, (sibling(path.parent, stem + ending) for stem in stems for ending in SETUP_ENDINGS)), None)


def is_saved_feed(meta: Path) -> bool:
    """Whether SigMF metadata is that of a DCA1000's words, which have the key near their start."""
    whole = Extent.of_file(meta)
    return meta.suffix.lower() == ".sigmf-meta" and f'"{SAVED_KEY}"'.encode() in whole.bytes(
        0, min(whole.size, 1 << 16)
    )


def part_number(path: Path) -> int:
    return int(part[3]) if (part := _PART.fullmatch(path.stem)) else 0


def parts_of(path: Path) -> list[Path]:
    """The unbroken run of parts that holds this one."""
    if (part := _PART.fullmatch(path.stem)) is None:
        return [path]

    def from_here(step: int) -> list[Path]:
        numbers = count(int(part[3]) + step, step)
        return list(takewhile(os.path.isfile, (path.with_stem(f"{part[1]}{part[2]}{each}") for each in numbers)))

    return [*reversed(from_here(-1)), path, *from_here(1)]


def once_each(files: Sequence[str]) -> list[str]:
    """Without the parts that another of the files brings with it."""
    kept, joined = [], set[Path]()
    for file in files:
        if Path(file) not in joined:
            kept.append(file)
            joined |= set(parts) if len(parts := parts_of(Path(file))) > 1 else set()
            joined |= set(cascade_files(Path(file)).values())
    return kept


class Joined:
    """The bytes of several files, one after another."""

    def __init__(self, parts: Sequence[Extent]) -> None:
        self._parts = parts
        self._starts = [0, *accumulate(part.size for part in parts)]
        self.size = self._starts[-1]

    def skip(self, size: int) -> None:
        """Leaves out so many bytes at the start."""
        self._starts, self.size = [start - size for start in self._starts], self.size - size

    def read(self, offset: int, size: int) -> np.ndarray:
        """(size,) uint8, or as much of that as there is."""
        pieces, stop = [], min(offset + size, self.size)
        while offset < stop:
            index = bisect_right(self._starts, offset) - 1
            count = min(stop, self._starts[index + 1]) - offset
            pieces.append(self._parts[index].array(np.uint8, offset - self._starts[index], count))
            offset += count
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.uint8), *pieces])
