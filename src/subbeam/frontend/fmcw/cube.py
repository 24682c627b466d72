"""Makes the range-Doppler cube of a frame's chirps."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from subbeam.arrays.array import Array
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS, Sweep
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.mending import mend
from subbeam.frontend.fmcw.peaks import median_power, power_map
from subbeam.frontend.fmcw.repair import BurstBlanker, unclipped

# Keeps the map's power finite in single precision.
_LARGEST_SAMPLE = 1e14


class FrameCube(NamedTuple):
    spectra: np.ndarray  # (Doppler bins, range bins, channels) complex64; loops for the first, if they are too few
    power: np.ndarray  # (Doppler bins, range bins) over all channels; one row if the loops are too few
    is_mended: bool  # whether lost loops were filled in
    blanked_chirps: int
    clipping: tuple[int, ...]  # the channels that reached the converter's full scale
    distortion_power: float  # in the map: no spur that the repairs have left is stronger
    doubtful_power: float  # likewise: a weaker peak may be a spur of the clipping that passed for an echo


class CubeMaker:
    """Hann windows and transforms that leave the noise's power as it is.

    A falling sweep is read backwards, which makes it a rising one. A channel's delay tau is taken out of the sample at
    the frequency f by exp(-j 2 pi (f - f_middle) tau), since the array's gains hold its phase at the middle.
    """

    def __init__(self, sweep: Sweep, array: Array) -> None:
        self._sweep = sweep
        fast, slow = (hann.window(length) / math.sqrt(length * hann.POWER) for length in (sweep.samples, sweep.loops))
        self._slow = slow if sweep.loops >= FEWEST_DOPPLER_LOOPS else np.ones(sweep.loops, np.float32)
        self._window = np.outer(self._slow, fast)
        self._blanker = BurstBlanker(self._window, sweep.transmitters)
        self._fast = fast.repeat(2 * array.channels)  # for I and Q side by side, which is quicker
        if array.delays_s is not None:
            offsets_hz = (np.arange(sweep.samples) / sweep.samples - 0.5) * sweep.bandwidth_hz
            turns = np.exp(-2j * np.pi * np.outer(offsets_hz, array.delays_s))
            self._fast = (fast[:, None] * turns).astype(np.complex64).ravel()

    def __call__(self, chirps: np.ndarray) -> FrameCube | None:
        """From (loops, samples, channels), or None if too much of the frame is lost."""
        if self._sweep.slope_hz_per_s < 0:  # the sample at the middle frequency stays at the window's peak
            chirps = np.roll(chirps[:, ::-1], 1, axis=1)
        parts, full_scale = chirps.view(np.float32).reshape(len(chirps), -1), self._sweep.full_scale
        sizes = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        lost, clipping, distortion_power, doubtful_power = ~(sizes < _LARGEST_SAMPLE), list[int](), 0.0, 0.0
        if lost.any():
            chirps = np.where(lost[:, None, None], np.complex64(0), chirps)
        # Samples that go beyond the full scale are in other units.
        if 0 < full_scale <= sizes[~lost].max(initial=0) <= full_scale + 1:
            is_clipped = np.maximum(np.abs(chirps.real), np.abs(chirps.imag)) >= full_scale
            clipping = np.flatnonzero(is_clipped.any(axis=(0, 1))).tolist()
            chirps, distortion_power, doubtful_power = unclipped(chirps, self._window, full_scale)
        windowed = chirps.reshape(len(chirps), -1).view(self._fast.dtype) * self._fast
        spectra = scipy.fft.fft(windowed.view(np.complex64).reshape(chirps.shape), axis=1, overwrite_x=True)
        if lost.any() and not mend(spectra, lost):
            return None
        if len(spectra) >= FEWEST_DOPPLER_LOOPS:
            spectra.view(np.float32)[...] *= self._slow[:, None, None]
            spectra = scipy.fft.fft(spectra, axis=0, overwrite_x=True)
        power = power_map(spectra)
        blanked, left = self._blanker.blank(spectra, power)
        if distortion_power > median_power(power):  # then what was blanked is what the clipping left
            blanked = 0
        return FrameCube(
            spectra=spectra,
            power=power,
            is_mended=bool(lost.any()),
            blanked_chirps=blanked,
            clipping=tuple(clipping),
            distortion_power=max(distortion_power, left),
            doubtful_power=doubtful_power,
        )
