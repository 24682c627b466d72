"""Follows targets from dwell to dwell, and adds each one's track to the reports."""

from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import Dwells
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.tracks.across_cells import CARRIED, FlightTracks
from subbeam.tracks.in_cells import CellTracks
from subbeam.tracks.plots import axes_of, plots_of, rules_for, unsmoothed, with_tracks
from subbeam.tracks.ranges import RANGED, LookClock, has_ranges, ranged


class TrackKeeper:
    """Tracks cross cells if the reports have ranges. In a shard those are left to whoever joins the shards."""

    def __init__(self, array: Array, settings: Settings, is_shard: bool = False) -> None:
        self._array, self._settings, self._axes = array, settings, axes_of(array)
        self._flights = None if is_shard else FlightTracks(array, settings)
        self._stream: str | None = None
        self._cells, self._clock = CellTracks(0, 0, 0), LookClock()
        self._scales: dict[str, float] = {}
        self._rules = None

    def warm_up(self) -> None:
        """Compiles or loads the kernel that the first report with a range would otherwise wait for."""
        if self._flights is not None:
            self._flights.warm_up()

    def update(self, table: ReportTable, covariance: np.ndarray, dwells: Dwells | None = None) -> ReportTable:
        """The table with the track columns added.

        Args:
            table: Every cell of each dwell, the empty ones included, by dwell and then by cell.
            covariance: (rows with targets, depth * axes, depth * axes), the joint error covariance of each row's
                directions, at index target * axes + axis.
            dwells: What the table is about. Without it there is one look, and no range.
        """
        if not len(table):
            table = with_tracks(table, unsmoothed(0), self._array)
        else:
            self._adopt(table, dwells)
            if dwells is not None and has_ranges(table):
                table = self._across_cells(table, covariance, dwells)
            else:
                plots, look = plots_of(table, self._axes), dwells and dwells.look
                table = with_tracks(table, self._cells.follow(table, plots, covariance, look, self._rules), self._array)
        if table.end:
            self._stream = None
        return table

    def _adopt(self, table: ReportTable, dwells: Dwells | None) -> None:
        settings = self._settings
        if table.stream != self._stream:
            self._stream, self._clock = table.stream, LookClock()
            self._cells = CellTracks(len(self._axes), settings.max_targets or 4, int(table.columns["first_pulse"][0]))
            if self._flights is not None:
                self._flights.end_stream()
        rate_hz, tuned_hz = (None, None) if dwells is None else (dwells.pulse_rate_hz, dwells.tuned_hz)
        pulses = settings.dwell_pulses(rate_hz) if rate_hz else settings.dwell  # warming up has no rate
        snapshots = settings.band_plan(rate_hz).snapshots if settings.band_hz and rate_hz else pulses
        scales = {"beamwidth": self._array.tuned(tuned_hz).beamwidth, "dwell_pulses": pulses, "snapshots": snapshots}
        if scales != self._scales:
            self._scales, self._rules = scales, rules_for(settings, **scales)

    def _across_cells(self, table: ReportTable, covariance: np.ndarray, dwells: Dwells) -> ReportTable:
        counts, found = table.columns["count"], ranged(table, dwells, self._clock, self._scales, self._array.channels)
        carried = (
            found.view(np.float64).reshape(-1, RANGED.itemsize // 8),
            covariance.repeat(counts[counts > 0], axis=0),
        )
        table = replace(table, target_columns=table.target_columns | dict(zip(CARRIED, carried, strict=True)))
        return table if self._flights is None else self._flights.follow(table)
