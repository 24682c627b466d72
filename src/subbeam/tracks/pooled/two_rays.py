"""One Gaussian guess at a low target's state, and how a visit's beams correct it: an iterated extended Kalman filter.

The beams are b (a(direct) + g a(image)) (1 + e), with an unknown amplitude b and the array's errors e. The reflection
is g = size exp(j (sign 2 pi path difference / wavelength + phase)), plus a scatter that is new at each visit.
"""

import cmath
import math
from typing import Any

import numpy as np

from subbeam.model.surface import height_at, image_of, lowest_sine, sine_at
from subbeam.simd.jit import part
from subbeam.tracks.pooled.gaussians import PADDED, STATES, add_state, dot, measure, redraw
from subbeam.tracks.pooled.local_beams import BEAMS, power
from subbeam.tracks.pooled.visits import upward_cosine

# The state. LEVEL is the height in metres, or the sine of the elevation where the geometry is not known. TIDE is how
# much higher the array is than stated. ALONG and ACROSS are the scatter, along g and across it. From ERRORS on are the
# complex factors of the Legendre polynomials that make up e along the aperture.
LEVEL, RATE, SIZE, PHASE, TIDE, ALONG, ACROSS, ERRORS = range(8)
ERROR_SHAPES = (STATES - ERRORS) // 2
# The kinds of guess. FREE: the phase is new at each visit. DRIFTING: it makes a random walk, whose steps are the
# scatter across. The rest tie it to the path. EXACT: the array's height is as stated, and the surface turns the wave
# by 180 degrees, as the sea does at a grazing angle, or else not at all. TIDAL: the height is as doubtful as a tide
# makes it. ANY_SURFACE: the surface's phase is steady but not known.
FREE, DRIFTING, EXACT, TIDAL, ANY_SURFACE = range(5)
GUESS = np.dtype(
    [
        ("mean", np.float64, PADDED),
        ("covariance", np.float64, (PADDED, PADDED)),
        ("weight", np.float64),  # its logarithm
        ("kind", np.int64),  # which prior it has on the surface
        ("sign", np.float64),  # receivers differ in the sign that they give a delay
        ("climbs", np.bool_),
        ("scatter", np.float64, 2),  # the variance of each part of it, as learned so far
        ("scatter_information", np.float64, 2),
        ("path", np.float64, 3),  # at the latest visit: the path's phase as a plane in LEVEL and TIDE
    ],
    align=True,
)
# One visit, with room for the work on it.
SIGHT = np.dtype(
    [
        ("elements", np.complex128, BEAMS),  # its beams as elements, over the root of the noise
        ("positions", np.float64, BEAMS),
        ("shapes", np.float64, (ERROR_SHAPES, BEAMS)),  # those polynomials, of unit RMS size
        ("taper", np.complex128, BEAMS),  # the elements' response to a target at the beams' centre
        ("natural", np.float64),  # units in one of the direction cosine
        ("centre", np.float64),
        ("u", np.float64),  # this and the tilt are 0 on a line
        ("tilt_rad", np.float64),
        ("range_m", np.float64),  # 0 where the geometry is not known
        ("range_share", np.float64),  # the range's error over the range
        ("array_height_m", np.float64),
        ("wavenumber", np.float64),  # radians a metre; 0 if not known
        ("offsets", np.float64, (2, 3)),  # of each ray from the centre, in natural units, and by LEVEL and TIDE
        ("rays", np.complex128, (2, BEAMS)),
        ("slopes", np.complex128, (STATES + 1, BEAMS)),  # of the response by each state; then the response itself
        ("about", np.float64, PADDED),  # the state at which the model is taken to be linear
        ("row", np.float64, PADDED),
        ("gain", np.float64, PADDED),
    ],
    align=True,
)
# A Gaussian of this variance is as high as a uniform distribution on the circle.
ANY_PHASE = 2 * math.pi
_MOST_ITERATIONS, _SMALL_STEP = 4, 0.15
_LEAST_SCATTER, _MOST_SCATTER, _SCATTER_MEMORY = 0.003**2, 0.7**2, 0.98
_LEAST_DOUBT = 0.25


@part
def lowest_level(sight: Any) -> float:
    if not sight.range_m:
        return 0.0
    return height_at(lowest_sine(sight.range_m, sight.array_height_m), sight.range_m, sight.array_height_m)


@part
def direct_sine(sight: Any, guess: Any) -> float:
    if not sight.range_m:
        return guess.mean[LEVEL]
    return sine_at(guess.mean[LEVEL], sight.range_m, max(sight.array_height_m + guess.mean[TIDE], 1e-3))


@part
def _trace(sight: Any, guess: Any) -> None:
    """Sets the rays' offsets and the path's phase at the guess's mean, and their slopes."""
    sine = direct_sine(sight, guess)
    image_sine, by_level, image_by_level, by_tide = -sine, 1.0, -1.0, 0.0
    guess.path[0] = guess.path[1] = guess.path[2] = 0.0
    if sight.range_m:
        image = image_of(sine, sight.range_m, max(sight.array_height_m + guess.mean[TIDE], 1e-3))
        image_sine, by_level, by_tide = image.sine, 1 / sight.range_m, -1 / sight.range_m
        image_by_level = -(image.divergence**2) * by_level
        # Raising either end lengthens the path by the angle between the rays there. The two add up to twice grazing.
        guess.path[1] = sight.wavenumber * (2 * image.grazing_sine - (sine - image_sine))
        guess.path[2] = sight.wavenumber * (sine - image_sine)
        guess.path[0] = sight.wavenumber * image.path_difference_m - path_phase(guess, guess.mean)
    for ray in range(2):
        own = image_sine if ray else sine
        slope = sight.natural * (math.cos(sight.tilt_rad) + own * math.sin(sight.tilt_rad))
        sight.offsets[ray, 0] = sight.natural * (upward_cosine(own, sight.u, sight.tilt_rad) - sight.centre)
        sight.offsets[ray, 1], sight.offsets[ray, 2] = slope * (image_by_level if ray else by_level), slope * by_tide


@part
def _steer(sight: Any, by_level: float, by_tide: float) -> None:
    """Sets the two rays' responses, for a state that far from the traced one."""
    for ray in range(2):
        offset = sight.offsets[ray, 0] + sight.offsets[ray, 1] * by_level + sight.offsets[ray, 2] * by_tide
        for element in range(BEAMS):
            turn = sight.positions[element] * offset
            sight.rays[ray, element] = sight.taper[element] * complex(math.cos(turn), math.sin(turn))


@part
def _best_phase(sight: Any, size: float) -> float:
    """That of the reflection of this size which explains most of the energy.

    With z = exp(j phase) that energy is (A + Re B z) / (C + Re D z). Its peak E solves A - E C + |B - E D| = 0.
    """
    direct = image = shared = 0j
    for element in range(BEAMS):
        direct += sight.rays[0, element].conjugate() * sight.elements[element]
        image += sight.rays[1, element].conjugate() * sight.elements[element]
        shared += sight.rays[0, element].conjugate() * sight.rays[1, element]
    a, b = power(direct) + size * size * power(image), 2 * size * direct * image.conjugate()
    c, d = 1 + size * size, 2 * size * shared
    square, half = max(c * c - power(d), 1e-12), a * c - (b * d.conjugate()).real
    peak = (half + math.sqrt(max(half * half - square * (a * a - power(b)), 0.0))) / square
    return -cmath.phase(b - peak * d)


@part
def _linearise(sight: Any, guess: Any, phase: float) -> None:
    """Sets `slopes` at the state `about`, at which the reflection has that phase."""
    about, slopes = sight.about, sight.slopes
    turn = complex(math.cos(phase), math.sin(phase))
    reflection = (about[SIZE] + about[ALONG]) * turn
    for element in range(BEAMS):
        x, errors = sight.positions[element], 1 + 0j
        for shape in range(ERROR_SHAPES):
            errors += complex(about[ERRORS + 2 * shape], about[ERRORS + 2 * shape + 1]) * sight.shapes[shape, element]
        direct, image = sight.rays[0, element], sight.rays[1, element]
        ideal, by_phase = direct + reflection * image, 1j * reflection * image * errors
        for place, state in enumerate((LEVEL, TIDE)):
            by_phase_too = x * sight.offsets[1, 1 + place] + guess.sign * guess.path[1 + place]
            slopes[state, element] = 1j * direct * errors * (x * sight.offsets[0, 1 + place]) + by_phase * by_phase_too
        slopes[RATE, element] = 0
        slopes[SIZE, element] = slopes[ALONG, element] = turn * image * errors
        slopes[PHASE, element] = slopes[ACROSS, element] = by_phase
        for shape in range(ERROR_SHAPES):
            by_shape = ideal * sight.shapes[shape, element]
            slopes[ERRORS + 2 * shape, element], slopes[ERRORS + 2 * shape + 1, element] = by_shape, 1j * by_shape
        slopes[STATES, element] = ideal * errors


@part
def _take_out_amplitude(sight: Any) -> None:
    """Fits b. The slopes become what a change of b cannot do, and the response becomes the residual."""
    slopes, energy, amplitude = sight.slopes, 1e-300, 0j
    for element in range(BEAMS):
        energy += power(slopes[STATES, element])
        amplitude += slopes[STATES, element].conjugate() * sight.elements[element]
    amplitude *= 1 / energy
    for state in range(STATES):
        along = 0j
        for element in range(BEAMS):
            along += slopes[STATES, element].conjugate() * slopes[state, element]
        along *= 1 / energy
        for element in range(BEAMS):
            slopes[state, element] = amplitude * (slopes[state, element] - along * slopes[STATES, element])
    for element in range(BEAMS):
        slopes[STATES, element] = sight.elements[element] - amplitude * slopes[STATES, element]


@part
def _correct_once(sight: Any, guess: Any) -> tuple[float, float]:
    """Returns the innovations' chi-square, and the product of their variances over the noise's."""
    misfit, widening = 0.0, 1.0
    for index in range(2 * BEAMS):
        residual = sight.slopes[STATES, index // 2]
        for state in range(STATES):
            slope = sight.slopes[state, index // 2]
            sight.row[state] = slope.imag if index % 2 else slope.real
        error = (
            (residual.imag if index % 2 else residual.real) + dot(sight.row, sight.about) - dot(sight.row, guess.mean)
        )
        variance = measure(guess, sight.row, error, 0.5, sight.gain)
        misfit, widening = misfit + error * error / variance, widening * 2 * variance
    return misfit, widening


@part
def path_phase(guess: Any, state: np.ndarray) -> float:
    return guess.path[0] + guess.path[1] * state[LEVEL] + guess.path[2] * state[TIDE]


@part
def _phase_at(state: np.ndarray, guess: Any) -> float:
    return guess.sign * path_phase(guess, state) + state[PHASE] + state[ACROSS]


@part
def _learn_scatter(guess: Any, before: Any) -> None:
    """One scoring step on the likelihood of each variance of the scatter, weighted by the information so far."""
    for place in range(1 if guess.kind == FREE else 2):
        state, prior = ALONG + place, before.covariance[ALONG + place, ALONG + place]
        seen = (prior - guess.covariance[state, state]) / prior**2
        information = _SCATTER_MEMORY * guess.scatter_information[place] + seen * seen / 2
        scatter = guess.scatter[place] + ((guess.mean[state] / prior) ** 2 - seen) / 2 / information
        guess.scatter[place] = min(max(scatter, guess.scatter[place] / 2, _LEAST_SCATTER), _MOST_SCATTER)
        guess.scatter_information[place] = min(information, 1 / (_LEAST_DOUBT * guess.scatter[place]) ** 2)


@part
def correct(sight: Any, guesses: np.ndarray, index: int, spare: int) -> float:
    """Takes the visit into one guess and its weight, with the guess at `spare` as room. Returns the chi-square."""
    guess, before = guesses[index], guesses[spare]
    _trace(sight, guess)
    _steer(sight, 0.0, 0.0)
    size = guess.mean[SIZE]
    if guess.kind == DRIFTING:
        add_state(guess, PHASE, ACROSS, 1.0)
    redraw(guess, ALONG, 0.0, guess.scatter[0])
    across = guess.scatter[1] + (guess.sign * path_phase(guess, guess.mean) * sight.range_share) ** 2
    redraw(guess, ACROSS, 0.0, across)
    best = _best_phase(sight, size)
    if guess.kind == FREE:
        redraw(guess, PHASE, best, ANY_PHASE)
    guesses[spare] = guess
    for state in range(STATES):
        sight.about[state] = guess.mean[state]
    sight.about[ACROSS] = (best - _phase_at(guess.mean, guess) + math.pi) % (2 * math.pi) - math.pi
    misfit = widening = 1.0
    for iteration in range(_MOST_ITERATIONS):
        if iteration:
            for state in range(STATES):
                sight.about[state] = guess.mean[state]
            guesses[index] = before
            _steer(sight, sight.about[LEVEL] - before.mean[LEVEL], sight.about[TIDE] - before.mean[TIDE])
        phase, size = _phase_at(sight.about, guess), sight.about[SIZE] + sight.about[ALONG]
        _linearise(sight, guess, phase)
        _take_out_amplitude(sight)
        misfit, widening = _correct_once(sight, guess)
        # The model bends over the size of the rays' sum, which is small where they cancel.
        apart = sight.offsets[0, 0] - sight.offsets[1, 0]
        step = (guess.mean[SIZE] + guess.mean[ALONG] - size) ** 2 + (_phase_at(guess.mean, guess) - phase) ** 2
        step += (2 * sight.offsets[0, 1] * (guess.mean[LEVEL] - sight.about[LEVEL])) ** 2 / min(
            apart * apart + 1e-4, 1.0
        )
        if step < _SMALL_STEP**2 * min(1 + size * (size + 2 * math.cos(phase)) + apart * apart, 1.0):
            break
    guess.weight -= (misfit + math.log(widening)) / 2
    _learn_scatter(guess, before)
    return misfit
