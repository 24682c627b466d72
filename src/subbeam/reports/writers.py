"""Writes reports as a readable table, as JSON Lines or as CSV."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import orjson

from subbeam.core.errors import printable
from subbeam.reports.target_rows import COLUMNS, target_rows
from subbeam.storage.files import cannot_write

Record = Mapping[str, Any]
_FORMULA_STARTS = ("=", "+", "-", "@")
# Title, key, width and format of the table's columns. Those in _OPTIONAL show only if the reports fill them.
_REPORT_COLUMNS = (
    ("pulse", "first_pulse", 9, "d"),
    ("cell", "cell", 5, "d"),
    ("range m", "range_m", 8, ".3f"),
    ("m/s", "velocity_mps", 7, ".2f"),
    ("Doppler Hz", "doppler_hz", 10, ".2f"),
    ("count", "count", 5, "d"),
    ("misfit dB", "misfit_db", 9, ".1f"),
)
_TARGET_COLUMNS = (
    ("bearing", "bearing_deg", 8, ".2f"),
    ("+-", "sigma_bearing_deg", 6, ".2f"),
    ("azimuth", "azimuth_deg", 8, ".2f"),
    ("elevation", "elevation_deg", 9, ".2f"),
    ("u", "u", 8, ".4f"),
    ("+-", "sigma_u", 7, ".4f"),
    ("v", "v", 8, ".4f"),
    ("+-", "sigma_v", 7, ".4f"),
    ("SNR dB", "snr_db", 6, ".1f"),
)
_OPTIONAL = {
    "range_m",
    "velocity_mps",
    "doppler_hz",
    "bearing_deg",
    "sigma_bearing_deg",
    "elevation_deg",
    "v",
    "sigma_v",
}
_NO_TARGET: list[Record] = [{}]


class ReportWriter:
    """Takes reports in their dict form, as `ReportTable.records` gives them."""

    def __init__(self, file: TextIO) -> None:
        self.file = file

    def write(self, records: Sequence[Record]) -> None:
        try:
            self._write(records)
            self.file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise cannot_write(getattr(self.file, "name", "the reports"), error) from None

    def _write(self, records: Sequence[Record]) -> None:
        raise NotImplementedError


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


def spreadsheet_text(text: str) -> str:
    text = printable(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


class CsvWriter(ReportWriter):
    def __init__(self, file: TextIO) -> None:
        super().__init__(file)
        self._rows = csv.writer(file, lineterminator="\n")
        self._rows.writerow(COLUMNS)

    def _write(self, records: Sequence[Record]) -> None:
        self._rows.writerows(
            [spreadsheet_text(value) if value and isinstance(value, str) else value for value in row]
            for record in records
            for row in target_rows(record)
        )


class TableWriter(ReportWriter):
    """One line for each target, under titles that are written again when the stream or the columns change."""

    def __init__(self, file: TextIO) -> None:
        super().__init__(file)
        self._stream: object = None
        self._filled: set[str] | None = None

    def _write(self, records: Sequence[Record]) -> None:
        parts = [part for record in records for part in (record, *record["targets"][:1])]
        filled = {key for key in _OPTIONAL if any(part.get(key) is not None for part in parts)}
        lines = []
        for record in records:
            if self._filled is None or not filled <= self._filled or record.get("stream") != self._stream:
                self._filled, self._stream = filled | (self._filled or set()), record.get("stream")
                titles = [title.rjust(width) for title, _, width, _ in self._shown(_REPORT_COLUMNS + _TARGET_COLUMNS)]
                lines += [f"{printable(self._stream)} (angles in degrees)", " ".join([*titles, " flags"])]
            for index, target in enumerate(record["targets"] or _NO_TARGET):
                cells = self._cells(_REPORT_COLUMNS, {} if index else record) + self._cells(_TARGET_COLUMNS, target)
                flags = "" if index else printable(" ".join(map(str, record.get("flags") or ())))
                lines.append(" ".join([*cells, "", flags]).rstrip())
        self.file.write("".join(line + "\n" for line in lines))

    def _shown(self, columns: Iterable[tuple[str, str, int, str]]) -> list[tuple[str, str, int, str]]:
        return [column for column in columns if column[1] not in _OPTIONAL or column[1] in (self._filled or ())]

    def _cells(self, columns: Iterable[tuple[str, str, int, str]], values: Record) -> list[str]:
        def cell(value: Any, form: str) -> str:
            if isinstance(value, int) or (isinstance(value, float) and form != "d"):
                return format(value, form if form == "d" else "z" + form)
            return "" if value is None else printable(value)

        return [cell(values.get(key), form).rjust(width) for _, key, width, form in self._shown(columns)]


WRITERS = {"table": TableWriter, "json": JsonWriter, "csv": CsvWriter}
