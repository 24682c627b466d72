"""ASTERIX: plots in CAT048 with CAT034's north and sector messages, tracks in CAT062, and bearings in CAT205.

The editions are 1.32, 1.29, 1.20 and 1.0. A record is a map of its items by their field reference numbers, and each
data block is one write, and so one datagram. `libasterix` would do the packing, but takes seconds to import.
"""

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from subbeam.reports.writers import Record, ReportWriter, Station, in_pulse_order

_MOST_BLOCK_BYTES = 1400  # fits one Ethernet frame
_FOOT_M, _DAY_NS = 0.3048, 86_400 * 10**9
_DOUBTFUL, _SECOND_TIME_AROUND = 0x80, bytes([4 << 1])  # in I048/120, and warning 4 of I048/030
_SECTORS = 32
# A beam that stays in one sector for this long is not turning, and one that starts over sooner is not scanning.
_STARE_NS, _LEAST_SCAN_NS = 2 * 10**9, 10**9 // 4
_FORGOTTEN_NS = 60 * 10**9  # a track that is silent for this long has ended, though its last entry was missed
_LEVEL_VELOCITY = ("velocity_east_mps", "velocity_north_mps")
Items = dict[int, bytes | None]


class _Field(NamedTuple):
    step: float
    bits: int
    is_signed: bool = False
    turn: int | None = None  # the steps in a full circle or a day, after which it starts again


_TIME = _Field(1e9 / 128, 24, turn=86_400 * 128)
_RANGE, _AZIMUTH = _Field(1852 / 256, 16), _Field(360 / 2**16, 16, turn=2**16)
_HEIGHT, _DOPPLER = _Field(25 * _FOOT_M, 14, True), _Field(1, 10, True)
_PERIOD, _SITE_HEIGHT, _SITE_DEGREES = _Field(1e9 / 128, 16), _Field(1, 16, True), _Field(180 / 2**23, 24, True)
_DEGREES, _METRES, _SPEED = _Field(180 / 2**25, 32, True), _Field(0.5, 24, True), _Field(0.25, 16, True)
_ALTITUDE, _CLIMB = _Field(6.25 * _FOOT_M, 16, True), _Field(6.25 * _FOOT_M / 60, 16, True)
_SIGMA_METRES, _SIGMA_SPEED = _Field(0.5, 16), _Field(0.25, 8)
_BEARING, _ELEVATION = _Field(0.01, 16, turn=36_000), _Field(0.01, 16, True)


def _record(items: Items) -> bytes:
    """The field specification has seven presence bits in each octet, and an eighth that says another follows."""
    present = {number: item for number, item in sorted(items.items()) if item is not None}
    octets = bytearray([1] * ((max(present) - 1) // 7) + [0])
    for number in present:
        octets[(number - 1) // 7] |= 0x80 >> (number - 1) % 7
    return bytes(octets) + b"".join(present.values())


def _compound(subitems: Items) -> bytes | None:
    return _record(subitems) if any(subitems.values()) else None


class _Numbers:
    """Gives each live track a number from 1 to `most`: its own if that was never given, else the one longest free."""

    def __init__(self, most: int) -> None:
        self._never_given = OrderedDict.fromkeys(range(1, most + 1))
        self._freed: OrderedDict[int, None] = OrderedDict()
        self._given: OrderedDict[Hashable, tuple[int, int]] = OrderedDict()  # with its last use, the oldest first

    def of(self, key: Hashable, track: int, time_ns: int) -> int | None:
        number = self._given.pop(key)[0] if key in self._given else self._take(track, time_ns)
        if number is not None:
            self._given[key] = (number, time_ns)
        return number

    def _take(self, track: int, time_ns: int) -> int | None:
        if track in self._never_given:
            del self._never_given[track]
            return track
        if free := self._never_given or self._freed:
            return free.popitem(last=False)[0]
        if abs(time_ns - next(iter(self._given.values()))[1]) > _FORGOTTEN_NS:
            return self._given.popitem(last=False)[1][0]
        return None

    def free(self, key: Hashable) -> None:
        if key in self._given:
            self._freed[self._given.pop(key)[0]] = None


class _Sweep:
    """The sector boundaries that the beam has passed. Displays age their plots by them, and expect whole turns.

    A beam that flies back to the start of its scan therefore goes the long way round, and one that stands still goes
    round once in `_STARE_NS`.
    """

    def __init__(self) -> None:
        self._sector: int | None = None
        self._seen = 0  # the beam's sector in the dwell before
        self._clockwise = 0  # votes, of the last few moves
        self._moved_ns = self._flew_back_ns = 0

    def passed(self, bearing_deg: float, time_ns: int) -> list[int]:
        sector = int(bearing_deg * _SECTORS / 360) % _SECTORS
        if self._sector is None or time_ns < self._moved_ns:
            self._sector, self._seen, self._moved_ns, self._flew_back_ns = sector, sector, time_ns, time_ns
        if sector != self._seen:
            vote = 1 if (sector - self._seen) % _SECTORS <= _SECTORS // 2 else -1
            self._seen, self._clockwise = sector, max(-2, min(2, self._clockwise + vote))
        sense = 1 if self._clockwise >= 0 else -1
        steps = sense * (sector - self._sector) % _SECTORS
        if steps == 0 and time_ns - self._moved_ns >= _STARE_NS:
            steps = _SECTORS
        if steps == 0 or (steps > _SECTORS // 2 and time_ns - self._flew_back_ns < _LEAST_SCAN_NS):
            return []
        if steps > _SECTORS // 2:
            self._flew_back_ns = time_ns
        first = self._sector + (sense > 0)  # a sector's number is that of its anticlockwise edge
        self._sector, self._moved_ns = sector, time_ns
        return [(first + sense * step) % _SECTORS for step in range(steps)]


class AsterixWriter(ReportWriter):
    title, endings = "ASTERIX", (".ast", ".asterix")
    is_binary = follows_beam = True
    topics: tuple[str, ...] = ("report", "track")

    def __init__(self, file: Any, topic: str | None = None) -> None:
        super().__init__(file, topic)
        self._numbers = {12: _Numbers(2**12 - 1), 16: _Numbers(2**16 - 1)}  # by the bits of the field
        self._sweep, self._bearings = _Sweep(), 0
        self._has_plots = self._has_dwells = False
        self._north_ns: int | None = None
        self._site: Record = {}

    @classmethod
    def check(cls, station: Station) -> list[str]:
        if station.has_heading:
            return []
        return ["ASTERIX measures from north. Where the array has no heading_deg, its forward is taken to be north."]

    def write(self, reports: Sequence[Record], tracks: Sequence[Record] = (), dwells: Sequence[Record] = ()) -> None:
        """Looks at every track entry, whatever the topic, since a track's end frees its number."""
        block, place = b"", (0, 0)
        self._has_dwells |= bool(dwells)
        for kind, record in in_pulse_order(reports if "report" in self.topics else (), tracks, dwells):
            make = {"dwell": self._service_messages, "report": self._plots, "track": self._track}[kind]
            for category, items in make(record, self._time_ns(record)):
                packed = _record({1: bytes([self.station.sac, self.station.sic]), **items})
                if (category, record["first_pulse"]) != place or len(block) + len(packed) > _MOST_BLOCK_BYTES:
                    self._send(place[0], block)
                    block, place = b"", (category, record["first_pulse"])
                block += packed
        self._send(place[0], block)
        self.file.flush()

    def _send(self, category: int, records: bytes) -> None:
        if records:
            self.file.write(bytes([category]) + (3 + len(records)).to_bytes(2) + records)

    def _item(self, name: str, field: _Field, *values: float | None) -> bytes | None:
        """The values one after another. None if one is not known, or is beyond the field and so is counted."""
        packed = b""
        for value in values:
            if value is None or not math.isfinite(value):
                return None
            steps, lowest = round(value / field.step), -(2 ** (field.bits - 1)) if field.is_signed else 0
            steps = steps % field.turn if field.turn else steps
            if not lowest <= steps < lowest + 2**field.bits:
                self.left_out[f"{name} beyond their field"] += 1
                return None
            packed += (steps % 2**field.bits).to_bytes(math.ceil(field.bits / 8))
        return packed

    def _time(self, time_ns: int) -> bytes | None:
        return self._item("times", _TIME, time_ns % _DAY_NS)

    def _number(self, bits: int, record: Record, target: Record, time_ns: int) -> bytes | None:
        if target.get("track") is None:
            return None
        number = self._numbers[bits].of((record["stream"], target["track"]), target["track"], time_ns)
        if number is None:
            self.left_out[f"track numbers, with all {2**bits - 1:,} in use"] += 1
        return None if number is None else number.to_bytes(2)

    def _service_messages(self, dwell: Record, time_ns: int) -> Iterator[tuple[int, Items]]:
        if "report" not in self.topics or not (self.station.has_ranges or self._has_plots):
            return
        for sector in self._sweep.passed(dwell.get("bearing_deg") or 0.0, time_ns):
            if sector == 0:
                period_ns = None if self._north_ns is None or self._north_ns > time_ns else time_ns - self._north_ns
                self._north_ns = time_ns
                period = self._item("periods of a turn", _PERIOD, period_ns)
                yield 34, {2: b"\x01", 3: self._time(time_ns), 5: period, 11: self._site_of_radar()}
            yield 34, {2: b"\x02", 3: self._time(time_ns), 4: bytes([sector * 256 // _SECTORS])}

    def _site_of_radar(self) -> bytes | None:
        latitude_deg, longitude_deg = self._site.get("site_latitude_deg"), self._site.get("site_longitude_deg")
        if longitude_deg is not None and longitude_deg > 180 - _SITE_DEGREES.step / 2:
            longitude_deg = -180.0
        place = self._item("sites", _SITE_DEGREES, latitude_deg, longitude_deg)
        height = self._item("sites", _SITE_HEIGHT, self._site.get("site_altitude_m") or 0.0)
        return place and height and height + place

    def _plots(self, report: Record, time_ns: int) -> Iterator[tuple[int, Items]]:
        self._site = report
        if not self._has_dwells:  # an array with no heading says nothing of its beam
            yield from self._service_messages(report, time_ns)
        for target in report["targets"]:
            if (bearing_deg := _first_known(target, "bearing_deg", "azimuth_deg")) is None:
                self.left_out["targets with no azimuth"] += 1
            elif report.get("range_m") is None:
                yield 205, self._bearing(report, target, bearing_deg, time_ns)
            elif rho := self._item("plots with ranges", _RANGE, report["range_m"]):
                self._has_plots = True
                height_m = _first_known(target, "altitude_m", "height_m", "z_m")
                speed, flags = self._item("Doppler speeds", _DOPPLER, report.get("velocity_mps")), report["flags"]
                if speed and "folded_speed" in flags:
                    speed = bytes([speed[0] | _DOUBTFUL, speed[1]])
                items = {
                    2: self._time(time_ns),
                    3: b"\x20",  # a single detection of a primary radar
                    4: rho + (self._item("azimuths", _AZIMUTH, bearing_deg) or b"\0\0"),
                    11: self._number(12, report, target, time_ns),
                    16: _SECOND_TIME_AROUND if "folded_range" in flags else None,
                    19: None if target.get("elevation_deg") is None else self._item("heights", _HEIGHT, height_m),
                    20: _compound({1: speed}),
                }
                yield 48, items

    def _bearing(self, record: Record, target: Record, bearing_deg: float, time_ns: int) -> Items:
        """A system's bearing report starts at a place. With no site it is a sensor's data report."""
        site = self._item("sites", _DEGREES, record.get("site_latitude_deg"), record.get("site_longitude_deg"))
        frequency_hz = record.get("frequency_hz") or self.station.frequency_hz
        self._bearings += 1
        return {
            3: b"\x02" if site else b"\x05",
            4: self._time(time_ns),
            5: bytes([self._bearings % 256]),
            6: f"{frequency_hz / 1e6:.6f}"[:7].encode() if frequency_hz else None,
            7: site,
            9: self._item("bearings", _BEARING, bearing_deg),
            17: self._number(16, record, target, time_ns),
            21: self._item("elevations", _ELEVATION, target.get("elevation_deg")),
        }

    def _track(self, entry: Record, time_ns: int) -> Iterator[tuple[int, Items]]:
        bearing_deg = _first_known(entry, "bearing_deg", "azimuth_deg")
        if "track" not in self.topics:
            pass
        elif bearing_deg is None:
            self.left_out["track entries with no azimuth"] += 1
        elif entry.get("x_m") is not None:
            items = self._system_track(entry, time_ns)
            if items[12] and (items[5] or items[6]):
                yield 62, items
        elif entry["state"] == "ended":
            yield 205, {3: b"\x04", 4: self._time(time_ns), 17: self._number(16, entry, entry, time_ns)}
        elif entry["state"] != "coasting" and "report" not in self.topics:
            yield 205, self._bearing(entry, entry, bearing_deg, time_ns)
        if entry["state"] == "ended":
            for numbers in self._numbers.values():
                numbers.free((entry["stream"], entry["track"]))

    def _system_track(self, entry: Record, time_ns: int) -> Items:
        has_height = entry.get("elevation_deg") is not None
        altitude_m = _first_known(entry, "altitude_m", "height_m", "z_m") if has_height else None
        sigmas = _sigmas(entry)
        accuracies = {
            1: self._item("error bars", _SIGMA_METRES, sigmas.get("x_m"), sigmas.get("y_m")),
            6: self._item("error bars", _SIGMA_SPEED, *map(sigmas.get, _LEVEL_VELOCITY)),
        }
        return {
            4: self._time(time_ns),
            5: self._item("positions", _DEGREES, entry.get("latitude_deg"), entry.get("longitude_deg")),
            6: self._item("positions", _METRES, entry["x_m"], entry.get("y_m")),
            7: self._item("velocities", _SPEED, *map(entry.get, _LEVEL_VELOCITY)),
            12: self._number(16, entry, entry, time_ns),
            13: _status(entry["state"], has_height),
            18: self._item("altitudes", _ALTITUDE, altitude_m),
            20: self._item("rates of climb", _CLIMB, entry.get("velocity_up_mps") if has_height else None),
            27: _compound(accuracies),
        }


def _first_known(record: Record, *keys: str) -> float | None:
    return next((record[key] for key in keys if record.get(key) is not None), None)


def _sigmas(entry: Record) -> dict[str, float]:
    keys = [key for key in ("x_m", "y_m", "z_m", *_LEVEL_VELOCITY, "velocity_up_mps") if entry.get(key) is not None]
    rows = enumerate(zip(keys, entry.get("covariance") or (), strict=False))
    return {key: math.sqrt(max(row[index], 0.0)) for index, (key, row) in rows}


def _status(state: str, has_height: bool) -> bytes:
    """I062/080 of a confirmed track of one primary radar. Each octet but the last ends in a 1."""
    one_sensor, height_from_3d_radar = 0x80, 0x28
    last_message, first_message = 0x40, 0x20
    coasting, no_plot, no_transponder = 0x80, 0x40, 0x38
    return bytes(
        [
            one_sensor | (height_from_3d_radar if has_height else 0) | 1,
            {"ended": last_message, "new": first_message}.get(state, 0) | 1,
            1,
            no_transponder | (coasting | no_plot if state == "coasting" else 0),
        ]
    )
