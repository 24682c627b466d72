"""Turns each row's chosen fit into targets: visible, distinct, in order of u, and with error bars."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.compiled.jit import kernel, part
from subbeam.counting.ladder import ALONG, CANCELLATION, LEAST_RESIDUAL, RESIDUAL
from subbeam.counting.verdicts import Verdicts
from subbeam.reports.report import Flag

# Two targets in opposite phase reach this at 0.08 beamwidths apart.
_RUN_TOGETHER = 100.0
_ALIAS_SIGMAS, _MOST_PAST_RIM = 3.0, 0.1
_MERGED, _AMBIGUOUS = int(Flag.MERGED), int(Flag.AMBIGUOUS)

KEYS = ("u", "azimuth_deg", "sigma_u", "snr_db", "v", "elevation_deg", "sigma_v", "correlation_uv")
# The rows of `Found.work`, which has a column for each target: its direction and power, the root of the noise and
# mismatch that its error bars scale with, and its place in the fit.
_U, _V, _POWER, _SPREAD, _PLACE = range(5)
WORK_ROWS = 5


class View(NamedTuple):
    aliases: np.ndarray  # (lobes + 1, 2): no shift, then the grating lobes
    look: tuple[float, float]
    largest_sigma: float
    power_gain: float  # of the average channel
    axes: int


class Fits(NamedTuple):
    """As in `FitBlock`."""

    pulses: np.ndarray
    ladder: np.ndarray
    directions: np.ndarray
    powers: np.ndarray
    exposures: np.ndarray
    covariance: np.ndarray


class Found(NamedTuple):
    columns: np.ndarray  # (keys, targets), by `KEYS`
    covariance: np.ndarray  # (rows with targets, depth * axes, depth * axes)
    flags: np.ndarray  # (occupied,)
    work: np.ndarray  # (WORK_ROWS, depth)


@part
def _merge(work: np.ndarray, count: int, cancellation: float) -> int:
    """Makes one target of the two closest, and of any others that crowd them. Returns the new count."""
    closest, kept = np.inf, 0
    for one in range(count):
        for other in range(one):
            apart = math.hypot(work[_U, one] - work[_U, other], work[_V, one] - work[_V, other])
            if apart < closest:
                closest, kept = apart, other
    u, v = work[_U, kept], work[_V, kept]
    sum_u = sum_v = power = 0.0
    members = others = 0
    place, spread = work[_PLACE, kept], work[_SPREAD, kept]
    for one in range(count):
        if math.hypot(work[_U, one] - u, work[_V, one] - v) <= 2.5 * closest:
            sum_u, sum_v, power, members = (
                sum_u + work[_U, one],
                sum_v + work[_V, one],
                power + work[_POWER, one],
                members + 1,
            )
        else:
            for field in range(WORK_ROWS):
                work[field, others] = work[field, one]
            others += 1
    work[_U, others], work[_V, others] = sum_u / members, sum_v / members
    work[_POWER, others], work[_SPREAD, others], work[_PLACE, others] = power / cancellation, spread, place
    return others + 1


@part
def _visible(view: View, u: float, v: float, sigma: float) -> tuple[float, float, bool]:
    """Of the directions that give the same response, the visible one nearest to `look`, and whether there are more."""
    rim, candidates = 1 + min(_ALIAS_SIGMAS * sigma, _MOST_PAST_RIM), 0
    best, best_u, best_v = np.inf, u, v
    for alias in range(len(view.aliases)):
        other_u, other_v = u + view.aliases[alias, 0], v + view.aliases[alias, 1]
        radius = math.sqrt(other_u**2 + other_v**2)
        cost = (other_u - view.look[0]) ** 2 + (other_v - view.look[1]) ** 2 if radius <= rim else 100 + radius
        candidates += radius <= rim
        if cost < best:
            best, best_u, best_v = cost, other_u / max(radius, 1.0), other_v / max(radius, 1.0)
    return best_u, best_v, candidates > 1


@part
def _sort(work: np.ndarray, count: int) -> None:
    for last in range(1, count):
        for one in range(last, 0, -1):
            if work[_U, one] < work[_U, one - 1]:
                for field in range(WORK_ROWS):
                    work[field, one], work[field, one - 1] = work[field, one - 1], work[field, one]


@part
def _copy_covariance(unit: np.ndarray, work: np.ndarray, count: int, view: View, out: np.ndarray) -> None:
    """In the targets' new order. A variance that is not usable becomes the largest, and uncorrelated."""
    axes, largest = view.axes, view.largest_sigma**2
    for row in range(count * axes):
        source_row = int(work[_PLACE, row // axes]) * axes + row % axes
        variance = unit[source_row, source_row] * work[_SPREAD, row // axes] ** 2
        out[row, row] = variance if 0 < variance < largest else largest
        for column in range(row):
            shared = unit[source_row, int(work[_PLACE, column // axes]) * axes + column % axes]
            shared *= work[_SPREAD, row // axes] * work[_SPREAD, column // axes]
            bound = math.sqrt(out[row, row] * out[column, column])
            out[row, column] = out[column, row] = shared if abs(shared) < bound else 0.0


@part
def _coherence(ladder: np.ndarray, count: int) -> float:
    """How far the last target follows the strongest waveform. A real bank's exposures miss this in quadrature."""
    gain = max(ladder[count - 1, RESIDUAL] - ladder[count, RESIDUAL], LEAST_RESIDUAL)
    return min(max((ladder[count - 1, ALONG] - ladder[count, ALONG]) / gain, 0.0), 1.0)


@kernel
def describe(fits: Fits, verdicts: Verdicts, view: View, found: Found) -> tuple[int, int]:
    """Fills `found`, and lowers the counts where targets ran together. Returns how many targets and rows it filled."""
    work, axes, columns, filled, filled_rows = found.work, view.axes, found.columns, 0, 0
    for row in range(len(verdicts.counts)):
        count, found.flags[row] = verdicts.counts[row], 0
        if count == 0:
            continue
        index, echo = count - 1, max(1 - verdicts.left[row], LEAST_RESIDUAL)
        unit, covariance = fits.covariance[row, index], found.covariance[filled_rows]
        for one in range(count):
            work[_U, one], work[_V, one] = fits.directions[row, index, one * axes], 0.0
            if axes == 2:
                work[_V, one] = fits.directions[row, index, 2 * one + 1]
            work[_POWER, one], work[_PLACE, one] = fits.powers[row, index, one], one
            exposed = min(fits.exposures[row, index, one] / echo, 1.0)
            mismatch = verdicts.mismatch[row] * (exposed + (1 - exposed) * _coherence(fits.ladder[row], count))
            work[_SPREAD, one] = math.sqrt(max(verdicts.noise[row] + mismatch, LEAST_RESIDUAL))
        if count > 1 and fits.ladder[row, count, CANCELLATION] > _RUN_TOGETHER:
            count = verdicts.counts[row] = _merge(work, count, fits.ladder[row, count, CANCELLATION])
            found.flags[row] |= _MERGED
        for one in range(count):
            place = int(work[_PLACE, one]) * axes
            sigma = (
                math.sqrt(abs(max(unit[place, place], unit[place + axes - 1, place + axes - 1]))) * work[_SPREAD, one]
            )
            work[_U, one], work[_V, one], ambiguous = _visible(view, work[_U, one], work[_V, one], sigma)
            found.flags[row] |= _AMBIGUOUS * ambiguous
        _sort(work, count)
        _copy_covariance(unit, work, count, view, covariance)
        for one in range(count):
            u, v, first, last = work[_U, one], work[_V, one], one * axes, one * axes + axes - 1
            snr = work[_POWER, one] * view.power_gain / (fits.pulses[row] * verdicts.noise[row])
            columns[0, filled], columns[2, filled] = u, math.sqrt(covariance[first, first])
            columns[1, filled] = math.degrees(math.atan2(u, math.sqrt(max(1 - u * u - v * v, 0.0))))
            columns[3, filled] = 10 * math.log10(max(snr, 1e-20))
            if axes == 2:
                columns[4, filled], columns[5, filled] = v, math.degrees(math.asin(v))
                columns[6, filled] = math.sqrt(covariance[last, last])
                columns[7, filled] = covariance[first, last] / (columns[2, filled] * columns[6, filled])
            filled += 1
        filled_rows += 1
    return filled, filled_rows
