"""How many aircraft a formation has, and how far they are spread, from its latest visits.

The phases of M aircraft are new at each visit, so their beams fill M dimensions, whatever errors the array has. The
visits are first moved to the formation's smoothed centre. Then the strongest beam is regressed out of the others,
the strongest of what is left likewise, and so on. What remains after M beams, over the noise, is aircraft M + 1. Each
beam is also regressed out times a polynomial in time, so that a formation may turn, close up or open out.
"""

import cmath
import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.pooled.local_beams import BEAMS, energy_of, power

WINDOW, MOST_AIRCRAFT = 32, 4
KEPT_VISIT = np.dtype(
    [
        ("beams", np.complex64, BEAMS),  # over the noise and the doubt in them
        ("centre", np.float32, 2),  # natural units
        ("time", np.float64),
    ],
    align=True,
)
_TERMS = 3
WORK = np.dtype(
    [
        ("left", np.complex128, (BEAMS, WINDOW)),  # each beam's residual, by visit
        ("mixture", np.complex128, (BEAMS, BEAMS)),  # how each is made of the beams, which gives its noise
        ("by_time", np.float64, BEAMS),  # the energy that the terms in time took from each
        ("regressors", np.complex128, (_TERMS * MOST_AIRCRAFT, WINDOW)),  # orthonormal
        ("times", np.float64, WINDOW),  # from -1 to 0
        ("weights", np.float64, WINDOW),
        ("shifts", np.float64, (2, WINDOW)),  # from the smoothed centre to each visit's own
        ("elements", np.complex128, BEAMS),
    ],
    align=True,
)
# A curve in time is fitted once there are this many visits.
_CURVED_VISITS = 16
# What a polynomial leaves of a smooth change, over what each of its terms took, is under this. A further aircraft
# leaves about as much in each dimension as a term takes.
_SMOOTH_LEFT = 0.1
# Moving beams by d brings in those of the next order, which are not kept, with this times d^2 of their energy: the
# limit of the Legendre polynomials' recurrence. They are taken to be as strong as the last order.
_TRUNCATION = 0.75
_KEEPING_SIGMAS = 2.0


@part
def _inner(left: np.ndarray, right: np.ndarray, size: int) -> complex:
    total = 0j
    for index in range(size):
        total += left[index].conjugate() * right[index]
    return total


@part
def _take_out(unit: np.ndarray, values: np.ndarray, size: int) -> complex:
    along = _inner(unit, values, size)
    for index in range(size):
        values[index] -= along * unit[index]
    return along


@part
def _orthonormalise(regressors: np.ndarray, last: int, size: int) -> float:
    """Makes row `last` a unit vector at right angles to those before it. Returns the length that it had then."""
    for before in range(last):
        _take_out(regressors[before], regressors[last], size)
    length = math.sqrt(_inner(regressors[last], regressors[last], size).real + 1e-300)
    for index in range(size):
        regressors[last, index] *= 1 / length
    return length


@part
def _find_shifts(visits: np.ndarray, size: int, axis: int, terms: int, work: Any) -> None:
    """Fits a polynomial in time to the visits' centres of energy, weighted by their energy."""
    centroids = work.left[0]
    for index in range(size):
        visit, weight = visits[index], work.weights[index]
        offset = (visit.beams[1 + axis] * visit.beams[0].conjugate()).real / (weight * weight)
        centroids[index], work.shifts[axis, index] = weight * (visit.centre[axis] + offset), -offset
        for term in range(terms):
            work.regressors[term, index] = weight * work.times[index] ** term
    for term in range(terms):
        _orthonormalise(work.regressors, term, size)
        _take_out(work.regressors[term], centroids, size)
    for index in range(size):
        work.shifts[axis, index] += centroids[index].real / work.weights[index]


@part
def _move(basis: Any, axis: int, shift: float, index: int, work: Any) -> None:
    """Turns a visit's beams into those about a centre that lies `shift` before theirs."""
    mixing = basis.mixing[axis]
    for element in range(BEAMS):
        total = 0j
        for beam in range(BEAMS):
            total += mixing[beam, element].conjugate() * work.left[beam, index]
        work.elements[element] = total * cmath.rect(1.0, basis.positions[axis, element] * shift)
    for beam in range(BEAMS):
        total = 0j
        for element in range(BEAMS):
            total += mixing[beam, element] * work.elements[element]
        work.left[beam, index] = total


@part
def _centred(visits: np.ndarray, size: int, terms: int, basis: Any, work: Any) -> float:
    """Sets `work.left` to the beams about the smoothed centre. Returns the noise in them, with what that lost."""
    latest, earliest, noise = -math.inf, math.inf, 1.0
    for index in range(size):
        latest, earliest = max(latest, visits[index].time), min(earliest, visits[index].time)
    for index in range(size):
        work.times[index] = (visits[index].time - latest) / max(latest - earliest, 1.0)
        work.weights[index] = math.sqrt(energy_of(visits[index].beams) + 1e-12)
    for axis in range(basis.axes):
        _find_shifts(visits, size, axis, terms, work)
    for index in range(size):
        last_order = 0.0
        for beam in range(BEAMS):
            work.left[beam, index] = visits[index].beams[beam]
            if beam >= (BEAMS - 1 if basis.axes == 1 else 3) and basis.channels > BEAMS:
                last_order += power(visits[index].beams[beam])
        for axis in range(basis.axes):
            _move(basis, axis, work.shifts[axis, index], index, work)
            noise += _TRUNCATION * work.shifts[axis, index] ** 2 * last_order / size
    return noise


@part
def _spread(basis: Any, size: int, work: Any, spread: np.ndarray) -> None:
    """The RMS distance from the centre, in u and v, from the energy of difference over sum."""
    of_sum = _inner(work.left[0], work.left[0], size).real
    for axis in range(basis.axes):
        by_first, by_second = basis.to_cosines[axis, 0], basis.to_cosines[axis, 1] * (basis.axes - 1)
        unit, of_difference = math.hypot(by_first, by_second), 0.0
        for index in range(size):
            of_difference += power(by_first * work.left[1, index] + by_second * work.left[2, index]) / unit**2 - 1
        ratio = math.sqrt(max(of_difference, 0.0) / of_sum)
        # On an even aperture the ratio is d (1 + d^2 / 5) at the offset d.
        spread[axis] = unit * 2 * ratio / (1 + math.sqrt(1 + 0.8 * ratio * ratio))


@part
def _strongest(size: int, work: Any) -> tuple[int, float]:
    """The beam with the most energy left over its own noise, and that ratio."""
    best, most = 0, -1.0
    for beam in range(BEAMS):
        gain = energy_of(work.mixture[beam])
        ratio = _inner(work.left[beam], work.left[beam], size).real / gain if gain > 0.5 else 0.0
        if ratio > most:
            best, most = beam, ratio
    return best, most


@part
def _regress_out(chosen: int, first: int, terms: int, size: int, work: Any) -> None:
    """Takes beam `chosen`, times each power of the time, out of all the beams, as regressors `first` and on."""
    for term in range(terms):
        for index in range(size):
            work.regressors[first + term, index] = work.left[chosen, index] * work.times[index] ** term
    for term in range(terms):
        length = _orthonormalise(work.regressors, first + term, size)
        for beam in range(BEAMS):
            if beam != chosen:
                along = _take_out(work.regressors[first + term], work.left[beam], size)
                if term:
                    work.by_time[beam] += power(along)
                else:
                    for other in range(BEAMS):
                        work.mixture[beam, other] -= along * (1 / length) * work.mixture[chosen, other]
    for other in range(BEAMS):
        work.mixture[chosen, other] = 0


@part
def size_formation(
    visits: np.ndarray, size: int, before: int, sigmas: float, basis: Any, work: Any, spread: Any
) -> int:
    """The number of aircraft, from 2 up, in the first `size` of `visits`. Also sets `spread`.

    One more than the count `before` must stand `sigmas` standard deviations over the noise.
    """
    terms = _TERMS if size >= _CURVED_VISITS else 2 if size > 4 else 1
    noise = _centred(visits, size, terms, basis, work)
    _spread(basis, size, work, spread)
    for beam in range(BEAMS):
        work.by_time[beam] = 0.0
        for other in range(BEAMS):
            work.mixture[beam, other] = beam == other
    for count in range(MOST_AIRCRAFT):
        chosen, ratio = _strongest(size, work)
        if count >= 2:
            freedom = size - count * terms
            if freedom < 3:
                return count
            # Wilson and Hilferty's quantile of a gamma distribution.
            needed = _KEEPING_SIGMAS if count < before else sigmas
            quantile = (1 - 1 / (9 * freedom) + needed / (3 * math.sqrt(freedom))) ** 3
            smooth = _SMOOTH_LEFT * work.by_time[chosen] / energy_of(work.mixture[chosen]) / (count * (terms - 1))
            if not ratio / freedom > quantile * noise + smooth:
                return count
        if count < MOST_AIRCRAFT - 1:
            _regress_out(chosen, count * terms, terms, size, work)
    return MOST_AIRCRAFT
