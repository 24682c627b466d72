"""The files of one capture: its numbered parts, and the setup that lies beside them."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, count, takewhile
from pathlib import Path

import numpy as np

from subbeam.storage.files import sibling
from subbeam.storage.stored import Extent

SETUP_ENDINGS = (".cfg", ".mmwave.json", "_LogFile.txt", ".lua")
SAVED_KEY = "subbeam:ti"
# The DCA1000's software starts a new file after each gigabyte, in the middle of a frame.
_PART = re.compile(r"(.*)(_raw_)([0-9]{1,6})", re.IGNORECASE)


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
    return kept


class Joined:
    """The bytes of several files, one after another."""

    def __init__(self, parts: Sequence[Extent]) -> None:
        self._parts = parts
        self._starts = [0, *accumulate(part.size for part in parts)]
        self.size = self._starts[-1]

    def read(self, offset: int, size: int) -> np.ndarray:
        """(size,) uint8, or as much of that as there is."""
        pieces, stop = [], min(offset + size, self.size)
        while offset < stop:
            index = bisect_right(self._starts, offset) - 1
            count = min(stop, self._starts[index + 1]) - offset
            pieces.append(self._parts[index].array(np.uint8, offset - self._starts[index], count))
            offset += count
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.uint8), *pieces])
