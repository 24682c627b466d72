"""Finds the points of a wide planar grid that can hold one more target, and what each would take from a row.

The transform only ranks the points, so its error is in no result. Known targets are removed before it, which keeps that
error far under a faint target beside a strong one.
"""

import math

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.simd.jit import part
from subbeam.simd.panels import PANEL, apply
from subbeam.simd.vectors import WIDE, add_inner, any_lane, element, load, singles, store, turned
from subbeam.stages.plane.plan import BEST, Plane
from subbeam.stages.plane.transform import sum_baselines

# Float32 cannot measure less than this of a beam outside the known targets' span.
_LEAST_NEW = 1e-4


@part
def _lay_out(source: np.ndarray, scale: float, first: int, out: np.ndarray) -> None:
    """Makes the conjugate of each row of `source` an output of the panels `out`, from output `first` on."""
    factor = np.float32(scale)
    for row in range(len(source)):
        panel, place = np.uint64((first + row) // WIDE), np.uint64((first + row) % WIDE * 2)
        for index in range(np.uint64(out.shape[1])):
            at = row * source.shape[1] + 2 * np.int64(index)
            out[panel, index, 0, place] = element(source, at) * factor
            out[panel, index, 0, place + np.uint64(1)] = element(source, at + 1) * -factor
    for pair in range(first // WIDE * out.shape[1], out.size // (2 * PANEL)):
        for at in (2 * PANEL * pair, 2 * PANEL * pair + WIDE):
            store(out, at + PANEL, turned(load(out, at)))


@part
def _make_basis(known: np.ndarray, count: int, rows: np.ndarray) -> None:
    """Makes the first `count` of `known` orthonormal, in place and in `rows`. The rest become zero there."""
    for target in range(len(known)):
        length = 0.0
        for earlier in range(target if target < count else 0):
            shared = 0j
            for beam in range(known.shape[1]):
                shared += known[earlier, beam].conjugate() * known[target, beam]
            for beam in range(known.shape[1]):
                known[target, beam] -= known[earlier, beam] * shared
        for beam in range(known.shape[1] if target < count else 0):
            length += known[target, beam].real ** 2 + known[target, beam].imag ** 2
        scale = 1 / math.sqrt(length) if length > 1e-20 else 0.0
        for beam in range(known.shape[1]):
            value = known[target, beam] = known[target, beam] * scale
            rows[target, 2 * beam], rows[target, 2 * beam + 1] = value.real, value.imag


@part
def _remove(basis: np.ndarray, by_beam: np.ndarray, sums: np.ndarray) -> None:
    """Takes the span of the rows of `basis` out of the first part of the panels."""
    apply(by_beam, basis, sums)
    for target in range(len(basis)):
        for column in range(0, sums.shape[1], WIDE):
            along = -load(sums, target * sums.shape[1] + column)
            across, first = -turned(along), column // PANEL * by_beam.shape[1] * 2 * PANEL + column % PANEL
            for beam in range(by_beam.shape[1]):
                at, entry = first + beam * 2 * PANEL, target * basis.shape[1] + 2 * beam
                rest = add_inner(load(by_beam, at), element(basis, entry), along)
                rest = add_inner(rest, element(basis, entry + 1), across)
                store(by_beam, at, rest)
                store(by_beam, at + PANEL, turned(rest))


@part
def _score(plane: Plane) -> None:
    """Sets `scores` to about the energy of all the columns in each grid beam."""
    by_beam, at_nodes, covariance, own = plane.by_beam, plane.at_nodes, plane.covariance, np.float32(0)
    for node in range(len(at_nodes)):
        for column in range(0, at_nodes.shape[1], WIDE):
            total, first = singles(0.0), column // PANEL * by_beam.shape[1] * 2 * PANEL + column % PANEL
            for entry in range(element(plane.starts, node), element(plane.starts, node + 1)):
                at, weight = first + element(plane.indices, entry) * 2 * PANEL, element(plane.weights, entry)
                total += load(by_beam, at) * weight.real + load(by_beam, at + PANEL) * weight.imag
            store(at_nodes, node * at_nodes.shape[1] + column, total)
    _lay_out(at_nodes, 1.0, np.int64(0), plane.by_column)
    for panel in range(len(covariance)):  # from the diagonal down
        apply(plane.by_column[panel : panel + 1], at_nodes[panel * WIDE :], covariance[panel, panel * WIDE :])
    for node in range(len(at_nodes)):
        own += covariance[node // WIDE, node, node % WIDE * 2]
    sum_baselines(plane.transform, covariance, plane.bins, plane.strips)
    for point in range(len(plane.places)):
        plane.scores[point] = element(plane.strips, element(plane.places, point)) * element(plane.factors, point) + own


@part
def _choose(plane: Plane, known: int) -> int:
    """Lists the best points, and all that lie near a known target or in a null. Returns how many."""
    spots, listed, best, count = plane.spots, plane.listed, plane.gains, BEST
    for place in range(BEST):
        listed[place], best[place] = 0, -np.inf
    for first in range(0, len(plane.places), WIDE):
        scales = load(spots, 2 * spots.shape[1] + first)
        scores, certain = load(plane.scores, first) * scales, scales < 0.5
        for target in range(known):
            u, v = element(plane.directions, 2 * target), element(plane.directions, 2 * target + 1)
            x = load(spots, first) - (u * element(plane.metric, 0) + v * element(plane.metric, 1))
            y = load(spots, spots.shape[1] + first) - (u * element(plane.metric, 2) + v * element(plane.metric, 3))
            certain |= x * x + y * y < BEAMWIDTH_NATURAL**2 * 1.001
        if not any_lane(certain | (scores > best[BEST - 1])):
            continue
        for lane in range(min(WIDE, len(plane.places) - first)):
            if certain[lane]:
                listed[count], count = first + lane, count + 1
            elif scores[lane] > best[BEST - 1]:
                place = BEST - 1
                while place and scores[lane] > best[place - 1]:
                    listed[place], best[place], place = listed[place - 1], best[place - 1], place - 1
                listed[place], best[place] = first + lane, scores[lane]
    return count


@part
def shortlist(plane: Plane, pulses: np.ndarray, outside: float, known: int, level: float, ridge: float) -> int:
    """Fills `plane.listed` and `plane.gains`, and returns how many there are. The best point is among them.

    `pulses` is float32 (pulses, floats). The first `known` of `plane.known` are removed from them. Gains are shares of
    their energy plus `outside`, and those that matter are about `level` or more.
    """
    rows, sums, by_beam, energy = plane.rows, plane.sums, plane.by_beam, outside
    for index in range(pulses.size):
        energy += np.float64(element(pulses, index)) ** 2
    _lay_out(pulses, 1 / math.sqrt(max(energy, 1e-70)), np.int64(0), by_beam)
    _make_basis(plane.known, known, rows)
    _remove(rows[:known], by_beam, sums)
    # A beam's gain is its energy over its share outside the targets' span. With that span as further columns at
    # `level`, its score passes `level` just where its gain does.
    level = max(level, 1e-20)
    _lay_out(rows[: len(plane.known)], math.sqrt(level), len(pulses), by_beam)
    _score(plane)
    count = _choose(plane, known)
    for start in range(0, count, len(rows)):
        some = rows[: min(len(rows), count - start)]
        for row in range(len(some)):
            for first in range(0, rows.shape[1], WIDE):
                values = load(plane.responses, plane.listed[start + row] * rows.shape[1] + first)
                store(rows, row * rows.shape[1] + first, values)
        apply(by_beam, some, sums)
        for row in range(len(some)):
            squares, taken, shared = singles(0.0), 0.0, 0.0
            for first in range(0, 2 * len(pulses), WIDE):
                values = load(sums, row * sums.shape[1] + first)
                squares = add_inner(squares, values * load(plane.is_pulse, first), values)
            for lane in range(WIDE):
                taken += squares[lane]
            for column in range(2 * len(pulses), 2 * (len(pulses) + known)):
                shared += np.float64(element(sums, row * sums.shape[1] + column)) ** 2
            plane.gains[start + row] = taken / max(1 + ridge - shared / level, _LEAST_NEW)
    return count
