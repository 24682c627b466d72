"""The end of the pipeline: accounts for every pulse, forms the tracks, and publishes all that."""

import math
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from subbeam.arrays.mounting import Mounting
from subbeam.core.blocks import Dwells
from subbeam.core.errors import InputError
from subbeam.core.flags import Flag, flag_words
from subbeam.reports.table import ReportTable, filled_rows
from subbeam.stream.checkpoint import LARGE_SLOT_BYTES, Checkpoint
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job, Setup, stage_name
from subbeam.stream.links.ledger import Ledger, TestedDwells
from subbeam.stream.links.merging import PATIENCE_S, Merger
from subbeam.stream.links.runner import HEARTBEAT_S, LINGER_S, Item, Outlet
from subbeam.stream.links.sockets import Publisher
from subbeam.stream.links.track_desk import TrackDesk
from subbeam.stream.wire import messages as wire
from subbeam.stream.wire.report_packing import pack_reports

# Together these bound what a stalled subscriber can cost, to about 100 MB.
_REPORTS_PER_MESSAGE = 128
_QUEUED_MESSAGES = 1000
_NO_POINTING = dict.fromkeys(("first_pulse", "time_ns", "bearing_deg"))
_MOST_DELAYS = 10_000
_CHANNEL_KEYS = ("dead_channels", "clipping_channels")


def _described(setup: Setup) -> dict[str, Any]:
    array, settings = setup.array, setup.settings
    names = ("name", "positions", "beamwidth", "is_line", "phase_sign", "elements", "element_channels")
    values = {each.name: getattr(settings, each.name) for each in fields(settings)}
    return {
        "array": {name: getattr(array, name) for name in (*names, "frequency_hz", *Mounting._fields)},
        "settings": {**values, **{name: values[name] is not None for name in ("interference", "replica")}},
        "shards": setup.shards,
    }


def _flagged_as_gap(tested: TestedDwells) -> TestedDwells:
    """Its first dwell."""
    assert tested.about is not None
    of_rows, of_dwells = tested.table.columns["flags"].copy(), tested.about.flags.copy()
    of_rows[tested.table.columns["first_pulse"] == tested.first_pulse] |= Flag.GAP.value
    of_dwells[0] |= Flag.GAP.value
    return replace(tested, table=tested.table.with_columns(flags=of_rows), about=replace(tested.about, flags=of_dwells))


class _Summary:
    """Counts, flags, rates, delay and misfit, for the status."""

    def __init__(self, saved: dict[str, Any]) -> None:
        self._counts = Counter({int(count): decisions for count, decisions in saved.get("counts", {}).items()})
        self._flags: Counter[str] = Counter(saved.get("flags"))
        self._recent: list[tuple[np.ndarray, ...]] = []
        self._delays_ns: deque[int] = deque(maxlen=_MOST_DELAYS)
        self._since: tuple[float, int, int] | None = None
        self._rolling: dict[str, Any] = {
            "rates": {"pulses_per_s": 0.0, "reports_per_s": 0.0},
            "delay_s": None,
            "misfit_db": None,
        }
        self._named: dict[str, set[int]] = {key: set() for key in _CHANNEL_KEYS}  # by the recent reports
        self._channels: dict[str, list[int]] = {key: [] for key in _CHANNEL_KEYS}

    def add(self, tested: TestedDwells, arrived_ns: int) -> None:
        self._counts[0] += tested.empty_cells
        if tested.pulses:
            self._delays_ns.append(time.time_ns() - arrived_ns)

    def add_reports(self, table: ReportTable) -> None:
        if len(table):
            columns = table.columns
            self._recent.append((columns["count"], columns["flags"], columns["misfit_db"]))
            for key in columns.keys() & _CHANNEL_KEYS:
                self._named[key].update(np.flatnonzero(columns[key].any(axis=0)).tolist())

    def _fold_recent(self) -> float | None:
        """Returns the median misfit of the recent reports that have a target."""
        if not self._recent:
            return None
        counts, flags, misfits_db = map(np.concatenate, zip(*self._recent, strict=True))
        self._recent, self._channels = [], {key: sorted(named) for key, named in self._named.items()}
        self._named = {key: set() for key in _CHANNEL_KEYS}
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
        return {**self._rolling, **self._channels, "counts": counts, "flags": dict(self._flags)}

    @property
    def targets(self) -> int:
        return sum(count * decisions for count, decisions in self._counts.items())


def _carried_over(entry: dict[str, Any], stages: dict[str, Any]) -> dict[str, Any]:
    """A stage's entry, with what its earlier processes had counted. `stages` keeps that, and is brought up to date."""
    name, started_ns = f"{entry['stage']} {entry['shard']}", entry.get("started_ns", 0)
    known_ns, earlier, latest = stages.get(name, (started_ns, {}, {}))
    earlier = earlier if started_ns == known_ns else latest
    now = {key: earlier.get(key, 0) + value for key, value in entry["counters"].items() if type(value) in (int, float)}
    stages[name] = (started_ns, earlier, counters := latest | {key: max(now[key], latest.get(key, 0)) for key in now})
    return {**entry, "counters": counters}


class Collector(Outlet):
    """Never waits for a subscriber. `on_reports` and `on_status` are called in line, and so can hold it back."""

    def __init__(self, job: Job, faults: Faults) -> None:
        self._job, self._faults = job, faults
        self._checkpoint = Checkpoint(job.state)
        # What the last status said, so that no counter falls. It is too much to save with every block.
        self._told = Checkpoint(job.state and f"{job.state}.counts", LARGE_SLOT_BYTES)
        if not self._checkpoint.saved:
            self._told.saved = {}
        self._losses, self._stages = self._told.saved.get("losses", {}), self._told.saved.get("stages", {})
        self._may_lack_state = not (job.supervised or self._checkpoint.saved)
        self._publisher = Publisher(job.output, job.access, lossless=False, queued_messages=_QUEUED_MESSAGES)
        self.socket, self.endpoint = self._publisher.socket, self._publisher.endpoint
        self.ledger = Ledger(job.setup.shards, self._checkpoint.saved.get("ledger"), job.supervised or bool(job.state))
        self._sequence: int = self._checkpoint.saved.get("sequence", 0)
        patience_s = math.inf if job.strict else PATIENCE_S
        self._merger = Merger(job.setup.shards, patience_s) if job.setup.shards > 1 else None
        self._summary, self._described = _Summary(self._told.saved), _described(job.setup)
        self._tracks = TrackDesk(job, self._publisher, self._checkpoint.saved.get("track_desk"))
        self._pointing: dict[str, np.ndarray] | None = None  # of the latest dwells
        self._told_ended = [False] * job.setup.shards
        self._gap_before = [False] * job.setup.shards
        self._beat_s = 0.0
        self._run: str = self._told.saved.get("run") or secrets.token_hex(8)
        # What `run` knows of each stage and shard without its heartbeat: `restarts`, and `state` if it is down.
        self.supervised: dict[tuple[str, int], dict[str, Any]] = {}
        self.on_reports: list[Callable[[ReportTable], None]] = []
        self.on_status: list[Callable[[dict[str, Any]], None]] = []

    @property
    def ended(self) -> bool:
        """Whether every shard's heartbeat has told of the end, and so brought its stages' last counters."""
        return all(self._told_ended)

    def put(self, lane: int, item: Item) -> None:
        tested, progress, shard = item
        self._gap_before[shard] |= self.ledger.enter(shard, progress, tested)
        if self._may_lack_state and self.ledger.joined_at:
            self._may_lack_state = False
            counted = "count as lost" if self._job.state else "may be left out of its counts"
            self._faults.lack_state(self._job.state, f"{self.ledger.joined_at:,} pulses have gone by, which {counted}")
        if tested is not None and tested.pulses and self._gap_before[shard]:
            tested, self._gap_before[shard] = _flagged_as_gap(tested), False
        was_ended, self._told_ended[shard] = self.ended, progress.ended and tested is None
        self.beat_now |= self.ended and not was_ended
        part = (tested.table, tested.about) if tested is not None and tested.about and tested.dwells else None
        if self._merger is not None:
            self._merger.put(shard, progress, part)
            self._publish(self._merger.release(self.ledger.ended))
        else:
            self._publish([part] if part else [])
        if tested is not None:
            self._summary.add(tested, progress.arrived_ns)

    def warm_up(self) -> None:
        self._tracks.keeper.warm_up(self._job.may_have_ranges or self._job.setup.settings.doppler)

    def has_subscriber(self) -> bool:
        if not self._publisher.has_subscriber(wire.REPORT):
            self._publisher.read_subscriptions()
        return self._publisher.has_subscriber(wire.REPORT)

    def _followed(self, parts: list[tuple[ReportTable, Dwells]]) -> list[ReportTable]:
        tables = []
        for table, dwells in parts:
            try:
                tables.append(
                    self._tracks.keeper.follow(table, dwells, self._merger is not None and self._merger.may_be_late)
                )
            except InputError as error:
                if self._job.strict:
                    raise
                self._faults.count("blocks_refused", f"Skipped a block: {error}")
        if self.ledger.ended and (last := self._tracks.keeper.end()).entries:
            tables.append(last)
        return tables

    def _publish(self, parts: list[tuple[ReportTable, Dwells]]) -> None:
        tables, sequence = self._followed(parts), self._sequence
        self._sequence += sum(map(len, tables))
        for table in tables:
            self._summary.add_reports(table)
        desk = self._tracks.to_save(tables)
        self._checkpoint.save({"ledger": self.ledger.to_save(), "sequence": self._sequence, "track_desk": desk})
        for table in tables:
            if len(table) and self.has_subscriber():
                numbers = np.arange(sequence, sequence + len(table))
                numbered = table.with_columns(sequence=numbers)
                for packed in pack_reports(numbered, _REPORTS_PER_MESSAGE):
                    self._publisher.send([wire.REPORT, packed])
            self._tracks.publish(table)
            sequence, self._pointing = sequence + len(table), table.dwell_columns or self._pointing
            for listener in self.on_reports:
                listener(table)

    def tick(self) -> None:
        self._publisher.stay_reachable()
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
        summary = self._summary.describe(self.ledger.processed, self._sequence, self.ended)
        self._losses = self.ledger.losses(self._losses)
        stages = [_carried_over(entry, self._stages) for entry in status["stages"]]
        stages = [entry | self.supervised.get((entry["stage"], entry["shard"]), {}) for entry in stages]
        down = [stage_name(*key, self._job.setup.shards) for key, told in self.supervised.items() if "state" in told]
        problems = [*(f"{name}: It has died, and is being started again." for name in down), *status["problems"]]
        self._told.save({**summary, "losses": self._losses, "stages": self._stages, "run": self._run})
        status = {
            **status,
            **self._described,
            **summary,
            "stages": stages,
            "healthy": not problems,
            "problems": problems,
            "run": self._run,
            "next_track_sequence": self._tracks.sequence,
            "pointing": self._pointing
            and filled_rows(_NO_POINTING, {key: each[-1:] for key, each in self._pointing.items()})[0],
            "ended": self.ended,
            "next_sequence": self._sequence,
            "totals": {
                "pulses_processed": self.ledger.processed,
                "pulses_lost": sum(self._losses.values()),
                "dwells": min(account.dwells for account in self.ledger.accounts),
                "reports": self._sequence,
                "targets": self._summary.targets,
            },
            "losses": self._losses,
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
        self._tracks.save_tracks()
        self._publisher.close(LINGER_S)
