"""Weighs M + 1 targets against M, where the new one shares the others' waveform, as the array's errors do.

The evidence is one snapshot h: the held part of the dwell in which the new target gains most. Under either count,

    h = A b + D x + s .* e + n.

The amplitudes b, the offsets x of the unknowns from their fit, the smooth errors e (`model/errors.py`) and the white
rest n are Gaussian, so they integrate out in one least-squares problem and its determinant. The white level is fitted,
and is at least the noise. The likelihood is then averaged over the smooth errors' shapes and sizes.
"""

import math
from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.estimate.fit import Model, unknowns_each
from subbeam.estimate.residuals import Residuals, slopes_each
from subbeam.model.effect import PRECISION, Ray
from subbeam.model.errors import ErrorModes
from subbeam.model.response import in_beam
from subbeam.simd.algebra import TINY, add_product, eliminate, energy, exp, log, multiply, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, zero_of
from subbeam.simd.vectors import Lanes, Mask, add_inner, any_lane, lanes, larger, real, sqrt, where

# The first mode's variance over the white level starts here and grows by this factor. Few dimensions measure it, so the
# likelihood is wider than one such step.
_LEAST_RATIO, _RATIO_STEP, _MOST_STEPS = 2.0, 6.0, 14
# Errors too small to see are as likely as this many steps of size, which is 30 dB of them.
_UNSEEN_STEPS = 10.0
# Beyond `worst_errors`, the prior falls as this power of the size.
_TAIL_POWER = 3.0
_USUAL_OVER_WORST = 0.05  # the middle of the sizes that can be seen, in dB
_POWER_ITERATIONS = 3


class ComparisonRoom(NamedTuple):
    """The columns of `vectors` are the modes s .* e, and then for each count [A, D b, h]."""

    mixture: Matrix  # (M, 2): the held waveforms' shares in h, and room
    waveform: Matrix  # (K, 1)
    amplitudes: Matrix  # (targets, 1)
    at_nodes: Matrix  # (nodes, 2)
    vectors: Matrix
    gram: Matrix  # after the modes' pivots: each vector's coordinates along them, and the Gram matrix of the rest
    sizes: Matrix  # (modes, 2): each mode's own energy over that of s, and its weight
    small: Matrix


class Comparison(NamedTuple):
    log_ratio: Lanes  # of the likelihood of M + 1 targets over that of M
    fewer_errors: Lanes  # under each count, the energy of noise and errors in the dimension that moves a direction
    more_errors: Lanes
    faintness: Lanes  # from 0 to 1: the share of noise in what a usual array would have in that dimension


class Snapshot(NamedTuple):
    energy: Lanes
    noise: Lanes  # in one dimension; 0 if it is not known
    dimensions: int
    worst_errors: float


@part
def allocate_comparison(
    scratch: np.ndarray, model: Model, errors: ErrorModes, observations: int, depth: int
) -> ComparisonRoom:
    modes, own = errors.modes.shape[1], depth * (1 + unknowns_each(model)) + 1
    return ComparisonRoom(
        allocate(scratch, depth, 2, 0j),
        allocate(scratch, observations, 1, 0j),
        allocate(scratch, depth, 1, 0j),
        allocate(scratch, len(errors.modes), 2, 0j),
        allocate(scratch, len(model.steering.starts) - 1, modes + 2 * own, 0j),
        allocate(scratch, modes + 2 * own, modes + 2 * own, 0j),
        allocate(scratch, modes, 2, 0.0),
        allocate(scratch, own, own, 0j),
    )


@part
def _best_mixture(before: Matrix, after: Matrix, room: ComparisonRoom) -> Matrix:
    """(M, 1), of unit length: the leading eigenvector of the gain before* before - after* after."""
    known = before.shape[1]
    gains, lost = product(room.small, before, before), product(room.gram, after, after)
    mixture, image = block(room.mixture, 0, 0, known, 1), block(room.mixture, 0, 1, known, 1)
    for one in range(known):
        for other in range(known):
            gains[one, other] -= lost[one, other]
        mixture[one, 0] = sqrt(larger(real(gains[one, one]), TINY))
    for iteration in range(1 + _POWER_ITERATIONS * (known > 1)):
        source = multiply(image, gains, mixture) if iteration else mixture
        size = 1.0 / sqrt(larger(energy(source), 1e-300))
        for one in range(known):
            mixture[one, 0] = source[one, 0] * size
    return mixture


@part
def _add_columns(model: Model, fit: Residuals, targets: int, held: Matrix, first: int, room: ComparisonRoom) -> int:
    """Puts one count's [A, D b, h] into `room.vectors` from column `first` on, and returns how many those are."""
    (beams, known), each, out = held.shape, unknowns_each(model), room.vectors
    waveforms, last = block(fit.waveforms, 0, 0, fit.waveforms.shape[0], targets), first + targets * (1 + each)
    for target in range(targets):
        amplitude = zero_of(out)
        for pulse in range(waveforms.shape[0]):
            amplitude = add_inner(amplitude, room.waveform[pulse, 0], waveforms[pulse, target])
        room.amplitudes[target, 0] = amplitude
    multiply(block(out, 0, last, beams, 1), held, block(room.mixture, 0, 0, known, 1))
    for target in range(targets):
        amplitude, slopes = room.amplitudes[target, 0], targets + target * slopes_each(model)
        for beam in range(beams):
            out[beam, first + target] = fit.vectors[beam, target]
            out[beam, last] += fit.vectors[beam, target] * amplitude
            for unknown in range(each):
                out[beam, first + targets + target * each + unknown] = fit.vectors[beam, slopes + unknown] * amplitude
    return last + 1 - first


@part
def _add_modes(model: Model, errors: ErrorModes, fit: Residuals, targets: int, room: ComparisonRoom) -> None:
    """Puts the modes into the first columns of `room.vectors`, for the signal of `room.amplitudes`."""
    nodes, waves = len(errors.modes), room.at_nodes
    multiply(waves, block(fit.at_nodes, 0, 0, nodes, targets), block(room.amplitudes, 0, 0, targets, 1))
    for mode in range(errors.modes.shape[1]):
        for node in range(nodes):
            waves[node, 1] = waves[node, 0] * errors.modes[node, mode]
        for beam in range(room.vectors.shape[0]):
            room.vectors[beam, mode] = in_beam(model.steering, waves, np.int64(1), beam)


@part
def _at_one_size(
    model: Model, ray: Ray, room: ComparisonRoom, first: int, targets: int, snapshot: Snapshot, guess: Lanes
) -> tuple[Lanes, Lanes]:
    """The log likelihood for the modes' weights in `room.sizes`, less their own determinant, and the white level.

    It is exact at the level `guess`, and taken from there to the best one as a chi-square's would be.
    """
    axes, each, gram, squares = model.steering.axes, unknowns_each(model), room.gram, model.region.squares
    last = targets * (1 + each)
    small = block(room.small, 0, 0, last + 1, last + 1)
    for row in range(last + 1):
        for column in range(row + 1):
            total = gram[first + row, first + column]
            for mode in range(room.sizes.shape[0]):
                total = add_inner(total, gram[first + column, mode], gram[first + row, mode] * room.sizes[mode, 1])
            small[row, column] = total
    # An amplitude's prior is as large as the snapshot, and a direction's is a beamwidth.
    ridge, of_priors = guess / snapshot.energy, lanes(1.0)
    for target in range(targets):
        own = energy(block(room.vectors, 0, first + target, room.vectors.shape[0], 1)) * ridge
        small[target, target] += own
        of_priors *= own
    determinant = eliminate(small, np.int64(0), targets) / of_priors
    for row in range(targets, last + 1):  # the unknowns are real
        for column in range(targets, row + 1):
            small[row, column] = real(small[row, column])
    for row in range(targets, last):
        unknown = (row - targets) % each
        precision = lanes(squares[2 * (unknown > 0)] / BEAMWIDTH_NATURAL**2)
        own = guess * 0.5 * (precision if unknown < axes else ray.priors[unknown - axes, PRECISION])
        small[row, row] += own
        determinant *= sqrt(larger(eliminate(small, row, row + 1) / own, 1.0))
    left = larger(real(small[last, last]), snapshot.energy * 1e-14)
    freedom = max(snapshot.dimensions - targets * (1 + axes / 2), 0.5)
    level = larger(left / freedom, snapshot.noise)
    of_level = log(guess) * (snapshot.dimensions - freedom) + log(level) * freedom
    return -of_level - log(determinant) - left / level, level


@part
def _log_prior(snapshot: Snapshot, smooth: Lanes, level: Lanes) -> Lanes:
    """Of smooth errors with that energy, and of the white ones in `level`."""
    white = where(snapshot.noise > 0.0, (level - snapshot.noise) * snapshot.dimensions, 0.0)
    return log(larger((smooth + white) / (snapshot.energy * snapshot.worst_errors), 1.0)) * -_TAIL_POWER


@part
def _log_likelihood(
    model: Model,
    ray: Ray,
    errors: ErrorModes,
    room: ComparisonRoom,
    first: int,
    targets: int,
    snapshot: Snapshot,
    guess: Lanes,
    wanted: Mask,
) -> tuple[Lanes, Lanes]:
    """Of one count, over all shapes and sizes. Also the first mode's variance with the white level, as a mean in dB."""
    sizes, spectra = room.sizes, errors.spectra
    for mode in range(sizes.shape[0]):
        sizes[mode, 1] = 1.0
    best, white_level = _at_one_size(model, ray, room, first, targets, snapshot, guess)
    best += _log_prior(snapshot, lanes(0.0), white_level) + math.log(_UNSEEN_STEPS * len(spectra))
    total, variance = lanes(1.0), log(white_level)
    for shape in range(len(spectra)):
        level, ratio, going = white_level, _LEAST_RATIO / spectra[shape, 1], wanted
        for _ in range(_MOST_STEPS):
            determinant = lanes(1.0)
            for mode in range(1, sizes.shape[0]):
                sizes[mode, 1] = 1.0 / (1.0 + sizes[mode, 0] * (ratio * spectra[shape, mode]))
                determinant *= sizes[mode, 1]
            found, level = _at_one_size(model, ray, room, first, targets, snapshot, level)
            found += log(determinant) + _log_prior(snapshot, level * ratio, level)
            highest = where(going, larger(found, best), best)
            kept, added = exp(best - highest), where(going, exp(found - highest), 0.0)
            total, variance = (
                total * kept + added,
                variance * kept + added * log(level * (1 + ratio * spectra[shape, 1])),
            )
            best, ratio = highest, ratio * _RATIO_STEP
            going &= level * ratio < snapshot.energy * 2.0
            if not any_lane(going):
                break
    return best + log(total), exp(variance / total)


@part
def compare(
    model: Model,
    ray: Ray,
    errors: ErrorModes,
    fewer: Residuals,
    more: Residuals,
    after: Matrix,
    noise: Lanes,
    dimensions: int,
    worst_errors: float,
    wanted: Mask,
    room: ComparisonRoom,
) -> Comparison:
    """`after` (N, M) is what `more` leaves along the waveforms of `fewer`. `noise` is in one of its entries, or 0."""
    (beams, known), modes = after.shape, errors.modes.shape[1]
    before = block(fewer.held, 0, 0, beams, known)
    mixture = _best_mixture(before, after, room)
    for pulse in range(room.waveform.shape[0]):
        total = zero_of(mixture)
        for one in range(known):
            total = add_inner(total, mixture[one, 0], fewer.basis[pulse, one])
        room.waveform[pulse, 0] = total
    fewer_columns = _add_columns(model, fewer, known, before, modes, room)
    _add_modes(model, errors, fewer, known, room)
    columns = modes + fewer_columns + _add_columns(model, more, known + 1, after, modes + fewer_columns, room)

    vectors, gram = block(room.vectors, 0, 0, beams, columns), block(room.gram, 0, 0, columns, columns)
    add_product(gram, vectors, vectors, np.bool_(False), np.bool_(True))
    whole = larger(real(gram[modes + fewer_columns - 1, modes + fewer_columns - 1]), TINY)
    for mode in range(modes):
        gram[mode, mode] += whole * 1e-9  # a narrow bank, or a dead channel, leaves fewer dimensions than modes
    for mode in range(modes):
        room.sizes[mode, 0] = eliminate(gram, mode, mode + 1) / whole
    snapshot = Snapshot(whole, noise, dimensions, worst_errors)
    floor = larger(noise, whole * 1e-14)
    guess = larger(energy(multiply(more.spare, before, mixture)) / (dimensions - known), floor)
    without, fewer_errors = _log_likelihood(model, ray, errors, room, modes, known, snapshot, guess, wanted)
    guess = larger(energy(multiply(more.spare, after, mixture)) / max(dimensions - known - 1, 1), floor)
    first = modes + fewer_columns
    with_one_more, more_errors = _log_likelihood(model, ray, errors, room, first, known + 1, snapshot, guess, wanted)
    white = where(noise > 0.0, noise, guess)
    faintness = white / (white + whole * (worst_errors * _USUAL_OVER_WORST * errors.spectra[0, 1]))
    # The snapshot was the best of M.
    return Comparison(with_one_more - without - math.log(known), fewer_errors, more_errors, faintness)
