"""Places on the WGS 84 ellipsoid. A site is latitude_deg, longitude_deg and altitude_m over the ellipsoid."""

import numpy as np
from numpy.typing import ArrayLike

_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def earth_centred_m(site: ArrayLike) -> np.ndarray:
    """(..., 3) earth-centred, earth-fixed coordinates of (..., 3) sites."""
    latitude_deg, longitude_deg, altitude_m = np.moveaxis(np.asarray(site, float), -1, 0)
    sine, cosine, longitude = (
        np.sin(np.radians(latitude_deg)),
        np.cos(np.radians(latitude_deg)),
        np.radians(longitude_deg),
    )
    normal_m = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    across_m, along_m = (normal_m + altitude_m) * cosine, (normal_m * (1 - _ECCENTRICITY_SQUARED) + altitude_m) * sine
    return np.stack([across_m * np.cos(longitude), across_m * np.sin(longitude), along_m], -1)


def local_axes(site: ArrayLike) -> np.ndarray:
    """(..., 3, 3): the rows are east, north and up at (..., 3) sites, in earth-centred coordinates."""
    latitude, longitude, _ = np.moveaxis(np.radians(site), -1, 0)
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], -1)
    up = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


def geodetic(site: ArrayLike, east_m: ArrayLike, north_m: ArrayLike, up_m: ArrayLike) -> tuple[np.ndarray, ...]:
    """The latitude_deg, longitude_deg and altitude_m of points given from (..., 3) sites. NaN stays NaN.

    Two of Bowring's steps, which leave far under a millimetre. The longitude runs from -180 to 180.
    """
    offset_m = np.stack(np.broadcast_arrays(east_m, north_m, up_m), -1)
    x, y, z = np.moveaxis(earth_centred_m(site) + (offset_m[..., None] * local_axes(site)).sum(axis=-2), -1, 0)
    across_m = np.hypot(x, y)
    latitude = np.arctan2(z, across_m * (1 - _ECCENTRICITY_SQUARED))
    for _ in range(2):
        reduced = np.arctan2((1 - _FLATTENING) * np.sin(latitude), np.cos(latitude))
        bulge_m = _ECCENTRICITY_SQUARED * _RADIUS_M
        latitude = np.arctan2(
            z + bulge_m / (1 - _FLATTENING) * np.sin(reduced) ** 3, across_m - bulge_m * np.cos(reduced) ** 3
        )
    sine = np.sin(latitude)
    altitude_m = across_m * np.cos(latitude) + z * sine - _RADIUS_M * np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    return np.degrees(latitude), np.degrees(np.arctan2(y, x)), altitude_m
