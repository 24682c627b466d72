"""Puts the reports of several shards back in order of dwell and cell."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from subbeam.core.blocks import Dwells
from subbeam.reports.table import ReportTable
from subbeam.stream.wire.messages import Progress

# A live feed's reports wait this long for a slower shard. Then they go ahead, and that shard's come late.
PATIENCE_S = 2.0
_BY_DWELL = ("first_pulse", "pulses", "time_ns", "flags")


class _Waiting(NamedTuple):
    epoch_ns: int
    offset: int
    table: ReportTable
    dwells: Dwells
    since_s: float

    def start(self) -> tuple[int, int]:
        return self.epoch_ns, self.offset + self.dwells.first_pulse.item(0)

    def part(self, start: int, stop: int) -> "_Waiting":
        if stop - start == len(self.dwells.pulses):
            return self
        dwells = _some(self.dwells, list(range(start, stop)))
        return self._replace(table=_rows_of(self.table, dwells), dwells=dwells)


def _some(dwells: Dwells, places: list[int]) -> Dwells:
    return replace(dwells, **{key: getattr(dwells, key)[places] for key in _BY_DWELL})


def _rows_of(table: ReportTable, dwells: Dwells) -> ReportTable:
    first_pulse = table.columns["first_pulse"]
    rows = np.flatnonzero((first_pulse >= dwells.first_pulse[0]) & (first_pulse <= dwells.first_pulse[-1]))
    return table.take(rows[np.lexsort((table.columns["cell"][rows], first_pulse[rows]))])


def _merged(parts: list[_Waiting]) -> Iterator[tuple[ReportTable, Dwells]]:
    """The shards' blocks need not be cut alike. Each dwell is described by the first that holds it."""
    table, owners = ReportTable.concatenate([part.table for part in parts]), dict[int, tuple[int, int]]()
    for index, part in enumerate(parts):
        for place, first_pulse in enumerate(part.dwells.first_pulse.tolist()):
            owners.setdefault(first_pulse, (index, place))
    for index, owned in groupby(map(owners.__getitem__, sorted(owners)), itemgetter(0)):
        dwells = _some(parts[index].dwells, list(map(itemgetter(1), owned)))
        yield replace(_rows_of(table, dwells), total_cells=dwells.total_cells), dwells


class Merger:
    def __init__(self, shards: int, patience_s: float) -> None:
        self._patience_s = patience_s
        self._reached: list[tuple[int, float]] = [(0, 0)] * shards
        self._waiting: list[_Waiting] = []
        self._overtaken_ns = -1  # the epoch in which reports last went ahead of a shard

    @property
    def may_be_late(self) -> bool:
        return self._overtaken_ns >= min(self._reached)[0]

    def put(self, shard: int, progress: Progress, tested: tuple[ReportTable, Dwells] | None) -> None:
        self._reached[shard] = max(self._reached[shard], (progress.epoch_ns, progress.position))
        if tested is not None:
            self._waiting.append(_Waiting(progress.epoch_ns, progress.offset, *tested, time.monotonic()))

    def release(self, everything: bool = False) -> list[tuple[ReportTable, Dwells]]:
        """The dwells that no shard can still precede, with their reports."""
        epoch_ns, position = min(self._reached)
        due_s = math.inf if everything else time.monotonic() - self._patience_s
        ready, waiting = [], []
        for entry in self._waiting:
            total = len(entry.dwells.pulses)
            done = total if entry.since_s < due_s or entry.epoch_ns < epoch_ns else 0
            if entry.since_s < due_s:
                self._overtaken_ns = max(self._overtaken_ns, entry.epoch_ns)
            if not done and entry.epoch_ns == epoch_ns:
                done = int(entry.dwells.first_pulse.searchsorted(position - entry.offset))
            if done:
                ready.append(entry.part(0, done))
            if done < total:
                waiting.append(entry.part(done, total))
        self._waiting = waiting
        ready.sort(key=_Waiting.start)
        streams = groupby(ready, lambda entry: (entry.epoch_ns, entry.table.stream))
        return [merged for _, parts in streams for merged in _merged(list(parts))]
