"""The account that the last stage keeps: every pulse is either processed or lost, and every loss has a cause."""

import re
import time
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from subbeam.core.blocks import Dwells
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
    about: Dwells | None = None  # without what is given for each cell or pulse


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
    stream: int = 0  # `_feed_mark` of the latest dwells
    # After the source lost its count: the pulse that was due, and the one with which its new count began.
    break_pulses: tuple[int, int] | None = None

    @property
    def lost(self) -> int:
        return self.spanned - self.processed


@lru_cache(maxsize=4)
def _feed_mark(stream: str) -> int:
    """Stands for a stream's name in the feed, which may be too long to save for every shard."""
    return zlib.crc32(re.sub(r"~\d+$", "", stream).encode(errors="replace"))


class Ledger:
    """With `from_start`, pulses that passed before it was opened count as lost. Otherwise they are left out."""

    def __init__(self, shards: int, saved: Any = None, from_start: bool = False) -> None:
        self._opened_ns, self._from_start = time.time_ns(), from_start
        self.accounts = [Account() for _ in range(shards)]
        if saved and len(saved) == shards:
            self.accounts = [Account(*each[:6], Progress(*each[6]), *each[7:]) for each in saved]  # type: ignore[call-arg]
        self.joined_at = 0  # how many pulses had reached a ledger before this one

    def to_save(self) -> list[Any]:
        return [list(vars(account).values()) for account in self.accounts]

    def enter(self, shard: int, progress: Progress, tested: TestedDwells | None) -> bool:
        """Returns whether pulses were lost in transit just before these, or may have been."""
        account, pulses = self.accounts[shard], 0 if tested is None else tested.pulses
        before, doubtful = account.reached, False
        if not progress.epoch_ns:
            account.reached = before._replace(ended=progress.ended)
            return False
        if not before.epoch_ns:
            earlier = progress.position - pulses - progress.missing - progress.shed
            self.joined_at = max(self.joined_at, earlier * (progress.epoch_ns < self._opened_ns))
            doubtful = earlier > 0 and progress.epoch_ns < self._opened_ns - _CLOCK_SKEW_NS and not self._from_start
            before = progress._replace(position=progress.position - pulses) if doubtful else Progress()
        elif progress.epoch_ns != before.epoch_ns:
            if not before.ended:
                account.break_pulses = (account.break_pulses or (before.position - before.offset,))[0], -progress.offset
            before = Progress()
        elif progress.position < before.position + pulses:
            progress = progress._replace(position=before.position + pulses)
        if tested is not None and pulses:
            stream = _feed_mark(tested.table.stream)
            if account.break_pulses and stream == account.stream:  # the feed's own numbers still span the break
                account.spanned += max(0, account.break_pulses[1] - account.break_pulses[0])
                doubtful = True
            account.stream, account.break_pulses = stream, None
        account.spanned += progress.position - before.position
        account.processed += pulses
        account.dwells += 0 if tested is None else tested.dwells
        account.missing += max(0, progress.missing - before.missing)
        account.shed += max(0, progress.shed - before.shed)
        account.reached = progress
        earlier = account.in_transit
        account.in_transit = max(earlier, account.lost - account.missing - account.shed)
        return doubtful or account.in_transit > earlier

    @property
    def has_begun(self) -> bool:
        return any(account.reached.epoch_ns for account in self.accounts)

    @property
    def ended(self) -> bool:
        return all(account.reached.ended for account in self.accounts)

    @property
    def processed(self) -> int:
        """A pulse is processed only when every shard has processed it."""
        return min(account.processed for account in self.accounts)

    def losses(self, told: dict[str, int]) -> dict[str, int]:
        """By cause, those of the shard that lost most. That may be another now, but no count of `told` falls."""
        worst = max(self.accounts, key=lambda account: account.shed + account.in_transit)
        shed, in_transit = told.get("shed", 0), told.get("in_transit", 0)
        news = max(0, worst.shed + worst.in_transit - shed - in_transit)
        newly_shed = min(news, max(0, worst.shed - shed))
        missing = max(account.missing for account in self.accounts)
        return {"missing": missing, "shed": shed + newly_shed, "in_transit": in_transit + news - newly_shed}
