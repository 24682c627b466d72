"""The state of every track over time: from the `track` topic, or else as far as the reports tell it."""

import math
from collections.abc import Mapping
from itertools import pairwise
from operator import attrgetter
from statistics import median_low
from typing import Any, NamedTuple

from subbeam.core.checks import LARGEST_DRAWN
from subbeam.reports.track_state import STATES, TRACK_VERSION
from subbeam.viewer.degrees import upright_angles_deg
from subbeam.viewer.shown import ShownReport, ShownTarget, whole
from subbeam.viewer.trails import Paths, sample

MOST_LISTED = 1000
MOST_TRAIL_POINTS = 4000
_MOST_IN_A_TRAIL = 200
_RECENT_VISITS = 8
# Reports do not say that a track ended. By default one coasts for ten visits.
_COASTED_VISITS = 10
# The topic speaks at every visit, so this much silence means that the news of its end was lost.
_SILENT_VISITS = 30
_LATE = 1.3
# Until a track has shown how long a scan takes, the silence must last this many dwells: without the topic, and with.
_YOUNG_SILENCE_DWELLS = (50, 3000)


_FOLDED = ("folded_range", "folded_speed")


class Visit(NamedTuple):
    """A track at one visit of the beam. The names are those of `TrackState`."""

    first_pulse: int
    born_pulse: int
    state: str
    cell: int | None
    count: int  # type: ignore[assignment]
    folded: tuple[str, ...]
    spread_m2: tuple[float, float, float] | None  # the covariance of its place: xx, xy and yy
    range_m: float | None = None
    velocity_mps: float | None = None
    azimuth_deg: float | None = None
    bearing_deg: float | None = None
    sigma_bearing_deg: float | None = None
    elevation_deg: float | None = None
    sigma_elevation_deg: float | None = None
    height_m: float | None = None
    sigma_height_m: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    z_m: float | None = None
    velocity_east_mps: float | None = None
    velocity_north_mps: float | None = None
    velocity_up_mps: float | None = None


_FIGURE_KEYS = Visit._fields[Visit._fields.index("range_m") :]


def _told_visit(entry: Mapping[str, Any], born_pulse: int | None) -> Visit:
    """Raises one of Python's usual errors if the entry makes no sense."""
    get, pulse = entry.get, whole(entry["first_pulse"])
    figures, covariance, spread_m2 = list(map(get, _FIGURE_KEYS)), get("covariance"), None
    if covariance and get("x_m") is not None and get("y_m") is not None:
        spread_m2 = covariance[0][0], covariance[0][1], covariance[1][1]
    norm = math.hypot(*[value for value in figures if value is not None], *spread_m2 or ())
    if not norm < LARGEST_DRAWN or entry["state"] not in STATES or get("version", TRACK_VERSION) != TRACK_VERSION:
        raise ValueError
    born_pulse = born_pulse if get("born_pulse") is None else whole(entry["born_pulse"])
    return Visit(
        pulse,
        pulse if born_pulse is None else born_pulse,
        entry["state"],
        None if get("cell") is None else whole(entry["cell"]),
        whole(get("count") or 1),
        tuple(flag for flag in _FOLDED if flag in flags) if (flags := get("flags")) else (),
        spread_m2,
        *figures,
    )


def _implied_visit(shown: ShownReport, point: ShownTarget, born_pulse: int, tilt_deg: float | None) -> Visit:
    """From a target's `track_` keys, which give the range rate but no course. `tilt_deg` is None on a level array."""
    azimuth_deg, elevation_deg = point.azimuth_deg, point.elevation_deg
    across = math.hypot(point.track_u, point.track_v)
    if tilt_deg is None:
        azimuth_deg = math.degrees(math.atan2(point.track_u, point.track_v))
        elevation_deg = None if elevation_deg is None else math.degrees(math.acos(min(across, 1.0)))
        outward = math.hypot(point.track_sigma_u * point.track_u, point.track_sigma_v * point.track_v)
        rise_rad = outward / max(across, 1e-3) / math.sqrt(max(1 - across**2, outward / 2, 1e-12))
        sigma_rad = math.hypot(point.track_sigma_u * point.track_v, point.track_sigma_v * point.track_u)
        sigma_rad /= max(across**2, 1e-6)
    else:
        turned_deg, raised_deg = upright_angles_deg(point.track_u, point.track_v, tilt_deg)
        if azimuth_deg is None and elevation_deg is not None:
            elevation_deg = turned_deg  # a line on end
        else:
            azimuth_deg, elevation_deg = turned_deg, None if elevation_deg is None else raised_deg
        sigma_rad = point.track_sigma_u / math.sqrt(max(1 - across**2, 1e-3))
        rise_rad = (
            sigma_rad if azimuth_deg is None else point.track_sigma_v / math.sqrt(max(1 - point.track_v**2, 1e-3))
        )
    sigma_deg, sigma_rise_deg = (min(math.degrees(each), 90.0) or None for each in (sigma_rad, rise_rad))
    bearing_deg = point.bearing_deg if point.track_bearing_deg is None else point.track_bearing_deg
    range_m = shown.range_m if point.track_range_m is None else point.track_range_m
    is_unfolded = point.track_velocity_mps is not None
    visit = Visit(
        first_pulse=shown.first_pulse,
        born_pulse=born_pulse,
        state="seen",
        cell=shown.cell,
        count=int(point.track_count or 1),
        folded=tuple(flag for flag in _FOLDED[: 2 - is_unfolded] if flag in shown.flags),
        spread_m2=None,
        range_m=range_m,
        velocity_mps=point.track_velocity_mps if is_unfolded else shown.velocity_mps,
        azimuth_deg=azimuth_deg,
        bearing_deg=bearing_deg,
        sigma_bearing_deg=None if azimuth_deg is None else sigma_deg,
        elevation_deg=elevation_deg,
        sigma_elevation_deg=None if elevation_deg is None else sigma_rise_deg,
        height_m=point.height_m if point.track_height_m is None else point.track_height_m,
        sigma_height_m=point.track_sigma_height_m,
        z_m=range_m * math.sin(math.radians(elevation_deg)) if range_m and elevation_deg is not None else None,
    )
    if range_m is None or azimuth_deg is None or not point.is_placed:
        return visit._replace(x_m=point.x_m, y_m=point.y_m)
    turn = math.radians(azimuth_deg if bearing_deg is None else bearing_deg)
    ground_m, east, north = range_m * math.cos(math.radians(elevation_deg or 0.0)), math.sin(turn), math.cos(turn)
    along, aside = (point.track_sigma_range_m or 0.0) ** 2, (ground_m * sigma_rad) ** 2
    spread_m2 = along * east**2 + aside * north**2, (along - aside) * east * north, along * north**2 + aside * east**2
    return visit._replace(x_m=ground_m * east, y_m=ground_m * north, spread_m2=spread_m2)


class TrackBook:
    """One run's tracks.

    Attributes:
        is_told: Whether the `track` topic fills it. Until that speaks, the reports do.
        born: First pulses that go before those of its own paths, for a book that holds only part of a run.
    """

    def __init__(self) -> None:
        self.paths: Paths[Visit] = Paths(attrgetter("first_pulse"))
        self.is_told = False
        self.born: dict[int, int] = {}

    def born_pulse(self, track: int) -> int | None:
        path = self.paths.by_track.get(track)
        return path[0].born_pulse if path else self.born.get(track)

    def tell(self, entry: Mapping[str, Any]) -> None:
        """Takes an entry of the topic. Raises one of Python's usual errors if it makes no sense."""
        track = whole(entry["track"])
        visit = _told_visit(entry, self.born_pulse(track))
        if not self.is_told:
            self.paths, self.is_told = Paths(attrgetter("first_pulse")), True
        if path := self.paths.by_track.get(track):  # the latest word holds, whichever dwell it names
            visit = (
                visit if visit.first_pulse >= path[-1].first_pulse else visit._replace(first_pulse=path[-1].first_pulse)
            )
        self.paths.append(track, visit)

    def imply(self, shown: ShownReport, tilt_deg: float | None) -> None:
        for point in shown.points:
            if point.track is not None:
                born_pulse = self.born_pulse(point.track)
                born_pulse = shown.first_pulse if born_pulse is None else born_pulse
                self.paths.append(point.track, _implied_visit(shown, point, born_pulse, tilt_deg))

    def _state(self, path: list[Visit], last: int, pulse: int, dwell: int) -> str:
        """Of a track whose latest visit up to `pulse` is `path[last]`."""
        visit, idle = path[last], pulse - path[last].first_pulse
        if visit.state == "ended" or idle < dwell * (_SILENT_VISITS if self.is_told else 1):
            return visit.state
        if self.is_told and last + 1 < len(path):
            return visit.state
        near = path[max(0, last - _RECENT_VISITS) : last + 1]
        gaps = [later.first_pulse - earlier.first_pulse for earlier, later in pairwise(near)]
        # A scan sees a target in a few looks running, and not always in the same ones.
        scans = [gap for gap in gaps if gap > dwell]
        revisit = _LATE * median_low(scans) if scans else dwell
        patience = revisit * (_SILENT_VISITS if self.is_told else _COASTED_VISITS)
        if len(near) <= _RECENT_VISITS:
            patience = max(patience, _YOUNG_SILENCE_DWELLS[self.is_told] * dwell)
        if last + 1 == len(path) and idle > patience:
            return "ended"
        return "coasting" if idle >= revisit and not self.is_told else visit.state

    def at(self, track: int | None, pulse: int, dwell: int) -> Visit | None:
        """A track as it stood at a pulse."""
        path = [] if track is None else self.paths.by_track.get(track, [])
        if not (places := self.paths.places(path, -math.inf, pulse)):
            return None
        return path[places[-1]]._replace(state=self._state(path, places[-1], pulse, dwell))

    def listed(self, start_pulse: int, pulse: int, dwell: int) -> tuple[list[dict[str, Any]], int]:
        """The tracks as they stood at `pulse`, with their trails since `start_pulse`, and how many were alive.

        Those that ended in that time come last, and are the first to be left out.
        """
        found = []
        for track, path in self.paths.by_track.items():
            if path[0].first_pulse <= pulse and (places := self.paths.places(path, start_pulse, pulse)).stop:
                state = self._state(path, places.stop - 1, pulse, dwell)
                if state != "ended" or places:
                    found.append((state == "ended", track, state, path, places))
        found.sort()
        most = min(_MOST_IN_A_TRAIL, 2 * MOST_TRAIL_POINTS // max(1, min(len(found), MOST_LISTED)))
        rows = [
            {
                **path[places.stop - 1]._asdict(),
                "track": track,
                "state": state,
                "trail": [(each.x_m, each.y_m) for each in sample(path, places, most) if each.x_m is not None],
            }
            for _, track, state, path, places in found[:MOST_LISTED]
        ]
        return rows, sum(not has_ended for has_ended, *_ in found)
