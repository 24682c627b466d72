"""Finds the echoes in the range-Doppler map of FMCW chirps, each reflector once."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

MOST_PEAKS = 256
# Within this many bins in both range and Doppler, two echoes are one peak.
MAIN_LOBE_BINS = 1.5
# With fewer loops, a window would leave too little of them.
FEWEST_DOPPLER_LOOPS = 8
_FALSE_PEAK_CHANCE = 1e-6
# Below this share of the strongest echo lie the converter's own spurs.
_DYNAMIC_RANGE = 1e-7
_FLOOR_HALF_WIDTH_BINS = 16
_SIDELOBE_MARGIN = 2.0
_HANN_MEAN, _HANN_POWER = 1 / 2, 3 / 8
# Both in steps of the converter.
_DITHERING_POWER, _LARGEST_SPUR = 0.6, 0.5


@dataclass(frozen=True)
class Peaks:
    """Each array is (peaks,), the strongest first."""

    range_bin: np.ndarray  # fractional
    doppler_bin: np.ndarray  # fractional and signed
    amplitude: np.ndarray
    floor: np.ndarray  # the amplitude of the noise around it
    loops: int
    samples: int
    is_undithered: bool  # whether the chirps are whole numbers with less noise than their rounding

    def apart(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The distance in bins of every peak from one: in range and in Doppler."""
        doppler_bins = self.doppler_bin * (self.loops >= FEWEST_DOPPLER_LOOPS)
        return (
            np.abs(_signed(self.range_bin - self.range_bin[index], self.samples)),
            np.abs(_signed(doppler_bins - doppler_bins[index], self.loops)),
        )

    def take(self, indices: np.ndarray) -> "Peaks":
        columns = (self.range_bin, self.doppler_bin, self.amplitude, self.floor)
        range_bin, doppler_bin, amplitude, floor = (column[indices] for column in columns)
        return Peaks(range_bin, doppler_bin, amplitude, floor, self.loops, self.samples, self.is_undithered)


def hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def hann_envelope(bins: np.ndarray) -> np.ndarray:
    """The most amplitude that a Hann window lets through from that many bins away."""
    far = np.maximum(bins, MAIN_LOBE_BINS)
    return np.where(bins < MAIN_LOBE_BINS, 1.0, 1 / (np.pi * far * (far**2 - 1)))


def _signed(bins: np.ndarray, length: int) -> np.ndarray:
    return (bins + length / 2) % length - length / 2


def _offset(before: np.ndarray, at: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where a tone lies between bins, from three amplitudes. It is exact for a Hann window."""
    return np.clip(2 * (after - before) / (before + 2 * at + after), -0.5, 0.5)


def _floors(power: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The median around each cell along range or along Doppler, whichever is higher."""
    around = (columns[:, None] + np.arange(-_FLOOR_HALF_WIDTH_BINS, _FLOOR_HALF_WIDTH_BINS + 1)) % power.shape[1]
    floors = np.median(power[rows[:, None], around], axis=1)
    return np.maximum(floors, np.median(power, axis=0)[columns]) if len(power) >= 2 * FEWEST_DOPPLER_LOOPS else floors


def _standing_out(power: np.ndarray, looks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row, column and floor of the local maxima that noise would not reach, the strongest first."""
    factor = gammainccinv(looks, _FALSE_PEAK_CHANCE) / gammainccinv(looks, 0.5)
    highest = np.maximum.reduce([np.roll(power, shift, axis=0) for shift in (-1, 0, 1)])
    highest = np.maximum.reduce([np.roll(highest, shift, axis=1) for shift in (-1, 0, 1)])
    rows, columns = np.nonzero(
        (power >= highest) & (power > max(factor * np.median(power), _DYNAMIC_RANGE * power.max()))
    )
    order = np.argsort(-power[rows, columns], kind="stable")[: 8 * MOST_PEAKS]
    rows, columns = rows[order], columns[order]
    floors = _floors(power, rows, columns)
    kept = power[rows, columns] > factor * floors
    return rows[kept], columns[kept], floors[kept]


def _without_sidelobes(peaks: Peaks) -> Peaks:
    kept: list[int] = []
    spill = np.zeros(len(peaks.amplitude))
    for index, amplitude in enumerate(peaks.amplitude):
        if amplitude > _SIDELOBE_MARGIN * spill[index] + peaks.floor[index]:
            kept.append(index)
            in_range, in_doppler = peaks.apart(index)
            spill += amplitude * hann_envelope(in_range) * hann_envelope(in_doppler)
    return peaks.take(np.array(kept, int))


def _rounding_spurs(chirps: np.ndarray, power: np.ndarray) -> float:
    """The amplitude in the map that rounding can reach. Without noise to dither it, its error gathers into tones."""
    frames, loops, channels, samples = chirps.shape
    summed, looks = (samples * loops, 1) if len(power) > 1 else (samples, loops)
    looks, windows = looks * frames * channels, 1 + (len(power) > 1)
    noise_power = np.median(power) / (looks * summed * _HANN_POWER**windows)
    first = chirps[0, 0]
    if noise_power > _DITHERING_POWER or not first.any() or (first != first.round()).any():
        return 0.0
    return _LARGEST_SPUR * summed * _HANN_MEAN**windows * np.sqrt(looks)


def find_peaks(chirps: np.ndarray) -> Peaks:
    """The echoes in finite (frames, loops, channels, samples) chirps. Frames and channels add in power."""
    frames, loops, channels, samples = chirps.shape
    spectra = scipy.fft.fft(chirps * hann(samples), overwrite_x=True)
    if loops >= FEWEST_DOPPLER_LOOPS:
        spectra = scipy.fft.fft(spectra * hann(loops)[:, None, None], axis=1, overwrite_x=True)
    power = np.square(np.abs(spectra), dtype=float).sum(axis=(0, 2))
    if loops < FEWEST_DOPPLER_LOOPS:
        power = power.sum(axis=0, keepdims=True)
    # A still scene repeats in every loop, so the loops are not counted as separate looks.
    rows, columns, floors = _standing_out(power, frames * channels)
    level = np.sqrt(power)
    range_bins = columns + _offset(*(level[rows, (columns + step) % samples] for step in (-1, 0, 1)))
    if loops >= FEWEST_DOPPLER_LOOPS:
        doppler_bins = rows + _offset(*(level[(rows + step) % loops, columns] for step in (-1, 0, 1)))
    else:
        slow = spectra[..., columns].astype(complex)
        doppler_bins = np.angle((slow[:, 1:] * slow[:, :-1].conj()).sum(axis=(0, 1, 2))) * loops / (2 * np.pi)
    spurs = _rounding_spurs(chirps, power)
    found = Peaks(
        range_bins, _signed(doppler_bins, loops), level[rows, columns], np.sqrt(floors), loops, samples, spurs > 0
    )
    return _without_sidelobes(found.take(np.flatnonzero(found.amplitude > spurs)))
