"""The part of a report that is drawn. Reports may come from any program, so each number is checked."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from subbeam.core.checks import LARGEST_DRAWN, number
from subbeam.core.settings import MOST_TARGETS
from subbeam.reports.report import REPORT_VERSION

MOST_TEXT = 80
MOST_FLAGS = 24
MISSHAPEN = (AttributeError, LookupError, OverflowError, TypeError, ValueError)


class ShownTarget(NamedTuple):
    """A target. On a line array, v and its error bars are 0."""

    u: float
    v: float
    sigma_u: float
    sigma_v: float
    correlation_uv: float
    snr_db: float
    track: int | None
    track_u: float
    track_v: float
    track_sigma_u: float
    track_sigma_v: float
    azimuth_deg: float | None
    bearing_deg: float | None
    sigma_bearing_deg: float | None
    track_bearing_deg: float | None
    x_m: float | None
    y_m: float | None
    track_velocity_mps: float | None
    elevation_deg: float | None
    track_range_m: float | None
    track_sigma_range_m: float | None
    track_count: int | None
    reflection: float | None
    height_m: float | None
    track_height_m: float | None
    track_sigma_height_m: float | None
    monopulse_height_m: float | None

    @property
    def smoothed(self) -> tuple[float, float, float, float]:
        return self.track_u, self.track_v, self.track_sigma_u, self.track_sigma_v

    @property
    def is_placed(self) -> bool:
        return self.x_m is not None and self.y_m is not None


_OPTIONAL = ShownTarget._fields[ShownTarget._fields.index("azimuth_deg") :]


class ShownReport(NamedTuple):
    serial: int  # among its cell's reports
    cell: int
    first_pulse: int
    pulses: int
    points: tuple[ShownTarget, ...]
    statistics: tuple[float, ...]
    thresholds: tuple[float, ...]
    flags: tuple[str, ...]
    misfit_db: float
    range_m: float | None
    velocity_mps: float | None
    heading_deg: float | None  # as stated, or as its targets' bearings imply

    @property
    def middle_pulse(self) -> float:
        return self.first_pulse + (self.pulses - 1) / 2


def whole(value: Any) -> int:
    """A whole number that a browser holds exactly."""
    if not abs(value) < 2**53:
        raise ValueError
    return int(value)


def _optional(value: Any) -> float | None:
    return None if value is None else number(value)


def _point(target: Mapping[str, Any]) -> ShownTarget:
    get = target.get
    track, u, v = get("track"), target["u"], get("v") or 0.0
    errors = target["sigma_u"], get("sigma_v") or 0.0, get("correlation_uv") or 0.0
    measured: tuple[Any, ...] = (u, v, *errors, target["snr_db"])
    smoothed = [get(key) or 0.0 for key in ("track_u", "track_v", "track_sigma_u", "track_sigma_v")]
    if get("track_u") is None:
        smoothed[:2] = u, v
    optional = list(map(get, _OPTIONAL))
    # One norm checks them all, in a fraction of the time.
    norm = math.hypot(*measured, *smoothed, *[value for value in optional if value is not None])
    if not (norm < LARGEST_DRAWN and abs(u) <= 2 and abs(v) <= 2):
        raise ValueError
    return ShownTarget._make((*measured, None if track is None else whole(track), *smoothed, *optional))


def shown_report(report: Mapping[str, Any], serial: int) -> ShownReport:
    """From a report's JSON form. Raises one of Python's usual errors if that makes no sense."""
    if report.get("version", REPORT_VERSION) != REPORT_VERSION or not 0 < report["pulses"] < 2**53:
        raise ValueError
    points, heading_deg = tuple(map(_point, report["targets"][:MOST_TARGETS])), _optional(report.get("heading_deg"))
    if points and points[0].bearing_deg is not None and points[0].azimuth_deg is not None:
        heading_deg = round(points[0].bearing_deg - points[0].azimuth_deg, 3) % 360
    return ShownReport(
        serial,
        int(report["cell"]),
        whole(report["first_pulse"]),
        math.ceil(report["pulses"]),
        points,
        tuple(map(number, report.get("statistics", ())[: MOST_TARGETS + 1])),
        tuple(map(number, report.get("thresholds", ())[: MOST_TARGETS + 1])),
        tuple(str(flag)[:MOST_TEXT] for flag in report.get("flags", ())[:MOST_FLAGS]),
        number(report.get("misfit_db", 0.0)),
        _optional(report.get("range_m")),
        _optional(report.get("velocity_mps")),
        heading_deg,
    )


def interest(shown: ShownReport) -> tuple[int, int, float]:
    """Sorts reports so that the one most worth showing comes last."""
    points = shown.points
    return sum(point.track is not None for point in points), len(points), max((p.snr_db for p in points), default=0.0)
