"""The published baseline: on each pulse, the best of all subsets of a grid of fixed sum beams."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import lattice
from subbeam.core.errors import InputError
from subbeam.estimate.published.classic import Rows
from subbeam.model.response import Steering, in_plane
from subbeam.simd.jit import kernel, part

_MOST_SUBSETS = 3_000_000
_MOST_POINTS = 2000


class _GridWork(NamedTuple):
    responses: np.ndarray  # (points, beams)
    gram: np.ndarray  # (points, points)
    sums: np.ndarray  # the rest as in `_best_subset`
    factors: np.ndarray
    rests: np.ndarray
    picks: np.ndarray


def grid_offsets(axes: int, step_bw: float, depth: int) -> np.ndarray:
    """(points, 2) in beamwidths from the coarse direction, in order of u: a line, or a disc of triangles."""
    points = lattice(np.full(axes, 0.5), step_bw)
    points = in_plane(points[np.linalg.norm(points, axis=1) <= 0.5 + 1e-9])
    if len(points) < depth:
        raise InputError(
            f"A grid of {len(points)} beams cannot hold {depth} targets. Lower grid_step_bw or max_targets."
        )
    if len(points) > _MOST_POINTS or math.comb(len(points), min(depth, len(points) // 2)) > _MOST_SUBSETS:
        raise InputError(
            f"A grid of {len(points)} beams has too many subsets of up to {depth} targets to search on every pulse. "
            "Raise grid_step_bw, or lower max_targets."
        )
    return points[np.lexsort(points.T[::-1])]


@part
def _responses(steering: Steering, is_real: bool, coarse: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    nodes, _, starts, indices, weights, _ = steering
    for point in range(len(offsets)):
        u, v = coarse[0] + offsets[point, 0], coarse[1] + offsets[point, 1]
        for beam in range(len(starts) - 1):
            value = 0j
            for entry in range(starts[beam], starts[beam + 1]):
                cycles = u * nodes[indices[entry], 0] + v * nodes[indices[entry], 1]
                value += weights[entry, 0].conjugate() * cmath.exp(2j * math.pi * cycles)
            out[point, beam] = value.real if is_real else value


@part
def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    total = 0j
    for beam in range(len(left)):
        total += left[beam].conjugate() * right[beam]
    return total


@part
def _best_subset(gram: np.ndarray, sums: np.ndarray, rests: np.ndarray, factors: np.ndarray, picks: np.ndarray) -> None:
    """Sets `picks[1]` to the subset that removes the most energy, by Gram-Schmidt along a depth-first search.

    Row l of `sums` and `rests` holds each beam's sum and squared length once l picks are removed; the caller fills row
    0. The last column of `rests` holds the energy that those picks removed.
    """
    targets, points, level, most = picks.shape[1], len(gram), 0, -1.0
    trying = picks[0]
    trying[0] = -1
    while level >= 0:
        point = trying[level] = trying[level] + 1
        if point > points - targets + level:
            level -= 1
            continue
        rest, total = max(rests[level, point], 1e-12 * rests[0, point]) + 1e-300, sums[level, point]
        removed = rests[level, points] + (total.real**2 + total.imag**2) / rest
        if level == targets - 1:
            if removed > most:
                most = removed
                for target in range(targets):
                    picks[1, target] = trying[target]
            continue
        scale = 1 / math.sqrt(rest)
        for later in range(point + 1, points):
            shared = gram[later, point]
            for earlier in range(level):
                shared -= factors[earlier, later] * factors[earlier, point].conjugate()
            shared = factors[level, later] = shared * scale
            sums[level + 1, later] = sums[level, later] - shared * (total * scale)
            rests[level + 1, later] = rests[level, later] - (shared.real**2 + shared.imag**2)
        level += 1
        rests[level, points], trying[level] = removed, point


@kernel
def _search_rows(
    steering: Steering,
    is_real: bool,
    offsets: np.ndarray,
    rows: Rows,
    work: _GridWork,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    targets, points = out.shape[1], len(offsets)
    responses, gram, sums, factors, rests, picks = work
    for row in range(start, stop):
        _responses(steering, is_real, rows.coarse[row], offsets, responses)
        for point in range(points):
            for other in range(point + 1):
                gram[point, other] = _inner(responses[point], responses[other])
            rests[0, point] = gram[point, point].real
        for pulse in range(int(rows.steps[row])):
            for point in range(points):
                sums[0, point] = _inner(responses[point], rows.beams[row, pulse].view(np.complex64))
            _best_subset(gram, sums, rests, factors, picks)
            for target in range(targets):
                for axis in range(2):
                    found = rows.coarse[row, axis] + offsets[picks[1, target], axis]
                    out[row, target, axis] += (found - out[row, target, axis]) / (pulse + 1)


def search_grid(
    steering: Steering, is_real: bool, offsets: np.ndarray, rows: Rows, out: np.ndarray, some: slice
) -> None:
    """Fills `some` of `out` (rows, targets, 2) with the mean of the best subsets of each row's first `steps` pulses."""
    targets, points = out.shape[1], len(offsets)
    responses, gram = np.empty((points, len(steering.starts) - 1), complex), np.empty((points, points), complex)
    sums, factors = np.empty((2, targets, points), complex)
    work = _GridWork(responses, gram, sums, factors, np.zeros((targets, points + 1)), np.zeros((2, targets), np.int64))
    _search_rows(steering, is_real, offsets, rows, work, out, some.start, some.stop)
