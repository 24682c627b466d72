"""Measures the channels' delays of a wide FMCW array, such as TI's cascade, on one reflector at a known direction."""

from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.sweep import FEWEST_DOPPLER_LOOPS
from subbeam.frontend.fmcw import hann
from subbeam.frontend.fmcw.cube import CubeMaker
from subbeam.frontend.fmcw.focus import Focus, is_wide

_MOST_DELAY_BINS = 4
# In power, in each channel. It leaves an error of about 0.05 bins, which costs an echo under 0.02 dB.
_LEAST_SNR = 200.0


def with_delays(array: Array, block: PulseBlock, u: float, v: float) -> Array:
    """The array with the delays and first gains that the strongest still echo of a block's last frame shows.

    A channel that sees the echo b range bins further than its place explains has the delay b / bandwidth. An array that
    is not wide, or whose samples are no chirps, is returned as it is.
    """
    if (sweep := block.sweep) is None or not is_wide(array, sweep):
        return array
    bare = replace(array, gains=None, delays_s=None, coupling=None, dead_channels=())
    if (cube := CubeMaker(sweep, bare)(sweep.chirps(block.samples)[-1])) is None:
        return array
    still = cube.spectra[0] if sweep.loops >= FEWEST_DOPPLER_LOOPS else cube.spectra.mean(axis=0)
    sizes, channels, (nearest, farthest, _) = np.abs(still), np.arange(array.channels), sweep.range_limits()
    wanted = np.arange(int(np.ceil(nearest)), int(farthest) + 1)
    around = wanted[(sizes[wanted] ** 2).sum(axis=1).argmax()] + np.arange(-_MOST_DELAY_BINS, _MOST_DELAY_BINS + 1)
    peaks = around[sizes[around % len(sizes)].argmax(axis=0)]
    before, at, after = (sizes[(peaks + step) % len(sizes), channels].astype(float) for step in (-1, 0, 1))
    is_clear = at**2 > _LEAST_SNR * np.median(sizes**2, axis=0)
    if is_clear.mean() < 0.5:
        raise InputError(
            "No reflector stands out enough to measure the channels' delays on. Capture a corner reflector at about "
            "5 m, and give --min-range-m and --max-range-m around it."
        )
    offsets = hann.offset(before, at + 1e-30, after)
    focus, direction = Focus(bare, sweep), np.array([[u, v]])
    bins = peaks + offsets - focus.shifts_bins(direction, np.array([np.median(peaks) * sweep.bin_m]))[0]
    range_bin = np.median(bins[is_clear])
    values = still[peaks % len(sizes), channels] * (-1.0) ** peaks / hann.response(offsets, len(sizes))
    gains = values * focus.flattening(direction, np.array([range_bin * sweep.bin_m]))[0] / bare.steering(u, v)
    return replace(
        array, gains=gains / np.abs(gains).mean(), delays_s=is_clear * (bins - range_bin) / sweep.bandwidth_hz
    )
