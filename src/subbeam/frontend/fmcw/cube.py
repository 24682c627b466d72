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


class CubeMaker:
    """Hann windows and transforms that leave the noise's power as it is.

    A falling sweep is read backwards, which makes it a rising one. A channel's delay tau is taken out of the sample at
    the frequency f by exp(-j 2 pi (f - f_middle) tau), since the array's gains hold its phase at the middle.
    """

    def __init__(self, sweep: Sweep, array: Array) -> None:
        self._sweep = sweep
        fast, slow = (hann.window(length) / math.sqrt(length * hann.POWER) for length in (sweep.samples, sweep.loops))
        self._slow = slow[:, None, None] if sweep.loops >= FEWEST_DOPPLER_LOOPS else np.ones((1, 1, 1), np.float32)
        self._window = np.broadcast_to(self._slow[..., 0] * fast, (sweep.loops, sweep.samples)).astype(np.float32)
        self._blanker = BurstBlanker(self._window, sweep.transmitters)
        offsets_hz = (np.arange(sweep.samples) / sweep.samples - 0.5) * sweep.bandwidth_hz
        delays_s = np.zeros(array.channels) if array.delays_s is None else array.delays_s
        self._fast = (fast[:, None] * np.exp(-2j * np.pi * np.outer(offsets_hz, delays_s))).astype(np.complex64)

    def __call__(self, chirps: np.ndarray) -> FrameCube | None:
        """From (loops, samples, channels), or None if too much of the frame is lost."""
        parts = chirps.view(np.float32).reshape(len(chirps), -1)
        sizes, full_scale = np.maximum(parts.max(axis=1), -parts.min(axis=1)), self._sweep.full_scale
        lost, clipping, distortion_power = ~(sizes < _LARGEST_SAMPLE), list[int](), 0.0
        if self._sweep.slope_hz_per_s < 0:  # the sample at the middle frequency stays at the window's peak
            chirps = np.roll(chirps[:, ::-1], 1, axis=1)
        # Samples that go beyond the full scale are in other units.
        if 0 < full_scale <= sizes.max(where=~lost, initial=0) <= full_scale + 1:
            chirps = np.where(lost[:, None, None], np.complex64(0), chirps)
            is_clipped = np.maximum(np.abs(chirps.real), np.abs(chirps.imag)) >= full_scale
            clipping = np.flatnonzero(is_clipped.any(axis=(0, 1))).tolist()
            chirps, distortion_power = unclipped(chirps, self._window, full_scale)
        with np.errstate(over="ignore", invalid="ignore"):
            spectra = chirps * self._fast
        spectra[lost] = 0
        spectra = scipy.fft.fft(spectra, axis=1, overwrite_x=True)
        if lost.any() and not mend(spectra, lost):
            return None
        if len(self._slow) > 1:
            spectra.view(np.float32)[...] *= self._slow
            spectra = scipy.fft.fft(spectra, axis=0, overwrite_x=True)
        power = power_map(spectra)
        blanked, left = self._blanker.blank(spectra, power)
        if distortion_power > median_power(power):  # then what was blanked is what the clipping left
            blanked = 0
        return FrameCube(spectra, power, bool(lost.any()), blanked, tuple(clipping), max(distortion_power, left))
