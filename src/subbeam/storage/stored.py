"""Arrays that lie in a file, read a slice at a time."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from subbeam.core.errors import InputError
from subbeam.storage.files import cut_off, reading
from subbeam.storage.samples import is_complex

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
CHUNK_BYTES = 1 << 20
_MAPPED_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class Variable:
    """A named array in a file. `read(axis, start, stop)` gives that slice of one axis, with all of the others.

    Two names for the same array share their `read`. `refusal` says why one that is only named cannot be read.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int, int], np.ndarray]
    refusal: str | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> np.ndarray:
        return self.read(0, 0, self.shape[0] if self.shape else 1)

    def __str__(self) -> str:
        return f"{self.name!r} ({' x '.join(map(str, self.shape)) or 'one'} {self.dtype.name})"


def unreadable(name: str, refusal: str) -> Variable:
    def read(*_: int) -> np.ndarray:
        raise InputError(refusal)

    return Variable(name, (), np.dtype(float), read, refusal)


def distinct(variables: Sequence[Variable]) -> list[Variable]:
    """Each array under the first of its names."""
    return list({each.read: each for each in reversed(variables)}.values())[::-1]


def as_cell(name: str, members: list[Variable], count: int) -> list[Variable]:
    """What a MATLAB cell of `count` items holds. Complex vectors of one length, as of channels, become one matrix."""
    forms = {(each.size, each.dtype) for each in members}
    are_vectors = all(max(each.shape, default=0) == each.size > 1 and each.name.endswith("}") for each in members)
    if len(members) != count or count < 2 or len(forms) > 1 or not are_vectors or not is_complex(members[0].dtype):
        return members

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        rows, span = (members[start:stop], (0, members[0].size)) if axis == 0 else (members, (start, stop))
        return np.stack([each.read(int(np.argmax(each.shape)), *span).ravel() for each in rows])

    return [Variable(f"{name}{{:}}", (count, members[0].size), members[0].dtype, read)]


@dataclass(frozen=True)
class Extent:
    """A run of bytes in a file. `name` is for messages."""

    open: Opener
    offset: int
    size: int
    name: str

    @classmethod
    def of_file(cls, path: Path) -> "Extent":
        with reading(path) as file:
            return cls(partial(reading, path), 0, file.seek(0, 2), str(path))

    def part(self, offset: int, size: int) -> "Extent":
        if offset < 0 or size < 0 or offset + size > self.size:
            raise cut_off(self.name, offset + size, self.size)
        return Extent(self.open, self.offset + offset, size, self.name)

    def array(self, dtype: np.dtype | type, offset: int, count: int) -> np.ndarray:
        """`count` items from `offset` bytes in."""
        wanted = self.part(offset, count * np.dtype(dtype).itemsize)
        buffer = np.empty(wanted.size, np.uint8)
        with self.open() as file:
            file.seek(wanted.offset)
            if (held := file.readinto(buffer)) < wanted.size:  # type: ignore[attr-defined]
                raise cut_off(self.name, wanted.offset + wanted.size, wanted.offset + held)
        return buffer.view(dtype)

    def bytes(self, offset: int, size: int) -> bytes:
        return self.array(np.uint8, offset, size).tobytes()


def unpacked(chunks: Callable[[], Iterable[bytes]], size: int, name: str) -> Extent:
    """Compressed data, unpacked to a temporary file on first use so that it can be read in any order."""
    files: list[IO[bytes]] = []

    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        if not files:
            file = tempfile.TemporaryFile()  # noqa: SIM115 (closed with the opener)
            weakref.finalize(opener, file.close)
            try:
                file.writelines(chunks())
                file.flush()
            except OSError as error:
                raise InputError(
                    f"Cannot unpack {name} into {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to a folder with more room, or save the file without compression."
                ) from None
            files.append(file)
        yield files[0]

    return Extent(opener, 0, size, name)


def _read_slice(
    extent: Extent, shape: tuple[int, ...], dtype: np.dtype, axis: int, start: int, stop: int
) -> np.ndarray:
    outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    sliced = (*shape[:axis], stop - start, *shape[axis + 1 :])
    run_bytes = inner * dtype.itemsize
    row_bytes = shape[axis] * run_bytes
    if outer == 1 or math.prod(sliced) == 0:
        return extent.array(dtype, start * run_bytes, math.prod(sliced)).reshape(sliced)
    values = np.empty((outer, stop - start, inner), dtype)
    step = max(1, _MAPPED_BYTES // row_bytes)
    with extent.open() as file:
        if (held := file.seek(0, 2)) < extent.offset + extent.size:
            raise cut_off(extent.name, extent.offset + extent.size, held)
        # Each map is dropped at once, so the pages that it touched do not add up.
        for row in range(0, outer, step):
            rows = (min(step, outer - row), shape[axis], inner)
            values[row : row + step] = np.memmap(file, dtype, "r", extent.offset + row * row_bytes, rows)[:, start:stop]
    return values.reshape(sliced)


def stored(name: str, extent: Extent, shape: tuple[int, ...], dtype: np.dtype, *, fortran: bool = False) -> Variable:
    """The array that starts `extent`. One that claims more than the extent holds is refused."""
    extent = extent.part(0, math.prod(shape) * dtype.itemsize)

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        if not shape:
            return extent.array(dtype, 0, 1).reshape(())
        if fortran:
            return _read_slice(extent, shape[::-1], dtype, len(shape) - 1 - axis, start, stop).T
        return _read_slice(extent, shape, dtype, axis, start, stop)

    return Variable(name, shape, dtype, read)
