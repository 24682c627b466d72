"""Notices noise that changes within a dwell, from the energy that a fit leaves in each pulse."""

import math

import numpy as np

from subbeam.simd.algebra import TINY, invert, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, zero_of
from subbeam.simd.vectors import LANES, add_inner, lanes, real
from subbeam.stages.tracker.wavefront import Row, complex_across

_FEWEST_PULSES = 4  # to have a median
# With more beams or pulses than these, no fit absorbs an impulse unnoticed, and the residuals are enough.
MOST_LEVERAGE_BEAMS, _LONGEST_LEVERAGE = 10, 1024
_NOT_WHITE = 3.0  # a channel whose noise is 10 dB low gives 2.8 on a ring of five
_LEVERAGE_SIGMAS = 3.5  # by chance, in one dwell of 200
# A pulse is an impulse this many standard deviations over the median: by chance, in about one dwell of a thousand.
_IMPULSE_SIGMAS = 5.0
# Where a fit may have left a fluctuating target out, that target's own peaks must not pass: 2^-30 for each pulse.
_OVER_A_TARGET = 30.0
# What a fit leaves may be the array's error, which grows with the echo, while it is under this share of the echo.
_MOST_MISMATCH = 0.1
# Unevenness lowers the number of pulses when it is this sure, and large enough to move the error rate by a third.
_UNEVEN_SIGMAS, _LEAST_UNEVEN = 4.0, 1.15
# The number of pulses is rounded to steps of this ratio, which keeps the thresholds few.
_STEP = 1.1


@part
def impulse_limit(dimensions: int, pulses: int) -> float:
    """Over the median. The cube root of a chi-square is close to Gaussian. A long dwell can stand a louder pulse."""
    dimensions = max(dimensions, 1)
    return max(
        (1 + _IMPULSE_SIGMAS / (3 * math.sqrt(dimensions) * (1 - 1 / (9 * dimensions)))) ** 3, math.sqrt(pulses) / 2
    )


@part
def least_unevenness(dimensions: int, pulses: int) -> float:
    """The mean square of the pulses' energies, over their squared mean, that even noise does not reach."""
    by_chance = 1 + 1 / max(dimensions, 1)
    return by_chance * max(1 + _UNEVEN_SIGMAS * math.sqrt(2 / (by_chance * pulses)) * (by_chance - 1), _LEAST_UNEVEN)


@part
def _median(values: np.ndarray, spare: np.ndarray) -> float:
    """The upper one, by Hoare's selection. `spare` is overwritten."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    for index in range(len(values)):
        spare[index] = values[index]
    while low < high:
        pivot, up, down = spare[middle], low, high
        while up <= down:
            while spare[up] < pivot:
                up += 1
            while spare[down] > pivot:
                down -= 1
            if up <= down:
                spare[up], spare[down], up, down = spare[down], spare[up], up + 1, down - 1
        low, high = up if down < middle else low, down if up > middle else high
    return spare[middle]


@part
def _mark_by_residual(left: np.ndarray, taken: np.ndarray, limit: float, spare: np.ndarray, marks: np.ndarray) -> int:
    """Marks the pulses that leave over `limit` times the usual energy, and returns how many more that are."""
    least, most, found = np.inf, 0.0, 0
    for energy in left:
        least, most = min(least, energy), max(most, energy)
    if not (most > limit * least and most > limit * _median(left, spare)):
        return 0
    usual = _median(left, spare)
    mismatch = usual / max(_median(taken, spare), TINY)
    for pulse in range(len(left)):
        expected = max(usual, mismatch * taken[pulse]) if mismatch < _MOST_MISMATCH else usual
        if left[pulse] > limit * expected and not marks[pulse]:
            marks[pulse], found = 1, found + 1
    return found


@part
def _inverse_covariance(row: Row, room: Matrix) -> Matrix:
    inverse = product(room, row.pulses, row.pulses)
    for one in range(inverse.shape[0]):
        for other in range(inverse.shape[0]):
            inverse[one, other] = complex_across(inverse[one, other]) + 1e-10 * (one == other)
    invert(inverse)
    return inverse


@part
def _hidden_energy(inverse: Matrix, left: np.ndarray, dimensions: int) -> float:
    """How much of the energy `left` in each pulse is not noise, going by the harmonic mean of the eigenvalues.

    Many like sources pass for noise, unless the covariance has directions that hold far less.
    """
    trace, total, freedom = 0.0, 0.0, len(left) - inverse.shape[0]
    for beam in range(inverse.shape[0]):
        trace += real(inverse[beam, beam])[0]
    for energy in left:
        total += energy
    ratio = trace * freedom * total / (len(left) * dimensions**2)
    return total * (1 - 1 / ratio) if ratio > _NOT_WHITE * (1 + 10 / freedom**1.5) else 0.0


@part
def _mark_by_leverage(row: Row, live: int, inverse: Matrix, marks: np.ndarray) -> int:
    """Marks the pulses that lie far outside the others' covariance C, and returns how many.

    For Gaussian pulses y* C^-1 y has a beta distribution, whatever the targets. Its tail is Paulson's (1942).
    """
    beams, found, place = row.pulses.shape[1], 0, 0
    own, rest = 1 / (9 * beams), 1 / (9 * (live - beams))
    a, b, c = (
        (1 - rest) ** 2 - _LEVERAGE_SIGMAS**2 * rest,
        (1 - rest) * (1 - own),
        (1 - own) ** 2 - _LEVERAGE_SIGMAS**2 * own,
    )
    odds = ((b + math.sqrt(b * b - a * c)) / a) ** 3 * rest / own
    for group in range(row.pulses.shape[0]):
        leverage = lanes(0.0)
        for one in range(beams):
            weighted = zero_of(inverse)
            for other in range(beams):
                weighted = add_inner(weighted, inverse[one, other], row.pulses[group, other])
            leverage = add_inner(leverage, row.pulses[group, one], weighted)
        for lane in range(LANES):
            if leverage[lane] > odds / (1 + odds):
                marks[place], found = 1, found + 1
            place += row.energies[group, 0][lane] > 0
    return found


@part
def _unevenness(left: np.ndarray, dimensions: int) -> float:
    """How many pulses are worth one, when the noise powers p differ: mean(p^2) / mean(p)^2 (Satterthwaite, 1946)."""
    total = squares = 0.0
    for energy in left:
        total, squares = total + energy, squares + energy * energy
    ratio = len(left) * squares / max(total * total, TINY)
    if ratio < least_unevenness(dimensions, len(left)):
        return 1.0
    return _STEP ** math.ceil(math.log(ratio / (1 + 1 / dimensions)) / math.log(_STEP) + 1)


@part
def _by_pulse(row: Row, taken: Matrix, order: int, left: np.ndarray, echoes: np.ndarray) -> int:
    """Fills the last two for the pulses that are not blank, and returns their number."""
    live = 0
    for group in range(row.pulses.shape[0]):
        for lane in range(LANES):
            energy, echo = row.energies[group, 0][lane], taken[group, order][lane]
            if energy > 0:
                left[live], echoes[live], live = max(energy - echo, 1e-12 * energy), echo, live + 1
    return live


@part
def check_pulses(
    row: Row, taken: Matrix, orders: tuple[int, int], worth: float, room: Matrix, spare: np.ndarray, excess: np.ndarray
) -> tuple[int, int, float, float]:
    """The number of pulses that are not blank, of impulses, of pulses that are worth one, and `_hidden_energy`.

    `taken` is (groups, model orders). `orders` are the most targets that cannot mimic an impulse, and the count.
    `worth` is the number of independent pulses. `spare` is (3, pulses). `excess` comes as zeros, and gets each
    impulse's noise over the usual.
    """
    (fewer, count), beams = orders, row.pulses.shape[1]
    live, dimensions, found = _by_pulse(row, taken, count, spare[0], spare[1]), max(beams - count, 1), 0
    if live < _FEWEST_PULSES:
        return live, 0, 1.0, 0.0
    left, echoes, sorting = spare[0, :live], spare[1, :live], spare[2, :live]
    uneven, hidden = _unevenness(left, dimensions), 0.0
    if beams <= MOST_LEVERAGE_BEAMS and max(2 * beams, 0.7 * live) <= min(worth, live) <= _LONGEST_LEVERAGE:
        inverse = _inverse_covariance(row, room)
        found, hidden = (
            _mark_by_leverage(row, live, inverse, excess),
            _hidden_energy(inverse, left, dimensions) * (uneven < 2),
        )
    found += _mark_by_residual(left, echoes, impulse_limit(dimensions, live), sorting, excess)
    if not found and fewer == count:
        return live, 0, uneven, hidden
    usual = _median(left, sorting) / dimensions * max(beams - fewer, 1)
    if fewer < count:
        _by_pulse(row, taken, fewer, left, echoes)
        found += _mark_by_residual(left, echoes, max(_OVER_A_TARGET, math.sqrt(live)), sorting, excess)
    for pulse in range(live if found else 0):
        excess[pulse] *= min(max(left[pulse] / max(usual, TINY), 1.0), 1e30)
    return live, found, uneven, 0.0 if found else hidden
