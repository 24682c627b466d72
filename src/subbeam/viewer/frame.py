"""One frame of the page: everything that it draws, as plain data."""

import base64
import heapq
import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from subbeam.scenes.true_directions import Truth
from subbeam.viewer import pictures
from subbeam.viewer.history import History
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.shown import ShownReport, interest
from subbeam.viewer.trails import Detection

MOST_TIMELINE_DWELLS = 600
MOST_MAP_CELLS = 2000
MOST_PLAN_POINTS = 4000
_MAP_DWELLS = 8
_STEADYING_DETECTIONS = 8
_QUIET_DWELLS = 50


@dataclass(frozen=True)
class Choice:
    """What a page asks to see. None leaves it to us, and means the latest pulse or the whole stream."""

    cell: int | None = None
    track: int | None = None  # of those that have a place in metres
    pulse: int | None = None  # the dwell to show in detail
    stop_pulse: int | None = None  # the end of the time axis
    span_dwells: int | None = None


@dataclass
class Scenery:
    """The reports, and what is known of the stream behind them."""

    history: History = field(default_factory=History)
    geometry: Geometry | None = None
    truth: Truth | None = None
    total_cells: int = 1
    pulse_rate_hz: float | None = None
    followed_cell: int = 0
    followed_track: int | None = None

    def frame(self, choice: Choice) -> dict[str, Any]:
        history, geometry = self.history, self.geometry
        stop_pulse = history.latest_pulse if choice.stop_pulse is None else choice.stop_pulse
        pulse = stop_pulse if choice.pulse is None else choice.pulse
        start_pulse = history.first_pulse
        if choice.span_dwells:
            start_pulse = max(start_pulse, stop_pulse - choice.span_dwells * history.dwell)
        track = self._track_to_follow(choice, start_pulse, pulse)
        if trail := history.trails.of(track, -math.inf, pulse):
            reports = [each for each, _ in history.trails.of(track, start_pulse, stop_pulse)]
            recent = [each for each, _ in trail[-_STEADYING_DETECTIONS:]]
            recent = _to_the_best_look(recent, history.dwell) if choice.pulse is None else recent
            cell = recent[-1].cell
        else:
            track, cell = None, self._worth_following(pulse) if choice.cell is None else choice.cell
            reports, recent = (
                history.window(cell, start_pulse, stop_pulse, MOST_TIMELINE_DWELLS),
                self._recent(cell, pulse),
            )
        total_cells = max(self.total_cells, max(history.cells, default=0) + 1)
        return {
            "stream": history.stream,
            "array": geometry and {"name": geometry.name, "beamwidth": geometry.beamwidth},
            "planar": self._is_planar,
            "level": self._is_level,
            "colours": pictures.TRACK_COLOURS,
            "total_cells": total_cells,
            "cell": cell,
            "track": track,
            "pulse": pulse,
            "dwell": history.dwell,
            "pulse_rate_hz": self.pulse_rate_hz,
            "report": self._detail(recent, steady=choice.pulse is None) if recent else None,
            "timeline": self._timeline(reports, start_pulse, stop_pulse, one_cell=track is None),
            "map": self._map(pulse) if total_cells > 1 and not history.trails else None,
            "plan": self._plan(start_pulse, pulse) if history.trails else None,
        }

    @property
    def _is_planar(self) -> bool:
        return self.geometry.is_planar if self.geometry else self.history.is_planar

    @property
    def _is_level(self) -> bool:
        return self.history.is_level or bool(self.geometry and self.geometry.is_level and not self.history.has_targets)

    def _track_to_follow(self, choice: Choice, start_pulse: int, pulse: int) -> int | None:
        """Where targets have places, the page stays with a track from cell to cell, and prefers a formation."""
        if choice.track is not None or choice.cell is not None:
            return choice.track
        trails = dict(self.history.trails.between(start_pulse, pulse))

        def merit(track: int) -> tuple[Any, ...]:
            trail = trails[track]
            companions = round(sum(interest(each)[0] for each, _ in trail[-5:]) / len(trail[-5:]))
            return self._is_current(trail, pulse), companions, track == self.followed_track, len(trail)

        self.followed_track = max(trails, key=merit, default=None)
        return self.followed_track

    def _is_current(self, trail: list[Detection], pulse: int) -> bool:
        """Whether it was seen within a few of its own visits, however long a scan takes to return."""
        pulses, dwell = [each.first_pulse for each, _ in trail[-_STEADYING_DETECTIONS:]], self.history.dwell
        revisit = max((later - earlier for earlier, later in pairwise(pulses)), default=_QUIET_DWELLS * dwell)
        return pulse - pulses[-1] <= max(3 * revisit, _MAP_DWELLS * dwell)

    def _worth_following(self, pulse: int) -> int:
        """Stays with a cell for as long as it holds a track."""
        history = self.history
        recent = history.window(self.followed_cell, pulse - _QUIET_DWELLS * history.dwell, pulse, _QUIET_DWELLS)
        if not any(point.track is not None for shown in recent for point in shown.points):
            others = history.around(pulse, _MAP_DWELLS)
            best = max(others, key=lambda cell: interest(others[cell]), default=self.followed_cell)
            if self.followed_cell not in others or interest(others[best])[0]:
                self.followed_cell = best
        return self.followed_cell

    def _recent(self, cell: int, pulse: int) -> list[ShownReport]:
        """The cell's report at `pulse`, after those that steady the picture of it."""
        if (shown := self.history.latest(cell, pulse)) is None:
            return []
        start_pulse = shown.first_pulse - pictures.STEADYING_DWELLS * self.history.dwell
        return self.history.window(cell, start_pulse, shown.first_pulse, pictures.STEADYING_DWELLS + 1)

    def _detail(self, recent: list[ShownReport], steady: bool) -> dict[str, Any]:
        shown = recent[-1]
        truth = self.truth(shown.middle_pulse, shown.cell) if self.truth else []
        detail = {**shown._asdict(), "points": [point._asdict() for point in shown.points], "truth": truth}
        if self._is_level:
            power_db = pictures.horizon_beam_db(self.geometry, shown.points)[None] if self.geometry else None
            true_bearings = [pictures.true_bearing_deg(self.geometry, *direction) for direction in truth]
            return {**detail, "beam": _encoded(power_db, recent), "true_bearings": true_bearings}
        framing = pictures.steady_points(recent) + ([] if steady else list(shown.points))
        beam = pictures.ordinary_beam(self.geometry, shown.points, framing, self._is_planar)
        return {
            **detail,
            "u_range": beam.u_range,
            "v_range": beam.v_range,
            "close_up": pictures.close_up(self.geometry, framing) if self._is_planar else None,
            "beam": _encoded(beam.power_db, recent),
        }

    def _timeline(
        self, reports: list[ShownReport], start_pulse: int, stop_pulse: int, one_cell: bool
    ) -> dict[str, Any]:
        """Each row is a pulse, a track, and a pair for each of the measured, the smoothed and the latter's sigma."""
        # A report is drawn at its first pulse, and describes its middle one.
        lead = (self.history.dwell - 1) / 2
        path = pictures.truth_path(self.truth, reports, (start_pulse + lead, stop_pulse + lead) if one_cell else None)
        truth = [(pulse - lead, u, v) for pulse, u, v in path]
        points = [(shown.first_pulse, point) for shown in reports for point in shown.points]
        if self._is_level:
            axis, rows = pictures.BearingAxis(pictures.steady_points(reports)), []
            for pulse, point in points:
                measured, _, smoothed, sigma = axis.series(point)
                rows.append((pulse, point.track, *_short(measured, 0, smoothed, 0, sigma, 0)))
            truth = [(at, axis.place(pictures.true_bearing_deg(self.geometry, u, v)), 0) for at, u, v in truth]
        else:
            rows = [
                (pulse, p.track, *_short(p.u, p.v, p.track_u, p.track_v, p.track_sigma_u, p.track_sigma_v))
                for pulse, p in points
            ]
        thinned = one_cell and bool(reports) and reports[-1].serial - reports[0].serial >= len(reports)
        return {"range": (start_pulse, stop_pulse), "rows": rows, "truth": truth, "thinned": thinned}

    def _plan(self, start_pulse: int, pulse: int) -> dict[str, Any]:
        trails = dict(self.history.trails.between(start_pulse, pulse))
        step = 1 + sum(map(len, trails.values())) // MOST_PLAN_POINTS
        untracked = [each for each in self.history.trails.untracked if start_pulse <= each[0].first_pulse <= pulse]
        some = next(iter(trails.values()), untracked)
        return {
            "north_up": bool(some) and some[0][1].bearing_deg is not None,
            "tracks": [
                {
                    "track": track,
                    "current": self._is_current(trail, pulse),
                    "trail": [_short(point.x_m or 0, point.y_m or 0) for _, point in trail[::-step][::-1]],
                }
                for track, trail in trails.items()
            ],
            "untracked": [
                (shown.cell, *_short(p.x_m or 0, p.y_m or 0)) for shown, p in untracked[-MOST_PLAN_POINTS // 8 :]
            ],
        }

    def _map(self, pulse: int) -> list[tuple[Any, ...]]:
        recent = self.history.around(pulse, _MAP_DWELLS)
        cells = heapq.nlargest(MOST_MAP_CELLS, recent, key=lambda cell: interest(recent[cell]))
        return [
            (cell, recent[cell].range_m, point.u, point.track is not None)
            for cell in cells
            for point in recent[cell].points
        ]


def _to_the_best_look(recent: list[ShownReport], dwell: int) -> list[ShownReport]:
    """A scan sees a target in several looks running. The list is cut after the strongest look of the last pass."""
    passes = [at for at in range(1, len(recent)) if recent[at].first_pulse - recent[at - 1].first_pulse > 2 * dwell]
    if not passes:
        return recent
    best = max(range(passes[-1], len(recent)), key=lambda at: max(point.snr_db for point in recent[at].points))
    return recent[: best + 1]


def _short(*values: float) -> list[float]:
    """Fewer digits are much quicker to write as JSON."""
    return [int(value * 1e7) / 1e7 for value in values]


def _encoded(power_db: np.ndarray | None, recent: list[ShownReport]) -> dict[str, Any] | None:
    if power_db is None:
        return None
    if len(power_db) == 1:
        # The scale follows the strongest recent dwell, so that it holds still while the targets fluctuate.
        strongest = max(sum(10 ** (min(point.snr_db, 300) / 10) for point in each.points) for each in recent)
        top_db = 5 * np.ceil(max(10 * np.log10(strongest + 1e-3), power_db.max()) / 5 + 0.2)
        return {"top_db": float(top_db), "power_db": power_db[0].round(2).tolist()}
    levels = 255 * np.clip(1 + (power_db - power_db.max()) / pictures.BEAM_DEPTH_DB, 0, 1)
    image = base64.b64encode(levels.astype(np.uint8).tobytes()).decode()
    return {"size": len(power_db), "depth_db": pictures.BEAM_DEPTH_DB, "levels": image}
