"""Complex matrix products in float32, laid out for vector registers.

Unlike a BLAS call, this adds in the same order whatever the size of the block, so results never depend on block cuts.
"""

import numpy as np

from subbeam.simd.jit import part
from subbeam.simd.vectors import WIDE, Lanes, add_inner, element, load, load_pair, singles, store

# Floats in one panel of weights: `WIDE` outputs, I and Q by turns.
PANEL = 2 * WIDE


def padded(floats: int) -> int:
    return -(-floats // PANEL) * PANEL


def aligned_zeros(*shape: int) -> np.ndarray:
    """float32, starting on a cache line."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDE, np.float32)
    start = -memory.ctypes.data % (4 * WIDE) // 4
    return memory[start : start + size].reshape(shape)


def panels(matrix: np.ndarray | None) -> np.ndarray:
    """(panels, inputs, parts, PANEL) for `apply`, from an (inputs, outputs) matrix. None gives no panel.

    A complex matrix has two parts, for the input's I and Q. A real one has one, with each weight twice.
    """
    if matrix is None:
        return aligned_zeros(0, 0, 1, PANEL)
    inputs, outputs = matrix.shape
    parts = [matrix, 1j * matrix] if np.iscomplexobj(matrix) else [(1 + 1j) * matrix]
    flat = np.zeros((inputs, len(parts), padded(2 * outputs) // 2), np.complex64)
    flat[..., :outputs] = np.stack(parts, axis=1)
    laid_out = aligned_zeros(padded(2 * outputs) // PANEL, inputs, len(parts), PANEL)
    laid_out[:] = flat.view(np.float32).reshape(inputs, len(parts), -1, PANEL).transpose(2, 0, 1, 3)
    return laid_out


@part
def _add_four(sums: tuple, weights: np.ndarray, at: int, x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes) -> tuple:
    """One input's share of a panel's two vectors, for four pulses."""
    low, high = load(weights, at), load(weights, at + WIDE)
    a0, b0, a1, b1, a2, b2, a3, b3 = sums
    a0, b0, a1, b1 = add_inner(a0, x0, low), add_inner(b0, x0, high), add_inner(a1, x1, low), add_inner(b1, x1, high)
    a2, b2, a3, b3 = add_inner(a2, x2, low), add_inner(b2, x2, high), add_inner(a3, x3, low), add_inner(b3, x3, high)
    return a0, b0, a1, b1, a2, b2, a3, b3


@part
def apply(weights: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """Multiplies each pulse of `source` (pulses, floats) by `weights`, into `out` (pulses, floats)."""
    count, inputs, parts, _ = weights.shape
    last, width, zero = len(source) - 1, source.shape[1], singles(0.0)
    for panel in range(count):
        first = panel * inputs * parts * PANEL
        for k0 in range(0, last + 1, 4):
            pulses = k0, min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
            r0, r1, r2, r3 = k0 * width, pulses[1] * width, pulses[2] * width, pulses[3] * width
            sums = zero, zero, zero, zero, zero, zero, zero, zero
            if parts == 1:
                for column in range(0, 2 * inputs, 2):
                    x0, x1 = load_pair(source, r0 + column), load_pair(source, r1 + column)
                    x2, x3 = load_pair(source, r2 + column), load_pair(source, r3 + column)
                    sums = _add_four(sums, weights, first + column * WIDE, x0, x1, x2, x3)
            else:
                for column in range(2 * inputs):
                    y0, y1 = element(source, r0 + column), element(source, r1 + column)
                    y2, y3 = element(source, r2 + column), element(source, r3 + column)
                    sums = _add_four(sums, weights, first + column * PANEL, y0, y1, y2, y3)
            for index in range(4):
                store(out, pulses[index] * out.shape[1] + panel * PANEL, sums[2 * index])
                store(out, pulses[index] * out.shape[1] + panel * PANEL + WIDE, sums[2 * index + 1])


@part
def fold(opposites: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """The sum, and the difference over j, of each channel and its opposite, as `Bank.opposites` describes."""
    channels, half = len(opposites), np.float32(np.sqrt(0.5))
    for first in range(0, channels - 1, 2):
        one, other = 2 * opposites[first // 2], 2 * opposites[channels - 1 - first // 2]
        for pulse in range(len(source)):
            start = pulse * source.shape[1]
            i, q = element(source, start + one) * half, element(source, start + one + 1) * half
            other_i, other_q = element(source, start + other) * half, element(source, start + other + 1) * half
            row = out[pulse, 2 * first :]
            row[0], row[1], row[2], row[3] = i + other_i, q + other_q, q - other_q, other_i - i
    for pulse in range(len(source) if channels % 2 else 0):
        for part_ in range(2):
            out[pulse, 2 * channels - 2 + part_] = source[pulse, 2 * opposites[channels // 2] + part_]


# Long dwells are summed in runs of this many pulses, which keeps float32 sums accurate and the work in the cache.
RUN = 32


@part
def add_squares(source: np.ndarray, floats: int, totals: np.ndarray, kept: bool) -> float:
    """Sums the squares of each of the first `floats` columns into `totals`, on top of what it held if `kept`.

    Returns the sum over all those columns, for these pulses.
    """
    overall = singles(0.0)
    for column in range(0, floats, WIDE):
        total = singles(0.0)
        for start in range(0, len(source), RUN):
            run_total = singles(0.0)
            for pulse in range(start, min(start + RUN, len(source))):
                values = load(source, pulse * source.shape[1] + column)
                run_total = add_inner(run_total, values, values)
            total += run_total
        overall += total
        store(totals, column, total + load(totals, column) if kept else total)
    result = 0.0
    for lane in range(WIDE):
        result += overall[lane]
    return result
