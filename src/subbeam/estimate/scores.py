"""Score tests: how much energy each effect would remove from a fit, without fitting it.

An unknown x of target m changes observation k by x c_k d. Here d is the slope of the response, and c is the target's
waveform times whatever the effect varies with: the time, the frequency or nothing. The score is the energy that least
squares on those terms removes. Of time and frequency, the one that the observations are not ordered by acts as the
filter h_n = (-1)^n / (j 2 pi n).
"""

import math
from typing import NamedTuple

import numpy as np

from subbeam.estimate.evidence import Layout
from subbeam.estimate.fit import Model
from subbeam.estimate.residuals import PROBE, Residuals, along, slopes_each, take_off
from subbeam.model.effect import FREQUENCY, NOTHING, PRECISION, STATED, TIME, Ray
from subbeam.simd.algebra import TINY, eliminate, product
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, zero_of
from subbeam.simd.vectors import Lanes, Mask, add_inner, conj, lanes, larger, real, where

_LAGS = 32
_TAPS = np.array([0.0] + [(-1) ** lag / (2 * math.pi * lag) for lag in range(1, _LAGS + 1)])
# What leaks lies in about two waveforms, and so passes this many times its mean in one dwell of a hundred.
_LEAK_MARGIN = 4.0
_MOST_SIGMAS = 3.0  # of its prior. An effect that would have to be larger explains nothing.
# Of a waveform's power. White noise of 20 samples has over 0.5 in 99 % of dwells, and two tones at 13 dB have 0.2.
_LEAST_UNPREDICTABLE, _FEWEST_TO_PREDICT = 0.45, 12


class ScoreRoom(NamedTuple):
    waveforms: Matrix  # (K, targets), c
    shared: Matrix  # (targets, targets), c* c
    along: Matrix  # (N, targets), the residual along c
    normal: Matrix  # the normal equations, with the residual as their last row


class Score(NamedTuple):
    energy: Lanes
    unknowns: Lanes  # how many the data leave free. By chance each removes half the noise of one sample.
    leak: Lanes  # how much more energy the effect may leave beside the targets, which no fit of it can remove


@part
def allocate_scores(scratch: np.ndarray, model: Model, observations: int, depth: int) -> ScoreRoom:
    unknowns = depth * len(model.effects.effect) + 1
    return ScoreRoom(
        allocate(scratch, observations, depth, 0j),
        allocate(scratch, depth, depth, 0j),
        allocate(scratch, len(model.steering.starts) - 1, depth, 0j),
        allocate(scratch, unknowns, unknowns, 0.0),
    )


@part
def _leak_share(layout: Layout, varies_with: int, pulses: Lanes, observations: int) -> float:
    """Of an effect's energy: what is spread within a group, and what the filter misses beyond the dwell and its taps.

    Of the sum of |h_n|^2, a sample at the distance n from an end misses about 3 / (pi^2 n).
    """
    groups, within = len(layout.places), 0.0
    if varies_with == NOTHING:
        return within
    if groups > 1 and (layout.group_size > 1 or layout.ordered_by == NOTHING):
        within = 1 / groups**2
    if varies_with != FREQUENCY:
        return within
    samples = observations if layout.ordered_by != NOTHING else pulses[0]
    missed = 6 / math.pi**2 * (math.log(samples) + 1.27) / samples
    if groups > 1:  # a Fourier transform puts the dwell's other end in place of what it misses
        return within + 2 * missed
    return missed + (6 / math.pi**2 / _LAGS if samples > _LAGS else 0.0)


@part
def _weigh(waveforms: Matrix, target: int, is_own_order: bool, out: Matrix) -> None:
    """A target's waveform times the coordinate of the observations, or times the other one."""
    count = waveforms.shape[0]
    for pulse in range(count):
        if is_own_order:
            out[pulse, 0] = waveforms[pulse, target] * ((pulse - (count - 1) / 2) / count)
            continue
        earlier = later = zero_of(out)
        for lag in range(1, min(pulse, _LAGS) + 1):
            earlier = add_inner(earlier, _TAPS[lag], waveforms[pulse - lag, target])
        for lag in range(1, min(count - 1 - pulse, _LAGS) + 1):
            later = add_inner(later, _TAPS[lag], waveforms[pulse + lag, target])
        out[pulse, 0] = (later - earlier) * 1j


@part
def _fills_band(waveforms: Matrix, target: int) -> Mask:
    """Where its last two samples do not predict a waveform. Any two tones would pass for one source with a band."""
    now = last = earlier = lanes(TINY)
    now_last = now_earlier = last_earlier = zero_of(waveforms)
    for pulse in range(2, waveforms.shape[0]):
        x, y, z = waveforms[pulse, target], waveforms[pulse - 1, target], waveforms[pulse - 2, target]
        now, last, earlier = add_inner(now, x, x), add_inner(last, y, y), add_inner(earlier, z, z)
        now_last, now_earlier = add_inner(now_last, y, x), add_inner(now_earlier, z, x)
        last_earlier = add_inner(last_earlier, z, y)
    beyond_last = now_earlier - last_earlier * now_last / last
    new_in_earlier = larger(earlier - real(conj(last_earlier) * last_earlier) / last, earlier * 1e-9)
    predicted = real(conj(now_last) * now_last) / last + real(conj(beyond_last) * beyond_last) / new_in_earlier
    return (now - predicted > now * _LEAST_UNPREDICTABLE) | (lanes(waveforms.shape[0]) < _FEWEST_TO_PREDICT)


@part
def _outside_targets(fit: Residuals, targets: int, one: int, other: int) -> Lanes:
    """d* P d for two columns of `fit.vectors`."""
    total = fit.gram[one, other]
    for row in range(targets):
        for column in range(targets):
            total -= fit.gram[one, row] * fit.inverse[row, column] * fit.gram[column, other]
    return total


@part
def _spread_energy(model: Model, ray: Ray, fit: Residuals, targets: int, first: int, stop: int) -> Lanes:
    """What an effect of the fitted or stated size puts beside the targets. Its coordinate has a variance of 1/12."""
    total, each, axes = lanes(0.0), slopes_each(model), model.steering.axes
    for target in range(targets):
        power = lanes(0.0)
        for pulse in range(fit.waveforms.shape[0]):
            power = add_inner(power, fit.waveforms[pulse, target], fit.waveforms[pulse, target])
        for extra in range(first, stop):
            column = targets + target * each + axes + extra
            value = larger(abs(fit.unknowns[target, 2 + extra]), ray.priors[extra, STATED]) / PROBE
            total += power * value * value * real(_outside_targets(fit, targets, column, column)) / 12
    return total


@part
def score(
    model: Model,
    ray: Ray,
    layout: Layout,
    fit: Residuals,
    targets: int,
    effect: int,
    pulses: Lanes,
    noise: Lanes,
    room: ScoreRoom,
) -> Score:
    """Of one effect, for a `fit` whose Gram matrix is filled. One that is fitted already has only its leak."""
    effects, count, zero = model.effects, fit.waveforms.shape[0], lanes(0.0)
    first = stop = effects.first[effect]
    while stop < len(effects.effect) and effects.effect[stop] == effect:
        stop += 1
    if stop == first:
        return Score(zero, zero, zero)
    varies_with, own = effects.varies_with[first], stop - first
    leak_share = _LEAK_MARGIN * _leak_share(layout, varies_with, pulses, count)
    spread = _spread_energy(model, ray, fit, targets, first, stop) if leak_share else zero
    if first < effects.freed or (varies_with != NOTHING and layout.ordered_by == NOTHING):
        return Score(zero, zero, spread * leak_share)

    waveforms = block(fit.waveforms, 0, 0, count, targets)
    if varies_with != NOTHING:
        waveforms = block(room.waveforms, 0, 0, count, targets)
        for target in range(targets):
            weighed = block(waveforms, 0, target, count, 1)
            _weigh(fit.waveforms, target, varies_with == layout.ordered_by, weighed)
            take_off(fit.basis, targets, weighed)
    shared, residual = product(room.shared, waveforms, waveforms), along(fit.left, waveforms, room.along)
    unknowns, per_slope, free = targets * own, 1.0 if varies_with == NOTHING else 1 / PROBE, lanes(0.0)
    normal = block(room.normal, 0, 0, unknowns + 1, unknowns + 1)
    offset, each = targets + model.steering.axes + first, slopes_each(model)
    for row in range(unknowns):
        target, slope, total = row // own, offset + row // own * each + row % own, lanes(0.0)
        for column in range(row + 1):
            shared_slopes = _outside_targets(fit, targets, slope, offset + column // own * each + column % own)
            normal[row, column] = real(shared_slopes * shared[target, column // own]) * per_slope**2
        from_data, from_prior = larger(normal[row, row], 0.0), noise * ray.priors[first + row % own, PRECISION] * 0.5
        normal[row, row] = from_data * (1 + 1e-9) + from_prior + TINY
        free += from_data / normal[row, row]
        for beam in range(residual.shape[0]):
            total = add_inner(total, fit.vectors[beam, slope], residual[beam, target])
        total *= per_slope
        size = total / normal[row, row]
        is_likely = size * size * ray.priors[first + row % own, PRECISION] < _MOST_SIGMAS**2
        if varies_with == FREQUENCY and layout.ordered_by == TIME:
            is_likely &= (ray.priors[first, STATED] > 0.0) | _fills_band(fit.waveforms, target)
        normal[unknowns, row] = where(is_likely, total, 0.0)
    normal[unknowns, unknowns] = 0.0
    eliminate(normal, np.int64(0), unknowns)
    removed = -normal[unknowns, unknowns]
    return Score(removed, free, larger(removed - noise * free * 2.0, spread) * leak_share)
