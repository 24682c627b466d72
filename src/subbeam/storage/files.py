"""Opens and writes files so that every failure becomes a message."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from subbeam.core.errors import InputError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike) -> Path:
    found = Path(os.path.expanduser(path))
    if os.path.isdir(found):
        raise InputError(f"{found} is a folder. Name a file in it.")
    if not os.path.exists(found):
        raise InputError(f"There is no file {found}. Check the name and the folder.")
    if not os.path.isfile(found):
        raise InputError(f"{found} is a pipe or a device. Save its data to a file first.")
    return found


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    try:
        with existing_file(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the file and its rights.") from None


def cannot_write(path: PathLike, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Check the folder, its rights and its space.")


def refuse_existing(path: PathLike) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists already. Choose another name, or give --overwrite.")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(path)
    partial = target.parent / f".{target.name}.{os.getpid()}.partial"
    try:
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


def sibling(folder: Path, name: str) -> Path | None:
    """The file of that name in the folder, in any letter case."""
    if os.path.isfile(folder / name):
        return folder / name
    return next((path for path in sorted(folder.glob("*")) if path.name.lower() == name.lower()), None)


def split_variable(text: PathLike) -> tuple[Path, str | None]:
    """Splits FILE:VARIABLE. A file whose own name holds a colon is left whole."""
    file, colon, variable = os.fspath(text).rpartition(":")
    if colon and not os.path.exists(text) and os.path.isfile(file):
        return Path(file), variable
    return Path(text), None


def cut_off(path: object, promised_bytes: int, held_bytes: int) -> InputError:
    return InputError(
        f"{path} is cut off: it should hold {promised_bytes:,} bytes and has {max(held_bytes, 0):,}. "
        "Copy or save it again."
    )


def damaged(path: object, kind: str, cause: object) -> InputError:
    return InputError(f"{path} is cut off, damaged or not {kind} ({cause}). Copy or save it again.")
