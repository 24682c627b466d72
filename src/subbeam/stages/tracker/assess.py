"""Judges directions that a published method found against the whole dwell."""

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.glrt import ALONG, RESIDUAL
from subbeam.simd.algebra import invert, multiply, scatter
from subbeam.simd.jit import kernel
from subbeam.simd.matrices import allocate, block, has_room
from subbeam.simd.vectors import LANES, gather, lanes, larger
from subbeam.stages.tracker.descent import allocate_path
from subbeam.stages.tracker.dwell import allocate_dwell, lanes_before, load_dwell
from subbeam.stages.tracker.fit import allocate_fit, curvature, evaluate, noise_in_amplitudes, waveform_taken
from subbeam.stages.tracker.model import Steering
from subbeam.stages.tracker.results import record_directions, record_errors


@kernel
def assess(
    scratch: np.ndarray,
    steering: Steering,
    like: np.ndarray,
    beams: np.ndarray,
    outside: np.ndarray,
    found: np.ndarray,
    results: Fits,
    misses: np.ndarray,
) -> None:
    """Records the directions `found` (rows, targets, 2) in `results`.

    `misses` (rows, unknowns) gets the Gauss-Newton step from them to the dwell's best fit.
    """
    targets, axes, ridge = found.shape[1], steering.axes, lanes(1e-12)
    dwell = allocate_dwell(scratch, beams.shape[1] - 1, len(steering.starts) - 1, targets, like)
    fit, path = allocate_fit(scratch, steering, targets, like), allocate_path(scratch, targets, axes)
    spare = allocate(scratch, targets * axes, targets * axes, 0.0)
    if not has_room(scratch):
        return
    for first_row in range(0, len(found), LANES):
        chosen, along = lanes_before(len(found) - first_row), load_dwell(beams, outside, first_row, dwell)
        for target in range(targets):
            for axis in range(2):
                fit.directions[target, axis] = path.base[target, axis] = gather(found, first_row, 2 * target + axis)
        left, _ = evaluate(steering, dwell, fit, targets, ridge)
        along = larger(along - waveform_taken(dwell, fit, targets, ridge), 0.0)
        scatter(results.orders[:, targets, RESIDUAL], first_row, left, chosen)
        scatter(results.orders[:, targets, ALONG], first_row, along, chosen)
        noise_energy = left / (fit.vectors.shape[0] - targets)
        noise_share = noise_in_amplitudes(fit, targets, noise_energy, lanes(beams.shape[1] - 1))
        record_directions(results, first_row, chosen, fit, path, targets)
        record_errors(results, first_row, chosen, fit, path, targets, noise_share, spare)
        inverse = curvature(fit, targets, axes, lanes(0.0), path.curvature)
        invert(inverse)
        step = multiply(spare, inverse, block(fit.descent, 0, 0, targets * axes, 1))
        for unknown in range(targets * axes):
            scatter(misses[:, unknown], first_row, step[unknown, 0], chosen)
