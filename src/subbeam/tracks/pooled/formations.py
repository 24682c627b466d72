"""Whether a track is one aircraft or a formation, from all its visits.

One aircraft has a real ratio of difference to sum beam, however it turns. The array's errors add an imaginary part
that stays the same. A second aircraft, whose phase is new at each visit, makes that part wander. So a Kalman filter
learns the steady part, and the test is on its innovations z, which have unit variance for one aircraft.

For each of a few larger variances the evidence is R <- (R + w) L(z), where L is the likelihood ratio and w the prior
chance that a formation begins at this visit. The w add up to 1 over all visits and variances, so by Ville's inequality
the sum of the R of a lone aircraft ever reaches 1 / alpha with a chance of at most alpha.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.simd.jit import kernel, part
from subbeam.tracks.pooled.formation_size import KEPT_VISIT, WINDOW, size_formation
from subbeam.tracks.pooled.local_beams import BEAMS, energy_of, power
from subbeam.tracks.pooled.visits import VISIT

# The variances of the wander that are tried, over the noise's, and their priors. The first filter is that of a lone
# aircraft. Its place in the evidence goes to dwells that split the target too often, which is how a pair shows whose
# echoes change from pulse to pulse.
_ALONE, _WANDERS, _PRIORS = 0, (0.0, 4.0, 16.0, 200.0), (0.06, 0.56, 0.3, 0.08)
FORMATION = np.dtype(
    [
        ("lineage", np.int64),
        ("visits", np.int64),
        ("aircraft", np.int64),
        ("sizings", np.int64),
        ("neighbours", np.int64),  # tracked targets of its latest report outside its group, and inside
        ("tracked_members", np.int64),
        ("steady", np.float64, (len(_PRIORS), 2)),  # the imaginary ratio that the errors give, by filter and axis
        ("steady_variance", np.float64, len(_PRIORS)),
        ("energy", np.float64),  # a fading mean of the sum beam's
        ("scatter", np.float64),  # and of the visits' own
        ("evidence", np.float64, len(_PRIORS)),
        ("centre", np.float64, 2),  # this and the next two of the latest visit
        ("members", np.float64),
        ("width", np.float64),
        ("unrest", np.float64),  # a fading mean of the squared change in `width`, over its variance
        ("spread", np.float64, 2),
        ("shown", np.float64, 3),  # the count and the spreads, as last reported
        ("window", KEPT_VISIT, WINDOW),
    ],
    align=True,
)
# Of the ratio that errors of -20 dB give where they are smooth along the aperture.
_ERROR_SIGMA = 0.04
# That ratio is taken to hold from visit to visit within a share of itself, plus the least that is worth finding: the
# wander of a pair 0.002 beamwidths apart. It drifts with the direction cosines, as coupling does.
_STEADY_SHARE, _LEAST_WANDER, _DRIFT_PER_COSINE, _DRIFT_VISITS = 0.15, 0.002, 0.1, 20
# Errors of -15 dB: this share of an echo's energy is spread over the channels, and so into any beam that changes.
_LEAKAGE = 0.03
# Student's t in place of a Gaussian allows for the error of the measured noise.
_FREEDOM = 31
# The evidence is kept under this many times the threshold, so that the count falls soon after a formation splits.
_MOST_EVIDENCE, _KEEPING_EVIDENCE = 1000.0, 0.3
# Ville's bound is reached only by evidence that creeps up to the threshold. This jumps over it, and the chance that a
# lone aircraft gets there is smaller by about this factor: `benchmarks/formations.py` measures it.
_OVERSHOOT = 6.0
_FROM_THE_START, _SPLIT_CHANCE, _LEAST_SHARE = 0.8, 0.35, 0.25
# Above this energy over the noise, an array's errors can split a target as often as a second one does.
_MOST_SPLIT_ENERGY = 1000.0
_SIZING_VISITS, _FADING, _MOST_UNREST, _SETTLED = 4, 0.125, 4.0, 1.0


class _Targets(NamedTuple):
    lineages: np.ndarray
    slots: np.ndarray
    tracks: np.ndarray
    snr_db: np.ndarray
    times: np.ndarray
    counts: np.ndarray
    spreads: np.ndarray  # (2, targets)


@part
def _begin(state: Any) -> None:
    state.visits, state.aircraft, state.sizings, state.unrest = 0, 1, 0, 0.0
    state.energy = state.scatter = 0.0
    state.shown[0], state.shown[1], state.shown[2] = 1.0, math.nan, math.nan
    for index in range(len(_PRIORS)):
        state.steady[index, 0] = state.steady[index, 1] = state.evidence[index] = 0.0
        state.steady_variance[index] = _ERROR_SIGMA**2


@part
def _surprise(state: Any, index: int, visit: Any, variance: float, drift: float, axes: int) -> tuple[float, float]:
    """Takes the visit into filter `index` of the steady part. Returns the innovation's square and its variance."""
    before = state.steady_variance[index] + drift
    total, square, by_sum = variance + before, 0.0, 1 / power(visit.beams[0])
    for axis in range(axes):
        error = (visit.beams[1 + axis] * visit.beams[0].conjugate()).imag * by_sum - state.steady[index, axis]
        state.steady[index, axis] += before / total * error
        square += error * error
    state.steady_variance[index] = before * variance / total
    return square, total


@part
def _weigh(state: Any, visit: Any, noise: float, axes: int, split_chance: float) -> None:
    """Adds a visit to the evidence."""
    of_sum, floor, variance, moved = power(visit.beams[0]), _LEAST_WANDER**2, 0.0, 0.0
    for axis in range(axes):
        floor += (_STEADY_SHARE * state.steady[_ALONE, axis]) ** 2
        # Off the centre, the errors of higher order come in.
        variance += (_ERROR_SIGMA * (visit.beams[1 + axis] * visit.beams[0].conjugate()).real / of_sum) ** 2
        moved += (visit.centre[axis] - state.centre[axis]) ** 2 if state.visits else 0.0
    variance += floor + noise / (2 * of_sum)
    drift = floor / _DRIFT_VISITS + _DRIFT_PER_COSINE**2 * moved
    if state.aircraft > 1:  # what a formation's wander has taught must be soon forgotten
        state.steady_variance[_ALONE] = max(state.steady_variance[_ALONE], variance / 2)
    square, total = _surprise(state, _ALONE, visit, variance, drift, axes)
    # The sum and the difference of a pair's echoes share a fixed energy, so a weak sum comes with a strong difference.
    state.energy += max(1 / (state.visits + 1), _FADING) * (of_sum - state.energy)
    share = max(2 - of_sum / state.energy, _LEAST_SHARE)
    prior = _FROM_THE_START if state.visits == 0 else (1 - _FROM_THE_START) / (state.visits * (state.visits + 1.0))
    for index in range(len(_PRIORS)):
        if index != _ALONE:
            own_square, own_total = _surprise(
                state, index, visit, variance * (1 + share * _WANDERS[index]), drift, axes
            )
            ratio = ((_FREEDOM + square / total) / (_FREEDOM + own_square / own_total)) ** ((_FREEDOM + 1) // 2)
            ratio *= total / own_total if axes == 2 else math.sqrt(total / own_total)
        elif energy_of(visit.beams) < _MOST_SPLIT_ENERGY and split_chance < _SPLIT_CHANCE:
            ratio = _SPLIT_CHANCE / split_chance if visit.members > 1 else (1 - _SPLIT_CHANCE) / (1 - split_chance)
        else:
            ratio = 1 - _FADING
        state.evidence[index] = (state.evidence[index] + prior * _PRIORS[index]) * ratio


@part
def _is_formation(state: Any, alpha: float) -> bool:
    total = 0.0
    for index in range(len(_PRIORS)):
        total += state.evidence[index] * alpha * _OVERSHOOT
    if total > _MOST_EVIDENCE:
        for index in range(len(_PRIORS)):
            state.evidence[index] *= _MOST_EVIDENCE / total
    return total >= (1.0 if state.aircraft == 1 else _KEEPING_EVIDENCE)


@part
def _keep(state: Any, visit: Any, noise: float, time: float, basis: Any) -> None:
    kept, size = state.window[state.visits % WINDOW], 1 / math.sqrt(noise + _LEAST_WANDER**2 * power(visit.beams[0]))
    for beam in range(BEAMS):
        kept.beams[beam] = visit.beams[beam] * size
    for axis in range(2):
        kept.centre[axis] = basis.to_natural[axis, 0] * visit.centre[0] + basis.to_natural[axis, 1] * visit.centre[1]
        state.centre[axis] = visit.centre[axis]
    unrest = _MOST_UNREST
    if visit.members > 1 and (visit.members == state.members or not state.visits):
        unrest = min((visit.width - state.width) ** 2 / (2 * visit.width_variance), unrest) if state.visits else 0.0
    state.unrest += max(_FADING, 1 / (state.visits + 1)) * (unrest - state.unrest)
    state.scatter += max(_FADING, 1 / (state.visits + 1)) * (visit.scatter - state.scatter)
    kept.time, state.members, state.width, state.visits = time, visit.members, visit.width, state.visits + 1


@part
def _add_visit(state: Any, visit: Any, time: float, alpha: float, split_chance: float, basis: Any, work: Any) -> None:
    energy = power(visit.beams[0])
    noise = 1 + _LEAKAGE / basis.channels * (visit.foreign + energy * min(3 * visit.distortion, 1.0))
    if not (energy > 0 and energy + noise < math.inf):
        return
    _weigh(state, visit, noise, basis.axes, split_chance)
    _keep(state, visit, noise, time, basis)
    if not _is_formation(state, alpha):
        state.aircraft = 1
    elif state.unrest < _SETTLED and state.tracked_members > 1:
        state.aircraft, state.sizings = 2, 0  # each dwell finds the same targets, so none is hidden
    elif state.aircraft == 1 or state.visits % _SIZING_VISITS == 0 or not state.sizings:
        # Sizing number n may be wrong with a chance of about alpha / n^2, by the Gaussian's tail.
        state.sizings += 1
        sigmas = math.sqrt(2 * math.log(state.sizings**2 / alpha))
        size = min(state.visits, WINDOW)
        state.aircraft = size_formation(state.window, size, state.aircraft, sigmas, basis, work, state.spread)
        if basis.axes == 1 and state.evidence[_ALONE] > state.evidence[1] + state.evidence[2] + state.evidence[3]:
            # Echoes that change from pulse to pulse leave little of their spread in one waveform.
            state.spread[0] = max(state.spread[0], math.sqrt(state.scatter) * basis.to_cosines[0, 0])


@part
def _tracked(visits: np.ndarray, tracks: np.ndarray, first: int, count: int, target: int) -> tuple[int, int]:
    """How many of a report's targets with a track are outside the group of `target`, and how many inside."""
    outside = inside = 0
    for other in range(first, first + count):
        is_inside = visits[other].group == visits[target].group
        outside, inside = outside + (tracks[other] > 0 and not is_inside), inside + (tracks[other] > 0 and is_inside)
    return outside, inside


@part
def _share_out(targets: Any, visits: np.ndarray, states: np.ndarray, first: int, count: int, target: int) -> None:
    """A group's aircraft, as its oldest track counts them, go to those of its targets that have a track."""
    state, oldest, stronger = states[targets.slots[target]], targets.slots[target], 0
    for other in range(first, first + count):
        if targets.tracks[other] > 0 and targets.lineages[other] and visits[other].group == visits[target].group:
            stronger += (targets.snr_db[other], other) > (targets.snr_db[target], target)
            oldest = targets.slots[other] if states[targets.slots[other]].visits > states[oldest].visits else oldest
    aircraft, members = states[oldest].aircraft, state.tracked_members
    own = targets.counts[target] = max(aircraft // members + (stronger < aircraft % members), 1)
    state.shown[0] = own
    for axis in range(2):  # as if they were evenly spaced
        spread = states[oldest].spread[axis] * math.sqrt((own**2 - 1) / (aircraft**2 - 1)) if own > 1 else math.nan
        targets.spreads[axis, target] = state.shown[1 + axis] = spread


@kernel
def count_formations(of_targets: Any, numbers: np.ndarray, of_pool: Any) -> bool:
    """Adds each target's visit to its track's state, and fills the counts and spreads of `_Targets`.

    Returns False if `numbers` do not describe whole reports, as they may come from another process.
    """
    targets, visits, first = _Targets(*of_targets), numbers.view(VISIT), np.int64(0)
    states, basis, work, alpha, split_chance = of_pool
    while first < len(visits):
        if not 1 <= visits[first].count <= len(visits) - first:
            return False
        count = int(visits[first].count)
        for target in range(first, first + count):
            if not 0 <= visits[target].group < count:
                return False
            targets.counts[target] = min(targets.tracks[target], 1)  # null without a track
            targets.spreads[0, target] = targets.spreads[1, target] = math.nan
            if targets.lineages[target]:
                lineage, state = targets.lineages[target], states[targets.slots[target]]
                outside, inside = _tracked(visits, targets.tracks, first, count, target)
                if state.lineage != lineage or (outside > state.neighbours and inside < state.tracked_members):
                    _begin(state)  # it is new, or a member has flown off
                state.lineage, state.neighbours, state.tracked_members = lineage, outside, inside
                of_group = visits[first + int(visits[target].group)]
                _add_visit(state, of_group, targets.times[target], alpha, split_chance, basis[0], work[0])
        for target in range(first, first + count):
            if targets.lineages[target] and targets.tracks[target] > 0:
                _share_out(targets, visits, states, first, count, target)
        first += count
    return True
