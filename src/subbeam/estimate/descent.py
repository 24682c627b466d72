"""Damped Newton steps from a start to the nearest minimum, for all lanes in step.

A lane that has finished stands still, so its result does not depend on how long the others take.
"""

from typing import NamedTuple

import numpy as np

from subbeam.estimate.dwell import Dwell
from subbeam.estimate.fit import Fit, Model, column_of, evaluate, hessian, noise_in_amplitudes, off_prior, unknowns_each
from subbeam.estimate.limits import LEAST_RESIDUAL
from subbeam.estimate.space import confined, squared_distance
from subbeam.model.effect import MEAN, PRECISION
from subbeam.model.effects import allowed
from subbeam.simd.algebra import TINY, invert, multiply
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, is_complex
from subbeam.simd.vectors import Lanes, Mask, any_lane, lanes, larger, smaller, sqrt, where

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
    base: Matrix  # as `Fit.unknowns`: the best so far, and in the end the result
    step: Matrix  # from there to the unknowns on trial
    proposal: Matrix
    hessian: Matrix
    spare: Matrix


class Task(NamedTuple):
    targets: int
    spare_dimensions: int
    pulses: Lanes
    wanted: Mask
    guess: Lanes  # about how much energy the start leaves
    to_beat: Lanes  # the first step is kept if it leaves less than this
    bar: Lanes  # a fit that leaves more than this will not count


class Minimum(NamedTuple):
    left: Lanes  # energy left at the unknowns that the `Fit` holds
    last_gain: Lanes  # what the last step, from there to the path's base, should remove
    ridge: Lanes


@part
def allocate_path(scratch: np.ndarray, model: Model, depth: int) -> Path:
    width, unknowns = 2 + model.effects.freed, depth * unknowns_each(model)
    return Path(
        allocate(scratch, depth, width, 0.0),
        allocate(scratch, depth, width, 0.0),
        allocate(scratch, depth, width, 0.0),
        allocate(scratch, unknowns, unknowns, 0.0),
        allocate(scratch, unknowns, unknowns, 0.0),
    )


@part
def _ridge_for(left: Lanes, own: Lanes, task: Task) -> Lanes:
    echo = larger(1.0 - left, 1e-3)
    uncancelled = echo / larger(own, echo)
    slack = larger((uncancelled * uncancelled) * (uncancelled * uncancelled), _SLACK_RIDGE)
    share = smaller(_RIDGE_PULSES / task.pulses, _RIDGE_SHARE) * uncancelled * slack
    return left * share / (echo * task.spare_dimensions) + LEAST_RESIDUAL


@part
def _restrain(model: Model, fit: Fit, targets: int, damping: Lanes, noise: Lanes, matrix: Matrix) -> None:
    """Adds damping to the Hessian `matrix`, and a wall where a target pushes against the region's edge.

    The descent gets the pull of the extra unknowns' prior.
    """
    region, axes, each, descent = model.region, model.steering.axes, unknowns_each(model), fit.descent
    for target in range(targets):
        first, last, u, v = target * each, target * each + axes - 1, fit.unknowns[target, 0], fit.unknowns[target, 1]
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
        for extra in range(each - axes):
            row, off = first + axes + extra, fit.unknowns[target, 2 + extra] - fit.ray.priors[extra, MEAN]
            matrix[row, row] += damping * model.effects.squares[extra]
            descent[row, 0] -= off * fit.ray.priors[extra, PRECISION] * noise * 0.5


@part
def _propose(model: Model, fit: Fit, path: Path, targets: int, matrix: Matrix) -> tuple[Lanes, Lanes]:
    """Solves for the Newton step. Returns the gain that it promises, and the farthest that it moves a target."""
    invert(matrix)
    step = multiply(path.spare, matrix, block(fit.descent, 0, 0, matrix.shape[0], 1))
    each, proposal, gain, longest = unknowns_each(model), path.proposal, lanes(0.0), lanes(TINY)
    for target in range(targets):
        proposal[target, 1] = 0.0
        for unknown in range(each):
            proposal[target, column_of(model, unknown)] = step[target * each + unknown, 0]
            gain += step[target * each + unknown, 0] * fit.descent[target * each + unknown, 0]
        squared = squared_distance(model.region, proposal[target, 0], proposal[target, 1])
        for extra in range(model.effects.freed):
            squared += proposal[target, 2 + extra] * proposal[target, 2 + extra] * model.effects.squares[extra]
        longest = larger(squared, longest)
    return gain, sqrt(longest)


@part
def _advance(model: Model, fit: Fit, path: Path, targets: int, chosen: Mask, out: Matrix) -> None:
    """Puts the base plus the step in the `chosen` lanes of `out`."""
    base, step = path.base, path.step
    for target in range(targets):
        u, v = confined(model.region, base[target, 0] + step[target, 0], base[target, 1] + step[target, 1])
        if is_complex(fit.vectors):
            u, v = allowed(model.effects, fit.ray.priors, model.steering.axes, u, v, np.bool_(False))
        out[target, 0], out[target, 1] = where(chosen, u, out[target, 0]), where(chosen, v, out[target, 1])
        for column in range(2, out.shape[1]):
            out[target, column] = where(chosen, base[target, column] + step[target, column], out[target, column])


@part
def descend(model: Model, dwell: Dwell, fit: Fit, path: Path, task: Task) -> Minimum:
    """Minimises from `path.base`, first trying `path.step`."""
    targets, active = task.targets, task.wanted
    ridge, damping, prior_weight = _ridge_for(task.guess, lanes(0.0), task), lanes(0.0), lanes(0.0)
    best, promised, last_gain, left = task.to_beat + ridge, lanes(0.0), lanes(0.0), task.guess
    closing = active & ~active
    _advance(model, fit, path, targets, ~closing, fit.unknowns)
    for number in range(_MOST_STEPS):
        left, own = evaluate(model, dwell, fit, targets, ridge)
        unlikely = off_prior(fit, targets)
        accepted = active & (left + ridge * own + prior_weight * unlikely < best)
        noise_energy = larger(left, LEAST_RESIDUAL) / task.spare_dimensions
        noise = larger(noise_energy / task.pulses, LEAST_RESIDUAL)
        in_amplitudes = noise_in_amplitudes(fit, targets, noise_energy, task.pulses)
        matrix = hessian(model, fit, targets, in_amplitudes, noise, path.hessian)
        _restrain(model, fit, targets, damping + noise * _LEAST_DAMPING, noise, matrix)
        gain, length = _propose(model, fit, path, targets, matrix)

        sound = (gain >= 0.0) & (gain < 1e3) & ~closing
        next_ridge = _ridge_for(left, own, task)
        settled = (gain < noise * _SMALL_GAIN) & (ridge < next_ridge * 1.5)
        arrived = settled & (length < _LONGEST_LAST_STEP)
        hopeless = left - gain * _HOPE - noise > task.bar
        finished = accepted & (arrived | hopeless | (settled & (gain < noise * 0.01)) | ~sound) | (active & closing)
        going, rejected = accepted & ~finished, active & ~accepted & ~finished
        # After too many steps, or when even a short one fails, go back to the best unknowns and stop.
        is_stuck = rejected & (promised < noise * 0.01) & (lanes(number) > 0.0)
        closing = is_stuck | (active & (lanes(number) > _MOST_STEPS - 3))
        retry = where(closing, 0.0, _BACKTRACK if number else 0.0)
        taken = sound & (going & ~closing | finished & arrived)
        reach = smaller(LONGEST_STEP / length, 1.0)
        for target in range(targets):
            for column in range(path.base.shape[1]):
                step = where(accepted | finished, 0.0, path.step[target, column] * where(rejected, retry, 1.0))
                path.step[target, column] = where(taken, path.proposal[target, column] * reach, step)
                path.base[target, column] = where(accepted, fit.unknowns[target, column], path.base[target, column])
        last_gain = where(finished & taken, smaller(gain, left), last_gain)
        promised = where(going, gain * reach, promised * retry)
        damping = where(going, damping * 0.2, where(rejected, larger(damping * 4.0, promised * 0.3), damping))
        best = where(going, left + next_ridge * own + noise * unlikely, best)
        best = where(rejected & (retry < TINY) | closing, np.inf, best)
        ridge, prior_weight = where(going, next_ridge, ridge), where(going, noise, prior_weight)
        active &= ~finished
        if not any_lane(active):
            break
        _advance(model, fit, path, targets, active, fit.unknowns)
    _advance(model, fit, path, targets, task.wanted, path.base)
    return Minimum(left, last_gain, ridge)
