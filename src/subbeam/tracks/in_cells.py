"""Tracks that stay in their cell, for reports that have no range."""

from typing import Any, NamedTuple

import numpy as np

from subbeam.core.limits import MOST_LOOKS
from subbeam.core.settings import MOST_TARGETS
from subbeam.reports.table import ReportTable
from subbeam.simd.jit import kernel
from subbeam.tracks.association import DWELL, NOBODY, TRACK, assign
from subbeam.tracks.lifetime import CELL, advance, update
from subbeam.tracks.plots import load, store, unsmoothed

_SPARE_SLOTS = 3
_ROW_KEYS = ("cell", "first_pulse", "pulses", "count")


class _Rows(NamedTuple):
    cell: np.ndarray
    first_pulse: np.ndarray
    pulses: np.ndarray
    counts: np.ndarray


class _State(NamedTuple):
    cells: np.ndarray  # (cells,) of `CELL`
    tracks: np.ndarray  # (cells, slots) of `TRACK`
    dwell: np.ndarray  # (1,) of `DWELL`
    stride: int


class _Away(NamedTuple):
    """The tracks of a look, while the beam is elsewhere."""

    places: np.ndarray
    cells: np.ndarray
    tracks: np.ndarray
    came_pulse: int
    left_pulse: int


@kernel
def _follow(
    rows: _Rows, plots: np.ndarray, covariance: np.ndarray, state: _State, rules: Any, smoothed: np.ndarray
) -> None:
    first = occupied = np.int64(0)
    dwell = state.dwell[0]
    for row in range(len(rows.cell)):
        cell, count = state.cells[rows.cell[row]], rows.counts[row]
        if cell.live == 0 and count == 0:
            continue
        tracks = state.tracks[rows.cell[row]]
        # Twice the dwell's middle pulse is a whole number, so the step is exact however long the stream.
        half_pulse = 2 * rows.first_pulse[row] + rows.pulses[row]
        advance(cell, tracks, max(half_pulse - cell.latest_half_pulse, 0) / (2 * rules.dwell), dwell.axes, rules)
        cell.latest_half_pulse = half_pulse
        if count:
            load(dwell, plots[first : first + count], covariance[occupied], rules)
            assign(dwell, tracks, cell.live)
            update(cell, tracks, dwell, rules)
        for slot in range(cell.live):
            if tracks[slot].target == NOBODY and not tracks[slot].serial:
                tracks[slot].evidence += rules.miss_evidence
        for index in range(count):
            track = tracks[dwell.targets[index].slot]
            if track.serial:
                smoothed[first + index].track = track.serial * state.stride + rows.cell[row]
                store(smoothed[first + index], track, dwell.targets[index], rules)
        first += count
        occupied += count > 0


class CellTracks:
    """Of one stream. A cell's tracks and their identifiers depend on that cell's history alone.

    Each look has its own tracks, for which time stands still while the beam is elsewhere. A look that is new takes
    over those of the look before, so that a beam may also follow its target.
    """

    def __init__(self, axes: int, depth: int, origin_pulse: int) -> None:
        self._slots, self._origin_pulse = depth + _SPARE_SLOTS, origin_pulse
        self._state = _State(np.zeros(0, CELL), np.zeros((0, 0), TRACK), np.zeros(1, DWELL), 1)
        self._state.dwell["axes"], self._state.dwell["period"] = axes, 1.0
        self._away: dict[object, _Away] = {}
        self._look: object = None
        self._came_pulse = self._next_pulse = origin_pulse
        self._duty = 1.0  # the share of the time that this look had, over its latest round

    def follow(self, table: ReportTable, plots: np.ndarray, covariance: np.ndarray, look: object, rules: Any) -> Any:
        """(targets,) of `SMOOTHED`."""
        rows = _Rows._make([np.ascontiguousarray(table.columns[key], np.int64) for key in _ROW_KEYS])
        if table.total_cells != len(self._state.cells):
            self._reshape(table.total_cells, int(rows.first_pulse[0]))
            self._look = look
        if look != self._look:
            self._turn_to(look, int(rows.first_pulse[0]))
        self._next_pulse, smoothed = rows.first_pulse.item(-1) + rows.pulses.item(-1), unsmoothed(len(plots))
        _follow(rows, plots, np.ascontiguousarray(covariance, np.float64), self._state, rules, smoothed)
        if self._duty < 1:
            smoothed["rate"] *= self._duty
            smoothed["sigma_rate"] *= self._duty
        return smoothed

    def _reshape(self, total_cells: int, first_pulse: int) -> None:
        # An identifier reads as the track's number in its cell, followed by the digits of the cell.
        stride = max(self._state.stride, 10 ** len(str(total_cells - 1)) if total_cells > 1 else 1)
        cells, tracks = np.zeros(total_cells, CELL), np.zeros((total_cells, self._slots), TRACK)
        # When a stream changes shape, numbering resumes above anything that any shard can have reached.
        cells["confirmed_so_far"] = MOST_TARGETS * max(first_pulse - self._origin_pulse, 0)
        self._state, self._away = _State(cells, tracks, self._state.dwell, stride), {}

    def _turn_to(self, look: object, first_pulse: int) -> None:
        cells, tracks = self._state.cells, self._state.tracks
        places = np.flatnonzero(cells["live"])
        self._away[self._look] = _Away(places, cells[places], tracks[places], self._came_pulse, self._next_pulse)
        back, self._look, self._came_pulse, self._duty = self._away.pop(look, None), look, first_pulse, 1.0
        if len(self._away) > MOST_LOOKS:
            del self._away[next(iter(self._away))]
        if back is not None:
            cells["live"][places] = 0
            cells["live"][back.places], tracks[back.places] = back.cells["live"], back.tracks
            cells["latest_half_pulse"][back.places] = back.cells["latest_half_pulse"] + 2 * (
                first_pulse - back.left_pulse
            )
            self._duty = (back.left_pulse - back.came_pulse) / max(first_pulse - back.came_pulse, 1)
