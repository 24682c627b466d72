"""The beamformer's kernel: cleans each row, searches the grid, and forms the bank where there may be a target."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.estimate.plane.plan import Plane
from subbeam.estimate.plane.shortlist import LEAST_LEVEL, Wanted, shortlist
from subbeam.simd.jit import kernel, part
from subbeam.simd.panels import PANEL, RUN, add_squares, aligned_zeros, apply, fold, padded
from subbeam.simd.vectors import WIDE, add_inner, element, load, singles, store, where
from subbeam.stages.beamformer.health import clear_live_channels, find_clipping, has_quiet_channel

# Outside these energies float32 squares lose digits or overflow, so the row is scaled first.
_SAFE_ENERGY = (1e-12, 1e24)
_ANY_POINT = Wanted(known=0, level=LEAST_LEVEL, ridge=0.0, far_weight=1.0, point=-1)


class Weights(NamedTuple):
    """Panels from `simd.panels`. A step that is not needed has none."""

    whitener: np.ndarray  # channels to dimensions
    opposites: np.ndarray  # for `fold`, in its place; or empty
    grid: np.ndarray  # dimensions to the grid's sum beams, each of unit gain for noise
    bank: np.ndarray  # dimensions to beams
    unbank: np.ndarray  # beams back to dimensions, for a bank that leaves some energy outside
    scales: np.ndarray  # (channels,) float32, for `has_quiet_channel`
    dimensions: int
    points: int
    beams: int


class Buffers(NamedTuple):
    """One row at each step, as (pulses, floats)."""

    raw: np.ndarray
    white: np.ndarray  # is `raw` when there is no whitener
    sums: np.ndarray  # (RUN, floats), of the grid
    beams: np.ndarray
    rebuilt: np.ndarray  # (RUN, floats)
    squares: np.ndarray  # (floats,)
    powers: np.ndarray  # (floats,), of the grid
    lane_numbers: np.ndarray

    @classmethod
    def make(cls, weights: Weights, pulses: int) -> "Buffers":
        channel_floats, grid_floats = padded(2 * len(weights.scales)), len(weights.grid) * PANEL
        # A long dwell is bound by memory, so its rows are no wider than need be. Products take whole panels.
        least = channel_floats if len(weights.unbank) else -(-2 * len(weights.scales) // WIDE) * WIDE
        raw = white = aligned_zeros(pulses, least)
        if len(weights.whitener) or len(weights.opposites):
            white = aligned_zeros(pulses, channel_floats if len(weights.whitener) else least)
        beams = aligned_zeros(pulses, padded(2 * weights.beams)) if len(weights.bank) else white
        sums, rebuilt = aligned_zeros(RUN, grid_floats), aligned_zeros(RUN, channel_floats)
        squares, powers = aligned_zeros(channel_floats), aligned_zeros(grid_floats)
        return cls(raw, white, sums, beams, rebuilt, squares, powers, np.arange(WIDE, dtype=np.float32))


class Searched(NamedTuple):
    """As in `Survey` and `BeamBlock`, with room for every row. The last three are written for suspects only."""

    good_pulses: np.ndarray
    energy: np.ndarray
    peak: np.ndarray
    occupied: np.ndarray
    beams: np.ndarray  # (rows, floats) float32
    outside: np.ndarray
    suspects: np.ndarray
    levels: np.ndarray
    clipping: np.ndarray


@part
def _fetch(samples: np.ndarray, dwell: int, cell: int, lane_numbers: np.ndarray, raw: np.ndarray) -> None:
    _, pulses, cells, floats = samples.shape
    numbers = load(lane_numbers, 0)
    for pulse in range(pulses):
        start = ((dwell * pulses + pulse) * cells + cell) * floats
        if start + floats + WIDE <= samples.size:
            for column in range(0, floats, WIDE):
                values = where(numbers < floats - column, load(samples, start + column), 0.0)
                store(raw, pulse * raw.shape[1] + column, values)
        else:  # a whole vector would reach past the end
            for column in range(floats):
                raw[pulse, column] = element(samples, start + column)


@part
def _repair(raw: np.ndarray) -> tuple[int, float]:
    """Blanks the pulses that are not finite and scales the rest to near 1. Returns their number and the scale."""
    good, largest = 0, 0.0
    for pulse in range(len(raw)):
        finite, size = True, 0.0
        for column in range(raw.shape[1]):
            finite &= math.isfinite(raw[pulse, column])
            size = max(size, abs(raw[pulse, column]))
        if finite:
            good, largest = good + 1, max(largest, size)
        else:
            for column in range(raw.shape[1]):
                raw[pulse, column] = 0.0
    scale = math.ldexp(1.0, -math.frexp(largest)[1])
    for pulse in range(len(raw)):
        for column in range(raw.shape[1]):
            raw[pulse, column] *= scale
    return good, scale


@part
def _is_blank(raw: np.ndarray) -> bool:
    blank = True
    for index in range(raw.size):
        blank &= element(raw, index) == 0
    return blank


@part
def _strongest(grid: np.ndarray, points: int, white: np.ndarray, buffers: Buffers) -> float:
    """The most energy in any beam of the grid."""
    for start in range(0, len(white), RUN):
        run = white[start : start + RUN]
        apply(grid, run, buffers.sums)
        add_squares(buffers.sums[: len(run)], 2 * points, buffers.powers, start > 0)
    most = np.float32(0)
    for point in range(points):
        most = max(most, element(buffers.powers, 2 * point) + element(buffers.powers, 2 * point + 1))
    return np.float64(most)


@part
def _best_listed(plane: Plane, white: np.ndarray) -> int:
    best = 0
    for place in range(shortlist(plane, white, 0.0, _ANY_POINT)):
        best = place if plane.gains[place] > plane.gains[best] else best
    return plane.listed[best]


@part
def _energy_outside(unbank: np.ndarray, white: np.ndarray, beams: np.ndarray, rebuilt: np.ndarray) -> float:
    """From the residual itself: a difference of two float32 energies would be mostly rounding at a high SNR."""
    total = 0.0
    for start in range(0, len(white), len(rebuilt)):
        run = beams[start : start + len(rebuilt)]
        apply(unbank, run, rebuilt)
        squares = singles(0.0)
        for pulse in range(len(run)):
            for first in range(0, len(unbank) * PANEL, WIDE):
                rest = load(white, (start + pulse) * white.shape[1] + first)
                rest -= load(rebuilt, pulse * rebuilt.shape[1] + first)
                squares = add_inner(squares, rest, rest)
        for lane in range(WIDE):
            total += squares[lane]
    return total


@part
def _copy_out(beams: np.ndarray, floats: int, out: np.ndarray, row: int) -> None:
    """Packs the first `floats` of each pulse. A store runs over into the place of the next, which is written later."""
    for pulse in range(len(beams)):
        place = row * out.shape[1] + pulse * floats
        if place + floats + WIDE <= out.size:
            for first in range(0, floats, WIDE):
                store(out, place + first, load(beams, pulse * beams.shape[1] + first))
        else:
            for column in range(floats):
                out[row, pulse * floats + column] = beams[pulse, column]


@kernel
def search(
    samples: np.ndarray,
    first_row: int,
    weights: Weights,
    gates: np.ndarray,
    buffers: Buffers,
    found: Searched,
    plane: Plane | None,
) -> tuple[int, int]:
    """Fills `found` for the rows from `first_row` on, and returns how many are occupied and how many suspect.

    `samples` is float32 (dwells, pulses, cells, 2 channels). A row is occupied if its strongest beam holds more than
    the share `gates[0]` of its energy, or more than the energy `gates[1]`. A row that lost a pulse always is.
    """
    _, pulses, cells, floats = samples.shape
    raw, white, squares = buffers.raw, buffers.white, buffers.squares
    occupied = suspects = 0
    for index in range(len(found.energy)):
        row = first_row + index
        _fetch(samples, row // cells, row % cells, buffers.lane_numbers, raw)
        energy, good, scale = add_squares(raw, floats, squares, np.bool_(False)), pulses, 1.0
        if not _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1] and not _is_blank(raw):
            good, scale = _repair(raw)
            energy = add_squares(raw, floats, squares, np.bool_(False))
        found.good_pulses[index], found.energy[index], found.peak[index] = good, 0.0, 0.0
        if energy == 0:
            continue
        suspect = good >= 4 and has_quiet_channel(squares, weights.scales, found.levels[suspects])
        suspect = suspect and clear_live_channels(raw, found.levels[suspects])
        if len(weights.opposites):
            fold(weights.opposites, raw, white)
        elif len(weights.whitener):
            apply(weights.whitener, raw, white)
            energy = add_squares(white, 2 * weights.dimensions, squares, np.bool_(False))
        grid, points = weights.grid, weights.points
        if plane is not None:
            plane.strongest[occupied] = _best_listed(plane, white)
            panel = plane.strongest[occupied] // WIDE
            grid, points = grid[panel : panel + 1], WIDE
        power = _strongest(grid, points, white, buffers)
        if power > 0:
            found.energy[index], found.peak[index] = energy / scale**2, power / energy
        if power > 0 and (power > gates[0] * energy or power > gates[1] * scale**2 or good < pulses):
            suspect |= find_clipping(raw, found.clipping[suspects])
            beams, unbank = buffers.beams, weights.unbank
            apply(weights.bank, white, beams)
            found.outside[occupied] = _energy_outside(unbank, white, beams, buffers.rebuilt) if len(unbank) else 0.0
            _copy_out(beams, 2 * weights.beams, found.beams, occupied)
            found.occupied[occupied] = row
            occupied += 1
        if suspect:
            found.suspects[suspects] = row
            suspects += 1
    return occupied, suspects
