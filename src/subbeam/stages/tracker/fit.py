"""The fit of some targets at given directions: what it leaves, which way it improves, and how sharply.

With A the targets' responses and b their amplitudes, the cost is |y - A b|^2 + ridge * sum |a_i b_i|^2 over the dwell.
The ridge is far below the noise. It only stops two targets from running together with huge opposite amplitudes.
"""

from typing import NamedTuple

import numpy as np

from subbeam.simd.algebra import TINY, add_product, invert, mirror, multiply, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, transposed, zero_of
from subbeam.simd.vectors import Lanes, add_inner, any_lane, conj, lanes, larger, real, smaller, sqrt, where
from subbeam.stages.tracker.dwell import Dwell, times_covariance
from subbeam.stages.tracker.model import Steering, steer

# So that the curvature stays positive, the weakest mode keeps at least this many standard deviations of the noise.
_KEPT_SIGMAS = 0.7
_MOST_SHIFTS = 8


class Fit(NamedTuple):
    """Each matrix has room for the most targets. D holds the slopes of A, and V is [A D]."""

    directions: Matrix  # (targets, 2)
    vectors: Matrix  # V
    echoes: Matrix  # C A
    gram: Matrix  # V* V
    cross: Matrix  # A* C V
    inverse: Matrix  # of A* A with the ridge
    amplitudes: Matrix  # S, the sum of b b* over the dwell
    slopes: Matrix  # D* P D, where P removes the targets
    descent: Matrix  # (unknowns, 1), minus half the cost's gradient
    waves: Matrix
    spare: Matrix


@part
def allocate_fit(scratch: np.ndarray, steering: Steering, depth: int, like: np.ndarray) -> Fit:
    beams, unknowns = len(steering.starts) - 1, depth * steering.axes
    return Fit(
        allocate(scratch, depth, 2, 0.0),
        allocate(scratch, beams, depth + unknowns, like),
        allocate(scratch, beams, depth, like),
        allocate(scratch, depth + unknowns, depth + unknowns, like),
        allocate(scratch, depth, depth + unknowns, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, unknowns, unknowns, like),
        allocate(scratch, unknowns, 1, 0.0),
        allocate(scratch, len(steering.nodes), 1, 0j),
        allocate(scratch, depth + 1, depth + unknowns + 2, like),
    )


@part
def evaluate(steering: Steering, dwell: Dwell, fit: Fit, targets: int, ridge: Lanes) -> tuple[Lanes, Lanes]:
    """Fills `fit` from its directions. Returns the energy left, and the sum of the targets' own energies."""
    beams, axes, gram = fit.vectors.shape[0], steering.axes, fit.gram
    unknowns = targets * axes
    steer(steering, fit.directions, targets, fit.waves, fit.vectors)
    vectors = block(fit.vectors, 0, 0, beams, targets + unknowns)
    echoes = times_covariance(dwell, block(vectors, 0, 0, beams, targets), fit.echoes)
    cross = product(fit.cross, echoes, vectors)
    add_product(gram, vectors, vectors, np.bool_(False), np.bool_(True))
    mirror(block(gram, 0, 0, targets + unknowns, targets + unknowns))

    inverse = block(fit.inverse, 0, 0, targets, targets)
    for row in range(targets):
        for column in range(targets):
            inverse[row, column] = gram[row, column]
        inverse[row, row] = real(gram[row, row]) * (1.0 + ridge) + 1e-30
    invert(inverse)
    weighted = multiply(fit.spare, inverse, cross)
    amplitudes = multiply(fit.amplitudes, block(weighted, 0, 0, targets, targets), inverse)

    cost, own = lanes(1.0), lanes(0.0)
    for target in range(targets):
        power = real(amplitudes[target, target])
        cost, own = cost - real(weighted[target, target]), own + power * real(gram[target, target])
        for unknown in range(target * axes, (target + 1) * axes):
            modelled = ridge * power * real(gram[target, targets + unknown])
            for other in range(targets):
                modelled = add_inner(modelled, amplitudes[other, target], gram[other, targets + unknown])
            fit.descent[unknown, 0] = real(weighted[target, targets + unknown]) - modelled

    absorbed = multiply(fit.spare, inverse, block(gram, 0, targets, targets, unknowns))
    multiply(fit.slopes, block(gram, targets, 0, unknowns, targets), absorbed)
    for row in range(unknowns):
        for column in range(unknowns):
            fit.slopes[row, column] = gram[targets + row, targets + column] - fit.slopes[row, column]
    return larger(cost - ridge * own, 0.0), own


@part
def noise_in_amplitudes(fit: Fit, targets: int, noise_energy: Lanes, pulses: Lanes) -> Lanes:
    """How much of `noise_energy`, the dwell's noise in one dimension, can be taken out of the amplitudes."""
    modes, kept = block(fit.spare, 0, 0, targets, targets), noise_energy * _KEPT_SIGMAS / sqrt(pulses)
    taken, going = lanes(0.0), noise_energy > 0.0
    for _ in range(_MOST_SHIFTS):
        for row in range(targets):
            for column in range(targets):
                modes[row, column] = fit.cross[row, column] - fit.gram[row, column] * taken
            modes[row, row] += real(fit.gram[row, row]) * 1e-14
        invert(modes)
        # This trace is at least the reciprocal of the weakest mode's energy.
        trace = lanes(0.0)
        for row in range(targets):
            for column in range(targets):
                trace = add_inner(trace, modes[row, column], fit.gram[row, column])
        room = where(going, larger(1.0 / trace - kept, 0.0), 0.0)
        taken = smaller(taken + room, noise_energy)
        going &= (room > kept * 8.0) & (taken < noise_energy)
        if not any_lane(going):
            break
    return taken


@part
def curvature(fit: Fit, targets: int, axes: int, noise_energy: Lanes, out: Matrix) -> Matrix:
    """Half the cost's Hessian, in the corner of `out`.

    With no `noise_energy` it is Gauss-Newton's, which takes the noise in the amplitudes for signal and so takes steps
    that are too short for a faint target.
    """
    for one in range(targets):
        for other in range(targets):
            signal = fit.amplitudes[one, other] - fit.inverse[one, other] * noise_energy
            for row in range(one * axes, (one + 1) * axes):
                for column in range(other * axes, (other + 1) * axes):
                    out[row, column] = add_inner(lanes(0.0), signal, fit.slopes[row, column])
    return block(out, 0, 0, targets * axes, targets * axes)


@part
def waveform_taken(dwell: Dwell, fit: Fit, targets: int, ridge: Lanes) -> Lanes:
    """The energy that the fit removes from the part of the dwell that follows the strongest waveform."""
    sums = product(fit.spare, block(fit.vectors, 0, 0, fit.vectors.shape[0], targets), transposed(dwell.waveform))
    amplitudes = multiply(block(fit.spare, 0, 2, targets, 2), block(fit.inverse, 0, 0, targets, targets), sums)
    taken = lanes(0.0)
    for target in range(targets):
        for column in range(sums.shape[1]):
            amplitude = amplitudes[target, column]
            taken = add_inner(
                taken, amplitude, sums[target, column] + amplitude * ridge * real(fit.gram[target, target])
            )
    return taken


@part
def cancellation(fit: Fit, targets: int) -> Lanes:
    """The most that the own energies of two targets, or of all, exceed the energy of their sum, as a ratio."""
    most, all_own, all_shared = lanes(1.0), lanes(0.0), lanes(0.0)
    for one in range(targets):
        all_own += real(fit.amplitudes[one, one] * fit.gram[one, one])
        for other in range(one):
            own = real(
                fit.amplitudes[one, one] * fit.gram[one, one] + fit.amplitudes[other, other] * fit.gram[other, other]
            )
            shared = real(conj(fit.amplitudes[one, other]) * fit.gram[one, other])
            most = larger(own / larger(own + 2.0 * shared, own * 1e-12 + TINY), most)
            all_shared += shared
    return larger(all_own / larger(all_own + 2.0 * all_shared, all_own * 1e-12 + TINY), most)


@part
def coherent_energy(fit: Fit, targets: int, target: int) -> Lanes:
    """The energy of the whole echo that follows one target's waveform. Only that part's mismatch moves the target."""
    total = lanes(0.0)
    for one in range(targets):
        spread = zero_of(fit.gram)
        for other in range(targets):
            spread = add_inner(spread, fit.gram[other, one], fit.amplitudes[other, target])
        total = add_inner(total, fit.amplitudes[one, target], spread)
    return total / larger(real(fit.amplitudes[target, target]), TINY)
