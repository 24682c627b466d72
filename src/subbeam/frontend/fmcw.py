"""Makes one dwell of snapshots from the chirps of a radar frame.

Only the peaks of the range-Doppler map get snapshots; the other cells hold zeros. A peak's snapshots are orthonormal
sums of the loops about its own Doppler, so that their noise stays white. Other peaks are nulled in range or in
Doppler, since whatever leaked from them would be counted as a further target.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from subbeam.frontend.peaks import (
    FEWEST_DOPPLER_LOOPS,
    MAIN_LOBE_BINS,
    MOST_PEAKS,
    Peaks,
    find_peaks,
    hann,
    hann_envelope,
)

_MOST_NULLS = 6
# A leak is harmless below this share of the noise's amplitude.
_HARMLESS_LEAK = 0.2
# Nearer than this, a null in range costs more signal than one in Doppler.
_NEAR_BINS = 3.0
# Rounding errs by 1/6 of a squared step, but may repeat in every loop and gather in one direction.
_ROUNDING_POWER = 1.5


@dataclass(frozen=True)
class Cells:
    samples: np.ndarray  # (pulses, cells, channels) complex64
    range_bin: np.ndarray  # (cells,) fractional; NaN without an echo
    doppler_bin: np.ndarray  # (cells,) likewise
    left_out: int  # echoes for which there was no cell
    rounding_power: float | None  # in a snapshot, where the converter's rounding outweighs the noise


def _tones(bins: np.ndarray, length: int, orders: int) -> np.ndarray:
    """(length, bins x orders): each tone times the first polynomials, which span its neighbourhood."""
    tones = np.exp(2j * np.pi * np.outer(np.arange(length) / length, bins))
    return (tones[:, :, None] * legvander(np.linspace(-1, 1, length), orders - 1)[:, None, :]).reshape(length, -1)


def _range_weights(own_bin: float, null_bins: np.ndarray, samples: int) -> np.ndarray:
    """(samples,) of unit length: a Hann window at `own_bin`, changed as little as the nulls allow."""
    taper = np.sqrt(hann(samples))[:, None]
    columns = np.hstack([_tones(null_bins, samples, 2), _tones(np.array([own_bin]), samples, 1)])
    weights = np.linalg.qr(taper * columns)[0][:, -1] * taper[:, 0]
    return weights / np.linalg.norm(weights)


def _doppler_weights(own_bin: float, null_bins: np.ndarray, loops: int, pulses: int) -> np.ndarray:
    """(loops, pulses), orthonormal. Each sum has the same share of a steady echo, as real pulses would."""
    columns = np.hstack([_tones(null_bins, loops, 2), _tones(np.array([own_bin]), loops, pulses)])
    return np.fft.fft(np.linalg.qr(columns)[0][:, -pulses:], axis=1, norm="ortho")


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """Cell number = range bin + `range_bins` x the echo's rank in strength at that range."""

    transmitters: int  # which take turns; the channels of each lie together
    pulses_per_frame: int
    range_bins: int
    peaks_per_range: int
    nearest_bin: float
    farthest_bin: float

    @property
    def cells(self) -> int:
        return self.range_bins * self.peaks_per_range

    def process(self, chirps: np.ndarray) -> Cells:
        """`chirps` is (frames, loops, channels, samples)."""
        frames, loops, channels, _ = chirps.shape
        samples = np.zeros((frames, self.pulses_per_frame, self.cells, channels), np.complex64)
        spoilt = ~(np.abs(chirps) < 1e30).all(axis=(1, 2, 3))
        if spoilt.any():
            chirps = np.where(spoilt[:, None, None, None], 0, chirps)
        peaks = find_peaks(chirps)
        cells, left_out = self._cells_of(peaks)
        labels = np.full((2, self.cells), np.nan)
        for index, cell in cells.items():
            samples[:, :, cell] = self._snapshots(chirps, peaks, index)
            labels[:, cell] = peaks.range_bin[index], peaks.doppler_bin[index]
        samples[spoilt] = np.nan
        rounding_power = _ROUNDING_POWER * loops / self.pulses_per_frame if peaks.is_undithered else None
        return Cells(samples.reshape(-1, self.cells, channels), labels[0], labels[1], left_out, rounding_power)

    def _cells_of(self, peaks: Peaks) -> tuple[dict[int, int], int]:
        wanted = np.flatnonzero((peaks.range_bin >= self.nearest_bin) & (peaks.range_bin <= self.farthest_bin))
        ranks = np.zeros(self.range_bins, int)
        cells = {}
        for index in wanted[:MOST_PEAKS].tolist():
            range_bin = min(round(peaks.range_bin[index]), self.range_bins - 1)
            if ranks[range_bin] < self.peaks_per_range:
                cells[index] = range_bin + self.range_bins * ranks[range_bin]
                ranks[range_bin] += 1
        return cells, len(wanted) - len(cells)

    def _nulls(self, peaks: Peaks, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The range bins and the Doppler bins to null for one peak."""
        in_range, in_doppler = peaks.apart(index)
        leaks = peaks.amplitude * hann_envelope(in_range)
        leaking = np.argsort(-leaks, kind="stable")[: np.count_nonzero(leaks > _HARMLESS_LEAK * peaks.floor[index])]
        by_doppler = (in_doppler >= MAIN_LOBE_BINS) & (in_range < _NEAR_BINS)
        by_range = ~by_doppler & (in_range >= MAIN_LOBE_BINS)
        return (
            peaks.range_bin[leaking[by_range[leaking]]][: min(_MOST_NULLS, peaks.samples // 8)],
            peaks.doppler_bin[leaking[by_doppler[leaking]]][
                : min(_MOST_NULLS, (peaks.loops - self.pulses_per_frame) // 2)
            ],
        )

    def _snapshots(self, chirps: np.ndarray, peaks: Peaks, index: int) -> np.ndarray:
        """(frames, pulses, channels)"""
        _, loops, channels, samples = chirps.shape
        range_nulls, doppler_nulls = self._nulls(peaks, index)
        doppler_bin = peaks.doppler_bin[index]
        weights = _range_weights(peaks.range_bin[index], range_nulls, samples).conj().astype(np.complex64)
        slow = (chirps.reshape(-1, samples) @ weights).reshape(-1, loops, channels)
        if loops >= FEWEST_DOPPLER_LOOPS:
            slow = _doppler_weights(doppler_bin, doppler_nulls, loops, self.pulses_per_frame).conj().T @ slow
        # A later transmitter sees the target after it has moved on.
        slots = np.arange(channels) // (channels // self.transmitters)
        return slow * np.exp(-2j * np.pi * doppler_bin * slots / (loops * self.transmitters))


def pulses_per_frame(loops: int, dwell: int) -> int:
    """Half of the loops are kept back for the nulls."""
    return loops if loops < FEWEST_DOPPLER_LOOPS else min(dwell, loops // 2)
