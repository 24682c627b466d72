"""Counts what goes wrong in a stream, and says so without flooding the log."""

from collections import Counter

from subbeam.stream.logs import Warnings
from subbeam.stream.wire.messages import BadMessage


class Faults:
    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self._warnings = Warnings()

    def count(self, counter: str, message: str, amount: int = 1) -> None:
        self.counters[counter] += amount
        self._warnings.warn(counter, message)

    def skip(self, error: BadMessage) -> None:
        self.count(error.counter, f"Skipped a message: {error}.")
