"""Where the fit of one more target, or of one fewer, starts."""

from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.estimate.descent import Path
from subbeam.estimate.dwell import Dwell
from subbeam.estimate.fit import Fit, Model, project
from subbeam.estimate.plane.plan import Plane
from subbeam.estimate.plane.shortlist import LEAST_LEVEL, Wanted, shortlist
from subbeam.estimate.space import CHUNK, Grid, Region, squared_distance
from subbeam.model.effect import MEAN
from subbeam.model.effects import allowed
from subbeam.simd.algebra import TINY, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, block, is_complex, zero_of
from subbeam.simd.vectors import LANES, Lanes, Mask, add_inner, lanes, larger, real, smaller, sqrt, where, with_lane

NEIGHBOURHOOD = BEAMWIDTH_NATURAL**2
# A grid beam with less than this outside the known targets' span holds only rounding errors there.
_LEAST_NEW = 1e-6
_USUAL_SPLIT, _WIDEST_SPLIT = 0.4, 0.7
_SEEN_ON_GRID = 0.85


class GainBounds(NamedTuple):
    least_gain: Lanes  # below this, one more target can neither count nor lead to a further fit
    least_far_gain: Lanes  # the same for one that is far from the others
    far_weight: Lanes  # the ratio of the two thresholds


class ScanRoom(NamedTuple):
    powers: Matrix  # (points, 1), the energy in each of the grid's beams
    removed: Matrix  # the same shape
    probes: Matrix  # (beams, 2 depth)
    sums: Matrix  # (CHUNK, 2 depth)


class LaneRows(NamedTuple):
    """Where the rows in the lanes came from."""

    beams: np.ndarray  # as `Evidence.floats`
    outside: np.ndarray
    first: int
    wanted: Mask


@part
def nearest(region: Region, directions: Matrix, targets: int, u: Lanes, v: Lanes) -> Lanes:
    """The squared natural distance from (u, v) to the nearest of the first `targets` directions."""
    least = lanes(np.inf)
    for target in range(targets):
        least = smaller(squared_distance(region, directions[target, 0] - u, directions[target, 1] - v), least)
    return least


@part
def _probes(fit: Fit, known: int, probes: Matrix) -> Matrix:
    """[A, 2 C A inverse - A S]: a grid beam's products with these give its energy once the targets are removed."""
    beams = probes.shape[0]
    for beam in range(beams):
        for target in range(known):
            total = zero_of(probes)
            for other in range(known):
                total = add_inner(total, fit.inverse[target, other], fit.echoes[beam, other] * 2.0)
                total = add_inner(total, fit.amplitudes[target, other], -fit.vectors[beam, other])
            probes[beam, target], probes[beam, known + target] = fit.vectors[beam, target], total
    return block(probes, 0, 0, beams, 2 * known)


@part
def _score(region: Region, base: Matrix, known: int, bounds: GainBounds, gain: Lanes, u: Lanes, v: Lanes) -> Lanes:
    """A far point faces a higher threshold and has less to gain from the fit, so it must have a chance to be chosen."""
    far_weight = where(gain > bounds.least_far_gain * _SEEN_ON_GRID, bounds.far_weight, 0.1)
    return where(nearest(region, base, known, u, v) < NEIGHBOURHOOD, gain, gain * far_weight)


@part
def scan(
    model: Model,
    grid: Grid,
    dwell: Dwell,
    fit: Fit,
    known: int,
    ridge: Lanes,
    bounds: GainBounds,
    room: ScanRoom,
    base: Matrix,
) -> Lanes:
    """Appends to `base` the grid point that removes the most of what `known` targets leave, and returns that energy."""
    points, groups, sums = grid.points, len(dwell.places) if known else 1, room.sums
    best, best_gain, best_u, best_v = lanes(-1.0), lanes(0.0), lanes(points[0, 0]), lanes(points[0, 1])
    for turn in range(groups):
        if groups > 1:
            project(model, dwell, fit, known, ridge, (turn + groups // 2 + 1) % groups)
        probes = _probes(fit, known, room.probes)
        for point in range(len(points)):
            if point % CHUNK == 0:
                sums = product(room.sums, grid.beams[point // CHUNK], probes)
            overlaps, removed = (
                block(sums, point % CHUNK, 0, 1, 2 * known),
                room.removed[point, 0] if turn else lanes(0.0),
            )
            for target in range(known):
                removed = add_inner(removed, overlaps[0, target], overlaps[0, known + target])
            if turn < groups - 1:
                room.removed[point, 0] = removed
                continue
            shared = lanes(0.0)
            for target in range(known):
                total = zero_of(sums)
                for other in range(known):
                    total = add_inner(total, fit.inverse[target, other], overlaps[0, other])
                shared = add_inner(shared, overlaps[0, target], total)
            gain = (room.powers[point, 0] - removed) / larger(1.0 + ridge - shared, _LEAST_NEW)
            u, v = lanes(points[point, 0]), lanes(points[point, 1])
            score = _score(model.region, base, known, bounds, gain, u, v)
            better = score > best
            best, best_gain = where(better, score, best), where(better, gain, best_gain)
            best_u, best_v = where(better, u, best_u), where(better, v, best_v)
    base[known, 0], base[known, 1] = best_u, best_v
    return best_gain


@part
def start_extras(model: Model, fit: Fit, target: int, base: Matrix) -> None:
    """Gives a new target the extra unknowns of its prior, and a direction that the effects allow."""
    for extra in range(model.effects.freed):
        base[target, 2 + extra] = fit.ray.priors[extra, MEAN]
    if is_complex(fit.vectors):
        u, v, axes = base[target, 0], base[target, 1], model.steering.axes
        base[target, 0], base[target, 1] = allowed(model.effects, fit.ray.priors, axes, u, v, np.bool_(True))


@part
def scan_plane(
    region: Region, plane: Plane, rows: LaneRows, fit: Fit, known: int, ridge: Lanes, bounds: GainBounds, base: Matrix
) -> Lanes:
    """As `scan`, for a wide planar grid. It takes one row at a time."""
    best_gain, best_u, best_v = lanes(0.0), lanes(plane.points[0, 0]), lanes(plane.points[0, 1])
    for lane in range(LANES):
        if not rows.wanted[lane]:
            continue
        for target in range(known):
            plane.directions[target, 0], plane.directions[target, 1] = base[target, 0][lane], base[target, 1][lane]
            for beam in range(plane.known.shape[1]):
                value = fit.vectors[beam, target]
                plane.known[target, beam] = complex(real(value)[lane], real(value * -1j)[lane])
        row, best, level = rows.first + lane, -1.0, max(bounds.least_far_gain[lane] * _SEEN_ON_GRID, LEAST_LEVEL)
        point = plane.strongest[row] if not known and row < len(plane.strongest) else -1
        wanted = Wanted(known, level, ridge[lane], bounds.far_weight[lane], point)
        for place in range(shortlist(plane, rows.beams[row], rows.outside[row], wanted)):
            gain, u, v = plane.gains[place], plane.points[plane.listed[place], 0], plane.points[plane.listed[place], 1]
            score = _score(region, base, known, bounds, lanes(gain), lanes(u), lanes(v))[lane]
            if score > best:
                best, best_gain = score, with_lane(best_gain, lane, gain)
                best_u, best_v = with_lane(best_u, lane, u), with_lane(best_v, lane, v)
    base[known, 0], base[known, 1] = best_u, best_v
    return best_gain


@part
def split(region: Region, fit: Fit, known: int, signal: Lanes, path: Path) -> Mask:
    """Sets the first step so that the new target and its nearest neighbour straddle where that one stood.

    The energy `signal` that the new target finds then comes from the pair's spread. Returns the lanes that have a
    signal and a neighbour. In the others the step is zero.
    """
    base, step = path.base, path.step
    apart = nearest(region, base, known, base[known, 0], base[known, 1])
    usable = (apart < NEIGHBOURHOOD) & (apart > TINY) & (signal > 0.0)
    for target in range(known + 1):
        for column in range(step.shape[1]):
            step[target, column] = 0.0
    for target in range(known):
        du, dv = base[known, 0] - base[target, 0], base[known, 1] - base[target, 1]
        chosen = usable & ~(squared_distance(region, du, dv) > apart * (1 + 1e-12))
        spread = signal / real(fit.all_amplitudes[target, target] * fit.gram[target, target])
        share = sqrt(smaller(larger(spread, 0.0), _WIDEST_SPLIT**2) / apart)
        for axis, offset in enumerate((du, dv)):
            step[target, axis] = where(chosen, -offset * share, 0.0)
            step[known, axis] = where(chosen, offset * (share - 1.0), step[known, axis])
    return usable


@part
def drop_weakest(fit: Fit, targets: int, unknowns: Matrix, path: Path) -> None:
    """Starts `path` from all of `unknowns` but the one whose loss costs least."""
    least, weakest = lanes(np.inf), lanes(0.0)
    for target in range(targets):
        loss = real(fit.all_amplitudes[target, target]) / real(fit.inverse[target, target])
        weakest, least = where(loss < least, lanes(target), weakest), smaller(loss, least)
    for target in range(targets - 1):
        for column in range(path.base.shape[1]):
            path.base[target, column] = where(weakest > target, unknowns[target, column], unknowns[target + 1, column])
            path.step[target, column] = 0.0


@part
def spread_along(pair: Matrix, targets: int, path: Path) -> None:
    """Starts `path` from `targets` that lie evenly from one of `pair` to the other."""
    for target in range(targets):
        for column in range(path.base.shape[1]):
            path.base[target, column] = pair[0, column] + (pair[1, column] - pair[0, column]) * (target / (targets - 1))
            path.step[target, column] = 0.0


@part
def straddle_across(region: Region, single: Matrix, pair: Matrix, path: Path) -> None:
    """Starts `path` from two targets either side of `single`, at right angles to where `pair` lies from it.

    In the plane, a pair in equal phase looks much like a cancelling pair off to the side of it.
    """
    du, dv = single[0, 1] * 2.0 - pair[0, 1] - pair[1, 1], pair[0, 0] + pair[1, 0] - single[0, 0] * 2.0
    share = _USUAL_SPLIT / sqrt(larger(squared_distance(region, du, dv), TINY))
    for target, side in enumerate((-1.0, 1.0)):
        for column in range(path.base.shape[1]):
            path.base[target, column], path.step[target, column] = single[0, column], 0.0
        path.base[target, 0], path.base[target, 1] = single[0, 0] + du * share * side, single[0, 1] + dv * share * side
