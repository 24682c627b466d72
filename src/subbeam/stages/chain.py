"""The three processing stages chained in one process."""

from collections.abc import Iterable, Iterator
from threading import get_ident

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.beams import FitBlock
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.stages.beamformer.beamformer import Beamformer
from subbeam.stages.dwell_plan import BeamPlan, FitPlan, ReportPlan, can_be_planned
from subbeam.stages.tester.tester import Tester
from subbeam.stages.tracker.tracker import Tracker


class Chain:
    """Pulse blocks in, report tables out."""

    def __init__(self, array: Array, settings: Settings) -> None:
        self.beamformer = Beamformer(array, settings)
        self.findings = self.beamformer.front_end.findings
        self.tracker = Tracker(array, settings)
        self.tester = Tester(array, settings)
        self._plans: tuple[BeamPlan, FitPlan, ReportPlan] | None = None
        self._thread = 0  # whose buffers the plans use

    def fit(self, block: PulseBlock) -> list[FitBlock]:
        """The half that pieces of a long recording can share out."""
        self._plans = None
        return [fits for beams in self.beamformer.process(block) for fits in self.tracker.process(beams)]

    def report(self, fits: Iterable[FitBlock]) -> list[ReportTable]:
        """The half that must see every dwell in order, because tracks run through them."""
        return [table for block in fits for table in self.tester.process(block)]

    def process(self, block: PulseBlock) -> list[ReportTable]:
        return self.report(self.fit(block))

    @property
    def has_plans(self) -> bool:
        return self._plans is not None

    def planned(self, samples: np.ndarray, first_pulse: int) -> ReportTable | None:
        """The report on one cell's next whole dwell, (pulses, channels), if the plans can give it. Else `plan` must."""
        if self._plans is None or self._thread != get_ident():
            return None
        beam_plan, fit_plan, report_plan = self._plans
        if not beam_plan.is_due(first_pulse):
            return None
        beam_plan.samples[:, 0] = samples
        if (beams := beam_plan.run(first_pulse)) is beam_plan.empty:
            table: ReportTable | None = self.tester.empty_report(report_plan.input)
        elif beams is None or fit_plan.run() is None or (table := report_plan.run()) is None:
            return None
        beam_plan.accept(beams)
        return table

    def plan(self, block: PulseBlock) -> list[ReportTable]:
        """As `process`, for one cell's next whole dwell. If that is ordinary, `planned` can take those that follow."""
        if (plans := self._plans) is not None and plans[0].is_due(block.first_pulse):
            tables, self._plans = self.process(block), plans
            return tables
        if not can_be_planned(self.tester.settings):
            return self.process(block)
        self._plans = None
        beams, beam_plan = BeamPlan.recorded(self.beamformer, block)
        if beam_plan is None:
            return self.report(fits for each in beams for fits in self.tracker.process(each))
        fits, fit_plan = FitPlan.recorded(self.tracker, beam_plan.output)
        if fit_plan is None:
            return self.report(fits)
        tables, report_plan = ReportPlan.recorded(self.tester, fit_plan.output)
        if report_plan is not None:
            self._plans, self._thread = (beam_plan, fit_plan, report_plan), get_ident()
        return tables

    def run(self, blocks: Iterable[PulseBlock]) -> Iterator[ReportTable]:
        for block in blocks:
            yield from self.process(block)
