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
from subbeam.tracks.pooled.local_beams import basis_for
from subbeam.tracks.pooled.visits import COLUMN, WIDTH

_FIRST_ROOM = 8
# A dwell is taken to split a lone target up to this many times as often as `alpha` says.
_SPLIT_MARGIN = 1.5


class _Slots(dict[int, int]):
    """Where each track's state is, by its lineage. A new lineage takes a free slot."""

    def __init__(self) -> None:
        super().__init__()
        self.free: list[int] = []

    def __missing__(self, lineage: int) -> int:
        self[lineage] = self.free.pop() if self.free else len(self)
        return self[lineage]

    def keep_only(self, lineages: list[int]) -> None:
        self.free += [self.pop(lineage) for lineage in self.keys() - lineages]


class TrackPool:
    """Its memory is bounded: a fixed record for each track that is alive, and as many again."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self._array, self._settings = array, settings
        # With `memory` successive dwells share their errors, so their splits tell nothing.
        split_chance = 0.5 if settings.memory else _SPLIT_MARGIN * settings.alpha
        self._fixed = basis_for(array, False), np.zeros(1, WORK), settings.alpha, split_chance
        self._begin(None)

    def _begin(self, stream: str | None) -> None:
        self._stream, self._slots, self._crowded = stream, _Slots(), _FIRST_ROOM
        self._states = np.zeros(_FIRST_ROOM, FORMATION)

    def warm_up(self) -> None:
        """Compiles or loads the kernel."""
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        count_formations(
            (whole, whole, whole, real, whole, whole, np.zeros((2, 0))), real, (self._states, *self._fixed)
        )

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
            self._begin(table.stream)
        targets = dict(table.target_columns)
        numbers, tracks = for_kernel(targets.pop(COLUMN), float), targets["track"]
        counts, spreads = np.empty(len(tracks), np.int64), np.empty((2, len(tracks)))
        times = table.columns["first_pulse"].repeat(table.columns["count"])
        of_targets = lineages, self._slots_of(lineages), tracks, for_kernel(targets["snr_db"], float), times
        if numbers.shape != (len(tracks), WIDTH) or not count_formations(
            (*of_targets, counts, spreads), numbers.reshape(-1), (self._states, *self._fixed)
        ):
            raise InputError("The reports do not carry what tracks need. Run the same version in every stage.")
        targets["track_count"], targets["track_spread_u"] = counts, spreads[0]
        if not self._array.is_line:
            targets["track_spread_v"] = spreads[1]
        if len(self._slots) > self._crowded:
            self._slots.keep_only(alive().tolist())
            self._crowded = 2 * len(self._slots) + _FIRST_ROOM
        if table.end:
            self._stream = None
        return ReportTable(
            stream=table.stream,
            total_cells=table.total_cells,
            end=table.end,
            columns=table.columns,
            target_columns=targets,
        )

    def latest(self, lineages: np.ndarray) -> dict[str, np.ndarray]:
        """The keys that `update` last gave each of those tracks, as float64. They are NaN where it gave none."""
        slots = np.array([self._slots.get(lineage, -1) for lineage in lineages.tolist()], np.int64)
        is_known = (slots >= 0) & (lineages > 0)
        shown = np.where(is_known, self._states["shown"][slots].T, np.nan)
        return dict(zip(("track_count", "track_spread_u", "track_spread_v"), shown, strict=True))

    def _slots_of(self, lineages: np.ndarray) -> np.ndarray:
        slots = np.fromiter(map(self._slots.__getitem__, lineages.tolist()), np.int64, len(lineages))
        if len(self._slots) > len(self._states):
            states, self._states = self._states, np.zeros(2 * len(self._slots), self._states.dtype)
            self._states[: len(states)] = states
        return slots
