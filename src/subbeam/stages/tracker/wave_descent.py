"""Gauss-Newton steps for one row's moving, near targets, and what is recorded of such a fit."""

import math
from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.glrt import ALONG, CANCELLATION, CLOSEST, EXPLAINED, LEAST_RESIDUAL, LEAST_SEEN, RESIDUAL
from subbeam.simd.algebra import TINY, invert, multiply
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block, zero_of
from subbeam.simd.vectors import add_inner, conj, lanes, real
from subbeam.stages.tracker.descent import LONGEST_STEP
from subbeam.stages.tracker.fit import cancellation, coherent_energy
from subbeam.stages.tracker.model import Region, confined, squared_distance
from subbeam.stages.tracker.wavefront import (
    CURVATURE,
    Aperture,
    Row,
    Trial,
    WaveFit,
    across,
    complex_across,
    evaluate_waves,
)

# The fit stops when a step promises less than this much of one sample's noise power, or after so many steps.
_SMALL_GAIN, _MOST_STEPS = 0.1, 20
_BACKTRACK, _SHORTEST_STEP = 0.3, 0.02


class Scene(NamedTuple):
    """What these fits know of the array and the sector."""

    aperture: Aperture
    region: Region
    points: np.ndarray  # (points, 2), the grid
    grid: np.ndarray  # (points, beams) complex128, its responses at unit length
    most_curvature: float  # in 1 / wavelengths


class Work(NamedTuple):
    row: Row
    fit: WaveFit
    unknowns: Matrix  # (targets, MOST_UNKNOWNS), the same in every lane
    tried: Matrix
    priors: Matrix  # (1, MOST_UNKNOWNS), 1 / (2 variance). A direction's only damps its steps.
    step: Matrix
    along: Matrix  # (2, beams): the row's part that follows the waveform, and room for another
    waveform: Matrix  # (groups, 1) of unit length, that of the strongest beam
    taken: Matrix  # (groups, 1 + depth): by model order, the energy that the last fit took from each pulse


class Problem(NamedTuple):
    row: int
    targets: int
    free: int  # the targets from this one on keep their rates and curvature
    samples: float  # independent complex samples in what the fit leaves
    ridge: float


@part
def evaluate(scene: Scene, work: Work, unknowns: Matrix, trial: Trial) -> float:
    taken = block(work.taken, 0, trial.targets, work.taken.shape[0], 1)
    return evaluate_waves(scene.aperture, work.row, unknowns, trial, work.fit, taken)


@part
def solve(work: Work, trial: Trial, axes: int, free: int, unit: float) -> float:
    """The step from `work.unknowns` into `work.step`, and its gain. `unit` is the noise. The Hessian is inverted."""
    each, fit, gain = axes + trial.slopes, work.fit, 0.0
    hessian = block(fit.hessian, 0, 0, trial.targets * each, trial.targets * each)
    for target in range(trial.targets):
        for unknown in range(each):
            place, stiffness = target * each + unknown, work.priors[0, unknown] * unit
            if not axes <= unknown < 2 * axes:
                fit.descent[place, 0] -= stiffness * work.unknowns[target, unknown]
                stiffness = stiffness if target < free else lanes(1e30)
            hessian[place, place] = hessian[place, place] * (1 + 1e-10) + stiffness
    invert(hessian)
    step = multiply(work.step, hessian, block(fit.descent, 0, 0, hessian.shape[0], 1))
    for place in range(hessian.shape[0]):
        gain += step[place, 0][0] * fit.descent[place, 0][0]
    return gain if 0 < gain < 2 else 0.0


@part
def _charge(work: Work, unknowns: Matrix, targets: int, axes: int) -> float:
    """Minus the logarithm of the priors."""
    total = 0.0
    for target in range(targets):
        for unknown in range(2 * axes + 3):
            if not axes <= unknown < 2 * axes:
                total += work.priors[0, unknown][0] * unknowns[target, unknown][0] ** 2
    return total


@part
def _advance(scene: Scene, work: Work, targets: int, reach: float) -> None:
    axes, tried, most = scene.aperture.axes, work.tried, scene.most_curvature
    for target in range(targets):
        for unknown in range(2 * axes + 3):
            step = work.step[target * (2 * axes + 3) + unknown, 0]
            tried[target, unknown] = work.unknowns[target, unknown] + step * reach
        u, v = confined(scene.region, tried[target, axes], tried[target, 3] * (axes - 1))
        tried[target, 2 * axes - 1], tried[target, axes] = v, u  # on a line array these are one place
        tried[target, 2 * axes + CURVATURE] = min(max(tried[target, 2 * axes + CURVATURE][0], -most), most)


@part
def descend_waves(scene: Scene, work: Work, problem: Problem) -> float:
    """Moves `work.unknowns` to the nearest minimum, where `work.fit` then stands. Returns the energy left."""
    axes, targets = scene.aperture.axes, problem.targets
    trial, each, reach = Trial(targets, axes + 3, problem.ridge, targets > 0), 2 * axes + 3, 1.0
    left = 1 - evaluate(scene, work, work.unknowns, trial)
    for number in range(_MOST_STEPS + 1):
        unit = max(left, LEAST_RESIDUAL) / problem.samples
        gain, longest = solve(work, trial, axes, problem.free, unit), TINY
        if gain < _SMALL_GAIN * unit or reach < _SHORTEST_STEP or number == _MOST_STEPS:
            break
        for first in range(0, targets * each, each):
            du, dv = work.step[first + axes, 0], work.step[first + 3, 0] * (axes - 1)
            longest = max(longest, squared_distance(scene.region, du, dv)[0])
        cost, reach = left + _charge(work, work.unknowns, targets, axes) * unit, 1.0
        while True:
            _advance(scene, work, targets, reach * min(1.0, LONGEST_STEP / math.sqrt(longest)))
            left = 1 - evaluate(scene, work, work.tried, trial)
            if reach < _SHORTEST_STEP or left + _charge(work, work.tried, targets, axes) * unit < cost:
                break
            reach *= _BACKTRACK
        for target in range(targets):
            for unknown in range(each):
                work.unknowns[target, unknown] = work.tried[target, unknown]
    return max(left, LEAST_RESIDUAL)


@part
def strongest_point(scene: Scene, work: Work) -> tuple[int, float]:
    """The grid beam that gave the waveform, and its energy. The part that follows it is strongest in that beam."""
    best, most = 0, TINY
    for point in range(len(scene.grid)):
        value = zero_of(work.along)
        for beam in range(scene.grid.shape[1]):
            value = add_inner(value, scene.grid[point, beam], work.along[0, beam])
        power = real(conj(value) * value)[0]
        if power > most:
            best, most = point, power
    return best, most


@part
def find_waveform(scene: Scene, work: Work) -> None:
    best, total = strongest_point(scene, work)[0], lanes(0.0)
    for group in range(work.waveform.shape[0]):
        wave = zero_of(work.waveform)
        for beam in range(scene.grid.shape[1]):
            wave = add_inner(wave, scene.grid[best, beam], work.row.pulses[group, beam])
        work.waveform[group, 0], total = wave, add_inner(total, wave, wave)
    for group in range(work.waveform.shape[0]):
        work.waveform[group, 0] *= 1 / math.sqrt(max(across(total), TINY))


@part
def along_left(work: Work) -> float:
    """The energy of the last fit's residuals that follows the waveform."""
    total = 0.0
    for beam in range(work.fit.residuals.shape[1]):
        value = zero_of(work.waveform)
        for group in range(work.waveform.shape[0]):
            value = add_inner(value, work.waveform[group, 0], work.fit.residuals[group, beam])
        value = complex_across(value)
        total += real(conj(value) * value)[0]
    return total


@part
def add_strongest(scene: Scene, work: Work, known: int) -> None:
    """Appends to `work.unknowns` the grid point that would take the most from the last fit's residuals."""
    fit, axes, beams, best, most = work.fit, scene.aperture.axes, scene.grid.shape[1], 0, -1.0
    for point in range(len(scene.grid)):
        energy, shared = lanes(0.0), lanes(0.0)
        for group in range(fit.residuals.shape[0] + known):
            value, target = zero_of(fit.sums), group - fit.residuals.shape[0]
            for beam in range(beams):
                column = fit.residuals[group, beam] if target < 0 else fit.vectors[beam, target]
                value = add_inner(value, scene.grid[point, beam], column)
            if target < 0:
                energy = add_inner(energy, value, value)
            else:
                fit.sums[target, 0] = conj(value)
        for one in range(known):
            for other in range(known):
                shared = add_inner(shared, fit.sums[one, 0], fit.inverse[one, other] * fit.sums[other, 0])
        # A moving target's span differs from pulse to pulse, so what is new of a point close by is known only roughly.
        gain = across(energy) / max(1 - shared[0], 0.02)
        if gain > most:
            best, most = point, gain
    for unknown in range(2 * axes + 3):
        work.unknowns[known, unknown] = scene.points[best, unknown - axes] if axes <= unknown < 2 * axes else 0.0


@part
def record_waves(scene: Scene, work: Work, problem: Problem, left: float, along: float, results: Fits) -> None:
    """Stores the fit that `descend_waves` left, as `results.record_directions` and `record_errors` would."""
    fit, axes, row, targets = work.fit, scene.aperture.axes, problem.row, problem.targets
    order, index, each = results.orders[row, targets], targets - 1, 2 * axes + 3
    order[RESIDUAL], order[ALONG], order[EXPLAINED] = left, min(along, left), 0.0
    order[CANCELLATION], order[LEAST_SEEN], order[CLOSEST] = cancellation(fit, targets)[0], np.inf, 1e30
    for target in range(targets):
        order[LEAST_SEEN] = min(order[LEAST_SEEN], real(fit.gram[target, target])[0])
        noise = real(fit.inverse[target, target])[0] * left / max(fit.vectors.shape[0] - targets, 1)
        own = real(fit.amplitudes[target, target])[0]
        results.powers[row, index, target] = max(own - noise, own * 0.01, TINY)
        results.coherent_energies[row, index, target] = coherent_energy(fit, targets, target)[0]
        for other in range(target):
            du = work.unknowns[target, axes] - work.unknowns[other, axes]
            dv = (work.unknowns[target, 3] - work.unknowns[other, 3]) * (axes - 1)
            order[CLOSEST] = min(order[CLOSEST], squared_distance(scene.region, du, dv)[0])
    for one in range(targets * axes):
        results.directions[row, index, one] = work.unknowns[one // axes, axes + one % axes][0]
        for other in range(targets * axes):
            entry = fit.hessian[one // axes * each + axes + one % axes, other // axes * each + axes + other % axes]
            results.covariance[row, index, one, other] = entry[0] / 2
