"""What a container holds beside its samples: geometry, rates, labels and truth."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.errors import InputError
from subbeam.formats.containers import short_name, small_values
from subbeam.formats.positions import Points, as_plane, name_unit
from subbeam.formats.stored import Variable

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
LABEL_KEYS = ("range_m", "velocity_mps")


def find(variables: Sequence[Variable], name: str, path: Path) -> np.ndarray | None:
    variable = next((variable for variable in variables if short_name(variable) == name), None)
    return None if variable is None else small_values(variable, path)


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


def cell_labels(variables: Sequence[Variable], path: Path, cells: int) -> dict[str, np.ndarray]:
    """`range_m` and `velocity_mps`, where they have one finite number for each cell."""
    found = {key: find(variables, key, path) for key in LABEL_KEYS}
    return {
        key: values.astype(float).ravel()
        for key, values in found.items()
        if values is not None and values.size == cells and values.dtype.kind in "iuf" and np.isfinite(values).all()
    }


def truth(variables: Sequence[Variable], path: Path) -> dict[str, np.ndarray]:
    return {
        short_name(variable).removeprefix("truth_"): small_values(variable, path)
        for variable in variables
        if short_name(variable).startswith("truth_")
    }


def is_scalar(variables: Sequence[Variable], name: str) -> bool:
    return any(short_name(variable) == name and variable.size == 1 for variable in variables)
