"""A low target's state as a weighted sum of Gaussian guesses: how they are born, merged and summed up.

A `FREE` guess takes the reflection's phase to be new at each visit. The others tie it to the path difference, one
guess for each lobe of the height, and differ in how far they trust the surface. The data weigh them all.
"""

import math
from typing import Any

import numpy as np

from subbeam.simd.jit import part
from subbeam.tracks.pooled.gaussians import STATES, add_state, measure, redraw
from subbeam.tracks.pooled.two_rays import (
    ANY_SURFACE,
    DRIFTING,
    ERRORS,
    EXACT,
    FREE,
    LEVEL,
    PHASE,
    RATE,
    SIZE,
    TIDAL,
    TIDE,
    lowest_level,
    path_phase,
)

_ODDS = (1.0, 1.0, 1.0, 1.0, 0.25)  # of each kind and sign, against FREE
_TIDE_M, _EXACT_TIDE_M, _PHASE_SIGMAS, _IN_PHASE_CHANCE = 2.5, 0.1, (0.05, 0.15), 0.05
_ALL_PHASES_DIFFER = 0.25  # natural units
_MOST_LOBES = 6  # on either side
# The first guesses: of the direct ray's offset from the horizon in natural units, by the edges of their spans, and of
# the reflection's size, by its mean, its error, its scatter and its prior.
_EDGES = (0.0, 0.022, 0.045, 0.075, 0.115, 0.17, 0.25, 0.36, 0.5, 0.7, 0.95, 1.25, 1.7)
_SIZES = ((0.25, 0.2, 0.1, 0.1), (0.62, 0.14, 0.04, 0.15), (0.7, 0.15, 0.2, 0.25), (0.87, 0.08, 0.04, 0.5))
_FIRST_REACH = 0.45
_MERGING_DISTANCE, _LEAST_WEIGHT = 1.0, -9.0


@part
def _tide_m(sight: Any) -> float:
    return min(_TIDE_M, sight.array_height_m / 3) if sight.range_m else 0.0


@part
def _against_alike(offset: float) -> float:
    """The lower a target, the more of its phases look alike. This prior keeps that from counting as evidence."""
    return min(offset / _ALL_PHASES_DIFFER + 0.05, 1.0)


@part
def first_guesses(sight: Any, offset: float, errors: float, smooth: float, guesses: np.ndarray) -> int:
    """Near the dwell's own `offset`. Returns their number.

    The array's errors of order n have the variance `errors`, or `smooth` / n^1.5 if that is more.
    """
    count, unit = 0, (sight.range_m or 1.0) / sight.natural
    for span in range(len(_EDGES) - 1):
        low, high = _EDGES[span], _EDGES[span + 1]
        if not low - _FIRST_REACH < max(offset, 0.0) < high + _FIRST_REACH:
            continue
        for size, size_sigma, scatter, prior in _SIZES:
            guess, count = guesses[count], count + 1
            for state in range(STATES):
                order = (state - ERRORS) // 2 + 1
                redraw(guess, state, 0.0, max(errors, smooth / (order * math.sqrt(order))) / 2 if order > 0 else 0.0)
            redraw(guess, LEVEL, lowest_level(sight) + unit * (low + high) / 2, (unit * (high - low) / 2) ** 2)
            redraw(guess, SIZE, size, size_sigma**2)
            redraw(guess, TIDE, 0.0, _tide_m(sight) ** 2)
            guess.kind, guess.sign, guess.climbs = FREE, 0.0, False
            guess.weight = math.log(prior * (high - low) * (1.0 if sight.range_m else _against_alike(high)))
            guess.scatter[0], guess.scatter[1] = scatter**2, (scatter / size) ** 2
            for place in range(2):
                guess.scatter_information[place] = 1 / (guess.scatter[place] + 0.005) ** 2
    return count


@part
def _know(guess: Any, state: int, value: float, sigma: float, sight: Any) -> None:
    """Takes in that a state has this value, and weighs the guess by how likely it found that."""
    for other in range(STATES):
        sight.row[other] = other == state
    error = value - guess.mean[state]
    variance = measure(guess, sight.row, error, sigma * sigma, sight.gain)
    guess.weight -= (error * error / variance + math.log(2 * math.pi * variance)) / 2


@part
def _tie(guess: Any, sign: float) -> None:
    """Makes the phase of a free guess the surface's own, by taking the path's out of it."""
    guess.sign, guess.mean[PHASE] = sign, guess.mean[PHASE] - sign * guess.path[0]
    add_state(guess, PHASE, LEVEL, -sign * guess.path[1])
    add_state(guess, PHASE, TIDE, -sign * guess.path[2])


@part
def _add_lobes(guesses: np.ndarray, count: int, tied: Any, sight: Any) -> int:
    """Adds a copy of `tied` for each number of half turns that the surface's phase may be."""
    halves, reach = tied.mean[PHASE] / math.pi, 3 * math.sqrt(tied.covariance[PHASE, PHASE]) / math.pi + 0.2
    for half in range(math.ceil(halves - reach), math.floor(halves + reach) + 1):
        if reach > 2 * _MOST_LOBES or count == len(guesses) - 1:
            break
        guesses[count] = tied
        guess, count = guesses[count], count + 1
        _know(guess, PHASE, math.pi * half, _PHASE_SIGMAS[0 if tied.kind == EXACT else 1], sight)
        guess.weight += math.log(math.tau * (1 - _IN_PHASE_CHANCE if half % 2 else _IN_PHASE_CHANCE))
        guess.mean[PHASE] -= math.tau * (half // 2)
    return count


@part
def add_tied(guesses: np.ndarray, count: int, chance: float, sight: Any) -> int:
    """Adds the other kinds of guess to each free one, with `chance` times their prior. Returns the new count."""
    kinds = (EXACT, TIDAL, ANY_SURFACE)
    for free in range(count):
        for index in range(2 * len(kinds) if sight.range_m and sight.wavenumber else 1):
            if guesses[free].kind != FREE or count == len(guesses) - 1:
                break
            guesses[-1] = guesses[free]
            tied = guesses[-1]
            tied.kind = kinds[index // 2] if sight.range_m and sight.wavenumber else DRIFTING
            tied.weight += math.log(chance * _ODDS[tied.kind])
            if tied.kind == DRIFTING:
                above = (tied.mean[LEVEL] - lowest_level(sight)) * sight.natural / (sight.range_m or 1.0)
                tied.weight += math.log(_against_alike(above))
            else:
                _tie(tied, 1.0 if index % 2 else -1.0)
            if tied.kind == EXACT:
                _know(tied, TIDE, 0.0, _EXACT_TIDE_M, sight)
                tied.weight += math.log(math.sqrt(math.tau) * _tide_m(sight))
            if tied.kind in (EXACT, TIDAL):
                count = _add_lobes(guesses, count, tied, sight)
            else:
                guesses[count], count = tied, count + 1
    return count


@part
def _merge_if_alike(kept: Any, other: Any, apart: np.ndarray) -> bool:
    """Gives `kept` the mean and covariance of both, if they are of one kind and overlap."""
    if not (kept.kind == other.kind and kept.sign == other.sign and kept.climbs == other.climbs):
        return False
    for state in range(STATES):
        apart[state] = other.mean[state] - kept.mean[state]
    turned = apart[PHASE] + kept.sign * (path_phase(other, other.mean) - path_phase(kept, kept.mean))
    apart[PHASE] -= math.tau * np.rint(turned / math.tau)
    distance = ((kept.scatter[0] - other.scatter[0]) / (kept.scatter[0] + other.scatter[0] + 0.005)) ** 2 * 2
    for state in (LEVEL, RATE, SIZE, PHASE):
        if state != PHASE or kept.kind != FREE:
            distance += apart[state] ** 2 / (kept.covariance[state, state] + other.covariance[state, state] + 1e-300)
    if not distance < _MERGING_DISTANCE:
        return False
    odds = math.exp(other.weight - kept.weight)
    share = odds / (1 + odds)
    for state in range(STATES):
        kept.mean[state] += share * apart[state]
        for second in range(STATES):
            change = other.covariance[state, second] - kept.covariance[state, second]
            kept.covariance[state, second] += share * (change + (1 - share) * apart[state] * apart[second])
    kept.weight += math.log1p(odds)
    for place in range(2):
        kept.scatter[place] += share * (other.scatter[place] - kept.scatter[place])
    return True


@part
def heaviest(guesses: np.ndarray, count: int, only_free: bool) -> int:
    """Its index, or -1."""
    best, most = -1, -math.inf
    for index in range(count):
        if guesses[index].weight > most and not (only_free and guesses[index].kind != FREE):
            best, most = index, guesses[index].weight
    return best


@part
def keep_best(guesses: np.ndarray, count: int, kept: np.ndarray, sight: Any) -> int:
    """Moves the guesses that matter to `kept`, merged, with the heaviest at weight 0. Returns their number.

    The best free guess always stays, at a weight from which it can soon win, so that no lobe is ever locked in.
    """
    free, filled = heaviest(guesses, count, np.bool_(True)), 1
    if free < 0:
        return 0
    most = guesses[heaviest(guesses, count, np.bool_(False))].weight
    kept[0] = guesses[free]
    kept[0].weight, guesses[free].weight = max(kept[0].weight - most, _LEAST_WEIGHT + 2), -math.inf
    for _ in range(count):
        index = heaviest(guesses, count, np.bool_(False))
        if index < 0 or guesses[index].weight < most + _LEAST_WEIGHT:
            break
        guess, place = guesses[index], 0
        guess.weight -= most
        while place < filled and not _merge_if_alike(kept[place], guess, sight.row):
            place += 1
        if place == filled < len(kept):
            kept[filled], filled = guess, filled + 1
        guess.weight = -math.inf
    return filled


@part
def median_and_error(parts: np.ndarray, count: int) -> tuple[float, float]:
    """Of a sum of Gaussians, its median and the RMS error of that.

    The rows of `parts` are the weights, the means, the variances, and the weights for the error.
    """
    low, high, total = math.inf, -math.inf, 0.0
    for index in range(count):
        low, high, total = min(low, parts[1, index]), max(high, parts[1, index]), total + parts[3, index]
    for _ in range(16 if count > 1 else 0):
        middle, balance = (low + high) / 2, 0.0
        for index in range(count):
            off = middle - parts[1, index]
            balance += parts[0, index] * off / math.sqrt(off * off + 1.3 * parts[2, index] + 1e-300)  # near to erf
        low, high = (middle, high) if balance < 0 else (low, middle)
    squares = 0.0
    for index in range(count):
        squares += parts[3, index] * (parts[2, index] + (parts[1, index] - low) ** 2)
    return low, math.sqrt(squares / total)
