"""Runs the sequential test on each row's fits, and says how well the chosen fit explains the data."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.detection.glrt import (
    ALONG,
    EXPLAINED,
    HIDDEN,
    LEAST_RESIDUAL,
    RESIDUAL,
    STATISTIC,
    THRESHOLD,
    OrderTest,
    glrt,
    noise_and_mismatch,
)
from subbeam.detection.thresholds import EMPTY
from subbeam.simd.jit import kernel, part

# JSON has no infinity.
_LARGEST_SHOWN = 1e15
# A fit is poor when what it leaves beyond the noise is more than this share of the echo.
_POOR_SHARE = 0.08
# One pulse cannot tell noise from mismatch, so more must be left.
_POOR_SHARE_OF_ONE_PULSE = 0.3
_SIGNIFICANT_SIGMAS = 5.0


class Decisions(NamedTuple):
    """For the occupied rows. Energies are shares of the row's."""

    counts: np.ndarray
    noise: np.ndarray  # in one sample
    along_noise: np.ndarray  # the share of that which moves a direction
    mismatch: np.ndarray  # in one dimension, over the dwell
    left: np.ndarray
    unexplained: np.ndarray  # what is left beyond the noise, over the echo; 0 unless significant
    poor: np.ndarray
    statistics: np.ndarray  # (occupied, depth + 1), padded with NaN
    thresholds: np.ndarray

    @classmethod
    def make(cls, rows: int, depth: int) -> "Decisions":
        energies, steps = np.empty((5, rows)), np.full((2, rows, depth + 1), np.nan)
        return cls(np.empty(rows, np.int64), *energies, np.empty(rows, bool), *steps)  # type: ignore[call-arg]


@part
def _likelihood_ratios(orders: np.ndarray, test: OrderTest, row: int, fitted: int, out: Decisions) -> int:
    count = 0
    for targets in range(1, fitted + 1):
        gain, needed = glrt(orders, test, row, targets, count)
        unit = max(orders[row, targets, RESIDUAL] / (test.dimensions - targets), LEAST_RESIDUAL)
        out.statistics[row, targets - 1] = min(max(gain / unit, 0.0), _LARGEST_SHOWN)
        out.thresholds[row, targets - 1] = min(needed / unit, _LARGEST_SHOWN)
        if gain > needed:
            count = targets
    for step in range(count + 1, fitted):
        out.statistics[row, step] = out.thresholds[row, step] = np.nan
    return count


@part
def _first_that_fits(orders: np.ndarray, row: int, fitted: int, out: Decisions) -> int:
    for targets in range(fitted + 1):
        out.statistics[row, targets] = min(orders[row, targets, STATISTIC], _LARGEST_SHOWN)
        out.thresholds[row, targets] = min(orders[row, targets, THRESHOLD], _LARGEST_SHOWN)
        if orders[row, targets, STATISTIC] <= orders[row, targets, THRESHOLD]:
            return targets
    return fitted


@part
def _unexplained(orders: np.ndarray, test: OrderTest, row: int, targets: int) -> float:
    noise, mismatch = noise_and_mismatch(orders, test, row, targets)
    spare, pulses = test.dimensions - targets, test.pulses[row]
    echo = max(1 - test.dimensions * pulses * noise, LEAST_RESIDUAL)
    if test.known_noise[row]:
        excess = orders[row, targets, RESIDUAL] - spare * pulses * noise
        return excess / echo if excess > _SIGNIFICANT_SIGMAS * noise * math.sqrt(spare * pulses) + 5 * noise else 0.0
    # The cube root of a ratio of chi-squares is close to Gaussian.
    spread = math.sqrt((1 + 1 / max(pulses - 1, 1.0)) / spare) / 3
    significant = (
        orders[row, targets, ALONG] / spare > noise * test.along_noise[row] * (1 + _SIGNIFICANT_SIGMAS * spread) ** 3
    )
    return min(mismatch * spare, orders[row, targets, RESIDUAL]) / echo if significant else 0.0


@part
def _missed(orders: np.ndarray, test: OrderTest, row: int, count: int, fitted: int) -> float:
    """The energy of targets that may have been left out, over that of the echo."""
    if count == 0 or count == len(orders[row]) - 1:
        return 0.0
    missed = orders[row, 0, HIDDEN]
    if count < fitted and test.pulses[row] > 1:
        left = orders[row, count + 1, RESIDUAL]
        gain = orders[row, count, RESIDUAL] - orders[row, count, EXPLAINED] - left
        if gain * (test.dimensions - count - 1) > test.limits[test.kinds[row], 0, count, EMPTY] * left:
            missed = max(missed, gain)
    return missed / max(1 - orders[row, count, RESIDUAL], LEAST_RESIDUAL)


@kernel
def select_orders(orders: np.ndarray, fitted: np.ndarray, test: OrderTest, axes: int, out: Decisions) -> None:
    """Fills `out`."""
    for row in range(len(orders)):
        by_likelihood = orders[row, 0, THRESHOLD] == 0
        if by_likelihood:
            count = _likelihood_ratios(orders, test, row, fitted[row], out)
        else:
            count = _first_that_fits(orders, row, fitted[row], out)
        pulses, left = test.pulses[row], orders[row, count, RESIDUAL]
        noise, mismatch = noise_and_mismatch(orders, test, row, count) if count else (test.known_noise[row], 0.0)
        if not by_likelihood:
            mismatch = 0.0  # the error bars hold the tracker's own error, which would be taken for mismatch
        elif noise == 0 and (count == 0 or pulses <= 1):
            noise, mismatch = left / ((test.dimensions - count) * pulses), 0.0
        out.counts[row], out.left[row] = count, max(left, LEAST_RESIDUAL)
        out.noise[row] = max(noise, LEAST_RESIDUAL / (test.dimensions * pulses))
        out.mismatch[row], out.along_noise[row] = mismatch, test.along_noise[row]
        # A strong echo that no direction explains can fail to count at all, and that too is a poor fit.
        order, blind = min(max(count, 1), fitted[row]), pulses <= 1 and test.known_noise[row] == 0
        out.unexplained[row] = 0.0 if order == 0 or (blind and count == 0) else _unexplained(orders, test, row, order)
        # On a small array a fit absorbs much of any error, so less is left to show it.
        unabsorbed = 1 - (2 + axes) / (2 * test.dimensions)
        missed = _missed(orders, test, row, count, fitted[row]) if by_likelihood else 0.0
        most = (_POOR_SHARE_OF_ONE_PULSE if blind else _POOR_SHARE) * unabsorbed**2
        out.poor[row] = out.unexplained[row] > most or max(missed, orders[row, 0, HIDDEN] * (count == 0)) > _POOR_SHARE
