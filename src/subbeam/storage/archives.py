"""The files inside zip and tar archives. What is compressed is unpacked to a temporary file when it is first read."""

import bz2
import gzip
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_COMPRESSION, MOST_VARIABLES, check_limit
from subbeam.storage.files import cut_off, damaged, reading
from subbeam.storage.stored import CHUNK_BYTES, Extent, unpacked

_ZIP_ENTRY = struct.Struct("<4s22xHH")
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open, b"BZh": bz2.open}
_BROKEN = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error, EOFError, OSError)
_BAD_HEADER = (ValueError, RuntimeError, OverflowError, MemoryError)


@contextmanager
def _as_message(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_BROKEN, *_BAD_HEADER) as error:
        raise damaged(path, kind, str(error) or "a header is too long") from None


@contextmanager
def zip_archive(path: Path, kind: str) -> Iterator[zipfile.ZipFile]:
    """`kind` is what the file should be, for messages."""
    with reading(path) as file, _as_message(path, kind), zipfile.ZipFile(file) as archive:
        yield archive


def zip_extent(path: Path, whole: Extent, member: zipfile.ZipInfo, kind: str) -> Extent:
    def chunks() -> Iterator[bytes]:
        with zip_archive(path, kind) as archive, archive.open(member) as file:
            yield from iter(partial(file.read, CHUNK_BYTES), b"")

    if member.flag_bits & 1:
        raise InputError(f"{path} is locked with a password. Unpack it first.")
    _, name_bytes, extra_bytes = _ZIP_ENTRY.unpack(whole.bytes(member.header_offset, _ZIP_ENTRY.size))
    packed = whole.part(member.header_offset + _ZIP_ENTRY.size + name_bytes + extra_bytes, member.compress_size)
    if member.compress_type == zipfile.ZIP_STORED:
        return packed
    if member.compress_type != zipfile.ZIP_DEFLATED:
        raise InputError(f"{path} is compressed by another method than deflate. Unpack it, or save it again.")
    if member.file_size > MOST_COMPRESSION * packed.size:
        raise cut_off(path, member.file_size, packed.size)
    return unpacked(chunks, member.file_size, str(path))


def _decompressed(path: Path, whole: Extent, unpacker: Callable[[Any], Any], kind: str) -> Extent:
    """Such a file does not say how large it will be, so it is unpacked at once."""

    def chunks() -> Iterator[bytes]:
        size = 0
        with reading(path) as packed, _as_message(path, kind), unpacker(packed) as file:
            for chunk in iter(partial(file.read, CHUNK_BYTES), b""):
                if (size := size + len(chunk)) > MOST_COMPRESSION * whole.size + CHUNK_BYTES:
                    raise InputError(
                        f"{path} unpacks to over {MOST_COMPRESSION:,} times its size, which is the limit. If it does "
                        "hold samples, unpack it first."
                    )
                yield chunk

    extent = unpacked(chunks, 0, str(path))
    with extent.open() as file:
        return replace(extent, size=file.seek(0, 2))


def _tar_members(path: Path, whole: Extent, kind: str) -> Iterator[tuple[str, Extent | None]]:
    with whole.open() as file, _as_message(path, kind):
        file.seek(0)
        for member in tarfile.open(fileobj=file, mode="r:"):  # noqa: SIM115 (`file` closes)
            extent = whole.part(member.offset_data, member.size)
            yield member.name, extent if member.isfile() and not member.issparse() else None


def _zip_members(path: Path, whole: Extent, kind: str) -> Iterator[tuple[str, Extent | None]]:
    with zip_archive(path, kind) as archive:
        for member in archive.infolist():
            yield member.filename, None if member.is_dir() else zip_extent(path, whole, member, kind)


def archived_files(path: Path, kind: str) -> dict[PurePosixPath, Extent]:
    """By name: the files of a zip archive, or of a tar archive that may be compressed. The content tells which."""
    whole, files = Extent.of_file(path), {}
    start = whole.bytes(0, min(whole.size, 512))
    is_tar = start[257:262] == b"ustar"  # it starts with a name, which may look like any signature
    for signature, unpacker in _UNPACKERS.items():
        if start.startswith(signature) and not is_tar:
            whole = _decompressed(path, whole, unpacker, kind)
    members = _zip_members if start.startswith(b"PK\x03\x04") else _tar_members
    for count, (text, extent) in enumerate(members(path, whole, kind), 1):
        check_limit(f"The number of files in {path}", count, MOST_VARIABLES)
        name = PurePosixPath(text.replace("\\", "/"))
        if extent is not None and not name.name.startswith("._"):
            files[name] = replace(extent, name=f"{name.name} in {path}")
    return files
