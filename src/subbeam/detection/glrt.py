"""The likelihood-ratio test of `newton`, on a row's orders of fits.

The tracker uses it to stop fitting, and the tester to count. A real array's error follows the targets' waveform and
noise does not, so the test measures the two apart and sets a threshold for each.
"""

from typing import NamedTuple

import numpy as np

from subbeam.core.blocks import Fits
from subbeam.detection.thresholds import EMPTY, FAR, NEAR
from subbeam.simd.jit import part

# A orders's columns, for each number of targets:
RESIDUAL = 0  # the energy left, Q
ALONG = 1  # the part of it that follows the strongest beam's waveform
IS_NEAR = 2  # 1 if every target lies within a beamwidth of one in the fit before
CANCELLATION = 3  # the most that some targets' own energies exceed that of their sum, as a ratio
CLOSEST = 4  # the squared distance between the two closest targets, in natural units
LEAST_SEEN = 5  # the smallest squared length of a target's response
STATISTIC, THRESHOLD = 6, 7  # of a published test; 0 in a row that is left to the likelihood ratio
COLUMNS = 8

# Complex64 samples, and a narrow bank, cannot show a target with less of the energy than this.
FAINTEST = 1e-9
LEAST_RESIDUAL = 1e-14
# One of n like targets takes about 1 / n of what is left. This much of that is reason to look further.
MASKED_SHARE = 0.7
# What a stated accuracy allows one false target to remove, in units of the error's energy in one dimension. It is
# about four times the 95 % point, since an array is worse away from where it was calibrated.
_STATED_MARGIN = 16.0
# Mismatch no larger than the noise is as well known as the noise, so it needs only the threshold of a known variance.
_SMALL_MISMATCH_THRESHOLD = 5.0
# Real errors are alike in neighbouring channels, which gathers their energy near the targets. On a small array it
# does so by this factor. A large one acts as if it had only so many channels, up to a spur of this share of the echo.
_SMOOTH_ERRORS, _INDEPENDENT_ERRORS, _STRONGEST_SPUR = 1.5, 20, 0.02
# An array whose threshold for one pulse is under this has channels enough to show its errors.
_AMPLE_THRESHOLD = 7.0
_HIDDEN_MARGIN, _MOST_HIDDEN = 4.0, 200.0  # the second in noise powers
_CANCELLING, _CROWDED = 1.5, 0.4**2
# Rounding a steady echo makes spurs, which stand out of the rest of its error. This factor and share cover them.
_ROUNDING_FACTOR, _ROUNDING_SPUR = 10.0, 1e-5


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
    dimensions: int
    accuracy: float  # stated error power over the signal's, where it is to be trusted; else infinite
    leakage: tuple[float, float] = (1.0, 1.0)  # as in `Survey`
    nulled: float = 0.0  # a response with a smaller squared length lies in a null


@part
def noise_and_mismatch(orders: np.ndarray, test: OrderTest, row: int, targets: int) -> tuple[float, float]:
    """In one dimension of what `targets` leave: the noise's energy in one pulse, and the mismatch's in the dwell."""
    spare, pulses = test.dimensions - targets, test.pulses[row]
    left, along = orders[row, targets, RESIDUAL], orders[row, targets, ALONG]
    noise = test.known_noise[row]
    if noise == 0 and pulses > 1:
        noise = max(left - along, 0.0) / (spare * (pulses - 1))
    # Every target has its mismatch, but `along` sees only as much of them as follows the one waveform.
    signal, followed = 1 - left - targets * pulses * noise, orders[row, 0, ALONG] - along
    return noise, max(along / spare - noise, 0.0) * max(1.0, signal / max(followed, FAINTEST))


@part
def _mismatch_allowance(orders: np.ndarray, test: OrderTest, row: int, targets: int, place: int, direct: bool) -> float:
    """The most energy that the array's errors may lend to a false last target."""
    noise, mismatch = noise_and_mismatch(orders, test, row, targets)
    spare, limits = test.dimensions - targets, test.limits[test.kinds[row], 1, targets - 1]
    # Half of all perfect dwells show a little mismatch by chance.
    mismatch -= noise / np.sqrt(spare)
    if mismatch <= 0:
        return 0.0
    threshold = limits[place]
    if noise > 0:
        # A gain that slopes across the aperture looks like two targets that are very close, or that partly cancel.
        sloping = orders[row, targets, CANCELLATION] > _CANCELLING or orders[row, targets, CLOSEST] < _CROWDED
        threshold = limits[FAR] if sloping else min(threshold * _SMOOTH_ERRORS, limits[FAR])
        if direct:
            threshold = min(threshold, _SMALL_MISMATCH_THRESHOLD * (1 + mismatch / noise) ** 3)
    allowance = threshold * mismatch
    gathered = min(allowance * spare / _INDEPENDENT_ERRORS, _STRONGEST_SPUR * (1 - orders[row, targets, RESIDUAL]))
    if mismatch > _ROUNDING_FACTOR * noise:
        gathered = max(gathered, min(allowance * _ROUNDING_FACTOR, _ROUNDING_SPUR))
    return min(max(allowance, gathered), _STATED_MARGIN * test.accuracy / test.dimensions)


@part
def _hidden_mismatch(orders: np.ndarray, test: OrderTest, row: int, targets: int, direct: bool) -> float:
    """On a small array a fit can absorb the errors down to the noise, and so leave no mismatch to measure."""
    noise = noise_and_mismatch(orders, test, row, targets)[0]
    for_pulse = test.limits[test.kinds[row], 1, targets - 1, NEAR if direct else FAR]
    hidden = min(_HIDDEN_MARGIN * (for_pulse - _AMPLE_THRESHOLD), _MOST_HIDDEN) * noise
    following = orders[row, targets - 1, ALONG] - orders[row, targets, ALONG]
    return min(hidden, following - 2 * noise, _STATED_MARGIN * test.accuracy / test.dimensions)


@part
def glrt(orders: np.ndarray, test: OrderTest, row: int, targets: int, count: int) -> tuple[float, float]:
    """The energy that the last of `targets` removed, and what it had to exceed. `count` have passed so far."""
    left, limits = orders[row, targets, RESIDUAL], test.limits[test.kinds[row], :, targets - 1]
    gain, direct = orders[row, targets - 1, RESIDUAL] - left, count == targets - 1
    place = EMPTY if count == 0 else NEAR if direct and orders[row, targets, IS_NEAR] else FAR
    unit = test.known_noise[row] * test.pulses[row] or max(left, LEAST_RESIDUAL) / (test.dimensions - targets)
    needed = limits[0, place] * unit * test.leakage[int(orders[row, targets, LEAST_SEEN] < test.nulled)]
    if count == 0:  # with no target, there is none to be mismatched
        return gain, max(needed, FAINTEST)
    if limits[1, place] == np.inf and test.accuracy == np.inf:
        # So many targets can mimic any one snapshot, so only what does not follow the waveform is evidence.
        gain -= orders[row, targets - 1, ALONG] - orders[row, targets, ALONG]
    if not direct and 2 * targets >= test.dimensions - 1:
        # So many can mimic a symmetric snapshot, such as the rounding errors of a noise-free one.
        needed = max(needed, _ROUNDING_FACTOR * _ROUNDING_SPUR)
    # Mismatch must not be allowed for twice, and a measured unit holds it too.
    noise = noise_and_mismatch(orders, test, row, targets)[0]
    allowance = _mismatch_allowance(orders, test, row, targets, place, direct)
    if targets == 2 and test.pulses[row] > 2:
        # One target's errors all follow its waveform, so a gain that mostly does not is no error.
        following = max(orders[row, 1, ALONG] - orders[row, 2, ALONG], 0.0)
        allowance = min(allowance, 2 * following + (limits[0, FAR] - limits[0, place]) * noise * test.pulses[row])
    if noise > 0 and limits[1, place] < np.inf:
        allowance = max(allowance, _hidden_mismatch(orders, test, row, targets, direct))
    if allowance > 0:
        needed = max(needed, allowance + (limits[0, place] * noise * test.pulses[row] if noise else 0.0))
    return gain, max(needed, FAINTEST)


@part
def count_targets(orders: np.ndarray, test: OrderTest, row: int, fitted: int) -> int:
    """The most targets whose last one passes. A step may fail and a later one pass, when the targets still left out
    were taken for noise; that later step then faces a stricter threshold.
    """
    count = 0
    for targets in range(1, fitted + 1):
        gain, needed = glrt(orders, test, row, targets, count)
        if gain > needed:
            count = targets
    return count


@part
def worth_another(orders: np.ndarray, test: OrderTest, row: int, fitted: int, depth: int) -> bool:
    """Whether to fit one more target: the last one passed, or it took so much that others like it may be hiding it."""
    before, left = orders[row, fitted - 1, RESIDUAL], orders[row, fitted, RESIDUAL]
    if count_targets(orders, test, row, fitted) == fitted:
        return True
    return before - left > max(MASKED_SHARE * before / (depth - fitted + 1), FAINTEST)
