"""Reports as a table to read. The live table takes its numbers from here too."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TextIO

from subbeam.core.errors import printable
from subbeam.reports.writers import Record, ReportWriter
from subbeam.viewer.degrees import bearing_text, sigmas_deg

FOLDED = "*"
_FOLDED_BY = {"range_m": "folded_range", "velocity_mps": "folded_speed"}


class _Column(NamedTuple):
    title: str
    key: str
    width: int
    form: str
    is_optional: bool = True  # shown only once a report has filled it


_REPORT_COLUMNS = (
    _Column("pulse", "first_pulse", 9, "d", is_optional=False),
    _Column("cell", "cell", 5, "d", is_optional=False),
    _Column("range m", "range_m", 8, ".3f"),
    _Column("m/s", "velocity_mps", 7, ".2f"),
    _Column("Doppler Hz", "doppler_hz", 10, ".2f"),
    _Column("count", "count", 5, "d", is_optional=False),
    _Column("misfit dB", "misfit_db", 9, ".1f", is_optional=False),
)
_TARGET_COLUMNS = (
    _Column("bearing", "bearing_deg", 8, ".2f"),
    _Column("+-", "sigma_bearing_deg", 6, ".2f"),
    _Column("azimuth", "azimuth_deg", 8, ".2f"),
    _Column("+-", "sigma_azimuth_deg", 6, ".2f"),
    _Column("elevation", "elevation_deg", 9, ".2f"),
    _Column("+-", "sigma_elevation_deg", 6, ".2f"),
    _Column("u", "u", 8, ".4f", is_optional=False),
    _Column("+-", "sigma_u", 7, ".4f", is_optional=False),
    _Column("v", "v", 8, ".4f"),
    _Column("+-", "sigma_v", 7, ".4f"),
    _Column("SNR dB", "snr_db", 6, ".1f", is_optional=False),
    _Column("height m", "height_m", 8, ".1f"),
    _Column("track's", "track_height_m", 8, ".1f"),
    _Column("+-", "track_sigma_height_m", 6, ".1f"),
    _Column("formation", "formation", 9, "d"),
)


def shown_target(target: Record) -> dict[str, Any]:
    """A target's keys, with its error bars in degrees, and `formation` where its track counts more than one."""
    try:
        shown = {**target, **sigmas_deg(target)}
    except (OverflowError, TypeError):  # another program's feed
        shown = dict(target)
    if shown.get("sigma_bearing_deg") is not None:
        shown.pop("sigma_azimuth_deg", None)  # the same number
    count = shown.get("track_count")
    return shown | {"formation": count if type(count) is int and count > 1 else None}


def cell_text(values: Record, key: str, form: str) -> str:
    """With no -0.00, no bearing of 360.00, and a mark after a range or a speed that may be folded."""
    value = values.get(key)
    if not (isinstance(value, int) or (isinstance(value, float) and form.endswith("f"))):
        return "" if value is None else printable(value)
    if key == "bearing_deg":
        return bearing_text(value)
    is_folded = key in _FOLDED_BY and _FOLDED_BY[key] in (values.get("flags") or ())
    return format(value, "z" * form.endswith("f") + form) + FOLDED * is_folded


class TableWriter(ReportWriter):
    """One line for each target, under titles that are written again when the stream or the columns change."""

    def __init__(self, file: TextIO) -> None:
        super().__init__(file)
        self._stream: object = None
        self._filled: set[_Column] | None = None

    def _write(self, records: Sequence[Record]) -> None:
        targets = [[shown_target(target) for target in record["targets"]] for record in records]
        filled = (self._filled or set()) | _filled(_REPORT_COLUMNS, records)
        filled |= _filled(_TARGET_COLUMNS, [target for some in targets for target in some])
        of_report, of_target = (
            [each for each in part if each in filled] for part in (_REPORT_COLUMNS, _TARGET_COLUMNS)
        )
        lines = []
        for record, own in zip(records, targets, strict=True):
            if filled != self._filled or record.get("stream") != self._stream:
                self._filled, self._stream = filled, record.get("stream")
                titles = [column.title.rjust(column.width) for column in of_report + of_target]
                lines += [f"{printable(self._stream)} (angles in degrees, +- 1 sigma)", " ".join([*titles, " flags"])]
            for index, target in enumerate(own or [{}]):
                cells = _cells(of_report, {} if index else record) + _cells(of_target, target)
                flags = "" if index else printable(" ".join(map(str, record.get("flags") or ())))
                lines.append(" ".join([*cells, "", flags]).rstrip())
        self.file.write("".join(line + "\n" for line in lines))


def _filled(columns: Sequence[_Column], rows: Sequence[Record]) -> set[_Column]:
    return {each for each in columns if not each.is_optional or any(row.get(each.key) is not None for row in rows)}


def _cells(columns: Sequence[_Column], values: Record) -> list[str]:
    return [cell_text(values, column.key, column.form).rjust(column.width) for column in columns]
