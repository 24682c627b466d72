"""Lists the arrays in an HDF5 file, which a MAT v7.3 file is too."""

import errno
import math
import posixpath
import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from itertools import takewhile
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, import_extra
from subbeam.core.limits import MOST_BLOCK_BYTES, MOST_CHANNELS, MOST_VARIABLES, check_limit
from subbeam.storage.files import damaged, reading
from subbeam.storage.stored import Variable, as_cell, unreadable

_CHUNK_CACHE_BYTES = 32 << 20
_MOST_DEPTH, _MOST_CHAINED_LINKS = 64, 4
_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)


@contextmanager
def _as_message(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _ERRORS as error:
        raise damaged(path, "an HDF5 file", error) from None


def _check_held(dataset: Any, path: Path) -> None:
    """HDF5 makes up zeros for whatever was never written, and can point into other files."""
    where = f"{dataset.name!r} in {path}"
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{where} keeps its data in other files. Copy it into one file, with h5repack for example.")
    if dataset.chunks is None:
        complete = dataset.id.get_storage_size() >= dataset.nbytes
    else:
        chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
        check_limit(f"The chunk size in bytes of {where}", chunk_bytes, MOST_BLOCK_BYTES, "Save smaller chunks.")
        chunks = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        complete = dataset.id.get_num_chunks() >= chunks
    if not complete:
        raise InputError(f"{where} claims the shape {dataset.shape}, but not all of it was written. Save it again.")


def _missing_filters(dataset: Any) -> list[str]:
    is_available, plist = import_module("h5py.h5z").filter_avail, dataset.id.get_create_plist()
    filters = [plist.get_filter(index) for index in range(plist.get_nfilters())]
    if not all(is_available(number) for number, *_ in filters):
        with suppress(ImportError):
            import_module("hdf5plugin")  # which registers its filters
    return [f"{number} {_text(name)[:40]}".strip() for number, _, _, name in filters if not is_available(number)]


def _variable(name: str, dataset: Any, path: Path, from_matlab: bool) -> Variable:
    @cache
    def missing_filters() -> list[str]:
        _check_held(dataset, path)
        return _missing_filters(dataset)

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        with _as_message(path):
            missing = missing_filters()
            if not dataset.shape:
                return np.asarray(dataset[()])
            stored_axis = dataset.ndim - 1 - axis if from_matlab else axis
            try:
                values = dataset[(slice(None),) * stored_axis + (slice(start, stop),)]
            except OSError:
                if not missing:
                    raise
                raise InputError(
                    f"{name!r} in {path} is compressed with the HDF5 filter {missing[0]}, which is not installed. "
                    "pip install hdf5plugin adds the usual ones. Or save the file with gzip."
                ) from None
            return values.T if from_matlab else values

    return Variable(name, dataset.shape[::-1] if from_matlab else dataset.shape, dataset.dtype, read)


def _constant(name: str, value: np.ndarray) -> Variable:
    return Variable(name, value.shape, value.dtype, lambda *_: value)


def _attribute(name: str, node: Any, key: Any) -> Variable | None:
    """A rate, a frequency or a unit is often kept as an attribute, and a number sometimes as text."""
    stored = node.attrs.get_id(key)
    if stored.shape is None or stored.dtype.kind not in "iufSO":
        return None
    if stored.dtype.kind in "iuf":
        return _constant(name, np.asarray(node.attrs[key]))
    first = next(iter(np.ravel(node.attrs[key])), "")
    text = first.decode(errors="replace") if isinstance(first, bytes) else str(first)
    if name.lower().endswith(("unit", "units")):
        return _constant(name, np.asarray(text))
    is_number = math.prod(stored.shape) == 1 and re.fullmatch(r"\s*[+-]?\d+\.?\d*(e[+-]?\d+)?\s*", text.lower())
    return _constant(name, np.asarray(float(text))) if is_number else None


def _text(name: str | bytes) -> str:
    return name.decode(errors="replace") if isinstance(name, bytes) else name


class _Lister:
    """Walks the groups. No link is handed to HDF5 to follow, since it would open other files."""

    def __init__(self, h5py: Any, path: Path, from_matlab: bool) -> None:
        self._h5py, self._path, self._from_matlab = h5py, path, from_matlab
        self.names: dict[Any, str] = {}  # under which each group or dataset was first met
        self.links: dict[str, str] = {}  # further names, and those that they stand for
        self.variables: list[Variable] = []

    def _add(self, variable: Variable | None) -> None:
        self.variables += [] if variable is None else [variable]
        check_limit(f"The number of variables in {self._path}", len(self.variables), MOST_VARIABLES)

    @contextmanager
    def _unless_odd(self, name: str) -> Iterator[None]:
        """One item of a type that numpy lacks must not cost the rest."""
        try:
            yield
        except InputError:
            raise
        except _ERRORS as error:
            self._add(unreadable(name, f"{name!r} in {self._path} cannot be read: {error}. Save it as plain numbers."))

    def visit(self, name: str, node: Any, depth: int = 0) -> None:
        if (first := self.names.setdefault(node.id, name)) != name:
            self.links[name] = first
            return
        if depth > _MOST_DEPTH or (self._from_matlab and (name.startswith("#") or "MATLAB_empty" in node.attrs)):
            return
        if isinstance(node, self._h5py.Dataset):
            with self._unless_odd(name):
                self._dataset(name, node, depth)
        for key in () if self._from_matlab else node.attrs:
            with self._unless_odd(attribute := f"{name}@{_text(key)}"):
                self._add(_attribute(attribute, node, key))
        for key in node if isinstance(node, self._h5py.Group) else ():
            self._member(name, node, key, depth)

    def _member(self, parent: str, group: Any, key: str | bytes, depth: int) -> None:
        name = f"{parent}{'.' if self._from_matlab else '/'}{_text(key)}" if parent else _text(key)
        links, raw = group.id.links, key if isinstance(key, bytes) else key.encode()
        if (kind := links.get_info(raw).type) == self._h5py.h5l.TYPE_HARD:
            self.visit(name, group[key], depth + 1)
        elif kind == self._h5py.h5l.TYPE_SOFT:
            self.links[name] = posixpath.normpath(posixpath.join("/", parent, _text(links.get_val(raw)))).strip("/")
        else:
            target = ":".join(map(_text, links.get_val(raw)))
            told = f"{name!r} in {self._path} is an external link to {target!r}, which is not followed."
            self._add(unreadable(name, f"{told} Give that file, or copy the data into this one."))

    def _dataset(self, name: str, dataset: Any, depth: int) -> None:
        if dataset.shape is None:
            return
        if not dataset.dtype.hasobject:
            self._add(_variable(name, dataset, self._path, self._from_matlab))
        elif (
            self._from_matlab
            and dataset.attrs.get("MATLAB_class") in (b"cell", "cell")
            and dataset.size <= MOST_CHANNELS
        ):
            _check_held(dataset, self._path)
            first = len(self.variables)
            for number, reference in enumerate(np.ravel(dataset[()]), 1):
                self.visit(f"{name}{{{number}}}", dataset.file[reference], depth + 1)
            self.variables[first:] = as_cell(name, self.variables[first:], dataset.size)


def _linked(variables: list[Variable], links: dict[str, str]) -> list[Variable]:
    """The variables under the further names that links give them. They share their `read`."""
    known, names = variables, sorted({each.name for each in variables})
    for _ in range(_MOST_CHAINED_LINKS):
        found = {each.name: each for each in known}
        for link, target in links.items():
            is_loop = not target or link.startswith(f"{target}/")
            for name in (
                () if is_loop else takewhile(methodcaller("startswith", target), names[bisect_left(names, target) :])
            ):
                alias = link + name[len(target) :]
                if name[len(target) :][:1] in "/@" and alias not in found and len(found) < 2 * MOST_VARIABLES:
                    found[alias] = replace(found[name], name=alias)
        if len(found) == len(known):
            break
        known, names = list(found.values()), sorted(found)
    return known


def _opened(h5py: Any, path: Path) -> Any:
    open_file = partial(h5py.File, path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    try:
        return open_file()
    except OSError as error:
        cause = str(error).lower()
        if "lock" in cause.replace("block", "") and error.errno in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            return open_file(locking=False)  # as on some network drives
        if "unable to lock" not in cause and "already open" not in cause:
            raise
    with suppress(OSError):
        return open_file(swmr=True)
    raise InputError(
        f"{path} is open in the program that writes it, so its content may not be whole yet. Close it there, or have "
        "it written in SWMR mode. If that program has crashed, run h5clear -s on the file."
    )


def hdf5_variables(path: Path) -> list[Variable]:
    h5py = import_extra("h5py", "hdf5", f"Reading {path}, an HDF5 or MAT v7.3 file,")
    with reading(path) as start:
        lister = _Lister(h5py, path, from_matlab=start.read(6) == b"MATLAB")
    with _as_message(path):
        lister.visit("", _opened(h5py, path)["/"])
    variables = _linked(lister.variables, lister.links)
    names = {each.name for each in variables} | set(lister.names.values())
    return variables + [
        unreadable(link, f"{link!r} in {path} is a link to {target!r}, which is not in the file. Mend the link.")
        for link, target in lister.links.items()
        if link not in names and target not in names and target not in lister.links
    ]
