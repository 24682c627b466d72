"""A fixed record for each track, found by its lineage: the number that the track has had from its birth."""

from collections.abc import Callable

import numpy as np

_FIRST_ROOM = 2
# Ended tracks are looked for only once they may hold this much, since that costs time.
_SLACK_BYTES = 1 << 17


class States(dict[int, int]):
    """Maps a lineage to its slot in `records`. A new one takes a free slot, whose record a kernel must then begin.

    The memory is bounded by a few records for each track that is alive.
    """

    def __init__(self, record: np.dtype) -> None:
        super().__init__()
        self.records = np.zeros(_FIRST_ROOM, record)
        self._free: list[int] = []
        self._crowded = self._slack = min(max(_SLACK_BYTES // record.itemsize, _FIRST_ROOM), 64)

    def __missing__(self, lineage: int) -> int:
        self[lineage] = self._free.pop() if self._free else len(self)
        return self[lineage]

    def slots(self, lineages: np.ndarray) -> np.ndarray:
        slots = np.fromiter(map(self.__getitem__, lineages.tolist()), np.int64, len(lineages))
        if len(self) > len(self.records):
            records, self.records = self.records, np.zeros(2 * len(self), self.records.dtype)
            self.records[: len(records)] = records
        return slots

    def shown(self, lineages: np.ndarray) -> np.ndarray:
        """(fields, lineages): the records' `shown`, or NaN for a lineage that has none."""
        slots = [self.get(lineage, -1) if lineage else -1 for lineage in lineages.tolist()]
        shown = self.records["shown"][slots]
        if -1 in slots:
            shown[np.equal(slots, -1)] = np.nan
        return shown.T

    def free_the_ended(self, alive: Callable[[], np.ndarray]) -> None:
        if len(self) > self._crowded:
            self._free += [self.pop(lineage) for lineage in self.keys() - alive().tolist()]
            self._crowded = 2 * len(self) + self._slack
