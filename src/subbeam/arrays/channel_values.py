"""One complex factor for each channel, or a matrix of them, from a table or a stored array."""

import numpy as np

from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_CHANNELS
from subbeam.storage.channel_rows import in_channel_order
from subbeam.storage.containers import container_format, only_variable, small_values
from subbeam.storage.files import PathLike, split_variable
from subbeam.storage.samples import is_complex
from subbeam.storage.stored import Variable
from subbeam.storage.tables import Table, read_table

_DEGREES = {"deg", "degree", "degrees", "\xb0"}
_RADIANS = {"rad", "radian", "radians"}
_SIZE_WORDS = ("gain", "gains", "amplitude", "magnitude", "mag", "amp", "correction", "corrections", "factor", "db")


def _with_units(table: Table, column: int) -> tuple[np.ndarray, set[str]]:
    """The numbers, and the words of the unit in their cells or else of their title."""
    numbers, units = table.quantities(column)
    stated = {unit for unit, number in zip(units, numbers, strict=True) if unit or number}
    if len(stated) > 1:
        raise InputError(
            f"{table.path}: the cells of {table.header[column]!r} differ in their unit. Give all the same."
        )
    return numbers, stated - {""} or {*table.words(column), *set("\xb0") & set(table.header[column])}


def _phases_rad(table: Table, column: int) -> np.ndarray:
    phases, words = _with_units(table, column)
    if words & _RADIANS:
        return phases
    if words & _DEGREES:
        return phases * np.pi / 180
    raise InputError(f"{table.path} does not say what unit its phases are in. Title them phase_deg or phase_rad.")


def _table_factors(table: Table) -> np.ndarray:
    real, imaginary = table.find("real", "re"), table.find("imag", "im", "imaginary")
    if {"i", "q"} <= set(table.header):
        real, imaginary = table.header.index("i"), table.header.index("q")
    if real is not None and imaginary is not None:
        return table.numbers(real) + 1j * table.numbers(imaginary)
    phase = table.find("phase", "phases", "angle")
    sizes = [column for column in range(table.width) if column != phase and set(_SIZE_WORDS) & set(table.words(column))]
    if len(sizes) == 1 or (phase is not None and not sizes):
        factors, words = _with_units(table, sizes[0]) if sizes else (np.ones(len(table.rows)), set())
        if "db" in words:
            with np.errstate(over="ignore"):
                factors = 10 ** (factors / 20)
        elif sizes:
            factors = table.numbers(sizes[0])
        return factors if phase is None else factors * np.exp(1j * _phases_rad(table, phase))
    if table.width == 1 or len(table.rows) == 1:
        return np.concatenate([table.numbers(column) for column in range(table.width)])
    raise InputError(
        f"{table.path} does not say what its columns are. Title them real,imag or gain_db,phase_deg, "
        "or give one column of complex numbers such as 0.9-0.1j."
    )


def read_factors(file: PathLike, shape: tuple[int, ...]) -> np.ndarray:
    """Complex numbers of shape (channels,) or (channels, channels), from a CSV file or from FILE[:VARIABLE]."""
    path, name = split_variable(file)
    wanted = " x ".join(map(str, shape))

    def fits(variable: Variable) -> bool:
        return tuple(length for length in variable.shape if length != 1) == shape and is_complex(variable.dtype)

    if container_format(path) is not None:
        values = np.squeeze(small_values(only_variable(path, name, fits, f"{wanted} complex factors"), path))
    elif len(shape) == 1:
        values = _table_factors(in_channel_order(read_table(path, MOST_CHANNELS)))
    else:
        table = read_table(path, MOST_CHANNELS, shape[1])
        values = np.column_stack([table.numbers(column) for column in range(table.width)])
    if values.shape != shape:
        held = " x ".join(map(str, values.shape)) or "1"
        raise InputError(f"{path} holds {held} numbers, and this array needs {wanted}. Is it for another array?")
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise InputError(f"{path} holds something other than finite numbers. Give a number for every channel.")
    return values.astype(complex)


def gains_from_corrections(corrections: np.ndarray, where: object) -> np.ndarray:
    """A correction undoes a gain."""
    if not corrections.all():
        raise InputError(f"{where}: a correction of 0 undoes nothing. List that channel in dead_channels instead.")
    with np.errstate(over="ignore", invalid="ignore"):
        return 1 / corrections
