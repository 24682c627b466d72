"""The Hann window, and what it makes of a tone and of noise. Odd bins are taken as negated, which makes both real."""

from functools import lru_cache

import numpy as np

# Within this many bins in both range and Doppler, two echoes are one peak.
MAIN_LOBE_BINS = 1.5
MEAN, POWER = 1 / 2, 3 / 8


def window(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def envelope(bins: np.ndarray) -> np.ndarray:
    """The most amplitude that it lets through from that many bins away."""
    far = np.maximum(bins, MAIN_LOBE_BINS)
    return np.where(bins < MAIN_LOBE_BINS, 1.0, 1 / (np.pi * far * (far * far - 1)))


def response(bins: np.ndarray, length: int) -> np.ndarray:
    """To a tone that many bins away, as a share of `length`."""
    angles = np.pi * (bins + 1e-7)  # off the whole numbers, where this is 0 / 0
    step = np.pi / length
    before, at, after = (1 / np.tan(angles / length + shift) for shift in (-step, 0, step))
    return np.sin(angles) * (2 * at - before - after) / (4 * length)


@lru_cache(maxsize=16)
def overlaps(length: int, power: int) -> np.ndarray:
    """(2 x length,) the mean of the window to this power, times the product of two tones that many bins apart."""
    means = np.fft.fft(window(length).astype(float) ** power).real / length
    return np.tile(means, 2) * (-1.0) ** np.arange(2 * length)


def offset(before: np.ndarray, at: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where a tone lies between bins, exactly, from three amplitudes."""
    return np.clip(2 * (after - before) / (before + 2 * at + after), -0.5, 0.5)
