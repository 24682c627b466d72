"""Lists the arrays in an HDF5 file, which a MAT v7.3 file is too."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, import_extra
from subbeam.core.limits import MOST_BLOCK_BYTES, MOST_VARIABLES, check_limit
from subbeam.storage.files import damaged, reading
from subbeam.storage.stored import Variable

_CHUNK_CACHE_BYTES = 32 << 20


@contextmanager
def _as_message(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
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


def _variable(name: str, dataset: Any, path: Path, from_matlab: bool) -> Variable:
    checked: list[bool] = []

    def read(axis: int, start: int, stop: int) -> np.ndarray:
        with _as_message(path):
            if not checked:
                _check_held(dataset, path)
                checked.append(True)
            if not dataset.shape:
                return np.asarray(dataset[()])
            stored_axis = dataset.ndim - 1 - axis if from_matlab else axis
            values = dataset[(slice(None),) * stored_axis + (slice(start, stop),)]
            return values.T if from_matlab else values

    return Variable(name, dataset.shape[::-1] if from_matlab else dataset.shape, dataset.dtype, read)


def _attributes(prefix: str, node: Any) -> Iterator[Variable]:
    """A rate, a frequency or a unit is often kept as an attribute."""
    for key in node.attrs:
        if str(key).lower().endswith(("unit", "units")) and node.attrs.get_id(key).dtype.kind in "SO":
            words = [
                each.decode(errors="replace") if isinstance(each, bytes) else each
                for each in np.ravel(node.attrs[key])[:1]
            ]
            value = np.asarray(str(words[0]) if words else "")
            yield Variable(f"{prefix}@{key}", value.shape, value.dtype, lambda *_, value=value: value)
        elif node.attrs.get_id(key).dtype.kind in "iuf" and node.attrs.get_id(key).shape is not None:
            value = np.asarray(node.attrs[key])
            yield Variable(f"{prefix}@{key}", value.shape, value.dtype, lambda *_, value=value: value)


def hdf5_variables(path: Path) -> list[Variable]:
    h5py = import_extra("h5py", "hdf5", f"Reading {path}, an HDF5 or MAT v7.3 file,")
    with reading(path) as start:
        from_matlab = start.read(6) == b"MATLAB"
    variables: list[Variable] = []

    def visit(name: str | bytes, node: Any) -> None:
        name = name.decode(errors="replace") if isinstance(name, bytes) else name
        check_limit(f"The number of variables in {path}", len(variables), MOST_VARIABLES)
        if from_matlab and (name.startswith("#") or "MATLAB_empty" in node.attrs):
            return
        if isinstance(node, h5py.Dataset) and node.shape is not None and not node.dtype.hasobject:
            variables.append(_variable(name.replace("/", ".") if from_matlab else name, node, path, from_matlab))
        if not from_matlab:
            variables.extend(_attributes(name, node))

    with _as_message(path):
        file = h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
        visit("", file)
        file.visititems(visit)
    return variables
