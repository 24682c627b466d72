"""The array that a container holds beside its samples."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from subbeam.arrays.array import Array, with_stored_tilt
from subbeam.arrays.mounting import Mounting
from subbeam.arrays.positions import name_unit, stated_unit, variable_points
from subbeam.core.errors import InputError
from subbeam.storage.containers import beside, find, scalar, short_name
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
    *Mounting._fields,
    "delays_s",
    "phase_reference",
)


def _positions(variables: Sequence[Variable]) -> list[Variable]:
    names = map(short_name, variables)
    return [
        variable
        for variable, name in zip(variables, names, strict=True)
        if name == "positions" or (name.startswith("positions") and name_unit(name))
    ]


def embedded_channels(variables: Sequence[Variable]) -> int | None:
    """How many antennas a container's positions describe, if they all agree."""
    shapes = {tuple(length for length in variable.shape if length != 1) for variable in _positions(variables)}
    counts = {shape[-1] if shape[0] <= 3 < shape[-1] else shape[0] for shape in shapes if shape}
    return counts.pop() if len(counts) == 1 else None


def embedded_array(
    everything: Sequence[Variable],
    path: Path,
    signal_hz: float | None,
    units: str | None = None,
    samples: Variable | None = None,
) -> Array | None:
    """The array of a container with `positions` in wavelengths, or with `positions_m` or `positions_mm`.

    Where it holds several, this is the one that belongs to `samples`.
    """
    variables = everything if samples is None else beside(everything, samples)
    if not (stored := _positions(variables)):
        return None
    find(variables, short_name(stored[0]), path)  # refuses two that differ
    is_ours = find(variables, "subbeam_version", path) is not None
    points = variable_points(stored[0], everything, path, None if is_ours or units is None else stated_unit(units))
    # Wavelengths are those of the frequency that is stored with them, which need not be that of the samples.
    own_hz = None if points.is_length else scalar(beside(everything, stored[0]), "frequency_hz", path, 0)
    frequency_hz = own_hz or scalar(variables, "frequency_hz", path, 0) or (signal_hz if points.is_length else None)
    found = {name: find(variables, f"array_{name}", path) for name in ARRAY_FIELDS}
    fields: dict[str, Any] = {name: values for name, values in found.items() if values is not None}
    fields |= {name: fields[name].item() for name in Mounting._fields if name in fields and fields[name].size == 1}
    positions = points.in_wavelengths(frequency_hz, path)
    phase_sign = scalar(variables, "phase_sign", path) or -1
    tilt_deg = fields.pop("tilt_deg", None)
    try:
        array = Array(
            positions,
            frequency_hz=frequency_hz,
            phase_sign=int(phase_sign) if phase_sign in (-1, 1) else phase_sign,
            **{"name": path.stem, **fields},
        )
        return with_stored_tilt(array, tilt_deg, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
