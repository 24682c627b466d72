"""Element positions from a table or a stored array, in any unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, unknown_name
from subbeam.core.typed_numbers import LENGTH_SPELLINGS, METRES_PER_UNIT, WAVELENGTH
from subbeam.storage.channel_rows import in_channel_order
from subbeam.storage.containers import LISTERS, beside, container_format, only_variable, short_name, small_values
from subbeam.storage.files import PathLike, split_variable
from subbeam.storage.stored import Variable
from subbeam.storage.tables import Table, read_table

SPEED_OF_LIGHT_MPS = 299_792_458.0
_WAVELENGTHS_PER_UNIT = {"wavelengths": 1.0, "half_wavelengths": 0.5}
_UNIT_SPELLINGS = {
    "half_wavelengths": rf"(?:half|0[.,]5|1/2|\xbd)[\s_*-]*{WAVELENGTH}|{WAVELENGTH}\s*/\s*2",
    "wavelengths": WAVELENGTH,
    **LENGTH_SPELLINGS,
}
_UNIT_NOTE = re.compile("(positions?_)?units?")
_PLAIN_TITLE_WORDS = re.compile(
    "[xyz]|(east|north)(ing)?|up|height|elevation|altitude|pos|positions?|coord(inate)?|element|antenna|in"
)
_AXIS_TITLES = (
    {"x": "x", "y": "y", "z": "z"},
    {"x": "east", "y": "north", "z": "up z"},
    {"x": "easting", "y": "northing", "z": "up z height elevation altitude"},
    {"x": "position positions pos"},
)
# Stands for a unit that has been found in a title.
_FOUND = "\0"
# What makes another unit of one that we know, as in `lambda/4`, `10 mm` or `milli_wavelengths`.
_SCALED = re.compile(
    r"\0[\s_]*([/*^\xd7]|x\s*\d|over)|\0\d|(?<![^\W_])[\d.,]+[\s*x\xd7]*\0|[\xbc-\xbe*\xd7]\s*\0"
    r"|(?<![a-z])(half|quarter|third|(ten|eigh|hundred|thousand)th|milli|centi|micro|kilo|per|double|guide)s?"
    r"[\s_-]+(of )?(an? )?\0"
)


@dataclass(frozen=True)
class Points:
    """(N, 2) or (N, 3) coordinates. `unit` is None where the file does not say."""

    values: np.ndarray
    unit: str | None = None

    @property
    def is_length(self) -> bool:
        """Whether it takes a frequency to turn them into wavelengths."""
        return self.unit in METRES_PER_UNIT

    def in_wavelengths(self, frequency_hz: float | None, where: object) -> np.ndarray:
        if self.unit is None:
            raise InputError(
                f"{where} does not say what unit its positions are in. Title the columns x_wavelengths, x_m or x_mm, "
                "or give --position-units (units, in an array file)."
            )
        if not self.is_length:
            return self.values * _WAVELENGTHS_PER_UNIT[self.unit]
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


def as_points(values: Any, where: object) -> np.ndarray:
    """(N, 2) or (N, 3) from N numbers, N pairs, N triples, or any of those transposed."""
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
        raise InputError(
            f"{where}: positions must be a list of x, [x, y] or [east, north, up], not of shape {points.shape}."
        )
    return points


def _titled_unit(title: str, where: str) -> str | None:
    """The unit that a title or a variable's name holds, if any. One that is not quite ours is refused."""
    for unit, forms in _UNIT_SPELLINGS.items():
        marked, found = re.subn(rf"(?<![^\W\d_])(?:{forms})(?![^\W\d_])", _FOUND, title)
        if found:
            bracket = re.search(r"[(\[](?:in )?([^)\]]*\0[^)\]]*)", marked)
            is_qualified = unit in _WAVELENGTHS_PER_UNIT and bracket and bracket[1].strip() != _FOUND
            if is_qualified or _SCALED.search(marked):
                raise unknown_name(f"unit in {where}:", title, _UNIT_SPELLINGS)
            return unit
    words = re.findall(r"[^\W\d_]+", title)
    if strange := [word for word in words if not _PLAIN_TITLE_WORDS.fullmatch(word)]:
        raise unknown_name(f"unit in {where}:", strange[-1], _UNIT_SPELLINGS)
    return None


def _titled_axes(table: Table) -> dict[str, int]:
    for titles in _AXIS_TITLES:
        found = {axis: column for axis, words in titles.items() if (column := table.find(*words.split())) is not None}
        if "x" in found or ("y" in found and titles is _AXIS_TITLES[0]):
            return found
    return {}


def _in_one_unit(table: Table, columns: Sequence[int]) -> Points:
    """(rows, columns). A cell's own unit goes before its title's, and a number with neither has that of the rest."""
    values, units = [], []
    for column in columns:
        numbers, in_cells = table.quantities(column)
        titled = _titled_unit(table.header[column], f"the titles of {table.path}") if table.header else None
        for word in set(in_cells):
            if word and unit_of(word) is None:
                raise unknown_name(f"unit in {table.path}:", word, _UNIT_SPELLINGS)
        spelled = {word: unit_of(word) or titled for word in set(in_cells)}
        values.append(numbers)
        units.append([spelled[word] for word in in_cells])
    points, stated = np.transpose(values), {unit for each in units for unit in each if unit}
    if len(stated) < 2:
        return Points(points, next(iter(stated), None))
    listed = " and ".join(sorted(stated))
    sizes = next((sizes for sizes in (METRES_PER_UNIT, _WAVELENGTHS_PER_UNIT) if stated <= set(sizes)), None)
    if sizes is None:
        raise InputError(f"{table.path} mixes the units {listed}. Give them all as lengths, or all in wavelengths.")
    scales = np.transpose([[sizes.get(unit or "", 0.0) for unit in each] for each in units])
    if len(bare := np.argwhere((scales == 0) & (points != 0))):
        line, column = table.rows[bare[0, 0]][0], columns[bare[0, 1]] + 1
        raise InputError(f"{table.path} mixes the units {listed}, and line {line}, column {column} has none. Add it.")
    return Points(points * scales, next(iter(sizes)))


def _table_points(table: Table) -> Points:
    titled = _titled_axes(table)
    if not titled and (table.width == 1 or not table.header):
        points = _in_one_unit(Table(table.path, [], table.rows), range(table.width))
        steps = np.diff(points.values[:, 0])
        is_bare = not any(table.quantities(0)[1])
        if table.width > 1 and is_bare and len(steps) and points.values[0, 0] in (0, 1) and (steps == 1).all():
            raise InputError(
                f"{table.path}: the first column may be x or a numbering. Add a row of titles, such as x,y."
            )
        return Points(as_points(points.values, table.path), points.unit)
    if "x" not in titled:
        raise InputError(f"{table.path} has no column titled x. Its titles are {table.header}.")
    points, words = _in_one_unit(table, list(titled.values())), table.words(titled["x"])
    is_surveyed = "east" in words or "easting" in words
    values = np.zeros((len(table.rows), 3 if "z" in titled or is_surveyed else 2), points.values.dtype)
    values[:, ["xyz".index(axis) for axis in titled]] = points.values
    if "easting" in words and "y" not in titled:
        raise InputError(f"{table.path} has eastings, and no column titled northing. Add it.")
    if "easting" in words:  # a map's origin is far away
        values -= values.mean(axis=0)
    return Points(as_points(values, table.path), points.unit)


def name_unit(name: str) -> str | None:
    """The unit of a variable or key such as `positions_mm`, if its name ends in one that we know."""
    try:
        return _titled_unit(name, name) if unit_of(name.rpartition("_")[2]) and "_" in name else None
    except InputError:
        return None


def variable_points(variable: Variable, variables: Sequence[Variable], path: Path, units: str | None) -> Points:
    """In the unit of the variable's name or of a note beside it. Failing that, plain `positions` are in wavelengths."""
    name = short_name(variable)
    notes = [each for each in beside(variables, variable) if _UNIT_NOTE.fullmatch(short_name(each))]
    # Another dataset's attribute says nothing of this one.
    notes = [each for each in notes if "@" not in each.name or variable.name.startswith(each.name.partition("@")[0])]
    if (unit := name_unit(name)) is None and notes:
        letters = np.ravel(small_values(notes[0], path))[:40]
        word = "".join(
            map(chr, letters % 0xD800) if letters.dtype.kind == "u" else letters.astype(str)
        )  # MAT has codes
        if (unit := unit_of(word) or units) is None:
            where = f"unit in {notes[0].name} of {path}:"
            raise InputError(f"{unknown_name(where, word, _UNIT_SPELLINGS)} Or give --position-units.")
    values = as_points(small_values(variable, path), path)
    return Points(values, unit or units or ("wavelengths" if name == "positions" else None))


def read_points(file: PathLike, most: int | None = None) -> Points:
    """Positions from a CSV file, or from FILE[:VARIABLE] of a container. A table of far over `most` is not read."""
    path, name = split_variable(file)
    if (container := container_format(path)) is None:
        return _table_points(in_channel_order(read_table(path, most)))
    variable = only_variable(path, name, lambda found: found.dtype.kind in "iuf" and found.size > 1, "positions")
    return variable_points(variable, LISTERS[container](path), path, None)


def ring(count: int, radius: float) -> np.ndarray:
    """(count, 2). Antenna 0 is forward, and the numbers run clockwise as seen from above."""
    angles_rad = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.sin(angles_rad), np.cos(angles_rad)])
