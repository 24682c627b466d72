"""Track entries as a table to read."""

from collections.abc import Sequence
from typing import TextIO

from subbeam.cli.text_table import cell_text
from subbeam.core.errors import printable
from subbeam.reports.writers import Record, ReportWriter

# By key: the title, the width and the format. A column shows once an entry has filled it.
_COLUMNS = {
    "first_pulse": ("pulse", 9, "d"),
    "track": ("track", 6, "d"),
    "state": ("state", 8, "s"),
    "count": ("count", 5, "d"),
    "range_m": ("range m", 9, ".2f"),
    "velocity_mps": ("m/s", 7, ".2f"),
    "bearing_deg": ("bearing", 8, ".2f"),
    "azimuth_deg": ("azimuth", 8, ".2f"),
    "sigma_bearing_deg": ("+-", 6, ".2f"),
    "elevation_deg": ("elevation", 9, ".2f"),
    "sigma_elevation_deg": ("+-", 6, ".2f"),
    "height_m": ("height m", 8, ".1f"),
    "extent_m": ("extent m", 8, ".2f"),
    "latitude_deg": ("latitude", 10, ".5f"),
    "longitude_deg": ("longitude", 10, ".5f"),
    "snr_db": ("SNR dB", 6, ".1f"),
}


class TrackTableWriter(ReportWriter):
    def __init__(self, file: TextIO) -> None:
        super().__init__(file, "track")
        self._titled: tuple[object, list[str]] = (None, [])

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        keys = [key for key in _COLUMNS if key in self._titled[1] or any(e.get(key) is not None for e in entries)]
        columns, lines = [(key, *_COLUMNS[key]) for key in keys], []
        for entry in entries:
            if (entry["stream"], keys) != self._titled:
                self._titled = (entry["stream"], keys)
                lines.append(f"{printable(entry['stream'])} (angles in degrees, +- 1 sigma)")
                lines.append(" ".join([*(title.rjust(width) for _, title, width, _ in columns), " flags"]))
            cells = [cell_text(entry, key, form).rjust(width) for key, _, width, form in columns]
            lines.append(" ".join([*cells, "", printable(" ".join(map(str, entry.get("flags") or ())))]).rstrip())
        self.file.write("".join(line + "\n" for line in lines))
