"""What the recorder of KrakenSDR Suite V2 means by its SigMF: the `krakensdr` extension, and its own conventions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.flags import Flag
from subbeam.core.pulse_keys import SITE
from subbeam.recordings.kraken.antennas import advice
from subbeam.recordings.kraken.frames import is_calibrated
from subbeam.recordings.kraken.numbering import DWELL_S
from subbeam.recordings.reader import Segment
from subbeam.recordings.sigmf.meta import Fields
from subbeam.recordings.sigmf.spatial import Attitude, heading_of, site_of, spatial_array

_COMMANDS, _STATION, _TRACK = "krakensdr:array_commands", "krakensdr:station", "krakensdr:track"
# The recorder looks at its GPS once a second, and adds a row if that has moved. Its loop may be 0.2 s late.
_LOOK_S = 1.25
_SURE_DEG = 2.0
# A GPS gives no heading at rest. Beyond this distance from its last one, the vehicle may have turned.
_AT_REST_M = 5.0
_METRES_PER_DEGREE = 111_320.0
# A turn is followed in steps of this share of the usual dwell.
_STEPS_PER_DWELL = 5


def made(header: Fields) -> bool:
    recorder = str(header.get("core:recorder"))
    return recorder.startswith("KrakenSDR") or any(key.startswith("krakensdr:") for key in header.values)


def is_coherent(capture: Fields) -> bool:
    """Whether the samples came from the antennas, with the channels' phases calibrated. True for other recorders."""
    if capture.get("krakensdr:noise_source"):
        return False
    return capture.get("krakensdr:phase_state") is None or is_calibrated(capture.whole("krakensdr:phase_state"))


def _command(collection: Fields, name: str) -> str | None:
    commands = [str(each).strip().upper().partition(":") for each in collection.items(_COMMANDS)]
    return next((value.strip() for key, _, value in reversed(commands) if key == name), None)


def array_offset_deg(collection: Fields) -> float:
    """How far antenna 0 is turned to the left of the station's forward. The Suite counts its angles anticlockwise."""
    try:
        if math.isfinite(offset_deg := float(_command(collection, "ARRAY_OFFSET") or 0)):
            return offset_deg
    except ValueError:
        pass
    raise collection.wrong(_COMMANDS, "a list in which ARRAY_OFFSET is a number of degrees")


def placed_array(
    points: np.ndarray,
    heading_deg: float | None,
    collection: Fields,
    frequency_hz: float | None,
    path: Path,
    notes: list[str],
) -> tuple[Array, float]:
    """The array, and the heading of the station for which it was placed."""
    turn_deg = -array_offset_deg(collection)
    if _command(collection, "TOPOLOGY") in ("ULA", None) and not np.ptp(points[:, 1:], axis=0).any():
        # The Suite steers a line with exp(+j 2 pi x sin(angle)), so its x runs to the left and not forward.
        side = _command(collection, "ULA_MODE")
        points = points[:, [1, 0, 2]] * (-1 if side == "BACKWARD" else 1)
        turn_deg += 180 if side == "BACKWARD" else 0
        if side not in ("FORWARD", "BACKWARD"):
            notes.append("A line of antennas cannot tell front from back. Its sources are taken to be in front.")
    if heading_deg is None:
        heading_deg = _station_heading(_station(collection))
    attitude = Attitude(heading_deg=((heading_deg or 0.0) + turn_deg) % 360)
    array = replace(spatial_array(points, attitude, frequency_hz, path, notes), phase_sign=1)
    notes += advice(array)
    return array, heading_deg or 0.0


def _station(collection: Fields) -> Fields:
    return Fields.of(collection.get(_STATION) or {}, _STATION, collection.where)


def _station_heading(station: Fields) -> float | None:
    heading_deg = station.number("heading")
    return None if heading_deg is None or heading_deg < 0 else float(heading_deg % 360)


def _rows(collection: Fields) -> np.ndarray:
    """(rows, 4) in order of time: seconds, latitude, longitude, and the heading or NaN."""
    try:
        rows = np.array(collection.items(_TRACK), float).reshape(len(collection.items(_TRACK)), 4)
        if not (np.abs(rows) <= [1e9, 90, 180, 360]).all():
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise collection.wrong(_TRACK, "rows of seconds, latitude, longitude and heading") from None
    rows[rows[:, 3] < 0, 3] = np.nan
    return rows[np.argsort(rows[:, 0], kind="stable")]


class _Track:
    """Where the station was and how it faced, at any time of the recording.

    Nothing changed until the look before a row, and from there on the change is taken to be steady.
    """

    def __init__(self, rows: np.ndarray) -> None:
        is_known = ~np.isnan(rows[:, 3])
        self.has_headings = bool(is_known.any())
        # The latest row with a heading, or else the first that has one.
        source = np.maximum(np.maximum.accumulate(np.arange(len(rows)) * is_known), is_known.argmax())
        rows = np.column_stack([rows[:, :2], np.unwrap(rows[:, 2], period=360), np.nan_to_num(rows[source, 3])])
        rows[:, 3] = np.unwrap(rows[:, 3], period=360)
        north, east = ((rows - rows[source])[:, 1:3] * _METRES_PER_DEGREE).T
        is_adrift = np.hypot(north, east * np.cos(np.radians(rows[:, 1]))) > _AT_REST_M
        self.ends_s = rows[:, 0]
        self.starts_s = np.maximum(np.append(rows[0, 0], rows[:-1, 0]), self.ends_s - _LOOK_S)
        earlier = np.vstack([rows[:1], rows[:-1]])
        self._times_s = np.column_stack([self.starts_s, self.ends_s]).ravel()
        self._poses = np.stack([earlier, rows], axis=1).reshape(-1, 4)[:, 1:]
        # A turn whose rate is unlike that before it and after it may have been made at any moment of its second.
        spans_s = self.ends_s - self.starts_s
        rates = (rows - earlier)[:, 3] / np.maximum(spans_s, 1e-9)
        adjoins = self.starts_s[1:] <= self.ends_s[:-1]
        before, after = np.append(0, rates[:-1] * adjoins), np.append(rates[1:] * adjoins, 0)
        is_sudden = np.minimum(np.abs(rates - before), np.abs(rates - after)) * spans_s > _SURE_DEG
        was_adrift = np.append(is_adrift[0], is_adrift[:-1])
        # For the time before each of `_times_s`, and after the last.
        self._is_unsure = np.append(np.column_stack([was_adrift, is_sudden | is_adrift | was_adrift]), is_adrift[-1])

    def steps_s(self) -> np.ndarray:
        """The times from which a new pose holds."""
        step_s = DWELL_S / _STEPS_PER_DWELL
        moves = (self._poses[1::2] != self._poses[::2]).any(axis=1)
        turns = self._poses[1::2, 2] != self._poses[::2, 2]
        parts = [
            np.arange(start_s, end_s - step_s / 2, step_s if turning else DWELL_S)
            for start_s, end_s, turning in zip(self.starts_s[moves], self.ends_s[moves], turns[moves], strict=True)
        ]
        return np.unique(np.concatenate([self._times_s, self.ends_s[turns] + DWELL_S, *parts]))

    def at(self, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(times, 3) of latitude, longitude and heading, and whether that heading is unsure."""
        poses = np.column_stack([np.interp(times_s, self._times_s, column) for column in self._poses.T])
        poses[:, 1:] = (poses[:, 1:] + np.array([180, 0])) % 360 - [180, 0]
        # The tracks carry a turn on into the dwell after its end.
        places = self._times_s.searchsorted([times_s, times_s - DWELL_S], "right")
        return poses, (self._is_unsure[places[0]] | self._is_unsure[places[1]]) & self.has_headings


def _cut(segment: Segment, first: int, last: int) -> Segment:
    assert segment.pulse_rate_hz
    return replace(
        segment,
        start=segment.start + first,
        pulses=last - first,
        first_pulse=segment.first_pulse + first,
        time_ns=segment.time_ns and segment.time_ns + round(first * 1e9 / segment.pulse_rate_hz),
    )


def _fixed_site(header: Fields, station: Fields, notes: list[str]) -> tuple[float, float, float] | None:
    if station.get("lat") is None:
        return site_of(header, notes)
    try:
        return SITE.check([station.get("lat"), station.get("lon"), 0.0])
    except (ValueError, TypeError, OverflowError):
        raise station.wrong("lat", "a latitude, with the longitude in lon") from None


def along_track(
    segments: list[Segment],
    file_starts: Sequence[int],
    captures: Sequence[Fields],
    header: Fields,
    collection: Fields,
    notes: list[str],
) -> list[Segment]:
    """The segments with the station's heading and site, cut up where it moves.

    `file_starts` has the place of each among the file's samples, by which the track counts its time.
    """
    if collection.get("krakensdr:complete") is False:
        notes.append(
            "The recorder did not finish this recording, so a retune, a calibration or a turn in its last 3 seconds "
            "may not be marked."
        )
    station, rows = _station(collection), _rows(collection)
    rate_hz, site = header.number("core:sample_rate"), _fixed_site(header, station, notes)
    stated = [_station_heading(station), *map(heading_of, captures)]
    heading_deg = next((each for each in stated if each is not None), None)
    track = None
    if len(rows) and rate_hz:
        if rows[0, 0] > 0 and heading_deg is not None:  # the first row comes after a second
            rows = np.vstack([[0.0, *(site[:2] if site else rows[0, 1:3]), heading_deg], rows])
        track = _Track(rows)
        steps = np.unique(np.rint(track.steps_s() * rate_hz).astype(np.int64))
    if heading_deg is None and not (track and track.has_headings):
        notes.append("The station had no heading, so bearings are from its forward. --heading-deg gives that.")
        heading_deg = 0.0 if array_offset_deg(collection) else None
    posed = []
    for segment, start, own_deg in zip(segments, file_starts, stated[1:], strict=True):
        heading_deg = heading_deg if own_deg is None else own_deg
        segment = replace(segment, heading_deg=heading_deg, site=site)
        if track is None or not rate_hz:
            posed.append(segment)
            continue
        inside = steps[steps.searchsorted(start, "right") : steps.searchsorted(start + segment.pulses)] - start
        edges = np.concatenate([[0], inside, [segment.pulses]])
        poses, unsure = track.at((start + edges[:-1] + 1) / rate_hz)  # a sample in, past the rounding of a step
        for (first, last), pose, is_unsure in zip(pairwise(edges.tolist()), poses.tolist(), unsure, strict=True):
            posed.append(
                replace(
                    _cut(segment, first, last),
                    site=(pose[0], pose[1], 0.0),
                    heading_deg=pose[2] if track.has_headings else heading_deg,
                    flags=Flag.UNSURE_HEADING if is_unsure else 0,
                )
            )
    return posed
