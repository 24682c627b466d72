"""The three processing stages chained in one process."""

from collections.abc import Iterable, Iterator
from threading import get_ident

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import FitBlock, PulseBlock, with_fields
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.simd.tape import recording
from subbeam.stages.beamformer.beamformer import Beamformer
from subbeam.stages.dwell_plan import DwellPlan, can_be_planned
from subbeam.stages.tester.tester import Tester
from subbeam.stages.tracker.tracker import Tracker


class Chain:
    """Pulse blocks in, report tables out."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self.beamformer = Beamformer(array, settings)
        self.findings = self.beamformer.front_end.findings
        self.tracker = Tracker(array, settings)
        self.tester = Tester(array, settings)
        self._plan: DwellPlan | None = None
        self._next_pulse, self._planned_until = 0, 0.0

    def fit(self, block: PulseBlock) -> list[FitBlock]:
        """The half that pieces of a long recording can share out."""
        self._plan = None
        return [fits for beams in self.beamformer.process(block) for fits in self.tracker.process(beams)]

    def report(self, fits: Iterable[FitBlock]) -> list[ReportTable]:
        """The half that must see every dwell in order, because tracks run through them."""
        return [table for block in fits for table in self.tester.process(block)]

    def process(self, block: PulseBlock) -> list[ReportTable]:
        return self.report(self.fit(block))

    def planned(self, samples: np.ndarray, first_pulse: int) -> ReportTable | None:
        """The report on one cell's next whole dwell, (pulses, channels), if a plan can give it. Else `plan` must."""
        plan = self._plan
        if (
            plan is None
            or first_pulse != self._next_pulse
            or first_pulse >= self._planned_until
            or plan.thread != get_ident()
        ):
            return None
        plan.samples[:, 0] = samples
        if (table := plan.run(first_pulse)) is not None:
            self._next_pulse += len(samples)
            self.beamformer.front_end.cutter.pass_over(len(samples))
        return table

    def plan(self, block: PulseBlock) -> list[ReportTable]:
        """As `process`, for one cell's next whole dwell. If that is ordinary, `planned` can take those that follow."""
        if self._plan is not None and block.first_pulse == self._next_pulse < self._planned_until:
            plan, tables = self._plan, self.process(block)
            self._plan, self._next_pulse = plan, self._next_pulse + len(block.samples)
            return tables
        block = with_fields(block, samples=block.samples.copy())
        was_between = self.beamformer.front_end.cutter.is_between_dwells
        with recording() as calls:
            tables = self.report(fits := self.fit(block))
        self._planned_until, self._next_pulse = (
            self.beamformer.front_end.idle_until(),
            block.first_pulse + len(block.samples),
        )
        if (
            was_between
            and self._next_pulse < self._planned_until
            and can_be_planned(self.tester.settings)
            and DwellPlan.suits(calls, fits)
        ):
            tables = [table.take(np.arange(1)) for table in tables]  # the plan goes on to use its buffers
            self._plan = DwellPlan(block.samples, calls, fits[0], self.tester)
        return tables

    def run(self, blocks: Iterable[PulseBlock]) -> Iterator[ReportTable]:
        for block in blocks:
            yield from self.process(block)
