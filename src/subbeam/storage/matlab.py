"""Lists the numeric arrays in a MAT v5 file (saved with -v6 or -v7), and those in its cells and 1 x 1 structs.

scipy loads a variable whole; this finds where it lies, so that it can be read a slice at a time.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_CHANNELS, MOST_COMPRESSION, MOST_VARIABLES, check_limit
from subbeam.storage.files import cut_off, damaged
from subbeam.storage.stored import CHUNK_BYTES, Extent, Variable, as_cell, stored, unpacked

_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15
_CHAR_CLASS = 4
_CELL_CLASS, _STRUCT_CLASS = 1, 2
_COMPLEX_FLAG = 0x800
_STORAGE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASS_TYPES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_MOST_FIELD_BYTES = 1 << 20
_MOST_DEPTH = 8

Element = tuple[int, Extent]


def _broken(extent: Extent, cause: object) -> InputError:
    return damaged(extent.name, "a MAT file", cause)


def _elements(extent: Extent, order: str) -> Iterator[Element]:
    """The type and the content of each element in turn."""
    offset = 0
    for _ in range(MOST_VARIABLES):
        if offset >= extent.size:
            return
        kind, size = struct.unpack(order + "II", extent.bytes(offset, _TAG_BYTES))
        if kind >> 16:  # a small element shares its tag's eight bytes
            yield kind & 0xFFFF, extent.part(offset + 4, min(kind >> 16, 4))
            size = 0
        else:
            yield kind, extent.part(offset + _TAG_BYTES, size)
        offset += _TAG_BYTES + size + (0 if kind == _COMPRESSED else -size % 8)
    check_limit(f"The number of variables in {extent.name}", MOST_VARIABLES + 1, MOST_VARIABLES)


def _inflate(packed: Extent) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    try:
        for offset in range(0, packed.size, CHUNK_BYTES):
            pending = packed.bytes(offset, min(CHUNK_BYTES, packed.size - offset))
            while pending and not inflater.eof:
                yield inflater.decompress(pending, CHUNK_BYTES)
                pending = inflater.unconsumed_tail
        yield inflater.flush()
    except zlib.error as error:
        raise _broken(packed, error) from None
    if not inflater.eof:
        raise _broken(packed, "a compressed variable ends early")


def _decompressed(packed: Extent, order: str) -> Element:
    tag = next(_inflate(packed), b"")[:_TAG_BYTES]
    if len(tag) < _TAG_BYTES:
        raise _broken(packed, "a compressed variable is empty")
    kind, size = struct.unpack(order + "II", tag)
    if size > MOST_COMPRESSION * packed.size:
        raise cut_off(packed.name, size, packed.size)
    return kind, unpacked(partial(_inflate, packed), _TAG_BYTES + size, packed.name).part(_TAG_BYTES, size)


def _field(parts: Iterator[Element], matrix: Extent, dtype: str) -> np.ndarray:
    _, extent = next(parts, (0, None))
    if extent is None or extent.size > _MOST_FIELD_BYTES:
        raise _broken(matrix, "a variable's header is incomplete or too long")
    return extent.array(np.dtype(dtype), 0, extent.size // np.dtype(dtype).itemsize)


def _text(characters: np.ndarray) -> str:
    return characters.tobytes().split(b"\0")[0].decode("ascii", "replace")


def _numeric(name: str, shape: tuple[int, ...], flags: int, parts: Iterator[Element], order: str) -> Variable | None:
    planes = []
    for kind, extent in (next(parts, (0, None)) for _ in range(2 if flags & _COMPLEX_FLAG else 1)):
        if extent is None or kind not in _STORAGE_TYPES:
            return None
        plane = stored(name, extent, shape, np.dtype(order + _STORAGE_TYPES[kind]), fortran=True)
        if plane.size * plane.dtype.itemsize != extent.size:
            raise _broken(extent, f"{name!r} does not hold what its shape says")
        planes.append(plane)
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    real_type = np.dtype(_CLASS_TYPES[flags & 0xFF])
    if len(planes) == 1:
        return Variable(name, shape, real_type, lambda *where: planes[0].read(*where).astype(real_type, copy=False))
    pair_type = np.dtype([("real", real_type), ("imag", real_type)])
    dtype = np.result_type(real_type, np.complex64) if real_type.kind == "f" else pair_type

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        real = planes[0].read(axis, start, stop)
        values = np.empty(real.shape, pair_type)
        with np.errstate(all="ignore"):
            values["real"], values["imag"] = real, planes[1].read(axis, start, stop)
        return values.view(dtype)

    return Variable(name, shape, dtype, read)


def _matrix_variables(matrix: Extent, order: str, path: tuple[str, ...], depth: int = 0) -> Iterator[Variable]:
    if matrix.size == 0 or depth > _MOST_DEPTH:
        return
    parts = _elements(matrix, order)
    flags = int(_field(parts, matrix, order + "u4")[:1].sum())
    if flags & 0xFF not in (_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, *_CLASS_TYPES):
        return
    shape = tuple(_field(parts, matrix, order + "i4").tolist())
    own_name = _text(_field(parts, matrix, "u1"))
    path = path or (own_name,)
    if not 1 <= len(shape) <= 32 or min(shape) < 0:
        raise _broken(matrix, f"{path[-1]!r} claims an impossible shape")
    if flags & 0xFF == _CHAR_CLASS:
        if path[-1].lower().endswith(("unit", "units")):  # the only text that we need
            word = np.array(_field(parts, matrix, "u1").tobytes().replace(b"\0", b"").decode(errors="replace"))
            yield Variable(".".join(path), (), word.dtype, lambda *_: word)
    elif flags & 0xFF == _CELL_CLASS:
        count = math.prod(shape)
        items = enumerate(parts if count <= MOST_CHANNELS and path[-1] else (), 1)
        named = (((*path[:-1], f"{path[-1]}{{{number}}}"), item) for number, (_, item) in items)
        members = (each for name, item in named for each in _matrix_variables(item, order, name, depth + 1))
        yield from as_cell(".".join(path), list(islice(members, MOST_VARIABLES)), count)
    elif flags & 0xFF != _STRUCT_CLASS:
        if (variable := _numeric(".".join(path), shape, flags, parts, order)) is None:
            raise _broken(matrix, f"{path[-1]!r} lacks its numbers")
        yield variable
    elif set(shape) == {1}:
        width = max(1, int(_field(parts, matrix, order + "i4")[:1].sum()))
        names = _field(parts, matrix, "u1")
        for start, (_, member) in zip(range(0, len(names), width), parts, strict=False):
            yield from _matrix_variables(member, order, (*path, _text(names[start : start + width])), depth + 1)


def mat_variables(path: Path) -> list[Variable]:
    whole = Extent.of_file(path)
    order = {b"IM": "<", b"MI": ">"}.get(whole.bytes(0, _FILE_HEADER_BYTES)[-2:])
    if order is None:
        raise InputError(f"{path} is not a MAT file of version 5 or later. Save it with save(..., '-v7') or '-v7.3'.")
    variables: list[Variable] = []
    for kind, extent in _elements(whole.part(_FILE_HEADER_BYTES, whole.size - _FILE_HEADER_BYTES), order):
        kind, extent = _decompressed(extent, order) if kind == _COMPRESSED else (kind, extent)
        if kind == _MATRIX:
            variables += _matrix_variables(extent, order, ())
    return [variable for variable in variables if variable.name]
