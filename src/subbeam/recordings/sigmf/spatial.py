"""Geometry in SigMF's `spatial` extension, whose axes are x along boresight, y to the left and z up, in metres."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.mounting import Mounting, into_plane
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS, Points
from subbeam.core.errors import InputError
from subbeam.recordings.sigmf.meta import Fields

GEOMETRY = "spatial:element_geometry"
_ROTATION, _AZIMUTH, _BEARING = "spatial:aperture_rotation", "spatial:aperture_azimuth", "spatial:aperture_bearing"
ATTITUDE_KEYS = (_ROTATION, _AZIMUTH, _BEARING)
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


class Attitude(NamedTuple):
    """How the aperture is turned: about its boresight, then up, then to the compass."""

    roll_deg: float = 0.0
    pitch_deg: float = 0.0
    heading_deg: float | None = None


def _only(values: set[float], key: str, where: object, cure: str) -> float | None:
    if len({value % 360 for value in values}) > 1:
        raise InputError(f"{key} differs among the captures of {where}. Split the recording, or {cure}.")
    return next(iter(values), None)


def attitude_of(captures: Sequence[Fields], where: object, heading_deg: float | None) -> Attitude:
    """The one attitude of all the captures. The user's `heading_deg` overrules theirs."""
    bearings = [Fields.of(each.get(_BEARING), _BEARING, each.where) for each in captures if each.get(_BEARING)]
    headings = [each.number(_AZIMUTH) for each in captures] + [each.number("azimuth") for each in bearings]
    if heading_deg is None:
        stated = {value % 360 for value in headings if value is not None}
        heading_deg = _only(stated, _AZIMUTH, where, "give --heading-deg 0 for bearings from boresight")
    return Attitude(
        _only({each.number(_ROTATION) or 0.0 for each in captures}, _ROTATION, where, "give --array") or 0.0,
        _only({each.number("elevation") or 0.0 for each in bearings}, _BEARING, where, "give --array") or 0.0,
        heading_deg,
    )


def _turned(points: np.ndarray, attitude: Attitude) -> np.ndarray:
    """(elements, 3): to the right, forward and up, forward being level."""
    forward, left, up = points.T
    rolled = (left + 1j * up) * np.exp(1j * np.radians(attitude.roll_deg))
    pitched = (forward + 1j * rolled.imag) * np.exp(1j * np.radians(attitude.pitch_deg))
    return np.column_stack([-rolled.real, pitched.real, pitched.imag]).round(12) + 0.0


def _as_line(
    points: np.ndarray, attitude: Attitude, where: str, notes: list[str]
) -> tuple[np.ndarray, Mounting] | None:
    _, spreads, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if len(spreads) > 1 and spreads[1] > _FLAT_SHARE * spreads[0]:
        return None
    right, forward, up = along = directions[0] * np.sign(directions[0][np.abs(directions[0]).argmax()])
    is_level = abs(up) <= _FLAT_SHARE
    if not is_level and (attitude.roll_deg or attitude.pitch_deg):
        raise InputError(
            f"{where}: {_ROTATION if attitude.roll_deg else _BEARING} turns the line of antennas out of level, so "
            "it cannot give an azimuth. Give --array, and u is then measured along the line."
        )
    if not is_level or abs(forward) > _FLAT_SHARE:
        towards = ", ".join(f"{value:z.2f}" for value in (forward, -right, up))
        notes.append(f"The antennas lie on a line that is not across boresight. u is the cosine to ({towards}).")
    if attitude.heading_deg is None or not is_level:
        return points @ along, Mounting()
    return points @ along, Mounting(None, (attitude.heading_deg - math.degrees(math.atan2(forward, right))) % 360)


def _as_plane(points: np.ndarray, heading_deg: float | None, notes: list[str]) -> tuple[np.ndarray, Mounting]:
    flat, mounting = into_plane(points, Mounting())
    if 90 < (mounting.heading_deg or 0.0) < 270:  # it looks along boresight, even if that is downward
        flat, mounting = into_plane(points, Mounting(None, (mounting.heading_deg or 0.0) - 180))
    if heading_deg is None and (mounting.mount == "level" or mounting.heading_deg):
        notes.append(f"There is no {_AZIMUTH}, so bearings are from boresight. --heading-deg gives its direction.")
    elif heading_deg is None:
        return flat, mounting._replace(heading_deg=None)
    return flat, mounting._replace(heading_deg=((mounting.heading_deg or 0.0) + (heading_deg or 0.0)) % 360)


def spatial_array(
    points: np.ndarray, attitude: Attitude, frequency_hz: float | None, path: Path, notes: list[str]
) -> Array:
    turned = Points(_turned(points, attitude), "m").in_wavelengths(frequency_hz, path)
    placed = _as_line(turned, attitude, str(path), notes)
    try:
        positions, mounting = placed or _as_plane(turned, attitude.heading_deg, notes)
    except InputError as error:
        raise InputError(f"{path}, {GEOMETRY}: {error}") from None
    return Array(positions, name=path.stem, frequency_hz=frequency_hz, **mounting._asdict())


def capture_keys(array: Array) -> dict[str, Any]:
    """The geometry and the attitude of an array whose frequency is known."""
    assert array.frequency_hz is not None
    metres = (array.positions * SPEED_OF_LIGHT_MPS / array.frequency_hz).tolist()
    points = [[y, -x + 0.0, 0.0] if array.mount == "level" else [0.0, -x + 0.0, y] for x, y in metres]
    keys = {
        GEOMETRY: [{"point": point} for point in points],
        _AZIMUTH: array.heading_deg,
        _BEARING: {"elevation": array.tilt_deg} if array.tilt_deg else None,
    }
    return {key: value for key, value in keys.items() if value is not None}
