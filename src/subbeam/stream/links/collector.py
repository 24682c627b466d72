"""The end of the pipeline: accounts for every pulse, and publishes the reports and the status."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from subbeam.arrays.mounting import Mounting
from subbeam.core.flags import Flag, flag_words
from subbeam.reports.table import ReportTable
from subbeam.stream.checkpoint import Checkpoint
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job, Setup
from subbeam.stream.links.ledger import Ledger, TestedDwells
from subbeam.stream.links.merging import PATIENCE_S, Merger
from subbeam.stream.links.runner import HEARTBEAT_S, Item, Outlet
from subbeam.stream.links.sockets import Publisher
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.report_packing import pack_reports

# Together these bound what a stalled subscriber can cost, to about 100 MB.
_REPORTS_PER_MESSAGE = 128
_QUEUED_MESSAGES = 1000
_LINGER_S = 2.0
_MOST_DELAYS = 10_000


def _described(setup: Setup) -> dict[str, Any]:
    array, settings = setup.array, setup.settings
    names = ("name", "positions", "beamwidth", "is_line", "phase_sign", "elements", "element_channels")
    values = {each.name: getattr(settings, each.name) for each in fields(settings)}
    return {
        "array": {name: getattr(array, name) for name in (*names, "frequency_hz", *Mounting._fields)},
        "settings": {**values, **{name: values[name] is not None for name in ("interference", "replica")}},
        "shards": setup.shards,
    }


def _flagged_as_gap(table: ReportTable, first_pulse: int) -> ReportTable:
    flags = table.columns["flags"].copy()
    flags[table.columns["first_pulse"] == first_pulse] |= Flag.GAP.value
    return replace(table, columns={**table.columns, "flags": flags})


class _Summary:
    """Counts, flags, rates, delay and misfit, for the status."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self._flags: Counter[str] = Counter()
        self._recent: list[tuple[np.ndarray, ...]] = []
        self._delays_ns: deque[int] = deque(maxlen=_MOST_DELAYS)
        self._since: tuple[float, int, int] | None = None
        self._rolling: dict[str, Any] = {
            "rates": {"pulses_per_s": 0.0, "reports_per_s": 0.0},
            "delay_s": None,
            "misfit_db": None,
        }

    def add(self, tested: TestedDwells, arrived_ns: int) -> None:
        columns = tested.table.columns
        self._counts[0] += tested.empty_cells
        if len(tested.table):
            self._recent.append((columns["count"], columns["flags"], columns["misfit_db"]))
        if tested.pulses:
            self._delays_ns.append(time.time_ns() - arrived_ns)

    def _fold_recent(self) -> float | None:
        """Returns the median misfit of the recent reports that have a target."""
        if not self._recent:
            return None
        counts, flags, misfits_db = map(np.concatenate, zip(*self._recent, strict=True))
        self._recent = []
        self._counts.update(dict(enumerate(np.bincount(counts).tolist())))
        for bits, reports in zip(*np.unique(flags, return_counts=True), strict=True):
            self._flags.update(dict.fromkeys(flag_words(int(bits)), int(reports)))
        return float(np.median(misfits_db[counts > 0])) if counts.any() else None

    def describe(self, pulses: int, reports: int, final: bool) -> dict[str, Any]:
        now_s = time.monotonic()
        then_s, pulses_then, reports_then = self._since = self._since or (now_s, pulses, reports)
        if now_s - then_s > 0.9 * HEARTBEAT_S or (final and now_s > then_s):
            self._since = (now_s, pulses, reports)
            delays_s = np.quantile(self._delays_ns, [0.5, 0.99]) / 1e9 if self._delays_ns else None
            self._delays_ns.clear()
            self._rolling = {
                "rates": {
                    "pulses_per_s": max(0, pulses - pulses_then) / (now_s - then_s),
                    "reports_per_s": (reports - reports_then) / (now_s - then_s),
                },
                "delay_s": None if delays_s is None else dict(zip(("median", "p99"), delays_s.tolist(), strict=True)),
                "misfit_db": self._fold_recent(),
            }
        counts = {str(count): decisions for count, decisions in sorted(self._counts.items())}
        return {**self._rolling, "counts": counts, "flags": dict(self._flags)}

    @property
    def targets(self) -> int:
        return sum(count * decisions for count, decisions in self._counts.items())


class Collector(Outlet):
    """Never waits for a subscriber. `on_reports` and `on_status` are called in line, and so can hold it back."""

    def __init__(self, job: Job, faults: Faults) -> None:
        self._faults = faults
        self._checkpoint = Checkpoint(job.state)
        self._publisher = Publisher(job.output, job.access, lossless=False, queued_messages=_QUEUED_MESSAGES)
        self.socket, self.endpoint = self._publisher.socket, self._publisher.endpoint
        self.ledger = Ledger(job.setup.shards, self._checkpoint.saved.get("ledger"))
        self._sequence: int = self._checkpoint.saved.get("sequence", 0)
        patience_s = math.inf if job.strict else PATIENCE_S
        self._merger = Merger(job.setup.shards, patience_s) if job.setup.shards > 1 else None
        self._summary, self._described = _Summary(), _described(job.setup)
        self._told_ended = [False] * job.setup.shards
        self._gap_before = [False] * job.setup.shards
        self._beat_s = 0.0
        self.on_reports: list[Callable[[ReportTable], None]] = []
        self.on_status: list[Callable[[dict[str, Any]], None]] = []

    @property
    def ended(self) -> bool:
        """Whether every shard's heartbeat has told of the end, and so brought its stages' last counters."""
        return all(self._told_ended)

    def put(self, lane: int, item: Item) -> None:
        tested, progress, shard, _ = item
        self._gap_before[shard] |= self.ledger.enter(shard, progress, tested)
        table = None if tested is None else tested.table
        if tested is not None and tested.pulses and self._gap_before[shard]:
            table, self._gap_before[shard] = _flagged_as_gap(tested.table, tested.first_pulse), False
            tested = replace(tested, table=table)
        was_ended, self._told_ended[shard] = self.ended, progress.ended and tested is None
        self.beat_now |= self.ended and not was_ended
        if self._merger is not None:
            self._merger.put(shard, progress, table)
            self._publish(self._merger.release(self.ledger.ended))
        else:
            self._publish([table] if table else [])
        if tested is not None:
            self._summary.add(tested, progress.arrived_ns)

    def has_subscriber(self) -> bool:
        if not self._publisher.has_subscriber(wire.REPORT):
            self._publisher.read_subscriptions()
        return self._publisher.has_subscriber(wire.REPORT)

    def _publish(self, tables: list[ReportTable]) -> None:
        sequence = self._sequence
        self._sequence += sum(map(len, tables))
        self._checkpoint.save({"ledger": self.ledger.to_save(), "sequence": self._sequence})
        for table in tables:
            if self.has_subscriber():
                numbers = np.arange(sequence, sequence + len(table))
                numbered = replace(table, columns={**table.columns, "sequence": numbers})
                for packed in pack_reports(numbered, _REPORTS_PER_MESSAGE):
                    self._publisher.send([wire.REPORT, packed])
            sequence += len(table)
            for listener in self.on_reports:
                listener(table)

    def tick(self) -> None:
        joined = self._publisher.read_subscriptions()
        # A health check gets its answer at once, but a flood of subscriptions gets no flood of answers.
        if any(wire.STATUS.startswith(topic) for topic in joined) and time.monotonic() > self._beat_s + 0.2:
            self.beat_now = True
        if self._publisher.clients_refused:
            self._faults.counters["clients_refused"] = self._publisher.clients_refused
        if self._merger is not None and (overdue := self._merger.release()):
            self._publish(overdue)

    def absent(self) -> Sequence[int]:
        return ()

    def flush(self) -> Sequence[int]:
        return (0,)

    def beat(self, status: dict[str, Any]) -> dict[str, Any]:
        self._beat_s = time.monotonic()
        account = self.ledger.worst
        summary = self._summary.describe(account.processed, self._sequence, self.ended)
        status = {
            **status,
            **self._described,
            **summary,
            "ended": self.ended,
            "next_sequence": self._sequence,
            "totals": {
                "pulses_processed": account.processed,
                "pulses_lost": account.lost,
                "dwells": account.dwells,
                "reports": self._sequence,
                "targets": self._summary.targets,
            },
            "losses": {"missing": account.missing, "shed": account.shed, "in_transit": account.in_transit},
        }
        self._publisher.send(wire.encode_status(status))
        for listener in self.on_status:
            listener(status)
        return status

    def publish_held(self) -> None:
        """Stops waiting for the slower shards."""
        if self._merger is not None:
            self._publish(self._merger.release(everything=True))

    def close(self) -> None:
        self.publish_held()
        self._publisher.close(_LINGER_S)
