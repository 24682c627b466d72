"""Finds the echoes in the cubes of one dwell's frames, and gives each its observations and its noise."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS, Sweep
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.aliases import Aliases
from subbeam.frontend.fmcw.observations import PeakFilters, noise_levels
from subbeam.frontend.fmcw.peaks import MOST_PEAKS, Peaks, find_peaks, median_power

# Rounding errs by 1/6 of a squared step, but may gather in one direction, and add in phase over the loops.
_ROUNDING_POWER, _ROUNDING_POWER_PER_LOOP = 1.5, 0.2
# Both in steps of the converter.
_DITHERING_POWER, _LARGEST_SPUR = 0.6, 0.5
# The error in a fast echo's peak and slope, over its amplitude and the relative sweep. Found on simulated sweeps of
# 1 to 4 GHz, as the least that count one reflector as one.
_PEAK_BLUR, _SLOPE_BLUR = 0.1, 2.0


@dataclass(frozen=True)
class ChirpEchoes:
    """Each array has one row for each echo, the strongest first."""

    observations: np.ndarray  # (echoes, observations, channels) complex64, as if all transmitters sent at once
    noise_power: np.ndarray  # in one channel of one observation
    range_bin: np.ndarray  # fractional
    doppler_bin: np.ndarray  # fractional and signed, with the alias that fits best
    in_doubt: np.ndarray  # bool: whether another alias fits as well
    cells: np.ndarray
    floor_power: float = 0.0  # the usual noise power, in the same units
    left_out: int = 0  # echoes for which there was no cell
    is_undithered: bool = False  # whether the converter's rounding stands in for the noise

    def take(self, indices: np.ndarray) -> "ChirpEchoes":
        return replace(self, **{key: each[indices] for key, each in vars(self).items() if isinstance(each, np.ndarray)})


class EchoFinder:
    """Cell number = range bin + the number of range bins x the echo's rank in strength at that range.

    Args:
        in_sequence: Give `sweep.pulses` partial sums of each frame's loops, in place of a peak and its slope.
    """

    def __init__(self, sweep: Sweep, array: Array, in_sequence: bool) -> None:
        self._sweep, self._channels = sweep, array.channels
        self._nearest_bin, self._farthest_bin, reach = sweep.range_limits()
        self.range_bins = math.ceil(reach) + 1  # so that cells keep their numbers whatever the limits on range
        self._has_doppler = sweep.loops >= FEWEST_DOPPLER_LOOPS
        self._ranks = sweep.peaks_per_range if self._has_doppler else 1
        self.cells = self.range_bins * self._ranks
        self.is_in_sequence = in_sequence or not self._has_doppler
        self.observations_per_frame = (sweep.pulses if in_sequence else 2) if self._has_doppler else sweep.loops
        self._relative_sweep = sweep.bandwidth_hz / sweep.frequency_hz if sweep.has_metres else 0.0
        self._aliases = Aliases(array, sweep) if sweep.transmitters > 1 else None

    def no_echoes(self, frames: int) -> ChirpEchoes:
        none = np.zeros(0)
        return ChirpEchoes(
            observations=np.zeros((0, frames * self.observations_per_frame, self._channels), np.complex64),
            noise_power=none,
            range_bin=none,
            doppler_bin=none,
            in_doubt=none.astype(bool),
            cells=none.astype(np.int64),
        )

    def __call__(self, spectra: np.ndarray, power: np.ndarray, is_rounded: bool) -> ChirpEchoes:
        """The echoes of one dwell.

        Args:
            spectra: (frames, Doppler bins or loops, range bins, channels).
            power: Their map, added over the frames and the channels.
            is_rounded: Whether the samples were whole numbers.
        """
        frames, loops, length, channels = spectra.shape
        # A still scene repeats in every loop, so the loops are not counted as separate looks.
        looks, added = frames * channels, spectra.size // power.size
        # Without noise to dither it, the rounding's error gathers into tones.
        floor_power = median_power(power) / added
        is_undithered = is_rounded and floor_power < _DITHERING_POWER
        gain = length * len(power) * (hann.MEAN**2 / hann.POWER) ** (1 + self._has_doppler)
        peaks = find_peaks(power, looks, is_undithered * _LARGEST_SPUR**2 * gain * added)
        wanted, cells, left_out = self._cells_of(peaks)
        if not len(wanted):
            return replace(self.no_echoes(frames), floor_power=floor_power, is_undithered=is_undithered)
        own, noise = peaks.take(wanted), noise_levels(power, peaks, wanted, added)
        if is_undithered:
            noise = np.maximum(noise, max(_ROUNDING_POWER, _ROUNDING_POWER_PER_LOOP * loops) * added)
        filters = PeakFilters(power.shape, peaks, wanted, noise)
        take = partial(filters.partial_sums, count=self._sweep.pulses) if self.is_in_sequence else filters.observations
        taken, doppler_bins, in_doubt = take(spectra), own.doppler_bin, np.zeros(len(wanted), bool)
        if not self._has_doppler:
            steps = (taken[:, :, 1:] * taken[:, :, :-1].conj()).sum(axis=(1, 2, 3))
            doppler_bins = np.angle(steps) * loops / math.tau
        if self._aliases is not None:
            joined = taken.reshape(len(wanted), -1, channels)
            joined, doppler_bins, in_doubt = self._aliases.undo(joined, doppler_bins, noise / added)
            taken = joined.reshape(taken.shape)
        noise = self._with_blur(taken, noise, own.amplitude, doppler_bins)
        return ChirpEchoes(
            observations=taken.reshape(len(wanted), -1, channels),
            noise_power=noise / added,
            range_bin=own.range_bin,
            doppler_bin=doppler_bins,
            in_doubt=in_doubt,
            cells=cells,
            floor_power=floor_power,
            left_out=left_out,
            is_undithered=is_undithered,
        )

    def _with_blur(
        self, taken: np.ndarray, noise: np.ndarray, amplitudes: np.ndarray, doppler_bins: np.ndarray
    ) -> np.ndarray:
        """The noise in the map, raised to the error in a fast echo's peak. Weights its slope down to that, in place.

        A target that crosses range bins within the frame is seen at several frequencies of the sweep, each with
        slightly other phases. That error must not stand out of the noise, where it would count as a target.
        """
        crossed_bins = np.minimum(np.abs(doppler_bins) * self._relative_sweep, 1)
        blur = amplitudes * crossed_bins * self._relative_sweep
        slope_error = (_SLOPE_BLUR * blur) ** 2
        if self.is_in_sequence:
            return np.maximum(noise, slope_error)
        noise = np.maximum(noise, (_PEAK_BLUR * blur) ** 2)
        taken[:, :, 1] *= np.sqrt(noise / np.maximum(noise, slope_error), dtype=np.float32)[:, None, None]
        return noise

    def _cells_of(self, peaks: Peaks) -> tuple[np.ndarray, np.ndarray, int]:
        """Which peaks get a cell, their cells, and how many more should have had one."""
        inside = np.flatnonzero((peaks.range_bin >= self._nearest_bin) & (peaks.range_bin <= self._farthest_bin))
        bins = np.rint(peaks.range_bin[inside[:MOST_PEAKS]]).astype(np.int64).clip(0, self.range_bins - 1)
        ranks = np.tril(bins == bins[:, None], -1).sum(axis=1)
        kept = np.flatnonzero(ranks < self._ranks)
        return inside[kept], (bins + self.range_bins * ranks)[kept], len(inside) - len(kept)
