"""The array that a container holds beside its samples."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from subbeam.arrays.array import Array
from subbeam.arrays.positions import Points, as_plane, name_unit
from subbeam.core.errors import InputError
from subbeam.storage.containers import find, scalar, short_name
from subbeam.storage.stored import Variable

# Stored as `array_<field>`, so that a user's own variable named `gains` is not taken for ours.
ARRAY_FIELDS = (
    "name",
    "elements",
    "element_channels",
    "gains",
    "coupling",
    "noise_powers",
    "dead_channels",
    "accuracy_db",
)


def embedded_array(variables: Sequence[Variable], path: Path, signal_hz: float | None) -> Array | None:
    """The array of a container with `positions` in wavelengths, or with `positions_m` or `positions_mm`."""
    names = [name for name in map(short_name, variables) if name.startswith("positions") and name_unit(name)]
    if not names:
        return None
    points = Points(as_plane(find(variables, names[0], path), path), name_unit(names[0]))
    frequency_hz = scalar(variables, "frequency_hz", path, 0) or (None if points.unit == "wavelengths" else signal_hz)
    found = {name: find(variables, f"array_{name}", path) for name in ARRAY_FIELDS}
    fields: dict[str, Any] = {name: values for name, values in found.items() if values is not None}
    positions = points.in_wavelengths(frequency_hz, path)
    phase_sign = scalar(variables, "phase_sign", path) or -1
    try:
        return Array(
            positions,
            frequency_hz=frequency_hz,
            phase_sign=int(phase_sign) if phase_sign in (-1, 1) else phase_sign,
            **{"name": path.stem, **fields},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
