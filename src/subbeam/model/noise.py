"""Noise that is not alike in every observation: correlated from pulse to pulse, impulsive, uneven or blank.

It is nearly white across the channels, so each pulse's own residual measures it.
"""

import math
from typing import NamedTuple

import numpy as np

from subbeam.simd.jit import part

FEWEST_PULSES = 4  # to have a median
# With more beams or pulses than these, no fit absorbs an impulse unnoticed, and the residuals are enough.
_MOST_LEVERAGE_BEAMS, _MOST_LEVERAGE_PULSES = 10, 1024
_LEVERAGE_SIGMAS = 3.5  # by chance, in one dwell of 200
# On five channels, one direction takes so much of a white pulse once in 16, and of three such pulses once in 4,000.
_MOST_LEFT_OF_BURST, _FEWEST_IN_BURST = 0.5, 3
# A pulse is an impulse this many standard deviations over the median: by chance, in about one dwell of a thousand.
_IMPULSE_SIGMAS = 5.0
# Where a fit may have left a fluctuating target out, that target's own peaks must not pass: 2^-30 for each pulse.
OVER_A_TARGET = 30.0
# What a fit leaves may be the array's error, which grows with the echo, while it is under this share of the echo.
MOST_MISMATCH = 0.1
# Unevenness lowers the number of pulses when it is this sure, and large enough to move the error rate by a third.
_UNEVEN_SIGMAS, _LEAST_UNEVEN = 4.0, 1.15
# It is rounded up to steps of this ratio, which keeps the thresholds few.
_STEP = 1.1
# What leaks into a waveform from a band of noise whose edges are known only roughly.
_LEAST_ALONG = 0.25


def noise_along(waves: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """(rows,) the power of correlated noise that follows each of `waves` (rows, pulses), over that of white noise."""
    size = 1 << (waves.shape[1] + len(correlation)).bit_length()
    spectrum = 1 + 2 * np.fft.fft(np.append(0, correlation), size).real
    powers = np.abs(np.fft.fft(waves, size)) ** 2
    return np.maximum((powers * spectrum).sum(axis=1) / np.maximum(powers.sum(axis=1), 1e-300), _LEAST_ALONG)


@part
def impulse_limit(dimensions: float, pulses: float) -> float:
    """Over the median. The cube root of a chi-square is close to Gaussian. A long dwell can stand a louder pulse."""
    sigma = 1 / (3 * np.sqrt(dimensions) * (1 - 1 / (9 * dimensions)))
    return np.maximum((1 + _IMPULSE_SIGMAS * sigma) ** 3, np.sqrt(pulses) / 2)


@part
def least_unevenness(dimensions: float, pulses: float) -> float:
    """The mean square of the pulses' energies, over their squared mean, that even noise does not reach."""
    by_chance = 1 + 1 / dimensions
    return by_chance * np.maximum(1 + _UNEVEN_SIGMAS * np.sqrt(2 / (by_chance * pulses)) / dimensions, _LEAST_UNEVEN)


@part
def leverage_limit(beams: int, pulses: float) -> float:
    """What y* C^-1 y seldom exceeds, for a pulse y of a dwell whose sum of y y* is C. 1 where it is no use.

    For Gaussian pulses it has a beta distribution, whatever the targets. The tail is Paulson's (1942).
    """
    if beams > _MOST_LEVERAGE_BEAMS or not 2 * beams <= pulses <= _MOST_LEVERAGE_PULSES:
        return 1.0
    own, rest, squared = 1 / (9 * beams), 1 / (9 * (pulses - beams)), _LEVERAGE_SIGMAS**2
    a, b, c = (1 - rest) ** 2 - squared * rest, (1 - rest) * (1 - own), (1 - own) ** 2 - squared * own
    odds = ((b + math.sqrt(b * b - a * c)) / a) ** 3 * rest / own
    return odds / (1 + odds)


class PulseNoise(NamedTuple):
    live: np.ndarray  # (rows,) the pulses that are not blank
    excess: np.ndarray  # (rows, pulses) an impulse's noise over the usual; 0 for the other pulses
    unevenness: np.ndarray  # (rows,) how many of those others are worth one


def _medians(values: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """(rows, 1), of the live ones."""
    ordered = np.sort(np.where(is_live, values, np.inf), axis=1)
    return np.maximum(np.take_along_axis(ordered, is_live.sum(axis=1, keepdims=True) // 2, axis=1), 1e-300)


def _stand_out(left: np.ndarray, whole: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The pulses that leave over `limit` times the usual energy, or than the array's errors would.

    Those errors are the slope of what is left against the echo, between the medians of its weaker and stronger half.
    """
    is_live, echoes = whole > 0, whole - left
    usual, middle = _medians(left, is_live), _medians(echoes, is_live)
    strong, weak = is_live & (echoes >= middle), is_live & (echoes <= middle)
    rise, run = (_medians(each, strong) - _medians(each, weak) for each in (left, echoes))
    slope = np.minimum(rise / np.maximum(run, 1e-300), usual / middle)
    return left > limit * (usual + np.where(slope < MOST_MISMATCH, slope.clip(0), 0) * (echoes - middle).clip(0))


def _have_leverage(beams: np.ndarray, live: np.ndarray, worth: np.ndarray) -> np.ndarray:
    limits = np.array([leverage_limit.py_func(beams.shape[2], each) for each in live.tolist()])
    if not (is_tried := (limits < 1) & (worth >= 0.7 * live)).any():
        return np.zeros(beams.shape[:2], bool)
    return is_tried[:, None] & ((np.abs(np.linalg.qr(beams.astype(complex))[0]) ** 2).sum(axis=2) > limits[:, None])


def pulse_noise(
    beams: np.ndarray, left: np.ndarray, left_by_one: np.ndarray, dimensions: np.ndarray, worth: np.ndarray
) -> PulseNoise:
    """Finds the impulses, and Satterthwaite's (1946) mean(p^2) / mean(p)^2 of the other pulses' noise powers p.

    Args:
        beams: (rows, pulses, beams).
        left: (rows, pulses), the energy that the counted targets leave, in `dimensions` (rows,) of each pulse.
        left_by_one: The same for so few targets that they cannot mimic an impulse.
        worth: (rows,) the number of independent pulses.
    """
    floats = beams.view(np.float32)
    whole = np.einsum("rkb,rkb->rk", floats, floats).astype(float)
    left, live = np.maximum(left, 1e-12 * whole), np.count_nonzero(whole, axis=1)
    spare, some = np.maximum(dimensions, 1)[:, None], np.maximum(live, 1)[:, None]
    is_loud, limit = _have_leverage(beams, live, worth), impulse_limit.py_func(spare, some)
    # Loud pulses that the same few plane waves explain are a source's burst.
    is_burst = is_loud & (left_by_one < _MOST_LEFT_OF_BURST * whole) & ~_stand_out(left_by_one, whole, limit)
    is_burst &= is_burst.sum(axis=1, keepdims=True) >= _FEWEST_IN_BURST
    is_impulse = _stand_out(left, whole, limit) | (is_loud & ~is_burst)
    is_impulse |= _stand_out(left_by_one, whole, np.maximum(OVER_A_TARGET, np.sqrt(some)))
    is_impulse &= some >= FEWEST_PULSES
    usual = _medians(left, whole > 0) / spare * (beams.shape[2] - 1)
    excess = np.where(is_impulse, np.clip(left_by_one / usual, 1, 1e30), 0)

    rest, count = left * ~is_impulse, np.maximum(some - is_impulse.sum(axis=1, keepdims=True), 1)
    ratio = count * (rest**2).sum(axis=1, keepdims=True) / np.maximum(rest.sum(axis=1, keepdims=True) ** 2, 1e-300)
    steps = np.ceil(np.log(np.maximum(ratio / (1 + 1 / spare), 1)) / math.log(_STEP)) + 1
    is_uneven = (ratio > least_unevenness.py_func(spare, count)) & (count >= FEWEST_PULSES)
    return PulseNoise(live, excess, np.where(is_uneven, _STEP**steps, 1.0)[:, 0])
