"""Damped Newton steps from a start to the nearest minimum, for all lanes in step.

A lane that has finished stands still, so its result does not depend on how long the others take.
"""

from typing import NamedTuple

import numpy as np

from subbeam.detection.glrt import LEAST_RESIDUAL
from subbeam.simd.algebra import TINY, invert, multiply
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block
from subbeam.simd.vectors import Lanes, Mask, any_lane, lanes, larger, smaller, sqrt, where
from subbeam.stages.tracker.dwell import Dwell
from subbeam.stages.tracker.fit import Fit, curvature, evaluate, noise_in_amplitudes
from subbeam.stages.tracker.model import Region, Steering, confined, squared_distance

_MOST_STEPS = 40
# In natural units: the longest step, and the longest last step, which is taken on trust.
LONGEST_STEP, _LONGEST_LAST_STEP = 0.6, 0.15
# In units of one sample's noise power: the gain at which the next step is the last, and the least damping.
_SMALL_GAIN, _LEAST_DAMPING = 0.4, 0.3
# The ridge is a weak prior for targets of like power. It costs the echo at most this share of the noise in one
# dimension, and this many pulses' worth, so its bias fades with the dwell as the errors do.
_RIDGE_SHARE, _RIDGE_PULSES = 0.25, 5.0
# For targets that cancel it slackens to this much of that, or it would push a pair in opposite phase apart.
_SLACK_RIDGE = 0.1
_BACKTRACK = 0.3
# A fit is given up when this many times the gain that its next step promises would not make it count.
_HOPE = 2.5


class Path(NamedTuple):
    base: Matrix  # (targets, 2): the best directions so far, and in the end the result
    step: Matrix  # (targets, 2): from there to the directions on trial
    proposal: Matrix  # (targets, 2)
    curvature: Matrix
    spare: Matrix


class Task(NamedTuple):
    targets: int
    spare_dimensions: int
    pulses: Lanes
    wanted: Mask
    guess: Lanes  # about how much energy the start leaves
    to_beat: Lanes  # the first step is kept if it leaves less than this
    bar: Lanes  # a fit that leaves more than this will not count


class Outcome(NamedTuple):
    left: Lanes  # energy left at the directions that the `Fit` holds
    last_gain: Lanes  # what the last step, from there to the path's base, should remove
    ridge: Lanes


@part
def allocate_path(scratch: np.ndarray, depth: int, axes: int) -> Path:
    base, step, proposal = (
        allocate(scratch, depth, 2, 0.0),
        allocate(scratch, depth, 2, 0.0),
        allocate(scratch, depth, 2, 0.0),
    )
    unknowns = depth * axes
    return Path(
        base, step, proposal, allocate(scratch, unknowns, unknowns, 0.0), allocate(scratch, unknowns, unknowns, 0.0)
    )


@part
def _ridge_for(left: Lanes, own: Lanes, task: Task) -> Lanes:
    echo = larger(1.0 - left, 1e-3)
    uncancelled = echo / larger(own, echo)
    slack = larger((uncancelled * uncancelled) * (uncancelled * uncancelled), _SLACK_RIDGE)
    share = smaller(_RIDGE_PULSES / task.pulses, _RIDGE_SHARE) * uncancelled * slack
    return left * share / (echo * task.spare_dimensions) + LEAST_RESIDUAL


@part
def stiffen(region: Region, directions: Matrix, descent: Matrix, axes: int, damping: Lanes, matrix: Matrix) -> None:
    """Adds damping to the curvature `matrix`, and a wall where a target pushes against the region's edge."""
    for first in range(0, matrix.shape[0], axes):
        last, u, v = first + axes - 1, directions[first // axes, 0], directions[first // axes, 1]
        uu, uv, vv = damping * region.squares[0], damping * region.squares[1], damping * region.squares[2]
        for centre_u, centre_v, radius in region.discs:
            du, dv = u - centre_u, v - centre_v
            at_edge = du * du + dv * dv > radius * radius * (1 - 1e-9)
            pushing = at_edge & (du * descent[first, 0] + dv * descent[last, 0] > 0.0)
            wall = where(pushing, (matrix[first, first] + matrix[last, last] + uu) * (1e6 / (radius * radius)), 0.0)
            uu, uv, vv = uu + wall * du * du, uv + wall * du * dv, vv + wall * dv * dv
        # On a line array these are all one entry, and only the first is not zero.
        matrix[first, first] += uu
        matrix[first, last] += uv
        matrix[last, first] += uv
        matrix[last, last] += vv


@part
def _propose(region: Region, fit: Fit, path: Path, axes: int, matrix: Matrix) -> tuple[Lanes, Lanes]:
    """Solves for the Newton step. Returns the gain that it promises, and the farthest that it moves a target."""
    invert(matrix)
    step = multiply(path.spare, matrix, block(fit.descent, 0, 0, matrix.shape[0], 1))
    gain, longest = lanes(0.0), lanes(TINY)
    for target in range(matrix.shape[0] // axes):
        path.proposal[target, 1] = 0.0
        for axis in range(axes):
            path.proposal[target, axis] = step[target * axes + axis, 0]
            gain += step[target * axes + axis, 0] * fit.descent[target * axes + axis, 0]
        longest = larger(squared_distance(region, path.proposal[target, 0], path.proposal[target, 1]), longest)
    return gain, sqrt(longest)


@part
def _advance(region: Region, path: Path, targets: int, chosen: Mask, out: Matrix) -> None:
    for target in range(targets):
        u, v = confined(
            region, path.base[target, 0] + path.step[target, 0], path.base[target, 1] + path.step[target, 1]
        )
        out[target, 0], out[target, 1] = where(chosen, u, out[target, 0]), where(chosen, v, out[target, 1])


@part
def descend(steering: Steering, region: Region, dwell: Dwell, fit: Fit, path: Path, task: Task) -> Outcome:
    """Minimises from `path.base`, first trying `path.step`."""
    targets, axes, active = task.targets, steering.axes, task.wanted
    ridge, damping = _ridge_for(task.guess, lanes(0.0), task), lanes(0.0)
    best, promised, last_gain, left = task.to_beat + ridge, lanes(0.0), lanes(0.0), task.guess
    closing = active & ~active
    _advance(region, path, targets, ~closing, fit.directions)
    for number in range(_MOST_STEPS):
        left, own = evaluate(steering, dwell, fit, targets, ridge)
        accepted = active & (left + ridge * own < best)
        noise_energy = larger(left, LEAST_RESIDUAL) / task.spare_dimensions
        noise = larger(noise_energy / task.pulses, LEAST_RESIDUAL)
        matrix = curvature(
            fit, targets, axes, noise_in_amplitudes(fit, targets, noise_energy, task.pulses), path.curvature
        )
        stiffen(region, fit.directions, fit.descent, axes, damping + noise * _LEAST_DAMPING, matrix)
        gain, length = _propose(region, fit, path, axes, matrix)

        sound = (gain >= 0.0) & (gain < 1e3) & ~closing
        next_ridge = _ridge_for(left, own, task)
        settled = (gain < noise * _SMALL_GAIN) & (ridge < next_ridge * 1.5)
        arrived = settled & (length < _LONGEST_LAST_STEP)
        hopeless = left - gain * _HOPE - noise > task.bar
        finished = accepted & (arrived | hopeless | (settled & (gain < noise * 0.01)) | ~sound) | (active & closing)
        going, rejected = accepted & ~finished, active & ~accepted & ~finished
        # After too many steps, or when even a short one fails, go back to the best directions and stop.
        closing = rejected & (promised < noise * 0.01) & (lanes(number) > 0.0) | (
            active & (lanes(number) > _MOST_STEPS - 3)
        )
        retry = where(closing, 0.0, _BACKTRACK if number else 0.0)
        taken = sound & (going & ~closing | finished & arrived)
        reach = smaller(LONGEST_STEP / length, 1.0)
        for target in range(targets):
            for axis in range(2):
                step, base = path.step[target, axis], path.base[target, axis]
                step = where(accepted | finished, 0.0, step * where(rejected, retry, 1.0))
                path.step[target, axis] = where(taken, path.proposal[target, axis] * reach, step)
                path.base[target, axis] = where(accepted, fit.directions[target, axis], base)
        last_gain = where(finished & taken, smaller(gain, left), last_gain)
        promised = where(going, gain * reach, promised * retry)
        damping = where(going, damping * 0.2, where(rejected, larger(damping * 4.0, promised * 0.3), damping))
        best = where(going, left + next_ridge * own, best)
        best = where(rejected & (retry < TINY) | closing, np.inf, best)
        ridge, active = where(going, next_ridge, ridge), active & ~finished
        if not any_lane(active):
            break
        _advance(region, path, targets, active, fit.directions)
    _advance(region, path, targets, task.wanted, path.base)
    return Outcome(left, last_gain, ridge)
