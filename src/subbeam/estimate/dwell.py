"""A row's observations as the fits use them: through their covariance C, scaled to unit energy.

The running mean C <- C + (y y* - C) / n over a dwell is its plain sum, which is what is formed here. For a real bank, I
and Q count as separate pulses. With few pulses and many beams, or with several groups, C = Y Y* is kept as Y.
"""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.evidence import Layout
from subbeam.estimate.space import CHUNK
from subbeam.simd.algebra import TINY, add_product, energy, mirror, product, scale
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, is_complex, transposed, zero_of
from subbeam.simd.vectors import (
    LANES,
    Mask,
    add_inner,
    complex_lanes,
    conj,
    element,
    gather,
    gather_pair,
    lanes,
    larger,
    real,
    sqrt,
    with_lane,
)

_PULSES_AT_ONCE = 8


class Dwell(NamedTuple):
    pulses: Matrix  # (columns of Y, beams); only a few at a time if C is formed
    covariance: Matrix  # (beams, beams), or empty
    spare: Matrix
    places: np.ndarray  # as in `Layout`
    group_size: int


@part
def lanes_before(count: int) -> Mask:
    """The first `count` lanes: those that hold a row, at the end of a block."""
    chosen = lanes(0.0) > 0.0
    for lane in range(min(LANES, count)):
        chosen = with_lane(chosen, lane, True)
    return chosen


@part
def allocate_dwell(scratch: np.ndarray, pulses: int, beams: int, layout: Layout, depth: int, like: np.ndarray) -> Dwell:
    parts = 1 if is_complex(allocate(scratch, 0, 0, like)) else 2
    factored = parts * pulses < 0.75 * beams or len(layout.places) > 1
    size, columns = (0, parts * pulses) if factored else (beams, parts * _PULSES_AT_ONCE)
    return Dwell(
        allocate(scratch, columns, beams, like),
        allocate(scratch, size, size, like),
        allocate(scratch, max(CHUNK, depth), max(columns, beams), like),
        layout.places,
        parts * layout.group_size,
    )


@part
def load_pulses(beams: np.ndarray, first_row: int, first_pulse: int, pulses: int, out: Matrix) -> Matrix:
    """Copies some pulses of `beams`, which is float32 (rows, pulses, 2 beams), into the top of `out`."""
    for pulse in range(pulses):
        for beam in range(out.shape[1]):
            place = (first_pulse + pulse) * beams.shape[2] + 2 * beam
            in_phase, quadrature = gather_pair(beams, first_row, place)
            if is_complex(out):
                out[pulse, beam] = complex_lanes(in_phase, quadrature)
            else:
                out[2 * pulse, beam], out[2 * pulse + 1, beam] = in_phase, quadrature
    return block(out, 0, 0, pulses if is_complex(out) else 2 * pulses, out.shape[1])


@part
def load_dwell(beams: np.ndarray, outside: np.ndarray, first_row: int, dwell: Dwell) -> None:
    pulses, covariance, total = beams.shape[1], dwell.covariance, gather(outside, first_row, 0)
    at_once = _PULSES_AT_ONCE if covariance.shape[0] else pulses
    for start in range(0, pulses, at_once):
        loaded = load_pulses(beams, first_row, start, min(at_once, pulses - start), dwell.pulses)
        if covariance.shape[0]:
            add_product(transposed(covariance), loaded, loaded, start > 0, np.bool_(True))
        else:
            total += energy(loaded)
    for beam in range(covariance.shape[0]):
        total += real(covariance[beam, beam])
    share = 1.0 / larger(total, TINY)
    if covariance.shape[0]:
        mirror(transposed(covariance))
        scale(covariance, share)
    else:
        scale(dwell.pulses, sqrt(share))


@part
def times_covariance(dwell: Dwell, group: int, vectors: Matrix, out: Matrix) -> Matrix:
    """One group's C times `vectors` (beams, columns), in the corner of `out`."""
    if dwell.covariance.shape[0]:
        return product(out, dwell.covariance, vectors)
    first = group * dwell.group_size
    pulses = block(dwell.pulses, first, 0, min(dwell.group_size, dwell.pulses.shape[0] - first), dwell.pulses.shape[1])
    amplitudes = product(dwell.spare, vectors, transposed(pulses))
    return transposed(product(transposed(out), transposed(amplitudes), pulses))


@part
def _add_four(sums: tuple, beams: np.ndarray, at: int, values: tuple) -> tuple:
    return (
        add_inner(sums[0], element(beams, at), values[0]),
        add_inner(sums[1], element(beams, at + 1), values[1]),
        add_inner(sums[2], element(beams, at + 2), values[2]),
        add_inner(sums[3], element(beams, at + 3), values[3]),
    )


@part
def _quadratic_forms(covariance: Matrix, beams: np.ndarray, first: int, powers: Matrix) -> None:
    """g* C g from the lower triangle of C, for eight columns g of `beams` from `first` on, or four if complex."""
    second = first if is_complex(covariance) else first + 4
    p0 = p1 = p2 = p3 = p4 = p5 = p6 = p7 = lanes(0.0)
    for column in range(covariance.shape[0]):
        entry = covariance[column, column] * 0.5
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero_of(covariance)
        for row in range(column, covariance.shape[0]):
            s0, s1, s2, s3 = _add_four((s0, s1, s2, s3), beams, row * CHUNK + first, (entry, entry, entry, entry))
            s4, s5, s6, s7 = _add_four((s4, s5, s6, s7), beams, row * CHUNK + second, (entry, entry, entry, entry))
            entry = covariance[min(row + 1, covariance.shape[0] - 1), column]
        at = column * CHUNK
        p0, p1, p2, p3 = _add_four((p0, p1, p2, p3), beams, at + first, (conj(s0), conj(s1), conj(s2), conj(s3)))
        p4, p5, p6, p7 = _add_four((p4, p5, p6, p7), beams, at + second, (conj(s4), conj(s5), conj(s6), conj(s7)))
    for point in range(4):
        powers[first + point, 0] = (p0, p1, p2, p3)[point] * 2.0
        powers[second + point, 0] = (p4, p5, p6, p7)[point] * 2.0


@part
def grid_powers(dwell: Dwell, grid: np.ndarray, powers: Matrix) -> None:
    """The energy in each of the grid's sum beams, into the column `powers`."""
    for chunk in range(len(grid)):
        out = block(powers, chunk * CHUNK, 0, CHUNK, 1)
        if dwell.covariance.shape[0]:
            # Eight real sums at once hide the latency of a multiplication, and so do four complex ones.
            for first in range(0, CHUNK, 4 if is_complex(dwell.covariance) else 8):
                _quadratic_forms(dwell.covariance, grid[chunk], first, out)
        else:
            sums = product(dwell.spare, grid[chunk], transposed(dwell.pulses))
            for point in range(CHUNK):
                out[point, 0] = energy(block(sums, point, 0, 1, sums.shape[1]))
