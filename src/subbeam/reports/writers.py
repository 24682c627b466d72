"""The interface of an output format, and the two plain ones: JSON Lines and CSV."""

import csv
import heapq
import json
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, ClassVar, TextIO

import orjson

from subbeam.core.errors import printable
from subbeam.reports.target_rows import COLUMNS, target_rows
from subbeam.reports.track_state import TRACK_KEYS

Record = Mapping[str, Any]
_ASSUMED_RATE_HZ = 1000
_TRACK_COLUMNS = tuple(key for key in TRACK_KEYS if key != "version")
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True, kw_only=True)
class Station:
    """What is known of the radar before its first report. None: a feed may yet tell."""

    has_site: bool | None = None
    has_heading: bool | None = None
    has_ranges: bool | None = None
    has_tracks: bool = True
    is_line: bool = False
    is_live: bool = False
    frequency_hz: float | None = None
    pulse_rate_hz: float | None = None
    sac: int = 0  # its name in ASTERIX: the system area code, and the system identification code
    sic: int = 1


class ReportWriter:
    """One output format. It takes reports and track entries in their dict form.

    A subclass in `reports/formats/` is found by itself. It sets `title` and `endings`, and writes in `_write`.

    Attributes:
        title: The format's name, for the user.
        endings: Of the names of its files. Letter case does not count.
        topics: What it is given: `report`, `track` or both. The user may choose one in their place.
        is_binary: Whether `file` takes bytes, rather than text.
        follows_beam: Whether `write` needs its `dwells`.
        extra: The module that it needs, and the extra of subbeam that brings it.
        notes: What the user should be told, once each.
        left_out: How many of each kind of thing the format could not hold.
    """

    title: ClassVar[str] = ""
    endings: ClassVar[tuple[str, ...]] = ()
    is_binary: ClassVar[bool] = False
    follows_beam: ClassVar[bool] = False
    extra: ClassVar[tuple[str, str] | None] = None
    topics: tuple[str, ...] = ("report",)

    def __init__(self, file: Any, topic: str | None = None) -> None:
        self.file, self.station = file, Station()
        self.topics = (topic,) if topic else self.topics
        self.notes: set[str] = set()
        self.left_out: Counter[str] = Counter()

    @classmethod
    def check(cls, station: Station) -> list[str]:
        """Called before any work. It returns notes, or raises InputError if the format is of no use to this radar."""
        return []

    def write(self, reports: Sequence[Record], tracks: Sequence[Record] = (), dwells: Sequence[Record] = ()) -> None:
        """`dwells` has the `first_pulse`, `time_ns` and beam's `bearing_deg` of each dwell, even an empty one.

        There are none for an array with no heading.
        """
        self._write_all(reports if "report" in self.topics else (), tracks if "track" in self.topics else (), dwells)
        self.file.flush()

    def finish(self) -> None:
        """Writes what is held back, and the file's end. The caller closes the file."""

    def _write_all(self, reports: Sequence[Record], tracks: Sequence[Record], dwells: Sequence[Record]) -> None:
        if reports:
            self._write(reports)
        if tracks:
            self._write_tracks(tracks)

    def _write(self, records: Sequence[Record]) -> None:
        raise NotImplementedError

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        self.left_out["track entries, which it cannot hold"] += len(entries)

    def _time_ns(self, record: Record) -> int:
        """For a format that needs a time, also where the pulses state none."""
        if (time_ns := record.get("time_ns")) is not None:
            return time_ns
        if self.station.is_live:
            self.notes.add(f"The pulses state no time, so {self.title} gets that of this host's clock.")
            return time.time_ns()
        rate_hz = self.station.pulse_rate_hz
        guessed = "" if rate_hz else f", at {_ASSUMED_RATE_HZ:,} pulses a second. --pulse-rate-hz gives the true rate"
        self.notes.add(f"The pulses state no time, so that of {self.title} counts from 00:00 UTC in 1970{guessed}.")
        return round(1e9 * record["first_pulse"] / (rate_hz or _ASSUMED_RATE_HZ))


def in_pulse_order(
    reports: Sequence[Record], tracks: Sequence[Record], dwells: Sequence[Record]
) -> Iterator[tuple[str, Record]]:
    """All three as one series of ("dwell", "report" or "track", the record)."""
    kinds = (zip(repeat("dwell"), dwells), zip(repeat("report"), reports), zip(repeat("track"), tracks))
    return heapq.merge(*kinds, key=lambda pair: pair[1]["first_pulse"])


def heading_of(target: Record) -> float | None:
    """Where the array faced when it saw a target or a track, in degrees from north."""
    if target.get("bearing_deg") is None or target.get("azimuth_deg") is None:
        return None
    return round(target["bearing_deg"] - target["azimuth_deg"], 9) % 360


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fast_json_lines(records: Sequence[Record]) -> str | None:
    """Through orjson. It does not escape text beyond ASCII, so that is left to the caller."""
    try:
        return b"".join([orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE) for record in records]).decode("ascii")
    except (TypeError, UnicodeDecodeError):
        return None


class JsonWriter(ReportWriter):
    title, endings = "JSON Lines", (".jsonl", ".json", ".ndjson")
    _encode = json.JSONEncoder(allow_nan=False, check_circular=False, default=str, separators=(",", ":")).encode

    def _write(self, records: Sequence[Record]) -> None:
        if (text := _fast_json_lines(records)) is not None:
            self.file.write(text)
            return
        try:
            lines = [self._encode(record) + "\n" for record in records]
        except (ValueError, TypeError):  # only another program's feed can hold what JSON cannot
            lines = [self._encode(_finite(record)) + "\n" for record in records]
        self.file.write("".join(lines))

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        self._write(entries)


def spreadsheet_text(text: str) -> str:
    text = printable(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def _joined(value: Any) -> Any:
    """A list, or a matrix row by row, as words."""
    return " ".join(str(_joined(item)) for item in value) if isinstance(value, list) else value


class CsvWriter(ReportWriter):
    title, endings = "CSV", (".csv",)

    def __init__(self, file: TextIO, topic: str | None = None) -> None:
        super().__init__(file, topic)
        self._rows = csv.writer(file, lineterminator="\n")
        self._rows.writerow(_TRACK_COLUMNS if topic == "track" else COLUMNS)

    def _write_rows(self, rows: Iterable[list[Any]]) -> None:
        self._rows.writerows(
            [spreadsheet_text(value) if value and isinstance(value, str) else value for value in row] for row in rows
        )

    def _write(self, records: Sequence[Record]) -> None:
        self._write_rows(row for record in records for row in target_rows(record))

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        self._write_rows([_joined(entry.get(key)) for key in _TRACK_COLUMNS] for entry in entries)
