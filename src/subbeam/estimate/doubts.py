"""What makes a count doubtful: uneven noise, energy that the targets leave, and sources that pass for noise."""

import numpy as np

from subbeam.estimate.limits import LEAST_RESIDUAL
from subbeam.estimate.residuals import Residuals
from subbeam.model.noise import (
    FEWEST_PULSES,
    MOST_MISMATCH,
    OVER_A_TARGET,
    impulse_limit,
    least_unevenness,
    leverage_limit,
)
from subbeam.simd.algebra import TINY, add_product, eliminate, energy
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block
from subbeam.simd.vectors import Lanes, Mask, add_inner, conj, lanes, larger, real, smaller, sqrt, where

# A fit is poor when what it leaves beyond the noise is more than this share of the echo: -11 dB.
POOR_SHARE = 0.08
# One pulse cannot tell noise from errors, so more must be left.
POOR_SHARE_OF_ONE_PULSE = 0.3
_SIGNIFICANT_SIGMAS = 5.0
_MEDIAN_OVER_MEAN = 0.95  # about, of pulses with even noise
# With more beams than this, sources enough to pass for noise show in `max_targets`.
MOST_CROWDED_BEAMS = 10
_NOT_WHITE = 3.0  # a channel whose noise is 10 dB low gives 2.8 on a ring of five


@part
def _spread(by_pulse: Matrix) -> tuple[Lanes, Lanes]:
    """The largest energy over the mean of the others, and the mean square over the squared mean."""
    total, squares, most, count = lanes(TINY), lanes(0.0), lanes(0.0), by_pulse.shape[0]
    for pulse in range(count):
        value = by_pulse[pulse, 0]
        total, squares, most = total + value, squares + value * value, larger(value, most)
    return most * (count - 1) / larger(total - most, TINY), squares * count / (total * total)


@part
def may_be_uneven(fit: Residuals, targets: int, left: Lanes, room: Matrix) -> Mask:
    """Where `model.noise.pulse_noise` may find something in a fit that leaves the energy `left`. `room` is (K, 1).

    Each pulse is held against the noise, and against the array's errors, which rise and fall with the echoes.
    """
    (count, beams), free = fit.left.shape, left
    for pulse in range(count):
        room[pulse, 0] = 0.0
    for target in range(targets):
        held, of_one_pulse = energy(block(fit.held, 0, target, beams, 1)), lanes(0.0)
        for pulse in range(count):
            weight = fit.basis[pulse, target]
            of_one_pulse = larger(add_inner(lanes(0.0), weight, weight * fit.by_pulse[pulse, 0]), of_one_pulse)
        held = where(held < (1.0 - left) * MOST_MISMATCH, larger(held - of_one_pulse - left / count, 0.0), 0.0)
        free -= held
        for pulse in range(count):
            room[pulse, 0] = add_inner(room[pulse, 0], fit.basis[pulse, target] * held, fit.basis[pulse, target])
    for pulse in range(count):
        room[pulse, 0] = fit.by_pulse[pulse, 0] / larger(room[pulse, 0] + free * (1 / count), TINY)
    (peak, unevenness), spare = _spread(room), float(max(beams - targets, 1))
    is_uneven = peak > _MEDIAN_OVER_MEAN * impulse_limit(spare, float(count))
    return (is_uneven | (unevenness > least_unevenness(spare, float(count)))) & (lanes(count) >= FEWEST_PULSES)


@part
def may_be_mimicked(by_pulse: Matrix) -> Mask:
    """Where one target leaves a pulse so loud that several may be fitted to it."""
    return _spread(by_pulse)[0] > OVER_A_TARGET / 2


@part
def has_blanks(pulses: Matrix, snapshots: Lanes) -> Mask:
    """Where fewer than `snapshots` of the pulses hold anything in their first beams."""
    live = lanes(0.0)
    for pulse in range(pulses.shape[0]):
        size = add_inner(add_inner(lanes(0.0), pulses[pulse, 0], pulses[pulse, 0]), pulses[pulse, 1], pulses[pulse, 1])
        live += where(size > 0.0, 1.0, 0.0)
    return live < snapshots - 0.5


@part
def whitened_extremes(pulses: Matrix, room: Matrix) -> tuple[Lanes, Mask]:
    """With C the sum of y y*: the trace of C^-1, and where some y* C^-1 y is too large for Gaussian pulses."""
    count, beams = pulses.shape
    factor = block(room, 0, 0, beams, beams)
    add_product(factor, pulses, pulses, np.bool_(False), np.bool_(True))
    for beam in range(beams):
        factor[beam, beam] += 1e-10
    for beam in range(beams):
        factor[beam, beam] = 1.0 / sqrt(eliminate(factor, beam, beam + 1))
    trace, most, limit = lanes(0.0), lanes(0.0), leverage_limit(beams, float(count))
    for vector in range(beams + (count if limit < 1 else 0)):  # the unit vectors, and then the pulses
        size = lanes(0.0)
        for beam in range(beams):
            room[beams, beam] = 1.0 if vector == beam else 0.0
            value = room[beams, beam] if vector < beams else conj(pulses[vector - beams, beam])
            for earlier in range(beam):
                value -= factor[beam, earlier] * room[beams, earlier]
            value = room[beams, beam] = value * real(factor[beam, beam])
            size = add_inner(size, value, value)
        if vector < beams:
            trace += size
        else:
            most = larger(size, most)
    return trace, most > limit


@part
def hidden_energy(trace: Lanes, left: Lanes, pulses: Lanes, beams: int, targets: int) -> Lanes:
    """How much of the energy `left` is not noise, going by the harmonic mean of the covariance's eigenvalues.

    Many like sources pass for noise, unless the covariance has directions that hold far less.
    """
    freedom = larger(pulses - beams, 1.0)
    ratio = trace * freedom * left / (pulses * max(beams - targets, 1) ** 2)
    return where(ratio > _NOT_WHITE * (1.0 + 10.0 / (freedom * sqrt(freedom))), left * (1.0 - 1.0 / ratio), 0.0)


@part
def unexplained_share(
    left: Lanes,
    mismatch: Lanes,
    noise: Lanes,
    is_known: Mask,
    pulses: Lanes,
    followers: Lanes,
    dimensions: int,
    targets: int,
) -> Lanes:
    """What the targets leave beyond the noise, over the echo; 0 unless it is significant.

    `mismatch` is the errors' energy in one dimension, where `followers` pulses' worth of noise lie beside it.
    """
    spare = dimensions - targets
    echo, excess = larger(1.0 - pulses * noise * dimensions, LEAST_RESIDUAL), left - pulses * noise * spare
    beyond_known = where(excess > noise * (sqrt(pulses * spare) + 1.0) * _SIGNIFICANT_SIGMAS, excess, 0.0)
    # The cube root of a ratio of chi-squares is close to Gaussian.
    root = 1.0 + sqrt((1 / targets + 1.0 / larger(pulses - targets, 1.0)) / spare) * (_SIGNIFICANT_SIGMAS / 3)
    beyond_measured = where(
        mismatch > noise * followers * (root * root * root - 1.0), smaller(mismatch * spare, left), 0.0
    )
    return where(is_known, beyond_known, beyond_measured) / echo
