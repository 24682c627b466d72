"""One frame of the page: everything that it draws, as plain data."""

import base64
import heapq
import itertools
import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subbeam.arrays.directions import level_bearing_deg
from subbeam.scenes.true_directions import Truth
from subbeam.viewer import pictures
from subbeam.viewer.degrees import sigmas_deg
from subbeam.viewer.history import History
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.shown import ShownReport, interest

MOST_TIMELINE_DWELLS = 600
MOST_MAP_CELLS = 2000
_MOST_UNTRACKED = 500
_MAP_DWELLS = 8
_STEADYING_DETECTIONS = 8
_QUIET_DWELLS = 50
# Counted from the clock, so that a page that outlives its viewer does not take a new run for the old one.
_RUN_NUMBERS = itertools.count(time.time_ns() // 1000)


@dataclass(frozen=True)
class Choice:
    """What a page asks to see. None leaves it to us, and means the latest pulse or the whole stream."""

    cell: int | None = None
    track: int | None = None
    pulse: int | None = None  # the dwell to show in detail
    stop_pulse: int | None = None  # the end of the time axis
    span_dwells: int | None = None
    run: int | None = None  # the run that all these refer to
    step: int | None = None  # how many dwells on from `pulse`, or back

    def within(self, run: int) -> "Choice":
        """A pick means nothing in another run."""
        return self if self.run in (None, run) else Choice(span_dwells=self.span_dwells)


@dataclass
class Scenery:
    """One run's reports and tracks, and what is known of the stream behind them."""

    history: History = field(default_factory=History)
    geometry: Geometry | None = None
    truth: Truth | None = None
    total_cells: int = 1
    pulse_rate_hz: float | None = None
    alpha: float | None = None
    jammers: list[dict[str, Any]] = field(default_factory=list)
    number: int = field(default_factory=lambda: next(_RUN_NUMBERS))
    followed_cell: int = 0
    followed_track: int | None = None
    followed_since: float = -math.inf  # the pulse at which that track was chosen

    def successor(self) -> "Scenery":
        """An empty run on the same array."""
        return Scenery(History(), self.geometry, self.truth, self.total_cells, self.pulse_rate_hz, self.alpha)

    def _times(self, choice: Choice) -> tuple[int, int, int]:
        """The pulse to show, and the ends of the time axis, which moves if need be to hold it."""
        history = self.history
        first, latest = history.first_pulse, history.latest_pulse
        stop = latest if choice.stop_pulse is None else min(max(choice.stop_pulse, first), latest)
        pulse = stop if choice.pulse is None else min(max(choice.pulse, first), latest)
        if choice.step:
            pulse = history.stepped(pulse, choice.step)
        span = choice.span_dwells * history.dwell if choice.span_dwells else latest - first
        if not stop - span <= pulse <= stop:
            stop = min(max(pulse + span // 2, first + span), latest)
        return pulse, max(first, stop - span), stop

    def frame(self, choice: Choice) -> dict[str, Any]:
        history, geometry = self.history, self.geometry
        pulse, start_pulse, stop_pulse = self._times(choice)
        tracks, alive = history.tracks.listed(start_pulse, pulse, history.dwell)
        picked = history.tracks.at(choice.track, pulse, history.dwell)
        track = choice.track if (choice.track, choice.cell) != (None, None) else self._track_to_follow(tracks, pulse)
        if recent := [each for each, _ in history.trails.last(track, pulse, _STEADYING_DETECTIONS)]:
            reports = [each for each, _ in history.trails.of(track, start_pulse, stop_pulse, MOST_TIMELINE_DWELLS)]
            recent = _to_the_best_look(recent, history.dwell) if choice.pulse is None else recent
            cell = recent[-1].cell
        else:
            wanted = choice.cell if picked is None else picked.cell
            track, cell = None, self._worth_following(pulse) if wanted is None else wanted
            reports = history.window(cell, start_pulse, stop_pulse, MOST_TIMELINE_DWELLS)
            recent = self._recent(cell, pulse)
        total_cells = max(self.total_cells, history.most_cell + 1)
        trails = [(each, each.pop("trail")) for each in tracks]
        has_plan = history.trails.has_places or any(trail for _, trail in trails)
        standing = self._standing(recent[-1] if recent else None)
        heights = pictures.heights(history, geometry, self.truth, track, pulse) or None
        return {
            "run": self.number,
            "stream": history.stream,
            "array": geometry and {"name": geometry.name, "beamwidth": geometry.beamwidth},
            **standing,
            "colours": pictures.TRACK_COLOURS,
            "total_cells": total_cells,
            "cell": cell,
            "track": track,
            "pulse": pulse,
            "whole": (history.first_pulse, history.latest_pulse),
            "dwell": history.dwell,
            "pulse_rate_hz": history.pulses_per_s(self.pulse_rate_hz),
            "alpha": self.alpha,
            "jammers": self.jammers,
            "tracks": tracks,
            "tracks_alive": alive,
            "picked": picked and picked._asdict(),
            "report": self._detail(recent, steady=choice.pulse is None) if recent else None,
            "timeline": self._timeline(reports, start_pulse, stop_pulse, one_cell=track is None),
            "map": self._map(pulse) if total_cells > 1 and not (has_plan or heights) else None,
            "plan": self._plan(trails, start_pulse, pulse, standing["north"]) if has_plan else None,
            "heights": heights,
        }

    @property
    def _is_planar(self) -> bool:
        return self.geometry.is_planar if self.geometry else self.history.is_planar

    @property
    def _is_level(self) -> bool:
        return self.history.is_level or bool(self.geometry and self.geometry.is_level and not self.history.has_targets)

    def _heading_deg(self, shown: ShownReport | None) -> float | None:
        """The reports go before an array file, which may lack the heading or have another."""
        told = (shown and shown.heading_deg, self.history.heading_deg, self.geometry and self.geometry.heading_deg)
        return next((each for each in told if isinstance(each, float | int)), None)

    def _standing(self, shown: ShownReport | None) -> dict[str, Any]:
        """How the array stands. Reports give a heading of 0 for none, so only the array can then vouch for north."""
        history, geometry, heading_deg = self.history, self.geometry, self._heading_deg(shown)
        stated_deg = geometry.heading_deg if geometry else None
        is_as_stated = stated_deg is not None and abs(math.remainder(stated_deg - (heading_deg or 0.0), 360)) < 0.01
        return {
            "planar": self._is_planar,
            "level": self._is_level,
            "vertical": history.is_vertical if history.has_targets else bool(geometry and geometry.is_vertical),
            "tilt_deg": history.tilt_deg,
            "heading_deg": heading_deg,
            "north": history.knows_north or is_as_stated,
        }

    def _track_to_follow(self, tracks: list[dict[str, Any]], pulse: int) -> int | None:
        """Where targets have ranges, the page stays with a track from cell to cell, and prefers a formation."""
        trails = self.history.trails
        tracks = [each for each in tracks if each["track"] in trails.by_track]
        alive = [each["track"] for each in tracks if each["state"] != "ended"] or [each["track"] for each in tracks]
        if self.followed_track in alive and abs(pulse - self.followed_since) < _MAP_DWELLS * self.history.dwell:
            return self.followed_track

        def merit(track: int) -> tuple[Any, ...]:
            counts = [len(shown.points) for shown, _ in trails.last(track, pulse, 5)] or [0]
            return round(sum(counts) / len(counts)), track == self.followed_track, len(trails.by_track[track])

        self.followed_track, self.followed_since = max(alive, key=merit, default=self.followed_track), pulse
        return self.followed_track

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
        points = [point._asdict() for point in shown.points]
        detail = {**shown._asdict(), "points": [point | sigmas_deg(point) for point in points], "truth": truth}
        if self._is_level:
            heading_deg = self._heading_deg(shown)
            turned = self.geometry and replace(self.geometry, heading_deg=heading_deg)
            power_db = pictures.horizon_beam_db(turned, shown.points)[None] if turned else None
            true_bearings = [level_bearing_deg(u, v, heading_deg) for u, v in truth]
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
        """Each row is a pulse, a track, and a pair for each of the measured, the smoothed and the latter's sigma.

        The pairs are u and v, and the heading follows them. On a level array they are the bearing and 0.
        """
        # A report is drawn at its first pulse, and describes its middle one.
        lead = (self.history.dwell - 1) / 2
        path = pictures.truth_path(self.truth, reports, (start_pulse + lead, stop_pulse + lead) if one_cell else None)
        truth = [(pulse - lead, u, v) for pulse, u, v in path]
        rows: list[tuple[Any, ...]] = []
        if self._is_level:
            axis = pictures.BearingAxis(pictures.steady_points(reports))
            for shown in reports:
                for point in shown.points:
                    measured, _, smoothed, sigma = axis.series(point)
                    rows.append((shown.first_pulse, point.track, measured, 0, smoothed, 0, sigma, 0))
            heading_deg = self._heading_deg(None)
            truth = [(at, axis.place(level_bearing_deg(u, v, heading_deg)), 0) for at, u, v in truth]
        else:
            rows = [
                (shown.first_pulse, p.track, p.u, p.v, *p.smoothed, shown.heading_deg)
                for shown in reports
                for p in shown.points
            ]
        thinned = one_cell and bool(reports) and reports[-1].serial - reports[0].serial >= len(reports)
        return {"range": (start_pulse, stop_pulse), "rows": rows, "truth": truth, "thinned": thinned}

    def _plan(self, trails: list[tuple[Any, Any]], start_pulse: int, pulse: int, north_up: bool) -> dict[str, Any]:
        latest_first = reversed(self.history.trails.untracked)
        inside = ((shown.cell, p.x_m, p.y_m) for shown, p in latest_first if start_pulse <= shown.first_pulse <= pulse)
        return {
            "north_up": north_up,
            "tracks": [
                {"track": row["track"], "current": row["state"] != "ended", "trail": trail}
                for row, trail in trails
                if trail
            ],
            "untracked": list(itertools.islice(inside, _MOST_UNTRACKED)),
        }

    def _map(self, pulse: int) -> list[tuple[Any, ...]]:
        recent = self.history.around(pulse, _MAP_DWELLS)
        cells = heapq.nlargest(MOST_MAP_CELLS, recent, key=lambda cell: interest(recent[cell]))
        return [
            (cell, recent[cell].range_m, point.u, point.track is not None, point.v)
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
