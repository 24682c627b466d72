"""Files that hold named arrays: .npy, .npz, MAT and HDF5."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, unknown_name
from subbeam.core.limits import MOST_BLOCK_BYTES, check_limit
from subbeam.storage.files import reading
from subbeam.storage.hdf5 import hdf5_variables
from subbeam.storage.matlab import mat_variables
from subbeam.storage.numpy_files import npy_variables, npz_variables
from subbeam.storage.samples import is_complex, part_names, split_parts
from subbeam.storage.stored import Variable, distinct

LISTERS: dict[str, Callable[[Path], list[Variable]]] = {
    "npy": npy_variables,
    "npz": npz_variables,
    "mat": mat_variables,
    "hdf5": hdf5_variables,
}
_EXTENSIONS = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5"}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB 5.0": "mat",
}
_HDF5_AFTER_MAT_HEADER = slice(512, 516)
_MOST_LISTED = 20
NOT_SAMPLES = ("positions", "truth_", "array_", "look", "calibration", "correction", "gains", "coupling")


def container_format(path: Path) -> str | None:
    """By the first bytes, and failing that by the extension."""
    with reading(path) as file:
        start = file.read(1024)
    if start.startswith(b"MATLAB") and start[_HDF5_AFTER_MAT_HEADER] == b"\x89HDF":
        return "hdf5"
    signed = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(signed, _EXTENSIONS.get(path.suffix.lower()))


def _nodes(variable: Variable) -> tuple[str, ...]:
    """Its groups or structs, and then its own name."""
    return tuple(re.split(r"[/.@]", variable.name.lstrip("@")))


def short_name(variable: Variable) -> str:
    """Without its groups or structs, in lower case."""
    return _nodes(variable)[-1].lower()


def _joined(real: Variable, imaginary: Variable) -> Variable:
    def read(axis: int, start: int, stop: int) -> np.ndarray:
        return np.stack([real.read(axis, start, stop), imaginary.read(axis, start, stop)], axis=-1).view(dtype)[..., 0]

    dtype = np.dtype([("i", real.dtype.newbyteorder("=")), ("q", real.dtype.newbyteorder("="))])
    return Variable(f"{real.name}+{imaginary.name}", real.shape, dtype, read)


def joined_parts(variables: Sequence[Variable]) -> list[Variable]:
    """Complex variables made of two real ones with names such as `I` and `Q`, or `rx_real` and `rx_imag`."""
    real_ones = {each.name.lower(): each for each in variables if each.dtype.kind in "iuf" and each.shape}
    pairs = [
        (real, real_ones.get(name.removesuffix(first) + second))
        for name, real in real_ones.items()
        for first, second in (("i", "q"), ("re", "im"), ("real", "imag"))
        if re.search(rf"(^|[/._]){first}$", name)
    ]
    return [
        _joined(real, other)
        for real, other in pairs
        if other and (other.shape, other.dtype) == (real.shape, real.dtype)
    ]


def listing(variables: Sequence[Variable]) -> str:
    variables = [each for each in variables if not each.refusal]
    more = f" and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return (", ".join(map(str, variables[:_MOST_LISTED])) or "no numeric array") + more


def by_name(variables: Sequence[Variable], name: str, path: Path) -> Variable:
    matches = [variable for variable in variables if variable.name == name.lstrip("/")] or [
        variable for variable in variables if name.lstrip("/").lower() in (variable.name.lower(), short_name(variable))
    ]
    matches = distinct(matches) or [each for each in variables if each.name.startswith(f"{name}{{")]  # a whole cell
    if len(matches) != 1:
        raise unknown_name(f"variable in {path}:", name, [variable.name for variable in variables[:100]])
    if matches[0].refusal:
        raise InputError(matches[0].refusal)
    return matches[0]


def small_values(variable: Variable, path: Path) -> np.ndarray:
    """All of a variable that is not the samples, such as positions or gains."""
    size_bytes = variable.size * variable.dtype.itemsize
    check_limit(
        f"The size in bytes of {variable.name!r} in {path}", size_bytes, MOST_BLOCK_BYTES, "Is it the right one?"
    )
    values = variable.whole()
    if part_names(values.dtype):
        real, imaginary = split_parts(values)
        return real + 1j * imaginary
    return values


def outside_cells(candidates: list[Variable]) -> list[Variable]:
    """What lies in a MATLAB cell is taken only if nothing else fits."""
    return [each for each in candidates if "{" not in each.name] or candidates


def only_variable(path: Path, name: str | None, fits: Callable[[Variable], bool], what: str) -> Variable:
    """The named variable of a container, or else the only one that fits."""
    variables = LISTERS[container_format(path) or "npy"](path)
    if name is not None:
        return by_name(variables, name, path)
    candidates = outside_cells(distinct([variable for variable in variables if fits(variable)]))
    if not candidates:
        raise InputError(f"{path} holds no {what}. It has {listing(variables)}.")
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds several candidates for {what}: {listing(candidates)}. "
            f"Pick one by writing its name after the file's, as in {path.name}:{candidates[0].name}"
        )
    return candidates[0]


def _may_be_samples(variable: Variable) -> bool:
    is_paired = len(variable.shape) > 2 and variable.shape[-1] == 2
    is_long = len(variable.shape) > 1 and 1 < max(variable.shape) < variable.size
    return is_long and (is_complex(variable.dtype) or is_paired) and not short_name(variable).startswith(NOT_SAMPLES)


def beside(variables: Sequence[Variable], chosen: Variable) -> list[Variable]:
    """The variables that can describe `chosen`, nearest first, and of each name only the nearest.

    Its own attributes come first, then its group, and so on outward. A group that holds other samples describes those.
    """
    own = _nodes(chosen)
    variables = [
        each
        for each in variables
        if chosen.name.startswith(each.name[: each.name.rfind("}") + 1])  # not from another item of a cell
        and (each.read is not chosen.read or each.name == chosen.name)
    ]
    others = [
        _nodes(each)
        for each in (*variables, *joined_parts(variables))
        if _may_be_samples(each) or short_name(each) == short_name(chosen)
    ]
    taken = {nodes[:depth] for nodes in others for depth in range(1, len(nodes) + 1)}
    ranked = []
    for variable in variables:
        groups = _nodes(variable)[:-1]
        shared = sum(1 for _ in takewhile(bool, map(eq, groups, own)))
        if shared == len(groups) or groups[: shared + 1] not in taken:
            ranked.append(((-shared, len(groups)), variable))
    ranked.sort(key=lambda each: each[0])
    nearest = {short_name(variable): rank for rank, variable in reversed(ranked)}
    return [variable for rank, variable in ranked if rank == nearest[short_name(variable)]]


def find(variables: Sequence[Variable], name: str, path: Path) -> np.ndarray | None:
    named = [variable for variable in variables if short_name(variable) == name]
    values = small_values(named[0], path) if named else None
    for other in named[1:]:
        if small_values(other, path).tolist() != np.asarray(values).tolist():
            raise InputError(
                f"{path} gives both {named[0].name} and {other.name}, which differ. Keep the one that holds in the "
                "same group as the samples."
            )
    return values


def scalar(variables: Sequence[Variable], name: str, path: Path, low: float = -np.inf) -> Any:
    """The one finite number above `low` that is stored under `name`, or None."""
    values = find(variables, name, path)
    if values is None:
        return None
    if values.size != 1 or values.dtype.kind not in "iuf" or not low < values.item() < np.inf:
        raise InputError(
            f"{name} in {path} must be one number{'' if low < 0 else f' above {low:g}'}. Mend or remove it."
        )
    return values.item()


def is_scalar(variables: Sequence[Variable], name: str) -> bool:
    return any(short_name(variable) == name and variable.size == 1 for variable in variables)
