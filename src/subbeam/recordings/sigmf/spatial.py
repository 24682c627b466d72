"""Geometry in SigMF's `spatial` extension, whose axes are x along boresight, y to the left and z up, in metres."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.mounting import Mounting, into_plane
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS, Points
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag
from subbeam.core.pulse_keys import SITE
from subbeam.recordings.reader import Segment
from subbeam.recordings.sigmf.meta import Fields

GEOMETRY = "spatial:element_geometry"
_ROTATION, AZIMUTH, _BEARING = "spatial:aperture_rotation", "spatial:aperture_azimuth", "spatial:aperture_bearing"
GEOLOCATION = "core:geolocation"
ATTITUDE_KEYS = (_ROTATION, AZIMUTH, _BEARING)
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


def _bearing(capture: Fields) -> Fields:
    return Fields.of(capture.get(_BEARING) or {}, _BEARING, capture.where)


def heading_of(capture: Fields) -> float | None:
    stated = [capture.number(AZIMUTH), _bearing(capture).number("azimuth")]
    headings = {value % 360 for value in stated if value is not None}
    if len(headings) > 1:
        raise InputError(f"{capture.where}: {AZIMUTH} and {_BEARING} differ. Keep one.")
    return next(iter(headings), None)


def site_of(fields: Fields, notes: list[str]) -> tuple[float, float, float] | None:
    """GeoJSON has the longitude first. An altitude that is left out is taken as 0."""
    if (point := fields.get(GEOLOCATION)) is None:
        return None
    try:
        longitude_deg, latitude_deg, altitude_m = [*point["coordinates"], 0.0][:3]
        return SITE.check([latitude_deg, longitude_deg, altitude_m])
    except (ValueError, TypeError, KeyError, OverflowError):
        if (note := f"A {GEOLOCATION} in {fields.where} is not a GeoJSON point, and was ignored.") not in notes:
            notes.append(note)
        return None


def with_poses(segments: list[Segment], captures: Sequence[Fields], notes: list[str]) -> list[Segment]:
    """Each with its capture's site, and its heading if that changes. A capture that gives none keeps the last."""
    stated = [heading_of(capture) for capture in captures]
    turns = len(set(stated) - {None}) > 1
    heading_deg, site, posed = next((each for each in stated if each is not None), None), None, []
    for segment, capture, own_deg in zip(segments, captures, stated, strict=True):
        heading_deg, site = heading_deg if own_deg is None else own_deg, site_of(capture, notes) or site
        unsure = Flag.UNSURE_HEADING if turns and own_deg is None else 0
        posed.append(
            replace(segment, heading_deg=heading_deg if turns else None, site=site, flags=segment.flags | unsure)
        )
    return posed


def turned(segments: list[Segment], turn_deg: float, given_deg: float | None, notes: list[str]) -> list[Segment]:
    """With `turn_deg` added to the headings, or without them if the user gave one."""
    if given_deg is None:
        return [
            replace(each, heading_deg=(each.heading_deg + turn_deg) % 360)
            if turn_deg and each.heading_deg is not None
            else each
            for each in segments
        ]
    if len({each.heading_deg for each in segments}) > 1:
        notes.append("The recording's heading changes as it goes, and --heading-deg overrules it.")
    return [replace(each, heading_deg=None, flags=each.flags & ~Flag.UNSURE_HEADING.value) for each in segments]


def attitude_of(captures: Sequence[Fields], where: object, heading_deg: float | None) -> Attitude:
    """The one roll and pitch of all the captures, and the first heading. The user's `heading_deg` overrules that."""
    bearings = [_bearing(each) for each in captures if each.get(_BEARING)]
    if heading_deg is None:
        heading_deg = next((value for value in map(heading_of, captures) if value is not None), None)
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
    if abs(up) > 1 - _FLAT_SHARE**2 and not (attitude.roll_deg or attitude.pitch_deg):
        return points @ along, Mounting("vertical", attitude.heading_deg)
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
        notes.append(f"There is no {AZIMUTH}, so bearings are from boresight. --heading-deg gives its direction.")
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
    if array.mount == "vertical":
        points = [[0.0, 0.0, x] for x, _ in metres]
    keys = {
        GEOMETRY: [{"point": point} for point in points],
        AZIMUTH: array.heading_deg,
        _BEARING: {"elevation": array.tilt_deg} if array.tilt_deg else None,
    }
    return {key: value for key, value in keys.items() if value is not None}
