"""Makes one dwell of snapshots from the chirps of radar frames. Only an echo's cell has any; the others hold zeros."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.aliases import Aliases
from subbeam.frontend.fmcw.mending import mend
from subbeam.frontend.fmcw.peaks import MOST_PEAKS, Peaks, find_peaks, median_power
from subbeam.frontend.fmcw.snapshots import Taken, snapshots_of

# With fewer loops, a window would leave too little of them.
FEWEST_DOPPLER_LOOPS = 8
# Rounding errs by 1/6 of a squared step, but may repeat in every loop and gather in one direction.
_ROUNDING_POWER = 1.5
# Both in steps of the converter.
_DITHERING_POWER, _LARGEST_SPUR = 0.6, 0.5
# The error in a fast echo's peak and slope, over its amplitude and the relative sweep. Found on simulated sweeps of
# 1 to 4 GHz, as the least that count one reflector as one.
_PEAK_BLUR, _SLOPE_BLUR = 0.1, 2.0


class Frame(NamedTuple):
    chirps: np.ndarray  # (loops, channels, samples) finite complex64, which the front end overwrites
    lost_loops: np.ndarray | None = None  # (loops,) bool, those that a lost packet has spoilt


@dataclass(frozen=True)
class Cells:
    samples: np.ndarray  # (pulses, cells, channels) complex64
    range_bin: np.ndarray  # (cells,) fractional; NaN without an echo
    doppler_bin: np.ndarray  # (cells,) likewise, and signed
    in_doubt: np.ndarray  # (cells,) bool: whether another alias of the Doppler fits as well
    left_out: int  # echoes for which there was no cell
    noise_power: float | None  # in a snapshot, where it cannot be measured on the samples


def pulses_per_frame(loops: int, dwell: int) -> int:
    return loops if loops < FEWEST_DOPPLER_LOOPS else min(dwell, loops // 2)


@lru_cache(maxsize=8)
def _windows(loops: int, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along range, along Doppler and both, for I and Q side by side. They leave the noise's power as it is."""
    fast, slow = (hann.window(length) / math.sqrt(length * hann.POWER) for length in (samples, loops))
    slow = slow[:, None, None] if loops >= FEWEST_DOPPLER_LOOPS else np.ones((1, 1, 1), np.float32)
    return fast.repeat(2), slow, slow * fast.repeat(2)


def _spectra(frame: Frame) -> np.ndarray | None:
    """(Doppler bins or loops, channels, range bins), or None if too much of the frame is lost."""
    spectra = np.ascontiguousarray(frame.chirps)
    fast, slow, both = _windows(*spectra.shape[::2])
    spectra.view(np.float32)[...] *= both if frame.lost_loops is None else fast
    spectra = scipy.fft.fft(spectra, overwrite_x=True)
    if frame.lost_loops is not None:
        if not mend(spectra.swapaxes(1, 2), frame.lost_loops):
            return None
        spectra.view(np.float32)[...] *= slow
    return scipy.fft.fft(spectra, axis=0, overwrite_x=True) if len(slow) > 1 else spectra


def _power(spectra: np.ndarray) -> np.ndarray:
    """(Doppler bins, range bins), with one row if there are too few loops."""
    parts = spectra.view(np.float32)
    squares = np.einsum("fdcr,fdcr->dr", parts, parts)
    power = squares[:, ::2] + squares[:, 1::2]
    return power if len(power) >= FEWEST_DOPPLER_LOOPS else power.sum(axis=0, keepdims=True)


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """Cell number = range bin + `range_bins` x the echo's rank in strength at that range."""

    aliases: Aliases | None  # for transmitters that take turns
    relative_sweep: float  # the sampled bandwidth over the frequency, or 0 if not known
    pulses_per_frame: int
    range_bins: int
    peaks_per_range: int
    nearest_bin: float
    farthest_bin: float

    @property
    def cells(self) -> int:
        return self.range_bins * self.peaks_per_range

    def process(self, frames: list[Frame]) -> Cells | None:
        """None if a frame cannot be mended."""
        first = frames[0].chirps[0]
        is_rounded = bool(first.any() and (first == first.round()).all())
        each = [found for frame in frames if (found := _spectra(frame)) is not None]
        if len(each) < len(frames):
            return None
        spectra = each[0][None] if len(each) == 1 else np.stack(each)
        (_, loops, channels, length), power = spectra.shape, _power(spectra)
        # A still scene repeats in every loop, so the loops are not counted as separate looks.
        looks, added = len(frames) * channels, spectra.size // power.size
        # Without noise to dither it, the rounding's error gathers into tones.
        is_undithered = is_rounded and median_power(power) < _DITHERING_POWER * added
        gain = length * len(power) * (hann.MEAN**2 / hann.POWER) ** (1 + (len(power) > 1))
        peaks = find_peaks(power, looks, is_undithered * _LARGEST_SPUR**2 * gain * added)
        wanted, cells, left_out = self._cells_of(peaks)
        rounding_power = is_undithered * _ROUNDING_POWER * loops / self.pulses_per_frame

        samples = np.zeros((len(frames) * self.pulses_per_frame, self.cells, channels), np.complex64)
        labels, in_doubt = np.full((2, self.cells), np.nan), np.zeros(self.cells, bool)
        if len(wanted):
            taken = snapshots_of(spectra, power, peaks, wanted, self.pulses_per_frame, rounding_power * added)
            pulses, doppler_bins, in_doubt[cells] = self._pulses(taken, peaks.take(wanted), loops, added)
            samples[:, cells], labels[:, cells] = pulses, (peaks.range_bin[wanted], doppler_bins)
        # Where each loop is a pulse, there are no quiet bins to carry that noise.
        noise_power = rounding_power if is_undithered and len(power) == 1 else None
        return Cells(samples, labels[0], labels[1], in_doubt, left_out, noise_power)

    def _pulses(self, taken: Taken, own: Peaks, loops: int, added: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(pulses, peaks, channels), the true Doppler bins, and which are in doubt."""
        echoes, doppler_bins, in_doubt = taken.echoes, own.doppler_bin, np.zeros(len(own.amplitude), bool)
        frames, peaks, _, channels = echoes.shape
        if loops < FEWEST_DOPPLER_LOOPS:
            doppler_bins = (
                np.angle((echoes[:, :, 1:] * echoes[:, :, :-1].conj()).sum(axis=(0, 2, 3))) * loops / math.tau
            )
        if self.aliases is not None:
            joined = echoes.swapaxes(0, 1).reshape(peaks, -1, channels)
            joined, doppler_bins, in_doubt = self.aliases.undo(joined, doppler_bins, taken.level**2 / added)
            echoes = joined.reshape(peaks, frames, -1, channels).swapaxes(0, 1)
        # A target that crosses range bins within the frame is seen at several frequencies of the sweep, each with
        # slightly other phases.
        crossed = np.minimum(np.abs(doppler_bins) * self.relative_sweep, 1)
        blur = own.amplitude * crossed * self.relative_sweep
        pulses = taken._replace(echoes=echoes).as_pulses(_PEAK_BLUR * blur, _SLOPE_BLUR * blur)
        return pulses.swapaxes(1, 2).reshape(-1, peaks, channels), doppler_bins, in_doubt

    def _cells_of(self, peaks: Peaks) -> tuple[np.ndarray, np.ndarray, int]:
        """Which peaks get a cell, their cells, and how many more should have had one."""
        inside = np.flatnonzero((peaks.range_bin >= self.nearest_bin) & (peaks.range_bin <= self.farthest_bin))
        bins = np.rint(peaks.range_bin[inside[:MOST_PEAKS]]).astype(np.int64).clip(0, self.range_bins - 1)
        ranks = np.tril(bins == bins[:, None], -1).sum(axis=1)
        kept = np.flatnonzero(ranks < self.peaks_per_range)
        return inside[kept], (bins + self.range_bins * ranks)[kept], len(inside) - len(kept)
