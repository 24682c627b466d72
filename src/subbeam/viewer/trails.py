"""Where each track has been, whichever cells it crossed, in bounded memory."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from subbeam.viewer.shown import ShownReport, ShownTarget

Step = TypeVar("Step")
Detection = tuple[ShownReport, ShownTarget]
MOST_TRACKS = 4000
MOST_STEPS = 50_000
MOST_UNTRACKED = 2000
_FEWEST_IN_A_PATH = 8


class Paths(Generic[Step]):
    """Each track's steps in order of time. All are kept until there are `MOST_STEPS`; then the longest paths thin."""

    def __init__(self, pulse_of: Callable[[Step], int]) -> None:
        self._pulse_of = pulse_of
        self.by_track: dict[int, list[Step]] = {}  # the track seen longest ago comes first
        self.is_thinned = False
        self._steps = 0

    def append(self, track: int, step: Step) -> None:
        path = self.by_track[track] = self.by_track.pop(track, [])
        if not path or self._pulse_of(path[-1]) <= self._pulse_of(step):
            path.append(step)
            self._steps += 1
        if len(self.by_track) > MOST_TRACKS:
            self._steps -= len(self.by_track.pop(next(iter(self.by_track))))
            self.is_thinned = True
        if self._steps > MOST_STEPS:
            self._make_room()

    def _make_room(self) -> None:
        self.is_thinned, longest = True, max(map(len, self.by_track.values()))
        while self._steps > 0.8 * MOST_STEPS and longest > _FEWEST_IN_A_PATH:
            longest = max(longest * 3 // 4, _FEWEST_IN_A_PATH)
            for path in self.by_track.values():
                if len(path) > longest:
                    self._thin(path, longest // 2)
            self._steps = sum(map(len, self.by_track.values()))

    def _thin(self, path: list[Step], half: int) -> None:
        """Keeps the latest `half` steps whole, and spreads as many again evenly in time over the rest."""
        older, pulse_of = path[:-half], self._pulse_of
        start, span = pulse_of(older[0]), pulse_of(older[-1]) - pulse_of(older[0]) + 1
        slots = {(pulse_of(each) - start) * half // span: each for each in reversed(older)}
        path[:-half] = reversed(slots.values())

    def places(self, path: list[Step], start_pulse: float, stop_pulse: float) -> range:
        """The indices of a path's steps between two pulses, both included."""
        key = self._pulse_of
        return range(bisect_left(path, start_pulse, key=key), bisect_right(path, stop_pulse, key=key))


def sample(path: list[Step], places: range, most: int) -> list[Step]:
    """At most about `most` of those steps, the last among them. The same ones stay while the path grows."""
    stride = 1 << max(0, (len(places) - 1) // most).bit_length()
    chosen = path[-(-places.start // stride) * stride : places.stop : stride]
    return [*chosen, path[places[-1]]] if places and places[-1] % stride else chosen


class Trails(Paths[Detection]):
    """The targets that have a range: by track, and the latest of those that have a place but no track."""

    def __init__(self) -> None:
        super().__init__(lambda detection: detection[0].first_pulse)
        self.untracked: deque[Detection] = deque(maxlen=MOST_UNTRACKED)
        self.has_places = False

    def add(self, shown: ShownReport) -> None:
        for point in shown.points:
            is_placed = point.is_placed
            self.has_places |= is_placed
            if point.track is not None and (is_placed or shown.range_m is not None):
                self.append(point.track, (shown, point))
            elif is_placed:
                self.untracked.append((shown, point))

    def of(self, track: int | None, start_pulse: float, stop_pulse: float, most: int = MOST_STEPS) -> list[Detection]:
        """A track's detections between two pulses, both included, thinned to about `most`."""
        trail = [] if track is None else self.by_track.get(track, [])
        return sample(trail, self.places(trail, start_pulse, stop_pulse), most)

    def last(self, track: int | None, pulse: float, count: int) -> list[Detection]:
        """Its latest `count` detections up to a pulse."""
        trail = [] if track is None else self.by_track.get(track, [])
        stop = bisect_right(trail, pulse, key=self._pulse_of)
        return trail[max(0, stop - count) : stop]

    def between(
        self, start_pulse: float, stop_pulse: float, most: int = MOST_STEPS
    ) -> Iterator[tuple[int, list[Detection]]]:
        for track in sorted(self.by_track):
            if trail := self.of(track, start_pulse, stop_pulse, most):
                yield track, trail
