"""Directions, and all that turns direction cosines into angles or metres.

`u` and `v` lie in the array's own plane. Azimuth turns about the vertical, from forward to the right, and elevation
rises from the horizon. A bearing is an azimuth from north. A level line takes its targets to be on the horizon.
A line on end has the sine of the elevation as its `u`, and no azimuth.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.arrays.mounting import Mounting
from subbeam.core.errors import InputError

# The standard deviation of a bearing of which nothing is known.
_UNKNOWN_BEARING_DEG = 360 / math.sqrt(12)
_TINY = 1e-12
# Straight rays over an earth of 4/3 the radius stand for the bent ones of a standard atmosphere.
EARTH_RADIUS_M = 4 / 3 * 6_371_000.0


@lru_cache(maxsize=16)
def _frame(array: Array, heading_deg: float | None = None) -> np.ndarray:
    """`Mounting.frame`, in right, forward and up unless a heading is given."""
    mount = None if array.is_line and array.mount == "level" else array.mount
    return Mounting(mount, heading_deg, array.tilt_deg).frame()


def _unit_vectors(u: ArrayLike, v: ArrayLike, frame: np.ndarray) -> list[np.ndarray]:
    u, v = np.asarray(u, float), np.asarray(v, float)
    w = np.sqrt(np.maximum(1 - u * u - v * v, 0.0))
    return [u * of_u + v * of_v + w * of_w for of_u, of_v, of_w in frame.T.tolist()]


def angles_deg(array: Array, u: ArrayLike, v: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth, from -180 to 180, and elevation, on the side that the array faces."""
    right, forward, up = _unit_vectors(u, v, _frame(array))
    return np.degrees(np.arctan2(right, forward)), np.degrees(np.arctan2(up, np.hypot(right, forward)))


def elevation_sines(array: Array, u: ArrayLike, v: ArrayLike = 0.0) -> np.ndarray:
    """The sine of the elevation. It means something if `array.sees_elevation`."""
    return np.asarray(u, float) if array.mount == "vertical" else _unit_vectors(u, v, _frame(array))[2]


def height_at(sine: Any, range_m: Any, array_height_m: Any) -> Any:
    """The height of the point at that range and elevation: sqrt(c^2 + R^2 + 2 c R sine) - a, with c = a + h_array."""
    centre = EARTH_RADIUS_M + array_height_m
    rise = range_m * (range_m + 2 * centre * sine)
    return array_height_m + rise / (np.sqrt(centre * centre + rise) + centre)


def _on_compass(array: Array, azimuth_deg: np.ndarray) -> np.ndarray:
    # Twice, because a tiny negative angle comes to 360.0 the first time.
    return (azimuth_deg + (array.heading_deg or 0.0)) % 360 % 360


def bearings_deg(array: Array, u: ArrayLike, v: ArrayLike = 0.0) -> np.ndarray:
    """From 0 up to 360. They mean something if `array.has_bearings`. NaN stays NaN."""
    return _on_compass(array, angles_deg(array, u, v)[0])


def level_bearing_deg(u: float, v: float, heading_deg: float | None) -> float:
    """As `bearings_deg`, for a subscriber that knows of the array only that it is level, and its heading."""
    return (math.degrees(math.atan2(u, v)) + (heading_deg or 0.0)) % 360


def cosines(array: Array, azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """`u` and `v`. A direction behind the array has those of its mirror image."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    right, forward, up = np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation), np.sin(elevation)
    u, v = (right * of_right + forward * of_forward + up * of_up for of_right, of_forward, of_up in _frame(array)[:2])
    return u, v


def azimuth_of_bearing(array: Array, bearing_deg: ArrayLike) -> np.ndarray:
    if array.mount == "vertical":
        raise InputError(f"{array.name!r} is a line on end, which sees no bearing. Give an elevation.")
    if not array.has_bearings:
        raise InputError(
            f'A bearing needs to know how {array.name!r} stands. Give mount = "level" or heading_deg in an array '
            "file, or give an azimuth."
        )
    return (np.asarray(bearing_deg, float) - (array.heading_deg or 0.0) + 180) % 360 - 180


def _sigma_bearing_deg(array: Array, targets: Mapping[str, np.ndarray]) -> np.ndarray:
    u, sigma_u = targets["u"], targets["sigma_u"]
    v, sigma_v, correlation = (targets.get(key, 0.0) for key in ("v", "sigma_v", "correlation_uv"))

    def spread(by_u: np.ndarray, by_v: np.ndarray | float) -> np.ndarray:
        of_u, of_v = by_u * sigma_u, by_v * sigma_v
        return np.sqrt(np.maximum(of_u * of_u + 2 * correlation * of_u * of_v + of_v * of_v, 0.0))

    frame = _frame(array)
    right, forward, _ = _unit_vectors(u, v, frame)
    # In the array's own plane the slope is endless, but an error e in the cosine still moves the angle by sqrt(2 e).
    w = np.sqrt(np.maximum(1 - u * u - v * v, spread(u, v) / 2 + _TINY))
    by_u, by_v, by_w = (forward * of_right - right * of_forward for of_right, of_forward, _ in frame.tolist())
    level = right * right + forward * forward
    sigma_rad = (spread(by_u - by_w * u / w, by_v - by_w * v / w) + _TINY) / (level + _TINY**2)
    return np.minimum(np.degrees(sigma_rad), _UNKNOWN_BEARING_DEG)


def angle_slopes(u: float, v: float, covariance: np.ndarray, azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """(2, 2): the radians of azimuth and of elevation by `u` and `v`, whose errors have that covariance.

    It is for a saved target. The array is not needed, since its mounting shows in how the angles follow the cosines.
    """
    azimuth, elevation = math.radians(azimuth_deg), math.radians(elevation_deg)
    forward, up, w_squared = math.cos(azimuth) * math.cos(elevation), math.sin(elevation), 1 - u * u - v * v
    at = np.array([u, v])
    by_v, by_w = np.array([0.0, 1.0]), -at / math.sqrt(max(w_squared, math.sqrt(abs(at @ covariance @ at)) / 2 + _TINY))
    if abs(v - forward) < 1e-9:  # level
        by_forward, by_up = by_v, by_w
    else:
        tilt = math.atan2(up, forward) - math.atan2(v, math.sqrt(max(w_squared, 0.0)))
        by_forward, by_up = math.cos(tilt) * by_w - math.sin(tilt) * by_v, math.sin(tilt) * by_w + math.cos(tilt) * by_v
    level = max(u * u + forward * forward, 1e-6)
    by_level = (np.array([u, 0.0]) + forward * by_forward) / math.sqrt(level)
    return np.array([(np.array([forward, 0.0]) - u * by_forward) / level, math.sqrt(level) * by_up - up * by_level])


def angle_columns(array: Array, targets: Mapping[str, np.ndarray], range_m: np.ndarray | None) -> dict[str, np.ndarray]:
    """The keys of a target that follow from its direction cosines, their errors and its range. Each is (targets,)."""
    u, v = targets["u"], targets.get("v", 0.0)
    heights = {}
    if range_m is not None and array.height_m is not None and array.sees_elevation:
        heights["height_m"] = height_at(elevation_sines(array, u, v), range_m, array.height_m)
    if array.mount == "vertical":
        return {"elevation_deg": np.degrees(np.arcsin(u))} | ({} if range_m is None else {"z_m": range_m * u}) | heights
    if array.is_line:
        columns = {"azimuth_deg": np.degrees(np.arcsin(u))}
    else:
        columns = dict(zip(("azimuth_deg", "elevation_deg"), angles_deg(array, u, v), strict=True))
    if array.has_bearings:
        columns["bearing_deg"] = _on_compass(array, columns["azimuth_deg"])
        columns["sigma_bearing_deg"] = _sigma_bearing_deg(array, targets)
    if range_m is not None:
        keys = ("x_m", "y_m") if array.is_line else ("x_m", "y_m", "z_m")
        parts = _unit_vectors(u, v, _frame(array, array.heading_deg))
        columns |= {key: range_m * part for key, part in zip(keys, parts, strict=False)}
    return columns | heights
