"""The fit of some targets at given unknowns: what it leaves, which way it improves, and how sharply.

With A the targets' responses and b their amplitudes, the cost is |y - A b|^2 + ridge * sum |a_i b_i|^2 over the dwell.
The ridge is far below the noise. It only stops two targets from running together with huge opposite amplitudes. Where
an effect changes from one observation to the next, each group of observations has its own A.
"""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.dwell import Dwell, times_covariance
from subbeam.estimate.space import Region
from subbeam.model.effect import MEAN, PRECISION, Ray
from subbeam.model.effects import Effects
from subbeam.model.response import Steering, allocate_ray, steer, steer_target
from subbeam.simd.algebra import TINY, add_product, invert, mirror, multiply, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, is_complex, zero_of
from subbeam.simd.vectors import Lanes, add_inner, any_lane, conj, lanes, larger, real, smaller, sqrt, where

# So that the Hessian stays positive, the weakest mode keeps at least this many standard deviations of the noise.
_KEPT_SIGMAS = 0.7
_MOST_SHIFTS = 8


class Model(NamedTuple):
    """All that is the same for every row. A real bank's steering serves only while no effect is freed."""

    steering: Steering
    effects: Effects
    region: Region


class Fit(NamedTuple):
    """Each matrix has room for the most targets. D holds the slopes of A, V is [A D], and P removes the targets."""

    unknowns: Matrix  # (targets, 2 + freed extras)
    ray: Ray
    # Of the group that was projected last:
    vectors: Matrix  # V
    echoes: Matrix  # C A
    gram: Matrix  # V* V
    cross: Matrix  # A* C V
    inverse: Matrix  # of A* A with the ridge
    weighted: Matrix  # that times A* C V
    amplitudes: Matrix  # S, the sum of b b*
    # Over all groups:
    all_amplitudes: Matrix  # S
    all_cross: Matrix  # A* C A
    descent: Matrix  # (unknowns, 1), minus half the cost's gradient
    gauss_newton: Matrix  # Re(D* P D .* S), half the Hessian as Gauss and Newton have it
    from_noise: Matrix  # the part of that which noise of unit energy in each dimension makes
    spare: Matrix


@part
def unknowns_each(model: Model) -> int:
    """How many unknowns a target has. Its unknown k is number `target * unknowns_each + k` of the fit."""
    return model.steering.axes + model.effects.freed


@part
def column_of(model: Model, unknown: int) -> int:
    """Where a target's unknown stands in `Fit.unknowns`, which always has a column for v."""
    return unknown if unknown < model.steering.axes else unknown + 2 - model.steering.axes


@part
def allocate_fit(scratch: np.ndarray, model: Model, depth: int, like: np.ndarray) -> Fit:
    beams, unknowns = len(model.steering.starts) - 1, depth * unknowns_each(model)
    return Fit(
        allocate(scratch, depth, 2 + model.effects.freed, 0.0),
        allocate_ray(scratch, model.steering, model.effects.freed),
        allocate(scratch, beams, depth + unknowns, like),
        allocate(scratch, beams, depth, like),
        allocate(scratch, depth + unknowns, depth + unknowns, like),
        allocate(scratch, depth, depth + unknowns, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, depth, depth + unknowns, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, depth, depth, like),
        allocate(scratch, unknowns, 1, 0.0),
        allocate(scratch, unknowns, unknowns, 0.0),
        allocate(scratch, unknowns, unknowns, 0.0),
        allocate(scratch, depth, depth + unknowns, like),
    )


@part
def invert_gram(gram: Matrix, targets: int, ridge: Lanes, out: Matrix) -> Matrix:
    """The inverse of A* A, which is the corner of `gram`, with its diagonal raised by the factor 1 + ridge."""
    inverse = block(out, 0, 0, targets, targets)
    for row in range(targets):
        for column in range(targets):
            inverse[row, column] = gram[row, column]
        inverse[row, row] = real(gram[row, row]) * (1.0 + ridge) + 1e-30
    invert(inverse)
    return inverse


@part
def project(model: Model, dwell: Dwell, fit: Fit, targets: int, ridge: Lanes, group: int) -> None:
    """Fills the matrices of `fit` that belong to one group."""
    beams, each = fit.vectors.shape[0], unknowns_each(model)
    if is_complex(fit.vectors) and model.effects.freed:
        for target in range(targets):
            response = block(fit.vectors, 0, target, beams, 1)
            slopes = block(fit.vectors, 0, targets + target * each, beams, each)
            place = dwell.places[group]
            steer_target(model.steering, model.effects, fit.unknowns, target, place, fit.ray, response, slopes)
    else:
        steer(model.steering, fit.unknowns, targets, fit.ray.waves, fit.vectors)
    vectors = block(fit.vectors, 0, 0, beams, targets * (1 + each))
    echoes = times_covariance(dwell, group, block(vectors, 0, 0, beams, targets), fit.echoes)
    add_product(fit.gram, vectors, vectors, np.bool_(False), np.bool_(True))
    mirror(block(fit.gram, 0, 0, vectors.shape[1], vectors.shape[1]))
    inverse = invert_gram(fit.gram, targets, ridge, fit.inverse)
    weighted = multiply(fit.weighted, inverse, product(fit.cross, echoes, vectors))
    multiply(fit.amplitudes, block(weighted, 0, 0, targets, targets), inverse)


@part
def _add_group(fit: Fit, targets: int, each: int, ridge: Lanes, share: float) -> None:
    """Adds the group that was projected last to the sums. It holds `share` of the observations."""
    gram, amplitudes, unknowns = fit.gram, fit.amplitudes, targets * each
    absorbed = multiply(
        fit.spare, block(fit.inverse, 0, 0, targets, targets), block(gram, 0, targets, targets, unknowns)
    )
    for one in range(targets):
        for other in range(targets):
            fit.all_amplitudes[one, other] += amplitudes[one, other]
            fit.all_cross[one, other] += fit.cross[one, other]
        for row in range(one * each, (one + 1) * each):
            modelled = ridge * real(amplitudes[one, one]) * real(gram[one, targets + row])
            for other in range(targets):
                modelled = add_inner(modelled, amplitudes[other, one], gram[other, targets + row])
            fit.descent[row, 0] += real(fit.weighted[one, targets + row]) - modelled
            for other in range(one + 1):
                for column in range(other * each, min((other + 1) * each, row + 1)):
                    slope = gram[targets + row, targets + column]
                    for target in range(targets):
                        slope = add_inner(slope, gram[target, targets + row], -absorbed[target, column])
                    fit.gauss_newton[row, column] = add_inner(
                        fit.gauss_newton[row, column], amplitudes[one, other], slope
                    )
                    fit.from_noise[row, column] += add_inner(lanes(0.0), fit.inverse[one, other], slope) * share


@part
def evaluate(model: Model, dwell: Dwell, fit: Fit, targets: int, ridge: Lanes) -> tuple[Lanes, Lanes]:
    """Fills `fit` from its unknowns, the middle group last. Returns the energy left, and the targets' own energies."""
    each, groups, cost, own = unknowns_each(model), len(dwell.places), lanes(1.0), lanes(0.0)
    for row in range(targets * each):
        fit.descent[row, 0] = 0.0
        for column in range(row + 1):
            fit.gauss_newton[row, column] = fit.from_noise[row, column] = 0.0
    for one in range(targets):
        for other in range(targets):
            fit.all_amplitudes[one, other] = fit.all_cross[one, other] = zero_of(fit.gram)
    for turn in range(groups):
        project(model, dwell, fit, targets, ridge, (turn + groups // 2 + 1) % groups if groups > 1 else turn)
        _add_group(fit, targets, each, ridge, 1 / groups)
        for target in range(targets):
            cost -= real(fit.weighted[target, target])
            own += real(fit.amplitudes[target, target]) * real(fit.gram[target, target])
    return larger(cost - ridge * own, 0.0), own


@part
def off_prior(fit: Fit, targets: int) -> Lanes:
    """Minus the log of the extra unknowns' prior: the sum of (x - mean)^2 / (2 width^2)."""
    total, priors = lanes(0.0), fit.ray.priors
    for target in range(targets):
        for extra in range(priors.shape[0]):
            off = fit.unknowns[target, 2 + extra] - priors[extra, MEAN]
            total += off * off * priors[extra, PRECISION] * 0.5
    return total


@part
def noise_in_amplitudes(fit: Fit, targets: int, noise_energy: Lanes, pulses: Lanes) -> Lanes:
    """How much of `noise_energy`, the dwell's noise in one dimension, can be taken out of the amplitudes."""
    modes, kept = block(fit.spare, 0, 0, targets, targets), noise_energy * _KEPT_SIGMAS / sqrt(pulses)
    taken, going = lanes(0.0), noise_energy > 0.0
    for _ in range(_MOST_SHIFTS):
        for row in range(targets):
            for column in range(targets):
                modes[row, column] = fit.all_cross[row, column] - fit.gram[row, column] * taken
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
def hessian(model: Model, fit: Fit, targets: int, noise_energy: Lanes, noise: Lanes, out: Matrix) -> Matrix:
    """Half the Hessian of the cost plus `noise` times `off_prior`, in the corner of `out`.

    With no `noise_energy` it is Gauss-Newton's, which takes the noise in the amplitudes for signal and so takes steps
    that are too short for a faint target.
    """
    each, axes = unknowns_each(model), model.steering.axes
    for row in range(targets * each):
        for column in range(row + 1):
            out[row, column] = out[column, row] = (
                fit.gauss_newton[row, column] - fit.from_noise[row, column] * noise_energy
            )
    for target in range(targets):
        for extra in range(each - axes):
            row = target * each + axes + extra
            out[row, row] = larger(out[row, row], 0.0) + fit.ray.priors[extra, PRECISION] * noise * 0.5
    return block(out, 0, 0, targets * each, targets * each)


@part
def left_along_first(fit: Fit, targets: int) -> Lanes:
    """The energy left that follows the first target's sum beam: |P C a|^2 / (a* C a), for the last group."""
    total = lanes(0.0)
    for beam in range(fit.echoes.shape[0]):
        total = add_inner(total, fit.echoes[beam, 0], fit.echoes[beam, 0])
    for target in range(targets):
        total = add_inner(total, fit.cross[target, 0], -fit.weighted[target, 0])
    return total / larger(real(fit.cross[0, 0]), TINY)


@part
def cancellation(fit: Fit, targets: int) -> Lanes:
    """The most that the own energies of two targets, or of all, exceed the energy of their sum, as a ratio."""
    most, all_own, all_shared = lanes(1.0), lanes(0.0), lanes(0.0)
    for one in range(targets):
        all_own += real(fit.all_amplitudes[one, one] * fit.gram[one, one])
        for other in range(one):
            own = real(
                fit.all_amplitudes[one, one] * fit.gram[one, one]
                + fit.all_amplitudes[other, other] * fit.gram[other, other]
            )
            shared = real(conj(fit.all_amplitudes[one, other]) * fit.gram[one, other])
            most = larger(own / larger(own + 2.0 * shared, own * 1e-12 + TINY), most)
            all_shared += shared
    return larger(all_own / larger(all_own + 2.0 * all_shared, all_own * 1e-12 + TINY), most)
