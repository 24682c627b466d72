"""Directions, and all that turns direction cosines into angles."""

from collections.abc import Mapping

import numpy as np

from subbeam.arrays.array import Array


def angle_columns(array: Array, targets: Mapping[str, np.ndarray], range_m: np.ndarray | None) -> dict[str, np.ndarray]:
    """The keys of a target that follow from its `u` and, on a planar array, its `v`. Each is (targets,)."""
    u, v = targets["u"], 0.0 if array.is_line else targets["v"]
    angles = {"azimuth_deg": np.degrees(np.arctan2(u, np.sqrt(np.maximum(1 - u * u - v * v, 0.0))))}
    return angles if array.is_line else angles | {"elevation_deg": np.degrees(np.arcsin(v))}
