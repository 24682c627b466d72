"""Turns each row's chosen fit into targets: visible, distinct, in order of u, and with error bars."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits
from subbeam.core.flags import Flag
from subbeam.estimate.limits import LEAST_RESIDUAL
from subbeam.simd.jit import kernel, part

# Two targets in opposite phase reach this at 0.08 beamwidths apart.
_RUN_TOGETHER = 100.0
_ALIAS_SIGMAS, _MOST_PAST_RIM = 3.0, 0.1
# With a coupling of -18 dB, the wave along a panel of 4 by 5 is 15 to 25 dB down, at a radius of 0.9 or more.
_COUPLED_SHARE, _NEAR_RIM = 0.05, 0.85
_MERGED, _AMBIGUOUS = int(Flag.MERGED), int(Flag.AMBIGUOUS)
_POOR_FIT, _MAX_TARGETS = int(Flag.POOR_FIT), int(Flag.MAX_TARGETS)

# The keys of a target that the kernel works out. `arrays.directions` adds the angles.
MEASURED = np.dtype(
    [(key, float) for key in ("u", "sigma_u", "snr_db", "reflection", "v", "sigma_v", "correlation_uv")]
)
PLANAR_KEYS = ("v", "sigma_v", "correlation_uv")  # the last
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
    knows_coupling: bool


class Found(NamedTuple):
    targets: np.ndarray  # (targets,) of `MEASURED`
    covariance: np.ndarray  # (rows with targets, depth * axes, depth * axes)
    counts: np.ndarray  # (occupied,), lower than the fits' where targets ran together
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
def _may_be_coupled(fits: Fits, row: int) -> bool:
    """Whether a weak echo near the rim shares the others' waveform.

    Coupling sends a wave along the array from each of its edges, which is a plane wave as good as any target's.
    """
    strongest, found = 0.0, False
    for one in range(fits.counts[row]):
        strongest = max(strongest, fits.powers[row, one])
    for one in range(fits.counts[row]):
        is_weak_copy = fits.powers[row, one] < _COUPLED_SHARE * strongest and fits.exposures[row, one] > 0.5
        found |= is_weak_copy and math.hypot(fits.directions[row, one, 0], fits.directions[row, one, 1]) > _NEAR_RIM
    return found


@kernel
def describe(fits: Fits, pulses: np.ndarray, along_noise: np.ndarray, view: View, found: Found) -> tuple[int, int]:
    """Fills `found`, and returns how many targets and rows of its covariance that took.

    `pulses` is (rows,), the pulses that the row's noise would be summed over if it added as an echo does.
    """
    work, axes, filled, filled_rows = found.work, view.axes, 0, 0
    for row in range(len(fits.counts)):
        count = found.counts[row] = fits.counts[row]
        found.flags[row] = _POOR_FIT if fits.is_poor[row] else 0
        if count == 0:
            continue
        if count > 1 and not view.knows_coupling and _may_be_coupled(fits, row):
            found.flags[row] |= _POOR_FIT
        if count == fits.powers.shape[1]:
            found.flags[row] |= _MAX_TARGETS
        unit, covariance = fits.covariance[row], found.covariance[filled_rows]
        for one in range(count):
            work[_U, one], work[_V, one] = fits.directions[row, one, 0], fits.directions[row, one, 1]
            work[_POWER, one], work[_PLACE, one] = fits.powers[row, one], one
            disturbance = fits.noise[row] * along_noise[row] + fits.mismatch[row] * fits.exposures[row, one]
            work[_SPREAD, one] = math.sqrt(max(disturbance, LEAST_RESIDUAL))
        if count > 1 and fits.cancellation[row] > _RUN_TOGETHER:
            count = found.counts[row] = _merge(work, count, fits.cancellation[row])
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
            snr = work[_POWER, one] * view.power_gain / (pulses[row] * fits.noise[row])
            target = found.targets[filled]
            target.u, target.sigma_u = u, math.sqrt(covariance[first, first])
            target.v, target.sigma_v = v, math.sqrt(covariance[last, last])
            target.correlation_uv = covariance[first, last] / (target.sigma_u * target.sigma_v)
            target.snr_db = 10 * math.log10(max(snr, 1e-20))
            target.reflection = fits.reflections[row, int(work[_PLACE, one])]
            filled += 1
        filled_rows += 1
    return filled, filled_rows
