"""Gives each block of a stream to the kind of track that suits it, and keeps the tracks' numbers apart."""

import math
import zlib
from functools import lru_cache
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.directions import bearings_deg
from subbeam.arrays.mounting import Mounting
from subbeam.core.blocks import Dwells
from subbeam.core.errors import InputError
from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import MOST_TARGETS, Settings
from subbeam.reports.table import ReportTable, add_entries, with_targets
from subbeam.tracks.clock import NOW, ROTATES, SHIFTS, DwellColumns
from subbeam.tracks.entries import Entries
from subbeam.tracks.flights.across_cells import FlightTracks
from subbeam.tracks.flights.radial import FLIGHT
from subbeam.tracks.in_cells import CellTracks
from subbeam.tracks.plots import DIRECTION_KEYS, RANGE_KEYS, RANGE_ROW, TRUE_RANGE_ROW, TRUE_SPEED_ROW, Plots, Shown
from subbeam.tracks.pooled.pool import TrackPool
from subbeam.tracks.pose import array_frame
from subbeam.tracks.ranges import RANGED, has_ranges, ranged
from subbeam.tracks.rules import rules_for

# A beam that moves by less than this many beamwidths from one dwell to the next is following a target.
_SAME_LOOK = 0.25
# How far a track may move is reckoned in beamwidths. A small array's are so wide that, with no range to help, its
# tracks would jump to other sources. So they count as no wider than this, which is 17 degrees.
_WIDEST_BEAM = 0.3
_MOST_STREAMS = 1024  # whose numbers are remembered
_WHOLE_FIELDS = NOW.fields["rate_hz"][1] // 8  # type: ignore[index]
_AT = {name: field[1] // 8 for name, field in (NOW.fields or {}).items()}
_BEFORE_LOOKS = 8 * _AT["looks"]  # bytes
_BLOCK_COUNTS = slice(_AT["entries"], _AT["next_occupied"] + 1)
_LAYOUT = zlib.crc32(repr((NOW.descr, FLIGHT.descr)).encode())  # a saved state of another is not used


@lru_cache(maxsize=16)
def _first_now(array: Array, is_fixed: bool) -> np.ndarray:
    """(1,) of `NOW`, with what follows from the array. It is shared, and never written to."""
    nows = np.zeros(1, NOW)
    now, mount = nows[0], array_frame(array)
    now["pace"], now["dwell"]["axes"], now["tilt"] = 1.0, 1 if array.is_line else 2, math.radians(array.tilt_deg)
    now["mount"], now["frame"] = mount, (frame := mount @ Mounting("level", array.heading_deg).frame())
    now["free"] = np.eye(3) - array.is_line * np.outer(frame[1], frame[1])
    if not is_fixed and array.mount != "vertical":
        now["turning"] = ROTATES if array.mount == "level" and not array.is_line else SHIFTS
    return nows


class Follower:
    """All the tracks of one array.

    Attributes:
        ended: The last entries of the tracks that a new stream or a new kind of report has ended. Whoever takes
            them clears it.
    """

    def __init__(self, array: Array, settings: Settings) -> None:
        self._array, self._settings, self._pool = array, settings, TrackPool(array, settings)
        self._keys = DIRECTION_KEYS[: 4 if array.is_line else 8]
        self._is_low = settings.multipath
        self._nows = _first_now(array, True)  # until a stream begins, and gets its own
        self._tracks: CellTracks | FlightTracks | None = None
        self._stream: str | None = None
        self._form: tuple[Any, ...] = ()  # what cannot change under the tracks
        self._burst: tuple[Any, ...] = ()  # and what can
        self._numbered: dict[str, list[int]] = {}  # of earlier streams: the highest number, and the run
        self._looks: dict[tuple[float, float], int] = {}
        self._snapshots = 1.0
        self.ended: list[Entries] = []

    def _counts(self) -> np.ndarray:
        """The whole numbers of `NOW`, which are quicker to reach this way than by name."""
        return np.ndarray(_WHOLE_FIELDS, np.int64, self._nows)

    def follow(
        self, table: ReportTable, covariance: np.ndarray, dwells: Dwells, poses: np.ndarray, may_be_late: bool
    ) -> tuple[ReportTable, np.ndarray | None]:
        """The table with its tracks and entries; and with ranges, (2, targets) as `ranges.unfolded` takes them.

        Pulse numbers that go back start the tracks afresh, unless the dwells `may_be_late`.
        """
        is_ranged, columns, targets = self._settings.doppler or has_ranges(table), table.columns, table.target_columns
        # A radar's tracks outlast a change of frequency. A receiver that is retuned hears other sources.
        cells = () if is_ranged else (table.total_cells, dwells.tuned_hz or self._array.frequency_hz)
        form = table.stream, dwells.heading_deg is None, "range_m" in columns, cells
        has_gone_back = not may_be_late and dwells.first_pulse.item(0) < self._counts().item(_AT["first_pulse"])
        if form != self._form or has_gone_back:
            self._begin(form, dwells)
            self._nows["seen_at"] = 0.0 if "doppler_bin" in columns else 0.5
        if (burst := (dwells.look, dwells.pulse_rate_hz, dwells.tuned_hz)) != self._burst:
            self._adopt(burst)
        counts, u = self._counts(), targets["u"]
        earlier_targets = counts.item(_AT["earlier_targets"]) + counts.item(_AT["next_target"])
        counts[_BLOCK_COUNTS], counts[_AT["earlier_targets"]] = 0, earlier_targets
        of_dwells = DwellColumns(dwells.first_pulse, dwells.pulses, dwells.time_ns, dwells.flags, poses)
        of_rows = columns["first_pulse"], columns["cell"], columns["count"], columns["flags"]
        plots = Plots(*of_rows, u, targets.get("v", u), targets["snr_db"], covariance)
        shown = Shown(
            np.empty((3, len(u)), np.int64), np.empty((TRUE_SPEED_ROW + 1 if is_ranged else len(self._keys), len(u)))
        )
        if isinstance(self._tracks, CellTracks):
            entries, estimates = self._tracks.follow(of_dwells, plots, self._nows, shown), None
        else:
            assert self._tracks is not None
            found = ranged(table, dwells, self._settings, self._snapshots, self._array.channels)
            entries, estimates = self._tracks.follow(of_dwells, plots, found, self._nows, shown)
        if counts.item(_AT["next_target"]) != len(u):
            raise InputError("The reports are not in order of dwell and cell. Run the same version in every stage.")
        added = dict(zip(self._keys, shown.real, strict=False), track=shown.whole[0], track_run=shown.whole[1])
        if is_ranged:
            added.update(zip(RANGE_KEYS, shown.real[RANGE_ROW:], strict=False))
        filled = counts.item(_AT["entries"])
        earlier = self._pool.latest(entries["lineage"][:filled]) if counts.item(_AT["earlier_sightings"]) else None
        table = self._pool.update(with_targets(table, added), shown.whole[2], self._tracks.lineages)
        targets = table.target_columns
        if self._array.has_bearings:
            targets["track_bearing_deg"] = bearings_deg(self._array, targets["track_u"], targets.get("track_v", 0.0))
        if filled:
            about = self._array, table.stream, counts.item(_AT["run"]), filled
            add_entries(table, Entries(*about, entries, estimates, targets, earlier_targets, earlier, self._is_low))
        return table, shown.real[TRUE_RANGE_ROW:] if is_ranged else None

    def end(self) -> None:
        """Ends every track. Should the stream go on, its numbers do too."""
        if self._tracks is None or self._stream is None or not self._counts().item(_AT["highest"]):
            self._tracks, self._form = None, ()
            return
        now = self._nows[0]
        now["entries"] = 0
        log = self._tracks.end(self._nows)
        entries, estimates = (log, None) if isinstance(log, np.ndarray) else log
        if filled := int(now["entries"]):
            earlier, about = (
                self._pool.latest(entries["lineage"][:filled]),
                (self._array, self._stream, int(now["run"])),
            )
            self.ended.append(Entries(*about, filled, entries, estimates, {}, 1 << 62, earlier, self._is_low))
        self._numbered[self._stream] = [int(now["highest"]), int(now["run"])]
        if len(self._numbered) > _MOST_STREAMS:
            del self._numbered[next(iter(self._numbered))]
        self._tracks, self._form = None, ()

    def forget_numbers(self) -> None:
        """For a caller whose streams have no names."""
        self._numbered.clear()

    def _begin(self, form: tuple[Any, ...], dwells: Dwells) -> None:
        self.end()
        array, settings, (stream, is_fixed, _, cells) = self._array, self._settings, form
        lineages, self._nows = self._nows["lineages"], np.empty(1, NOW)  # a look is cleared when it is first used
        self._nows.view(np.uint8)[:_BEFORE_LOOKS] = _first_now(array, is_fixed).view(np.uint8)[:_BEFORE_LOOKS]
        self._stream, self._form, self._burst, self._looks, now = stream, form, (), {}, self._nows[0]
        now["lineages"], (now["highest"], now["run"]) = lineages.item(), self._numbered.pop(stream, (0, 0))
        beamwidth = array.tuned(dwells.tuned_hz).beamwidth
        now["rules"]["beamwidth"] = min(beamwidth, _WIDEST_BEAM) if cells else beamwidth
        depth = settings.max_targets or MOST_TARGETS // 2
        self._tracks = CellTracks(cells[0], depth, int(now["highest"])) if cells else FlightTracks()

    def _adopt(self, burst: tuple[Any, ...]) -> None:
        (look, rate_hz, tuned_hz), now, settings = burst, self._nows[0], self._settings
        if burst[1:] != self._burst[1:]:
            pulses = settings.dwell_pulses(rate_hz) if rate_hz else settings.dwell  # warming up has no rate
            self._snapshots = settings.band_plan(rate_hz).snapshots if settings.band_hz and rate_hz else pulses
            scales = float(now["rules"]["beamwidth"]), self._array.tuned(tuned_hz).beamwidth, pulses, self._snapshots
            now["rules"], now["frequency_hz"] = rules_for(settings, *scales), tuned_hz or math.nan
            if rate_hz and not now["dwell_s"]:
                now["dwell_s"], now["rate_hz"] = pulses / rate_hz, rate_hz
            is_first_rate = rate_hz in (None, now["rate_hz"])
            now["pulses_per_dwell"] = pulses if is_first_rate else rate_hz * now["dwell_s"]
        if (look,) != self._burst[:1]:
            now["beam"] = direction = look or settings.look or (0.0, 0.0)
            now["look"] = self._look_number(direction, now["rules"]["beamwidth"] * now["rules"]["resolved"])
        self._burst = burst

    def _look_number(self, direction: tuple[float, float], beamwidth: float) -> int:
        """`_looks` is in the order of their last visits."""
        latest = next(reversed(self._looks), None)
        if direction in self._looks:
            number = self._looks.pop(direction)
        elif latest is not None and math.dist(direction, latest) < _SAME_LOOK * beamwidth:
            number = self._looks.pop(latest)
        else:
            number = len(self._looks) if len(self._looks) < MOST_LOOKS else self._looks.pop(next(iter(self._looks)))
            self._nows["looks"][0, number] = 0
        self._looks[direction] = number
        return number

    def warm_up(self, for_ranges: bool) -> None:
        """Compiles or loads the kernels."""
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        dwells = DwellColumns(whole, whole, whole, np.zeros(0, np.uint32), np.zeros(1, NOW["pose"]))
        plots, nows = Plots(whole, whole, whole, whole, real, real, real, np.zeros((0, 1, 1))), np.zeros(1, NOW)
        shown = Shown(np.zeros((3, 0), np.int64), np.zeros((4, 0)))
        (cells := CellTracks(1, 1, 0)).follow(dwells, plots, nows, shown)
        cells.end(nows)
        self._pool.warm_up()
        if for_ranges:
            (flights := FlightTracks()).follow(dwells, plots, np.zeros(0, RANGED), nows, shown)
            flights.end(nows)

    @property
    def numbers(self) -> list[Any] | None:
        """The stream, its highest number and its run: what a successor must know even without the tracks."""
        counts = self._counts()
        return None if self._stream is None else [self._stream, counts.item(_AT["highest"]), counts.item(_AT["run"])]

    def to_save(self) -> dict[str, Any]:
        """Plain values, from which `restore` goes on with the same tracks."""
        if self._tracks is None:
            return {}
        looks = [[*direction, number] for direction, number in self._looks.items()]
        now = self._nows.tobytes()[: _BEFORE_LOOKS + len(looks) * NOW["looks"].base.itemsize]
        return {"layout": _LAYOUT, "form": self._form, "looks": looks, "now": now, "tracks": self._tracks.to_save()}

    def restore(self, saved: dict[str, Any], numbers: list[Any] | None) -> None:
        """`numbers` may be newer than `saved`."""
        if numbers is None:
            return
        stream, highest, run = numbers
        if saved.get("layout") != _LAYOUT or saved["form"][0] != stream:
            self._numbered[stream] = [highest, run]
            return
        self._stream, self._form = stream, (*saved["form"][:-1], cells := tuple(saved["form"][-1]))
        self._nows = np.frombuffer(saved["now"].ljust(NOW.itemsize, b"\0"), NOW).copy()
        self._looks = {(u, v): number for u, v, number in saved["looks"]}
        self._tracks = CellTracks(cells[0], 0, 0) if cells else FlightTracks()
        self._tracks.restore(saved["tracks"])
        if isinstance(self._tracks, CellTracks) and highest > self._nows["highest"].item():
            self._tracks.number_above(highest)
        self._nows["highest"], self._nows["run"] = highest, run
