"""Follows targets from dwell to dwell, and adds each one's track to the reports."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.settings import MOST_TARGETS, Settings
from subbeam.reports.table import NULL_INTEGER, ReportTable
from subbeam.simd.jit import kernel, part
from subbeam.tracks.association import DWELL, NOBODY, TRACK
from subbeam.tracks.lifetime import CELL, CONFIRMING_EVIDENCE, RULES, advance, observe

_SMOOTHED_KEYS = ("track_", "track_sigma_", "track_rate_", "track_sigma_rate_")
_FEWEST_CONFIRMING_DWELLS = 3
_SPARE_SLOTS = 3
_WANDER_SHARE = 2 / 15  # a rate is taken over about 15 dwells
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-18, 1e2  # beamwidths squared


@part
def _load(dwell: Any, measured: np.ndarray, first: int, covariance: np.ndarray, occupied: int, rules: Any) -> None:
    """Copies one row's targets into `dwell`, in beamwidths."""
    scale = 1 / rules.beamwidth
    for index in range(dwell.count):
        target = dwell.targets[index]
        target.slot, target.shared = NOBODY, False
        target.snr_db = min(max(measured[dwell.axes, first + index], -200.0), 200.0)
        for axis in range(dwell.axes):
            row = index * dwell.axes + axis
            variance = covariance[occupied, row, row] * scale**2
            target.position[axis] = measured[axis, first + index] * scale
            target.variance[axis] = max(variance, _LEAST_VARIANCE) if variance < _MOST_VARIANCE else _MOST_VARIANCE
            for column in range(row):
                shared = covariance[occupied, row, column] * scale**2
                dwell.covariance[row, column] = shared if abs(shared) < _MOST_VARIANCE else 0.0


@part
def _store(smoothed: np.ndarray, column: int, track: Any, target: Any, rules: Any) -> None:
    per_pulse = rules.beamwidth / rules.dwell
    for axis in range(len(smoothed)):
        motion = track.axes[axis]
        smoothed[axis, 0, column] = min(max(motion.position * rules.beamwidth, -1.0), 1.0)
        # A merged pair may have stopped where it met, so the error bar reaches to what was seen.
        doubt = (target.position[axis] - motion.position) ** 2 if target.shared else 0.0
        variance, rate_variance = motion.variance + doubt, motion.rate_variance
        if rules.memory_dwells:
            # Dwells that share their error cannot average it away, and its wander looks like a rate.
            variance = max(variance, target.variance[axis])
            rate_variance = max(rate_variance, target.variance[axis] * _WANDER_SHARE / rules.memory_dwells)
        smoothed[axis, 1, column] = math.sqrt(variance) * rules.beamwidth
        smoothed[axis, 2, column] = motion.rate * per_pulse
        smoothed[axis, 3, column] = math.sqrt(rate_variance) * per_pulse


@kernel
def _follow(
    row_cells: np.ndarray,
    first_pulses: np.ndarray,
    pulses: np.ndarray,
    counts: np.ndarray,
    measured: np.ndarray,
    covariance: np.ndarray,
    cells: np.ndarray,
    all_tracks: np.ndarray,
    dwell: Any,
    rules: Any,
    stride: int,
    identifiers: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    """`measured` is (axes + 1, targets): u, perhaps v, and snr_db. `smoothed` is (axes, 4, targets)."""
    first = occupied = np.int64(0)
    for row in range(len(counts)):
        cell = cells[row_cells[row]]
        if cell.live == 0 and counts[row] == 0:
            continue
        tracks = all_tracks[row_cells[row]]
        # Twice the dwell's middle pulse is a whole number, so the step is exact however long the stream.
        half_pulse = 2 * first_pulses[row] + pulses[row]
        advance(cell, tracks, max(half_pulse - cell.latest_half_pulse, 0) / (2 * rules.dwell), dwell.axes, rules)
        cell.latest_half_pulse = half_pulse
        dwell.count = counts[row]
        _load(dwell, measured, first, covariance, occupied, rules)
        observe(cell, tracks, dwell, rules)
        for index in range(dwell.count):
            track = tracks[dwell.targets[index].slot]
            if track.serial:
                identifiers[first + index] = track.serial * stride + row_cells[row]
                _store(smoothed, first + index, track, dwell.targets[index], rules)
        first += dwell.count
        occupied += dwell.count > 0


def _rules(array: Array, settings: Settings) -> Any:
    def hit_evidence(ghost_chance: float) -> float:
        return min(math.log(seen_chance / ghost_chance), 1.01 * CONFIRMING_EVIDENCE / _FEWEST_CONFIRMING_DWELLS)

    ghost_chance = max(settings.alpha, settings.false_alarm)
    seen_chance = max(0.7, (1 + ghost_chance) / 2 + 0.15)
    rules = np.zeros(1, RULES)[0]
    rules["beamwidth"], rules["dwell"], rules["coast_dwells"] = array.beamwidth, settings.dwell, settings.coast_dwells
    rules["hit_evidence"], rules["lone_hit_evidence"] = hit_evidence(ghost_chance), hit_evidence(settings.false_alarm)
    rules["miss_evidence"] = math.log((1 - seen_chance) / (1 - ghost_chance))
    rules["resolution_sigmas"] = 13 * settings.dwell**0.25
    rules["memory_dwells"] = memory_dwells = settings.memory / settings.dwell
    # A remembered ghost lasts longer but comes more rarely. The root keeps false tracks under one in 1,000 dwells.
    rules["hit_evidence"] /= math.sqrt(max(memory_dwells, 1))
    return rules


class TrackKeeper:
    """Holds every cell's tracks. A cell's tracks and their identifiers depend on that cell's history alone."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self._array, self._settings = array, settings
        self._axes = "u" if array.is_line else "uv"
        self._rules = _rules(array, settings)
        self._dwell = np.zeros(1, DWELL)[0]
        self._dwell["axes"] = len(self._axes)
        self._stream: str | None = None
        self._origin_pulse = 0
        self._stride = 1
        self._cells = np.zeros(0, CELL)
        self._tracks = np.zeros((0, 0), TRACK)

    def warm_up(self) -> None:
        """Compiles or loads the kernel."""
        columns = {key: np.zeros(1, np.int64) for key in ("cell", "first_pulse", "pulses", "count")}
        targets = {key: np.zeros(0) for key in ("u", "v", "snr_db")}
        table = ReportTable(stream="", total_cells=1, end=True, columns=columns, target_columns=targets)
        TrackKeeper(self._array, self._settings).update(table, np.zeros((0, 1, 1)))

    def update(self, table: ReportTable, covariance: np.ndarray) -> ReportTable:
        """The table with the track columns added.

        Args:
            table: Every cell of each dwell, the empty ones included, by dwell and then by cell.
            covariance: (rows with targets, depth * axes, depth * axes), the joint error covariance of each row's
                directions, at index target * axes + axis.
        """
        measured = np.array([table.target_columns[key] for key in (*self._axes, "snr_db")], np.float64)
        identifiers = np.full(measured.shape[1], NULL_INTEGER)
        smoothed = np.full((len(self._axes), len(_SMOOTHED_KEYS), measured.shape[1]), np.nan)
        if len(table):
            if table.stream != self._stream or table.total_cells != len(self._cells):
                self._start_afresh(table)
            row_cells, first_pulses, pulses, counts = (
                np.ascontiguousarray(table.columns[key], np.int64) for key in ("cell", "first_pulse", "pulses", "count")
            )
            _follow(
                row_cells,
                first_pulses,
                pulses,
                counts,
                measured,
                np.ascontiguousarray(covariance, np.float64),
                self._cells,
                self._tracks,
                self._dwell,
                self._rules,
                self._stride,
                identifiers,
                smoothed,
            )
        if table.end:
            self._stream = None
        added = {"track": identifiers}
        for axis, columns in zip(self._axes, smoothed, strict=True):
            added.update({key + axis: column for key, column in zip(_SMOOTHED_KEYS, columns, strict=True)})
        return replace(table, target_columns={**table.target_columns, **added})

    def _start_afresh(self, table: ReportTable) -> None:
        first_pulse = int(table.columns["first_pulse"][0])
        if table.stream != self._stream:
            self._stream, self._origin_pulse, self._stride = table.stream, first_pulse, 1
        # An identifier reads as the track's number in its cell, followed by the digits of the cell.
        if table.total_cells > 1:
            self._stride = max(self._stride, 10 ** len(str(table.total_cells - 1)))
        self._cells = np.zeros(table.total_cells, CELL)
        # When a stream changes shape, numbering resumes above anything that any shard can have reached.
        self._cells["confirmed_so_far"] = MOST_TARGETS * max(first_pulse - self._origin_pulse, 0)
        self._tracks = np.zeros((table.total_cells, (self._settings.max_targets or 4) + _SPARE_SLOTS), TRACK)
