"""The ELAN arrays. The planar ones are reconstructions with the published count, size and taper."""

import re
from typing import Any

import numpy as np

from subbeam.core.errors import InputError, unknown_name

NAMES = ("elan-7l", "elan-11l", "elan-21l", "elan-6", "elan-25", "elan-29", "elan-39", "elan-192", "elra")
_THINNED = {"elan-6": (6, 4.0), "elan-25": (25, 8.0), "elan-29": (29, 8.0), "elan-39": (39, 8.0)}
_ELRA_DIAMETER_WAVELENGTHS = 37.0
# Ring counts without a common factor keep the phase centres from lining up into grating lobes.
_ELRA_SUBARRAYS_PER_RING = (3, 8, 13)
_ELRA_SUBARRAY_ELEMENTS = 8


def diameter(points: np.ndarray) -> float:
    """The largest distance between two of the (N, 2) points."""
    return max(float(np.hypot(*(points - point).T).max()) for point in points)


def _sunflower(radii: np.ndarray, diameter_wavelengths: float) -> np.ndarray:
    angles_rad = np.arange(len(radii)) * np.pi * (3 - np.sqrt(5))
    points = radii[:, None] * np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
    return (points - points.mean(axis=0)) * diameter_wavelengths / diameter(points)


def _elra_elements() -> np.ndarray:
    """(192, 2), each run of eight being one subarray."""
    ring_sizes = np.array(_ELRA_SUBARRAYS_PER_RING) * _ELRA_SUBARRAY_ELEMENTS
    share_inside = (np.arange(ring_sizes.sum()) + 0.5) / ring_sizes.sum()
    # A density of 1 - r^2 puts the share 2 r^2 - r^4 inside radius r.
    points = _sunflower(np.sqrt(1 - np.sqrt(1 - share_inside)), _ELRA_DIAMETER_WAVELENGTHS)
    rings = np.split(points, np.cumsum(ring_sizes)[:-1])
    return np.concatenate([ring[np.argsort(np.arctan2(ring[:, 1], ring[:, 0]))] for ring in rings])


def is_named(name: str) -> bool:
    """Whether `name` has the form of a named array, as opposed to a file's name."""
    return re.fullmatch(r"elra|elan-\d+l?", name.strip().lower()) is not None


def layout(name: str, most_channels: int) -> dict[str, Any]:
    """The arguments of `Array` for a named array."""
    key = str(name).strip().lower()
    if line := re.fullmatch(r"elan-(\d{1,9})l", key):
        channels = int(line[1])
        if not 2 <= channels <= most_channels:
            raise InputError(f"A line array needs from 2 to {most_channels} elements, not {channels}.")
        return {"name": key, "positions": (np.arange(channels) - (channels - 1) / 2) / 2}
    if key in _THINNED:
        channels, diameter_wavelengths = _THINNED[key]
        return {"name": key, "positions": _sunflower(np.sqrt(np.arange(channels) + 0.5), diameter_wavelengths)}
    if key == "elan-192":
        return {"name": key, "positions": _elra_elements()}
    if key == "elra":
        elements = _elra_elements()
        return {
            "name": key,
            "positions": elements.reshape(-1, _ELRA_SUBARRAY_ELEMENTS, 2).mean(axis=1),
            "elements": elements,
            "element_channels": np.arange(len(elements)) // _ELRA_SUBARRAY_ELEMENTS,
        }
    raise unknown_name("array", name, [*NAMES, "elan-<k>l"])
