"""Finds the points of a wide planar grid that can hold one more target, and what each would take from a row.

The transform only ranks the points, so its error is in no result. Known targets are removed before it, which keeps that
error far under a faint target beside a strong one.
"""

import math
from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.estimate.plane.plan import BEST, Plane
from subbeam.estimate.plane.transform import sum_baselines
from subbeam.simd.jit import part
from subbeam.simd.panels import PANEL, apply
from subbeam.simd.vectors import WIDE, add_inner, any_lane, element, load, singles, store, turned

# Float32 cannot measure less than this of a beam outside the known targets' span.
_LEAST_NEW = 1e-4
LEAST_LEVEL = 1e-20


class Wanted(NamedTuple):
    known: int  # how many of `Plane.known` to remove first
    level: float  # the gains that matter are about this or more; at least `LEAST_LEVEL`
    ridge: float  # as in the fits
    far_weight: float  # what a gain counts for, at most, where it is not near a known target
    point: int  # the best, if that is known already; else -1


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
    """Sets the lattice's powers to about the energy of all the columns in each grid beam."""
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
    sum_baselines(plane.transform, covariance, own, plane.lattice)


@part
def _list_certain(plane: Plane, known: int) -> int:
    """Lists the points that lie in a null, and then those near a known target. Returns how many."""
    count, cells, metric, to_cells, reach = len(plane.nulled), plane.cells, plane.metric, plane.to_cells, plane.reach
    for place in range(count):
        plane.listed[place] = plane.nulled[place]
    for target in range(known):
        u, v = plane.directions[target, 0], plane.directions[target, 1]
        down = u * to_cells[0, 0] + v * to_cells[1, 0] + to_cells[2, 0]
        along = u * to_cells[0, 1] + v * to_cells[1, 1] + to_cells[2, 1]
        if not abs(down) + abs(along) < 1e9:
            continue
        for row in range(max(int(down - reach), 0), min(int(down + reach) + 1, len(cells))):
            for column in range(max(int(along - reach), 0), min(int(along + reach) + 1, cells.shape[1])):
                if element(plane.scales, row * cells.shape[1] + column) == 0:
                    continue
                point = element(cells, row * cells.shape[1] + column)
                for other in range(target, -1, -1):  # near this target, and not listed for an earlier one
                    du = element(plane.points, 2 * point) - element(plane.directions, 2 * other)
                    dv = element(plane.points, 2 * point + 1) - element(plane.directions, 2 * other + 1)
                    x, y = du * metric[0, 0] + dv * metric[1, 0], du * metric[0, 1] + dv * metric[1, 1]
                    if (x * x + y * y < BEAMWIDTH_NATURAL**2) != (other == target):
                        break
                else:
                    plane.listed[count], count = point, count + 1
    return count


@part
def _list_best(plane: Plane, count: int) -> None:
    """Lists the `BEST` strongest points after the `count` that are listed already."""
    powers, listed, best = plane.lattice.powers, plane.listed[count:], plane.gains[count:]
    for place in range(count):
        powers[plane.places[plane.listed[place], 0], plane.places[plane.listed[place], 1]] = 0
    for place in range(BEST):
        listed[place], best[place] = 0, 0.0
    for first in range(0, powers.size, WIDE):
        values = load(powers, first) * load(plane.scales, first)
        for lane in range(WIDE if any_lane(values > best[BEST - 1]) else 0):
            if values[lane] > best[BEST - 1]:
                place = BEST - 1
                while place and values[lane] > best[place - 1]:
                    listed[place], best[place], place = listed[place - 1], best[place - 1], place - 1
                listed[place], best[place] = element(plane.cells, first + lane), values[lane]


@part
def _in_pulses(plane: Plane, row: int) -> float:
    """The energy of the pulses' columns in one row of `sums`."""
    squares, total = singles(0.0), 0.0
    for first in range(0, len(plane.is_pulse), WIDE):
        values = load(plane.sums, row * len(plane.is_pulse) + first) * load(plane.is_pulse, first)
        squares = add_inner(squares, values, values)
    for lane in range(WIDE):
        total += squares[lane]
    return total


@part
def _steer(plane: Plane, start: int, stop: int, pulses: int, wanted: Wanted) -> float:
    """Fills `gains` for the listed points from `start` to `stop`. Returns the largest of those near a known target."""
    rows, sums, most = plane.rows, plane.sums, 0.0
    for top in range(start, stop, len(rows)):
        some = rows[: min(len(rows), stop - top)]
        for row in range(len(some)):
            for first in range(0, rows.shape[1], WIDE):
                values = load(plane.responses, plane.listed[top + row] * rows.shape[1] + first)
                store(rows, row * rows.shape[1] + first, values)
        apply(plane.by_beam, some, sums)
        for row in range(len(some)):
            shared = 0.0
            for column in range(2 * pulses, 2 * (pulses + wanted.known)):
                shared += np.float64(element(sums, row * sums.shape[1] + column)) ** 2
            gain = _in_pulses(plane, row) / max(1 + wanted.ridge - shared / wanted.level, _LEAST_NEW)
            plane.gains[top + row], most = gain, max(most, gain * (top + row >= len(plane.nulled)))
    return most


@part
def shortlist(plane: Plane, pulses: np.ndarray, outside: float, wanted: Wanted) -> int:
    """Fills `plane.listed` and `plane.gains`, and returns how many there are. The best point is among them.

    `pulses` is float32 (pulses, floats). Gains are shares of their energy plus `outside`.
    """
    rows, by_beam, squares, energy = plane.rows, plane.by_beam, singles(0.0), outside
    for first in range(0, pulses.size - WIDE + 1, WIDE):
        squares = add_inner(squares, load(pulses, first), load(pulses, first))
    for lane in range(WIDE):
        energy += squares[lane] + (element(pulses, pulses.size - 1 - lane) ** 2 if lane < pulses.size % WIDE else 0.0)
    scale = 1 / math.sqrt(max(energy, 1e-70))
    _lay_out(pulses, scale, np.int64(0), by_beam)
    _make_basis(plane.known, wanted.known, rows)
    _remove(rows[: wanted.known], by_beam, plane.sums)
    # A beam's gain is its energy over its share outside the targets' span. With that span as further columns at
    # `level`, its score passes `level` just where its gain does.
    _lay_out(rows[: len(plane.known)], math.sqrt(wanted.level), len(pulses), by_beam)
    if 0 <= wanted.point < len(plane.places):
        plane.listed[0] = wanted.point
        _steer(plane, np.int64(0), np.int64(1), len(pulses), wanted)
        return 1
    count = _list_certain(plane, wanted.known)
    near = _steer(plane, np.int64(0), count, len(pulses), wanted)
    if near > wanted.level and len(pulses) <= len(rows):
        # No beam can take more than the norm of the Gram matrix of what is left.
        apply(by_beam, pulses, plane.sums)
        bound = 0.0
        for pulse in range(len(pulses)):
            bound += _in_pulses(plane, pulse)
        if near > wanted.far_weight * math.sqrt(bound) * scale:
            return count
    _score(plane)
    _list_best(plane, count)
    _steer(plane, count, count + BEST, len(pulses), wanted)
    return count + BEST
