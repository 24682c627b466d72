"""Counts what goes wrong in a stream, and says so without flooding the log."""

import time
from collections import Counter

from subbeam.stream.logs import Warnings
from subbeam.stream.wire.messages import BadMessage

_PROBLEM_S = 20.0  # longer than a monitor's usual interval


class Faults:
    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()
        self._warnings = Warnings()
        self._problem = ("", 0.0)  # and until when

    def count(self, counter: str, message: str, amount: int = 1) -> None:
        self.counters[counter] += amount
        self._warnings.warn(counter, message)

    def lack_state(self, path: str | None, evidence: str) -> None:
        """For a stage that finds itself in the middle of a stream, and does not know what went before."""
        cure = f"Unless this is its first start, keep {path} where it lasts." if path else "Give it --state."
        self._problem = (f"This stage has no saved state, but {evidence}. {cure}", time.monotonic() + _PROBLEM_S)
        self.count("state_missing", self._problem[0])

    def problems(self) -> list[str]:
        return [self._problem[0]] if time.monotonic() < self._problem[1] else []

    def skip(self, error: BadMessage) -> None:
        self.count(error.counter, f"Skipped a message: {error}.")
