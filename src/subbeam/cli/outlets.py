"""Opens the file and the socket that a command's flags ask for, feeds their writers, and always closes them whole."""

import io
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

from subbeam.arrays.array import Array
from subbeam.cli.output import Output, note
from subbeam.cli.text_table import TableWriter
from subbeam.cli.track_table import TrackTableWriter
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.reports.formats.asterix import AsterixWriter
from subbeam.reports.formats.udp import DatagramSender
from subbeam.reports.table import NULL_INTEGER, ReportTable
from subbeam.reports.writers import Record, ReportWriter, Station
from subbeam.storage.files import cannot_write
from subbeam.stream.lifetime import StopRequest


def station_of(array: Array, settings: Settings, stated_keys: Collection[str] | None, **pace: Any) -> Station:
    """`stated_keys` are those of a `pulse` message that the source gives; None for a feed, which may give any."""

    def has(of_array: bool, key: str) -> bool | None:
        return of_array or (None if stated_keys is None else key in stated_keys)

    return Station(
        has_site=has(array.latitude_deg is not None, "site"),
        has_heading=has(array.has_bearings, "heading_deg"),
        has_ranges=has(False, "range_m"),
        has_tracks=settings.tracks,
        is_line=array.is_line,
        frequency_hz=array.frequency_hz,
        **pace,
    )


def _dwells_of(table: ReportTable) -> list[Record]:
    pointings = table.pointings()
    rows = zip(*(pointings[key].tolist() for key in ("first_pulse", "time_ns", "bearing_deg")), strict=True)
    return [
        {
            "first_pulse": first_pulse,
            "time_ns": None if time_ns == NULL_INTEGER else time_ns,
            "bearing_deg": None if math.isnan(bearing_deg) else bearing_deg,
        }
        for first_pulse, time_ns, bearing_deg in rows
    ]


class _HeldSignals:
    """Inside `with`, a signal waits, so that Ctrl-C cannot cut a record in two."""

    def __init__(self) -> None:
        self._is_holding = False
        self._waiting: list[int] = []
        self._handlers: dict[int, Callable[..., Any]] = {}

    def take_over(self, stack: ExitStack) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)):
            if callable(handler := signal.getsignal(number)):
                self._handlers[number] = handler
                signal.signal(number, self._handle)
                stack.callback(signal.signal, number, handler)

    def _handle(self, number: int, frame: object) -> None:
        if self._is_holding:
            self._waiting.append(number)
        else:
            self._handlers[number](number, frame)

    def __enter__(self) -> None:
        self._is_holding = True

    def __exit__(self, *_: object) -> None:
        self._is_holding = False
        while self._waiting:
            self._handle(self._waiting.pop(0), None)


class Outlets:
    """A second signal to `stop` ends the process at once, so the files are finished first."""

    def __init__(self, output: Output, stop: StopRequest | None = None) -> None:
        self.output = output
        self._formats = [each for each in (output.writer, output.asterix and AsterixWriter) if each]
        self._writers: list[ReportWriter] = []
        self._station = Station()
        self._told: set[str] = set()
        self._held, self._files = _HeldSignals(), ExitStack()
        if stop is not None and output.path is not None:
            stop.before_exit.append(self._files.close)

    @property
    def topics(self) -> tuple[str, ...]:
        """What it needs to be given. ASTERIX frees a track's number at its end, so it needs tracks with any topic."""
        chosen = [self.output.topic or "report", *(["track"] if AsterixWriter in self._formats else [])]
        own = [] if self.output.topic else [topic for each in self._formats for topic in each.topics]
        return tuple(dict.fromkeys(chosen + own))

    def check(self, station: Station) -> None:
        """Says what is in the way before any work, and describes the radar."""
        if self.output.topic == "track" and not station.has_tracks:
            raise InputError("--topic track has nothing to write, since tracks are off. Leave out --no-tracks.")
        for each in self._formats:
            self._tell(each.check(station))
        self.describe(station)

    def describe(self, station: Station) -> None:
        self._station = replace(station, sac=self.output.sac, sic=self.output.sic)
        for writer in self._writers:
            writer.station = self._station

    def _tell(self, notes: Collection[str]) -> None:
        for message in sorted(set(notes) - self._told):
            self._told.add(message)
            note(message)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise cannot_write(self.output.path or "to standard output", error) from None

    def _open_file(self) -> Any:
        output = self.output
        if output.path is None:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code page
            return sys.stdout
        mode = "w" if output.overwrite else "x"
        if output.writer is not None and output.writer.is_binary:
            return self._files.enter_context(open(output.path, mode + "b"))
        return self._files.enter_context(open(output.path, mode, encoding="utf-8", newline=""))

    def _open(self, prints: bool) -> None:
        output = self.output
        if output.asterix is not None:
            datagrams = self._files.enter_context(closing(DatagramSender(output.asterix)))
            self._writers.append(AsterixWriter(datagrams, output.topic))
            datagrams.lost = self._writers[-1].left_out
        if prints:
            file, table = self._open_file(), TrackTableWriter if output.topic == "track" else TableWriter
            self._writers.append(output.writer(file, output.topic) if output.writer else table(file))
            self._files.callback(self._writers[-1].finish)
        self.describe(self._station)

    @contextmanager
    def opened(self, prints: bool = True) -> Iterator[None]:
        """Without `prints`, only `--asterix` is served."""
        with ExitStack() as stack:
            stack.callback(self._tell_losses, with_counts=True)
            stack.callback(self._close)
            with self._failures():
                self._open(prints)
            if self.output.path is not None and os.path.isfile(self.output.path):  # a pipe might hold a signal for ever
                self._held.take_over(self._files)
            yield

    def _close(self) -> None:
        with self._held, self._failures():
            self._files.close()

    def take(self, table: ReportTable) -> list[dict[str, Any]]:
        """Writes a table, and returns its reports if they were needed."""
        topics, follows_beam = self.topics, any(writer.follows_beam for writer in self._writers)
        records = table.records() if "report" in topics else []
        self.write(
            records, table.track_records() if "track" in topics else (), _dwells_of(table) if follows_beam else ()
        )
        return records

    def write(self, reports: Sequence[Record], tracks: Sequence[Record] = (), dwells: Sequence[Record] = ()) -> None:
        with self._held, self._failures():
            for writer in self._writers:
                writer.write(reports, tracks, dwells)
        self._tell_losses(with_counts=False)

    def _tell_losses(self, with_counts: bool) -> None:
        """Live, each kind is named when it first happens. The counts come at the end."""
        for writer in self._writers:
            lost = writer.left_out
            self._tell(writer.notes)
            if with_counts and lost:
                note(f"{writer.title} left out " + "; ".join(f"{n:,} {what}" for what, n in lost.items()) + ".")
            elif self._station.is_live:
                self._tell([f"{writer.title} leaves out {what}." for what in lost])
