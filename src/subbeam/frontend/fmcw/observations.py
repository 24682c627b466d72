"""Takes from a range-Doppler cube the observations of each peak, free of every other echo, and measures their noise.

Two weighted sums of the bins about a peak hold its echo: the peak itself, and its slope along Doppler, which tells
apart targets of nearly the same speed. Both have nulls on the peaks that would leak into them, since a leak would be
counted as a further target.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.peaks import Peaks, medians, over_median, signed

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
_NOISE_BINS = 36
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
    """Unwrapped (peaks, bins), and their (peaks, sums, bins) weights, which give independent noise of the map's power.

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
    return bins, (weights * (1 - 2 * (bins[:, None] % 2))).astype(np.float32)


@lru_cache(maxsize=16)
def _lattice(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Where to look for noise, the nearest first: off a peak's own row and column, along which its sidelobes lie."""
    gap = min(2 * _INDEPENDENT_BINS, width // 2)
    down = np.arange(_INDEPENDENT_BINS, height - _INDEPENDENT_BINS + 1, _INDEPENDENT_BINS)
    rows, columns = (each.ravel() for each in np.meshgrid(down, np.arange(gap, width - gap + 1, _INDEPENDENT_BINS)))
    # The receiver's filters make the noise depend on range, so a step in range counts for more.
    distances = np.minimum(rows, height - rows) + 4 * np.minimum(columns, width - columns)
    nearest = np.resize(np.argsort(distances, kind="stable"), _NOISE_BINS)
    return rows[nearest], columns[nearest]


def noise_levels(power: np.ndarray, peaks: Peaks, wanted: np.ndarray, looks: int) -> np.ndarray:
    """(wanted,) the mean power of the noise in the map at those peaks, from the quiet bins around each."""
    (height, width), own = power.shape, peaks.take(wanted)
    median_over_mean = 1 - 1 / (3 * looks)  # of a gamma distribution
    if height == 1:
        return own.floor**2 / median_over_mean
    down, along = _lattice(height, width)
    rows, columns = (np.rint(bins).astype(int)[:, None] for bins in (own.doppler_bin, own.range_bin))
    around = medians(power[(rows + down) % height, (columns + along) % width])
    # A strong echo's phase noise raises the noise at its own range alone. Its sidelobes are nulled, and do not.
    spill = hann.envelope(np.abs(peaks.apart(power.shape)[0][wanted])) @ peaks.amplitude
    at_range = medians(power.T[columns[:, 0] % width]) - (2 * spill * hann.envelope(np.array(height / 4))) ** 2
    return np.maximum(around, at_range / over_median(looks, _RAISED_CHANCE)) / median_over_mean


class Group(NamedTuple):
    """Channels of a wide array that share a range filter, and how many bins the echoes lie past their peaks there."""

    channels: np.ndarray
    own_shifts: np.ndarray  # (wanted, channels)
    shifts: np.ndarray  # (peaks,) for the nulls


class PeakFilters:
    """The range and Doppler filters of the peaks at the indices `wanted`.

    Args:
        shape: Of the map: Doppler bins, or 1 if the loops were not transformed, and range bins.
        noise: (wanted,) its power in the map.
        spread_bins: How far an echo's range may lie from its peak's in some channel.
    """

    def __init__(
        self, shape: tuple[int, ...], peaks: Peaks, wanted: np.ndarray, noise: np.ndarray, spread_bins: float = 0.0
    ) -> None:
        self._shape, self._peaks, self._wanted, self._is_wide = shape, peaks, wanted, spread_bins > 0
        self._in_range, in_doppler = (each[wanted] for each in peaks.apart(shape))
        range_gap, doppler_gap = np.abs(self._in_range), np.abs(in_doppler)
        self._amplitudes = peaks.amplitude / np.sqrt(noise)[:, None].clip(_DEEPEST_NULL * peaks.amplitude[0])
        # The slope reaches a bin further than the window.
        leaks = self._amplitudes * hann.envelope(range_gap - spread_bins) * hann.envelope(doppler_gap - 1)
        leaks *= (leaks > _HARMLESS_LEAK) & (np.maximum(range_gap, doppler_gap) >= hann.MAIN_LOBE_BINS)
        # A null costs less signal the further off it is.
        self._range_leaks, doppler_leaks = leaks * (range_gap > doppler_gap), leaks * (range_gap <= doppler_gap)
        if shape[0] > 1:
            nulls = _nulls(doppler_leaks, in_doppler, self._amplitudes, min(_MOST_NULLS, shape[0] // 4))
            self._rows, self._doppler_weights = _weights(peaks.doppler_bin[wanted], *nulls, shape[0], 2)

    def _range_filters(self, group: Group | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """(wanted, bins) and their weights, and (wanted, 1, 1, channels) factors that give all channels one gain."""
        own, apart, width = self._peaks.range_bin[self._wanted], self._in_range, self._shape[1]
        shifts = 0.0 if group is None else group.own_shifts.mean(axis=1)
        if group is not None:
            apart = apart + group.shifts - np.reshape(shifts, (-1, 1))
        nulls = _nulls(self._range_leaks, apart, self._amplitudes, min(_MOST_NULLS, width // 8))
        bins, weights = _weights(own + shifts, *nulls, width, 1)
        places = own[:, None] + (0.0 if group is None else group.own_shifts)
        factors: np.ndarray | float = 1.0
        if self._is_wide:
            gains = (weights * (1 - 2 * (bins[:, None] % 2))) @ hann.response(places[:, None] - bins[..., None], width)
            if group is None:
                self._gains = gains
            factors = (self._gains / gains)[:, None].astype(np.float32)
        return bins % width, weights[:, 0], factors

    def _rows_at_range(self, spectra: np.ndarray, group: Group | None) -> np.ndarray:
        """(wanted, frames, loops or Doppler bins, channels)."""
        columns, weights, factors = self._range_filters(group)
        near = spectra[:, :, columns] if group is None else spectra[:, :, columns[..., None], group.channels]
        return np.einsum("pb,flpbc->pflc", weights, near) * factors

    def observations(self, spectra: np.ndarray, group: Group | None = None) -> np.ndarray:
        """(wanted, frames, 2, channels): each peak and its slope, in noise of the cube's own power. Or else the loops.

        Args:
            spectra: (frames, Doppler bins or loops, range bins, channels).
            group: Only these channels. The call for all of them must come first.
        """
        if self._shape[0] == 1:
            return self._rows_at_range(spectra, group)
        columns, weights, factors = self._range_filters(group)
        rows, columns = self._rows[:, :, None] % self._shape[0], columns[:, None]
        near = (
            spectra[:, rows, columns]
            if group is None
            else spectra[:, rows[..., None], columns[..., None], group.channels]
        )
        return (self._doppler_weights @ (weights[:, None, None] @ near)[..., 0, :]).swapaxes(0, 1) * factors

    def partial_sums(self, spectra: np.ndarray, group: Group | None = None, *, count: int) -> np.ndarray:
        """(wanted, frames, count, channels): `count` runs of loops, each added in phase at the peak's own Doppler.

        The published methods need such a sequence. Doppler bins that hold another echo are emptied first.
        """
        rows, loops = self._rows_at_range(spectra, group), self._shape[0]
        if loops == 1:
            return rows
        doppler_bins, levels = self._peaks.doppler_bin[self._wanted, None], (np.abs(rows) ** 2).sum(axis=(1, 3))
        is_own = np.abs(signed(np.arange(loops) - doppler_bins, loops)) < 2
        rows *= (is_own | (levels < _LOUD * medians(levels)[:, None]))[:, None, :, None]
        turns = np.exp(-2j * np.pi * doppler_bins * np.arange(loops) / loops).astype(np.complex64)
        series = scipy.fft.ifft(rows, axis=2) * turns[:, None, :, None]
        # The runs share the window's energy as evenly as whole loops can.
        energy = hann.window(loops) ** 2 / (loops * hann.POWER)
        starts = np.cumsum(energy).searchsorted(np.arange(count) / count)
        starts = np.maximum.accumulate(starts - np.arange(count)).clip(0, loops - count) + np.arange(count)
        return np.add.reduceat(series, starts, axis=2) / np.sqrt(np.add.reduceat(energy, starts))[:, None]
