"""The elevation and height of a low target, from all the visits of its track."""

import math
from typing import Any, NamedTuple

import numpy as np

from subbeam.model.surface import height_at
from subbeam.simd.jit import kernel, part
from subbeam.tracks.pooled.gaussians import STATES, add_state, redraw
from subbeam.tracks.pooled.guesses import add_tied, first_guesses, heaviest, keep_best, median_and_error
from subbeam.tracks.pooled.local_beams import BEAMS, energy_of, power
from subbeam.tracks.pooled.two_rays import (
    ERROR_SHAPES,
    ERRORS,
    EXACT,
    GUESS,
    LEVEL,
    PHASE,
    RATE,
    SIGHT,
    SIZE,
    TIDAL,
    TIDE,
    correct,
    direct_sine,
    lowest_level,
)
from subbeam.tracks.pooled.visits import VISIT, upward_cosine

_KEPT_GUESSES, _ROOM = 128, 768
LOW_TARGET = np.dtype(
    [
        ("lineage", np.int64),
        ("visits", np.int64),
        ("count", np.int64),  # of guesses; 0 until the track is low
        ("unused", np.int64),  # the latest visits, which were too high, crowded or unlike the model
        ("passed", np.int64),  # the latest visits, which came too soon after the one before
        ("time_s", np.float64),  # this and the next of the latest visit; NaN if not known
        ("range_m", np.float64),
        ("has_geometry", np.bool_),
        ("errors", np.float64),  # the variance that the guesses were given for the array's errors
        ("guesses", GUESS, _KEPT_GUESSES),
    ],
    align=True,
)
LOW_WORK = np.dtype(
    [("sight", SIGHT), ("guesses", GUESS, _ROOM), ("parts", np.float64, (4, _KEPT_GUESSES))], align=True
)
# Six beams hold both rays up to this offset from the horizon, in natural units. Above, one dwell resolves them well.
HIGHEST = 1.5
_MOST_DISTORTION = 0.3
# Errors that are smooth along the aperture do not show in the spare dimensions. Unless an accuracy is stated, their
# slope is taken to be that of independent errors of this power, which is -22 dB.
_UNSEEN_ERRORS = 0.006
# The chi-square of 10 dimensions, beyond any chance. A track starts again after so many visits in a row that it could
# not use, of which one with that misfit counts as several.
_MOST_MISFIT, _MOST_UNUSED, _MISFIT_UNUSED = 60.0, 6, 3
# The variances that one step adds to LEVEL, and to RATE while it climbs, and that of a new RATE. With the geometry a
# step is a second and they are in metres. Without, it is a visit and they are in natural units.
_IN_METRES, _IN_NATURAL_UNITS = (0.1**2, 1.0**2, 4.0**2), (7e-4**2, 2e-3**2, 0.02**2)
# Where the time is not known it is taken from the change in range at this speed, or else from the number of visits.
_USUAL_SPEED_MPS, _MOST_SPEED_MPS, _USUAL_STEP_S = 300.0, 1200.0, 0.02
# The reflection's size changes with the grazing angle, by 0.08 RMS as the range falls by a third. The rest: a step.
_SIZE_BY_RANGE, _SIZE_WALK, _PHASE_WALK, _TIDE_WALK = 0.015, 2e-3**2, 0.01**2, 0.01**2
# A tide is hard to tell from none. So the estimate leans on the stated height, and the error bar on the guesses that
# doubt it. The error bar also takes the weights to this power, since those of linearised filters are too sure.
_LEAN, _CAUTION = 0.7, 0.6
# The weights forget over 50 visits, so that a slight fault in a model cannot add up to certainty.
_TEMPERING = 0.98
# After which visit the tied guesses are first made, and how often and with what prior they are tried again.
_TIED_FROM, _RETRY_VISITS, _RETRY_CHANCE = 2, 16, 0.05
# The same for guesses that start or stop climbing. One of them pulls up this many times as hard.
_CLIMBS_FROM, _CLIMBS_AT_FIRST, _TURN_VISITS, _TURN_CHANCE, _PULL_UP = 4, 0.4, 4, 0.02, 8.0
# The waves and a range's error hold over about this time. Visits that come faster add no news of them, and would make
# the weights too sure. So once a track has some visits, it takes ever fewer, down to one in this time.
_STEADY_S, _VISITS_PER_PASSED = 0.25, 12


class LowConstants(NamedTuple):
    tilt_rad: float
    array_height_m: float  # 0 if not known
    stated_errors: float  # the power of the channels' errors over the signal's; 0 if not stated


class _LowTargets(NamedTuple):
    lineages: np.ndarray
    slots: np.ndarray
    upward: np.ndarray  # the dwell's own direction cosine
    time_s: np.ndarray  # this and the next two are NaN if not known
    range_m: np.ndarray
    sigma_range_m: np.ndarray
    pooled: np.ndarray  # (5, targets): the cosine and its error, the height and its error, the monopulse height; or NaN


@part
def _look(visit: Any, range_m: float, sigma_range_m: float, constants: LowConstants, basis: Any, sight: Any) -> None:
    axis = basis.axes - 1
    # Errors of higher order than the state's show in the spare dimensions, and the last beam tells what the six lack.
    noise = visit.spare - 0.4 if visit.spare > 1.4 else 1.0
    noise += 2e-6 * energy_of(visit.beams) + 0.1 * max(power(visit.beams[-1]) - 4, 0.0)
    for element in range(BEAMS):
        total = 0j
        for beam in range(BEAMS):
            total += basis.mixing[axis, beam, element].conjugate() * visit.beams[beam]
        sight.elements[element], sight.positions[element] = total * noise**-0.5, basis.positions[axis, element]
        sight.taper[element] = basis.mixing[axis, 0, element].conjugate()
        x, before, legendre = sight.positions[element] / math.sqrt(3), 0.0, 1.0
        for order in range(1, ERROR_SHAPES + 1):
            before, legendre = legendre, ((2 * order - 1) * x * legendre - (order - 1) * before) / order
            sight.shapes[order - 1, element] = math.sqrt(2 * order + 1) * legendre
    sight.natural, sight.centre = basis.to_natural[axis, axis] * visit.scale, visit.centre[axis]
    sight.u, sight.tilt_rad, sight.array_height_m = axis * visit.centre[0], constants.tilt_rad, constants.array_height_m
    sight.range_m = range_m if range_m > 2 * constants.array_height_m > 0 else 0.0
    sight.range_share = sigma_range_m / range_m if sight.range_m and sigma_range_m > 0 else 0.003
    sight.wavenumber = math.tau * visit.frequency_hz / 299_792_458.0


@part
def _predict(guess: Any, steps: float, range_change: float, walk: float, acceleration: float) -> None:
    covariance = guess.covariance
    if guess.climbs:
        add_state(guess, LEVEL, RATE, steps)
        covariance[LEVEL, LEVEL] += acceleration * steps**3 / 3
        covariance[LEVEL, RATE] = covariance[RATE, LEVEL] = covariance[LEVEL, RATE] + acceleration * steps**2 / 2
        covariance[RATE, RATE] += acceleration * steps
    covariance[LEVEL, LEVEL] += walk * steps
    covariance[SIZE, SIZE] += _SIZE_BY_RANGE * range_change + _SIZE_WALK * steps
    covariance[PHASE, PHASE] += _PHASE_WALK * steps
    covariance[TIDE, TIDE] += _TIDE_WALK * steps * (range_change > 0)


@part
def _carry_on(state: Any, time_s: float, sight: Any, guesses: np.ndarray) -> int:
    """Brings the kept guesses up to this visit, in `guesses`, with some that start or stop climbing."""
    walk, acceleration, new_rate = _IN_METRES if sight.range_m else _IN_NATURAL_UNITS
    steps, range_change, unit, count = 1.0, 0.0, sight.natural**-2, state.count
    if sight.range_m:
        moved_m, unit = abs(sight.range_m - state.range_m), 1.0
        steps, range_change = max(moved_m / _USUAL_SPEED_MPS, _USUAL_STEP_S), moved_m / sight.range_m
        if time_s > state.time_s:
            steps = max(time_s - state.time_s, moved_m / _MOST_SPEED_MPS)
    for index in range(count):
        guesses[index] = state.guesses[index]
    free, best = heaviest(guesses, count, np.bool_(True)), heaviest(guesses, count, np.bool_(False))
    for index in range(state.count):
        # At first a climb leaves the height too doubtful for the EXACT guesses to differ from the TIDAL ones.
        is_first = state.visits == _CLIMBS_FROM and guesses[index].kind != EXACT
        if is_first or (state.visits % _TURN_VISITS == 0 and index in (free, best)):
            guesses[count] = guesses[index]
            turned, count = guesses[count], count + 1
            turned.climbs = not turned.climbs
            turned.weight += math.log(_CLIMBS_AT_FIRST if is_first else _TURN_CHANCE)
            redraw(turned, RATE, 0.0, new_rate * unit if turned.climbs else 0.0)
    if state.visits % (_TURN_VISITS // 2) == 0:
        guesses[count] = guesses[free]
        pulling, count = guesses[count], count + 1
        pulling.climbs, pulling.weight = True, pulling.weight + math.log(_TURN_CHANCE / _PULL_UP)
        pulling.covariance[RATE, RATE] += _PULL_UP**2 * new_rate * unit
    for index in range(count):
        guesses[index].weight *= _TEMPERING
        _predict(guesses[index], steps, range_change, walk * unit, acceleration * unit)
    return count


@part
def _correct_all(sight: Any, guesses: np.ndarray, count: int) -> float:
    """Returns the least chi-square."""
    least, lowest = math.inf, lowest_level(sight)
    for index in range(count):
        misfit, guess = correct(sight, guesses, index, len(guesses) - 1), guesses[index]
        guess.mean[LEVEL], guess.mean[SIZE] = max(guess.mean[LEVEL], lowest), min(max(guess.mean[SIZE], 0.0), 1.0)
        guess.weight = guess.weight if misfit < math.inf else -math.inf
        least = min(least, misfit)
    return least


@part
def _add_visit(state: Any, offset: float, errors: float, smooth: float, time_s: float, work: Any) -> bool:
    """Returns whether the visit was like the model. If not, it is left out."""
    sight, guesses = work.sight, work.guesses
    if state.count and state.has_geometry == (sight.range_m > 0) and state.unused < _MOST_UNUSED:
        count = _carry_on(state, time_s, sight, guesses)
    else:
        state.count, state.visits, state.errors, state.has_geometry = 0, 0, errors, sight.range_m > 0
        count = first_guesses(sight, offset, errors, smooth, guesses)
    if errors > 2 * state.errors + smooth:
        for index in range(count):
            for place in range(ERRORS, STATES):
                guesses[index].covariance[place, place] += (errors - state.errors) / 2
        state.errors = errors
    if not _correct_all(sight, guesses, count) < _MOST_MISFIT:
        return False
    state.count = keep_best(guesses, count, state.guesses, sight)
    state.visits, state.time_s, state.range_m = state.visits + 1, time_s, sight.range_m
    if state.visits % _RETRY_VISITS == _TIED_FROM:
        for index in range(state.count):
            guesses[index] = state.guesses[index]
        count = add_tied(guesses, state.count, 1.0 if state.visits == _TIED_FROM else _RETRY_CHANCE, sight)
        state.count = keep_best(guesses, count, state.guesses, sight)
    return state.count > 0


@part
def _is_too_soon(state: Any, time_s: float, sight: Any) -> bool:
    if not (state.count and state.has_geometry and state.passed < state.visits // _VISITS_PER_PASSED - 1):
        return False
    is_near = abs(sight.range_m - state.range_m) < sight.range_m * (0.01 + 3 * sight.range_share)
    return is_near and not abs(time_s - state.time_s) >= _STEADY_S and not state.unused


@part
def _sum_up(state: Any, time_s: float, work: Any, pooled: np.ndarray, target: int) -> None:
    sight, parts = work.sight, work.parts
    ahead_s = time_s - state.time_s if sight.range_m and time_s > state.time_s else 0.0
    for index in range(state.count):
        guess = state.guesses[index]
        variance = guess.covariance[LEVEL, LEVEL] - 2 * guess.covariance[LEVEL, TIDE] + guess.covariance[TIDE, TIDE]
        lean = _LEAN * ((guess.kind == EXACT) - (guess.kind == TIDAL))
        parts[0, index], parts[1, index] = math.exp(guess.weight) * (1 + lean), direct_sine(sight, guess)
        parts[1, index] += ahead_s * guess.mean[RATE] / (sight.range_m or 1.0)
        parts[2, index] = variance / (sight.range_m or 1.0) ** 2
        parts[3, index] = math.exp(_CAUTION * guess.weight) * (1 - lean * 0.75)
    sine, pooled[1, target] = median_and_error(parts, state.count)
    pooled[0, target] = upward_cosine(sine, sight.u, sight.tilt_rad)
    if sight.range_m:
        for index in range(state.count):
            guess = state.guesses[index]
            parts[1, index] = guess.mean[LEVEL] + ahead_s * guess.mean[RATE]
            parts[2, index] = guess.covariance[LEVEL, LEVEL]
        pooled[2, target], pooled[3, target] = median_and_error(parts, state.count)


@part
def _monopulse_height_m(visit: Any, sight: Any) -> float:
    """By the real part of difference over sum, which on an even aperture is d (1 + d^2 / 5) at the offset d."""
    ratio = (visit.beams[1] * visit.beams[0].conjugate()).real / power(visit.beams[0])
    offset = 2 * ratio / (1 + math.sqrt(1 + 0.8 * ratio * ratio))
    sine = offset / (sight.natural * math.cos(sight.tilt_rad)) - sight.array_height_m / sight.range_m
    return height_at(sine, sight.range_m, sight.array_height_m) if sight.range_m else math.nan


@kernel
def pool_low_targets(of_targets: Any, numbers: np.ndarray, of_pool: Any) -> None:
    """Adds each target's visit to its track's state, and fills `pooled` where the target is low and alone."""
    targets, visits = _LowTargets(*of_targets), numbers.view(VISIT)
    states, bases, works, of_constants = of_pool
    constants, basis, work = LowConstants(*of_constants), bases[0], works[0]
    smooth = 0.0 if constants.stated_errors else _UNSEEN_ERRORS / basis.channels
    for target in range(len(visits)):
        if not targets.lineages[target]:
            continue
        state, visit = states[targets.slots[target]], visits[target]
        if state.lineage != targets.lineages[target]:
            state.lineage, state.count, state.unused = targets.lineages[target], 0, 0
        _look(visit, targets.range_m[target], targets.sigma_range_m[target], constants, basis, work.sight)
        energy, offset = energy_of(visit.beams), (targets.upward[target] - work.sight.centre) * work.sight.natural
        errors = max(
            2 * (visit.spare - 1.5) / energy if visit.spare > 1.5 else 0.0, constants.stated_errors / basis.channels
        )
        if 0 < energy < math.inf and offset < HIGHEST and visit.distortion < _MOST_DISTORTION:
            state.passed = state.passed + 1 if _is_too_soon(state, targets.time_s[target], work.sight) else 0
            is_used = state.passed > 0 or _add_visit(state, offset, errors, smooth, targets.time_s[target], work)
            state.unused = 0 if is_used else state.unused + _MISFIT_UNUSED
            targets.pooled[4, target] = _monopulse_height_m(visit, work.sight)
        else:
            state.unused += 1
        # A dwell that splits the target by chance changes nothing, so the track's estimate holds over it.
        is_held = (
            visit.members != 1 and state.unused < _MISFIT_UNUSED and state.has_geometry == (work.sight.range_m > 0)
        )
        if state.count and (is_held or not state.unused):
            _sum_up(state, targets.time_s[target], work, targets.pooled, target)
