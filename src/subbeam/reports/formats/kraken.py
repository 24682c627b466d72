"""The line of text that the KrakenSDR's app and map tools read, one for each target.

Its 377 fields: Unix milliseconds, the bearing clockwise from the array's heading, confidence, power in dB, the
frequency in Hz, the kind of array, latency, the station, latitude, longitude, the heading twice, `GPS`, four spares,
and a spectrum in dB for each degree, anticlockwise.
"""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import groupby

from subbeam.reports.writers import Record, ReportWriter, Station, heading_of

# We fit directions and have no spectrum. The tools need one, so it is a Gaussian as wide as the bearing's error bar.
_DEPTH_DB, _LEAST_SIGMA_DEG = 40.0, 1.0
_DB_PER_NEPER = 10 / math.log(10)


def _spectrum_db(azimuth_deg: float, sigma_deg: float) -> list[float]:
    offsets = (((turn + azimuth_deg + 180) % 360 - 180) / sigma_deg for turn in range(360))
    levels = [max(-_DEPTH_DB, -_DB_PER_NEPER * offset**2 / 2) for offset in offsets]
    floor = min(levels)
    return [level - floor for level in levels]


class KrakenLogWriter(ReportWriter):
    """All the lines, as the KrakenSDR's log holds them."""

    title = "the KrakenSDR's line"

    @classmethod
    def check(cls, station: Station) -> list[str]:
        if station.has_site:
            return []
        return ["Without a site, the KrakenSDR's line has latitude and longitude 0. An array file can give one."]

    def _lines(self, records: Sequence[Record]) -> Iterator[str]:
        """A track entry is its own target."""
        for record in records:
            for target in [record] if "track" in self.topics else record["targets"]:
                if target.get("azimuth_deg") is None:
                    self.left_out["targets with no azimuth"] += 1
                else:
                    yield self._line(record, target)

    def _line(self, record: Record, target: Record) -> str:
        sigma_deg = target.get("sigma_bearing_deg") or math.degrees(target["sigma_u"])
        spectrum = _spectrum_db(target["azimuth_deg"], max(sigma_deg, _LEAST_SIGMA_DEG))
        confidence = max(spectrum) - 10 * math.log10(sum(10 ** (level / 10) for level in spectrum) / len(spectrum))
        power_db = (target.get("snr_db") or 0.0) + 10 * math.log10(max(record.get("noise_power", 1.0), 1e-300))
        heading = f"{round(heading_of(target) or 0.0, 2) % 360:.2f}"
        fields = [
            self._time_ns(record) // 10**6,
            f"{round(target['azimuth_deg'], 2) % 360:.2f}",
            f"{confidence:.2f}",
            f"{power_db:.1f}",
            round(record.get("frequency_hz") or self.station.frequency_hz or 0),
            "ULA" if self.station.is_line else "UCA",
            0,
            "subbeam",
            *(f"{record.get(key) or 0.0:.7f}" for key in ("site_latitude_deg", "site_longitude_deg")),
            heading,
            heading,
            "GPS",
            *"RRRR",
            *(f"{level:.2f}" for level in spectrum),
        ]
        return ", ".join(map(str, fields)) + " \n"

    def _write(self, records: Sequence[Record]) -> None:
        self.file.writelines(self._lines(records))

    def _write_tracks(self, entries: Sequence[Record]) -> None:
        self.file.writelines(self._lines([entry for entry in entries if entry["state"] in ("new", "seen")]))


class KrakenPageWriter(KrakenLogWriter):
    """Only the lines of the latest dwell that has any, in the file that the app asks the radio for."""

    endings = ("DOA_value.html",)
    _dwell: object = None

    def _write_all(self, reports: Sequence[Record], tracks: Sequence[Record], dwells: Sequence[Record]) -> None:
        seen = [entry for entry in tracks if entry["state"] in ("new", "seen")]
        seen = seen or [report for report in reports if report["targets"]]
        if not seen:
            return
        dwell, latest = next(groupby(reversed(seen), lambda record: (record["stream"], record["first_pulse"])))
        lines = "".join(self._lines(list(latest)[::-1]))
        if dwell != self._dwell and self.file.seekable():
            self.file.seek(0)
        self._dwell = dwell
        self.file.write(lines)
        if os.path.isfile(self.file.name):
            self.file.truncate()
