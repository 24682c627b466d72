"""Writes a finished fit, with the covariance of its directions, into the arrays of `Fits`."""

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.glrt import CANCELLATION, LEAST_SEEN
from subbeam.simd.algebra import TINY, invert, multiply, scatter
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block
from subbeam.simd.vectors import Lanes, Mask, lanes, larger, real, smaller
from subbeam.stages.tracker.descent import Path
from subbeam.stages.tracker.fit import Fit, cancellation, coherent_energy, curvature


@part
def error_covariance(fit: Fit, path: Path, targets: int, axes: int, noise_share: Lanes, out: Matrix) -> Matrix:
    """Of the directions, for unit noise power. Noise in the amplitudes adds to the gradient's scatter but not to the
    curvature, which widens the error bars of faint targets beyond the fixed-amplitude bound.
    """
    inverse = curvature(fit, targets, axes, noise_share, path.curvature)
    for unknown in range(targets * axes):
        inverse[unknown, unknown] = abs(inverse[unknown, unknown]) * (1 + 1e-9) + 1e-20
    invert(inverse)
    half = multiply(path.spare, inverse, curvature(fit, targets, axes, lanes(0.0), out))
    covariance = multiply(out, half, inverse)
    for row in range(targets * axes):
        for column in range(targets * axes):
            covariance[row, column] *= 0.5
    return block(covariance, 0, 0, targets * axes, targets * axes)


@part
def record_directions(results: Fits, first_row: int, chosen: Mask, fit: Fit, path: Path, targets: int) -> None:
    """Stores the directions `path.base` in the `chosen` lanes' rows, with what the test must know of `fit`."""
    axes, least_seen = results.directions.shape[2] // results.directions.shape[1], lanes(np.inf)
    for target in range(targets):
        least_seen = smaller(real(fit.gram[target, target]), least_seen)
        for axis in range(axes):
            place = results.directions[:, targets - 1, target * axes + axis]
            scatter(place, first_row, path.base[target, axis], chosen)
    scatter(results.orders[:, targets, LEAST_SEEN], first_row, least_seen, chosen)
    scatter(results.orders[:, targets, CANCELLATION], first_row, cancellation(fit, targets), chosen)


@part
def record_errors(
    results: Fits,
    first_row: int,
    chosen: Mask,
    fit: Fit,
    path: Path,
    targets: int,
    noise_share: Lanes,
    spare: Matrix,
) -> None:
    """Stores the powers and the covariance. `noise_share` is from `noise_in_amplitudes`."""
    axes, index = results.directions.shape[2] // results.directions.shape[1], targets - 1
    covariance = error_covariance(fit, path, targets, axes, noise_share, spare)
    for target in range(targets):
        power = real(fit.amplitudes[target, target]) - real(fit.inverse[target, target]) * noise_share
        scatter(results.powers[:, index, target], first_row, larger(power, TINY), chosen)
        scatter(results.coherent_energies[:, index, target], first_row, coherent_energy(fit, targets, target), chosen)
    for row in range(targets * axes):
        for column in range(targets * axes):
            scatter(results.covariance[:, index, row, column], first_row, covariance[row, column], chosen)
