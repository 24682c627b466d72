"""Lets calls of `resolve` on one dwell each share their plans, while each is still judged on its own pulses alone."""

from dataclasses import replace
from functools import lru_cache
from threading import get_ident

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd
from subbeam.frontend.noise import NoiseLearner
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain
from subbeam.stages.dwell_plan import can_be_planned
from subbeam.tracks.plots import unsmoothed, with_tracks


class _LoneDwells:
    """Its chain has no front end and no tracks, so nothing carries over from one dwell to the next."""

    def __init__(self, array: Array, settings: Settings, noise: NoiseLearner) -> None:
        self._array, self._settings, self._noise = array, replace(settings, tracks=False), noise
        self._tracks = settings.tracks
        self._chain: Chain | None = None
        self._next_pulse = 0

    def resolve(self, samples: np.ndarray) -> ReportTable | None:
        if not self._noise.finds_nothing_in(samples):
            return None
        chain = self._chain
        if chain is None or (table := chain.planned(samples[:, 0], self._next_pulse)) is None:
            chain = Chain(self._array, self._settings)
            chain.beamformer.front_end.steps.clear()
            chain.process(PulseBlock(samples=samples[:0]))  # plans are made only in a stream that has begun
            (table,) = chain.plan(PulseBlock(samples=samples))
            if chain.has_plans:
                self._chain, self._next_pulse = chain, len(samples)
        else:
            self._next_pulse += len(samples)
        table = replace(table, end=True, columns=table.columns | {"first_pulse": np.zeros(1, np.int64)})
        # No track is confirmed by one dwell.
        return with_tracks(table, unsmoothed(table.columns["count"].item()), self._array) if self._tracks else table


@lru_cache(maxsize=8)
def _kept(array: Array, settings: Settings, thread: int) -> _LoneDwells | None:
    steps = FrontEnd(array, settings).steps
    suits = can_be_planned(settings) and len(steps) == 1
    return _LoneDwells(array, settings, steps[0]) if suits and isinstance(steps[0], NoiseLearner) else None


def resolve_lone_dwell(samples: np.ndarray, array: Array, settings: Settings) -> ReportTable | None:
    """The report on checked complex64 (dwell, 1, channels), or None if the front end has work to do on them."""
    kept = _kept(array, settings, get_ident())
    return None if kept is None else kept.resolve(samples)
