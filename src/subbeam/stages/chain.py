"""The three processing stages chained in one process."""

from collections.abc import Iterable, Iterator

from subbeam.arrays.array import Array
from subbeam.core.beams import FitBlock
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.beamformer.beamformer import Beamformer
from subbeam.stages.tester.tester import Tester
from subbeam.stages.tracker import Tracker


class Chain:
    """Pulse blocks in, report tables out."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self.beamformer = Beamformer(array, settings)
        self.findings = self.beamformer.front_end.findings
        self.tracker = Tracker(array, settings)
        self.tester = Tester(array, settings)

    def fit(self, block: PulseBlock) -> list[FitBlock]:
        """The half that pieces of a long recording can share out."""
        return [fits for beams in self.beamformer.process(block) for fits in self.tracker.process(beams)]

    def report(self, fits: Iterable[FitBlock]) -> list[ReportTable]:
        """The half that must see every dwell in order, because tracks run through them."""
        return [table for block in fits for table in self.tester.process(block)]

    def process(self, block: PulseBlock) -> list[ReportTable]:
        return self.report(self.fit(block))

    def run(self, blocks: Iterable[PulseBlock]) -> Iterator[ReportTable]:
        for block in blocks:
            yield from self.process(block)
