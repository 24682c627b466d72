"""The published tracker: one gradient step for each pulse, with a gain that falls as 1 / n."""

from typing import NamedTuple

import numpy as np

from subbeam.core.settings import CORRECTIONS, GAIN_PULSES, Settings
from subbeam.estimate.dwell import lanes_before, load_pulses
from subbeam.estimate.fit import Fit, Model, allocate_fit
from subbeam.model.response import Steering, steer
from subbeam.simd.algebra import TINY, energy, invert, multiply, product, scatter
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import Matrix, allocate, block, has_room, transposed
from subbeam.simd.vectors import (
    LANES,
    Lanes,
    add_inner,
    any_lane,
    conj,
    gather,
    lanes,
    larger,
    real,
    smaller,
    sqrt,
    where,
)

_RELATIVE, _DAMPED, _UNIT = (CORRECTIONS.index(name) for name in ("relative", "damped", "unit"))
_CUT_LENGTH = 0.8
_FIRST_COUNT = 3
_LEAST_SEPARATION_BW = 0.02


class Recipe(NamedTuple):
    starts: np.ndarray  # (targets, 2), from the coarse direction
    radius: float  # of the region about it
    gain: float  # in units of `radius`
    correction: int  # index in `CORRECTIONS`
    longest: float  # the cut, over the correction's mean size at the start


class Rows(NamedTuple):
    beams: np.ndarray  # float32 (rows, pulses, 2 beams), the good pulses first
    coarse: np.ndarray  # (rows, 2)
    steps: np.ndarray  # (rows,) float64
    noise: np.ndarray  # (rows,) in the units of `beams`


def recipe_for(settings: Settings, targets: int, axes: int, beamwidth: float) -> Recipe:
    offsets_bw = np.linspace(-1, 1, targets) * {1: 0.0, 3: 0.3}.get(targets, 0.45)
    along = np.sqrt([0.5, 0.5]) if axes == 2 and targets > 2 else np.array([1.0, 0.0])
    cut = settings.correction == "cut" or (settings.cut and settings.correction in ("relative", "damped"))
    return Recipe(
        offsets_bw[:, None] * along * beamwidth,
        beamwidth / 2,
        settings.gain or 0.9 * axes,
        CORRECTIONS.index(settings.correction),
        _CUT_LENGTH if cut else np.inf,
    )


@part
def _gradient(steering: Steering, fit: Fit, targets: int, pulse: Matrix) -> Lanes:
    """Puts the gradient of the energy Q that `pulse` leaves in `fit.descent`, and returns Q. Spoils `pulse`."""
    beams, axes = pulse.shape[1], steering.axes
    steer(steering, fit.unknowns, targets, fit.ray.waves, fit.vectors)
    responses = block(fit.vectors, 0, 0, beams, targets)
    inverse = product(fit.inverse, responses, responses)
    for target in range(targets):
        inverse[target, target] *= 1 + 1e-12
    invert(inverse)
    amplitudes = multiply(fit.spare, inverse, product(fit.cross, responses, transposed(pulse)))
    for part_ in range(pulse.shape[0]):
        for target in range(targets):
            opposite = -conj(amplitudes[target, part_])
            for beam in range(beams):
                pulse[part_, beam] = add_inner(pulse[part_, beam], opposite, responses[beam, target])
    differences = product(fit.gram, block(fit.vectors, 0, targets, beams, targets * axes), transposed(pulse))
    for unknown in range(targets * axes):
        total = lanes(0.0)
        for part_ in range(pulse.shape[0]):
            total = add_inner(total, amplitudes[unknown // axes, part_], differences[unknown, part_])
        fit.descent[unknown, 0] = total * -2.0
    return energy(pulse)


@part
def _project(directions: Matrix, targets: int, axes: int, u: Lanes, v: Lanes, radius: float) -> None:
    """Into the region about (u, v). On a line array the targets also stay in order and a little apart."""
    gap = 2 * radius * _LEAST_SEPARATION_BW
    for target in range(targets):
        du, dv = directions[target, 0] - u, directions[target, 1] - v
        kept = radius / larger(sqrt(du * du + dv * dv), radius)
        directions[target, 0], directions[target, 1] = u + du * kept, v + dv * kept
    if axes == 1:
        for target in range(1, targets):
            overlap = larger(directions[target - 1, 0] + gap - directions[target, 0], 0.0) * 0.5
            directions[target - 1, 0] -= overlap
            directions[target, 0] += overlap
        floor = u - radius
        for target in range(targets):
            directions[target, 0] = smaller(
                larger(directions[target, 0], floor), u + (radius - gap * (targets - 1 - target))
            )
            floor = directions[target, 0] + gap


@kernel
def track(
    scratch: np.ndarray,
    model: Model,
    like: np.ndarray,
    recipe: Recipe,
    rows: Rows,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fills `out` (rows, targets, 2) from `start` to `stop`. `like` is real for a real bank."""
    targets, steering, axes = len(recipe.starts), model.steering, model.steering.axes
    fit, buffer = allocate_fit(scratch, model, targets, like), allocate(scratch, 2, len(steering.starts) - 1, like)
    if not has_room(scratch):
        return
    for first_row in range(start, stop, LANES):
        u, v = gather(rows.coarse, first_row, 0), gather(rows.coarse, first_row, 1)
        steps, per_noise, usual = gather(rows.steps, first_row, 0), 1.0 / gather(rows.noise, first_row, 0), lanes(TINY)
        for target in range(targets):
            fit.unknowns[target, 0], fit.unknowns[target, 1] = (
                u + recipe.starts[target, 0],
                v + recipe.starts[target, 1],
            )
        for pulse in range(rows.beams.shape[1]):
            step = pulse - GAIN_PULSES
            if not any_lane(steps > step):
                break
            left = _gradient(steering, fit, targets, load_pulses(rows.beams, first_row, pulse, np.int64(1), buffer))
            length, factor = sqrt(energy(block(fit.descent, 0, 0, targets * axes, 1))) + TINY, lanes(1.0)
            if recipe.correction == _RELATIVE:
                factor = 1.0 / larger(left, TINY)
            elif recipe.correction == _DAMPED:
                factor = 1.0 / (1.0 + (left * per_noise) * (left * per_noise))
            elif recipe.correction == _UNIT:
                factor = 1.0 / length
            if pulse < GAIN_PULSES:
                usual += length * factor * (1 / GAIN_PULSES)
                continue
            factor = smaller(factor / usual, recipe.longest / length) * (
                recipe.gain * recipe.radius / (step + _FIRST_COUNT)
            )
            going = steps > step
            for target in range(targets):
                for axis in range(2):
                    fit.spare[target, axis] = fit.unknowns[target, axis]
                for axis in range(axes):
                    fit.unknowns[target, axis] -= fit.descent[target * axes + axis, 0] * factor
            _project(fit.unknowns, targets, axes, u, v, recipe.radius)
            for target in range(targets):
                for axis in range(2):
                    fit.unknowns[target, axis] = where(going, fit.unknowns[target, axis], real(fit.spare[target, axis]))
        for target in range(targets):
            for axis in range(2):
                scatter(out[:, target, axis], first_row, fit.unknowns[target, axis], lanes_before(stop - first_row))
