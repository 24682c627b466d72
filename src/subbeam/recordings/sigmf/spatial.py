"""Geometry in SigMF's `spatial` extension, whose axes are x along boresight, y to the left and z up, in metres."""

from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS, Points
from subbeam.core.errors import InputError

GEOMETRY = "spatial:element_geometry"
_FLAT_SHARE = 1e-3


def points_of(entries: list[Any], where: str) -> np.ndarray | None:
    """(elements, 3), or None if any element's place is unknown."""
    if not entries or any(isinstance(entry, dict) and "point" not in entry for entry in entries):
        return None
    try:
        points = np.array([entry["point"] if isinstance(entry, dict) else entry for entry in entries], float)
        if points.shape[1:] != (3,) or not (np.abs(points) < 1e9).all():
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(f'{where}: {GEOMETRY} must list {{"point": [x, y, z]}}. Mend it, or give --array.') from None
    return points


def _in_plane(points: np.ndarray, where: str, notes: list[str]) -> np.ndarray:
    """(elements, 2) in our axes: x to the right, as azimuth runs, and y up."""
    ours = np.column_stack([-points[:, 1], points[:, 2], points[:, 0]])  # right, up and forward
    _, spreads, directions = np.linalg.svd(ours - ours.mean(axis=0), full_matrices=False)
    flat = np.ptp(ours, axis=0) <= _FLAT_SHARE * np.ptp(ours, axis=0).max()
    if len(spreads) < 2 or spreads[1] <= _FLAT_SHARE * spreads[0]:
        along = directions[0] * np.sign(directions[0][np.abs(directions[0]).argmax()])
        if not flat[1:].all():
            towards = ", ".join(f"{value:z.2f}" for value in (along[2], -along[0], along[1]))
            notes.append(f"The antennas lie on a line that is not across boresight. u is the cosine to ({towards}).")
        return np.column_stack([ours @ along, np.zeros(len(ours))])
    if flat[2]:
        return ours[:, :2]
    if flat[1]:
        notes.append("The antennas lie in a level plane. u points right and v forward: the bearing is atan2(u, v).")
        return ours[:, [0, 2]]
    raise InputError(f"{where}: the antennas lie neither in an upright plane nor in a level one. Give --array.")


def spatial_array(points: np.ndarray, frequency_hz: float | None, name: str, where: str, notes: list[str]) -> Array:
    positions = Points(_in_plane(points, where, notes), "m").in_wavelengths(frequency_hz, where)
    return Array(positions, name=name, frequency_hz=frequency_hz)


def geometry_of(array: Array) -> list[dict[str, list[float]]]:
    """The value of `GEOMETRY` for an array whose frequency is known."""
    assert array.frequency_hz is not None
    metres = array.positions * SPEED_OF_LIGHT_MPS / array.frequency_hz
    return [{"point": [0.0, -x + 0.0, y]} for x, y in metres.tolist()]
