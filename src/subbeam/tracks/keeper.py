"""Adds to the tester's reports all that rests on more than one dwell: tracks, folds, and the array's motion."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import NO_TIME, Dwells, for_kernel
from subbeam.core.errors import InputError
from subbeam.core.settings import MOST_TARGETS, Settings
from subbeam.reports.table import ReportTable, add_entries, with_targets
from subbeam.tracks.pose import Carrier, placed, pointings
from subbeam.tracks.ranges import TRACK_LABELS, has_ranges, unfolded, with_error_bars

if TYPE_CHECKING:
    from subbeam.tracks.follower import Follower

_CARRIED = "covariance"  # the target column in which a report's joint covariance travels


def _dwells_of(table: ReportTable) -> Dwells:
    """For a table that holds every dwell and says all that is known of them."""
    first_pulse, rows = np.unique(table.columns["first_pulse"], return_index=True)
    return Dwells(
        stream=table.stream,
        look=None,
        end=table.end,
        pulse_rate_hz=None,
        total_cells=table.total_cells,
        cells=np.arange(table.total_cells),
        cell_labels={},
        first_pulse=first_pulse,
        pulses=table.columns["pulses"][rows],
        time_ns=np.full(len(rows), NO_TIME),
        flags=np.zeros(len(rows), np.uint32),
    )


class TrackKeeper:
    """Tracks cross cells if the reports have ranges, and else stay in their cells.

    In the pipeline they are formed where the shards join, so that they also outlive a tester. There the tester's
    keeper `is_shard`, and only attaches what the collector's will need in `follow`.
    """

    def __init__(self, array: Array, settings: Settings, is_shard: bool = False) -> None:
        self._array, self._settings, self._is_shard = array, settings, is_shard
        self._stream: str | None = None
        self._carrier = Carrier(array)
        self.tracks: Follower | None = None
        if settings.tracks and not is_shard:
            from subbeam.tracks import follower  # numba is slow to import, and only tracks need it

            self.tracks = follower.Follower(array, settings)

    def warm_up(self, for_ranges: bool = True) -> None:
        """Compiles or loads the kernels that the first report would otherwise wait for."""
        if self.tracks is not None:
            self.tracks.warm_up(for_ranges)

    def update(self, table: ReportTable, covariance: np.ndarray, dwells: Dwells | None = None) -> ReportTable:
        """The table with the keys of its tracks, and with their entries.

        Args:
            table: By dwell and then by cell. The empty reports may be left out.
            covariance: (rows with targets, depth * axes, depth * axes), the joint error covariance of each row's
                directions, at index target * axes + axis.
            dwells: What the table is about. Without it there is one look, and no range.
        """
        dwells = dwells or _dwells_of(table)
        if dwells.cell_labels:
            table = with_error_bars(table, dwells, self._array.channels)
        if self._is_shard:
            counts = table.columns["count"]
            return with_targets(
                table, {_CARRIED: covariance.repeat(counts[counts > 0], axis=0)} if self._settings.tracks else {}
            )
        table = self._follow(table, covariance, dwells)
        if table.end:
            add_entries(table, *self.end().entries)
            if self.tracks is not None and not table.stream:
                self.tracks.forget_numbers()
        return table

    def follow(self, table: ReportTable, dwells: Dwells, may_be_late: bool = False) -> ReportTable:
        """As `update`, for a table that a shard's keeper has given. A slow shard's dwells `may_be_late`."""
        columns, targets = table.columns, dict(table.target_columns)
        covariance, counts = targets.pop(_CARRIED, np.zeros((0, 0, 0))), columns["count"]
        if self.tracks is None or not len(dwells.pulses):
            return self._follow(replace(table, target_columns=targets), covariance, dwells)
        # Kernels check no bounds, and this table comes from another process.
        unknowns = min(covariance.shape[1:], default=0) // (1 if self._array.is_line else 2)
        fits = covariance.ndim == 3 and {len(covariance), *map(len, targets.values())} == {sum(counts.tolist())}
        if not fits or (
            len(counts) and not _is_within(counts, min(unknowns, MOST_TARGETS) + 1, columns["cell"], table.total_cells)
        ):
            raise InputError("The reports do not fit this array. Give every stage the same array and settings.")
        covariance = for_kernel(covariance[table.first_targets()[counts > 0]], float)
        return self._follow(replace(table, target_columns=targets), covariance, dwells, may_be_late)

    def end(self) -> ReportTable:
        """Ends every track, and gives their last entries in a table with no rows."""
        table, self._stream = ReportTable.empty(self._stream or "", end=True), None
        if self.tracks is not None:
            self.tracks.end()
            add_entries(table, *self.tracks.ended)
            self.tracks.ended.clear()
        return table

    def _follow(
        self, table: ReportTable, covariance: np.ndarray, dwells: Dwells, may_be_late: bool = False
    ) -> ReportTable:
        array, tracks, truth, range_m = self._array, self.tracks, None, None
        if table.stream != self._stream:
            self._stream, self._carrier = table.stream, self._carrier.afresh()
        poses = self._carrier.poses(dwells)
        if tracks is not None and len(dwells.pulses):
            table, truth = tracks.follow(table, covariance, dwells, poses, may_be_late)
            if tracks.ended:
                add_entries(table, *tracks.ended, first=True)
                tracks.ended.clear()
        else:
            table = with_targets(table, {})
        if has_ranges(table):
            truth = np.full((2, len(table.target_columns["u"])), math.nan) if truth is None else truth
            table, range_m = unfolded(table, dwells, self._settings, *truth)
            table = replace(
                table, columns={key: table.columns[key] for key in table.columns if key not in TRACK_LABELS}
            )
        if dwells.pose_pulse is not None or array.latitude_deg is not None or range_m is not None:
            table = placed(array, table, dwells, poses, range_m)
        if dwells.tuned_hz:
            table = table.with_columns(frequency_hz=np.full(len(table), float(dwells.tuned_hz)))
        if dwells.heading_deg is not None or array.heading_deg is not None:
            look = dwells.look or self._settings.look or (0.0, 0.0)
            table = replace(table, dwell_columns=pointings(array, dwells, poses, look))
        return table


def _is_within(counts: np.ndarray, most: int, cells: np.ndarray, total_cells: int) -> bool:
    return 0 <= counts.min() <= counts.max() < most and 0 <= cells.min() <= cells.max() < total_cells
