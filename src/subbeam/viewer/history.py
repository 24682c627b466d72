"""What the pictures remember of a stream's reports, in bounded memory."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from operator import attrgetter
from typing import Any

from subbeam.viewer.shown import MISSHAPEN, MOST_FLAGS, MOST_TEXT, ShownReport, ShownTarget, shown_report
from subbeam.viewer.track_book import TrackBook
from subbeam.viewer.trails import Trails

MOST_KEPT = 100_000
MOST_CELLS = 20_000
# Each cell has shelves that hold every report, every 16th, every 256th and so on, so the past thins out gradually.
_SHELF_STEPS = (1, 16, 256, 4096)
_MOST_STEPPED = 100
_RESTLESS = 0.9  # of the stated rate; clocks and time stamps differ by less
_pulse = attrgetter("first_pulse")


def _is_seen_from_above(point: ShownTarget) -> bool:
    """Reports do not name the mount, but only on a level array is the azimuth the angle of (u, v)."""
    if point.bearing_deg is None or point.azimuth_deg is None:
        return False
    if point.elevation_deg is not None:  # straight ahead, that holds on an upright array too
        level = math.cos(math.radians(point.elevation_deg))
        if abs(min(math.hypot(point.u, point.v), 1.0) - level) > 1e-3:
            return False
    return abs(math.remainder(math.degrees(math.atan2(point.u, point.v)) - point.azimuth_deg, 360)) < 0.01


def _tilt_deg(point: ShownTarget) -> float:
    """Of an upright plane: how much higher a target stands over the horizon than over the array's own axis."""
    if point.azimuth_deg is None or point.elevation_deg is None:
        return 0.0
    azimuth, elevation = math.radians(point.azimuth_deg), math.radians(point.elevation_deg)
    own = math.atan2(point.v, math.sqrt(max(1 - point.u**2 - point.v**2, 0.0)))
    return math.degrees(math.atan2(math.sin(elevation), math.cos(azimuth) * math.cos(elevation)) - own)


class History:
    """One run's reports by cell, and its tracks. Older reports are thinned, and sooner when there are many cells."""

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self.name("")
        self.flags: Counter[str] = Counter()
        self.cells: dict[int, list[list[ShownReport]]] = {}
        self.first_pulse = self.latest_pulse = self.most_cell = 0
        self.dwell = 1  # the usual length; the first under `band_hz` is longer, and the last may be shorter
        self.has_targets = self.is_planar = self.is_level = self.is_vertical = self.knows_north = False
        self.tilt_deg = 0.0
        self.heading_deg: float | None = None
        self.trails, self.tracks = Trails(), TrackBook()
        self._last: ShownReport | None = None
        self._stamps: list[tuple[int, float]] = []  # the first and the latest pulse that came with a time
        self._kept = 0
        self._shelf_length = MOST_KEPT // 2
        self._has_forgotten = False

    def name(self, stream: str) -> None:
        self._whole_stream, self.stream = stream, stream[:MOST_TEXT]

    def is_named(self, stream: Any) -> bool:
        """Whether it is, or could yet become, the history of that stream."""
        return str(stream) == self._whole_stream or not (self.cells or self._whole_stream)

    def continues(self, report: Any) -> bool:
        """False for a report of another stream, or of the same one played again."""
        try:
            shelves = self.cells.get(report["cell"])
            is_repeat = shelves and report["first_pulse"] <= shelves[0][-1].first_pulse
            # A pipeline's slow shard may come late. Only its `sequence` tells that from a new start.
            if self._last and report.get("sequence") is None:
                is_repeat = is_repeat or report["first_pulse"] < self._last.first_pulse
            if not self.cells or (report["stream"] == self._whole_stream and not is_repeat):
                return True
            shown_report(report, 0)  # nonsense starts no run
        except MISSHAPEN:
            return True
        return False

    def add(self, report: Any) -> None:
        """Takes a report in its JSON form. One that makes no sense, or comes out of turn, is counted and skipped."""
        try:
            stream, cell = str(report["stream"]), int(report["cell"])
            shelves = self.cells.get(cell)
            shown = shown_report(report, shelves[0][-1].serial + 1 if shelves else 0)
            if not 0 <= cell < 2**31 or (shelves and shown.first_pulse <= shelves[0][-1].first_pulse):
                raise ValueError
        except MISSHAPEN:
            self.counters["malformed"] += 1
            return
        if not self.cells:
            self.name(stream)
            self.first_pulse = self.latest_pulse = shown.first_pulse
            self.dwell = shown.pulses
        if shown.points and not self.has_targets:
            self._learn_mounting(shown.points[0], report["targets"][0].get("v") is not None)
        if shown.heading_deg is not None:
            self.heading_deg = shown.heading_deg
            is_stated = report.get("heading_deg") is not None or (self.is_planar and not self.is_level)
            self.knows_north |= is_stated or shown.heading_deg != 0
        if self._last is None or shown.first_pulse > self._last.first_pulse:
            self._next_dwell(shown, report.get("time_ns"))
        self._keep(cell, shown)
        self.trails.add(shown)
        if not self.tracks.is_told:
            self.tracks.imply(shown, None if self.is_level else self.tilt_deg)

    def add_track(self, entry: Any) -> None:
        """Takes an entry of the `track` topic."""
        try:
            self.tracks.tell(entry)
        except MISSHAPEN:
            self.counters["malformed"] += 1
            return
        if not self.cells and not self.latest_pulse:
            self.first_pulse = int(entry["first_pulse"])
        self.latest_pulse = max(self.latest_pulse, int(entry["first_pulse"]))

    def _learn_mounting(self, point: ShownTarget, is_planar: bool) -> None:
        self.has_targets, self.is_planar = True, is_planar
        self.is_level = is_planar and _is_seen_from_above(point)
        self.is_vertical = not is_planar and point.azimuth_deg is None and point.elevation_deg is not None
        self.tilt_deg = _tilt_deg(point) if is_planar and not self.is_level else 0.0

    def _next_dwell(self, shown: ShownReport, time_ns: Any) -> None:
        if self._last is not None and shown.pulses == self._last.pulses:
            self.dwell = shown.pulses
        self._last = shown
        if isinstance(time_ns, int | float) and abs(time_ns) < 2**63:
            self._stamps[1:] = [(shown.first_pulse, time_ns / 1e9)]

    def pulses_per_s(self, stated_hz: float | None) -> float | None:
        """The stated pulse rate, unless the reports' times show that the radar rests between its bursts."""
        if len(self._stamps) < 2 or not self._stamps[1][1] > self._stamps[0][1]:
            return stated_hz
        (first, first_s), (latest, latest_s) = self._stamps
        mean_hz = (latest - first) / (latest_s - first_s)
        return stated_hz if stated_hz and mean_hz > _RESTLESS * stated_hz else float(f"{mean_hz:.5g}")

    @property
    def is_thinned(self) -> bool:
        return self._has_forgotten or self.trails.is_thinned or self.tracks.paths.is_thinned

    def pass_time(self, dwells: float) -> None:
        """Moves on by dwells that sent no report."""
        self.latest_pulse += bool(self.cells) * round(min(max(dwells, 0), 1e9) * self.dwell)

    def _keep(self, cell: int, shown: ShownReport) -> None:
        self.counters["reports"] += 1
        self.latest_pulse = max(self.latest_pulse, shown.first_pulse)
        for flag in shown.flags:
            if flag in self.flags or len(self.flags) < MOST_FLAGS:
                self.flags[flag] += 1
        if cell not in self.cells:
            if len(self.cells) >= MOST_CELLS:
                self._forget_quiet_cells()
            self.cells[cell], self.most_cell = [[] for _ in _SHELF_STEPS], max(self.most_cell, cell)
        for step, shelf in zip(_SHELF_STEPS, self.cells[cell], strict=True):
            if shown.serial % step:
                break
            shelf.append(shown)
            self._kept += 1
        if self._kept > MOST_KEPT:
            self._thin()

    def _forget_quiet_cells(self) -> None:
        self._has_forgotten = True
        for cell in sorted(self.cells, key=lambda cell: self.cells[cell][0][-1].first_pulse)[: MOST_CELLS // 4]:
            self._kept -= sum(map(len, self.cells.pop(cell)))

    def _thin(self) -> None:
        shelves, self._has_forgotten = [shelf for cell in self.cells.values() for shelf in cell], True
        while True:
            for shelf in shelves:
                del shelf[: -self._shelf_length]
            self._kept = sum(map(len, shelves))
            if self._kept <= 0.85 * MOST_KEPT or self._shelf_length == 1:
                return
            self._shelf_length = self._shelf_length * 3 // 4

    def window(self, cell: int, start_pulse: float, stop_pulse: float, most: int) -> list[ShownReport]:
        """A cell's reports between two pulses, both included, thinned evenly to about `most` at the most."""
        runs: list[tuple[list[ShownReport], range, int]] = []  # of each shelf, what the finer ones no longer hold
        for shelf, shelf_step in zip(self.cells.get(cell, ()), _SHELF_STEPS, strict=False):
            places = range(bisect_left(shelf, start_pulse, key=_pulse), bisect_right(shelf, stop_pulse, key=_pulse))
            if places:
                runs.insert(0, (shelf, places, shelf_step))
                stop_pulse = shelf[places[0]].first_pulse - 1
        if not runs:
            return []
        first, last = runs[0][0][runs[0][1][0]], runs[-1][0][runs[-1][1][-1]]
        is_thinned = sum(len(places) for _, places, _ in runs) > most
        # Chosen by serial, so that the same reports stay in the picture as the window moves.
        step = 1 << math.ceil(math.log2((last.serial - first.serial + 1) / most)) if is_thinned else 1
        found: list[ShownReport] = []
        for shelf, places, shelf_step in runs:
            skipped = -shelf[places[0]].serial % step // shelf_step
            found += shelf[places.start + skipped : places.stop : max(step // shelf_step, 1)]
        return found if found and found[-1] is last else [*found, last]

    def latest(self, cell: int, pulse: float) -> ShownReport | None:
        """A cell's last kept report that starts at or before `pulse`."""
        places = [(shelf, bisect_right(shelf, pulse, key=_pulse)) for shelf in self.cells.get(cell, ())]
        return max((shelf[place - 1] for shelf, place in places if place), key=_pulse, default=None)

    def stepped(self, pulse: int, dwells: int) -> int:
        """The first pulse of the dwell that lies so many on from the one at `pulse`, of those with a kept report."""
        reach, near = min(abs(dwells), _MOST_STEPPED) + 1, set[int]()
        for shelves in self.cells.values():
            for shelf in shelves:
                place = bisect_right(shelf, pulse, key=_pulse)
                near.update(map(_pulse, shelf[max(0, place - reach) : place + reach]))
        starts = sorted(near) or [pulse]
        here = bisect_right(starts, pulse) - 1
        has_left_it = dwells < 0 and pulse >= starts[here] + self.dwell  # in a silence after that dwell
        return starts[min(max(here + dwells + has_left_it, 0), len(starts) - 1)]

    def around(self, pulse: float, dwells: int) -> dict[int, ShownReport]:
        """Each cell's last report in the `dwells` up to `pulse`."""
        start_pulse, found = pulse - dwells * self.dwell, {}
        for cell, shelves in self.cells.items():
            last: ShownReport | None = shelves[0][-1]
            if last and last.first_pulse > pulse:
                last = self.latest(cell, pulse)
            if last and last.first_pulse > start_pulse:
                found[cell] = last
        return found
