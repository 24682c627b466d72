"""Carries each cell's covariance from dwell to dwell, with a gain that stops falling at 1 / `memory`.

A target that moves would leave a trail, which looks like two. So a cell starts afresh when its strongest echo drifts.
"""

import math

import numpy as np

from subbeam.core.blocks import Dwells, for_kernel
from subbeam.estimate.evidence import Evidence, energies, some_rows
from subbeam.estimate.space import Grid
from subbeam.simd.jit import kernel, part

# A cell's sums over its pulses: of the weights w, and of w^2. Then the pulse after its last dwell, and the sums of
# w^2 age^k energy for k = 0, 1 and 2, with the age in dwells.
_WEIGHT, _SQUARES, _NEXT_PULSE, _AGED = range(4)
# A drift is sure at this many times the noise beside the echo. A faint pair passes 12 in one dwell of 150.
# A smaller one is credited.
_DRIFTING = 20.0
# A drift that explains less than this share of what stands beside the echo is only a neighbour's beat.
_TRAIL_SHARE = 0.25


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


@part
def _trail(sums: np.ndarray, weight: np.ndarray, grid: np.ndarray, strongest: np.ndarray, work: np.ndarray) -> float:
    """The share of the energy that a drift of the echo along `strongest` explains, beyond chance; 1 if it is sure.

    `sums` holds the lower triangles of the covariance, and of the same sum with each pulse times its age.
    """
    size, length, trace, energy, aged = len(strongest), 0.0, 0.0, 0.0, 0.0
    for one in range(size):
        length, trace = length + abs(strongest[one]) ** 2, trace + sums[0, one, one].real
    for moment in range(2):
        for one in range(size):
            work[moment, one] = 0
            for other in range(size):
                entry = sums[moment, one, other] if other <= one else sums[moment, other, one].conjugate()
                work[moment, one] += entry * strongest[other] * (1 / math.sqrt(length))
    for one in range(size):
        unit = strongest[one].conjugate() * (1 / math.sqrt(length))
        energy, aged = energy + (unit * work[0, one]).real, aged + (unit * work[1, one]).real
    age, most = aged / energy, 0.0
    lever = (weight[_AGED + 2] - 2 * age * weight[_AGED + 1] + age**2 * weight[_AGED]) * energy / trace
    for point in range(len(grid)):
        overlap = lean = 0j
        for one in range(size):
            overlap += strongest[one].conjugate() * grid[point, one] * (1 / length)
        shared = abs(overlap) ** 2 * length
        if not 0.3 < shared < 0.9999:
            continue
        beside = 0.0
        for one in range(size):
            work[2, one] = (grid[point, one] - overlap * strongest[one]) * (1 / math.sqrt(1 - shared))
            lean += work[2, one].conjugate() * (work[1, one] - age * work[0, one])
            for other in range(one + 1):
                beside += (work[2, one].conjugate() * sums[0, one, other] * work[2, other]).real * (1 + (other < one))
        trail, noise = abs(lean) ** 2 / lever, (trace - energy - beside) / max(size - 2, 1)
        if trail > max(_DRIFTING * beside / weight[_WEIGHT], _TRAIL_SHARE * (beside - noise), 1e-9 * trace):
            return 1.0
        most = max(most, trail - beside / weight[_WEIGHT])
    return most * weight[_SQUARES] / (weight[_WEIGHT] * trace)


@part
def _add_dwell(
    beams: np.ndarray, scale: float, pulses: float, kept: float, sums: np.ndarray, weight: np.ndarray
) -> float:
    """Ages a cell by one dwell, and adds (pulses, beams). Returns the covariance's trace."""
    trace = energy = 0.0
    for one in range(beams.shape[1]):
        for other in range(one + 1):
            total = 0j
            for pulse in range(len(beams)):
                total += np.complex128(beams[pulse, one]) * beams[pulse, other].conjugate()
            sums[1, one, other] = kept * (sums[1, one, other] + sums[0, one, other])
            sums[0, one, other] = kept * sums[0, one, other] + scale * total
        trace, energy = trace + sums[0, one, one].real, energy + scale * total.real
    weight[_WEIGHT], weight[_SQUARES] = kept * weight[_WEIGHT] + pulses, kept**2 * weight[_SQUARES] + pulses
    weight[_AGED + 2] = kept**2 * (weight[_AGED + 2] + 2 * weight[_AGED + 1] + weight[_AGED])
    weight[_AGED + 1], weight[_AGED] = kept**2 * (weight[_AGED + 1] + weight[_AGED]), kept**2 * weight[_AGED] + energy
    return trace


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
    """`spans` is (rows, 2): each row's first pulse, and the one after its last. A fresh start gets no pulses."""
    size = new.beams.shape[2]
    spare, strongest, factor = work[:3], work[3], work[4:]
    for row in range(len(cells)):
        sums, weight, pulses = covariances[cells[row]], weights[cells[row]], new.pulses[row]
        kept = min(1.0, (memory / (new.redundancy[row] * new.added[row]) - pulses) / max(weight[_WEIGHT], 1e-9)) * (
            weight[_WEIGHT] > 0
        )
        kept *= math.exp(-max(spans[row, 0] - weight[_NEXT_PULSE], 0) / memory)
        trace = _add_dwell(new.beams[row], scales[row], pulses, max(kept, 0.0), sums, weight)
        weight[_NEXT_PULSE], out.pulses[row] = spans[row, 1], 0.0
        if kept <= 0:
            continue
        _factor(sums[0], trace, factor)
        _follow_strongest(factor, grid, spare, strongest)
        out.credit[row] = _trail(sums, weight, grid, strongest, spare)
        if out.credit[row] == 1:
            _add_dwell(new.beams[row], scales[row], pulses, 0.0, sums, weight)
            continue
        for one in range(size):
            for other in range(size):
                out.beams[row, one, other] = factor[one, other]
        # Two figures are enough, and keep the thresholds few.
        effective = weight[_WEIGHT] ** 2 / weight[_SQUARES]
        unit = 10.0 ** max(math.floor(math.log10(effective)) - 1, 0)
        out.pulses[row] = math.floor(effective / unit + 1e-9) * unit
        out.energy[row] = trace * out.pulses[row] / weight[_WEIGHT]
        out.known_noise[row] = new.known_noise[row] * new.energy[row] / out.energy[row]


class Memory:
    """Forgets all when the stream, its look or its frequency changes."""

    def __init__(self, pulses: int) -> None:
        self._pulses = pulses
        self._about: object = None
        self._slots: dict[int, int] = {}  # by cell number
        self._covariances, self._weights = np.zeros((0, 2, 0, 0), complex), np.zeros((0, _AGED + 3))

    def begin(self, dwells: Dwells, beams: int) -> None:
        """Takes note of a block, before its rows come."""
        about = dwells.stream, dwells.look, dwells.tuned_hz, beams
        if about != self._about:
            self._slots = {}
            self._covariances, self._weights = np.zeros((0, 2, beams, beams), complex), np.zeros((0, _AGED + 3))
        self._about = None if dwells.end else about

    def _slots_of(self, cells: np.ndarray) -> np.ndarray:
        slots = np.array([self._slots.setdefault(cell, len(self._slots)) for cell in cells.tolist()], np.int64)
        if (more := len(self._slots) - len(self._weights)) > 0:
            self._covariances = np.pad(self._covariances, [(0, more), (0, 0), (0, 0), (0, 0)])
            self._weights = np.pad(self._weights, [(0, more), (0, 0)])
        return slots

    def update(self, dwells: Dwells, rows: np.ndarray, new: Evidence, grid: Grid) -> tuple[np.ndarray, Evidence]:
        """Which of a block's `rows` remember more than their dwell, and all that those have seen."""
        count, size = len(rows), new.beams.shape[2]
        which, cells = np.divmod(rows, len(dwells.cells))
        spans = np.column_stack([dwells.first_pulse, dwells.first_pulse + dwells.pulses])[which]
        scales, slots = new.energy / np.maximum(energies(new.beams), 1e-300), self._slots_of(dwells.cells[cells])
        new = Evidence(new.floats.view(np.complex64), *(for_kernel(column, float) for column in new[1:]))
        out = new._replace(
            beams=np.empty((count, size, size), np.complex64),
            **{key: np.zeros(count) for key in ("outside", "pulses", "energy", "known_noise", "credit")},
        )
        points = np.ascontiguousarray(grid.beams.transpose(0, 2, 1).reshape(-1, size), complex)
        work = np.empty((4 + size, size), complex)
        _remember(new, scales, slots, spans, self._pulses, self._covariances, self._weights, points, work, out)
        longer = np.flatnonzero(out.pulses)
        return longer, some_rows(out, longer)
