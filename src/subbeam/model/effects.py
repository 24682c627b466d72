"""The list of the physical effects, and the wave that they make together. A new effect is entered here."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from subbeam.model import band, curvature, motion, multipath
from subbeam.model.effect import (
    ALONG_U,
    ALONG_V,
    FIRST_EXTRA,
    FREQUENCY,
    PRIOR_COLUMNS,
    TIME,
    WAVE,
    Ray,
    Situation,
    Terms,
)
from subbeam.simd.algebra import phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix
from subbeam.simd.vectors import Lanes, complex_lanes, lanes

_EFFECTS = (motion, band, multipath, curvature)
MOTION, BAND, MULTIPATH, CURVATURE = range(len(_EFFECTS))


class Effects(NamedTuple):
    """The extra unknowns of each target, laid out for the kernels. Those that are fitted come first."""

    first: np.ndarray  # (effects,) int64, where each one's unknowns start; past the end for one that does not apply
    effect: np.ndarray  # (extras,) int64, whose each unknown is
    varies_with: np.ndarray  # (extras,) int64
    shapes_wave: np.ndarray  # (extras,) bool
    squares: np.ndarray  # (extras,) float64, the squares of `Terms.scales`
    priors: np.ndarray  # (rows or 1, extras, PRIOR_COLUMNS) float64, as in `Ray`
    freed: int  # how many are fitted. The count only asks whether the others should be.


def terms_for(situation: Situation) -> dict[int, Terms]:
    """Of the effects that can apply."""
    return {number: terms for number, effect in enumerate(_EFFECTS) if (terms := effect.terms(situation)) is not None}


def laid_out(terms: dict[int, Terms], rows: int, freed: Collection[int]) -> Effects:
    order = sorted(terms, key=lambda number: number not in freed)
    owners = [number for number in order for _ in terms[number].scales]
    first, priors = np.full(len(_EFFECTS), len(owners)), np.zeros((rows, len(owners), PRIOR_COLUMNS))
    for number in order:
        own, first[number] = terms[number], owners.index(number)
        for column, values in enumerate((own.means * (number in freed), 1 / own.widths**2, own.stated, *own.constants)):
            priors[:, first[number] : first[number] + len(own.scales), column] = values
    return Effects(
        first=first,
        effect=np.array(owners, np.int64),
        varies_with=np.array([terms[number].varies_with for number in owners], np.int64),
        shapes_wave=np.array([terms[number].shapes_wave for number in owners], bool),
        squares=np.array([scale**2 for number in order for scale in terms[number].scales], float),
        priors=priors,
        freed=sum(number in freed for number in owners),
    )


@part
def build_ray(effects: Effects, axes: int, unknowns: Matrix, extras: Matrix, place: np.ndarray, ray: Ray) -> None:
    """Fills `ray` for one target, (1, 2) `unknowns` and (1, extras), at `place`, which is a time and a frequency."""
    first, count = effects.first, extras.shape[1]
    for axis in range(2):
        ray.direction[0, axis] = unknowns[0, axis]
        for unknown in range(2 + count):
            ray.jacobian[unknown, axis] = 1.0 if unknown == axis else 0.0
    if first[MOTION] < count:
        motion.aim(ray, extras, first[MOTION], axes, place[TIME])
    if first[BAND] < count:
        band.aim(ray, extras, first[BAND], place[FREQUENCY])

    u, v, per_cycle = ray.direction[0, 0], ray.direction[0, 1], complex_lanes(lanes(0.0), lanes(2 * math.pi))
    for node in range(len(ray.nodes)):
        x, y = ray.nodes[node, 0], ray.nodes[node, 1]
        wave = ray.waves[node, WAVE] = phasor(u * x + v * y)
        ray.waves[node, ALONG_U], ray.waves[node, ALONG_V] = wave * per_cycle * x, wave * per_cycle * y
        for extra in range(count):
            ray.waves[node, FIRST_EXTRA + extra] = 0.0

    if first[MULTIPATH] < count:
        multipath.shape(ray, extras, first[MULTIPATH], axes)
    if first[CURVATURE] < count:
        curvature.shape(ray, extras, first[CURVATURE])


@part
def allowed(effects: Effects, priors: Matrix, axes: int, u: Lanes, v: Lanes, is_start: bool) -> tuple[Lanes, Lanes]:
    """The direction, moved to where the fitted effects allow a target to be."""
    if effects.first[MULTIPATH] < effects.freed:
        return multipath.above_surface(priors, effects.first[MULTIPATH], axes, u, v, is_start)
    return u, v
