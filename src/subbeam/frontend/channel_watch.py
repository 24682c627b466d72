"""Names the channels that clip or are dead, on the raw samples. The filters that follow would hide both."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from subbeam.core.echoes import Echoes
from subbeam.core.settings import Settings
from subbeam.frontend.range_doppler.beams import energies
from subbeam.frontend.range_doppler.cfar import FEWEST_NEIGHBOURS, median
from subbeam.frontend.range_doppler.nulls import covariances
from subbeam.frontend.step import Step, learning_cells

_FEWEST_AT_RAIL, _NEXT_VALUES = 4, 16
# A live channel may be 12 dB weak, noise and all.
_DEAD_LEVEL = 0.02
_MOST_SNAPSHOTS = 256


def clipping_channels(samples: np.ndarray) -> set[int]:
    """Those of (pulses, cells, channels) whose I or Q sits at its largest value more often than rounding explains."""
    parts, width = samples.view(np.float32).reshape(len(samples), -1), 2 * samples.shape[2]
    by_cell = np.maximum(np.fmax.reduce(parts, axis=0), -np.fmin.reduce(parts, axis=0)).reshape(-1, width)
    rails, found = np.fmax.reduce(by_cell, axis=0), set()
    cells, columns = np.nonzero(by_cell >= rails)
    ties = np.bincount(columns, (np.abs(parts[:, cells * width + columns]) >= rails[columns]).sum(axis=0), width)
    for column in np.flatnonzero((ties >= _FEWEST_AT_RAIL) & (rails > 0) & np.isfinite(rails)).tolist():
        own = np.abs(parts[:, column::width])
        below = np.sort(own[own < rails[column]])[::-1]
        # A noise-free steady signal ties too, but then nothing lies below, or only rounding errors do.
        if len(below) > 1 and 0 < below[0] < 0.9999 * rails[column]:
            is_fine = (np.diff(below[:_NEXT_VALUES]) < -1e-6 * rails[column]).all()
            if is_fine or ties[column] >= 4 * np.count_nonzero(below > 0.9999 * below[0]) + _NEXT_VALUES:
                found.add(column // 2)
    return found


def silent_channels(samples: np.ndarray) -> set[int]:
    """Those of (pulses, cells, channels) far under the others. Echoes cancel in few cells, and leave the noise."""
    samples = samples.astype(complex)
    levels = energies(samples.transpose(1, 2, 0))
    samples, levels = (samples[:, usable := np.isfinite(levels).all(axis=1) & levels.any(axis=1)], levels[usable])
    if not len(levels):
        return set()
    is_quiet = median((levels / (median(levels)[:, None] + 1e-300)).T) < _DEAD_LEVEL
    if is_quiet.any() and len(levels) < FEWEST_NEIGHBOURS:
        snapshots = samples.reshape(-1, samples.shape[2])
        noise = np.linalg.eigvalsh(covariances(snapshots))[::-1][min(snapshots.shape) // 2]
        is_quiet &= levels.sum(axis=0) <= _DEAD_LEVEL * max(noise, 0)
    return set(np.flatnonzero(is_quiet).tolist())


class ChannelWatch(Step):
    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return bool(settings.doppler or settings.remove_static or settings.replica is not None or settings.band_hz)

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if batch.detected:
            return [batch]
        dwells, array, settings = batch.dwells, self.array, self.settings
        few = np.flatnonzero(np.isin(dwells.cells, learning_cells(dwells.total_cells)))
        # Only those steps are sure to be sent every cell.
        has_all = settings.doppler or settings.remove_static or settings.replica is not None
        expected = np.ones(array.channels, np.float32)
        if array.gains is not None:
            expected = np.minimum(expected, np.abs(array.gains) / np.median(np.abs(array.gains)) + 1e-6)
        if array.noise_powers is not None:
            expected = np.minimum(expected, np.sqrt(array.noise_powers / np.median(array.noise_powers)) + 1e-6)

        def faults(samples: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]]:
            clipping = clipping_channels(samples if has_all else samples.take(few, axis=1))
            with np.errstate(invalid="ignore"):
                silent = silent_channels(
                    samples[:: 1 + len(samples) * len(few) // _MOST_SNAPSHOTS, few] / expected
                ) - set(array.dead_channels)
            return tuple(sorted(clipping.union(dwells.overdriven))), tuple(sorted(silent))

        done, start = [], 0
        for (overdriven, silent), alike in groupby(map(faults, batch.samples)):
            part = batch.part(start, start := start + len(list(alike)))
            done.append(replace(part, dwells=replace(part.dwells, overdriven=overdriven, silent=silent)))
        return done
