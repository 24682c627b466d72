"""Carries each cell's covariance from dwell to dwell, with a gain that stops falling at 1 / `memory`."""

import math

import numpy as np

from subbeam.core.blocks import BeamBlock
from subbeam.simd.jit import kernel, part
from subbeam.stages.tracker.evidence import Evidence, energies

# A cell's weights: the sum over its pulses, the sum of their squares, and the pulse after its last dwell.
_WEIGHT, _SQUARES, _NEXT_PULSE = range(3)


@part
def _factor(covariance: np.ndarray, trace: float, out: np.ndarray) -> None:
    """Cholesky's, of the lower triangle scaled to unit trace. Each row of `out` then stands for a pulse."""
    for column in range(len(covariance)):
        pivot = 0.0
        for row in range(len(covariance)):
            value = covariance[row, column] * (1 / trace) if row >= column else 0j
            for earlier in range(column if row >= column else 0):
                value -= out[earlier, row] * out[earlier, column].conjugate()
            if row == column and value.real > 1e-15:
                pivot = 1 / math.sqrt(value.real)
            out[column, row] = value * pivot


@part
def _follow_strongest(factor: np.ndarray, grid: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """The part of the pulses `factor` that follows the waveform of the strongest of the `grid`'s beams."""
    most = 0.0
    for point in range(len(grid)):
        power = 0.0
        for pulse in range(len(factor)):
            total = 0j
            for beam in range(pulse, len(factor)):
                total += factor[pulse, beam].conjugate() * grid[point, beam]
            sums[0, pulse], power = total, power + total.real**2 + total.imag**2
        if power > most:
            most = power
            for pulse in range(len(factor)):
                sums[1, pulse] = sums[0, pulse] / math.sqrt(power)
    for beam in range(len(factor)):
        total = 0j
        for pulse in range(len(factor) if most else 0):
            total += factor[pulse, beam] * sums[1, pulse]
        out[beam] = total


@kernel
def _remember(
    new: Evidence,
    scales: np.ndarray,
    cells: np.ndarray,
    spans: np.ndarray,
    memory: int,
    covariances: np.ndarray,
    weights: np.ndarray,
    grid: np.ndarray,
    work: np.ndarray,
    out: Evidence,
) -> None:
    """`spans` is (rows, 2): each row's first pulse, and the one after its last."""
    size = new.beams.shape[2]
    factor, sums = work[2:], work[:2]
    for row in range(len(cells)):
        covariance, weight, pulses = covariances[cells[row]], weights[cells[row]], new.pulses[row]
        kept = min(1.0, (memory - pulses) / max(weight[_WEIGHT], 1e-9))
        kept *= math.exp(-max(spans[row, 0] - weight[_NEXT_PULSE], 0) / memory)
        weight[_WEIGHT], weight[_SQUARES] = kept * weight[_WEIGHT] + pulses, kept**2 * weight[_SQUARES] + pulses
        weight[_NEXT_PULSE], trace = spans[row, 1], 0.0
        for one in range(size):
            for other in range(one + 1):
                total = 0j
                for pulse in range(1, new.beams.shape[1]):
                    total += np.complex128(new.beams[row, pulse, one]) * new.beams[row, pulse, other].conjugate()
                covariance[one, other] = kept * covariance[one, other] + scales[row] * total
            trace += covariance[one, one].real
        _factor(covariance, trace, factor)
        _follow_strongest(factor, grid, sums, out.beams[row, 0])
        for one in range(size):
            for other in range(size):
                out.beams[row, 1 + one, other] = factor[one, other]
        # Two figures are enough, and keep the thresholds few.
        effective = weight[_WEIGHT] ** 2 / weight[_SQUARES]
        unit = 10.0 ** max(math.floor(math.log10(effective)) - 1, 0)
        out.pulses[row] = math.floor(effective / unit + 1e-9) * unit
        out.energy[row] = trace * out.pulses[row] / weight[_WEIGHT]
        out.known_noise[row] = new.known_noise[row] * new.energy[row] / out.energy[row]


class Memory:
    """Forgets all when the stream, its cells or its look change."""

    def __init__(self, pulses: int) -> None:
        self._pulses = pulses
        self._about: object = None
        self._covariances, self._weights = np.zeros((0, 0, 0), complex), np.zeros((0, 3))

    def update(self, block: BeamBlock, new: Evidence, grid: np.ndarray) -> Evidence:
        """All that each occupied row's cell has seen up to its dwell. `grid` is the `Model`'s."""
        dwells, (rows, _, size) = block.dwells, new.beams.shape
        about = dwells.stream, dwells.look, dwells.cells.tobytes(), size
        if about != self._about:
            self._covariances = np.zeros((len(dwells.cells), size, size), complex)
            self._weights = np.zeros((len(dwells.cells), 3))
        self._about = None if dwells.end else about
        which, cells = np.divmod(block.survey.occupied, len(dwells.cells))
        spans = np.column_stack([dwells.first_pulse, dwells.first_pulse + dwells.pulses])[which]
        out = Evidence(np.empty((rows, 1 + size, size), np.complex64), np.zeros((rows, 2)), *np.empty((3, rows)))
        scales = new.energy / np.maximum(energies(new.beams[:, 1:]), 1e-300)
        new = new._replace(beams=new.floats.view(np.complex64))
        points = np.ascontiguousarray(grid.transpose(0, 2, 1).reshape(-1, size), complex)
        work = np.empty((2 + size, size), complex)
        _remember(new, scales, cells, spans, self._pulses, self._covariances, self._weights, points, work, out)
        return out
