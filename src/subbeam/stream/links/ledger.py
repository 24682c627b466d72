"""The account that the last stage keeps: every pulse is either processed or lost, and every loss has a cause."""

import time
from dataclasses import dataclass
from typing import Any

from subbeam.reports.table import ReportTable
from subbeam.stream.wire.messages import Progress

_CLOCK_SKEW_NS = 5_000_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class TestedDwells:
    """A tester's reports on some dwells, and what the ledger needs to know of the cells that were left out."""

    table: ReportTable
    first_pulse: int
    pulses: int
    dwells: int
    empty_cells: int


@dataclass
class Account:
    """Of one shard, in pulses, since the ledger was opened."""

    spanned: int = 0
    processed: int = 0
    dwells: int = 0
    missing: int = 0
    shed: int = 0
    in_transit: int = 0  # lost in a stage that died, on a link that broke, or between stages that disagree
    reached: Progress = Progress()  # noqa: RUF009

    @property
    def lost(self) -> int:
        return self.spanned - self.processed


class Ledger:
    def __init__(self, shards: int, saved: Any = None) -> None:
        self._opened_ns = time.time_ns()
        self.accounts = [Account() for _ in range(shards)]
        if saved and len(saved) == shards:
            self.accounts = [Account(*values[:-1], Progress(*values[-1])) for values in saved]  # type: ignore[call-arg]

    def to_save(self) -> list[Any]:
        return [list(vars(account).values()) for account in self.accounts]

    def enter(self, shard: int, progress: Progress, tested: TestedDwells | None) -> bool:
        """Returns whether pulses were lost in transit just before these."""
        account, pulses = self.accounts[shard], 0 if tested is None else tested.pulses
        before = account.reached
        if not progress.epoch_ns:
            account.reached = before._replace(ended=progress.ended)
            return False
        if progress.epoch_ns != before.epoch_ns:
            # A ledger that joins a running pipeline cannot know what became of the pulses before its time.
            joined_late = not before.epoch_ns and progress.epoch_ns < self._opened_ns - _CLOCK_SKEW_NS
            before = progress._replace(position=progress.position - pulses) if joined_late else Progress()
        elif progress.position < before.position + pulses:
            progress = progress._replace(position=before.position + pulses)
        account.spanned += progress.position - before.position
        account.processed += pulses
        account.dwells += 0 if tested is None else tested.dwells
        account.missing += max(0, progress.missing - before.missing)
        account.shed += max(0, progress.shed - before.shed)
        account.reached = progress
        earlier = account.in_transit
        account.in_transit = max(earlier, account.lost - account.missing - account.shed)
        return account.in_transit > earlier

    @property
    def ended(self) -> bool:
        return all(account.reached.ended for account in self.accounts)

    @property
    def worst(self) -> Account:
        """The account that stands for the pipeline: a pulse is processed only when every shard has processed it."""
        return min(self.accounts, key=lambda account: account.processed)
