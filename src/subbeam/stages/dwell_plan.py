"""Runs the three stages on one cell's next dwell with no Python between their kernels.

A block of one dwell costs ten times its arithmetic in checks, buffers and small arrays. So the kernel calls of one
ordinary dwell are recorded, and later dwells are run by making the same calls on the same buffers. A dwell that is not
ordinary goes through the stages as usual, so the reports are the same either way.
"""

import math
import threading
from typing import Any

import numpy as np

from subbeam.core.blocks import NO_TIME, FitBlock
from subbeam.core.flags import Flag
from subbeam.core.settings import Settings
from subbeam.detection.model_order import Decisions, select_orders
from subbeam.reports.table import ReportTable
from subbeam.simd.tape import Call
from subbeam.simd.vectors import LANES
from subbeam.stages.beamformer.search import search
from subbeam.stages.tester.targets import Found, describe
from subbeam.stages.tester.tester import Tester
from subbeam.stages.tracker.review import Review, review_rows

_WHOLE_KEYS = ("first_pulse", "pulses", "time_ns", "flags", "cell", "count", "bad_pulses")
_MAX_TARGETS, _POOR_FIT = int(Flag.MAX_TARGETS), int(Flag.POOR_FIT)


def can_be_planned(settings: Settings) -> bool:
    """Whether a dwell's fit depends on nothing but that dwell and what has been learned of the receiver."""
    others = settings.memory or settings.coherent or settings.interference_cells is not None
    return settings.method == "newton" and not others


class DwellPlan:
    """Made from the calls that took `samples` to `block`, and that to its report."""

    def __init__(self, samples: np.ndarray, calls: dict[Any, list[Call]], block: FitBlock, tester: Tester) -> None:
        self.samples, self.thread, self._block, self._tester = samples, threading.get_ident(), block, tester
        last = {kernel: each[-1] for kernel, each in calls.items()}
        self._review: Review = last[review_rows].find(Review)
        self._decisions: Decisions = last[select_orders].find(Decisions)
        self._found: Found = last[describe].find(Found)
        order = list(last)
        # The tracker's kernels, each with the scratch memory that is its first argument.
        self._fits = [
            (last[kernel].arguments[0], last[kernel].bound()) for kernel in order[1 : order.index(select_orders)]
        ]
        self._search, self._select, self._describe = (last[each].bound() for each in (search, select_orders, describe))
        self._zeroed = *block.fits, self._review.doubtful, self._found.covariance
        self._depth, self._pulses = block.fits.powers.shape[1], len(samples)
        self._known_noise = tester.settings.noise_power
        self._labels = block.dwells.cell_labels

    @staticmethod
    def suits(calls: dict[Any, list[Call]], blocks: list[FitBlock]) -> bool:
        """Whether the dwell was ordinary: one occupied row, fitted once, on all its pulses."""
        if len(blocks) != 1 or len(blocks[0].pulses) != 1 or len(calls.get(review_rows, ())) != 1:
            return False
        block, review = blocks[0], calls[review_rows][0].find(Review)
        is_whole = block.pulses[0] == block.survey.snapshots and review.live_pulses[0] >= block.pulses[0]
        return bool(
            is_whole and block.redundancy[0] == 1 and not len(block.survey.suspects) and next(iter(calls)) is search
        )

    def run(self, first_pulse: int) -> ReportTable | None:
        """The report on what `samples` holds, or None, with no trace left, if the dwell is not ordinary."""
        block, review, decisions = self._block, self._review, self._decisions
        occupied, suspects = self._search()
        if suspects or block.survey.good_pulses[0] != self._pulses:
            return None
        block.dwells.first_pulse[0] = first_pulse
        if not occupied:
            return self._tester.empty_report(block)
        energy = block.survey.energy[0]
        if self._known_noise:
            block.known_noise[0] = self._known_noise / energy
        for column in self._zeroed:
            column.fill(0)
        for scratch, fit in self._fits:
            scratch[0] = LANES
            fit()
        if review.doubtful[0] and (
            review.impulses[0] or review.unevenness[0] > 1 or review.live_pulses[0] < self._pulses
        ):
            review.impulses[0], review.unevenness[0], review.live_pulses[0] = 0, 1, math.inf
            review.excess.fill(0)
            return None
        decisions.statistics.fill(math.nan)
        decisions.thresholds.fill(math.nan)
        self._select()
        flags = (decisions.counts.item() == self._depth) * _MAX_TARGETS | decisions.poor.item() * _POOR_FIT
        count, rows_with_targets = self._describe()
        whole = [first_pulse, self._pulses, NO_TIME, flags | self._found.flags.item(), 0, count, 0]
        columns = dict(zip(_WHOLE_KEYS, np.array(whole)[:, None], strict=True))
        columns["noise_power"], columns["misfit_db"] = decisions.noise * energy, 10 * np.log10(decisions.left)
        columns["statistics"], columns["thresholds"] = decisions.statistics.copy(), decisions.thresholds.copy()
        for key, values in self._labels.items():
            columns[key] = values.copy()
        return self._tester.finished(block.dwells, columns, self._found, count, rows_with_targets)
