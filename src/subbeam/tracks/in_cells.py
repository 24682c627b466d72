"""Tracks that stay in their cell, for reports that have no range."""

from typing import Any

import numpy as np

from subbeam.simd.jit import kernel, part
from subbeam.tracks.association import NOBODY, TRACK, assign
from subbeam.tracks.clock import FIXED, DwellColumns, period_of, tick
from subbeam.tracks.kalman import ACCELERATION_VARIANCE, FIRST_RATE_VARIANCE, hold_rate, predict
from subbeam.tracks.lifetime import CELL, age, count_miss, update
from subbeam.tracks.plots import (
    Plots,
    Shown,
    enter_predicted,
    enter_shown,
    load,
    name,
    show,
    show_nothing,
    turn,
)
from subbeam.tracks.records import COASTING, ENTRY
from subbeam.tracks.visits import close_track, close_visit, is_over, note_sighting

_SPARE_SLOTS = 3
# A cell gets more slots when it needs them, as under a scan, while all the cells have no more than this.
_MOST_SLOTS, _MOST_SLOTS_IN_ALL = 256, 1 << 15
_DONE, _NEEDS_ENTRIES, _NEEDS_SLOTS = range(3)


@part
def _end(track: Any, now: Any, entries: np.ndarray) -> None:
    if track.serial:
        if track.visit.is_seen:
            close_visit(track, now, entries)
        enter_predicted(close_track(track, now, entries), track, now)


@part
def _advance(cell: Any, tracks: np.ndarray, now: Any, entries: np.ndarray) -> None:
    """Moves the tracks on to this dwell, and ends those that are over. The live ones stay first, in order."""
    kept = 0
    for slot in range(cell.live):
        track = tracks[slot]
        period = period_of(track, now)
        for axis in range(now.dwell.axes):
            if period > 2 * track.period:  # the first round of a scan has only now shown how long it takes
                hold_rate(track.axes[axis], FIRST_RATE_VARIANCE / period**2)
            predict(track.axes[axis], now.step, ACCELERATION_VARIANCE / period**3)
        track.period = period
        if now.turning != FIXED:
            turn(track, now)
        if not age(track, now):
            _end(track, now, entries)
            continue
        if kept != slot:
            tracks[kept] = track
        kept += 1
    cell.live = kept


@part
def _observe(plots: Plots, cell: Any, tracks: np.ndarray, now: Any, stride: int, shown: Shown) -> None:
    row, first, dwell = now.next_row, now.next_target, now.dwell
    load(now, plots, row, first, now.next_occupied, 0.0)
    assign(dwell, tracks, cell.live)
    update(cell, tracks, now)
    for index in range(dwell.count):
        target, place = dwell.targets[index], first + index
        show_nothing(shown, place)
        if target.slot == NOBODY:
            continue
        track = tracks[target.slot]
        shown.whole[2, place] = track.lineage
        if track.serial:
            name(track, track.serial * stride + plots.cell[row], plots, place, now)
            show(shown, place, track, target, now)
            if note_sighting(track, now, plots, place):
                enter_shown(track.visit.entry, shown, place, plots, row, now)
    now.next_target += dwell.count
    now.next_occupied += 1


@part
def _close(cell: Any, tracks: np.ndarray, now: Any, entries: np.ndarray) -> None:
    for slot in range(cell.live):
        track = tracks[slot]
        if not track.serial:
            count_miss(track, now)
        elif is_over(track, now):
            entry = close_visit(track, now, entries)
            if entry.state == COASTING:
                enter_predicted(entry, track, now)


@kernel
def _follow(
    dwells: DwellColumns,
    plots: Plots,
    nows: np.ndarray,
    cells: np.ndarray,
    tracks: np.ndarray,
    stride: int,
    may_grow: bool,
    shown: Shown,
    entries: np.ndarray,
) -> int:
    """Takes whole dwells, until one needs more room."""
    now = nows[0]
    while now.next_dwell < len(dwells.pulses):
        stop, targets = now.next_row, 0
        while stop < len(plots.cell) and plots.first_pulse[stop] == dwells.first_pulse[now.next_dwell]:
            if may_grow and cells[plots.cell[stop]].live + plots.counts[stop] > tracks.shape[1]:
                return _NEEDS_SLOTS
            stop, targets = stop + 1, targets + plots.counts[stop]
        if now.entries + 2 * now.live + targets > len(entries):
            return _NEEDS_ENTRIES
        tick(now, dwells, now.next_dwell)
        now.live = 0
        for number in range(len(cells)):
            cell = cells[number]
            has_row = now.next_row < stop and plots.cell[now.next_row] == number
            if cell.live:
                _advance(cell, tracks[number], now, entries)
            if has_row and plots.counts[now.next_row]:
                _observe(plots, cell, tracks[number], now, stride, shown)
            if cell.live:
                _close(cell, tracks[number], now, entries)
            now.next_row += has_row
            now.live += cell.live
        now.next_dwell += 1
    return _DONE


@kernel
def _end_all(nows: np.ndarray, cells: np.ndarray, tracks: np.ndarray, entries: np.ndarray) -> None:
    for number in range(len(cells)):
        for slot in range(cells[number].live):
            _end(tracks[number, slot], nows[0], entries)
        cells[number].live = 0


class CellTracks:
    """A cell's tracks and their numbers depend on that cell's history alone.

    A number reads as the track's count in its cell, followed by the digits of the cell. All lie above `highest`.
    """

    def __init__(self, total_cells: int, depth: int, highest: int) -> None:
        self._stride = 10 ** len(str(total_cells - 1)) if total_cells > 1 else 1
        self._cells, self._tracks = np.zeros(total_cells, CELL), np.zeros((total_cells, depth + _SPARE_SLOTS), TRACK)
        self._may_grow = self._has_room()
        self.number_above(highest)

    def _has_room(self) -> bool:
        return 2 * self._tracks.shape[1] <= min(_MOST_SLOTS, _MOST_SLOTS_IN_ALL // len(self._cells))

    def number_above(self, highest: int) -> None:
        if highest:
            self._cells["confirmed_so_far"] = np.maximum(self._cells["confirmed_so_far"], highest // self._stride)

    def follow(self, dwells: DwellColumns, plots: Plots, nows: np.ndarray, shown: Shown) -> np.ndarray:
        """Fills `shown`. Returns an array of `ENTRY`, whose first `now.entries` are filled."""
        entries = np.empty(3 * len(plots.u) + 16, ENTRY)
        while need := _follow(
            dwells, plots, nows, self._cells, self._tracks, self._stride, self._may_grow, shown, entries
        ):
            if need == _NEEDS_ENTRIES:
                entries = np.concatenate([entries, np.empty(len(entries) + 2 * nows["live"].item(), ENTRY)])
            else:
                self._tracks = np.hstack([self._tracks, np.zeros_like(self._tracks)])
                self._may_grow = self._has_room()
        return entries

    def end(self, nows: np.ndarray) -> np.ndarray:
        """Ends every track, and returns their last entries as `follow` does."""
        entries = np.empty(2 * nows["live"].item(), ENTRY)
        _end_all(nows, self._cells, self._tracks, entries)
        return entries

    def _is_live(self) -> np.ndarray:
        return np.arange(self._tracks.shape[1]) < self._cells["live"][:, None]

    def lineages(self) -> np.ndarray:
        return self._tracks["lineage"][self._is_live()]

    def to_save(self) -> list[Any]:
        return [self._tracks.shape[1], self._cells.tobytes(), self._tracks[self._is_live()].tobytes()]

    def restore(self, saved: list[Any]) -> None:
        self._cells = np.frombuffer(saved[1], CELL).copy()
        self._tracks = np.zeros((len(self._cells), saved[0]), TRACK)
        self._tracks[self._is_live()], self._may_grow = np.frombuffer(saved[2], TRACK), self._has_room()
