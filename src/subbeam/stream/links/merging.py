"""Puts the reports of several shards back in order of dwell and cell."""

import math
import time
from itertools import groupby
from typing import NamedTuple

import numpy as np

from subbeam.reports.table import ReportTable
from subbeam.stream.wire.messages import Progress

# A live feed's reports wait this long for a slower shard. Then they go ahead, and that shard's come late.
PATIENCE_S = 2.0


class _Waiting(NamedTuple):
    epoch_ns: int
    offset: int
    table: ReportTable
    since_s: float

    def start(self) -> tuple[int, int]:
        return self.epoch_ns, self.offset + int(self.table.columns["first_pulse"][0])


class Merger:
    def __init__(self, shards: int, patience_s: float) -> None:
        self._patience_s = patience_s
        self._reached: list[tuple[int, float]] = [(0, 0)] * shards
        self._waiting: list[_Waiting] = []

    def put(self, shard: int, progress: Progress, table: ReportTable | None) -> None:
        self._reached[shard] = max(self._reached[shard], (progress.epoch_ns, progress.position))
        if table is not None and len(table):
            self._waiting.append(_Waiting(progress.epoch_ns, progress.offset, table, time.monotonic()))

    def release(self, everything: bool = False) -> list[ReportTable]:
        """The reports that no shard can still precede."""
        epoch_ns, position = min(self._reached)
        due_s = math.inf if everything else time.monotonic() - self._patience_s
        ready, waiting = [], []
        for entry in self._waiting:
            rows = len(entry.table) if entry.since_s < due_s or entry.epoch_ns < epoch_ns else 0
            if not rows and entry.epoch_ns == epoch_ns:
                rows = int(entry.table.columns["first_pulse"].searchsorted(position - entry.offset))
            if rows:
                ready.append(entry if rows == len(entry.table) else entry._replace(table=entry.table[:rows]))
            if rows < len(entry.table):
                waiting.append(entry._replace(table=entry.table[rows:]) if rows else entry)
        self._waiting = waiting
        ready.sort(key=_Waiting.start)
        merged = []
        for _, entries in groupby(ready, lambda entry: (entry.epoch_ns, entry.offset, entry.table.stream)):
            table = ReportTable.concatenate([entry.table for entry in entries])
            merged.append(table.take(np.lexsort((table.columns["cell"], table.columns["first_pulse"]))))
        return merged
