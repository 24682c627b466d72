"""One fit as the count sees it: the targets' waveforms, and what they leave in each observation.

The array's errors scatter each echo without changing its waveform. So the residual is split in two. The *held* part
follows the M waveforms, and has noise and errors in it. The *free* part, in the other K - M pulses, has noise alone.
The waveforms come from the targets' own beams, whose noise is independent of the residual's, so the split is unbiased.
"""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.evidence import Layout
from subbeam.estimate.fit import Model, invert_gram
from subbeam.model.effect import FIRST_EXTRA, WAVE, Ray
from subbeam.model.response import steer_target
from subbeam.simd.algebra import TINY, add_product, energy, mirror, multiply, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, transposed, zero_of
from subbeam.simd.vectors import Lanes, add_inner, conj, lanes, larger, real, sqrt

# Slopes are taken at this time and frequency: as good as the middle, and yet a rate's slope is not zero there.
PROBE = 1e-6
_MIDDLE = np.array([PROBE, PROBE])
_RIDGE = 1e-11  # only to keep two targets at one place apart


class Residuals(NamedTuple):
    """For K observations of N beams, with room for the most targets. Energies are shares of the row's."""

    unknowns: Matrix  # (targets, 2 + all extras), with zeros for those that were not fitted
    vectors: Matrix  # as in `Fit`, at the middle of the dwell, with the slopes along all extras
    gram: Matrix
    inverse: Matrix
    at_nodes: Matrix  # (nodes, targets), the waves there
    waveforms: Matrix  # (K, targets), the amplitudes b
    basis: Matrix  # (K, targets), orthonormal, with the same span
    left: Matrix  # (K, N)
    by_pulse: Matrix  # (K, 1), the energy of that
    held: Matrix  # (N, targets), its projection on `basis`
    spare: Matrix  # (N, 2 targets)


@part
def slopes_each(model: Model) -> int:
    return model.steering.axes + len(model.effects.effect)


@part
def allocate_residuals(scratch: np.ndarray, model: Model, observations: int, depth: int) -> Residuals:
    beams, columns = len(model.steering.starts) - 1, depth * (1 + slopes_each(model))
    return Residuals(
        allocate(scratch, depth, 2 + len(model.effects.effect), 0.0),
        allocate(scratch, beams, columns, 0j),
        allocate(scratch, columns, columns, 0j),
        allocate(scratch, depth, depth, 0j),
        allocate(scratch, len(model.steering.nodes), depth, 0j),
        allocate(scratch, observations, depth, 0j),
        allocate(scratch, observations, depth, 0j),
        allocate(scratch, observations, beams, 0j),
        allocate(scratch, observations, 1, 0.0),
        allocate(scratch, beams, depth, 0j),
        allocate(scratch, beams, 2 * depth, 0j),
    )


@part
def along(observations: Matrix, waveforms: Matrix, out: Matrix) -> Matrix:
    """(N, M): the sum over k of observations[k] conj(waveforms[k]), in the corner of `out`. M is mostly 1."""
    last = observations.shape[1] - 1
    for n0 in range(0, last + 1, 4):  # four sums at once hide the latency; at the edge some are the same sum
        n1, n2, n3 = min(n0 + 1, last), min(n0 + 2, last), min(n0 + 3, last)
        for column in range(waveforms.shape[1]):
            s0 = s1 = s2 = s3 = zero_of(out)
            for k in range(observations.shape[0]):
                weight = waveforms[k, column]
                s0, s1 = add_inner(s0, weight, observations[k, n0]), add_inner(s1, weight, observations[k, n1])
                s2, s3 = add_inner(s2, weight, observations[k, n2]), add_inner(s3, weight, observations[k, n3])
            out[n0, column], out[n1, column], out[n2, column], out[n3, column] = s0, s1, s2, s3
    return block(out, 0, 0, last + 1, waveforms.shape[1])


@part
def take_off(basis: Matrix, columns: int, vector: Matrix) -> None:
    """Takes the first orthonormal `columns` of `basis` out of the column `vector`."""
    for column in range(columns):
        shared = zero_of(basis)
        for row in range(basis.shape[0]):
            shared = add_inner(shared, basis[row, column], vector[row, 0])
        for row in range(basis.shape[0]):
            vector[row, 0] -= basis[row, column] * shared


@part
def _make_basis(waveforms: Matrix, targets: int, basis: Matrix) -> None:
    """By Gram and Schmidt, twice over, since echoes with one waveform differ only by their noise."""
    for target in range(targets):
        vector = block(basis, 0, target, basis.shape[0], 1)
        for row in range(basis.shape[0]):
            vector[row, 0] = waveforms[row, target]
        least = energy(vector) * 1e-24 + TINY
        for _ in range(2):
            take_off(basis, target, vector)
        size = 1.0 / sqrt(energy(vector) + least)
        for row in range(basis.shape[0]):
            vector[row, 0] *= size


@part
def _remove(responses: Matrix, pulses: Matrix, first: int, out: Residuals) -> None:
    """Fills `out` from observation `first` on, for `pulses` that share the `responses`."""
    (count, beams), targets = pulses.shape, responses.shape[1]
    inverse = invert_gram(product(out.gram, responses, responses), targets, lanes(_RIDGE), out.inverse)
    duals = multiply(block(out.spare, 0, targets, beams, targets), responses, inverse)
    amplitudes = along(transposed(pulses), duals, block(out.waveforms, first, 0, count, targets))
    for pulse in range(count):
        in_phase = quadrature = lanes(0.0)
        for beam in range(beams):
            rest = pulses[pulse, beam]
            for target in range(targets):
                rest = add_inner(rest, conj(responses[beam, target]), -amplitudes[pulse, target])
            out.left[first + pulse, beam] = rest
            in_phase, quadrature = quadrature, add_inner(in_phase, rest, rest)  # two sums hide the latency
        out.by_pulse[first + pulse, 0] = in_phase + quadrature


@part
def find_residuals(model: Model, ray: Ray, pulses: Matrix, layout: Layout, targets: int, out: Residuals) -> Lanes:
    """Fills `out` from its unknowns, but for the slopes. Returns the energy left in the beams."""
    (count, beams), freed = pulses.shape, model.effects.freed
    responses, no_slopes = block(out.spare, 0, 0, beams, targets), block(out.spare, 0, 0, beams, 0)
    priors, waves = (
        block(ray.priors, 0, 0, freed, ray.priors.shape[1]),
        block(ray.waves, 0, 0, len(ray.nodes), FIRST_EXTRA + freed),
    )
    fitted = Ray(ray.nodes, ray.transmitters, priors, ray.direction, ray.jacobian, waves)
    for group in range(len(layout.places)):
        first, place = group * layout.group_size, layout.places[group]
        for target in range(targets):
            response = block(responses, 0, target, beams, 1)
            steer_target(model.steering, model.effects, out.unknowns, target, place, fitted, response, no_slopes)
        _remove(responses, block(pulses, first, 0, min(layout.group_size, count - first), beams), first, out)
    _make_basis(out.waveforms, targets, out.basis)
    along(out.left, block(out.basis, 0, 0, count, targets), out.held)
    total = lanes(0.0)
    for pulse in range(count):
        total += out.by_pulse[pulse, 0]
    return total


@part
def find_slopes(model: Model, ray: Ray, targets: int, out: Residuals) -> None:
    """Fills the first four matrices after the unknowns."""
    beams, each = out.vectors.shape[0], slopes_each(model)
    for target in range(targets):
        response = block(out.vectors, 0, target, beams, 1)
        slopes = block(out.vectors, 0, targets + target * each, beams, each)
        steer_target(model.steering, model.effects, out.unknowns, target, _MIDDLE, ray, response, slopes)
        for node in range(len(ray.nodes)):
            out.at_nodes[node, target] = ray.waves[node, WAVE]
    vectors = block(out.vectors, 0, 0, beams, targets * (1 + each))
    add_product(out.gram, vectors, vectors, np.bool_(False), np.bool_(True))
    mirror(block(out.gram, 0, 0, vectors.shape[1], vectors.shape[1]))
    invert_gram(out.gram, targets, lanes(_RIDGE), out.inverse)


@part
def exposures(fit: Residuals, targets: int, room: Matrix, out: Matrix) -> None:
    """For each target, the share of the whole echo that follows its waveform. Only that part's errors move it."""
    waveforms = block(fit.waveforms, 0, 0, fit.waveforms.shape[0], targets)
    shared, echo = product(room, waveforms, waveforms), lanes(TINY)
    for target in range(targets):
        total = lanes(0.0)
        for one in range(targets):
            spread = zero_of(room)
            for other in range(targets):
                spread = add_inner(spread, fit.gram[other, one], shared[target, other])
            total = add_inner(total, shared[target, one], spread)
            echo = add_inner(echo, shared[target, one], fit.gram[target, one])
        out[target, 0] = total / larger(real(shared[target, target]), TINY)
    for target in range(targets):
        out[target, 0] *= 1.0 / larger(echo, TINY)
