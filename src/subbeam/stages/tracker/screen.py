"""Picks the rows that need a review. It clears most rows of one or two targets at a tenth of the review's cost."""

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.glrt import ALONG, OrderTest, count_targets, glrt, noise_and_mismatch
from subbeam.simd.algebra import TINY
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Matrix, allocate, has_room, zero_of
from subbeam.simd.vectors import (
    LANES,
    Lanes,
    add_inner,
    complex_lanes,
    conj,
    gather_pair,
    lanes,
    larger,
    real,
    smaller,
    sqrt,
    where,
    with_lane,
)
from subbeam.stages.tracker.model import Steering, steer
from subbeam.stages.tracker.pulse_noise import MOST_LEVERAGE_BEAMS, impulse_limit, least_unevenness
from subbeam.stages.tracker.review import has_own_noise

# The credit for motion and nearness is taken to be up to this many times the estimates made here.
_SAFETY = 2.0
_MEDIAN_OVER_MEAN = 0.8  # at the least, where the noise is even but for one impulse
_MISMATCH_PEAKS = 6.0  # times its mean, when it follows a fluctuating echo
_MAY_BE_CURVED = 0.02  # a lone target that leaves this share along its waveform may be near


@part
def _orthonormal(vectors: Matrix, second: Lanes) -> None:
    """Gram and Schmidt, on the first two columns. The other is then scaled by `second`."""
    first_length, length, shared = lanes(TINY), lanes(TINY), zero_of(vectors)
    for beam in range(vectors.shape[0]):
        first_length = add_inner(first_length, vectors[beam, 0], vectors[beam, 0])
        shared = add_inner(shared, vectors[beam, 0], vectors[beam, 1])
    for beam in range(vectors.shape[0]):
        vectors[beam, 1] -= vectors[beam, 0] * (shared * (1.0 / first_length))
        length = add_inner(length, vectors[beam, 1], vectors[beam, 1])
    for beam in range(vectors.shape[0]):
        vectors[beam, 0] *= 1.0 / sqrt(first_length)
        vectors[beam, 1] *= second / sqrt(length)


@part
def _form(moments: Matrix, power: int, left: tuple[Lanes, Lanes], right: tuple[Lanes, Lanes]) -> Lanes:
    """left* M right, for the Hermitian M whose entries 11, 22 and 12 are the row `power` of `moments`."""
    upper = moments[power, 0] * right[0] + moments[power, 2] * right[1]
    return conj(left[0]) * upper + conj(left[1]) * (conj(moments[power, 2]) * right[0] + moments[power, 1] * right[1])


@part
def _drift_energy(moments: Matrix) -> Lanes:
    """What the pair's weaker mode would lose, were it the stronger one's waveform times the time."""
    one, two, shared = real(moments[0, 0]), real(moments[0, 1]), moments[0, 2]
    weak = (one + two) * 0.5 - sqrt((one - two) * (one - two) * 0.25 + real(conj(shared) * shared))
    first = where(one > two, lanes(1.0), 0.0)
    a, b = shared * (1.0 - first) + (one - weak) * first, conj(shared) * first + (two - weak) * (1.0 - first)
    scale = 1.0 / sqrt(real(conj(a) * a + conj(b) * b) + TINY)
    strong, other = (a * scale, b * scale), (conj(b) * -scale, conj(a) * scale)
    lean, mean = _form(moments, np.int64(1), other, strong), real(_form(moments, np.int64(1), strong, strong))
    lever = real(_form(moments, np.int64(2), strong, strong)) - mean * mean / larger(one + two - weak, TINY)
    return real(conj(lean) * lean) / larger(lever, TINY)


@part
def _by_pulse(beams: np.ndarray, first_row: int, vectors: Matrix, moments: Matrix) -> tuple[Lanes, ...]:
    """Of the energy that each pulse has outside `vectors`: the sum, the sum of squares, the most and the least.

    Then the sum of all the energy. `moments` gets the sums of t^k z z* for the part z inside, for k = 0, 1 and 2.
    """
    pulses, total, squares, most, least, whole = (
        beams.shape[1] - 1,
        lanes(0.0),
        lanes(0.0),
        lanes(0.0),
        lanes(np.inf),
        lanes(0.0),
    )
    for power in range(3):
        for entry in range(3):
            moments[power, entry] = 0.0
    for pulse in range(pulses):
        one = two = zero_of(moments)
        in_phase_energy = quadrature_energy = lanes(0.0)
        for beam in range(vectors.shape[0]):
            place = (1 + pulse) * beams.shape[2] + 2 * beam
            in_phase, quadrature = gather_pair(beams, first_row, place)
            in_phase_energy = add_inner(in_phase_energy, in_phase, in_phase)
            quadrature_energy = add_inner(quadrature_energy, quadrature, quadrature)
            value = complex_lanes(in_phase, quadrature)
            one, two = add_inner(one, vectors[beam, 0], value), add_inner(two, vectors[beam, 1], value)
        inside, energy = (conj(one) * one, conj(two) * two, conj(two) * one), in_phase_energy + quadrature_energy
        left, time = energy - real(inside[0] + inside[1]), (pulse - (pulses - 1) / 2) / pulses
        total, squares, whole = total + left, squares + left * left, whole + energy
        most, least = larger(left, most), smaller(energy, least)
        for entry in range(3):
            moments[0, entry] += inside[entry]
            moments[1, entry] += inside[entry] * time
            moments[2, entry] += inside[entry] * (time * time)
    return total, squares, most, least, whole


@kernel
def screen_rows(
    scratch: np.ndarray,
    steering: Steering,
    like: np.ndarray,
    beams: np.ndarray,
    test: OrderTest,
    results: Fits,
    doubtful: np.ndarray,
    rows: tuple[int, int],
) -> None:
    """`doubtful` comes true for the rows that cannot be screened, and is set for the others. `like` is the grid."""
    size, axes, pulses = len(steering.starts) - 1, steering.axes, beams.shape[1] - 1
    directions, waves = allocate(scratch, 2, 2, 0.0), allocate(scratch, len(steering.nodes), 1, 0j)
    vectors, moments = allocate(scratch, size, 2 + 2 * axes, like), allocate(scratch, 3, 3, 0j)
    if not has_room(scratch):
        return
    orders, limit, uneven = results.orders, impulse_limit(size - 2, pulses), least_unevenness(size - 2, pulses)
    for first_row in range(rows[0], rows[1], LANES):
        counts = lanes(0.0)
        for target in range(2):
            directions[target, 0] = directions[target, 1] = 0.0
        for lane in range(min(LANES, rows[1] - first_row)):
            row = first_row + lane
            count = count_targets(orders, test, row, results.fitted[row])
            counts, index = with_lane(counts, lane, count), int(count == 2)
            for unknown in range((index + 1) * axes):
                place = unknown // axes, unknown % axes
                directions[place] = with_lane(directions[place], lane, results.directions[row, index, unknown])
        steer(steering, directions, np.int64(2), waves, vectors)
        _orthonormal(vectors, where((counts > 1.5) & (counts < 2.5), lanes(1.0), 0.0))
        total, squares, most, least, whole = _by_pulse(beams, first_row, vectors, moments)
        drifts = _drift_energy(moments) / larger(whole, TINY)
        for lane in range(min(LANES, rows[1] - first_row)):
            row, count = first_row + lane, int(counts[lane])
            if doubtful[row] or not 0 < count < 3 or size <= MOST_LEVERAGE_BEAMS or not least[lane] > 0:
                doubtful[row] = True
                continue
            noise, mismatch = noise_and_mismatch(orders, test, row, count)
            peak = most[lane] * pulses / max(total[lane], TINY)
            if mismatch > noise * test.pulses[row] / 2:
                doubtful[row] = peak > max(_MISMATCH_PEAKS, limit)
            else:
                doubtful[row] = peak > _MEDIAN_OVER_MEAN * limit or pulses * squares[lane] > uneven * total[lane] ** 2
            if count == 2:
                gain, needed = glrt(orders, test, row, np.int64(2), np.int64(1))
                following = max(orders[row, 1, ALONG] - orders[row, 2, ALONG], 0.0)
                doubtful[row] |= gain - _SAFETY * (drifts[lane] + following) < needed
            else:
                doubtful[row] |= mismatch * test.dimensions > _MAY_BE_CURVED and mismatch > noise
            doubtful[row] |= has_own_noise(orders, test, row, count)
