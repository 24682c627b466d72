"""Runs a stage on one cell's next dwell with no Python between its kernels.

A block of one dwell costs ten times its arithmetic in checks, buffers and small arrays. So the kernel calls of one
ordinary dwell are recorded, and later dwells are run by making the same calls on the same buffers: a plan's input is
refilled, and so is its output. A plan gives None, and leaves no trace, for a dwell that is not ordinary. That goes
through the stage as usual, so the reports are the same either way.
"""

import math
from dataclasses import replace
from operator import attrgetter, is_
from typing import Any, Self

import numpy as np

from subbeam.core.beams import BeamBlock, FitBlock, Fits
from subbeam.core.blocks import NO_TIME, PulseBlock, times_ns, with_fields
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.reports.table import ReportTable
from subbeam.simd.tape import Calls, recording
from subbeam.simd.vectors import LANES

_WHOLE_KEYS = ("first_pulse", "pulses", "time_ns", "flags", "cell", "count", "bad_pulses")
_MAX_TARGETS, _POOR_FIT = int(Flag.MAX_TARGETS), int(Flag.POOR_FIT)
_ABOUT_PULSES = attrgetter("stream", "pulse_rate_hz", "frequency_hz", "look", "flags", "end", "overdriven", "timeless")


def can_be_planned(settings: Settings) -> bool:
    """Whether a dwell's fit depends on nothing but that dwell and what has been learned of the receiver."""
    others = settings.memory or settings.coherent or settings.interference_cells is not None
    return settings.method == "newton" and not others


def _is_ordinary(block: BeamBlock | FitBlock) -> bool:
    """One occupied row with all its pulses, in white noise, of which nothing else was told."""
    survey, dwells = block.survey, block.dwells
    return (
        len(survey.energy) == len(survey.occupied) == 1
        and survey.good_pulses[0] == survey.snapshots
        and not (len(survey.suspects) or dwells.overdriven or dwells.end or "cell_flags" in dwells.cell_labels)
        and survey.noise_power is survey.own_snapshots is None
        and (survey.receiver is None or survey.receiver.correlation is None)
    )


class _Fixed:
    """Arrays from which a plan has worked something out, so that they must stay as they were."""

    def __init__(self, block: BeamBlock | FitBlock, *others: np.ndarray) -> None:
        self._arrays = [each.data for each in (block.survey.good_pulses, block.survey.occupied, *others)]
        self._content = b"".join(self._arrays)

    def has_changed(self) -> bool:
        return b"".join(self._arrays) != self._content


class BeamPlan:
    """The beamformer's. It goes past the front end, for as long as that has nothing to do."""

    def __init__(self, beamformer: Any, pulses: PulseBlock, calls: Calls, output: BeamBlock) -> None:
        self.samples, self.output, self._beamformer = pulses.samples, output, beamformer
        self._search, self._about = next(iter(calls.values()))[-1].bound(), self._described(pulses)
        self._cutter, self._until = beamformer.front_end.cutter, beamformer.front_end.idle_until()
        self.empty = replace(
            output,
            survey=replace(output.survey, occupied=output.survey.occupied[:0]),
            beams=output.beams[:0],
            outside=output.outside[:0],
            strongest=None if output.strongest is None else output.strongest[:0],
        )

    @classmethod
    def recorded(cls, beamformer: Any, block: PulseBlock) -> tuple[list[BeamBlock], Self | None]:
        """What the stage makes of `block`, and a plan for the dwells after it if it can have one."""
        was_between = beamformer.front_end.cutter.is_between_dwells
        block = with_fields(block, samples=block.samples.copy())
        with recording() as calls:
            beams = beamformer.process(block)
        suits = (
            was_between
            and len(beams) == len(calls) == 1
            and _is_ordinary(beams[0])
            and not (block.flags or beams[0].dwells.flags[0])
            and block.first_pulse + len(block.samples) < beamformer.front_end.idle_until()
            and np.shares_memory(next(iter(calls.values()))[-1].arguments[0], block.samples)
        )
        return beams, cls(beamformer, block, calls, beams[0]) if suits else None

    @staticmethod
    def _described(block: PulseBlock) -> object:
        labels = [(key, values.tobytes()) for key, values in block.cell_labels.items()]
        cells = block.samples.shape[1:], block.total_cells, None if block.cells is None else block.cells.tobytes()
        return _ABOUT_PULSES(block), labels, cells, getattr(block, "after_shedding", False)

    def is_due(self, first_pulse: int) -> bool:
        return first_pulse < self._until and self._cutter.is_next(first_pulse)

    def outlasts(self, block: PulseBlock) -> bool:
        """Whether it still holds after that block, whichever way the block goes."""
        return block.first_pulse < self._until and self._described(block) == self._about

    def run(self, first_pulse: int) -> BeamBlock | None:
        """`output` or `empty`, for what `samples` holds. Whoever uses it then calls `accept`."""
        occupied, suspects = self._search()
        if suspects or self.output.survey.good_pulses[0] != len(self.samples):
            return None
        self.output.dwells.first_pulse[0] = first_pulse
        return self.output if occupied else self.empty

    def accept(self, beams: BeamBlock) -> None:
        self._cutter.pass_over(len(self.samples))
        self._beamformer.counters["rows_searched"] += 1
        self._beamformer.counters["rows_occupied"] += beams is self.output


class FitPlan:
    """The tracker's."""

    def __init__(self, tracker: Any, block: BeamBlock, calls: Calls, review: Any, output: FitBlock) -> None:
        self.input, self.output, self._review, self._counters = block, output, review, tracker.counters
        # Each kernel, with the scratch memory that is its first argument.
        self._kernels = [(each[-1].arguments[0], each[-1].bound()) for each in calls.values()]
        self._fixed = _Fixed(block, *block.dwells.cell_labels.values())
        self._zeroed, self._known_noise = (*output.fits, review.doubtful), tracker.settings.noise_power

    @classmethod
    def recorded(cls, tracker: Any, block: BeamBlock) -> tuple[list[FitBlock], Self | None]:
        from subbeam.stages.tracker.review import Review, review_rows  # only this stage's process loads its kernels

        with recording() as calls:
            (output,) = outputs = tracker.process(block)
        if not _is_ordinary(block) or len(calls.get(review_rows, ())) != 1:
            return outputs, None
        review, pulses = calls[review_rows][0].find(Review), block.survey.snapshots
        is_whole = output.pulses[0] == pulses <= review.live_pulses[0] and output.redundancy[0] == 1
        is_in_place = all(map(np.shares_memory, calls[review_rows][0].arguments[2:4], (block.beams, block.outside)))
        return outputs, cls(tracker, block, calls, review, output) if is_whole and is_in_place else None

    def run(self) -> FitBlock | None:
        if self._fixed.has_changed():
            return None
        output, review = self.output, self._review
        output.energy[0] = energy = output.survey.energy[0]
        if self._known_noise:
            output.known_noise[0] = self._known_noise / energy
        for column in self._zeroed:
            column.fill(0)
        for scratch, kernel in self._kernels:
            scratch[0] = LANES
            kernel()
        if review.doubtful[0] and (
            review.impulses[0] or review.unevenness[0] > 1 or review.live_pulses[0] < output.pulses[0]
        ):
            review.impulses[0], review.unevenness[0], review.live_pulses[0] = 0, 1, math.inf
            review.excess.fill(0)
            return None
        self._counters["rows_fitted"] += 1
        return output


class ReportPlan:
    """The tester's. Its tables are new, since a caller may keep them."""

    def __init__(self, tester: Any, block: FitBlock, calls: Calls) -> None:
        select, describe = (each[-1] for each in calls.values())
        self.input, self._tester, self._select, self._describe = block, tester, select.bound(), describe.bound()
        self._decisions, self._found = select.arguments[-1], describe.arguments[-1]
        self._fixed, self._depth = _Fixed(block, block.pulses, block.redundancy), block.fits.powers.shape[1]

    @classmethod
    def recorded(cls, tester: Any, block: FitBlock) -> tuple[list[ReportTable], Self | None]:
        with recording() as calls:
            tables = tester.process(block)
        if not _is_ordinary(block) or block.redundancy[0] != 1:
            return tables, None
        select, describe = (each[-1] for each in calls.values())
        test = select.arguments[2]
        used, given = (*describe.find(Fits), test.known_noise, test.along_noise), block.fits
        if not all(map(is_, used, (*given, block.known_noise, block.along_noise))):
            return tables, None
        return [table.take(np.arange(1)) for table in tables], cls(tester, block, calls)

    def run(self) -> ReportTable | None:
        block, decisions, found = self.input, self._decisions, self._found
        if self._fixed.has_changed() or not 0 <= block.fits.fitted.item() <= self._depth:
            return None
        decisions.statistics.fill(math.nan)
        decisions.thresholds.fill(math.nan)
        found.covariance.fill(0)
        self._select()
        flags = (decisions.counts.item() == self._depth) * _MAX_TARGETS | decisions.poor.item() * _POOR_FIT
        targets, rows_with_targets = self._describe()
        dwells = block.dwells
        flags |= found.flags.item() | dwells.flags.item()
        whole = dwells.first_pulse.item(), dwells.pulses.item(), dwells.time_ns.item(), flags, dwells.cells.item()
        columns = dict(zip(_WHOLE_KEYS, np.array([*whole, targets, 0])[:, None], strict=True))
        columns["noise_power"], columns["misfit_db"] = decisions.noise * block.energy, 10 * np.log10(decisions.left)
        columns["statistics"], columns["thresholds"] = decisions.statistics.copy(), decisions.thresholds.copy()
        for key, values in dwells.cell_labels.items():
            columns[key] = values.copy()
        return self._tester.finished(dwells, columns, found, targets, rows_with_targets)


class PlannedBeamformer:
    """A beamformer in a process of its own. For a block under `most_bytes`, what it gives holds only until the next."""

    def __init__(self, beamformer: Any, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._stage, self.counters, self.front_end = beamformer, beamformer.counters, beamformer.front_end
        self._plan: BeamPlan | None = None

    def process(self, block: PulseBlock) -> list[BeamBlock]:
        plan = self._plan = self._plan if self._plan and self._plan.outlasts(block) else None
        if block.samples.shape[:2] != (self._stage.settings.dwell, 1) or block.samples.nbytes >= self._most_bytes:
            return self._stage.process(block)
        if block.heading_deg is not None or block.site is not None or block.pulse_times_s is not None:
            return self._stage.process(block)
        if plan is None:
            results, self._plan = BeamPlan.recorded(self._stage, block)
            return results
        plan.samples[:] = block.samples
        if not plan.is_due(block.first_pulse) or (beams := plan.run(block.first_pulse)) is None:
            return self._stage.process(block)
        beams.dwells.time_ns[:] = NO_TIME if block.time_ns is None else times_ns(block, beams.dwells.first_pulse)
        plan.accept(beams)
        return [beams]


class Planned:
    """A tracker or a tester in a process of its own. It plans for a block that comes again, refilled."""

    def __init__(self, stage: Any, kind: type[FitPlan] | type[ReportPlan]) -> None:
        self._stage, self._kind, self.counters = stage, kind, stage.counters
        self._plan: FitPlan | ReportPlan | None = None
        self._latest: Any = None

    def process(self, block: Any) -> list[Any]:
        is_new, self._latest = block is not self._latest, block
        if self._plan is not None and id(block) == id(self._plan.input):
            return self._stage.process(block) if (result := self._plan.run()) is None else [result]
        if is_new:
            return self._stage.process(block)
        results, plan = self._kind.recorded(self._stage, block)
        self._plan = plan or self._plan
        return results
