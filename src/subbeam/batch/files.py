"""Many recordings as one batch: all are checked first, and then resolved in order, here or on many cores."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

from subbeam.arrays.array import Array
from subbeam.batch.executor import map_tasks
from subbeam.batch.pieces import Advance, Piece, RecordingSpec, cuts, fit_piece, resolve_here, settings_for
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.recordings.kraken.reading import is_iqf
from subbeam.recordings.opening import required_array
from subbeam.recordings.reader import Recording
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain

_FILE_OPTIONS = ("array", "calibration", "corrections", "gains", "cfg")


def _absolute(name: Any) -> Any:
    """A cluster's workers have another working folder."""
    is_file = name is not None and any(map(os.path.exists, (name, name.rpartition(":")[0])))
    return os.path.abspath(name) if is_file else name


class Listener(Protocol):
    """Is given the results of one recording."""

    def tell(self, notes: Sequence[str]) -> None:
        """The same note may come more than once."""

    def take(self, table: ReportTable) -> None: ...

    def finish(self) -> None: ...


@dataclass(frozen=True)
class FileJob:
    """Holds no open file, since there may be thousands."""

    source: RecordingSpec
    path: Path
    array: Array
    settings: Settings
    cuts: list[int]
    truth: dict[str, Any]
    stated_keys: frozenset[str]
    pulse_rate_hz: float | None

    @classmethod
    def of(cls, source: RecordingSpec, recording: Recording, settings: Settings) -> "FileJob":
        array, settings = required_array(recording), settings_for(recording, settings, source.options)
        Chain(array, settings)  # refuses settings that do not fit, before any output
        return cls(
            source=source,
            path=recording.path,
            array=array,
            settings=settings,
            cuts=cuts(recording, settings),
            truth=recording.truth,
            stated_keys=recording.stated_keys,
            pulse_rate_hz=recording.pulse_rate_hz,
        )

    def pieces(self, run_name: str) -> Iterator[Piece]:
        named = {name: _absolute(getattr(self.source.options, name)) for name in _FILE_OPTIONS}
        file = os.path.abspath(os.path.expanduser(self.source.file))
        source = replace(self.source, file=file, options=replace(self.source.options, **named))
        for start, stop in pairwise(self.cuts):
            yield Piece(source, run_name, self.array, self.settings, start, stop)


class Batch:
    """`dwell` is that of the settings, if the user gave it. Each way to run takes one listener for each job."""

    def __init__(self, files: Sequence[str], options: ReadOptions, settings: Settings, dwell: int | None) -> None:
        frames = [os.path.abspath(file) for file in files if is_iqf(file)]  # a KrakenSDR saves one frame in each
        sources = [RecordingSpec(file, options, dwell) for file in files if not is_iqf(file)]
        sources += [RecordingSpec(next(filter(is_iqf, files)), options, dwell, tuple(frames[1:]))] if frames else []
        # A single recording stays open, which spares unpacking a compressed one twice.
        self._only = sources[0].open() if len(sources) == 1 else None
        self.jobs = [FileJob.of(source, self._only or source.open(), settings) for source in sources]

    def compile(self) -> None:
        """Makes the first job's usual kernels in this process, so that no worker has to."""
        chain = Chain(self.jobs[0].array, self.jobs[0].settings)
        for stage in (chain.beamformer, chain.tracker, chain.tester):
            stage.warm_up()

    def run_here(self, listeners: Sequence[Listener], advance: Advance) -> None:
        for job, listener in zip(self.jobs, listeners, strict=True):
            recording = self._only or job.source.open()
            listener.tell(recording.notes)
            for table in resolve_here(recording, job.settings, advance):
                listener.take(table)
            listener.tell(recording.notes)
            listener.finish()

    def run_spread(
        self, listeners: Sequence[Listener], advance: Advance, workers: int | None, scheduler: str | None
    ) -> None:
        run_name = os.urandom(8).hex()
        pieces = [(index, piece) for index, job in enumerate(self.jobs) for piece in job.pieces(run_name)]
        tasks = (piece for _, piece in pieces)
        for place, (fits, notes) in map_tasks(fit_piece, tasks, scheduler=scheduler, workers=workers, ordered=True):
            index, piece = pieces[place]
            if piece.start == 0:
                chain = Chain(piece.array, piece.settings)
            listeners[index].tell(notes)
            for table in chain.report(fits):
                listeners[index].take(table)
            advance(piece.stop - piece.start)
            if piece.stop == self.jobs[index].cuts[-1]:
                listeners[index].finish()
