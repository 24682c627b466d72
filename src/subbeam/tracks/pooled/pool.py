"""Keeps the evidence of each track, and adds what it shows to the reports."""

from collections.abc import Callable

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import for_kernel
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.tracks.pooled.formation_size import WORK
from subbeam.tracks.pooled.formations import FORMATION, count_formations
from subbeam.tracks.pooled.heights import Heights
from subbeam.tracks.pooled.local_beams import basis_for
from subbeam.tracks.pooled.states import States
from subbeam.tracks.pooled.visits import COLUMN, WIDTH

# A dwell is taken to split a lone target up to this many times as often as `alpha` says.
_SPLIT_MARGIN = 1.5
_FEW_TARGETS = 256
_FORMATION_KEYS = ("track_count", "track_spread_u", "track_spread_v")
_MISMATCH = "The reports do not carry what tracks need. Run the same version in every stage."


class TrackPool:
    """With `multipath` an image would pass for a second aircraft, so formations are not counted."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self._keys, self._multipath = (
            _FORMATION_KEYS[: 2 if array.is_line else 3],
            settings.multipath,
        )
        # With `memory` successive dwells share their errors, so their splits tell nothing.
        split_chance = 0.5 if settings.memory else _SPLIT_MARGIN * settings.alpha
        self._fixed = basis_for(array, False), np.zeros(1, WORK), settings.alpha, split_chance
        self._heights = Heights(array, self._multipath) if array.sees_elevation else None
        self._formations = States(FORMATION)
        self._stream: str | None = None

    def warm_up(self) -> None:
        """Compiles or loads the kernels."""
        if not self._multipath:
            whole, real = np.zeros(0, np.int64), np.zeros(0)
            of_targets = whole, whole, whole, real, whole, whole, np.zeros((2, 0))
            count_formations(of_targets, real, (self._formations.records, *self._fixed))
        if self._heights is not None:
            self._heights.warm_up()

    def update(self, table: ReportTable, lineages: np.ndarray, alive: Callable[[], np.ndarray]) -> ReportTable:
        """The table with the pooled keys in place of the column `pooled`. One without that is left as it is.

        Args:
            table: With its tracks.
            lineages: (targets,) int64: a number that each target's track has had from its birth, or 0.
            alive: Gives the lineages that may still come.
        """
        if COLUMN not in table.target_columns:
            return table
        if table.stream != self._stream:
            self._stream, self._formations = table.stream, States(FORMATION)
            if self._heights is not None:
                self._heights.begin()
        targets = dict(table.target_columns)
        numbers = for_kernel(targets.pop(COLUMN), float)
        if numbers.shape != (len(lineages), WIDTH):
            raise InputError(_MISMATCH)
        has_spills = np.count_nonzero(lineages) < len(lineages)
        if len(lineages) > _FEW_TARGETS:  # those that are born and end in this block, unconfirmed, show nothing
            lineages = lineages * np.isin(lineages, np.append(alive(), lineages[targets["track"] > 0]))
        added = (
            {"track_count": np.minimum(targets["track"], 1)}
            if self._multipath
            else self._count(table, numbers, lineages)
        )
        self._formations.free_the_ended(alive)
        if self._heights is not None and len(lineages):
            added |= self._heights.columns(table, numbers, lineages)
            self._heights.free_the_ended(alive)
        if has_spills:
            _repeat_for_spills(table, lineages, added)
        if table.end:
            self._stream = None
        return ReportTable(
            stream=table.stream,
            total_cells=table.total_cells,
            end=table.end,
            columns=table.columns,
            target_columns=targets | added,
        )

    def latest(self, lineages: np.ndarray) -> dict[str, np.ndarray]:
        """The keys that `update` last gave each of those tracks, as float64. They are NaN where it gave none."""
        shown = dict(zip(_FORMATION_KEYS, self._formations.shown(lineages), strict=True))
        return shown if self._heights is None else shown | self._heights.latest(lineages)

    def _count(self, table: ReportTable, numbers: np.ndarray, lineages: np.ndarray) -> dict[str, np.ndarray]:
        targets, counts, spreads = table.target_columns, np.empty(len(lineages), np.int64), np.empty((2, len(lineages)))
        slots, times = self._formations.slots(lineages), table.columns["first_pulse"].repeat(table.columns["count"])
        of_targets = lineages, slots, targets["track"], for_kernel(targets["snr_db"], float), times, counts, spreads
        if not count_formations(of_targets, numbers.reshape(-1), (self._formations.records, *self._fixed)):
            raise InputError(_MISMATCH)
        return dict(zip(self._keys, (counts, spreads[0], spreads[1]), strict=False))


def _repeat_for_spills(table: ReportTable, lineages: np.ndarray, added: dict[str, np.ndarray]) -> None:
    """A further echo of a track in the same dwell, such as one in the next cell, gets the track's keys too."""
    tracks = table.target_columns["track"]
    if len(spills := np.flatnonzero((lineages == 0) & (tracks > 0))):
        visits = list(
            zip(table.columns["first_pulse"].repeat(table.columns["count"]).tolist(), tracks.tolist(), strict=True)
        )
        own = {visits[target]: target for target in np.flatnonzero(lineages).tolist()}
        sources = [own.get(visits[spill], spill) for spill in spills.tolist()]
        for key, column in added.items():
            if key.startswith("track_"):
                column[spills] = column[sources]
