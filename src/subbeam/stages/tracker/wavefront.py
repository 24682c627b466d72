"""The fit of targets that move during the dwell and whose wavefronts are curved. The lanes hold one row's pulses.

A target at the direction u + rate t and the range 1 / k wavelengths reaches the point x with the phase, in cycles,

    (1 - r) / k = (2 x.u - k |x|^2) / (1 + r),   r = sqrt(1 - 2 k x.u + k^2 |x|^2).

The time t runs from -1/2 to 1/2 over the dwell. Two more unknowns matter only very near the array: how far the
amplitude falls as 1 / r, and how far the phase is only Fresnel's parabola. Each has a prior of 0 +- 1.
"""

import math
from typing import NamedTuple

import numpy as np

from subbeam.simd.algebra import TINY, invert, multiply, phasor, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, transposed, zero_of
from subbeam.simd.vectors import LANES, Lanes, add_inner, complex_lanes, conj, lanes, larger, real, sqrt

# A target's unknowns are its rates, its direction and these three, counted from 2 * axes.
CURVATURE, TAPER, PARABOLA = range(3)
MOST_UNKNOWNS = 7


class Aperture(NamedTuple):
    """The beams' complex response: sparse `weights` times the wave at each node."""

    nodes: np.ndarray  # (nodes, 2) in wavelengths from the centre, with the sign of the phase
    transmitters: np.ndarray  # (nodes, 2), the part of each node that is a MIMO transmitter's place; else no rows
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray  # (entries,) conjugated
    axes: int


class Row(NamedTuple):
    """One row, scaled to unit energy. Each entry holds `LANES` pulses, and those past the end are zero."""

    pulses: Matrix  # (groups, beams)
    times: Matrix  # (groups, 1)
    energies: Matrix  # (groups, 1)


class WaveFit(NamedTuple):
    """V holds the targets' responses A, and then each target's slopes D."""

    waves: Matrix  # (nodes, 1 + slopes)
    vectors: Matrix  # V
    gram: Matrix  # V* V
    inverse: Matrix  # of A* A with the ridge
    slopes: Matrix  # D* P D, where P removes the targets
    sums: Matrix  # V* y
    echoes: Matrix  # (targets, 1), the amplitudes b
    amplitudes: Matrix  # the sum of b b* over the dwell
    descent: Matrix  # (unknowns, 1), minus half the cost's gradient
    hessian: Matrix  # half of Gauss-Newton's
    residuals: Matrix  # (groups, beams); filled only by a fit with no slopes
    spare: Matrix


class Trial(NamedTuple):
    targets: int
    slopes: int  # for each target: none, or along its direction and one or three of the other unknowns
    ridge: float
    keeps_residuals: bool


@part
def allocate_wave_fit(scratch: np.ndarray, aperture: Aperture, depth: int, groups: int) -> WaveFit:
    beams, columns, unknowns = len(aperture.starts) - 1, 6 * depth, MOST_UNKNOWNS * depth
    return WaveFit(
        allocate(scratch, len(aperture.nodes), 6, 0j),
        allocate(scratch, beams, columns, 0j),
        allocate(scratch, columns, columns, 0j),
        allocate(scratch, depth, depth, 0j),
        allocate(scratch, columns, columns, 0j),
        allocate(scratch, columns, 1, 0j),
        allocate(scratch, depth, 1, 0j),
        allocate(scratch, depth, depth, 0j),
        allocate(scratch, unknowns, 1, 0.0),
        allocate(scratch, unknowns, unknowns, 0.0),
        allocate(scratch, groups, beams, 0j),
        allocate(scratch, depth, columns, 0j),
    )


@part
def across(values: Lanes) -> float:
    """The sum of the lanes."""
    total = 0.0
    for lane in range(LANES):
        total += values[lane]
    return total


@part
def complex_across(values: Lanes) -> Lanes:
    """The sum of complex lanes, in every lane."""
    imaginary = add_inner(lanes(0.0), complex_lanes(lanes(0.0), lanes(1.0)), values)
    return complex_lanes(lanes(across(real(values))), lanes(across(imaginary)))


@part
def _leg(x: float, y: float, u: Lanes, v: Lanes, k: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """At one point: the sphere's phase, the parabola's less that, the first's slope along k, 1 / r, and -log r."""
    along, squared = u * x + v * y, x * x + y * y
    distance = sqrt(larger(1.0 - k * (along * 2.0 - k * squared), 0.01))
    sphere, nearness = (along * 2.0 - k * squared) / (1.0 + distance), 1.0 / distance
    parabola = along - k * (squared - along * along) * 0.5
    return sphere, parabola - sphere, (sphere * sphere - squared) * nearness * 0.5, nearness, k * sphere


@part
def _waves(aperture: Aperture, unknowns: Matrix, time: Lanes, slopes: int, out: Matrix) -> None:
    """One target's wave at each node, and its slopes. `unknowns` is that target's row."""
    axes, nodes = aperture.axes, aperture.nodes
    u = unknowns[0, axes] + unknowns[0, 0] * time
    v = unknowns[0, 3] + unknowns[0, 1] * time if axes == 2 else lanes(0.0)
    k, taper, parabola = (
        unknowns[0, 2 * axes + CURVATURE],
        unknowns[0, 2 * axes + TAPER],
        unknowns[0, 2 * axes + PARABOLA],
    )
    for node in range(len(nodes)):
        x, y = nodes[node, 0], nodes[node, 1]
        phase = bend = along_k = along_u = along_v = fall = lanes(0.0)
        if k[0] == 0 and not len(aperture.transmitters):
            phase, along_u, along_v = u * x + v * y, lanes(x), lanes(y)
            along_k = (phase * phase - (x * x + y * y)) * 0.5
        else:
            for leg in range(2 if len(aperture.transmitters) else 1):
                if len(aperture.transmitters):
                    x, y = aperture.transmitters[node, 0], aperture.transmitters[node, 1]
                    x, y = (nodes[node, 0] - x, nodes[node, 1] - y) if leg else (x, y)
                sphere, beyond, slope, nearness, loss = _leg(x, y, u, v, k)
                phase, bend, along_k, fall = phase + sphere, bend + beyond, along_k + slope, fall + loss
                along_u, along_v = along_u + nearness * x, along_v + nearness * y
        turned = phasor(phase + bend * parabola)
        wave = out[node, 0] = turned * (1.0 + fall * taper)
        if slopes:
            quadrature = wave * complex_lanes(lanes(0.0), lanes(2 * math.pi))
            out[node, axes] = quadrature * along_v  # on a line array the next store overwrites this
            out[node, 1], out[node, 1 + axes + CURVATURE] = quadrature * along_u, quadrature * along_k
            if slopes > axes + 1:
                out[node, 1 + axes + TAPER], out[node, 1 + axes + PARABOLA] = turned * fall, quadrature * bend


@part
def _steer(aperture: Aperture, unknowns: Matrix, time: Lanes, trial: Trial, fit: WaveFit) -> None:
    """Fills the parts of `fit` that do not depend on the pulses."""
    targets, slopes, starts = trial.targets, trial.slopes, aperture.starts
    beams, columns = len(starts) - 1, targets * (1 + slopes)
    for target in range(targets):
        _waves(aperture, block(unknowns, target, 0, 1, MOST_UNKNOWNS), time, slopes, fit.waves)
        for kind in range(1 + slopes):
            column = targets + target * slopes + kind - 1 if kind else target
            for beam in range(beams):
                total = zero_of(fit.waves)
                for entry in range(np.uint64(starts[beam]), np.uint64(starts[beam + 1])):
                    total = add_inner(total, aperture.weights[entry], fit.waves[aperture.indices[entry], kind])
                fit.vectors[beam, column] = total
    vectors = block(fit.vectors, 0, 0, beams, columns)
    gram, inverse = product(fit.gram, vectors, vectors), block(fit.inverse, 0, 0, targets, targets)
    for row in range(targets):
        for column in range(targets):
            inverse[row, column] = gram[row, column]
        inverse[row, row] = real(gram[row, row]) * (1.0 + trial.ridge) + 1e-30
    invert(inverse)
    absorbed = multiply(fit.spare, inverse, block(gram, 0, targets, targets, columns - targets))
    multiply(fit.slopes, block(gram, targets, 0, columns - targets, targets), absorbed)
    for row in range(columns - targets):
        for column in range(columns - targets):
            fit.slopes[row, column] = gram[targets + row, targets + column] - fit.slopes[row, column]


@part
def _add_slopes(fit: WaveFit, trial: Trial, axes: int, time: Lanes) -> None:
    """Adds some pulses to the gradient and to the Hessian's lower triangle. A rate's slope is a direction's times t."""
    targets, slopes = trial.targets, trial.slopes
    for one in range(targets):
        for unknown in range(axes + slopes):
            row, slope = one * (axes + slopes) + unknown, one * slopes + (unknown if unknown < axes else unknown - axes)
            lever, left = fit.echoes[one, 0] * (time if unknown < axes else lanes(1.0)), fit.sums[targets + slope, 0]
            for other in range(targets):
                left -= fit.gram[targets + slope, other] * fit.echoes[other, 0]
            fit.descent[row, 0] = add_inner(fit.descent[row, 0], lever, left)
            for other in range(one + 1):
                shared = lever * conj(fit.echoes[other, 0])
                first, timed = other * (axes + slopes), shared * time
                for kind in range(slopes):
                    entry, column = fit.slopes[slope, other * slopes + kind], first + axes + kind
                    fit.hessian[row, column] = add_inner(fit.hessian[row, column], shared, entry)
                    if kind < axes:
                        fit.hessian[row, first + kind] = add_inner(fit.hessian[row, first + kind], timed, entry)


@part
def evaluate_waves(aperture: Aperture, row: Row, unknowns: Matrix, trial: Trial, fit: WaveFit, taken: Matrix) -> float:
    """Fills `fit`, and the column `taken` with the energy that the targets take from each pulse. Returns its sum."""
    targets, axes, beams = trial.targets, aperture.axes, row.pulses.shape[1]
    count, moving, total = targets * (axes + trial.slopes) if trial.slopes else 0, False, lanes(0.0)
    for one in range(targets):
        moving |= unknowns[one, 0][0] != 0 or unknowns[one, axes - 1][0] != 0
        for other in range(targets):
            fit.amplitudes[one, other] = 0.0
    for one in range(count):
        fit.descent[one, 0] = 0.0
        for other in range(count):
            fit.hessian[one, other] = 0.0
    vectors = block(fit.vectors, 0, 0, beams, targets * (1 + trial.slopes))
    for group in range(row.pulses.shape[0]):
        if moving or group == 0:
            _steer(aperture, unknowns, row.times[group, 0], trial, fit)
        for column in range(vectors.shape[1]):
            even = odd = zero_of(vectors)  # two sums hide the latency
            for beam in range(beams):
                even, odd = odd, add_inner(even, vectors[beam, column], row.pulses[group, beam])
            fit.sums[column, 0] = even + odd
        echoes = multiply(fit.echoes, block(fit.inverse, 0, 0, targets, targets), block(fit.sums, 0, 0, targets, 1))
        energy = lanes(0.0)
        for one in range(targets):
            energy = add_inner(energy, echoes[one, 0], fit.sums[one, 0])
            for other in range(targets):
                fit.amplitudes[one, other] = add_inner(fit.amplitudes[one, other], echoes[other, 0], echoes[one, 0])
        taken[group, 0], total = energy, total + energy
        if trial.slopes:
            _add_slopes(fit, trial, axes, row.times[group, 0])
        if trial.keeps_residuals:
            left = multiply(
                transposed(block(fit.residuals, group, 0, 1, beams)), block(vectors, 0, 0, beams, targets), echoes
            )
            for beam in range(beams):
                left[beam, 0] = row.pulses[group, beam] - left[beam, 0]
    for one in range(count):
        fit.descent[one, 0] = across(fit.descent[one, 0])
        for other in range(one + 1):
            fit.hessian[one, other] = fit.hessian[other, one] = across(fit.hessian[one, other])
    for one in range(targets):
        for other in range(targets):
            fit.amplitudes[one, other] = complex_across(fit.amplitudes[one, other])
    return max(across(total), TINY)
