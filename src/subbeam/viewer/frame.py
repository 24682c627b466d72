"""One frame of the page: everything that it draws, as plain data."""

import base64
import heapq
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subbeam.scenes.true_directions import Truth
from subbeam.viewer import pictures
from subbeam.viewer.history import History, ShownReport, interest
from subbeam.viewer.pictures import Geometry

MOST_TIMELINE_DWELLS = 600
MOST_MAP_CELLS = 2000
_MAP_DWELLS = 8
_QUIET_DWELLS = 50


@dataclass(frozen=True)
class Choice:
    """What a page asks to see. None leaves it to us, and means the latest pulse or the whole stream."""

    cell: int | None = None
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

    def frame(self, choice: Choice) -> dict[str, Any]:
        history = self.history
        planar = self.geometry.is_planar if self.geometry else history.is_planar
        stop_pulse = history.latest_pulse if choice.stop_pulse is None else choice.stop_pulse
        pulse = stop_pulse if choice.pulse is None else choice.pulse
        cell = self._worth_following(pulse) if choice.cell is None else choice.cell
        start_pulse = history.first_pulse
        if choice.span_dwells:
            start_pulse = max(start_pulse, stop_pulse - choice.span_dwells * history.dwell)
        total_cells = max(self.total_cells, max(history.cells, default=0) + 1)
        return {
            "stream": history.stream,
            "array": self.geometry and {"name": self.geometry.name, "beamwidth": self.geometry.beamwidth},
            "planar": planar,
            "colours": pictures.TRACK_COLOURS,
            "total_cells": total_cells,
            "cell": cell,
            "pulse": pulse,
            "dwell": history.dwell,
            "pulse_rate_hz": self.pulse_rate_hz,
            "report": self._detail(cell, pulse, planar, steady=choice.pulse is None),
            "timeline": self._timeline(cell, start_pulse, stop_pulse),
            "map": self._map(pulse) if total_cells > 1 else None,
        }

    def _worth_following(self, pulse: int) -> int:
        """Stays with a cell for as long as it holds a track."""
        history = self.history
        recent = history.window(self.followed_cell, pulse - _QUIET_DWELLS * history.dwell, pulse, _QUIET_DWELLS)
        if not any(point.track is not None for sighting in recent for point in sighting.points):
            others = history.around(pulse, _MAP_DWELLS)
            best = max(others, key=lambda cell: interest(others[cell]), default=self.followed_cell)
            if self.followed_cell not in others or interest(others[best])[0]:
                self.followed_cell = best
        return self.followed_cell

    def _detail(self, cell: int, pulse: int, planar: bool, steady: bool) -> dict[str, Any] | None:
        sighting = self.history.latest(cell, pulse)
        if sighting is None:
            return None
        start_pulse = sighting.first_pulse - pictures.STEADYING_DWELLS * self.history.dwell
        recent = self.history.window(cell, start_pulse, sighting.first_pulse, pictures.STEADYING_DWELLS + 1)
        framing = pictures.steady_points(recent) + ([] if steady else list(sighting.points))
        beam = pictures.ordinary_beam(self.geometry, sighting.points, framing, planar)
        return {
            **sighting._asdict(),
            "points": [point._asdict() for point in sighting.points],
            "truth": self.truth(pictures.middle_pulse(sighting), cell) if self.truth else [],
            "u_range": beam.u_range,
            "v_range": beam.v_range,
            "close_up": pictures.close_up(self.geometry, framing) if planar else None,
            "beam": _encoded(beam.power_db, recent),
        }

    def _timeline(self, cell: int, start_pulse: int, stop_pulse: int) -> dict[str, Any]:
        sightings = self.history.window(cell, start_pulse, stop_pulse, MOST_TIMELINE_DWELLS)
        rows = [
            (sighting.first_pulse, p.track, *_short(p.u, p.v, p.track_u, p.track_v, p.track_sigma_u, p.track_sigma_v))
            for sighting in sightings
            for p in sighting.points
        ]
        # A report is drawn at its first pulse, and describes its middle one.
        lead = (self.history.dwell - 1) / 2
        path = pictures.truth_path(self.truth, cell, start_pulse + lead, stop_pulse + lead) if sightings else []
        return {
            "range": (start_pulse, stop_pulse),
            "rows": rows,
            "truth": [(pulse - lead, u, v) for pulse, u, v in path],
            "thinned": bool(sightings) and sightings[-1].serial - sightings[0].serial >= len(sightings),
        }

    def _map(self, pulse: int) -> list[tuple[Any, ...]]:
        recent = self.history.around(pulse, _MAP_DWELLS)
        cells = heapq.nlargest(MOST_MAP_CELLS, recent, key=lambda cell: interest(recent[cell]))
        return [
            (cell, recent[cell].range_m, point.u, point.track is not None)
            for cell in cells
            for point in recent[cell].points
        ]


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
