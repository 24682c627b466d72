"""How an array's own plane lies in the world, whose axes are east, north and up."""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.core.checks import DEGREES, Check, between, checked_value, one_of
from subbeam.core.errors import InputError

MOUNTS = ("upright", "level", "vertical")
# An antenna this far out of the plane is at most 3.6 degrees out in phase, which is less than its cable is.
FLAT_WAVELENGTHS = 0.01
# A heading only picks the side of a surveyed plane, so it may be as rough as a hand compass.
_SQUARE_DEG = 5.0
_CHECKS = {
    "mount": one_of(*MOUNTS),
    "heading_deg": DEGREES,
    "tilt_deg": between(-90, 90),
    "height_m": Check(between(1e-3, 1e5).check, "the metres over the surface, above 0 and up to 100,000", "X"),
    "latitude_deg": between(-90, 90),
    "longitude_deg": between(-180, 180),
    "altitude_m": between(-1e4, 1e5),
}


class Mounting(NamedTuple):
    """The keys of an `Array` that place it. None stands for what was not said."""

    mount: str | None = None
    heading_deg: float | None = None
    tilt_deg: float = 0.0
    height_m: float | None = None
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None

    def checked(self) -> "Mounting":
        """The same with plain values, or an `InputError` that names the key."""
        given = {key: value for key, value in self._asdict().items() if value is not None}
        checked = Mounting(**{key: checked_value(key, _CHECKS[key], value) for key, value in given.items()})
        if ("latitude_deg" in given) != ("longitude_deg" in given):
            raise InputError("A site needs both latitude_deg and longitude_deg.")
        return checked

    def stated(self) -> dict[str, Any]:
        """The keys that differ from those of a plain upright array."""
        plain = Mounting("upright")._asdict()
        return {key: value for key, value in self._asdict().items() if value not in (None, plain[key])}

    def frame(self) -> np.ndarray:
        """(3, 3): the rows are the array's x, its y and the side that it faces, each as east, north and up."""
        heading, tilt = math.radians(self.heading_deg or 0.0), math.radians(self.tilt_deg)
        right = np.array([math.cos(heading), -math.sin(heading), 0.0])
        forward, up = np.array([math.sin(heading), math.cos(heading), 0.0]), np.array([0.0, 0.0, 1.0])
        if self.mount == "level":
            return np.array([right, forward, up])
        if self.mount == "vertical":
            return np.array([up, -right, forward])
        cosine, sine = math.cos(tilt), math.sin(tilt)
        return np.array([right, cosine * up - sine * forward, cosine * forward + sine * up])


def _is_flat(offsets: np.ndarray) -> bool:
    return bool(np.abs(offsets).max() <= FLAT_WAVELENGTHS)


def _facing(normal: np.ndarray, stated: Mounting) -> Mounting:
    """The upright mounting of a plane. It faces the stated heading, or else the sky, the north or the east."""
    heading_deg = stated.heading_deg
    east, north, up = normal * next(np.sign(part) for part in normal[::-1] if abs(part) > 1e-6)
    found_deg, tilt_deg = math.degrees(math.atan2(east, north)), math.degrees(math.atan2(up, math.hypot(east, north)))
    off_deg = 0.0 if heading_deg is None else abs((heading_deg - found_deg + 180) % 360 - 180)
    if _SQUARE_DEG < off_deg < 180 - _SQUARE_DEG:
        raise InputError(
            f"The positions, as east, north and up, face {found_deg % 360:.0f} or {(found_deg + 180) % 360:.0f} "
            f"degrees, not heading_deg = {heading_deg:g}. Give one of those, or give x and y in the array's own plane."
        )
    if off_deg > 90:
        found_deg, tilt_deg = found_deg + 180, -tilt_deg
    return stated._replace(mount="upright", heading_deg=round(found_deg, 9) % 360, tilt_deg=round(tilt_deg, 9) + 0.0)


def on_end(points: np.ndarray) -> np.ndarray:
    """(N, 2) with x up, from the (N, 2) or (N, 3) points of a vertical line, which may run along any one column."""
    varying = [column for column in points.T if not _is_flat(column - column.mean())]
    if len(varying) > 1:
        raise InputError(
            'mount = "vertical" is for a line on end, with one height for each antenna. A plane that stands up is '
            'mount = "upright".'
        )
    return np.column_stack([(varying or [points[:, 0]])[0], np.zeros(len(points))])


def into_plane(points: np.ndarray, stated: Mounting) -> tuple[np.ndarray, Mounting]:
    """(N, 2) in the array's own plane, and its mounting, from (N, 3) east, north and up in wavelengths."""
    offsets = points - points.mean(axis=0)
    is_level = _is_flat(offsets[:, 2])
    if is_level and _is_flat(offsets[:, 1]):
        return points[:, :2] * [1, 0], stated._replace(heading_deg=stated.heading_deg or 0.0)
    if is_level and stated.mount == "upright":
        return points[:, :2], stated  # x and y as ever, with a third column that says nothing
    if stated.tilt_deg:
        raise InputError("Positions in three columns already say how the array leans. Leave out tilt_deg.")
    if stated.mount is None and _is_flat(offsets[:, :2]):
        return on_end(points), stated._replace(mount="vertical")
    if stated.mount == "level" and not is_level:
        raise InputError(
            f"The mount is level, but the positions differ in height by {np.ptp(points[:, 2]):.3g} wavelengths. "
            "Leave out mount, and they will give it."
        )
    directions = np.linalg.eigh(offsets.T @ offsets)[1].T  # the one of least spread first
    is_line = _is_flat(offsets @ directions[:2].T)
    if is_level and not is_line:
        return points[:, :2], stated._replace(mount="level", heading_deg=stated.heading_deg or 0.0)
    if is_line and not is_level:
        raise InputError(
            "The positions lie on a line that is not level, which cannot give a bearing. Give each one's distance "
            'along that line as x; u is then measured along it. If it stands on end, give mount = "vertical".'
        )
    if not _is_flat(offsets @ directions[0]):
        raise InputError(
            f"The positions fill a volume: one is {np.abs(offsets @ directions[0]).max():.3g} wavelengths from the "
            f"plane that fits them best, and {FLAT_WAVELENGTHS} is allowed. The fit has two direction cosines, which "
            "fix the phases in one plane only. Give the antennas of one plane, and pick their channels."
        )
    normal = np.cross(directions[2], [0.0, 0.0, 1.0]) if is_line else directions[0]
    if _is_flat(offsets @ (normal * [1, 1, 0])) and _is_flat(offsets[:, 2] * normal[2]):
        normal = normal * [1, 1, 0]  # a lean too slight to measure must not pick the side
    mounting = _facing(normal, stated)
    return points @ mounting.frame()[:2].T * [1, not is_line], mounting
