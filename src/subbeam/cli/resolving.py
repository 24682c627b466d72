"""The work of `subbeam resolve`: every recording is checked first, and then they are resolved in order."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from subbeam.arrays.array import Array
from subbeam.batch.executor import map_tasks
from subbeam.batch.pieces import Advance, Piece, RecordingSpec, cuts, fit_piece, resolve_here, settings_for
from subbeam.cli.advice import FitAdvice
from subbeam.cli.output import Output, note
from subbeam.cli.progress import progress_bar
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.recordings.kraken.reading import is_iqf
from subbeam.recordings.opening import required_array
from subbeam.recordings.reader import Recording
from subbeam.reports.table import ReportTable
from subbeam.reports.writers import ReportWriter
from subbeam.simd.cache import progress_log
from subbeam.stages.chain import Chain

_FILE_OPTIONS = ("array", "calibration", "corrections", "gains", "cfg")


def _absolute(name: Any) -> Any:
    """A cluster's workers have another working folder."""
    is_file = name is not None and any(map(os.path.exists, (name, name.rpartition(":")[0])))
    return os.path.abspath(name) if is_file else name


@dataclass
class _Job:
    """Holds no open file, since there may be thousands."""

    source: RecordingSpec
    path: Path
    array: Array
    settings: Settings
    cuts: list[int]
    truth: dict[str, Any]
    plot: Any = None
    told: set[str] = field(default_factory=set)
    advice: FitAdvice = field(default_factory=FitAdvice)
    targets: int = 0

    def tell(self, notes: Sequence[str]) -> None:
        for message in notes:
            if message not in self.told:
                self.told.add(message)
                note(message)

    def take(self, table: ReportTable, writer: ReportWriter) -> None:
        records = table.published().records()
        writer.write(records)
        self.advice.add(records)
        self.targets += int(table.columns["count"].sum())
        if self.plot is not None:
            self.plot.add(table)

    def finish(self) -> None:
        if not self.targets:
            note(f"Found no target in {self.path}.")
        self.advice.show(self.path)
        if self.plot is not None:
            from subbeam.scenes.true_directions import truth_of_columns

            self.plot.save(truth_of_columns(self.truth))
            self.plot = None


def _job(source: RecordingSpec, recording: Recording, settings: Settings) -> _Job:
    settings = settings_for(recording, settings, source.options)
    return _Job(source, recording.path, required_array(recording), settings, cuts(recording, settings), recording.truth)


def _plot_paths(plot: str, recordings: list[Path]) -> list[Path]:
    if len(recordings) == 1:
        return [Path(plot)]
    stems = [path.stem for path in recordings]
    if len(set(stems)) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return [Path(plot).parent / f"{Path(plot).stem}-{stem}{Path(plot).suffix}" for stem in stems]


class Batch:
    def __init__(
        self, files: Sequence[str], options: ReadOptions, settings: Settings, plot: str | None, dwell: int | None
    ) -> None:
        """`dwell` is that of the settings, if the user gave it."""
        frames = [os.path.abspath(file) for file in files if is_iqf(file)]  # a KrakenSDR saves one frame in each
        sources = [RecordingSpec(file, options, dwell) for file in files if not is_iqf(file)]
        sources += [RecordingSpec(next(filter(is_iqf, files)), options, dwell, tuple(frames[1:]))] if frames else []
        # A single recording stays open, which spares unpacking a compressed one twice.
        self._only = sources[0].open() if len(sources) == 1 else None
        self._jobs = [_job(source, self._only or source.open(), settings) for source in sources]
        if plot is not None:
            from subbeam.viewer.plot import Plot

            for job, path in zip(self._jobs, _plot_paths(plot, [job.path for job in self._jobs]), strict=True):
                job.plot = Plot(path, job.array, title=job.path.name)

    def run(self, output: Output, workers: int | None, scheduler: str | None, *, with_bar: bool) -> None:
        for job in self._jobs:
            Chain(job.array, job.settings)  # refuses settings that do not fit, before any output
        if sys.stderr.isatty():
            progress_log.setLevel(logging.INFO)
            progress_log.addHandler(logging.StreamHandler())
            for job in self._jobs[:1] if scheduler is None else ():  # here, and not unseen in every worker
                chain = Chain(job.array, job.settings)
                for stage in (chain.beamformer, chain.tracker, chain.tester):
                    stage.warm_up()
        pulses = sum(job.cuts[-1] for job in self._jobs)
        bar = progress_bar("Resolving", pulses) if with_bar else nullcontext(lambda _: None)
        with output.open() as writer, bar as advance:
            if scheduler is None and (workers or 1) == 1:
                self._run_here(writer, advance)
            else:
                self._run_spread(writer, advance, workers, scheduler)

    def _run_here(self, writer: ReportWriter, advance: Advance) -> None:
        for job in self._jobs:
            recording = self._only or job.source.open()
            job.tell(recording.notes)
            for table in resolve_here(recording, job.settings, advance):
                job.take(table, writer)
            job.tell(recording.notes)
            job.finish()

    def _pieces(self) -> Iterator[tuple[_Job, Piece]]:
        run_name = os.urandom(8).hex()
        for job in self._jobs:
            named = {name: _absolute(getattr(job.source.options, name)) for name in _FILE_OPTIONS}
            source = replace(
                job.source,
                file=os.path.abspath(os.path.expanduser(job.source.file)),
                options=replace(job.source.options, **named),
            )
            for start, stop in pairwise(job.cuts):
                yield job, Piece(source, run_name, job.array, job.settings, start, stop)

    def _run_spread(self, writer: ReportWriter, advance: Advance, workers: int | None, scheduler: str | None) -> None:
        pieces = list(self._pieces())
        results = map_tasks(
            fit_piece, (piece for _, piece in pieces), scheduler=scheduler, workers=workers, ordered=True
        )
        for index, (fits, notes) in results:
            job, piece = pieces[index]
            if piece.start == 0:
                chain = Chain(job.array, job.settings)
            job.tell(notes)
            for table in chain.report(fits):
                job.take(table, writer)
            advance(piece.stop - piece.start)
            if piece.stop == job.cuts[-1]:
                job.finish()
