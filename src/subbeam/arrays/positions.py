"""Element positions from a table or a stored array, in any unit."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, unknown_name
from subbeam.storage.containers import container_format, only_variable, short_name, small_values
from subbeam.storage.files import PathLike, split_variable
from subbeam.storage.tables import Table, read_table

SPEED_OF_LIGHT_MPS = 299_792_458.0
METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_UNIT_SPELLINGS = {
    "wavelengths": r"wavelengths?|lambdas?|wl|\u03bb",
    "m": r"m|met(re|er)s?",
    "cm": r"cm|centimet(re|er)s?",
    "mm": r"mm|millimet(re|er)s?",
}
_PLAIN_TITLE_WORDS = {"x", "y", "z", "pos", "position", "positions", "coordinate", "coord", "element", "antenna", "in"}
_FLAT_SHARE = 1e-4


@dataclass(frozen=True)
class Points:
    """(N, 2) coordinates. `unit` is None where the file does not say."""

    values: np.ndarray
    unit: str | None = None

    def in_wavelengths(self, frequency_hz: float | None, where: object) -> np.ndarray:
        if self.unit is None:
            raise InputError(
                f"{where} does not say what unit its positions are in. Title the columns x_wavelengths, x_m or x_mm, "
                "or give --position-units (units, in an array file)."
            )
        if self.unit == "wavelengths":
            return self.values
        if frequency_hz is None:
            raise InputError(
                f"{where} gives positions in {self.unit}, which needs a frequency. "
                "Give --frequency-hz, or frequency_hz in an array file."
            )
        return self.values * (METRES_PER_UNIT[self.unit] * frequency_hz / SPEED_OF_LIGHT_MPS)


def unit_of(word: str) -> str | None:
    return next((unit for unit, forms in _UNIT_SPELLINGS.items() if re.fullmatch(forms, word.strip().lower())), None)


def stated_unit(word: Any) -> str:
    if (unit := unit_of(str(word))) is None:
        raise unknown_name("unit", word, _UNIT_SPELLINGS)
    return unit


def as_plane(values: Any, where: object) -> np.ndarray:
    """(N, 2) from N numbers, N pairs, N triples with one z, or any of those transposed."""
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype == bool:
            raise TypeError
        points = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{where}: positions must be real numbers, or [x, y] pairs of them.") from None
    if points.ndim == 1 or (points.ndim == 2 and 1 in points.shape):
        return np.column_stack([points.ravel(), np.zeros(points.size)])
    if points.ndim == 2 and len(points) in (2, 3) and points.shape[1] > 3:
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise InputError(f"{where}: positions must be a list of x or of [x, y], not of shape {points.shape}.")
    if points.shape[1] == 3 and np.ptp(points[:, 2]) > _FLAT_SHARE * np.ptp(points[:, :2], axis=0).max():
        raise InputError(f"{where}: the positions differ in z. Give x (across) and y (up) in the array's own plane.")
    return points[:, :2]


def _column_unit(table: Table, column: int) -> str | None:
    words = table.words(column)
    unit = next(filter(None, map(unit_of, words)), None)
    if unit is None and (strange := [word for word in words if word not in _PLAIN_TITLE_WORDS]):
        raise unknown_name(f"unit in the titles of {table.path}:", strange[-1], _UNIT_SPELLINGS)
    return unit


def _table_points(table: Table) -> Points:
    titled = {axis: column for axis in "xyz" if (column := table.find(axis)) is not None}
    if not titled and (column := table.find("position", "positions", "pos")) is not None:
        titled = {"x": column}
    if not titled and (table.width == 1 or not table.header):
        values = np.column_stack([table.numbers(column) for column in range(table.width)])
        steps = np.diff(values[:, 0])
        if table.width > 1 and len(steps) and values[0, 0] in (0, 1) and (steps == 1).all():
            raise InputError(
                f"{table.path}: the first column may be x or a numbering. Add a row of titles, such as x,y."
            )
        return Points(as_plane(values, table.path))
    if "x" not in titled:
        raise InputError(f"{table.path} has no column titled x. Its titles are {table.header}.")
    units = {axis: _column_unit(table, column) for axis, column in titled.items()}
    stated = {unit for unit in units.values() if unit}
    if len(stated) > 1:
        raise InputError(f"{table.path} mixes the units {' and '.join(sorted(stated))}. Give every column the same.")
    columns = [table.numbers(titled[axis]) if axis in titled else np.zeros(len(table.rows)) for axis in "xyz"]
    return Points(as_plane(np.column_stack(columns), table.path), next(iter(stated), None))


def name_unit(name: str) -> str | None:
    """The unit of a variable or key such as `positions_mm`. Plain `positions` are in wavelengths."""
    return "wavelengths" if name == "positions" else unit_of(name.rpartition("_")[2]) if "_" in name else None


def read_points(file: PathLike) -> Points:
    """Positions from a CSV file, or from FILE[:VARIABLE] of a container."""
    path, name = split_variable(file)
    if container_format(path) is None:
        return _table_points(read_table(path).in_channel_order())
    variable = only_variable(path, name, lambda found: found.dtype.kind in "iuf" and found.size > 1, "positions")
    return Points(as_plane(small_values(variable, path), path), name_unit(short_name(variable)))
