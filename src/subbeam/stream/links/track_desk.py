"""The collector's tracks: publishes their entries, and with `--state` keeps them for a successor."""

import math
import time
from typing import Any

import numpy as np

from subbeam.reports.table import ReportTable
from subbeam.stream.checkpoint import Checkpoint, StateTooLarge
from subbeam.stream.job import Job
from subbeam.stream.links.sockets import Publisher
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.entry_packing import pack_entries
from subbeam.tracks.keeper import TrackKeeper

_ENTRIES_PER_MESSAGE = 128
_STATE_BYTES = 4 << 20  # holds about 800 tracks with ranges, or 9,000 without
_SAVING_SHARE = 0.02  # of the time


class TrackDesk:
    """`saved` is what `to_save` last gave in an earlier process."""

    def __init__(self, job: Job, publisher: Publisher, saved: list[Any] | None) -> None:
        self.keeper, self._publisher = TrackKeeper(job.setup.array, job.setup.settings), publisher
        sequence, numbers = saved or (0, None)
        self.sequence: int = sequence
        self._given = self.sequence  # counts the entries that are still to be published too
        self._setup, self._save_at_s = job.setup.fingerprint("tester"), math.inf
        if self.keeper.tracks is not None and job.state:
            self._checkpoint, self._save_at_s = Checkpoint(f"{job.state}.track-states", _STATE_BYTES), 0.0
            fits = self._checkpoint.saved.get("setup") == self._setup
            self.keeper.tracks.restore(self._checkpoint.saved if fits else {}, numbers)

    def to_save(self, tables: list[ReportTable]) -> list[Any]:
        """The few numbers that must be saved before `tables` are published. The tracks are saved as time allows."""
        self._given += sum(entries.count for table in tables for entries in table.entries)
        if tables and time.monotonic() >= self._save_at_s:
            self.save_tracks()
        return [self._given, self.keeper.tracks and self.keeper.tracks.numbers]

    def save_tracks(self) -> None:
        if self.keeper.tracks is None or self._save_at_s == math.inf:
            return
        began_s = time.monotonic()
        try:
            self._checkpoint.save({"setup": self._setup, **self.keeper.tracks.to_save()})
        except StateTooLarge:
            self._checkpoint.save({})
        self._save_at_s = began_s + (time.monotonic() - began_s) / _SAVING_SHARE

    def publish(self, table: ReportTable) -> None:
        """Entries are worked out only for a subscriber."""
        for entries in table.entries:
            first, self.sequence = self.sequence, self.sequence + entries.count
            if self._publisher.has_subscriber(wire.TRACK):
                columns = entries.columns() | {"sequence": np.arange(first, self.sequence)}
                for packed in pack_entries(entries.stream, columns, _ENTRIES_PER_MESSAGE):
                    self._publisher.send([wire.TRACK, packed])
