"""Lists the arrays in .npy and .npz files. Nothing is ever unpickled."""

import io
import tokenize
import warnings
import zipfile
from pathlib import Path

from numpy.lib import format as npy

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_VARIABLES, MOST_VERIFIED_BYTES, check_limit
from subbeam.storage.archives import zip_archive, zip_extent
from subbeam.storage.files import damaged
from subbeam.storage.stored import CHUNK_BYTES, Extent, Variable, stored

_NPY_HEADER_BYTES = 1 << 14
_NPZ = "an .npz file"


def _variable(name: str, start: bytes, extent: Extent) -> Variable | None:
    """The array whose .npy form starts with the bytes `start`. None for Python objects."""
    header = io.BytesIO(start)
    try:
        with warnings.catch_warnings(action="ignore"):
            read_header = npy.read_array_header_1_0 if npy.read_magic(header) == (1, 0) else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(header)
    except (ValueError, TypeError, SyntaxError, IndexError, OverflowError, RecursionError, tokenize.TokenError):
        raise damaged(extent.name, "a numpy file", "its header cannot be read") from None
    if any(length < 0 for length in shape):
        raise damaged(extent.name, "a numpy file", f"it claims the shape {shape}")
    if dtype.hasobject or dtype.itemsize == 0:
        return None
    return stored(name, extent.part(header.tell(), extent.size - header.tell()), shape, dtype, fortran=fortran)


def npy_variables(path: Path) -> list[Variable]:
    extent = Extent.of_file(path)
    variable = _variable(path.stem, extent.bytes(0, min(extent.size, _NPY_HEADER_BYTES)), extent)
    if variable is None:
        raise InputError(f"{path} holds pickled Python objects, which are unsafe to load. Save a plain complex array.")
    return [variable]


def npz_variables(path: Path) -> list[Variable]:
    whole, variables = Extent.of_file(path), []
    with zip_archive(path, _NPZ) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_limit(f"The number of variables in {path}", len(members), MOST_VARIABLES)
        for member in members:
            extent = zip_extent(path, whole, member, _NPZ)
            with archive.open(member) as file:
                variables.append(_variable(member.filename.removesuffix(".npy"), file.read(_NPY_HEADER_BYTES), extent))
                # Reading to the end makes zipfile compare the checksum. A compressed member is checked when unpacked.
                is_verified = member.compress_type == zipfile.ZIP_STORED and whole.size <= MOST_VERIFIED_BYTES
                while is_verified and file.read(CHUNK_BYTES):
                    pass
    return [variable for variable in variables if variable is not None]
