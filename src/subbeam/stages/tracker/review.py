"""Tries the plain explanations before a target is added: motion, nearness, and noise that changes within the dwell.

For every fit that one more target improved on, a score test gives the energy that rates and curvature would remove,
and that is credited to the fit. Where it is large the linear estimate does not hold, so the fit is made in full, and
the higher orders are built on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL, MOST_GRID_LOSS
from subbeam.core.beams import Fits
from subbeam.detection.glrt import (
    ALONG,
    EXPLAINED,
    FAINTEST,
    HIDDEN,
    IS_NEAR,
    LEAST_RESIDUAL,
    RESIDUAL,
    OrderTest,
    count_targets,
    glrt,
    noise_and_mismatch,
    worth_another,
)
from subbeam.simd.algebra import TINY, energy
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Matrix, allocate, block, has_room
from subbeam.simd.vectors import LANES, add_inner, complex_lanes, gather, lanes, where, with_lane
from subbeam.stages.tracker.model import squared_distance
from subbeam.stages.tracker.pulse_noise import MOST_LEVERAGE_BEAMS, check_pulses
from subbeam.stages.tracker.starts import NEIGHBOURHOOD
from subbeam.stages.tracker.wave_descent import (
    Problem,
    Scene,
    Work,
    add_strongest,
    along_left,
    descend_waves,
    evaluate,
    find_waveform,
    record_waves,
    solve,
    strongest_point,
)
from subbeam.stages.tracker.wavefront import (
    CURVATURE,
    MOST_UNKNOWNS,
    Row,
    Trial,
    across,
    allocate_wave_fit,
    evaluate_waves,
)

# In units of the noise and mismatch in one sample. Each real unknown removes half a unit by chance, and three remove
# this much once in a thousand dwells.
_SIGNIFICANT = 8.0
# The linear estimate falls short, so at this share of what the next target takes it may be all of that.
_WORTH_A_FIT = 0.25
_MOSTLY = 3.0  # times what is left; a real pair 1 BW apart on 8 channels reaches 1.3
# Numba would compile a literal as a type of its own.
_NO: Any = np.bool_(False)
_NONE: Any = np.int64(0)


class Review(NamedTuple):
    """For the occupied rows. The first three are given, and the others found."""

    curvatures: np.ndarray  # (rows,) float64, the prior's standard deviation in 1 / wavelengths
    timed: np.ndarray  # (rows,) bool, whether the pulses are the dwell's own, in their order
    doubtful: np.ndarray  # (rows,) bool, from `screen`; the others are passed over
    live_pulses: np.ndarray  # (rows,) float64, those that are not all zeros
    unevenness: np.ndarray  # (rows,) float64, how many of them are worth one
    impulses: np.ndarray  # (rows,) int64
    excess: np.ndarray  # (rows, pulses) float32 from `check_pulses`, by live pulse; only for rows with impulses


@part
def _load(beams: np.ndarray, outside: float, timed: bool, work: Work) -> float:
    """Fills `work.row` and `work.along` from float32 (1 + pulses, 2 beams). Returns the scale of their energies."""
    pulses, total, numbers, out = len(beams) - 1, lanes(0.0), lanes(0.0), work.row
    for lane in range(LANES):
        numbers = with_lane(numbers, lane, lane)
    for group in range(out.pulses.shape[0]):
        first, power = group * LANES, lanes(0.0)
        kept = where(numbers + first < pulses, lanes(1.0), 0.0)
        for beam in range(out.pulses.shape[1]):
            value = complex_lanes(gather(beams, 1 + first, 2 * beam), gather(beams, 1 + first, 2 * beam + 1)) * kept
            out.pulses[group, beam], power = value, add_inner(power, value, value)
        out.times[group, 0] = (numbers + (first - (pulses - 1) / 2)) * (timed / pulses)
        out.energies[group, 0], total = power, total + power
    share = 1 / max(across(total) + outside, TINY)
    for group in range(out.pulses.shape[0]):
        out.energies[group, 0] *= share
        for beam in range(out.pulses.shape[1]):
            out.pulses[group, beam] *= math.sqrt(share)
    for beam in range(out.pulses.shape[1]):
        work.along[0, beam] = complex_lanes(lanes(beams[0, 2 * beam]), lanes(beams[0, 2 * beam + 1])) * math.sqrt(share)
    return share


@part
def _recall(results: Fits, row: int, targets: int, axes: int, out: Matrix) -> None:
    """The stored directions of the fit of `targets`, still and far away."""
    for target in range(targets):
        for unknown in range(MOST_UNKNOWNS):
            out[target, unknown] = 0.0
        for axis in range(axes):
            out[target, axes + axis] = results.directions[row, targets - 1, target * axes + axis]


@part
def _is_near(scene: Scene, results: Fits, row: int, targets: int) -> bool:
    axes, found, near = scene.aperture.axes, results.directions[row], True
    for one in range(0, targets * axes, axes):
        least = np.inf
        for other in range(0, (targets - 1) * axes, axes):
            du = found[targets - 1, one] - found[targets - 2, other]
            dv = (found[targets - 1, one + axes - 1] - found[targets - 2, other + axes - 1]) * (axes - 1)
            least = min(least, squared_distance(scene.region, lanes(du), lanes(dv))[0])
        near &= least < NEIGHBOURHOOD
    return near


@part
def _refit(scene: Scene, work: Work, problem: Problem, beyond: float) -> tuple[float, float]:
    """The energy left, and the part of it that follows the waveform.

    The targets that are not free stand still, at the range of the first.
    """
    axes = scene.aperture.axes
    for target in range(problem.free, problem.targets):
        for unknown in range(MOST_UNKNOWNS):
            if not axes <= unknown < 2 * axes:
                work.unknowns[target, unknown] = work.unknowns[0, unknown] if unknown >= axes else lanes(0.0)
    left = descend_waves(scene, work, problem)
    return left, along_left(work) + beyond


@part
def _explain(scene: Scene, work: Work, test: OrderTest, results: Fits, row: int, beyond: float) -> int:
    """Goes up the model orders of one row. Returns the highest whose pulses' energies are in `work.taken`.

    `beyond` is the energy outside the beams that follows the waveform.
    """
    orders, axes, depth = results.orders, scene.aperture.axes, results.directions.shape[1]
    # The first `free` targets move or are near. While there are any, `work.unknowns` holds the order's own fit.
    pulses, targets, free, suspect = test.pulses[row], 0, 0, False
    count = count_targets(orders, test, row, results.fitted[row])
    while targets < results.fitted[row] and (free or targets < max(count - 1 + suspect, 1)):
        targets += 1
        spare, before = test.dimensions - targets, orders[row, targets, RESIDUAL]
        if not free:
            _recall(results, row, targets, axes, work.unknowns)
        noise, mismatch = noise_and_mismatch(orders, test, row, max(count, targets))
        noise = max(noise, LEAST_RESIDUAL)
        ridge, by_chance = noise * min(0.5, 0.025 * pulses), (targets - free) * (axes + 1) / 2 * (noise + mismatch)
        trial = Trial(targets, axes + 1, ridge, free > 0)
        evaluate(scene, work, work.unknowns, trial)
        gain = solve(work, trial, axes, targets, noise) if targets <= count else 0.0
        rest = before - (orders[row, targets + 1, RESIDUAL] if targets < count else spare * pulses * noise)
        if gain > max(_SIGNIFICANT * noise, _WORTH_A_FIT * rest, FAINTEST):
            if not suspect:
                find_waveform(scene, work)
            suspect, problem = True, Problem(row, targets, targets, spare * pulses, ridge)
            left, along = _refit(scene, work, problem, beyond)
            # What follows the waveform holds the noise and mismatch of one sample in each dimension.
            unspent = max(spare - targets * (axes + 1) / 2, 0.25)
            gain, unit = before - left, max(along / unspent, test.known_noise[row] or left / (spare * pulses))
            # A steady neighbour has some curvature in it too, so curvature must explain most of what it might.
            following, needed = orders[row, targets, ALONG] - along, max((_SIGNIFICANT + targets - 1) * unit, FAINTEST)
            if gain - following * (following < _MOSTLY * (along - spare * noise)) > needed:
                record_waves(scene, work, problem, left, along, results)
                free, gain = targets, 0.0
            elif free:
                _refit(scene, work, Problem(row, targets, free, spare * pulses, ridge), beyond)
        orders[row, targets, EXPLAINED] = max(gain - by_chance, 0.0)
        if free and targets < results.fitted[row]:
            gain, needed = glrt(orders, test, row, targets + 1, targets)
            free = 0 if gain > needed else free  # a plain fit that beats this one has found a real target
        if free and targets < depth:
            add_strongest(scene, work, targets)
            problem = Problem(row, targets + 1, free, (spare - 1) * pulses, ridge)
            left, along = _refit(scene, work, problem, beyond)
            if targets < results.fitted[row] and orders[row, targets + 1, RESIDUAL] < left:
                free = 0
            else:
                record_waves(scene, work, problem, left, along, results)
                orders[row, targets + 1, IS_NEAR] = _is_near(scene, results, row, targets + 1)
                results.fitted[row] = max(results.fitted[row], targets + 1)
                free = free if worth_another(orders, test, row, targets + 1, depth) else 0
        if suspect:
            # A plain fit that leaves more than a lower order now does has nothing to add.
            for order in range(targets + 1, results.fitted[row] + 1):
                if orders[row, order, RESIDUAL] > orders[row, order - 1, RESIDUAL]:
                    orders[row, order, RESIDUAL] = orders[row, order - 1, RESIDUAL]
                    orders[row, order, ALONG] = orders[row, order - 1, ALONG]
            count = count_targets(orders, test, row, results.fitted[row])
    return targets


@part
def has_own_noise(orders: np.ndarray, test: OrderTest, row: int, count: int) -> bool:
    """Whether what `_remove_own_noise` takes out may reach a quarter of the noise that follows the waveform."""
    spare = test.dimensions - count
    return MOST_GRID_LOSS * orders[row, count, RESIDUAL] * test.pulses[row] > 0.25 * spare**2 * orders[row, 0, ALONG]


@part
def _remove_own_noise(scene: Scene, work: Work, test: OrderTest, results: Fits, row: int, beyond: float) -> None:
    """The waveform is that of a grid beam g, so the noise adds K g / sqrt(power) to the part that follows it. In a
    long dwell that would pass for mismatch, so it is taken out, and each order's `ALONG` is worked out again.
    """
    orders, count = results.orders[row], max(count_targets(results.orders, test, row, results.fitted[row]), 1)
    noise, beams = orders[count, RESIDUAL] / (test.dimensions - count), scene.grid.shape[1]
    if not has_own_noise(results.orders, test, row, count):
        return
    point, power = strongest_point(scene, work)
    part_row = Row(block(work.along, 1, 0, 1, beams), work.row.times, work.row.energies)
    for beam in range(beams):
        part_row.pulses[0, beam] = add_inner(
            work.along[0, beam], scene.grid[point, beam].conjugate(), lanes(-noise / math.sqrt(power))
        )
    orders[0, ALONG] = energy(part_row.pulses)[0] + beyond
    for targets in range(1, results.fitted[row] + 1):
        _recall(results, row, targets, scene.aperture.axes, work.unknowns)
        trial = Trial(targets, _NONE, 1e-12, _NO)
        taken = evaluate_waves(scene.aperture, part_row, work.unknowns, trial, work.fit, work.taken) / LANES
        orders[targets, ALONG] = min(max(orders[0, ALONG] - taken, 0.0), orders[targets, RESIDUAL])


@kernel
def review_rows(
    scratch: np.ndarray,
    scene: Scene,
    beams: np.ndarray,
    outside: np.ndarray,
    test: OrderTest,
    results: Fits,
    out: Review,
    spare: np.ndarray,
    rows: tuple[int, int],
) -> None:
    """Amends `results`, and fills `out`. `beams` is as for `newton`, and `spare` is float64 (3, pulses)."""
    axes, depth, groups = scene.aperture.axes, results.directions.shape[1], (beams.shape[1] + LANES - 2) // LANES
    work = Work(
        Row(
            allocate(scratch, groups, scene.grid.shape[1], 0j),
            allocate(scratch, groups, 1, 0.0),
            allocate(scratch, groups, 1, 0.0),
        ),
        allocate_wave_fit(scratch, scene.aperture, depth, groups),
        allocate(scratch, depth, MOST_UNKNOWNS, 0.0),
        allocate(scratch, depth, MOST_UNKNOWNS, 0.0),
        allocate(scratch, 1, MOST_UNKNOWNS, 0.0),
        allocate(scratch, depth * MOST_UNKNOWNS, 1, 0.0),
        allocate(scratch, 2, scene.grid.shape[1], 0j),
        allocate(scratch, groups, 1, 0j),
        allocate(scratch, groups, 1 + depth, 0.0),
    )
    covariance = allocate(scratch, MOST_LEVERAGE_BEAMS, MOST_LEVERAGE_BEAMS, 0j)
    if not has_room(scratch):
        return
    for unknown in range(2 * axes + 3):
        # A target may cross a beamwidth in a dwell.
        squares = scene.region.squares[2 if axes == 2 and unknown % 2 else 0] / BEAMWIDTH_NATURAL**2
        work.priors[0, unknown] = (squares if unknown < 2 * axes else 1.0) / 2
    for row in range(rows[0], rows[1]):
        if not out.doubtful[row]:
            continue
        work.priors[0, 2 * axes + CURVATURE] = 0.5 / out.curvatures[row] ** 2
        beyond = outside[row, 1] * _load(beams[row], outside[row, 0], out.timed[row], work)
        if not results.fitted[row]:
            continue
        _remove_own_noise(scene, work, test, results, row, beyond)
        reached = _explain(scene, work, test, results, row, beyond)
        if out.timed[row]:
            count = max(count_targets(results.orders, test, row, results.fitted[row]), 1)
            if count > reached:
                _recall(results, row, count, axes, work.unknowns)
                evaluate(scene, work, work.unknowns, Trial(count, _NONE, 1e-9, _NO))
            # More targets than `fewer` could mimic an impulse, and leave nothing of it.
            fewer = min(count, max(test.dimensions // (2 + axes), 1))
            found = check_pulses(
                work.row, work.taken, (fewer, count), test.pulses[row], covariance, spare, out.excess[row]
            )
            out.live_pulses[row], out.impulses[row], out.unevenness[row], results.orders[row, 0, HIDDEN] = found
            noise, mismatch = noise_and_mismatch(results.orders, test, row, count)
            if mismatch > noise * test.pulses[row] / 2:  # it rises and falls with the echo, and has its own allowance
                out.unevenness[row] = 1.0
