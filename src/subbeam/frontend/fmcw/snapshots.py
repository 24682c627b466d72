"""Gives each peak of a range-Doppler map snapshots that hold no other echo, in white noise.

Two sums of the bins about a peak hold its echo: the peak itself, and its slope along Doppler, which tells apart targets
of nearly the same speed. Both have nulls on the peaks that would leak into them, since a leak would be counted as a
further target. Quiet bins nearby supply the noise against which the targets are counted.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.peaks import Peaks, medians, over_median

_MOST_NULLS = 6
# A leak is harmless below this share of the noise's amplitude.
_HARMLESS_LEAK = 0.2
# A null is made this wide to either side, since a peak may be more than one tone.
_NULL_HALF_WIDTH_BINS = 0.1
_STEP_BINS = 1e-3  # over which a slope is taken
_NULL_DEPTH = 100.0  # of the noise's power over what a null leaves
_DEEPEST_NULL = 1e-5  # in amplitude, as single precision allows
# Bins this far apart share no noise.
_INDEPENDENT_BINS = 3
_FEWEST_NOISE_BINS = 24
# A bin with this many times the noise's power holds an echo.
_LOUD = 2.5
# Noise alone lifts a median this far above itself only seldom: as far as it lifts one bin with this chance.
_RAISED_CHANCE = 0.2


def _nulls(leaks: np.ndarray, apart: np.ndarray, amplitudes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """(peaks, nulls): how far off the worst of each row's `leaks` lie, and how strong they are; 0 for none."""
    worst = np.argsort(-leaks, axis=1)[:, : min(most, int(np.count_nonzero(leaks, axis=1).max()))]
    rows = np.arange(len(leaks))[:, None]
    is_null = leaks[rows, worst] > 0
    return apart[rows, worst] * is_null, amplitudes[rows, worst] * is_null


def _weights(
    own: np.ndarray, apart: np.ndarray, amplitudes: np.ndarray, length: int, sums: int
) -> tuple[np.ndarray, np.ndarray]:
    """(peaks, bins) and their weights (peaks, sums, bins), which give independent noise of the map's own power.

    The first sum is a Hann window at the fractional bin `own`, changed as little as the nulls allow.
    """
    own, sides = own[:, None], np.array([-1, 1])[:, None, None] * _STEP_BINS
    nulls = own + apart
    below = np.where(amplitudes > 0, np.floor(nulls), np.rint(own))
    bins = np.hstack([np.rint(own) + np.arange(-1, 2), below, below + 1]).astype(np.int64)
    lower, upper = hann.response((np.hstack([own, nulls]) + sides)[:, :, None] - bins[..., None], length)
    lags = (bins[..., None] - bins[:, None]) % (2 * length)
    is_new = ~np.tril(lags % length == 0, -1).any(axis=2, keepdims=True)  # a bin may be there twice
    shapes = [(upper + lower) * is_new / 2, (upper - lower) * is_new * (_NULL_HALF_WIDTH_BINS / _STEP_BINS / 2)]
    costs = np.where(is_new & is_new.transpose(0, 2, 1), hann.overlaps(length, 1)[lags], np.eye(bins.shape[1]))
    for shape in shapes if apart.size else ():
        leaks = shape[..., 1:] * amplitudes[:, None]
        costs += _NULL_DEPTH * leaks @ leaks.transpose(0, 2, 1)
    wanted = np.stack([shape[..., 0] for shape in shapes[:sums]], axis=2)
    weights = np.linalg.solve(costs, wanted).transpose(0, 2, 1)
    noise = hann.overlaps(length, 2)[lags] / hann.POWER
    for index in range(sums):
        shares = weights[:, : index + 1] @ noise
        if index:
            weights[:, 1] -= weights[:, 0] * (shares[:, 0] * weights[:, 1]).sum(axis=1, keepdims=True)
        weights[:, index] /= np.sqrt((shares[:, index] * weights[:, index]).sum(axis=1, keepdims=True))
    return bins % length, (weights * (1 - 2 * (bins[:, None] % 2))).astype(np.float32)


@lru_cache(maxsize=16)
def _lattice(height: int, width: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where to look for noise, the nearest first: off a peak's own row and column, along which its sidelobes lie."""
    gap = min(2 * _INDEPENDENT_BINS, width // 2)
    down = np.arange(_INDEPENDENT_BINS, height - _INDEPENDENT_BINS + 1, _INDEPENDENT_BINS)
    rows, columns = (each.ravel() for each in np.meshgrid(down, np.arange(gap, width - gap + 1, _INDEPENDENT_BINS)))
    # The receiver's filters make the noise depend on range, so a step in range counts for more.
    distances = np.minimum(rows, height - rows) + 4 * np.minimum(columns, width - columns)
    nearest = np.resize(np.argsort(distances, kind="stable"), max(2 * count, _FEWEST_NOISE_BINS))
    return rows[nearest], columns[nearest]


@lru_cache(maxsize=16)
def _scrambling(count: int, channels: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((count, channels))).astype(np.complex64)


def _noise(
    spectra: np.ndarray, power: np.ndarray, own: Peaks, spill: np.ndarray, count: int, least_power: float
) -> tuple[np.ndarray, np.ndarray]:
    """(frames, peaks, count, channels) from quiet bins, and (peaks,) its amplitude in the map.

    Fixed random phases take any direction out of those bins. `spill` is each peak's range filled by all the echoes.
    """
    frames, height, channels, width = spectra.shape
    down, along = _lattice(height, width, count)
    columns = np.rint(own.range_bin).astype(int)[:, None]
    rows, around = (np.rint(own.doppler_bin).astype(int)[:, None] + down) % height, (columns + along) % width
    powers, peaks = power[rows, around], np.arange(len(rows))[:, None]
    # A strong echo's phase noise raises the noise at its own range alone. Its sidelobes are nulled, and do not.
    at_range = medians(power.T[columns[:, 0] % width]) - (2 * spill * hann.envelope(np.array(height / 4))) ** 2
    level = np.maximum(medians(powers), at_range / over_median(frames * channels, _RAISED_CHANCE))
    level = np.maximum(level[:, None] / (1 - 1 / (3 * frames * channels)), least_power)  # a median is under the mean
    chosen = peaks, np.argsort(powers > _LOUD * level, kind="stable")[:, :count]
    quiet, powers = spectra.transpose(0, 1, 3, 2)[:, rows[chosen], around[chosen]], powers[chosen]
    if least_power:  # a map without noise has none to give
        quiet, powers = np.ones_like(quiet), np.full_like(powers, frames * channels)
    scales = np.sqrt(level / np.maximum(powers, 1e-30), dtype=np.float32)[..., None]
    return quiet * (scales * _scrambling(count, channels)), np.sqrt(level[:, 0])


class Taken(NamedTuple):
    echoes: np.ndarray  # (frames, peaks, sums, channels)
    noise: np.ndarray | None  # (frames, peaks, the other snapshots, channels)
    level: np.ndarray  # (peaks,) the amplitude of that noise in the map

    def as_pulses(self, peak_error: np.ndarray, slope_error: np.ndarray) -> np.ndarray:
        """(frames, peaks, pulses, channels), each with the same share of a steady echo, as real pulses would have.

        The errors are amplitudes in the map. Neither may stand out of the noise, where it would count as a target.
        """
        if self.noise is None:  # each loop is a pulse already, so noise has to be added
            frames, _, loops, channels = self.echoes.shape
            added = np.maximum(slope_error**2 - self.level**2, 0) / (frames * loops * channels)
            noise = _scrambling(frames * loops, channels).reshape(frames, 1, loops, channels)
            return self.echoes + np.sqrt(added, dtype=np.float32)[:, None, None] * noise
        own = np.maximum(self.level, 1e-30)
        level = np.maximum(own, peak_error)
        parts = np.concatenate([self.echoes, self.noise * (level / own).astype(np.float32)[:, None, None]], axis=2)
        parts[:, :, 1 : self.echoes.shape[2]] *= (level / np.maximum(level, slope_error))[:, None, None]
        return scipy.fft.ifft(parts, axis=2, norm="ortho")


def snapshots_of(
    spectra: np.ndarray, power: np.ndarray, peaks: Peaks, wanted: np.ndarray, pulses: int, least_power: float
) -> Taken:
    """Of the peaks at the indices `wanted`.

    Args:
        spectra: (frames, Doppler bins, channels, range bins). Where `power` has one row, these are the loops instead,
            and each is a pulse.
        least_power: Of the noise in the map, where it has none of its own; or 0.
    """
    (height, width), own = power.shape, peaks.take(wanted)
    in_range, in_doppler = (each[wanted] for each in peaks.apart(power.shape))
    reach, sums, level = hann.envelope(np.abs(in_range)), 1 + (pulses >= 4), own.floor
    if height > 1:
        noise, level = _noise(spectra, power, own, reach @ peaks.amplitude, pulses - sums, least_power)
    amplitudes = peaks.amplitude / level[:, None].clip(_DEEPEST_NULL * peaks.amplitude[0])
    # The slope reaches a bin further than the window.
    leaks = amplitudes * reach * hann.envelope(np.abs(in_doppler) - 1)
    leaks *= (leaks > _HARMLESS_LEAK) & (np.maximum(np.abs(in_range), np.abs(in_doppler)) >= hann.MAIN_LOBE_BINS)
    # A null costs less signal the further off it is.
    by_range = np.abs(in_range) > np.abs(in_doppler)
    nulls = _nulls(leaks * by_range, in_range, amplitudes, min(_MOST_NULLS, width // 8))
    columns, range_weights = _weights(own.range_bin, *nulls, width, 1)
    by_bins = spectra.transpose(0, 1, 3, 2)
    if height == 1:
        return Taken(np.einsum("pb,flpbc->fplc", range_weights[:, 0], by_bins[:, :, columns]), None, level)
    nulls = _nulls(leaks * ~by_range, in_doppler, amplitudes, min(_MOST_NULLS, height // 4))
    rows, doppler_weights = _weights(own.doppler_bin, *nulls, height, sums)
    near = by_bins[:, rows[:, :, None], columns[:, None]]
    return Taken(doppler_weights @ (range_weights[:, None] @ near)[..., 0, :], noise, level)
