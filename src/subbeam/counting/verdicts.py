"""Runs the sequential test on each row's ladder, and judges how well the chosen fit explains the data."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.compiled.jit import kernel, part
from subbeam.counting.ladder import (
    ALONG,
    LEAST_RESIDUAL,
    RESIDUAL,
    STATISTIC,
    THRESHOLD,
    Rule,
    noise_and_mismatch,
    weigh,
)

# JSON has no infinity.
_LARGEST_SHOWN = 1e15
# A fit is poor when what it leaves beyond the noise is more than this share of the echo.
_POOR_SHARE = 0.08
# One pulse cannot tell noise from mismatch, so more must be left.
_POOR_SHARE_OF_ONE_PULSE = 0.3
_SIGNIFICANT_SIGMAS = 5.0


class Verdicts(NamedTuple):
    """For the occupied rows. Energies are shares of the row's."""

    counts: np.ndarray
    noise: np.ndarray  # in one sample
    mismatch: np.ndarray  # in one dimension, over the dwell
    left: np.ndarray
    unexplained: np.ndarray  # what is left beyond the noise, over the echo; 0 unless significant
    poor: np.ndarray
    statistics: np.ndarray  # (occupied, depth + 1), padded with NaN
    thresholds: np.ndarray

    @classmethod
    def make(cls, rows: int, depth: int) -> "Verdicts":
        energies, steps = np.empty((4, rows)), np.full((2, rows, depth + 1), np.nan)
        return cls(np.empty(rows, np.int64), *energies, np.empty(rows, bool), *steps)  # type: ignore[call-arg]


@part
def _likelihood_ratios(ladder: np.ndarray, rule: Rule, row: int, fitted: int, out: Verdicts) -> int:
    count = 0
    for targets in range(1, fitted + 1):
        gain, needed = weigh(ladder, rule, row, targets, count)
        unit = max(ladder[row, targets, RESIDUAL] / (rule.dimensions - targets), LEAST_RESIDUAL)
        out.statistics[row, targets - 1] = min(max(gain / unit, 0.0), _LARGEST_SHOWN)
        out.thresholds[row, targets - 1] = min(needed / unit, _LARGEST_SHOWN)
        if gain > needed:
            count = targets
    for step in range(count + 1, fitted):
        out.statistics[row, step] = out.thresholds[row, step] = np.nan
    return count


@part
def _first_that_fits(ladder: np.ndarray, row: int, fitted: int, out: Verdicts) -> int:
    for targets in range(fitted + 1):
        out.statistics[row, targets] = min(ladder[row, targets, STATISTIC], _LARGEST_SHOWN)
        out.thresholds[row, targets] = min(ladder[row, targets, THRESHOLD], _LARGEST_SHOWN)
        if ladder[row, targets, STATISTIC] <= ladder[row, targets, THRESHOLD]:
            return targets
    return fitted


@part
def _unexplained(ladder: np.ndarray, rule: Rule, row: int, targets: int) -> float:
    noise, mismatch = noise_and_mismatch(ladder, rule, row, targets)
    spare, pulses = rule.dimensions - targets, rule.pulses[row]
    echo = max(1 - rule.dimensions * pulses * noise, LEAST_RESIDUAL)
    if rule.known_noise[row]:
        excess = ladder[row, targets, RESIDUAL] - spare * pulses * noise
        return excess / echo if excess > _SIGNIFICANT_SIGMAS * noise * math.sqrt(spare * pulses) + 5 * noise else 0.0
    # The cube root of a ratio of chi-squares is close to Gaussian.
    spread = math.sqrt((1 + 1 / max(pulses - 1, 1.0)) / spare) / 3
    significant = ladder[row, targets, ALONG] / spare > noise * (1 + _SIGNIFICANT_SIGMAS * spread) ** 3
    return min(mismatch * spare, ladder[row, targets, RESIDUAL]) / echo if significant else 0.0


@kernel
def judge(ladder: np.ndarray, fitted: np.ndarray, rule: Rule, axes: int, out: Verdicts) -> None:
    """Fills `out`."""
    for row in range(len(ladder)):
        by_likelihood = ladder[row, 0, THRESHOLD] == 0
        if by_likelihood:
            count = _likelihood_ratios(ladder, rule, row, fitted[row], out)
        else:
            count = _first_that_fits(ladder, row, fitted[row], out)
        pulses, left = rule.pulses[row], ladder[row, count, RESIDUAL]
        noise, mismatch = noise_and_mismatch(ladder, rule, row, count) if count else (rule.known_noise[row], 0.0)
        if not by_likelihood:
            mismatch = 0.0  # the error bars hold the tracker's own error, which would be taken for mismatch
        elif noise == 0 and (count == 0 or pulses <= 1):
            noise, mismatch = left / ((rule.dimensions - count) * pulses), 0.0
        out.counts[row], out.left[row] = count, max(left, LEAST_RESIDUAL)
        out.noise[row] = max(noise, LEAST_RESIDUAL / (rule.dimensions * pulses))
        out.mismatch[row] = mismatch
        # A strong echo that no direction explains can fail to count at all, and that too is a poor fit.
        judged, blind = min(max(count, 1), fitted[row]), pulses <= 1 and rule.known_noise[row] == 0
        out.unexplained[row] = 0.0 if judged == 0 or (blind and count == 0) else _unexplained(ladder, rule, row, judged)
        # On a small array a fit absorbs much of any error, so less is left to show it.
        unabsorbed = 1 - (2 + axes) / (2 * rule.dimensions)
        out.poor[row] = out.unexplained[row] > (_POOR_SHARE_OF_ONE_PULSE if blind else _POOR_SHARE) * unabsorbed**2
