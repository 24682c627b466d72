"""A target's error bars in degrees, and angles as text, for the page and the terminal."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from subbeam.arrays.directions import angle_slopes

# The standard deviation of an angle of which nothing is known: even over the compass.
_UNKNOWN_DEG = 360 / math.sqrt(12)


def _bounded_deg(sigma_rad: float) -> float:
    return min(math.degrees(sigma_rad), _UNKNOWN_DEG) if sigma_rad == sigma_rad else _UNKNOWN_DEG


def sigmas_deg(target: Mapping[str, Any]) -> dict[str, float]:
    """`sigma_azimuth_deg` and `sigma_elevation_deg`, one standard deviation, of those angles that the target has."""
    u, sigma_u, v, sigma_v = (target.get(key) or 0.0 for key in ("u", "sigma_u", "v", "sigma_v"))
    azimuth_deg, elevation_deg = target.get("azimuth_deg"), target.get("elevation_deg")
    if not math.hypot(u, sigma_u, v, sigma_v, azimuth_deg or 0.0, elevation_deg or 0.0) < 1e9:
        return {}
    if azimuth_deg is None or elevation_deg is None:
        # On a line u is the angle's sine. At endfire the slope is endless, but an error e moves it by sqrt(2 e).
        cosine = math.sqrt(max(1 - u * u, abs(u * sigma_u) / 2, 1e-12))
        known = (("sigma_azimuth_deg", azimuth_deg), ("sigma_elevation_deg", elevation_deg))
        return {key: _bounded_deg(sigma_u / cosine) for key, angle in known if angle is not None}
    correlation = target.get("correlation_uv")
    shared = sigma_u * sigma_v * (correlation if isinstance(correlation, float) and abs(correlation) <= 1 else 0.0)
    covariance = np.array([[sigma_u**2, shared], [shared, sigma_v**2]])
    slopes = angle_slopes(u, v, covariance, azimuth_deg, elevation_deg)
    azimuth, elevation = np.sqrt(np.abs(np.diag(slopes @ covariance @ slopes.T))).tolist()
    return {"sigma_azimuth_deg": _bounded_deg(azimuth), "sigma_elevation_deg": _bounded_deg(elevation)}


def upright_angles_deg(u: float, v: float, tilt_deg: float) -> tuple[float, float]:
    """Azimuth and elevation, on an upright array that leans back by `tilt_deg`."""
    w, tilt = math.sqrt(max(1 - u * u - v * v, 0.0)), math.radians(tilt_deg)
    forward, up = w * math.cos(tilt) - v * math.sin(tilt), v * math.cos(tilt) + w * math.sin(tilt)
    return math.degrees(math.atan2(u, forward)), math.degrees(math.atan2(up, math.hypot(u, forward)))


def bearing_text(bearing_deg: float, decimals: int = 2) -> str:
    """Rounded before it is wrapped, so that 359.999 reads 0.00."""
    return f"{round(bearing_deg, decimals) % 360:z.{decimals}f}"
