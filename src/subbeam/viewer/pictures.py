"""What the page and the saved plot both draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import level_bearing_deg
from subbeam.model.surface import height_at
from subbeam.scenes.true_directions import Truth
from subbeam.viewer.degrees import upright_angles_deg
from subbeam.viewer.history import History
from subbeam.viewer.shown import ShownReport, ShownTarget

Range = tuple[float, float]

# Okabe and Ito's colours, which stay apart under colour blindness. Each track has its own marker and label too.
TRACK_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
BEAM_DEPTH_DB = 20.0
STEADYING_DWELLS = 40
_MARGIN_BEAMWIDTHS = 1.1
_GUESSED_BEAMWIDTH = 0.1
_TRUE_DOTS = 100
_MOST_HEIGHTS = 600


@dataclass(frozen=True)
class Geometry:
    """As much of an array as the ordinary beam needs."""

    name: str
    positions: np.ndarray  # (channels, 2) in wavelengths
    beamwidth: float
    is_level: bool = False
    heading_deg: float | None = None
    is_vertical: bool = False
    height_m: float | None = None

    @classmethod
    def of(cls, array: Array) -> "Geometry":
        is_level, is_vertical = array.mount == "level", array.mount == "vertical"
        return cls(
            array.name, array.positions, array.beamwidth, is_level, array.heading_deg, is_vertical, array.height_m
        )

    @property
    def is_planar(self) -> bool:
        return bool(np.ptp(self.positions[:, 1]) > 1e-6)


@dataclass(frozen=True)
class Beam:
    """The part of the u-v plane worth showing, and the ordinary beam's output over it."""

    u_range: Range
    v_range: Range  # (0, 0) on a line array
    power_db: np.ndarray | None  # (v, u) over the noise in one channel; None without a geometry


def beam_power(geometry: Geometry, points: Sequence[ShownTarget], u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(v, u): what an untapered sum beam of unit gain would put out, over the noise in one channel.

    Reports hold no samples, so this is rebuilt from the targets' directions and powers, taken as uncorrelated.
    """
    x, y = 2j * np.pi * geometry.positions.T
    along_u, along_v = np.exp(np.outer(x, u)), np.exp(np.outer(v, y))
    power = np.full((len(v), len(u)), 1 / len(x))
    for point in points:
        response = (along_v * np.exp(-x * point.u - y * point.v)) @ along_u / len(x)
        power += 10 ** (min(point.snr_db, 300) / 10) * np.abs(response) ** 2
    return power


def steady_points(reports: Sequence[ShownReport]) -> list[ShownTarget]:
    """The targets that should set a picture's range. A ghost would make it jump."""
    points = [point for shown in reports for point in shown.points]
    return [point._replace(u=point.track_u, v=point.track_v) for point in points if point.track is not None] or points


def _snapped(values: Sequence[float], step: float, margin: float) -> Range:
    return step * math.floor((min(values) - margin) / step), step * math.ceil((max(values) + margin) / step)


def _around(points: Sequence[ShownTarget], step: float, margin: float, square: bool) -> tuple[Range, Range]:
    """Ranges of u and v. They move in steps, so that noise does not shake them."""
    if not points:
        return (-1.0, 1.0), (-1.0, 1.0)
    u, v = _snapped([point.u for point in points], step, margin), _snapped([point.v for point in points], step, margin)
    if not square:
        return u, v
    half = max(u[1] - u[0], v[1] - v[0]) / 2
    return (sum(u) / 2 - half, sum(u) / 2 + half), (sum(v) / 2 - half, sum(v) / 2 + half)


def close_up(geometry: Geometry | None, framing: Sequence[ShownTarget]) -> tuple[Range, Range] | None:
    """A square of the u-v plane that just holds the targets and their ellipses."""
    if not framing:
        return None
    step = (geometry.beamwidth if geometry else _GUESSED_BEAMWIDTH) / 8
    sigma = float(np.median([max(point.sigma_u, point.sigma_v) for point in framing]))
    return _around(framing, step, min(max(step / 2, 4 * sigma), 8 * step), square=True)


def ordinary_beam(
    geometry: Geometry | None, shown: Sequence[ShownTarget], framing: Sequence[ShownTarget], planar: bool
) -> Beam:
    """The beam around the `framing` targets when the `shown` ones are there."""
    beamwidth = geometry.beamwidth if geometry else _GUESSED_BEAMWIDTH
    u_range, v_range = _around(framing, beamwidth / 2, beamwidth * _MARGIN_BEAMWIDTHS, square=planar)
    if not planar:
        u_range, v_range = (max(u_range[0], -1.0), min(u_range[1], 1.0)), (0.0, 0.0)
    if geometry is None:
        return Beam(u_range, v_range, None)
    wanted = round(8 * (u_range[1] - u_range[0]) / beamwidth)
    steps = int(np.clip(wanted, 96, 192) if planar else np.clip(wanted, 240, 1200))
    power = beam_power(geometry, shown, np.linspace(*u_range, steps), np.linspace(*v_range, steps if planar else 1))
    return Beam(u_range, v_range, 10 * np.log10(power))


def truth_path(truth: Truth | None, reports: Sequence[ShownReport], span: Range | None) -> list[tuple[float, ...]]:
    """(pulse, u, v) of the true targets: evenly over `span` in the reports' one cell, or else along the reports."""
    if truth is None or not reports:
        return []
    if span is not None:
        pulses = np.linspace(*span, _TRUE_DOTS).tolist()
        return [(pulse, *direction) for pulse in pulses for direction in truth(pulse, reports[0].cell)]
    slot_pulses = (reports[-1].first_pulse - reports[0].first_pulse) / (_TRUE_DOTS // 2) + 1
    # Another aircraft may pass through the same cell, in another look.
    return [
        (shown.middle_pulse, *direction)
        for shown in {each.first_pulse // slot_pulses: each for each in reports}.values()
        for direction in truth(shown.middle_pulse, shown.cell)
        if any(math.dist(direction, point[:2]) < _GUESSED_BEAMWIDTH for point in shown.points)
    ]


def horizon_beam_db(geometry: Geometry, points: Sequence[ShownTarget]) -> np.ndarray:
    """(360,) the ordinary beam of a level array at each degree of bearing, at the strongest target's elevation."""
    strongest = max(points, key=lambda point: point.snr_db, default=None)
    radius = 1.0 if strongest is None else min(math.hypot(strongest.u, strongest.v), 1.0)
    azimuth = np.radians(np.arange(360) - (geometry.heading_deg or 0.0))
    scanned = radius * np.column_stack([np.sin(azimuth), np.cos(azimuth)])
    power = np.full(360, 1 / len(geometry.positions))
    for point in points:
        response = np.exp(2j * np.pi * (scanned - (point.u, point.v)) @ geometry.positions.T).mean(axis=1)
        power += 10 ** (min(point.snr_db, 300) / 10) * np.abs(response) ** 2
    return 10 * np.log10(power)


def true_bearing_deg(geometry: Geometry | None, u: float, v: float) -> float:
    """On a level array."""
    return level_bearing_deg(u, v, geometry.heading_deg if geometry else None)


class Height(NamedTuple):
    """A track's height at one range: from that dwell, from all so far, as an ordinary beam has it, and in truth."""

    range_m: float
    height_m: float
    track_height_m: float | None
    track_sigma_height_m: float | None
    monopulse_height_m: float | None
    true_height_m: float | None


def heights(
    history: History, geometry: Geometry | None, truth: Truth | None, track: int | None, pulse: float
) -> list[Height]:
    """Up to `pulse`. Empty unless the track's targets have heights over the surface."""

    def true_height_m(shown: ShownReport, range_m: float) -> float | None:
        if not (truth and geometry and geometry.height_m and (directions := truth(shown.middle_pulse, shown.cell))):
            return None
        angles_deg = [
            upright_angles_deg(u, v, history.tilt_deg)[0 if history.is_vertical else 1] for u, v in directions
        ]
        # The truth may list the image too.
        return float(height_at(math.sin(math.radians(max(angles_deg))), range_m, abs(geometry.height_m)))

    found = history.trails.of(track, -math.inf, pulse, _MOST_HEIGHTS)
    every = max(1, 2 * len(found) // _TRUE_DOTS)
    return [
        Height(
            point.track_range_m or shown.range_m,  # a cell's range moves in steps
            point.height_m,
            point.track_height_m,
            point.track_sigma_height_m,
            point.monopulse_height_m,
            None if index % every else true_height_m(shown, point.track_range_m or shown.range_m),
        )
        for index, (shown, point) in enumerate(found)
        if shown.range_m is not None and point.height_m is not None
    ]


class BearingAxis:
    """The compass laid out straight. It is cut at north, unless that would part targets that lie about north."""

    def __init__(self, steady: Sequence[ShownTarget]) -> None:
        self._start_deg = 0.0
        bearings = np.array([self.series(point)[2] for point in steady])
        if len(bearings) and np.ptp((bearings + 180) % 360) < np.ptp(bearings) - 90:
            self._start_deg = -180.0

    def place(self, bearing_deg: float) -> float:
        return (bearing_deg - self._start_deg) % 360 + self._start_deg

    def series(self, point: ShownTarget) -> tuple[float, float, float, float]:
        """A target's bearing and its standard deviation, and then those of its track."""
        measured = point.bearing_deg or 0.0
        smoothed = measured if point.track_bearing_deg is None else point.track_bearing_deg
        across = math.hypot(point.track_sigma_u * point.track_v, point.track_sigma_v * point.track_u)
        track_sigma_deg = min(math.degrees(across / (point.track_u**2 + point.track_v**2 + 1e-12)), 90.0)
        return self.place(measured), point.sigma_bearing_deg or 0.0, self.place(smoothed), track_sigma_deg
