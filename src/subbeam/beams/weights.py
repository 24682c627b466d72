"""Complex matrix products in float32, laid out for vector registers.

Unlike a BLAS call, this adds in the same order whatever the size of the block, so results never depend on block cuts.
"""

import numpy as np

from subbeam.compiled.jit import part
from subbeam.compiled.vectors import WIDE, add_inner, element, load, singles, store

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
    """(panels, 2 inputs, PANEL) for `apply`, from a complex (inputs, outputs) matrix. None gives no panel."""
    if matrix is None:
        return aligned_zeros(0, 0, PANEL)
    inputs, outputs = matrix.shape
    flat = np.zeros((inputs, 2, padded(2 * outputs) // 2), np.complex64)
    flat[:, 0, :outputs], flat[:, 1, :outputs] = matrix, 1j * matrix
    laid_out = aligned_zeros(padded(2 * outputs) // PANEL, 2 * inputs, PANEL)
    laid_out[:] = flat.view(np.float32).reshape(2 * inputs, -1, PANEL).transpose(1, 0, 2)
    return laid_out


@part
def apply(weights: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """Multiplies each pulse of `source` (pulses, floats) by `weights`, into `out` (pulses, floats)."""
    inputs, last = weights.shape[1], len(source) - 1
    for panel in range(len(weights)):
        for k0 in range(0, last + 1, 4):
            k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = singles(0.0)
            for column in range(inputs):
                at = (panel * inputs + column) * PANEL
                first, second = load(weights, at), load(weights, at + WIDE)
                x0, x1 = element(source, k0 * source.shape[1] + column), element(source, k1 * source.shape[1] + column)
                x2, x3 = element(source, k2 * source.shape[1] + column), element(source, k3 * source.shape[1] + column)
                a0, b0 = add_inner(a0, x0, first), add_inner(b0, x0, second)
                a1, b1 = add_inner(a1, x1, first), add_inner(b1, x1, second)
                a2, b2 = add_inner(a2, x2, first), add_inner(b2, x2, second)
                a3, b3 = add_inner(a3, x3, first), add_inner(b3, x3, second)
            for pulse, low, high in ((k0, a0, b0), (k1, a1, b1), (k2, a2, b2), (k3, a3, b3)):
                store(out, pulse * out.shape[1] + panel * PANEL, low)
                store(out, pulse * out.shape[1] + panel * PANEL + WIDE, high)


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
