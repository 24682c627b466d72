"""Where each track has been, whichever cells it crossed, in bounded memory."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator

from subbeam.viewer.shown import Point, ShownReport

Detection = tuple[ShownReport, Point]
MOST_TRAILS = 400
MOST_IN_A_TRAIL = 256
MOST_UNTRACKED = 2000


def _pulse(detection: Detection) -> int:
    return detection[0].first_pulse


class Trails:
    """The targets that have a place in metres: by track, and the latest of those that have none."""

    def __init__(self) -> None:
        self._by_track: dict[int, list[Detection]] = {}  # the track seen longest ago comes first
        self.untracked: deque[Detection] = deque(maxlen=MOST_UNTRACKED)

    def __bool__(self) -> bool:
        return bool(self._by_track or self.untracked)

    def add(self, shown: ShownReport) -> None:
        for point in shown.points:
            if not point.is_placed:
                continue
            if point.track is None:
                self.untracked.append((shown, point))
                continue
            trail = self._by_track[point.track] = self._by_track.pop(point.track, [])
            trail.append((shown, point))
            if len(trail) > MOST_IN_A_TRAIL:
                self._thin(trail)
            if len(self._by_track) > MOST_TRAILS:
                del self._by_track[next(iter(self._by_track))]

    @staticmethod
    def _thin(trail: list[Detection]) -> None:
        """Keeps the latest quarter whole, and spreads as many again evenly in time over the rest."""
        quarter = MOST_IN_A_TRAIL // 4
        older = trail[:-quarter]
        start, span = _pulse(older[0]), max(_pulse(older[-1]) - _pulse(older[0]), 1)
        slots = {(_pulse(each) - start) * quarter // span: each for each in reversed(older)}
        trail[:-quarter] = reversed(slots.values())

    def of(self, track: int | None, start_pulse: float, stop_pulse: float) -> list[Detection]:
        """A track's detections between two pulses, both included."""
        trail = [] if track is None else self._by_track.get(track, [])
        return trail[bisect_left(trail, start_pulse, key=_pulse) : bisect_right(trail, stop_pulse, key=_pulse)]

    def between(self, start_pulse: float, stop_pulse: float) -> Iterator[tuple[int, list[Detection]]]:
        for track in sorted(self._by_track):
            if trail := self.of(track, start_pulse, stop_pulse):
                yield track, trail
