"""What `subbeam resolve` shows: each recording's reports, notes and plot."""

import logging
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from subbeam.batch.files import Batch, FileJob
from subbeam.cli.advice import FitAdvice
from subbeam.cli.outlets import Outlets, station_of
from subbeam.cli.output import Output, note, progress_bar
from subbeam.reports.table import ReportTable
from subbeam.reports.writers import Station
from subbeam.scenes.true_directions import truth_of_columns
from subbeam.simd.cache import progress_log
from subbeam.viewer.plot import Plot


def _station(job: FileJob) -> Station:
    return station_of(job.array, job.settings, job.stated_keys, pulse_rate_hz=job.pulse_rate_hz)


class _Printer:
    def __init__(self, job: FileJob, outlets: Outlets, plot: Plot | None) -> None:
        self._job, self._outlets, self._plot = job, outlets, plot
        self._station = _station(job)
        self._told: set[str] = set()
        self._advice = FitAdvice()
        self._targets = 0

    def tell(self, notes: Sequence[str]) -> None:
        for message in notes:
            if message not in self._told:
                self._told.add(message)
                note(message)

    def take(self, table: ReportTable) -> None:
        self._outlets.describe(self._station)
        self._advice.add(self._outlets.take(table.published()))
        self._targets += int(table.columns["count"].sum())
        if self._plot is not None:
            self._plot.add(table)

    def finish(self) -> None:
        if not self._targets:
            note(f"Found no target in {self._job.path}.")
        self._advice.show(self._job.path)
        if self._plot is not None:
            self._plot.save(truth_of_columns(self._job.truth))
            self._plot = None  # it holds the reports


def _plots(path: str | None, jobs: Sequence[FileJob]) -> list[Plot | None]:
    if path is None:
        return [None] * len(jobs)
    given, stems = Path(path), [job.path.stem for job in jobs]
    if len(set(stems)) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    paths = [given.parent / f"{given.stem}-{stem}{given.suffix}" for stem in stems] if len(jobs) > 1 else [given]
    return [Plot(each, job.array, title=job.path.name) for each, job in zip(paths, jobs, strict=True)]


def show_batch(batch: Batch, output: Output, plot: str | None, workers: int | None, scheduler: str | None) -> None:
    plots, outlets = _plots(plot, batch.jobs), Outlets(output)
    for job in batch.jobs:
        outlets.check(_station(job))
    if sys.stderr.isatty():
        progress_log.setLevel(logging.INFO)
        progress_log.addHandler(logging.StreamHandler())
        if scheduler is None:
            batch.compile()
    # A bar and a table would overwrite each other, and then the table shows the progress by itself.
    with_bar, pulses = output.path is not None or not sys.stdout.isatty(), sum(job.cuts[-1] for job in batch.jobs)
    bar = progress_bar("Resolving", pulses) if with_bar else nullcontext(lambda _: None)
    with outlets.opened(), bar as advance:
        printers = [_Printer(job, outlets, plots.pop(0)) for job in batch.jobs]
        if scheduler is None and (workers or 1) == 1:
            batch.run_here(printers, advance)
        else:
            batch.run_spread(printers, advance, workers, scheduler)
