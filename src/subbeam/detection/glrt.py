"""The likelihood-ratio test of `newton`, on a row's fits of 1, 2, ... targets.

The tracker uses it to stop fitting, and the tester to count. A real array's error follows the targets' waveform and
noise does not, so the test measures the two apart and sets a threshold for each.
"""

from typing import NamedTuple

import numpy as np

from subbeam.core.beams import Fits
from subbeam.detection.thresholds import EMPTY, FAR, NEAR
from subbeam.simd.jit import part

# The columns of `Fits.orders`, for each number of targets:
RESIDUAL = 0  # the energy left, Q
ALONG = 1  # the part of it that follows the strongest beam's waveform
IS_NEAR = 2  # 1 if every target lies within a beamwidth of one in the fit before
CANCELLATION = 3  # the most that some targets' own energies exceed that of their sum, as a ratio
CLOSEST = 4  # the squared distance between the two closest targets, in natural units
LEAST_SEEN = 5  # the smallest squared length of a target's response
STATISTIC, THRESHOLD = 6, 7  # of a published test; 0 in a row that is left to the likelihood ratio
EXPLAINED = 8  # the energy that motion and nearness would remove, beyond what they do by chance
HIDDEN = 9  # at order 0 only: what the counted targets leave beyond the smallest eigenvalues, if that is significant
COLUMNS = 10

# Complex64 samples, and a narrow bank, cannot show a target with less of the energy than this.
FAINTEST = 1e-9
LEAST_RESIDUAL = 1e-14
# One of n like targets takes about 1 / n of what is left. This much of that is reason to look further.
MASKED_SHARE = 0.7
# docs/method.md names the case that sets each of the following.
_STATED_MARGIN = 16.0  # times a stated accuracy's error in one dimension, which one false target may remove
# Real errors are alike in neighbouring channels, which gathers their energy near the targets. On a small array it
# does so by this factor. A large one acts as if it had only so many channels, up to a spur of this share of the echo.
_SMOOTH_ERRORS, _INDEPENDENT_ERRORS, _STRONGEST_SPUR = 1.5, 20, 0.02
# A gain that slopes across the aperture looks like two targets that are this close, or that cancel this much.
_CROWDED, _CANCELLING = 0.4**2, 1.5
# Rounding a steady echo makes spurs, which stand out of the rest of its error. This factor and share cover them.
_ROUNDING_FACTOR, _ROUNDING_SPUR = 10.0, 1e-5
_WORST_ERRORS = 0.1  # the share of an echo that an uncalibrated array scatters
# An array whose threshold for one pulse is under the first has channels enough to show its errors.
_AMPLE_THRESHOLD, _HIDDEN_MARGIN, _MOST_HIDDEN = 7.0, 4.0, 200.0  # the last in noise powers
_SMALL_ARRAY_FLOOR = 0.01  # of the dwell's energy
_UNEXPLAINABLE = 4000.0  # times the mismatch that is left in one dimension


def empty_fits(rows: int, depth: int, axes: int) -> Fits:
    return Fits(
        fitted=np.zeros(rows, np.int64),
        orders=np.zeros((rows, depth + 1, COLUMNS)),
        directions=np.zeros((rows, depth, depth * axes)),
        powers=np.zeros((rows, depth, depth), np.float32),
        coherent_energies=np.zeros((rows, depth, depth), np.float32),
        covariance=np.zeros((rows, depth, depth * axes, depth * axes), np.float32),
    )


class OrderTest(NamedTuple):
    """What the test needs to know of each occupied row."""

    limits: np.ndarray  # (kinds of row, 2, depth, 3): `thresholds` for the dwell, and for one pulse
    kinds: np.ndarray  # (occupied,) int64, index into `limits`
    pulses: np.ndarray  # (occupied,) float64
    known_noise: np.ndarray  # (occupied,) float64, as a share of the row's energy; 0 where it is to be measured
    along_noise: np.ndarray  # (occupied,) float64, as in `FitBlock`
    dimensions: int
    axes: int
    accuracy: float  # stated error power over the signal's, where it is to be trusted; else infinite
    leakage: tuple[float, float] = (1.0, 1.0)  # as in `Survey`
    nulled: float = 0.0  # a response with a smaller squared length lies in a null
    learned_errors: float = 0.0  # the share of an echo that learned gains may leave beside it


@part
def noise_and_mismatch(orders: np.ndarray, test: OrderTest, row: int, targets: int) -> tuple[float, float]:
    """In one dimension of what `targets` leave: the noise's energy in one pulse, and the mismatch's in the dwell."""
    spare, pulses = test.dimensions - targets, test.pulses[row]
    left, along = orders[row, targets, RESIDUAL], orders[row, targets, ALONG]
    noise, followers = test.known_noise[row], test.along_noise[row]
    if noise == 0 and pulses > followers:
        noise = max(left - along, 0.0) / (spare * (pulses - followers))
    # Every target has its mismatch, but `along` sees only as much of them as follows the one waveform.
    signal, followed = 1 - left - targets * pulses * noise, orders[row, 0, ALONG] - along
    return noise, max(along / spare - noise * followers, 0.0) * max(1.0, signal / max(followed, FAINTEST))


@part
def _lent_by_errors(orders: np.ndarray, test: OrderTest, row: int, targets: int, place: int, direct: bool) -> float:
    """The most energy that the array's errors may lend to a false last target."""
    noise, mismatch = noise_and_mismatch(orders, test, row, targets)
    before, after = orders[row, targets - 1], orders[row, targets]
    spare, pulses, limits = test.dimensions - targets, test.pulses[row], test.limits[test.kinds[row], :, targets - 1]
    following, stated = max(before[ALONG] - after[ALONG], 0.0), _STATED_MARGIN * test.accuracy / test.dimensions
    # Half of all perfect dwells show a little mismatch by chance.
    sure, factor, lent = mismatch - noise / np.sqrt(spare), limits[1, place], 0.0
    if sure > 0:
        if noise > 0:
            sloping = after[CLOSEST] < _CROWDED or after[CANCELLATION] > _CANCELLING
            factor = limits[1, FAR] if sloping else min(factor * _SMOOTH_ERRORS, limits[1, FAR])
        lent = factor * sure
        gathered = min(lent * spare / _INDEPENDENT_ERRORS, _STRONGEST_SPUR * (1 - after[RESIDUAL]))
        rounding = min(lent * _ROUNDING_FACTOR, _ROUNDING_SPUR) if sure > _ROUNDING_FACTOR * noise else 0.0
        lent = min(max(lent, gathered, rounding), stated)
    if pulses > 2:
        # An echo's errors follow its waveform, so a gain that mostly does not must come from the other echoes' errors.
        others = max(1 - before[RESIDUAL] - orders[row, 0, ALONG] + before[ALONG], 0.0)
        most = 2 * following + (_WORST_ERRORS * others + after[ALONG] if targets > 2 else 0.0)
        lent = min(lent, most + (limits[0, FAR] - limits[0, place]) * noise * pulses)
    if noise > 0 and limits[1, place] < np.inf:
        # On a small array a fit can absorb the errors down to the noise, and so leave no mismatch to measure.
        hidden = min(_HIDDEN_MARGIN * (limits[1, NEAR if direct else FAR] - _AMPLE_THRESHOLD), _MOST_HIDDEN) * noise
        lent = max(lent, min(hidden, following - 2 * noise, stated))
    # What learned gains get wrong comes from echoes' neighbours. It looks like one, and leaves little to measure.
    return max(lent, min(test.learned_errors * (1 - after[RESIDUAL]), following))


@part
def _small_array_floor(orders: np.ndarray, test: OrderTest, row: int, targets: int, count: int, mimics: bool) -> float:
    """Many targets on few channels can absorb the errors and a weak reflection together, as strong ghosts."""
    errors = noise_and_mismatch(orders, test, row, count)[1] * (test.dimensions - count)
    if not mimics:  # a fit that could have left errors, and leaves none, has found targets
        errors = min(errors, _UNEXPLAINABLE * noise_and_mismatch(orders, test, row, targets)[1])
    return min(errors, _SMALL_ARRAY_FLOOR, _STATED_MARGIN * test.accuracy / test.dimensions)


@part
def _noise_unit(orders: np.ndarray, test: OrderTest, row: int, targets: int) -> float:
    """The dwell's noise in one dimension: as stated, or else all that `targets` leave there."""
    left = max(orders[row, targets, RESIDUAL], LEAST_RESIDUAL)
    return test.known_noise[row] * test.pulses[row] or left / (test.dimensions - targets)


@part
def glrt(orders: np.ndarray, test: OrderTest, row: int, targets: int, count: int) -> tuple[float, float]:
    """The energy that the last of `targets` removed, and what it had to exceed. `count` have passed so far."""
    before, after, limits = orders[row, targets - 1], orders[row, targets], test.limits[test.kinds[row], :, targets - 1]
    gain, direct, spare = before[RESIDUAL] - after[RESIDUAL], count == targets - 1, test.dimensions - targets
    place = EMPTY if count == 0 else NEAR if direct and after[IS_NEAR] else FAR
    leakage = test.leakage[int(after[LEAST_SEEN] < test.nulled)]
    for_noise = limits[0, place] * leakage * _noise_unit(orders, test, row, targets)
    if count == 0:  # with no target, there is none to be mismatched
        return gain, max(for_noise, FAINTEST)
    # Mismatch must not be allowed for twice, and a measured unit holds it too.
    noise, mismatch = noise_and_mismatch(orders, test, row, targets)
    own_noise, sure = limits[0, place] * noise * test.pulses[row] if noise else 0.0, mismatch - noise / np.sqrt(spare)
    lent = _lent_by_errors(orders, test, row, targets, place, direct)
    needed = max(for_noise, lent + own_noise) if lent > 0 else for_noise
    # Curvature takes the smooth part of the errors with it, so what is left of them needs no margin.
    plain = max(for_noise, own_noise + (limits[1, NEAR] * sure if sure > 0 else 0.0))
    needed, mimics = max(needed, before[EXPLAINED] + min(needed, plain)), limits[1, place] == np.inf
    if (2 + test.axes) * targets > test.dimensions and (mimics or not direct):
        needed = max(needed, _small_array_floor(orders, test, row, targets, count, mimics))
    if not direct and 2 * targets >= test.dimensions - 1:
        # So many can mimic a symmetric snapshot, such as the rounding errors of a noise-free one.
        needed = max(needed, _ROUNDING_FACTOR * _ROUNDING_SPUR)
    if mimics and test.accuracy == np.inf:
        # So many targets can mimic any one snapshot, so only what does not follow the waveform is evidence.
        gain -= max(before[ALONG] - after[ALONG], 0.0)
    return gain, max(needed, FAINTEST)


@part
def _may_pass(orders: np.ndarray, test: OrderTest, row: int, targets: int) -> bool:
    """False where the lowest threshold for noise alone is missed, which settles most last steps cheaply."""
    kind, left = test.kinds[row], orders[row, targets, RESIDUAL]
    limit = min(test.limits[kind, 0, targets - 1, EMPTY], test.limits[kind, 0, targets - 1, NEAR])
    limit = min(limit, test.limits[kind, 0, targets - 1, FAR]) * min(test.leakage[0], test.leakage[1])
    return orders[row, targets - 1, RESIDUAL] - left > limit * _noise_unit(orders, test, row, targets)


@part
def count_targets(orders: np.ndarray, test: OrderTest, row: int, fitted: int) -> int:
    """The most targets whose last one passes. A step may fail and a later one pass, when the targets still left out
    were taken for noise; that later step then faces a stricter threshold.
    """
    count = 0
    for targets in range(1, fitted + 1):
        if _may_pass(orders, test, row, targets):
            gain, needed = glrt(orders, test, row, targets, count)
            count = targets if gain > needed else count
    return count


@part
def worth_another(orders: np.ndarray, test: OrderTest, row: int, fitted: int, depth: int) -> bool:
    """Whether to fit one more target: the last one passed, or it took so much that others like it may be hiding it."""
    before, left = orders[row, fitted - 1, RESIDUAL], orders[row, fitted, RESIDUAL]
    if before - left > max(MASKED_SHARE * before / (depth - fitted + 1), FAINTEST):
        return True
    return _may_pass(orders, test, row, fitted) and count_targets(orders, test, row, fitted) == fitted
