"""GeoJSON (RFC 7946): tracks as lines, bearings as rays, and targets that have no track as points.

The file is whole whenever it is looked at. Finished features are written once. The lines that still grow and the
closing bracket come after them, and are written over about once a second.
"""

import json
import math
import os
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, BinaryIO

from subbeam.core.errors import InputError
from subbeam.reports.writers import Record, ReportWriter, Station

RAY_M = 10_000.0
_DECIMALS = 8  # of a degree: a millimetre, for a radar that sees across a room
_REWRITE_S, _MOST_REWRITING_SHARE = 1.0, 0.02
_MOST_WAITING, _MOST_POINTS = 10_000, 10_000  # features, and points in one line, that are held in memory
_SITE = ("site_latitude_deg", "site_longitude_deg", "site_altitude_m")
_OF_REPORT = ("stream", "first_pulse", "range_m", "velocity_mps", "frequency_hz", "flags")
_OF_TARGET = ("track", "bearing_deg", "sigma_bearing_deg", "elevation_deg", "snr_db")
_OF_TRACK = ("stream", "track", "run", "count", "extent_m", "velocity_east_mps", "velocity_north_mps")
Position = list[float]


def _position(latitude_deg: float, longitude_deg: float, altitude_m: float | None = None) -> Position:
    height = [] if altitude_m is None else [round(altitude_m, 3)]
    return [round(longitude_deg, _DECIMALS), round(latitude_deg, _DECIMALS), *height]


def _place_of(record: Record) -> Position | None:
    if record.get("latitude_deg") is None or record.get("longitude_deg") is None:
        return None
    return _position(record["latitude_deg"], record["longitude_deg"], record.get("altitude_m"))


def _geometry(points: list[Position]) -> dict[str, Any]:
    """A line is cut where it crosses the date line, or a map would draw it round the world."""
    if len(points) == 1:
        return {"type": "Point", "coordinates": points[0]}
    axes = min(map(len, points))
    parts = [[points[0][:axes]]]
    for before, after in pairwise(point[:axes] for point in points):
        if abs(after[0] - before[0]) > 180:
            edge = math.copysign(180.0, before[0])
            share = (edge - before[0]) / (after[0] + 2 * edge - before[0] or 1.0)
            crossing = [start + share * (stop - start) for start, stop in zip(before[1:], after[1:], strict=True)]
            parts[-1].append([edge, *crossing])
            parts.append([[-edge, *crossing]])
        parts[-1].append(after)
    if len(parts) > 1:
        return {"type": "MultiLineString", "coordinates": parts}
    return {"type": "LineString", "coordinates": parts[0]}


def _iso_time(record: Record) -> str | None:
    if record.get("time_ns") is None:
        return None
    when = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=record["time_ns"] // 1000)
    return when.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _feature(kind: str, points: list[Position], properties: dict[str, Any]) -> bytes:
    known = {key: value for key, value in properties.items() if value is not None and value == value}
    feature = {"type": "Feature", "properties": {"kind": kind, **known}, "geometry": _geometry(points)}
    return json.dumps(feature, separators=(",", ":"), default=str).encode()


class _LineString:
    def __init__(self) -> None:
        self.points: list[Position] = []
        self.times: list[str | None] = []
        self.latest: Record = {}

    def feature(self) -> bytes:
        properties = {key: self.latest.get(key) for key in _OF_TRACK} | {"start": self.times[0], "end": self.times[-1]}
        return _feature("track", self.points, properties | {"times": self.times if self.times[0] else None})


class GeoJsonWriter(ReportWriter):
    title, endings, is_binary = "GeoJSON", (".geojson",), True
    topics: tuple[str, ...] = ("report", "track")

    def __init__(self, file: BinaryIO, topic: str | None = None) -> None:
        super().__init__(file, topic)
        self._lines: dict[tuple[Any, ...], _LineString] = {}
        self._finished: list[bytes] = []
        self._separator, self._ending_bytes, self._next_s = b"\n", 0, 0.0
        file.write(b'{"type":"FeatureCollection","features":[')
        self._save()

    @classmethod
    def check(cls, station: Station) -> list[str]:
        needs = (
            (station.has_site, "site", "latitude_deg, longitude_deg and altitude_m"),
            (station.has_heading, "heading", "heading_deg"),
        )
        if missing := [(what, keys) for known, what, keys in needs if known is False]:
            what, keys = (" and ".join(words) for words in zip(*missing, strict=True))
            raise InputError(f"GeoJSON needs the array's {what}. Give {keys} in an array file, and that as --array.")
        return [
            f"GeoJSON needs a {what}, so it stays empty unless the feed gives one. An array file can give {keys}."
            for known, what, keys in needs
            if known is None
        ]

    def _write_all(self, reports: Sequence[Record], tracks: Sequence[Record], dwells: Sequence[Record]) -> None:
        super()._write_all(reports, tracks, dwells)
        if time.monotonic() > self._next_s or len(self._finished) > _MOST_WAITING:
            self._save()

    def _write(self, records: Sequence[Record]) -> None:
        for record in records:
            for target in record["targets"]:
                if (place := _place_of(target)) is None:
                    self._add_ray(record, target)
                elif target.get("track") is None or "track" not in self.topics:
                    self._finished.append(_feature("target", [place], self._properties(record, target)))

    @staticmethod
    def _properties(record: Record, target: Record) -> dict[str, Any]:
        of_report, of_target = (
            {key: record.get(key) for key in _OF_REPORT},
            {key: target.get(key) for key in _OF_TARGET},
        )
        return {"time": _iso_time(record), **of_report, **of_target}

    def _add_ray(self, record: Record, target: Record) -> None:
        from subbeam.core.earth import geodetic  # `--help` does not wait for numpy

        latitude_deg, longitude_deg, altitude_m = map(record.get, _SITE)
        if latitude_deg is None or longitude_deg is None or target.get("bearing_deg") is None:
            self.left_out["targets with no site or no bearing"] += 1
            return
        site, bearing = (latitude_deg, longitude_deg, altitude_m or 0.0), math.radians(target["bearing_deg"])
        end = geodetic(site, RAY_M * math.sin(bearing), RAY_M * math.cos(bearing), 0.0)
        ray = [_position(latitude_deg, longitude_deg), _position(float(end[0]), float(end[1]))]
        self._finished.append(_feature("bearing", ray, self._properties(record, target)))

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        for entry in entries:
            key = (entry["stream"], entry.get("run"), entry["track"])
            if entry["state"] == "ended" and key in self._lines:
                self._finished.append(self._lines.pop(key).feature())
            if entry["state"] not in ("new", "seen"):
                continue
            if (place := _place_of(entry)) is not None:
                self._extend(self._lines.setdefault(key, _LineString()), place, entry)
            elif "report" not in self.topics:
                self._add_ray(entry, entry)

    def _extend(self, line: _LineString, place: Position, entry: Record) -> None:
        if len(line.points) == _MOST_POINTS:
            self._finished.append(line.feature())
            del line.points[:-1], line.times[:-1]
        line.points.append(place)
        line.times.append(_iso_time(entry))
        line.latest = entry

    def _save(self, is_last: bool = False) -> None:
        started_s = time.monotonic()
        finished = b""
        if self._finished:
            finished, self._separator, self._finished = self._separator + b",\n".join(self._finished), b",\n", []
        growing = b",\n".join(line.feature() for line in self._lines.values())
        ending = (self._separator + growing if growing else b"") + b"\n]}\n"
        if self.file.seekable():
            # Spaces cover what is left of a longer ending, so that one write leaves the file whole.
            self._ending_bytes = max(len(ending), self._ending_bytes - len(finished))
            self.file.write(finished + ending.ljust(self._ending_bytes))
            self.file.seek(-self._ending_bytes, os.SEEK_CUR)
        else:
            self.file.write(finished + (ending if is_last else b""))
        self._next_s = time.monotonic() + max(_REWRITE_S, (time.monotonic() - started_s) / _MOST_REWRITING_SHARE)

    def finish(self) -> None:
        self._save(is_last=True)
