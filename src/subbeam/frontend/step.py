"""What every step of the front end has in common."""

from collections import Counter
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.echoes import Echoes
from subbeam.core.settings import Settings

# Enough to measure a receiver within a few dwells, and few enough to send to every shard.
_MOST_LEARNING_CELLS = 32


def learning_cells(total_cells: int) -> np.ndarray:
    """The numbers of the cells from which the receiver is learned: all, or a sample spread evenly over them."""
    count = min(total_cells, _MOST_LEARNING_CELLS)
    return (2 * np.arange(count) + 1) * total_cells // (2 * count)


class Findings:
    """What the front end has to tell its user. It prints nothing itself.

    Attributes:
        notes: Sentences, each said once. Whoever shows them may take them out.
        status: Plain values for the status message, by topic.
    """

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self.notes: list[str] = []
        self.status: dict[str, Any] = {}
        self._said: set[str] = set()

    def note(self, topic: str, sentence: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self.notes.append(sentence)


class Step:
    """Takes dwells and returns dwells. What it learns changes only between dwells, never with the block cuts."""

    # If not, a shard is sent only its own cells and `learning_cells`.
    needs_every_cell = False
    # If so, it is also given the batch that ends a stream with no dwell.
    holds_dwells = False

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        self.array, self.settings, self.findings = array, settings, findings

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        raise NotImplementedError

    def check(self, block: PulseBlock) -> None:
        """Refuses pulses that it could not take, before they have filled a dwell."""

    def __call__(self, batch: Echoes) -> list[Echoes]:
        """The batch holds at least one dwell. Its samples may be the caller's, and must not be written to."""
        raise NotImplementedError

    def to_save(self) -> Any:
        """Plain values that should outlive a restart, or None."""
        return None

    def restore(self, saved: Any) -> None:
        """Takes up what `to_save` gave in an earlier process."""
