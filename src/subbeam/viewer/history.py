"""What the pictures remember of a stream's reports, in bounded memory."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from operator import attrgetter
from typing import Any

from subbeam.viewer.shown import MOST_FLAGS, MOST_TEXT, Point, ShownReport, shown_report
from subbeam.viewer.trails import Trails

MOST_KEPT = 100_000
MOST_CELLS = 20_000
# Each cell has shelves that hold every report, every 16th, every 256th and so on, so the past thins out gradually.
_SHELF_STEPS = (1, 16, 256, 4096)
_pulse = attrgetter("first_pulse")


def _is_seen_from_above(point: Point) -> bool:
    """Reports do not name the mount, but only on a level array is the azimuth the angle of (u, v)."""
    if point.bearing_deg is None or point.azimuth_deg is None:
        return False
    return abs(math.remainder(math.degrees(math.atan2(point.u, point.v)) - point.azimuth_deg, 360)) < 0.01


class History:
    """The reports of the latest stream, by cell. Older ones are thinned, and sooner when there are many cells."""

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self._start("")

    def _start(self, stream: str) -> None:
        self._whole_stream = stream
        self.stream = stream[:MOST_TEXT]
        self.flags: Counter[str] = Counter()
        self.cells: dict[int, list[list[ShownReport]]] = {}
        self.first_pulse = self.latest_pulse = 0
        self.dwell = 1
        self.has_targets = self.is_planar = self.is_level = False
        self.trails = Trails()
        self._kept = 0
        self._shelf_length = MOST_KEPT // 2

    def add(self, report: Any) -> None:
        """Takes a report in its JSON form. One that makes no sense is counted and skipped."""
        try:
            stream, cell = str(report["stream"]), int(report["cell"])
            shelves = self.cells.get(cell) if stream == self._whole_stream else None
            shown = shown_report(report, shelves[0][-1].serial + 1 if shelves else 0)
            if not (0 <= cell < 2**31 and abs(shown.first_pulse) < 2**63):
                raise ValueError
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            self.counters["malformed"] += 1
            return
        if stream != self._whole_stream:
            self._start(stream)
        if shelves and shown.first_pulse <= shelves[0][-1].first_pulse:
            # The same name with the pulses starting over is a file played again.
            self._start(stream)
            shown = shown._replace(serial=0)
        if shown.points and not self.has_targets:
            self.has_targets = True
            self.is_planar = report["targets"][0].get("v") is not None
            self.is_level = self.is_planar and _is_seen_from_above(shown.points[0])
        self._keep(cell, shown)
        self.trails.add(shown)

    def pass_time(self, dwells: float) -> None:
        """Moves on by dwells that sent no report."""
        self.latest_pulse += round(min(max(dwells, 0), 1e9) * self.dwell)

    def _keep(self, cell: int, shown: ShownReport) -> None:
        if not self.cells:
            self.first_pulse = self.latest_pulse = shown.first_pulse
        self.counters["reports"] += 1
        self.latest_pulse = max(self.latest_pulse, shown.first_pulse)
        self.dwell = max(self.dwell, shown.pulses)
        for flag in shown.flags:
            if flag in self.flags or len(self.flags) < MOST_FLAGS:
                self.flags[flag] += 1
        if cell not in self.cells:
            if len(self.cells) >= MOST_CELLS:
                self._forget_quiet_cells()
            self.cells[cell] = [[] for _ in _SHELF_STEPS]
        for step, shelf in zip(_SHELF_STEPS, self.cells[cell], strict=True):
            if shown.serial % step:
                break
            shelf.append(shown)
            self._kept += 1
        if self._kept > MOST_KEPT:
            self._thin()

    def _forget_quiet_cells(self) -> None:
        for cell in sorted(self.cells, key=lambda cell: self.cells[cell][0][-1].first_pulse)[: MOST_CELLS // 4]:
            self._kept -= sum(map(len, self.cells.pop(cell)))

    def _thin(self) -> None:
        shelves = [shelf for cell in self.cells.values() for shelf in cell]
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
