"""Array files: TOML that holds every field of an `Array`. docs/array-files.md lists the keys."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.arrays import named
from subbeam.arrays.array import Array, with_stored_tilt
from subbeam.arrays.boards import BOARDS, board_name
from subbeam.arrays.channel_values import gains_from_corrections, read_factors
from subbeam.arrays.embedded import embedded_array
from subbeam.arrays.mounting import Mounting
from subbeam.arrays.positions import Points, as_points, read_points, ring, stated_unit
from subbeam.core.checks import POSITIVE, whole
from subbeam.core.errors import InputError, unknown_name
from subbeam.core.limits import MOST_CHANNELS, MOST_HEADER_BYTES, check_version
from subbeam.core.read_options import hertz, metres, sign
from subbeam.storage.containers import LISTERS, container_format, short_name
from subbeam.storage.files import PathLike, existing_file, replacing, split_variable
from subbeam.storage.tables import number
from subbeam.storage.text import read_text, read_toml

ARRAY_FILE_VERSION = 1
_GEOMETRY_KEYS = (
    "base",
    "positions",
    "ring",
    "radius",
    "units",
    "frequency_hz",
    "channel_order",
    "elements",
    "element_channels",
    "transmitters",
    "phase_reference",
)
_GAIN_KEYS = ("gains", "corrections", "gains_db", "phases_deg")
_PLAIN_KEYS = ("noise_powers", "accuracy_db", "delays_s", *Mounting._fields)
KEYS = ("version", "name", *_GEOMETRY_KEYS, "phase_sign", *_GAIN_KEYS, "coupling", "dead_channels", *_PLAIN_KEYS)
_SYNONYMS = {
    "unit": "units",
    "frequency": "frequency_hz",
    "sign": "phase_sign",
    "order": "channel_order",
    "ring_count": "ring",
    "heading": "heading_deg",
    "tilt": "tilt_deg",
    "height": "height_m",
    "latitude": "latitude_deg",
    "longitude": "longitude_deg",
    "altitude": "altitude_m",
}
_POSITIONS_LIST = re.compile(r"(?im)^\s*positions\w*\s*=\s*\[(?:[^=#]++|#.*)*+")


def _checked(table: dict[str, Any], key: str, check: Callable[[Any], Any], expects: str) -> Any:
    try:
        return check(table[key]) if key in table else None
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{key} must be {expects}, not {str(table[key])[:80]}.") from None


def _whole_numbers(values: Any) -> np.ndarray:
    numbers = np.atleast_1d(np.array(values, float))
    if numbers.ndim != 1 or not (np.abs(numbers) < 1e9).all() or (numbers % 1).any():
        raise ValueError
    return numbers.astype(int)


def _named_array(name: str) -> Array:
    if board := board_name(name):
        return BOARDS[board].array()
    if not named.is_named(name):
        numbered = [f"elan-{number}l" for number in re.findall(r"^elan\D?(\d{1,4})\D?l$", name.lower())]
        known = dict.fromkeys([*named.NAMES, *numbered, "elan-<k>l", *BOARDS])
        raise InputError(f"{unknown_name('array', name, known)} Or give an array file.")
    return Array.named(name)


def _beside(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name.strip().replace("\\", "/"))


def _points(table: dict[str, Any], key: str, folder: Path, units: str | None) -> Points:
    stated = stated_unit(table["units"]) if "units" in table else None
    if not isinstance(table[key], str):
        return Points(as_points(table[key], key), stated or units or "wavelengths")
    points = read_points(_beside(folder, table[key]), MOST_CHANNELS if key == "positions" else None)
    if points.unit and stated and points.unit != stated:
        raise InputError(f"units says {stated}, but {table[key]} is in {points.unit}. Make them agree.")
    return Points(points.values, points.unit or stated or units)


def _ring_points(table: dict[str, Any], units: str | None) -> Points:
    count = _checked(table, "ring", whole(3, MOST_CHANNELS).check, f"the number of antennas, from 3 to {MOST_CHANNELS}")
    if "radius" not in table:
        raise InputError('A ring needs its radius, such as radius = "20 cm".')
    names_unit = isinstance(table["radius"], str) and not table["radius"].strip()[-1:].isdigit()
    radius = _checked(table, "radius", metres if names_unit else POSITIVE.check, 'above 0, such as 0.35 or "20 cm"')
    unit = stated_unit(table["units"]) if "units" in table else units or "wavelengths"
    return Points(ring(count, radius), "m" if names_unit else unit)


def _complex(value: Any) -> complex:
    if isinstance(value, list):
        real, imaginary = value
        return complex(float(real), float(imaginary))
    parsed = number(value) if isinstance(value, str) else complex(value)
    if parsed is None:
        raise ValueError
    return parsed


def _factors(table: dict[str, Any], key: str, folder: Path, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(table[key], str):
        return read_factors(_beside(folder, table[key]), shape)

    def convert(values: Any) -> np.ndarray:
        rows = [[_complex(value) for value in row] for row in (values if len(shape) == 2 else [values])]
        if np.shape(rows)[-len(shape) :] != shape:
            raise ValueError
        return np.reshape(rows, shape)

    return _checked(table, key, convert, f'{" x ".join(map(str, shape))} numbers, each as [real, imag] or "1-2j"')


def _gains(table: dict[str, Any], folder: Path, channels: int) -> np.ndarray | None:
    given = {key: _factors(table, key, folder, (channels,)) for key in _GAIN_KEYS if key in table}
    if len(given) > 1 and set(given) != {"gains_db", "phases_deg"}:
        raise InputError(f"{' and '.join(given)} say the same thing. Keep one.")
    if "corrections" in given:
        return gains_from_corrections(given["corrections"], "corrections")
    if "gains" in given or not given:
        return given.get("gains")
    with np.errstate(over="ignore", invalid="ignore"):
        return 10 ** (given.get("gains_db", 0) / 20) * np.exp(1j * np.pi / 180 * given.get("phases_deg", 0))


def _reordered(array: Array, order: np.ndarray) -> Array:
    """Channel k of the recording comes from antenna `order[k]`, which need not use every antenna."""
    if len(set(order.tolist())) < len(order) or not all(0 <= antenna < array.channels for antenna in order):
        raise InputError(f"channel_order must name each antenna once, counting from 0 to {array.channels - 1}.")
    each = {key: getattr(array, key) for key in ("positions", "gains", "transmitters", "phase_reference")}
    picked = {key: values[order] for key, values in each.items() if values is not None}
    if array.elements is None or array.element_channels is None:
        return replace(array, **picked)
    channel_of = np.full(array.channels, -1)
    channel_of[order] = np.arange(len(order))
    feeds = channel_of[array.element_channels]
    used = feeds >= 0
    return replace(array, elements=array.elements[used], element_channels=feeds[used], **picked)


def _geometry(table: dict[str, Any], folder: Path, signal_hz: float | None, units: str | None) -> Array:
    frequency_hz = _checked(table, "frequency_hz", hertz, 'above 0, such as 77e9 or "77 GHz"')
    if sum(key in table for key in ("base", "positions", "ring")) != 1 or ("radius" in table and "ring" not in table):
        raise InputError(
            'Give either positions = [...], or a named array as base = "elan-21l", or ring = 5 and its radius.'
        )
    stated = {key: table[key] for key in Mounting._fields if key in table}
    point_keys = ["positions", "elements", "transmitters", "phase_reference"]
    if isinstance(table.get("phase_reference"), str) and "." not in table["phase_reference"]:  # a word, and no file
        stated[point_keys.pop()] = table["phase_reference"]
    points = {key: _points(table, key, folder, units) for key in point_keys if key in table}
    if "base" in table:
        base = _named_array(str(table["base"]))
        frequency_hz = frequency_hz or base.frequency_hz
        if "phase_reference" in points:
            stated["phase_reference"] = points["phase_reference"].in_wavelengths(frequency_hz, "It")
        return replace(base, frequency_hz=frequency_hz, **stated)
    if "ring" in table:
        points["positions"], stated = _ring_points(table, units), {"mount": "level", **stated}
    if points["positions"].is_length:
        frequency_hz = frequency_hz or signal_hz
    return Array(
        **{key: value.in_wavelengths(frequency_hz, "It") for key, value in points.items()},  # type: ignore[arg-type]
        element_channels=_checked(table, "element_channels", _whole_numbers, "a list of channel numbers"),
        frequency_hz=frequency_hz,
        **stated,
    )


def _usual_keys(table: dict[str, Any]) -> dict[str, Any]:
    usual: dict[str, Any] = {}
    inner = table["array"] if isinstance(table.get("array"), dict) else {}
    for key, value in [*inner.items(), *(item for item in table.items() if not inner or item[0] != "array")]:
        stem, _, suffix = key.rpartition("_")
        entries = {_SYNONYMS.get(key, key): value}
        if sized := re.fullmatch(r"(positions|(?:ring_)?radius)(?:_(.+))?", key):
            entries = {sized[1].removeprefix("ring_"): value} | ({"units": stated_unit(sized[2])} if sized[2] else {})
        elif key == "ring" and isinstance(value, dict):
            entries = _usual_keys({"ring" if name == "count" else name: entry for name, entry in value.items()})
        elif stem == "frequency" and suffix in ("khz", "mhz", "ghz"):
            entries = {"frequency_hz": f"{value} {suffix}"}
        for name, entry in entries.items():
            if name in usual and (name != "units" or stated_unit(usual[name]) != stated_unit(entry)):
                raise InputError(f"{name} is given twice. Keep one.")
            usual[name] = entry
    return usual


def array_from_table(
    table: dict[str, Any], folder: Path, name: str, frequency_hz: float | None = None, units: str | None = None
) -> Array:
    """The array that an array file's keys describe. Files that they name are looked for in `folder`."""
    check_version(table.get("version", ARRAY_FILE_VERSION), ARRAY_FILE_VERSION, "The array")
    table = _usual_keys(table)
    for key in table:
        if key not in KEYS:
            raise unknown_name("key", key, KEYS)
    saved_tilt_deg = table.pop("tilt_deg", None) if "version" in table else None
    array = with_stored_tilt(_geometry(table, folder, frequency_hz, units), saved_tilt_deg, name)
    if "channel_order" in table:
        array = _reordered(array, _checked(table, "channel_order", _whole_numbers, "a list of antenna numbers"))
    dead_channels = _checked(table, "dead_channels", _whole_numbers, "a list of channel numbers")
    gains = _gains(table, folder, array.channels)
    return replace(
        array,
        name=table.get("name", name),
        phase_sign=_checked(table, "phase_sign", sign, "-1 or +1") or -1,
        gains=array.gains if gains is None else gains,
        coupling=_factors(table, "coupling", folder, (array.channels,) * 2) if "coupling" in table else None,
        dead_channels=() if dead_channels is None else dead_channels,
        noise_powers=table.get("noise_powers"),
        accuracy_db=table.get("accuracy_db"),
        delays_s=table.get("delays_s"),
    )


def _array_table(path: Path) -> dict[str, Any] | None:
    """The keys of a text file, if it is an array file."""
    content = read_text(path)
    if path.suffix.lower() != ".toml" and not ("=" in content and "[" in content):
        return None
    # Parsing takes seconds for each megabyte.
    if (listed := _POSITIONS_LIST.search(content)) and listed[0].count(",") > 8 * MOST_CHANNELS:
        raise InputError(f"{path} lists far more positions than the limit of {MOST_CHANNELS:,} channels.")
    return read_toml(path, MOST_HEADER_BYTES)  # a calibration may hold a whole matrix


def states_sign(name_or_path: str) -> bool:
    """Whether what `load_array` would read says which sign the phase has, rather than leaving it to the default."""
    path = split_variable(name_or_path)[0]
    if not path.is_file():
        return False
    if container := container_format(path):
        return any(short_name(variable) == "phase_sign" for variable in LISTERS[container](path))
    return "phase_sign" in _usual_keys(_array_table(path) or {})


def load_array(name_or_path: PathLike, *, frequency_hz: float | None = None, units: str | None = None) -> Array:
    """A named array, or one from an array file, a CSV file of positions or a recording that holds its geometry.

    Args:
        name_or_path: Such as `elan-21l` or `roof.toml`.
        frequency_hz: For positions in metres, where the file states no frequency.
        units: For positions whose file states no unit.
    """
    text = os.fspath(name_or_path)
    if named.is_named(text) or not (os.path.exists(text) or set(text) & set("./\\")):
        return _named_array(text)
    file, variable = split_variable(text)
    path, units = existing_file(file), None if units is None else stated_unit(units)
    if container := container_format(path):
        if variable is None and (array := embedded_array(LISTERS[container](path), path, frequency_hz, units)):
            return array
    elif (table := _array_table(path)) is not None:
        try:
            return array_from_table(table, path.parent, path.stem, frequency_hz, units)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    points = read_points(text, MOST_CHANNELS)
    points = Points(points.values, points.unit or units)
    own_hz = frequency_hz if points.is_length else None
    return Array(points.in_wavelengths(frequency_hz, path), name=path.stem, frequency_hz=own_hz)


def array_to_table(array: Array) -> dict[str, Any]:
    """Plain values that TOML, JSON and msgpack can hold, and that `array_from_table` reads back exactly."""
    table: dict[str, Any] = {"version": ARRAY_FILE_VERSION, "name": array.name, "units": "wavelengths"}
    for key in ("frequency_hz", "phase_sign", "accuracy_db", "dead_channels", "noise_powers", "positions", "gains"):
        table[key] = getattr(array, key)
    table |= {"coupling": array.coupling, "element_channels": array.element_channels, "elements": array.elements}
    table |= {key: getattr(array, key) for key in ("transmitters", "delays_s", "phase_reference")}
    table |= array.mounting.stated()

    def plain(value: Any) -> Any:
        values = np.asarray(value)
        return (np.stack([values.real, values.imag], axis=-1) if values.dtype.kind == "c" else values).tolist()

    return {key: plain(value) for key, value in table.items() if value is not None and np.size(value)}


def save_array(array: Array, path: PathLike) -> None:
    """Writes an array file from which `load_array` gives the same array."""
    lines = ["# A subbeam array file. Positions are [x, y]; gains and coupling are [real, imag]."]
    for key, value in array_to_table(array).items():
        if isinstance(value, list) and isinstance(value[0], list):
            lines += [f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]"]
        else:
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", "\\u007f"))
    with replacing(path) as file:
        file.write(("\n".join(lines) + "\n").encode(errors="replace"))
