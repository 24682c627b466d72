"""A near target, whose wavefront is a sphere.

From the direction u and the range 1 / k wavelengths, it reaches the point x with the phase, in cycles,

    (1 - r) / k = (2 x.u - k |x|^2) / (1 + r),    r = sqrt(1 - 2 k x.u + k^2 |x|^2).

The amplitude falls as 1 / r, or about 1 + k (1 - r) / k. A second unknown, the taper, says how much of that is there,
since the elements' own patterns change it. A MIMO array has one such leg to its transmitter and one from its receiver.
"""

import math

import numpy as np

from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.model.effect import FIRST_EXTRA, WAVE, Ray, Situation, Terms, modulate
from subbeam.simd.algebra import phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix
from subbeam.simd.vectors import Lanes, any_lane, complex_lanes, lanes, larger, sqrt

# The array's radius over the range, at the nearest. Beyond 0.6 the taper's straight line is a poor likeness of 1 / r.
_NEAREST, _NEAREST_UNKNOWN = 0.6, 0.3
# An RMS phase of 0.05 is an error of -26 dB, which is about what a calibrated board has anyway.
_NOTICEABLE_RAD = 0.05
_RANGE_ERROR = 0.1  # of a known range: cables and the antennas' depth add to it


def terms(situation: Situation) -> Terms:
    """With a range, the size of k is known. Its sign is known only on a MIMO array, whose geometry states it."""
    array = situation.sector.array
    points = array.positions if array.elements is None else array.elements
    squares = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    radius, scale_rad = math.sqrt(squares.max()), math.pi * max(float(squares.std()), 1e-3)
    # Without a range, a target may be as near as a quarter of the far-field distance, 2 D^2.
    unknown = min(0.5 / radius**2, _NEAREST_UNKNOWN / radius)
    wavelength_m = SPEED_OF_LIGHT_MPS / array.frequency_hz if array.frequency_hz else np.nan
    known = np.clip(wavelength_m / np.maximum(np.abs(situation.range_m), 1e-9), 1e-12, _NEAREST / radius)
    is_certain = (known * scale_rad > _NOTICEABLE_RAD) & (array.transmitters is not None)
    mean = np.where(is_certain, array.phase_sign * known, 0.0)
    width = np.where(np.isnan(known), unknown, known * np.where(is_certain, _RANGE_ERROR, 2.0))
    return Terms(
        means=np.column_stack([mean, 0 * mean]),
        widths=np.column_stack([width, np.ones(len(width))]),
        scales=(scale_rad, _NEAREST_UNKNOWN / 2),
        shapes_wave=True,
        is_certain=is_certain,
    )


@part
def _leg(x: float, y: float, u: Lanes, v: Lanes, k: Lanes) -> tuple[Lanes, Lanes]:
    """The sphere's phase at one point, and its slope along k."""
    squared = x * x + y * y
    rise = (u * x + v * y) * 2.0 - k * squared
    distance = sqrt(larger(1.0 - k * rise, 0.01))
    cycles = rise / (1.0 + distance)
    return cycles, (cycles * cycles - squared) * 0.5 / distance


@part
def shape(ray: Ray, extras: Matrix, first: int) -> None:
    u, v, k, taper = ray.direction[0, 0], ray.direction[0, 1], extras[0, first], extras[0, first + 1]
    per_cycle, is_curved = complex_lanes(lanes(0.0), lanes(2 * math.pi)), any_lane(abs(k) > 0.0)
    for node in range(len(ray.nodes)):
        x, y = ray.nodes[node, 0], ray.nodes[node, 1]
        plane = u * x + v * y
        if len(ray.transmitters):
            sent_x, sent_y = ray.transmitters[node, 0], ray.transmitters[node, 1]
            out, back = _leg(sent_x, sent_y, u, v, k), _leg(x - sent_x, y - sent_y, u, v, k)
            cycles, along_k = out[0] + back[0], out[1] + back[1]
        elif is_curved:
            cycles, along_k = _leg(x, y, u, v, k)
        else:
            cycles, along_k = plane, (plane * plane - (x * x + y * y)) * 0.5
        untapered = ray.waves[node, WAVE]
        if is_curved:
            turn = phasor(cycles - plane)
            untapered *= turn
            modulate(ray, node, turn * (1.0 + taper * k * cycles))
        ray.waves[node, FIRST_EXTRA + first] = ray.waves[node, WAVE] * per_cycle * along_k + untapered * taper * cycles
        ray.waves[node, FIRST_EXTRA + first + 1] = untapered * k * cycles
