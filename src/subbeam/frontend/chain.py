"""The front end: cuts dwells, and takes them through the steps that the settings ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blas import one_thread
from subbeam.core.blocks import PulseBlock
from subbeam.core.echoes import Echoes
from subbeam.core.settings import Settings
from subbeam.frontend.band import BandSelector
from subbeam.frontend.channel_watch import ChannelWatch
from subbeam.frontend.clutter import ClutterFilter
from subbeam.frontend.compression import PulseCompressor
from subbeam.frontend.detector import EchoDetector
from subbeam.frontend.dwells import DwellCutter
from subbeam.frontend.fmcw.step import ChirpDetector
from subbeam.frontend.gains import GainLearner
from subbeam.frontend.noise import NoiseLearner
from subbeam.frontend.step import Findings, Step, learning_cells

# Says which of some cell numbers a shard reports.
OwnCells = Callable[[np.ndarray], np.ndarray]
# In the order in which they act.
_STEPS: tuple[type[Step], ...] = (
    ChirpDetector,
    ChannelWatch,
    BandSelector,
    PulseCompressor,
    ClutterFilter,
    EchoDetector,
    NoiseLearner,
    GainLearner,
)


def _wanted(settings: Settings) -> list[type[Step]]:
    return [step for step in _STEPS if step.is_wanted(settings)]


def _kept(settings: Settings, cells: np.ndarray, own: OwnCells) -> np.ndarray:
    return own(cells) | np.isin(cells, settings.interference_cells or ())


def needed_cells(settings: Settings, cells: np.ndarray, total_cells: int, own: OwnCells) -> np.ndarray:
    """Which of `cells` a shard must be sent, so that its front end does what that of a single shard would."""
    if any(step.needs_every_cell for step in _wanted(settings)):
        return np.ones(len(cells), bool)
    return _kept(settings, cells, own) | np.isin(cells, learning_cells(total_cells))


class FrontEnd:
    """Pulse blocks in, dwells out. With `own`, the shards part here, after the last step."""

    def __init__(self, array: Array, settings: Settings, own: OwnCells | None = None) -> None:
        self.findings = Findings()
        self._settings, self._own = settings, own
        self.cutter = DwellCutter(
            settings.dwell_pulses,
            self.findings.counters,
            whole_runs=bool(settings.band_hz),
            keeps_time=settings.doppler or settings.remove_static,
        )
        self.steps = [step(array, settings, self.findings) for step in _wanted(settings)]

    def push(self, block: PulseBlock) -> list[Echoes]:
        if block.timeless:
            self._settings.check_timeless()
        if len(block.samples) and block.sweep is None:
            self._settings.check_pulses("range_m" in block.cell_labels, block.pulse_rate_hz)
        for step in self.steps if len(block.samples) else ():
            step.check(block)
        batches = self.cutter.push(block)
        with one_thread():
            for step in self.steps:
                batches = [
                    done
                    for batch in batches
                    for done in (step(batch) if len(batch.samples) or step.holds_dwells else [batch])
                ]
        return batches if self._own is None else [self._own_part(batch, self._own) for batch in batches]

    def _own_part(self, batch: Echoes, own: OwnCells) -> Echoes:
        kept = _kept(self._settings, batch.dwells.cells, own)
        # A shard with no cell of its own still has to keep count of the pulses.
        return batch if kept.all() else batch.of_cells(np.flatnonzero(kept) if kept.any() else np.zeros(1, np.int64))

    def to_save(self) -> dict[str, Any]:
        return {type(step).__name__: saved for step in self.steps if (saved := step.to_save()) is not None}

    def restore(self, saved: dict[str, Any]) -> None:
        for step in self.steps:
            if type(step).__name__ in saved:
                step.restore(saved[type(step).__name__])
