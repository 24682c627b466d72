"""Where the array stands and which way it faces in each dwell, and what that makes of the reports."""

import math
from collections import deque
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import angle_columns, angles_deg
from subbeam.arrays.mounting import Mounting
from subbeam.core.blocks import NO_TIME, Dwells
from subbeam.core.earth import earth_centred_m, geodetic, local_axes
from subbeam.reports.table import ReportTable

POSE = np.dtype(
    [
        ("heading_deg", np.float64),  # in the middle of the dwell; NaN unless the pulses state it
        ("site", np.float64, 3),  # as last stated, or NaN
        ("moved_m", np.float64, 3),  # east, north and up from that site to the middle of the dwell
        ("travel_m", np.float64, 3),  # the same from the stream's first site
        ("velocity_mps", np.float64, 3),
    ]
)
SITE_KEYS = ("site_latitude_deg", "site_longitude_deg", "site_altitude_m")
EARTH_KEYS = ("latitude_deg", "longitude_deg", "altitude_m")
# More than this in one dwell would smear any beam, so such headings are steps between which the array stands still.
_MOST_TURN_DEG = 8.0
_OVERDUE = 1.5  # a heading that is not renewed in so many of its usual intervals is that of an array at rest
_FASTEST_MPS = 1e4  # beyond an orbit: the array was set up elsewhere
# The velocity is taken over at least this time. A receiver gives a fix a second, which a feed may repeat meanwhile.
_BASELINE_S, _STALE_S = 0.2, 1.5


class _Fix(NamedTuple):
    time: float
    site: tuple[float, ...]
    travel_m: np.ndarray


@lru_cache(maxsize=16)
def facing_north(array: Array) -> Array:
    return replace(array, heading_deg=0.0)


def array_frame(array: Array) -> np.ndarray:
    """`Mounting.frame` in right, forward and up. A line that lies level faces forward, as an upright one does."""
    return Mounting(None if array.is_line and array.mount == "level" else array.mount, None, array.tilt_deg).frame()


def own_site(array: Array) -> tuple[float, float, float] | None:
    """That of the array file. An altitude that it leaves out is NaN."""
    if array.latitude_deg is None or array.longitude_deg is None:
        return None
    return array.latitude_deg, array.longitude_deg, math.nan if array.altitude_m is None else array.altitude_m


def on_the_earth(site: np.ndarray, east_m: np.ndarray, north_m: np.ndarray, up_m: np.ndarray) -> dict[str, np.ndarray]:
    """`EARTH_KEYS` of points given from (points, 3) sites. Without `up_m` or the site's altitude, that one is NaN."""
    levelled = np.column_stack([site[:, :2], np.nan_to_num(site[:, 2])])
    latitude_deg, longitude_deg, altitude_m = geodetic(levelled, east_m, north_m, np.nan_to_num(up_m))
    return dict(zip(EARTH_KEYS, (latitude_deg, longitude_deg, altitude_m + 0 * (up_m + site[:, 2])), strict=True))


@lru_cache(maxsize=16)
def _at_rest(array: Array) -> np.ndarray:
    pose = np.zeros(1, POSE)
    pose["heading_deg"], pose["site"] = math.nan, own_site(array) or math.nan
    return pose


class Carrier:
    """Carries each stated heading and site on to the middle of the dwells, while the array moves steadily."""

    def __init__(self, array: Array) -> None:
        self._array, self._still = array, _at_rest(array)
        self._pose_pulse: int | None = None
        self._origin_ns: int | None = None
        self._headings: deque[tuple[float, float]] = deque(maxlen=3)  # each with its time
        self._fixes: deque[_Fix] = deque(maxlen=256)
        self._velocity_mps = np.zeros(3)

    def afresh(self) -> "Carrier":
        """For a new stream."""
        return self if self._pose_pulse is None else Carrier(self._array)

    def poses(self, dwells: Dwells) -> np.ndarray:
        """(dwells,) of `POSE`, or (1,) for all of them if the pulses state nothing."""
        if dwells.pose_pulse is None or not len(dwells.pulses):
            return self._still
        poses = self._still.repeat(len(dwells.pulses))
        interval = 1 / (dwells.pulse_rate_hz or 1)  # without a rate, times are in pulses
        if dwells.pose_pulse != self._pose_pulse:
            self._take(dwells, interval)
        ahead = (dwells.first_pulse - dwells.pose_pulse + dwells.pulses / 2) * interval
        if dwells.heading_deg is not None:
            rate, spacing = self._turn_rate()
            is_steady = (abs(rate) * interval * dwells.pulses < _MOST_TURN_DEG) & (ahead <= _OVERDUE * spacing)
            poses["heading_deg"] = (dwells.heading_deg + is_steady * rate * ahead) % 360 % 360
        if dwells.site is not None:
            fix = self._fixes[-1]
            age = (ahead + self._time - fix.time)[:, None]
            poses["site"], poses["velocity_mps"] = dwells.site, (age < _STALE_S) * self._velocity_mps
            moved_m = age * poses["velocity_mps"]
            poses["moved_m"], poses["travel_m"] = moved_m, fix.travel_m + moved_m
        return poses

    def _take(self, dwells: Dwells, interval: float) -> None:
        assert dwells.pose_pulse is not None
        self._pose_pulse, self._time = dwells.pose_pulse, dwells.pose_pulse * interval
        if dwells.pulse_rate_hz and (time_ns := dwells.time_ns.item(0)) != NO_TIME:
            self._origin_ns = time_ns if self._origin_ns is None else self._origin_ns
            self._time = (time_ns - self._origin_ns) / 1e9 + (dwells.pose_pulse - dwells.first_pulse.item(0)) * interval
        if dwells.heading_deg is not None:
            self._headings.append((self._time, dwells.heading_deg))
        if dwells.site is not None:
            self._take_fix(dwells.site, bool(dwells.pulse_rate_hz))

    def _turn_rate(self) -> tuple[float, float]:
        """The smaller of the last two rates, or 0 unless both turn one way; and the time between the last headings."""
        if len(self._headings) < 3:
            return 0.0, 0.0
        spans, turns_deg = np.diff(self._headings, axis=0).T
        rates = ((turns_deg + 180) % 360 - 180) / np.where(spans > 0, spans, math.inf)
        return min(rates, key=abs) if rates[0] * rates[1] > 0 else 0.0, spans[1]

    def _take_fix(self, site: tuple[float, ...], has_seconds: bool) -> None:
        travel_m = np.zeros(3)
        if self._fixes:
            last = self._fixes[-1]
            if site == last.site and self._time < last.time + _STALE_S:
                return
            travel_m = last.travel_m + local_axes(site) @ (earth_centred_m(site) - earth_centred_m(last.site))
            while len(self._fixes) > 1 and self._fixes[1].time <= self._time - _BASELINE_S:
                self._fixes.popleft()
            span_s = self._time - self._fixes[0].time
            velocity_mps = (travel_m - self._fixes[0].travel_m) / (span_s if has_seconds and span_s > 0 else math.inf)
            self._velocity_mps = velocity_mps * (np.linalg.norm(velocity_mps) < _FASTEST_MPS)
        self._fixes.append(_Fix(self._time, site, travel_m))


def pointings(array: Array, dwells: Dwells, poses: np.ndarray, look: tuple[float, float]) -> dict[str, np.ndarray]:
    """As `ReportTable.pointings` gives them."""
    heading_deg = poses["heading_deg"] if dwells.heading_deg is not None else array.heading_deg
    bearing_deg = np.full(len(dwells.pulses), math.nan)
    if heading_deg is not None and array.mount != "vertical":
        bearing_deg[:] = (_azimuth_deg(array, look) + heading_deg) % 360 % 360
    return {"first_pulse": dwells.first_pulse.copy(), "time_ns": dwells.time_ns.copy(), "bearing_deg": bearing_deg}


@lru_cache(maxsize=256)
def _azimuth_deg(array: Array, look: tuple[float, float]) -> float:
    return float(angles_deg(array, *look)[0])


def placed(
    array: Array, table: ReportTable, dwells: Dwells, poses: np.ndarray, range_m: np.ndarray | None
) -> ReportTable:
    """The table with the heading and the site of each dwell, and with its targets placed by them.

    Args:
        range_m: (targets,), where the ranges are no longer those from which the tester placed the targets.
    """
    counts, columns, targets = table.columns["count"], dict(table.columns), dict(table.target_columns)
    if len(poses) > 1:
        poses = poses[dwells.first_pulse.searchsorted(columns["first_pulse"])]
    poses = np.broadcast_to(poses, len(counts))
    is_turned = dwells.heading_deg is not None and array.mount != "vertical"
    if is_turned:
        columns["heading_deg"] = poses["heading_deg"].copy()
        if range_m is None and "range_m" in columns:
            range_m = columns["range_m"].repeat(counts)
        targets |= _turned(array, targets, range_m, columns["heading_deg"].repeat(counts))
    elif range_m is not None:
        targets |= angle_columns(array, targets, range_m)
    if dwells.site is not None or array.latitude_deg is not None:
        columns |= dict(zip(SITE_KEYS, poses["site"].T.copy(), strict=True))
        if "x_m" in targets and (is_turned or array.heading_deg is not None):
            up_m = targets.get("z_m", targets["x_m"] * math.nan)
            targets |= on_the_earth(poses["site"].repeat(counts, axis=0), targets["x_m"], targets["y_m"], up_m)
    return replace(table, columns=columns, target_columns=targets)


def _turned(
    array: Array, targets: dict[str, np.ndarray], range_m: np.ndarray | None, heading_deg: np.ndarray
) -> dict[str, np.ndarray]:
    north = facing_north(array)
    columns = angle_columns(north, targets, range_m)
    columns["bearing_deg"] = (columns["bearing_deg"] + heading_deg) % 360
    if "track_u" in targets:
        azimuth_deg = angles_deg(north, targets["track_u"], targets.get("track_v", 0.0))[0]
        columns["track_bearing_deg"] = (azimuth_deg + heading_deg) % 360 % 360
    if range_m is not None:
        right_m, forward_m, heading = columns["x_m"], columns["y_m"], np.radians(heading_deg)
        columns["x_m"] = right_m * np.cos(heading) + forward_m * np.sin(heading)
        columns["y_m"] = forward_m * np.cos(heading) - right_m * np.sin(heading)
    return columns
